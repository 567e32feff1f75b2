"""NumPy code as a node of an MX graph, differentiable to any order from one directional derivative."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from casadi_penalty.arrays import Vector


class Node(ca.Callback):
    """A function of dense vectors. A subclass gives `compute` and `tangent`; a graph calls `apply`.

    CasADi would store a dense pattern for every pair of an input and an output, which is gigabytes for
    a large problem. So the node declares that its outputs depend only on one more scalar input, the
    link, and the graph makes the link depend on the real inputs.
    """

    def __init__(self, name: str, inputs: Mapping[str, int], outputs: Mapping[str, int]) -> None:
        super().__init__()
        self._inputs, self._outputs = [*inputs.items(), ("link", 1)], list(outputs.items())
        # Without this CasADi would sometimes ask for a whole Jacobian in place of a few directions.
        self.construct(name, {"jac_penalty": -1})

    def compute(self, *inputs: Vector) -> Iterable[Any]:
        """Return the outputs' values. Those after the last that is wanted are not asked for."""
        raise NotImplementedError

    def tangent(self, inputs: list[Any], outputs: list[Any], seeds: list[Any]) -> list[Any]:
        """Return the outputs' derivatives along `seeds`, as MX expressions that are linear in them."""
        raise NotImplementedError

    def adjoint(self, inputs: list[Any], outputs: list[Any], weights: list[Any]) -> list[Any]:
        """Return the transpose of `tangent`, applied to `weights`."""
        seeds = _symbols(self._inputs[:-1])
        (adjoints,) = ca.reverse(self.tangent(inputs, outputs, seeds), seeds, [weights])
        return ca.substitute(adjoints, seeds, [ca.MX.zeros(seed.shape) for seed in seeds])

    def apply(self, inputs: Sequence[Any], link: Any) -> list[Any]:
        """Call on MX inputs. `link` is from `depending_on`."""
        return self.call([*inputs, link])

    def get_n_in(self) -> int:
        return len(self._inputs)

    def get_n_out(self) -> int:
        return len(self._outputs)

    def get_name_in(self, index: int) -> str:
        return self._inputs[index][0]

    def get_name_out(self, index: int) -> str:
        return self._outputs[index][0]

    def get_sparsity_in(self, index: int) -> ca.Sparsity:
        return ca.Sparsity.dense(self._inputs[index][1])

    def get_sparsity_out(self, index: int) -> ca.Sparsity:
        return ca.Sparsity.dense(self._outputs[index][1])

    def has_jac_sparsity(self, output: int, index: int) -> bool:
        return True

    def get_jac_sparsity(self, output: int, index: int, symmetric: bool) -> ca.Sparsity:
        shape = self._outputs[output][1], self._inputs[index][1]
        return ca.Sparsity.dense(*shape) if index == len(self._inputs) - 1 else ca.Sparsity(*shape)

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, given: Sequence[Any], wanted: Sequence[Any]) -> int:
        # CasADi passes no buffer for an input that is zero, or an output that nothing uses.
        inputs = [
            np.frombuffer(buffer).copy() if buffer else np.zeros(size)
            for buffer, (_, size) in zip(given[:-1], self._inputs, strict=False)
        ]
        last = max((k for k, buffer in enumerate(wanted) if buffer), default=0)
        for buffer, value in zip(wanted[: last + 1], self.compute(*inputs), strict=False):
            if buffer:
                np.frombuffer(buffer)[:] = value
        return 0

    def uses_output(self) -> bool:
        return True

    def has_forward(self, count: int) -> bool:
        return True

    def has_reverse(self, count: int) -> bool:
        return True

    def get_forward(self, count: int, name: str, names_in: Any, names_out: Any, options: Any) -> ca.Function:
        return self._repeated(self._forward, count, name, names_in, names_out, options)

    def get_reverse(self, count: int, name: str, names_in: Any, names_out: Any, options: Any) -> ca.Function:
        return self._repeated(self._reverse, count, name, names_in, names_out, options)

    @cached_property
    def _forward(self) -> ca.Function:
        inputs, outputs, seeds = (_symbols(ports) for ports in (self._inputs, self._outputs, self._inputs))
        tangents = self.tangent(inputs[:-1], outputs, seeds[:-1])
        return ca.Function("tangent", inputs + outputs + seeds, [ca.densify(value) for value in tangents])

    @cached_property
    def _reverse(self) -> ca.Function:
        inputs, outputs, weights = (_symbols(ports) for ports in (self._inputs, self._outputs, self._outputs))
        adjoints = [*self.adjoint(inputs[:-1], outputs, weights), 0]
        return ca.Function("adjoint", inputs + outputs + weights, [ca.densify(ca.MX(a)) for a in adjoints])

    def _repeated(self, single: ca.Function, count: int, name: str, *signature: Any) -> ca.Function:
        shared = len(self._inputs) + len(self._outputs)
        many = single.map(name, "serial", count, list(range(shared)), []) if count > 1 else single
        symbols = many.mx_in()
        return ca.Function(name, symbols, many.call(symbols), *signature)


def _symbols(ports: Sequence[tuple[str, int]]) -> list[Any]:
    return [ca.MX.sym(name, size) for name, size in ports]


def depending_on(inputs: Sequence[Any]) -> Any:
    """A link for `Node.apply`. Its value is not used."""
    return ca.sum1(ca.vertcat(*inputs))
