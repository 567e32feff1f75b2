"""Turn the rows that limit a single variable into bounds, and give those rows their multipliers back."""

from __future__ import annotations

from itertools import accumulate, pairwise

import casadi as ca
import numpy as np

# A row is a bound only if all its operations are among these, whose derivatives tell the whole truth. A step
# has a zero derivative, so it would pass for linear; a call may have no derivative at all.
_SMOOTH = """
    INPUT OUTPUT CONST ASSIGN ADD SUB MUL DIV NEG TWICE INV SQ SQRT POW CONSTPOW EXP EXPM1 LOG LOG1P
    SIN COS TAN ASIN ACOS ATAN SINH COSH TANH MTIMES DOT TRANSPOSE RESHAPE PROJECT SPARSITY_CAST
    HORZCAT VERTCAT DIAGCAT HORZSPLIT VERTSPLIT DIAGSPLIT HORZREPMAT HORZREPSUM
    GETNONZEROS SETNONZEROS ADDNONZEROS
"""
_TRANSPARENT = {getattr(ca, f"OP_{name}") for name in _SMOOTH.split()}


class SimpleBounds:
    """Splits g into `general` rows, and `simple` ones of the form slope·x[variable] + offset(p)."""

    def __init__(self, x: ca.MX, p: ca.MX, pieces: list[ca.MX], detect: bool = True) -> None:
        """`pieces` are the columns that make up g. They are kept apart so that g stays as it was typed."""
        g = ca.vertcat(ca.MX(0, 1), *pieces)
        ends = list(accumulate((piece.numel() for piece in pieces), initial=0))
        rows = [np.arange(first, last) for first, last in pairwise(ends)]
        self._n, self._m = x.numel(), g.numel()
        row_of, column_of = (np.array(part, int) for part in ca.jacobian_sparsity(g, x).get_triplet())
        single = (np.bincount(row_of, minlength=self._m) == 1) & detect
        chosen = [k for k, own in enumerate(rows) if single[own].any()]
        if not _is_transparent(ca.vertcat(ca.MX(0, 1), *(pieces[k] for k in chosen))):
            chosen = [k for k in chosen if _is_transparent(pieces[k])]
        candidates = ca.vertcat(ca.MX(0, 1), *(pieces[k] for k in chosen))
        numbers = np.concatenate([np.zeros(0, int), *(rows[k] for k in chosen)])

        slopes = np.zeros(len(numbers))
        if chosen:
            linear = ~np.array(ca.which_depends(candidates, ca.vertcat(x, p), 2, True), bool)
            rate = ca.Function("rate", [x, p], [ca.jtimes(candidates, x, ca.MX.ones(self._n))])
            slopes = np.where(linear & single[numbers], rate(0, 0).full().ravel(), 0)
        kept = np.flatnonzero(np.isfinite(slopes) & (slopes != 0))
        self.simple, self._slopes = numbers[kept], slopes[kept]
        variable_of = np.zeros(self._m, int)
        variable_of[row_of] = column_of
        self._variables = variable_of[self.simple]
        self._offsets = ca.Function("offsets", [x, p], [_take(candidates, kept)])

        is_general = np.ones(self._m, bool)
        is_general[self.simple] = False
        self.general = np.flatnonzero(is_general)
        masks = (is_general[own] for own in rows)
        parts = [
            piece if mask.all() else _take(piece, np.flatnonzero(mask))
            for piece, mask in zip(pieces, masks, strict=True)
        ]
        self.g = ca.vertcat(ca.MX(0, 1), *parts)

    def departures(self, x: ca.MX, p: ca.MX) -> ca.MX:
        """Return how far each simple row is from the line that it was taken for, relative to its terms."""
        along = ca.DM(self._slopes) * _take(x, self._variables)
        offsets = self._offsets(ca.DM.zeros(self._n), p)
        return ca.fabs(self._offsets(x, p) - along - offsets) / (1 + ca.fabs(along) + ca.fabs(offsets))

    def split(self, p: ca.MX, lower: ca.MX, upper: ca.MX, multipliers: ca.MX) -> dict[str, ca.MX]:
        """Return nlpsol's limits and starting multipliers, given those of all the rows."""
        lows, highs = self._implied(p, lower, upper)
        return {
            "lbx": -self._least(-lows),
            "ubx": self._least(highs),
            "lbg": _take(lower, self.general),
            "ubg": _take(upper, self.general),
            "lam_x0": self._sum(_take(multipliers, self.simple) * ca.DM(self._slopes)),
            "lam_g0": _take(multipliers, self.general),
        }

    def join(self, p: ca.MX, lower: ca.MX, upper: ca.MX, lam_x: ca.MX, lam_g: ca.MX) -> ca.MX:
        """Return the multipliers of all the rows. Rows that set the same bound share its multiplier."""
        lows, highs = self._implied(p, lower, upper)
        force = _take(lam_x, self._variables)
        shares = 0
        for limits, pressed in ((-lows, force < 0), (highs, force >= 0)):
            tight = limits == _take(self._least(limits), self._variables)
            shares += pressed * tight / _take(self._sum(tight), self._variables)
        together = ca.vertcat(shares * force / ca.DM(self._slopes), lam_g)
        return _take(together, np.argsort(np.concatenate([self.simple, self.general])))

    def _implied(self, p: ca.MX, lower: ca.MX, upper: ca.MX) -> tuple[ca.MX, ca.MX]:
        """Return the lower and the upper bound that each simple row puts on its variable."""
        both, flipped = ca.vertcat(lower, upper), self._slopes < 0
        offsets, slopes = self._offsets(ca.DM.zeros(self._n), p), ca.DM(self._slopes)
        lows, highs = (_take(both, self.simple + self._m * side) for side in (flipped, ~flipped))
        return (lows - offsets) / slopes, (highs - offsets) / slopes

    def _least(self, values: ca.MX) -> ca.MX:
        """Return for each variable the least of its rows' values."""
        least, remaining = ca.MX(ca.DM.inf(self._n)), np.arange(len(self._variables))
        while len(remaining):
            variables, first = np.unique(self._variables[remaining], return_index=True)
            # On a tie the derivative goes whole to the earlier row.
            old, new = _take(least, variables), _take(values, remaining[first])
            least[variables.tolist()] = ca.if_else(new < old, new, old)
            remaining = np.delete(remaining, first)
        return least

    def _sum(self, values: ca.MX) -> ca.MX:
        count = len(self._variables)
        pattern = ca.Sparsity.triplet(self._n, count, self._variables.tolist(), list(range(count)))
        return ca.densify(ca.DM(pattern, 1) @ values)


def _take(column: ca.MX, rows: np.ndarray) -> ca.MX:
    return column[rows.tolist(), 0] if len(rows) else ca.MX(0, 1)


def _is_transparent(piece: ca.MX) -> bool:
    function = ca.Function("piece", ca.symvar(piece), [piece])
    return _TRANSPARENT.issuperset(map(function.instruction_id, range(function.n_instructions())))
