"""A list of scalar operations, turned into SX a whole level at a time.

One SX operation costs tens of microseconds from Python, whether it is on one element or on a thousand.
"""

from __future__ import annotations

from array import array
from typing import Any

import casadi as ca
import numpy as np

# One vector operation, with its gathers and its scatter, costs about this many scalar ones.
_VECTOR_COST = 8
_NO_OPERAND = -1


class Tape:
    """Nodes are numbered as they are made. The first `n` are the variables."""

    def __init__(self, n: int) -> None:
        self._n = n
        self._constants: dict[float, int] = {}
        self._depth = [0] * n
        # Node, operation and two operands, for each operation.
        self._steps = array("q")

    def constant(self, value: float) -> int:
        if value not in self._constants:
            self._constants[value] = len(self._depth)
            self._depth.append(0)
        return self._constants[value]

    def apply(self, operation: int, a: int, b: int = _NO_OPERAND) -> int:
        """Add one of CasADi's unary or binary operations."""
        depth = self._depth
        node = len(depth)
        depth.append(1 + (depth[a] if b == _NO_OPERAND or depth[a] > depth[b] else depth[b]))
        self._steps.extend((node, operation, a, b))
        return node

    def fold(self, operation: int, nodes: list[int]) -> int:
        """Combine in pairs, which keeps a long sum shallow."""
        if len(nodes) == 2:
            return self.apply(operation, *nodes)
        while len(nodes) > 1:
            odd = nodes[-1:] if len(nodes) % 2 else []
            nodes = [self.apply(operation, a, b) for a, b in zip(nodes[::2], nodes[1::2], strict=False)] + odd
        return nodes[0] if nodes else self.constant(0.0)

    def build(self, x: Any, outputs: list[int]) -> Any:
        """Return the SX column of the nodes `outputs`, in terms of the variables `x`."""
        values = ca.vertcat(x, ca.SX.zeros(len(self._depth) - self._n))
        if self._constants:
            values.set_nz(ca.SX(ca.DM(list(self._constants))), False, list(self._constants.values()))
        steps = np.array(self._steps).reshape(-1, 4)
        level = np.array(self._depth)[steps[:, 0]] * (steps[:, 1].max(initial=0) + 1) + steps[:, 1]
        order = np.argsort(level, kind="stable")
        starts = np.flatnonzero(np.diff(level[order], prepend=-1))
        if len(starts) * _VECTOR_COST >= len(steps):  # deep and narrow
            scalars = ca.vertsplit(values)
            for node, operation, a, b in steps.tolist():
                scalars[node] = _operate(operation, scalars[a], None if b == _NO_OPERAND else scalars[b])
            return ca.vertcat(*(scalars[node] for node in outputs))
        for group in np.split(steps[order], starts[1:]):
            nodes, operations, left, right = group.T.tolist()
            second = None if right[0] == _NO_OPERAND else values.get_nz(False, right)
            values.set_nz(_operate(operations[0], values.get_nz(False, left), second), False, nodes)
        return values.get_nz(False, outputs)


def _operate(operation: int, a: Any, b: Any) -> Any:
    return ca.SX.unary(operation, a) if b is None else ca.SX.binary(operation, a, b)
