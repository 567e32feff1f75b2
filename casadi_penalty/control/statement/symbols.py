"""The symbols of one optimal control problem, and what each stands for."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.model.word import Word


class Kind(Word):
    STATE = "state"
    CONTROL = "control"
    ALGEBRAIC = "algebraic variable"
    SIGNAL = "varying parameter"
    VARIABLE = "variable"
    PARAMETER = "parameter"
    TIME = "time"
    INTEGRAL = "integral"
    SUM = "sum"
    SAMPLE = "sample"


RUNNING = (Kind.STATE, Kind.CONTROL, Kind.ALGEBRAIC, Kind.SIGNAL)
GIVEN = (Kind.PARAMETER, Kind.SIGNAL, Kind.TIME)
TERMS = (Kind.INTEGRAL, Kind.SUM, Kind.SAMPLE)


class When(Word):
    """The time at which a symbol is read."""

    PATH = "path"
    START = "t0"
    END = "tf"
    CONSTANT = "constant"


@dataclass(frozen=True, eq=False)
class Quantity:
    name: str
    kind: Kind
    scale: Vector
    # A quantity that changes with time has three symbols: along the path and at either end.
    symbols: dict[When, ca.SX]
    # The number of the phase that it was declared in.
    phase: int = 0
    # A matrix is held as one column, a column after another.
    columns: int = 1
    # Whether it serves the controls' rates, and is not the user's own.
    hidden: bool = False

    @property
    def symbol(self) -> ca.SX:
        return next(iter(self.symbols.values()))

    @property
    def size(self) -> int:
        return len(self.scale)

    @property
    def shape(self) -> tuple[int, int]:
        return self.size // self.columns, self.columns

    def entry(self, index: int) -> str:
        if self.columns > 1:
            return f"{self.name}[{index % self.shape[0]}, {index // self.shape[0]}]"
        return self.name if self.size == 1 else f"{self.name}[{index}]"

    def __str__(self) -> str:
        return f"{self.kind} {self.name!r}"


class Role(NamedTuple):
    """What one scalar symbol stands for."""

    quantity: Quantity
    entry: int
    when: When

    @property
    def kind(self) -> Kind:
        return self.quantity.kind


class Term(NamedTuple):
    """What the symbols of an integral, a sum or a sample stand for."""

    expression: ca.SX
    # A sample's times. Its symbols are the expression's entries at the first time, then at the next.
    times: ca.SX | None = None


class Symbols:
    def __init__(self) -> None:
        self.quantities: dict[str, Quantity] = {}
        self.terms: dict[Quantity, Term] = {}
        self._roles: dict[int, Role] = {}
        self.t = self.declare("t", Kind.TIME).symbol

    def declare(
        self, name: str, kind: Kind, size: Any = 1, scale: Any = 1.0, phase: int = 0, hidden: bool = False
    ) -> Quantity:
        if name in self.quantities:
            raise ValueError(f"The name {name!r} is taken by the {self.quantities[name]}.")
        shape = tuple(size) if isinstance(size, tuple | list) and len(size) == 2 else (size, 1)
        if not all(isinstance(side, numbers.Integral) and int(side) > 0 for side in shape):
            raise ValueError(
                f"The size of {kind} {name!r} must be a positive whole number, "
                f"or (rows, columns), not {size!r}."
            )
        count, scales = shape[0] * shape[1], np.asarray(scale, float).ravel(order="F")
        if len(scales) not in (1, count) or not np.all((scales > 0) & np.isfinite(scales)):
            raise ValueError(f"The scale of {kind} {name!r} must be positive: one number, or one an entry.")
        self.quantities[name] = self._create(name, kind, np.resize(scales, count), phase, shape[1], hidden)
        return self.quantities[name]

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A symbol's hash is its address, which is another in another process."""
        vars(self).update(state)
        roles = self._roles.values()
        self._roles = {role.quantity.symbols[role.when][role.entry].element_hash(): role for role in roles}

    def forget(self, quantity: Quantity) -> None:
        """Free the name of a quantity whose declaration was refused."""
        del self.quantities[quantity.name]

    def unlisted(self, name: str, size: int, phase: int) -> Quantity:
        """Return a varying parameter that only a rewritten model has."""
        return self._create(name, Kind.SIGNAL, np.ones(size), phase, 1, hidden=True)

    def stand_in(self, kind: Kind, phase: int, term: Term, columns: int = 1) -> ca.SX:
        """Return new symbols for an integral, a sum or a sample."""
        size = term.expression.numel() * (1 if term.times is None else term.times.numel())
        quantity = self._create(f"{kind}{len(self.terms)}", kind, np.ones(size), phase, columns)
        self.terms[quantity] = term
        return quantity.symbol

    def _create(
        self, name: str, kind: Kind, scale: Vector, phase: int, columns: int, hidden: bool = False
    ) -> Quantity:
        labels = {When.PATH if kind in (*RUNNING, Kind.TIME) else When.CONSTANT: name}
        if kind in RUNNING:
            labels |= {when: f"{name}({when})" for when in (When.START, When.END)}
        symbols = {when: ca.SX.sym(label, len(scale)) for when, label in labels.items()}
        quantity = Quantity(name, kind, scale, symbols, phase, columns, hidden)
        for when, symbol in symbols.items():
            for index, element in enumerate(ca.vertsplit(symbol)):
                self._roles[element.element_hash()] = Role(quantity, index, when)
        return quantity

    def roles(self, expression: ca.SX, what: str = "The expression") -> list[Role]:
        """Return the role of each symbol in an expression, which must all belong to this problem."""
        roles = []
        for symbol in ca.symvar(expression):
            if symbol.element_hash() not in self._roles:
                raise ValueError(f"{what} uses the symbol {symbol.name()!r}, which is not from this Ocp.")
            roles.append(self._roles[symbol.element_hash()])
        return roles

    def column(self, value: Any, what: str) -> ca.SX:
        """Turn a user's expression, number or list of them into a checked, dense column."""
        parts = value if isinstance(value, list | tuple) else [value]
        if any(isinstance(part, ca.MX) for part in parts):
            raise ValueError(
                f"{what} is an MX expression, which is not from this Ocp: its symbols are SX. "
                "Make a casadi.Function of it, and apply that with ocp.call()."
            )
        try:
            column = ca.densify(ca.veccat(ca.SX(0, 1), *map(ca.SX, parts)))
        except (NotImplementedError, TypeError):
            raise ValueError(f"{what} must be a CasADi expression or a number, not {value!r}.") from None
        self.roles(column, what)
        return column

    def pointwise(self, value: Any, what: str) -> ca.SX:
        """As `column`, for an expression that must be a function of one instant."""
        column = self.column(value, what)
        if any(is_global(role) for role in self.roles(column)):
            raise ValueError(
                f"{what} cannot hold at_t0(), at_tf(), at(), integral() or sum(). "
                "Declare an ocp.variable(), constrain it to equal that term, and use it here."
            )
        return column

    def columns(self, value: Any) -> int:
        """Return the columns of an expression in matrix quantities. Any other is read as one column."""
        if isinstance(value, ca.SX) and any(role.quantity.columns > 1 for role in self.roles(value)):
            return value.size2()
        return 1

    def phase(self, expression: ca.SX, what: str) -> int | None:
        """Return the phase along which an expression changes, if there is one."""
        owners = {
            role.quantity.phase: role.quantity
            for role in self.roles(expression)
            if role.kind in RUNNING and role.when is When.PATH
        }
        if len(owners) > 1:
            first, second, *_ = owners.values()
            raise ValueError(
                f"{what} mixes two phases: it has the {first} and the {second}. "
                "Tie phases together with at_t0() and at_tf(), or with link()."
            )
        return next(iter(owners), None)

    def find(self, key: Any, prefix: str = "") -> Quantity:
        """Return the quantity with this symbol, or with this name: in a phase first, given its prefix."""
        if isinstance(key, str):
            for name in (prefix + key, key):
                if name in self.quantities:
                    return self.quantities[name]
            names = ", ".join(name for name, quantity in self.quantities.items() if not quantity.hidden)
            raise ValueError(f"Nothing is named {key!r}. The names are {names}.")
        column = self.column(key, "The first argument")
        for role in self.roles(column)[:1]:
            if role.quantity.size == column.numel() and ca.is_equal(role.quantity.symbol, column):
                return role.quantity
        raise ValueError(f"Expected a whole symbol of this Ocp or its name, not {key}.")


def is_global(role: Role) -> bool:
    """Whether a symbol reads the trajectory at some other time than the present."""
    return role.when in (When.START, When.END) or role.kind in TERMS
