"""Pickle what holds an Ocp's symbols, for a process of the same version. This is no format to keep."""

from __future__ import annotations

import io
import pickle
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import casadi as ca
import cloudpickle

from casadi_penalty.control.statement.declarations import Declarations

_GRAPHS = (ca.SX, ca.MX, ca.Function)


class Packed(NamedTuple):
    # CasADi's objects go in one text, in which they still share their nodes.
    graphs: str
    rest: bytes


class Common:
    """What both processes have a copy of. It is sent as a reference, and arrives as the other's own.

    So a solution from a worker is read with the user's symbols.
    """

    def __init__(self, declared: Declarations | None = None) -> None:
        self._objects: list[object] = []
        self._symbols = ca.SX(0, 1)
        if declared is not None:
            quantities = [*declared.symbols.quantities.values(), *declared.symbols.terms]
            self._objects = [declared, declared.symbols, *declared.phases, *declared.rows, *quantities]
            self._symbols = ca.vertcat(*(symbol for own in quantities for symbol in own.symbols.values()))

    def pack(self, value: Any) -> Packed:
        known: dict[int, tuple[int, int]] = {id(own): (0, k) for k, own in enumerate(self._objects)}
        graphs: list[list[Any]] = [[] for _ in _GRAPHS]

        class Pickler(cloudpickle.Pickler):
            def persistent_id(self, own: Any) -> tuple[int, int] | None:
                if isinstance(own, _GRAPHS) and id(own) not in known:
                    kind = next(k for k, each in enumerate(_GRAPHS) if isinstance(own, each))
                    known[id(own)] = 1 + kind, len(graphs[kind])
                    graphs[kind].append(own)
                return known.get(id(own))

            def reducer_override(self, own: Any) -> Any:
                """A weak dict is a cache, and stays behind."""
                return (
                    (type(own), ()) if isinstance(own, WeakKeyDictionary) else super().reducer_override(own)
                )

        rest, serialiser = io.BytesIO(), ca.StringSerializer()
        Pickler(rest).dump(value)
        # CasADi cannot tell the type of an empty list.
        for own, first in zip(graphs, (self._symbols, ca.MX(), ca.Function()), strict=True):
            serialiser.pack([first, *own])
        return Packed(serialiser.encode(), rest.getvalue())

    def unpack(self, packed: Packed) -> Any:
        reader = ca.StringDeserializer(packed.graphs)
        (theirs, *scalars), (_, *matrices), (_, *functions) = (reader.unpack() for _ in _GRAPHS)
        if scalars and theirs.numel():
            scalars = ca.substitute(scalars, [theirs], [self._symbols])
        found = self._objects, scalars, matrices, functions

        class Unpickler(pickle.Unpickler):
            def persistent_load(self, key: tuple[int, int]) -> Any:
                return found[key[0]][key[1]]

        return Unpickler(io.BytesIO(packed.rest)).load()
