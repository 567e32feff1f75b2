"""Each transcription against problems with analytic solutions."""

import casadi as ca
import numpy as np
import pytest

from casadi_penalty import Ocp

# Settings, and the order of the state at the mesh points.
SCHEMES = [
    ({"method": "multiple_shooting"}, 4),
    ({"method": "single_shooting"}, 4),
    ({"method": "multiple_shooting", "substeps": 2}, 4),
    ({"method": "trapezoidal"}, 2),
    ({"method": "hermite_simpson"}, 4),
    ({"method": "hermite_simpson", "constant_controls": True}, 4),
    ({"method": "radau", "degree": 1}, 1),
    ({"method": "radau", "degree": 2}, 3),
    ({"method": "radau", "degree": 3}, 5),
    ({"method": "legendre", "degree": 1}, 2),
    ({"method": "legendre", "degree": 2}, 4),
    ({"method": "legendre", "degree": 3}, 6),
]
QUIET = {"print_level": 0, "tol": 1e-12, "codegen": "off"}


def label(value):
    return "-".join(map(str, value.values())) if isinstance(value, dict) else None


def uneven(intervals):
    fractions = np.linspace(0, 1, intervals + 1)
    return (fractions + fractions**2) / 2


def growth(algebraic, integral=True):
    """x' = x cos t from x(2) = exp(sin 2), so that x = exp(sin t)."""
    ocp = Ocp(T=1.5, t0=2)
    x = ocp.state("x", start=np.exp(np.sin(2)), scale=2)
    rate = x * ca.cos(ocp.t)
    if algebraic:
        z = ocp.algebraic("z", guess=lambda t: np.exp(np.sin(t)) * np.cos(t))
        ocp.add_alg(z + z**3 / 10 - rate - rate**3 / 10)
        rate = z
    ocp.set_der(x, rate)
    if integral:
        ocp.add_objective(ocp.integral(rate))
    return ocp


def regulator():
    """x = cosh(1 − t) / cosh 1, u = x', the costate is −u, and the cost is tanh(1) / 2."""
    ocp = Ocp(T=1)
    x, u = ocp.state("x", start=1, scale=3), ocp.control("u", scale=0.5)
    ocp.set_der(x, u)
    ocp.add_objective(ocp.integral(x**2 + u**2) / 2)
    return ocp


def regulator_control(t):
    return -np.sinh(1 - t) / np.cosh(1)


@pytest.mark.parametrize("algebraic", [False, True], ids=["ode", "dae"])
@pytest.mark.parametrize(("settings", "order"), SCHEMES, ids=label)
def test_order_of_the_state_and_the_integral(settings, order, algebraic):
    ocp, errors = growth(algebraic), []
    for intervals in (8, 16):
        sol = ocp.solve(grid=uneven(intervals), **settings, **QUIET)
        exact = np.exp(np.sin(sol.t))
        errors.append(np.abs(sol.sample("x") - exact).max())
        assert sol.cost == pytest.approx(sol.sample("x")[-1] - exact[0], abs=1e-9)
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.4)


@pytest.mark.parametrize(
    ("settings", "order"),
    [
        # A control that is constant over each interval holds the optimum to second order.
        ({"method": "multiple_shooting"}, 2),
        ({"method": "single_shooting"}, 2),
        ({"method": "radau", "constant_controls": True}, 2),
        ({"method": "trapezoidal"}, 2),
        ({"method": "hermite_simpson"}, 4),
        ({"method": "radau", "degree": 2}, 3),
        ({"method": "radau", "degree": 3}, 5),
        ({"method": "legendre", "degree": 2}, 4),
    ],
    ids=label,
)
def test_order_of_the_optimum_and_the_costate(settings, order):
    ocp, errors = regulator(), []
    for intervals in (8, 16):
        sol = ocp.solve(grid=intervals, **settings, **QUIET)
        costate = np.abs(sol.costate("x") + regulator_control(sol.t)).max()
        errors.append(np.array([abs(sol.cost - np.tanh(1) / 2), costate]))
    assert np.log2(errors[0] / errors[1]) == pytest.approx([order, order], abs=0.4)


@pytest.mark.parametrize("method", ["radau", "legendre"])
def test_one_interval_of_high_degree(method):
    sol = regulator().solve(method, grid=1, degree=12, **QUIET)
    t = np.linspace(0, 1, 23)
    assert sol.sample("u", t) == pytest.approx(regulator_control(t), abs=1e-9)


@pytest.mark.parametrize(
    ("method", "integrator", "algebraic", "tolerance"),
    [
        ("multiple_shooting", "cvodes", False, 1e-8),
        ("single_shooting", "cvodes", False, 1e-8),
        ("multiple_shooting", "rk", False, 1e-4),
        ("multiple_shooting", "cvodes", True, 1e-8),
        ("multiple_shooting", "idas", True, 1e-7),
        ("multiple_shooting", "collocation", True, 1e-4),
    ],
)
def test_casadi_integrators(method, integrator, algebraic, tolerance):
    sol = growth(algebraic).solve(method, 4, integrator=integrator, substeps=2, print_level=0)
    t = np.linspace(2, 3.5, 8)
    assert sol.sample("x", t) == pytest.approx(np.exp(np.sin(t)), abs=tolerance)


def test_an_integrator_finds_the_same_control_as_rk4():
    ocp = regulator()
    exact, rk4 = ocp.solve(grid=4, integrator="cvodes", print_level=0), ocp.solve(grid=4, **QUIET)
    assert exact.sample("u") == pytest.approx(rk4.sample("u"), abs=1e-6)
    assert exact.costate("x") == pytest.approx(rk4.costate("x"), abs=1e-6)


@pytest.mark.filterwarnings("ignore:This answer is far")
@pytest.mark.parametrize("algebraic", [False, True], ids=["ode", "dae"])
@pytest.mark.parametrize("settings", [settings for settings, _ in SCHEMES], ids=label)
def test_the_error_is_the_interpolants_distance_from_the_flow(settings, algebraic):
    sol = growth(algebraic, integral=False).solve(grid=4, **settings, **QUIET)
    size = max(sol.sample("x").max(), 2)
    for first, last, reported in zip(sol.t, sol.t[1:], sol.interval_errors, strict=False):
        t = np.linspace(first, last, 30)
        flow = sol.sample("x", first) * np.exp(np.sin(t) - np.sin(first))
        assert 0.5 < reported / (np.abs(sol.sample("x", t) - flow).max() / size) < 2.1
    assert sol.error == sol.interval_errors.max()


def test_the_graph_does_not_grow_with_the_mesh():
    def nodes(intervals):
        nlp, _ = regulator().to_nlp(grid=intervals)
        return ca.Function("nlp", [nlp["x"], nlp["p"]], [nlp["f"], nlp["g"]]).n_nodes()

    assert nodes(10_000) == nodes(10)


@pytest.mark.parametrize(
    ("settings", "within"),
    [
        ({"method": "multiple_shooting", "grid": 40}, 1e-4),
        ({"method": "single_shooting", "grid": 40}, 1e-4),
        ({"method": "trapezoidal", "grid": 40}, 5e-4),
        ({"method": "hermite_simpson", "grid": 8}, 5e-4),
        ({"method": "radau", "grid": 2, "degree": 6}, 1e-7),
        ({"method": "legendre", "grid": 2, "degree": 6}, 1e-7),
    ],
    ids=label,
)
def test_the_costate_and_the_hamiltonian_between_the_points(settings, within):
    sol, t = regulator().solve(**settings, **QUIET), np.linspace(0, 1, 97)
    assert sol.costate("x", t) == pytest.approx(-regulator_control(t), abs=within)
    assert sol.hamiltonian(t) == pytest.approx(0.5 / np.cosh(1) ** 2, abs=3 * within)


def test_the_hamiltonian_holds_an_integral_constraint_with_its_multiplier():
    """y = 6t(1 − t) and λ = −2y′, so that H = −y′² − 24y = −36."""
    ocp = Ocp()
    y, slope = ocp.state("y", start=0, end=0), ocp.control("slope")
    ocp.set_der(y, slope)
    ocp.subject_to(ocp.integral(y) == 1)
    ocp.add_objective(ocp.integral(slope**2))
    assert ocp.solve("radau", 3, **QUIET).hamiltonian() == pytest.approx([-36] * 4)
