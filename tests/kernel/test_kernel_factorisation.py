"""The sparse LDLᵀ against NumPy's dense routines."""

import signal
import subprocess
import sys

import numpy as np
import pytest

from casadi_penalty import kernel
from casadi_penalty.kernel import host


def factored(matrix, hollow=None):
    row, column = (index.astype(np.int32) for index in np.nonzero(np.tril(matrix) + np.eye(len(matrix))))
    ldl = kernel.Ldl(len(matrix), row, column, hollow, matrix[row, column])
    return ldl, ldl.factor(matrix[row, column])


def check(matrix, hollow=None):
    ldl, negative = factored(matrix, hollow)
    assert negative == (np.linalg.eigvalsh(matrix) < 0).sum()
    right = np.cos(np.arange(len(matrix)))
    x = right.copy()
    ldl.solve(x)
    assert abs(matrix @ x - right).max() <= 1e-8 * abs(matrix).max() * abs(x).max()
    return ldl


@pytest.mark.parametrize(
    "size, density", [(1, 1), (2, 1), (5, 1), (13, 0.4), (70, 0.05), (150, 1), (300, 0.01)]
)
@pytest.mark.parametrize("seed", range(4))
def test_indefinite(size, density, seed):
    random = np.random.default_rng(seed)
    half = random.normal(size=(size, size)) * (random.random((size, size)) < density)
    check(half + half.T + np.diag(random.normal(size=size)))


@pytest.mark.parametrize("told", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_zero_diagonal_needs_pairs_and_delays(seed, told):
    random, half = np.random.default_rng(seed), 40
    coupling = random.normal(size=(half, half)) * (random.random((half, half)) < 0.06)
    coupling += 3 * np.eye(half)[random.permutation(half)]
    matrix = np.block([[np.zeros((half, half)), coupling.T], [coupling, np.zeros((half, half))]])
    check(matrix, np.repeat(np.int32([0, 1]), half) if told else None)


def staged(stages, states=4):
    """The KKT matrix of a control problem, and which of its rows are equalities."""
    random, width = np.random.default_rng(0), states + 1
    n, m = stages * width + states, stages * states
    jacobian = np.zeros((m, n))
    for k in range(stages):
        rows = slice(k * states, (k + 1) * states)
        jacobian[rows, k * width : (k + 1) * width] = np.eye(states, width) + random.normal(
            0, 0.1, (states, width)
        )
        jacobian[rows, (k + 1) * width :][:, :states] = -np.eye(states)
    return np.block([[np.eye(n), jacobian.T], [jacobian, np.zeros((m, m))]]), np.repeat(
        np.int32([0, 1]), [n, m]
    )


def test_work_is_linear_in_the_stages_and_blind_to_their_order():
    matrix, hollow = staged(80)
    order = np.random.default_rng(1).permutation(len(matrix))
    flops = check(matrix, hollow).flops
    assert flops <= 4.5 * check(*staged(20)).flops
    assert check(matrix[np.ix_(order, order)], hollow[order]).flops <= 1.3 * flops


@pytest.mark.parametrize("states", [4, 5, 7, 9])
def test_stages_are_swept_whatever_the_inertia(states):
    matrix, hollow = staged(12, states)
    assert check(matrix, hollow).swept
    matrix[states, states] = -1e3
    assert check(matrix, hollow).swept


def test_the_fronts_take_over_when_a_state_is_held():
    matrix, hollow = staged(12)
    row, column = (index.astype(np.int32) for index in np.nonzero(np.tril(matrix) + np.eye(len(matrix))))
    ldl, _ = factored(matrix, hollow)
    matrix[25, 25] = 1e40
    assert ldl.factor(matrix[row, column]) == hollow.sum() and not ldl.swept
    x = np.ones(len(matrix))
    ldl.solve(x)
    assert np.delete(matrix @ x, 25) == pytest.approx(1)


def test_repeated_entries_add_up_in_either_triangle():
    ldl = kernel.Ldl(2, np.int32([0, 0, 1, 0, 1]), np.int32([0, 0, 0, 1, 1]))
    assert ldl.factor(np.array([1.0, 1, 1, 2, 1])) == 1
    x = np.array([5.0, 4])
    ldl.solve(x)
    assert x == pytest.approx([1, 1])


@pytest.mark.parametrize("poison", [np.nan, np.inf, 0.0])
def test_hopeless_values_end_without_harm(poison):
    matrix, hollow = staged(10)
    row, column = (index.astype(np.int32) for index in np.nonzero(np.tril(matrix)))
    ldl, x = kernel.Ldl(len(matrix), row, column, hollow), np.ones(len(matrix))
    ldl.factor(np.full(len(row), poison))
    ldl.solve(x)
    assert ldl.factor(matrix[row, column]) == hollow.sum()


def test_shapes_are_checked():
    index = np.int32([0, 1])
    for arguments in [
        (-1, index, index),
        (1, index, index),
        (2, index, index[:1]),
        (2, index, index, index[:1]),
    ]:
        with pytest.raises(ValueError):
            kernel.Ldl(*arguments)
    ldl = kernel.Ldl(2, index, index)
    with pytest.raises(ValueError, match="factor"):
        ldl.solve(np.ones(2))
    with pytest.raises(ValueError, match="one value for each entry"):
        ldl.factor(np.ones(3))
    ldl.factor(np.ones(2))
    with pytest.raises(ValueError, match="length"):
        ldl.solve(np.ones(3))
    with pytest.raises(TypeError):
        ldl.solve(np.ones(2, np.float32))


def cube(side):
    """The KKT matrix of a 3-D Poisson equation with a control at every point, as entries."""
    size = side**3
    place = np.arange(size).reshape(side, side, side)
    ahead = np.concatenate([np.delete(place, 0, axis).ravel() for axis in range(3)])
    behind = np.concatenate([np.delete(place, -1, axis).ravel() for axis in range(3)])
    y, u, equation = place.ravel(), size + place.ravel(), 2 * size + place.ravel()
    parts = [(y, y, 1), (u, u, 0.01), (equation, y, 6), (equation, u, -1)]
    parts += [(2 * size + ahead, behind, -1), (2 * size + behind, ahead, -1)]
    row, column = (np.concatenate([part[k] for part in parts]).astype(np.int32) for k in range(2))
    values = np.concatenate([np.full(len(part[0]), float(part[2])) for part in parts])
    return 3 * size, row, column, np.repeat(np.int32([0, 1]), [2 * size, size]), values


def solved(size, row, column, hollow, values):
    ldl, x = kernel.Ldl(size, row, column, hollow, values), np.cos(np.arange(size))
    assert ldl.factor(values) == hollow.sum()
    ldl.solve(x)
    product = np.bincount(row, values * x[column], size)
    product += np.bincount(column, values * x[row] * (row != column), size)
    assert product == pytest.approx(np.cos(np.arange(size)), abs=1e-4)
    return ldl.flops, x


def fit(stages, states=6, parameters=12):
    """A chain whose slopes depend far more on a few global parameters than on themselves, as entries."""
    state, middle, slope, *rows = parameters + np.arange(6 * stages * states).reshape(6, stages, states)
    own = np.broadcast_to(np.arange(states), state.shape)
    variables = np.arange(parameters + 3 * state.size)
    parts = [(variables, variables, 1), (rows[0], middle, 1), (rows[0], state, -1), (rows[0], slope, -1e-3)]
    parts += [(rows[1], slope, 0.01), (rows[1], middle, 1e-3), (rows[1][:, 1:], middle[:, :-1], 1e-3)]
    parts += [(rows[1], own, 1), (rows[1], states + own, -1), *((part, part, -1e-12) for part in rows)]
    parts += [(rows[2], state, 1), (rows[2][1:], state[:-1], -1), (rows[2][1:], slope[:-1], -2e-3)]
    row, column = (np.concatenate([part[k].ravel() for part in parts]).astype(np.int32) for k in range(2))
    values = np.concatenate([np.full(part[0].size, float(part[2])) for part in parts])
    hollow = np.repeat(np.int32([0, 1]), [len(variables), 3 * state.size])
    return len(hollow), row, column, hollow, values


@pytest.mark.parametrize("stages", [200, 500, 1300, 3000])
def test_global_parameters_keep_the_work_linear(stages):
    size, row, column, hollow, values = fit(stages)
    ldl = kernel.Ldl(size, row, column, hollow, values)
    assert ldl.factor(values) == hollow.sum()
    assert ldl.flops / stages <= 1.5 * solved(*fit(100))[0] / 100


def test_rows_pair_with_the_states_of_a_pde_however_weak_its_control():
    size, row, column, hollow, values = cube(10)
    strong = kernel.Ldl(size, row, column, hollow, values).flops
    values[(row >= 2 * size // 3) & (column >= size // 3)] *= 1e-5
    values[row < size // 3] = 0
    ldl, x = kernel.Ldl(size, row, column, hollow, values), np.cos(np.arange(size))
    assert ldl.factor(values) == hollow.sum() and ldl.flops <= 1.5 * strong
    matrix = np.zeros((size, size))
    matrix[row, column] = matrix[column, row] = values
    right = matrix @ x
    ldl.solve(right)
    assert right == pytest.approx(x, abs=1e-9)


@pytest.mark.parametrize("seed", range(8))
def test_any_rows_with_fill_hubs_and_held_variables(seed):
    random, n = np.random.default_rng(seed), 400
    m = random.integers(50, 350)
    jacobian = random.normal(size=(m, n)) * (random.random((m, n)) < 0.01) * 10 ** random.uniform(-2, 0, n)
    jacobian[np.arange(m), random.permutation(n - 20)[:m]] = 2
    jacobian[:, -2:] = 10
    diagonal = np.r_[10 ** random.uniform(-2, 1, n), np.zeros(m)]
    diagonal[n - 20 : n - 10] = 1e9
    matrix = np.diag(diagonal)
    matrix[n:, :n], matrix[:n, n:] = jacobian, jacobian.T
    check(matrix, np.repeat(np.int32([0, 1]), [n, m]))


def test_heavy_fill_is_dissected_where_metis_is_installed(monkeypatch):
    pytest.importorskip("pymetis")
    dissected, _ = solved(*cube(16))
    monkeypatch.setitem(sys.modules, "pymetis", None)
    assert dissected < 0.7 * solved(*cube(16))[0]


@pytest.mark.parametrize("delays", [False, True])
def test_the_number_of_threads_changes_no_digit(monkeypatch, delays):
    size, row, column, hollow, values = cube(16)
    if delays:
        values[: 2 * size // 3 : 2] = 1e-9
    answers = []
    for threads in (1, 2, 5):
        monkeypatch.setattr(host, "threads", lambda threads=threads: threads)
        answers.append(solved(size, row, column, hollow, values)[1].tobytes())
    assert len(set(answers)) == 1


@pytest.mark.parametrize("seed", range(6))
def test_small_sparse_fronts_fall_back_on_vanishing_pivots(seed):
    random, size = np.random.default_rng(seed), 200
    band = sum(np.diag(random.normal(size=size - k), k) for k in (1, 2, 5))
    check(band + band.T + np.diag(random.normal(size=size) * (random.random(size) < 0.7)))


@pytest.mark.parametrize("variables", [1, 3, 20])
def test_many_rows_on_a_few_variables(variables):
    random, rows = np.random.default_rng(variables), 400
    jacobian, give = random.normal(size=(rows, variables)), 1 + random.random(rows)
    give[random.choice(rows, variables - 1, replace=False)] = 0  # active, and so no pivot
    check(np.block([[np.eye(variables), jacobian.T], [jacobian, -np.diag(give)]]))


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs POSIX signals")
def test_signals_keep_their_meaning_during_metis():
    pytest.importorskip("pymetis")
    code = """if True:
        import os, signal, subprocess, sys, time, numpy as np
        from casadi_penalty.kernel.host import nested_dissection
        n, heard = 200, []
        row = (np.arange(n * n)[:, None] + [-n, -1, 1, n]).ravel() % (n * n)
        signal.signal(signal.SIGTERM, lambda *_: heard.append(1))
        sender = f"import os, time\\nwhile True: os.kill({os.getpid()}, 15); time.sleep(0.005)"
        with subprocess.Popen([sys.executable, "-c", sender]) as child:
            try:
                while not heard:
                    time.sleep(0.01)
                order = nested_dissection(4 * np.arange(n * n + 1), row)
            finally:
                child.kill()
        assert len(heard) > 1 and np.array_equal(np.sort(order), np.arange(n * n))
    """
    subprocess.run([sys.executable, "-c", code], check=True, timeout=60)
