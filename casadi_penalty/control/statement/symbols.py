"""The symbols of one optimal control problem, and what each stands for."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from enum import StrEnum
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from casadi_penalty.arrays import Vector


class Kind(StrEnum):
    STATE = "state"
    CONTROL = "control"
    ALGEBRAIC = "algebraic variable"
    SIGNAL = "varying parameter"
    VARIABLE = "variable"
    PARAMETER = "parameter"
    TIME = "time"
    INTEGRAL = "integral"


RUNNING = (Kind.STATE, Kind.CONTROL, Kind.ALGEBRAIC, Kind.SIGNAL)
GIVEN = (Kind.PARAMETER, Kind.SIGNAL, Kind.TIME)


class When(StrEnum):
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

    @property
    def symbol(self) -> ca.SX:
        return next(iter(self.symbols.values()))

    @property
    def size(self) -> int:
        return len(self.scale)

    def entry(self, index: int) -> str:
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


class Symbols:
    def __init__(self) -> None:
        self.quantities: dict[str, Quantity] = {}
        # Each integral stands in expressions as a symbol of its own.
        self.integrands: dict[Quantity, ca.SX] = {}
        self._roles: dict[int, Role] = {}
        self.t = self.declare("t", Kind.TIME).symbol

    def declare(self, name: str, kind: Kind, size: int = 1, scale: Any = 1.0) -> Quantity:
        if not isinstance(name, str) or not name:
            raise ValueError(f"Every {kind} needs a name as its first argument, not {name!r}.")
        if name in self.quantities:
            raise ValueError(f"The name {name!r} is taken by the {self.quantities[name]}.")
        if not isinstance(size, numbers.Integral) or size < 1:
            raise ValueError(f"The size of {kind} {name!r} must be a positive whole number, not {size!r}.")
        scales = np.asarray(scale, float).ravel()
        if len(scales) not in (1, size) or not np.all((scales > 0) & np.isfinite(scales)):
            raise ValueError(f"The scale of {kind} {name!r} must be positive: one number, or one an entry.")
        self.quantities[name] = self._create(name, kind, np.resize(scales, size))
        return self.quantities[name]

    def forget(self, quantity: Quantity) -> None:
        """Free the name of a quantity whose declaration was refused."""
        del self.quantities[quantity.name]

    def integral(self, integrand: ca.SX) -> ca.SX:
        quantity = self._create(f"integral{len(self.integrands)}", Kind.INTEGRAL, np.ones(integrand.numel()))
        self.integrands[quantity] = integrand
        return quantity.symbol

    def _create(self, name: str, kind: Kind, scale: Vector) -> Quantity:
        labels = {When.PATH if kind in (*RUNNING, Kind.TIME) else When.CONSTANT: name}
        if kind in RUNNING:
            labels |= {when: f"{name}({when})" for when in (When.START, When.END)}
        symbols = {when: ca.SX.sym(label, len(scale)) for when, label in labels.items()}
        quantity = Quantity(name, kind, scale, symbols)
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
            raise ValueError(f"{what} is an MX expression, which is not from this Ocp: its symbols are SX.")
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
                f"{what} cannot hold at_t0(), at_tf() or integral(). "
                "Declare an ocp.variable(), constrain it to equal that term, and use it here."
            )
        return column

    def find(self, key: Any) -> Quantity:
        """Return the quantity with this name or symbol."""
        if isinstance(key, str):
            if key not in self.quantities:
                raise ValueError(f"Nothing is named {key!r}. The names are {', '.join(self.quantities)}.")
            return self.quantities[key]
        column = self.column(key, "The first argument")
        for role in self.roles(column)[:1]:
            if role.quantity.size == column.numel() and ca.is_equal(role.quantity.symbol, column):
                return role.quantity
        raise ValueError(f"Expected a whole symbol of this Ocp or its name, not {key}.")


def is_global(role: Role) -> bool:
    """Whether a symbol reads the trajectory at some other time than the present."""
    return role.when in (When.START, When.END) or role.kind is Kind.INTEGRAL
