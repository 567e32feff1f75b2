"""The kernel's solvers for subproblem (3.2), against dense references."""

import itertools
from dataclasses import dataclass

import numpy as np
import pytest

from casadi_penalty import kernel

INF = np.inf
SEEDS = range(15)


def columns(mask):
    column, row = np.nonzero(mask.T)
    return np.searchsorted(column, np.arange(mask.shape[1] + 1)).astype(np.int32), row.astype(np.int32)


@dataclass
class Dense:
    hessian: np.ndarray
    jacobian: np.ndarray
    gradient: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    value: np.ndarray
    row_lower: np.ndarray
    row_upper: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def load(self, largest_block=48):
        lower, mask = np.tril(self.hessian) != 0, self.jacobian != 0
        qp = kernel.Qp(len(self.value), *columns(mask), *columns(lower), largest_block)
        qp.set_hessian(self.hessian.T[lower.T])
        qp.jacobian[:] = self.jacobian.T[mask.T]
        for name in ("gradient", "lower", "upper", "value", "row_lower", "row_upper", "low", "high"):
            getattr(qp, name)[:] = getattr(self, name)
        qp.prepare()
        return qp

    def objective(self, d):
        c = self.value + self.jacobian @ d
        over, under = np.maximum(c - self.row_upper, 0), np.minimum(c - self.row_lower, 0)
        return self.gradient @ d + d @ self.hessian @ d / 2 + self.high @ over + self.low @ under

    def error(self, d, lam):
        """Zero exactly at a stationary point: each condition is written as a projection."""
        slope = self.gradient + self.hessian @ d + self.jacobian.T @ lam
        shifted = self.value + self.jacobian @ d + lam
        wanted = (shifted - shifted.clip(self.row_lower, self.row_upper)).clip(self.low, self.high)
        return np.abs([*(d - (d - slope).clip(self.lower, self.upper)), *(lam - wanted)]).max()

    def minimum_by_enumeration(self):
        """Solve densely for every way to place the variables and the rows, and take the best."""
        n, m = len(self.gradient), len(self.value)
        best = INF
        for places in itertools.product(*[(-1, 0, 1)] * n, *[(-2, -1, 0, 1, 2)] * m):
            places = np.array(places)
            held, outside = abs(places) == 1, places[n:]
            normals = np.vstack([np.eye(n), self.jacobian])[held]
            lows, highs = (
                np.r_[self.lower, self.row_lower - self.value],
                np.r_[self.upper, self.row_upper - self.value],
            )
            levels = np.where(places < 0, lows, highs)[held]
            if np.isfinite(levels).all():
                slope = self.gradient + self.jacobian.T @ (
                    self.high * (outside == 2) + self.low * (outside == -2)
                )
                matrix = np.block([[self.hessian, normals.T], [normals, np.zeros((held.sum(),) * 2)]])
                d = np.linalg.lstsq(matrix, np.r_[-slope, levels], rcond=None)[0][:n]
                best = min(best, self.objective(d.clip(self.lower, self.upper)))
        return best


def draw(seed, kind="convex", n=12, m=9):
    random = np.random.default_rng(seed)

    def sparse(rows):
        return random.normal(size=(rows, n)) * (random.random((rows, n)) < max(4 / n, 0.3))

    def limits(size, equal):
        width = random.choice([0, 1, INF], size, p=[equal, 0.6 - equal, 0.4])
        lower = np.where(random.random(size) < 0.3, -INF, -random.random(size))
        return np.where(width == 0, 0, lower), np.where(width == 0, 0, width * (0.1 + random.random(size)))

    root, jacobian, value = sparse(n), sparse(m), random.normal(0, 0.3, m)
    hessian = root.T @ root + 0.1 * np.eye(n)
    (lower, upper), (row_lower, row_upper) = limits(n, 0.05), limits(m, 0.25)
    if kind in ("degenerate", "inconsistent"):
        for array in (jacobian, value, row_lower, row_upper):
            array[m // 2 :][: m // 2] = array[: m // 2]
    if kind == "inconsistent":
        row_lower[[0, m // 2]] = row_upper[[0, m // 2]] = [1, -1]
    if kind in ("linear", "indefinite"):
        hessian = (
            0 * hessian if kind == "linear" else hessian - np.linalg.eigvalsh(hessian)[n // 3] * np.eye(n)
        )
        lower, upper = lower.clip(-2), upper.clip(None, 2)
    price = np.full(m, 50.0)
    return Dense(
        hessian, jacobian, random.normal(0, 3, n), lower, upper, value, row_lower, row_upper, -price, price
    )


CONVEX = ["convex", "degenerate", "inconsistent", "linear"]


@pytest.mark.parametrize("kind", CONVEX)
@pytest.mark.parametrize("seed", range(3))
def test_tiny_problems_match_enumeration(kind, seed):
    dense = draw(seed, kind, n=3, m=2)
    qp = dense.load()
    qp.proximal = 1e-10
    assert qp.interior_point(10, 1e-10) == kernel.SOLVED
    assert dense.objective(qp.d) == pytest.approx(dense.minimum_by_enumeration(), abs=1e-6)


@pytest.mark.parametrize("size", [(12, 9), (60, 70)])
@pytest.mark.parametrize("kind", CONVEX)
@pytest.mark.parametrize("seed", SEEDS)
def test_interior_point_meets_the_optimality_conditions(seed, kind, size):
    dense = draw(seed, kind, *size)
    qp = dense.load()
    qp.proximal = 1e-10
    assert qp.interior_point(10, 1e-13) == kernel.SOLVED
    assert dense.error(qp.d, qp.lam) < 1e-4
    if kind == "inconsistent":
        assert abs(qp.lam).max() == pytest.approx(50)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_active_set_of_a_solution_needs_one_factorisation(seed):
    dense = draw(seed)
    qp = dense.load()
    qp.interior_point(10, 1e-10)
    assert qp.active_set(6, 100) == kernel.SOLVED
    before, d = qp.factorisations, qp.d
    assert qp.active_set(6, 100) == kernel.SOLVED
    assert qp.factorisations == before + 1
    assert qp.d == pytest.approx(d, abs=1e-8)
    assert dense.error(qp.d, qp.lam) < 1e-8


@pytest.mark.parametrize("seed", range(3))
def test_dear_factors_are_spared_by_correctors_and_many_borders(seed):
    dense = draw(seed, n=400, m=100)
    qp = dense.load()
    assert qp.interior_point(1e3, 1e-13) == kernel.SOLVED
    assert dense.error(qp.d, qp.lam) < 1e-4
    assert qp.active_set(6, 100) == kernel.SOLVED
    d, before = qp.d, qp.factorisations
    # Eight more variables come to rest on a bound.
    free = np.flatnonzero((d > dense.lower + 1e-3) & (d < dense.upper))[:8]
    dense.upper[free] = qp.upper[free] = d[free] - 1e-6
    assert qp.active_set(6, 100) == kernel.SOLVED
    assert qp.factorisations == before + 1
    assert dense.error(qp.d, qp.lam) < 1e-7


@pytest.mark.parametrize("seed", range(3))
def test_steps_past_blocking_bounds_end_at_the_solution(seed):
    random, size = np.random.default_rng(seed), 1100
    hessian = 2.01 * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1)
    jacobian, ones = np.eye(size) + np.diag(random.normal(size=size - 3), 3), np.ones(size)
    gradient, value = random.normal(0, 3, size), random.normal(0, 0.3, size)
    dense = Dense(hessian, jacobian, gradient, -ones, ones, value, -ones, ones / 2, -50 * ones, 50 * ones)
    qp = dense.load()
    assert qp.interior_point(100, 1e-13) == kernel.SOLVED
    assert dense.error(qp.d, qp.lam) < 1e-4


def test_a_few_swaps_update_the_factors():
    updates = 0
    for seed in SEEDS:
        dense = draw(seed, n=90, m=40)
        qp = dense.load(largest_block=100)
        qp.interior_point(10, 1e-10)
        for _ in range(5):
            dense.gradient += np.random.default_rng(seed).normal(0, 0.1, 90)
            qp.gradient[:] = dense.gradient
            assert qp.active_set(6, 100) == kernel.SOLVED
            assert dense.error(qp.d, qp.lam) < 1e-8
        updates += qp.updates
    assert updates >= 10


@pytest.mark.parametrize("seed", SEEDS)
def test_a_shifted_penalty_confines_the_multipliers(seed):
    dense = draw(seed)
    dense.row_lower[:], dense.row_upper[:] = -0.2, np.where(np.arange(9) % 2, -0.2, 0.3)
    p = np.random.default_rng(seed).normal(0, 2, 9)
    dense.low, dense.high = p - 1, p + 1
    qp = dense.load()
    assert qp.interior_point(10, 1e-13) == kernel.SOLVED
    assert dense.error(qp.d, qp.lam) < 1e-4


@pytest.mark.parametrize("seed", SEEDS)
def test_indefinite_problems_are_refused_and_then_convexified(seed):
    dense = draw(seed, "indefinite", m=2)
    dense.lower[:], dense.upper[:] = -100, 100
    qp = dense.load()
    assert qp.active_set(6, 100) == kernel.WRONG_INERTIA
    assert qp.convexify(1.0)
    qp.proximal = 1e-3
    assert qp.interior_point(10, 1e-10) == kernel.SOLVED
    # Clipping only adds curvature, so the step lowers the true model too.
    assert dense.objective(qp.d) < dense.objective(np.zeros(12))


def unconstrained_but_for(hessian, jacobian):
    m, n = jacobian.shape
    zeros, price = np.zeros(m), np.full(m, 1e3)
    return Dense(
        hessian, jacobian, np.ones(n), np.full(n, -INF), np.full(n, INF), zeros, zeros, zeros, -price, price
    )


@pytest.mark.parametrize("seed", SEEDS)
def test_inertia_is_that_of_the_reduced_hessian(seed):
    random = np.random.default_rng(seed)
    half, rows = random.normal(size=(6, 6)), random.normal(size=(4, 6))
    hessian, null = half + half.T + 2 * np.eye(6), np.linalg.svd(rows)[2][4:].T
    dense = unconstrained_but_for(hessian, np.vstack([rows, rows[0] + rows[1]]))
    qp, reduced = dense.load(), null.T @ hessian @ null
    if np.linalg.eigvalsh(reduced)[0] > 0:
        assert qp.active_set(6, 100) == kernel.SOLVED
        assert qp.d == pytest.approx(-null @ np.linalg.solve(reduced, null.T @ dense.gradient), abs=1e-7)
    else:
        assert qp.active_set(6, 100) == kernel.WRONG_INERTIA
        qp.gradient[:] = 0
        assert qp.negative_curvature()
        assert qp.d @ hessian @ qp.d < 0 and abs(rows @ qp.d).max() < 1e-8


def test_blocks_that_share_a_variable_are_clipped_apart():
    hessian = np.diag(np.r_[1, np.full(30, -1.0)])
    hessian[0, 1:] = hessian[1:, 0] = 1
    qp = unconstrained_but_for(hessian, np.zeros((0, 31))).load(largest_block=8)
    assert not qp.has_loose_variables
    assert qp.convexify(1.0)
    qp.proximal = 1e-6
    assert qp.active_set(1, 0) == kernel.SOLVED


def test_rows_that_no_step_can_help_reach_their_price():
    dense = unconstrained_but_for(np.eye(1), np.zeros((3, 1)))
    dense.row_lower, dense.row_upper = np.full(3, 10.0), np.full(3, INF)
    qp = dense.load()
    assert qp.interior_point(1e-3, 1e-10) == kernel.SOLVED
    assert qp.lam == pytest.approx(dense.low)


def test_the_time_limit_acts_within_a_factorisation():
    """One factorisation of 3×10⁹ flops would solve this, and no processor does that in the time given."""
    n, none = 2000, np.zeros(0, np.int32)
    qp = kernel.Qp(0, np.zeros(n + 1, np.int32), none, *columns(np.tri(n, dtype=bool)), 48)
    qp.set_hessian(np.ones(n * (n + 1) // 2))
    qp.lower[:], qp.upper[:], qp.gradient[:], qp.proximal = -INF, INF, n + 1, 1
    qp.prepare()
    qp.set_time_limit(0.002, INF)
    with pytest.raises(kernel.OutOfTime):
        qp.active_set(1, 0)
    qp.set_time_limit(INF, INF)
    assert qp.active_set(1, 0) == kernel.SOLVED and qp.d == pytest.approx(-1)


def test_the_time_limit_acts_between_factorisations():
    qp = draw(0).load()
    qp.set_time_limit(0, np.inf)
    with pytest.raises(kernel.OutOfTime):
        qp.interior_point(10, 1e-8)
    assert qp.factorisations == 0


@pytest.mark.parametrize("name", ["gradient", "jacobian", "value"])
def test_data_that_is_not_a_number_is_never_solved(name):
    qp = draw(0).load()
    getattr(qp, name)[:] = np.nan
    assert qp.active_set(6, 100) != kernel.SOLVED
    assert qp.interior_point(10, 1e-8) != kernel.SOLVED


def test_shapes_are_checked():
    start, row, empty = np.int32([0, 1]), np.int32([0]), np.int32([])
    for arguments in [
        (0, start, row, start, row, 8),
        (1, np.int32([0, 2]), row, start, row, 8),
        (1, empty, empty, start, row, 8),
        (1, start, row, np.int32([0, 1, 1]), row, 8),
        (1, np.int32([0, 1, 1]), row, np.int32([0, 0, 1]), row, 8),
    ]:
        with pytest.raises(ValueError):
            kernel.Qp(*arguments)
    qp = kernel.Qp(1, start, row, start, row, 8)
    for call in (
        lambda: qp.active_set(1, 1),
        lambda: qp.set_hessian(np.ones(2)),
        lambda: qp.resume_interior_point(1),
    ):
        with pytest.raises(ValueError):
            call()
    with pytest.raises(ValueError, match="length"):
        kernel.Iterate(qp, np.ones(1), np.ones(1), np.ones(4), True)


def test_graphs_are_checked():
    source, target, one = np.ones(1), np.ones(1), np.int32([0])
    program = kernel.Program(source, target, target.copy(), 0, 1, 1)
    for operation, a, gather, scatter in [
        (999, 0, 0, 0),
        (1, 1, 0, 0),
        (3, 0, 0, 0),
        (1, 0, 1, 0),
        (1, 0, 0, 1),
    ]:
        graph = np.int32([operation]), np.int32([a]), np.int32([a]), np.zeros(1)
        with pytest.raises(ValueError):
            program.add(*graph, one, 1, np.int32([gather]), np.int32([scatter]))
    with pytest.raises(ValueError):
        kernel.find_pieces(np.int32([1]), one, one, np.zeros(1), np.int32([1]), 1, 0, one)
