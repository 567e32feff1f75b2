"""0 ≤ a ⟂ b ≥ 0, in the ways that it is written."""

import itertools

import casadi as ca
import numpy as np
import pytest
from kkt import INF, solve, solved

import casadi_penalty
from casadi_penalty import Mpc, Ocp

RELAXED = "with complementarity relaxed"
SPELLINGS = {
    "at most": lambda a, b: (a * b, -INF, 0),
    "equal": lambda a, b: (a * b, 0, 0),
    "summed": lambda a, b: (ca.dot(a, b), -INF, 0),
    "negated": lambda a, b: (-ca.dot(b, 2 * a) / 7, 0, INF),
    "fmin": lambda a, b: (ca.fmin(a, b), 0, 0),
    "fmax": lambda a, b: (ca.fmax(-a, -b), 0, 0),
}


def ways(stats):
    return [attempt["way"] for attempt in stats["attempts"]]


def bilevel(seed, spelling, kind=ca.SX, decades=0):
    """A follower's QP as its KKT conditions. Also returns the least cost on each branch."""
    random = np.random.default_rng(seed)
    root, lever, offset = random.normal(size=(4, 4)), random.normal(size=(4, 2)), random.normal(size=4)
    target, unit = random.uniform(-0.5, 1.5, 4), 10.0 ** random.integers(-decades, decades + 1, 6)
    x = kind.sym("x", 6)
    y, lead = (x / unit)[:4], (x / unit)[4:]
    slack = ca.DM(root @ root.T + np.eye(4)) @ y + ca.DM(lever) @ lead + offset
    f = ca.sumsqr(y - target) + 0.01 * ca.sumsqr(lead) + 0.1 * ca.sum1(slack)
    lbx, costs = np.r_[0, 0, 0, 0, -3, -3] * unit, []
    for held in map(np.array, itertools.product([True, False], repeat=4)):
        ubx = np.r_[np.where(held, 0, INF), 3, 3] * unit
        run = solve(
            {"x": x, "f": f, "g": slack}, x0=unit, lbx=lbx, ubx=ubx, lbg=0, ubg=np.where(held, INF, 0)
        )
        costs += [run.f] * run.stats["success"]
    rows, lower, upper = SPELLINGS[spelling](y, slack)
    count = rows.numel()
    # The sign is written as users do: with the constant on the other side, and the other way round.
    nlp = {"x": x, "f": f, "g": ca.vertcat(3 * (offset - slack), rows)}
    limits = {"lbg": np.r_[[-INF] * 4, [lower] * count], "ubg": np.r_[3 * offset, [upper] * count]}
    return nlp, limits | {"x0": unit, "lbx": lbx, "ubx": np.r_[[INF] * 4, 3, 3] * unit}, np.array(costs)


def run_plainly(nlp, options=None, **arguments):
    solver = casadi_penalty.nlpsol("solver", "penalty", nlp, {"print_level": 0, **(options or {})})
    return solver, solver(**arguments)


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("kind, decades", [(ca.SX, 0), (ca.MX, 0), (ca.SX, 3)])
def test_a_bilevel_program_ends_at_the_minimum_of_a_branch_and_mostly_the_best(spelling, kind, decades):
    best = 0
    for seed in range(6):
        nlp, arguments, costs = bilevel(seed, spelling, kind, decades)
        solver, answer = run_plainly(nlp, **arguments)
        assert solver.stats()["success"] and RELAXED in ways(solver.stats())
        assert np.abs(costs - float(answer["f"])).min() < 1e-7
        assert np.abs(answer["g"].full()[4:]).max() < 1e-9
        best += float(answer["f"]) < costs.min() + 1e-7
    assert best >= 4


@pytest.mark.parametrize("spelling", ["at most", "equal", "summed", "negated"])
@pytest.mark.parametrize("options", [{}, {"hessian": "bfgs"}, {"codegen": "off"}, {"retry": False}])
def test_the_multipliers_are_those_of_the_rows_as_written(spelling, options):
    for seed in range(5):
        nlp, arguments, _ = bilevel(seed, spelling)
        assert RELAXED in ways(solved(nlp, options, **arguments).stats)


def jumper(seed, steps=24):
    """Two masses and a link. In flight the foot's friction cone is a point, and its rows are dependent."""
    random, opti, h = np.random.default_rng(seed), ca.Opti(), 1.2 / steps
    place, speed = opti.variable(4, steps + 1), opti.variable(4, steps + 1)
    muscle, contact = opti.variable(2, steps), opti.variable(4, steps)
    (stretch, turn), (normal, ahead, astern, slip) = ca.vertsplit(muscle), ca.vertsplit(contact)
    (along, up), sliding = ca.vertsplit(place[2:, 1:] - place[:2, 1:]), speed[0, 1:]
    pull = ca.vertcat(stretch * along - turn * up, stretch * up + turn * along)
    forces = ca.vertcat(4 * (ca.vertcat(ahead - astern, normal) - pull), pull) - ca.DM([0, 9.81, 0, 9.81])
    grip = random.uniform(0.5, 1) * normal - ahead - astern
    gaps = ca.vertcat(place[1, 1:], slip + sliding, slip - sliding, grip)
    first, move = ca.DM([0, 0, 0, 0.4]), random.uniform(0.4, 1) * ca.DM([1, 0, 1, 0])
    opti.subject_to(
        ca.veccat(ca.diff(place, 1, 1) - h * speed[:, 1:], ca.diff(speed, 1, 1) - h * forces) == 0
    )
    opti.subject_to(ca.veccat(place[:, 0] - first, speed[:, 0], place[:, -1] - first - move) == 0)
    opti.subject_to([ca.veccat(gaps, contact) >= 0, opti.bounded(0.05, along**2 + up**2, 0.25)])
    opti.subject_to(ca.vec(gaps * contact) <= 0)
    opti.minimize(h * (0.002 * ca.sumsqr(muscle) + 0.1 * ca.sumsqr(speed)))
    opti.set_initial(place, first + move @ np.linspace(0, 1, steps + 1)[None])
    opti.set_initial(contact, 0.1)
    limits = {"lbg": opti.value(opti.lbg), "ubg": opti.value(opti.ubg)}
    return {"x": opti.x, "f": opti.f, "g": opti.g}, limits | {"x0": opti.value(opti.x, opti.initial())}


@pytest.mark.parametrize("seed", range(10))
def test_a_branch_does_not_crawl_under_the_multipliers_of_the_relaxation(seed):
    nlp, arguments = jumper(seed)
    assert solved(nlp, {"max_iter": 200}, **arguments).iterations < 200


def test_a_minimum_has_the_multiplier_of_the_side_that_vanishes():
    x = ca.SX.sym("x", 2)
    run = solved({"x": x, "f": ca.sumsqr(x - [1, 2]), "g": ca.fmin(x[0], x[1])}, x0=3, lbg=0, ubg=0)
    assert run.x == pytest.approx([0, 2]) and run.lam_g == pytest.approx([2])


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_warm_start_is_not_relaxed_again(spelling):
    nlp, arguments, _ = bilevel(1, spelling)
    solver, first = run_plainly(nlp, **arguments)
    for warm in ({"lam_g0": first["lam_g"], "lam_x0": first["lam_x"]}, {}):
        again = solver(**arguments | warm | {"x0": first["x"]})
        assert RELAXED not in ways(solver.stats()) and solver.stats()["iter_count"] <= 4
        assert float(again["f"]) == pytest.approx(float(first["f"]))


def test_a_start_where_both_sides_vanish_is_left_if_a_branch_descends():
    x = ca.SX.sym("x", 2)
    nlp = {"x": x, "f": (x[0] - 1) ** 2 + (x[1] + 1) ** 2, "g": x[0] * x[1]}
    assert solved(nlp, lbx=0, ubg=0).x == pytest.approx([1, 0])


@pytest.mark.parametrize("start", [[0, 1, 0], [1, 1, 0], [5, 0.3, -2]])
def test_a_minimum_with_no_multipliers_ends_the_solve(start):
    """Scheel and Scholtes' example."""
    a, b, c = ca.vertsplit(x := ca.SX.sym("x", 3))
    nlp = {"x": x, "f": a + b - c, "g": ca.vertcat(c - 4 * a, c - 4 * b, a * b)}
    run = solve(nlp, x0=start, lbx=[0, 0, -INF], ubg=0)
    assert run.stats["success"] and np.abs(run.x).max() < 1e-7 and run.iterations < 60


@pytest.mark.parametrize("lbx, ubg", [([0, -INF], 0), ([0, 0], 0.1), ([-1, 0], 0)])
def test_a_product_whose_factors_have_no_signs_or_which_may_be_positive_is_solved_as_written(lbx, ubg):
    x = ca.SX.sym("x", 2)
    run = solved({"x": x, "f": ca.sumsqr(x - [1, 2]), "g": x[0] * x[1]}, x0=[0.5, 3], lbx=lbx, ubg=ubg)
    assert ways(run.stats) == ["as given"]


def test_the_pairs_follow_the_bounds_of_each_call():
    x = ca.SX.sym("x", 2)
    solver, _ = run_plainly({"x": x, "f": ca.sumsqr(x - [1, 2]), "g": x[0] * x[1]}, x0=3, lbx=0, ubg=0)
    assert RELAXED in ways(solver.stats())
    assert solver(x0=3, lbx=0, ubg=5)["x"].full().ravel() == pytest.approx([1, 2])
    assert ways(solver.stats()) == ["as given"]


def test_pairs_that_cannot_be_met_are_infeasible():
    x = ca.SX.sym("x", 2)
    nlp = {"x": x, "f": ca.sum1(x), "g": ca.vertcat(x[0] * x[1], x)}
    assert (
        solve(nlp, x0=2, lbx=0, lbg=[-INF, 1, 1], ubg=[0, INF, INF]).status == "Infeasible_Problem_Detected"
    )


@pytest.mark.parametrize("most", range(0, 24, 3))
def test_a_limit_returns_figures_of_the_rows_as_written(most):
    nlp, arguments, _ = bilevel(2, "summed")
    run = solve(nlp, {"max_iter": most}, **arguments)
    outside = np.maximum(run.g - arguments["ubg"], 0).max()
    assert run.iterations <= most and run.stats["inf_pr"] == pytest.approx(outside, abs=1e-12)


def test_opti_with_a_table_a_kink_and_a_floor_that_is_a_parameter():
    opti = casadi_penalty.Opti()
    height, place, force, floor = opti.variable(), opti.variable(), opti.variable(), opti.parameter()
    grid = np.linspace(-5, 5, 11)
    gap = height - floor - ca.interpolant("ground", "bspline", [grid], grid**2 / 10)(place)
    opti.subject_to([gap >= 0, force >= 0, gap * force <= 0])
    opti.minimize((height - 3) ** 2 + 4 * (force - 2) ** 2 + 9 * ca.fabs(place - 1))
    opti.set_initial(force, 1), opti.set_initial(height, 4), opti.solver("penalty", {"print_level": 0})
    for level in (1, 2):
        opti.set_value(floor, level)
        found = opti.solve()
        assert found.value(ca.vertcat(height, place, force)) == pytest.approx([level + 0.1, 1, 2])
        assert RELAXED in ways(found.stats())


@pytest.mark.filterwarnings("ignore:The solution is degenerate")
def test_a_solution_follows_its_parameter():
    x, p = ca.MX.sym("x", 2), ca.MX.sym("p")
    nlp = {"x": x, "p": p, "f": (x[0] - 1) ** 2 + (x[1] - p**2) ** 2, "g": x[0] * x[1]}
    solver = casadi_penalty.nlpsol("solver", "penalty", nlp, {"print_level": 0})
    found = solver(x0=3, p=p, lbx=0, ubg=0)["x"]
    assert ca.Function("slope", [p], [ca.jacobian(found, p)])(2).full().ravel() == pytest.approx([0, 4])


def battery():
    """Waste is rewarded, and charging while discharging would waste most."""
    ocp = Ocp(T=4)
    charge = ocp.state("charge", start=0.5, bounds=(0, 1))
    up, down = ocp.control("up", bounds=(0, 1), guess=0.5), ocp.control("down", bounds=(0, 1), guess=0.5)
    ocp.set_der(charge, 0.8 * up - down)
    ocp.subject_to(up * down == 0)
    ocp.add_objective(ocp.integral(down - up + 0.1 * (up**2 + down**2)))
    return ocp, up, down


def test_a_pair_along_a_path():
    ocp, up, down = battery()
    found = ocp.solve("multiple_shooting", 12, print_level=0)
    assert RELAXED in ways(found.stats()) and np.abs(found.sample(up * down, found.t)).max() < 1e-9
    assert found.sample(down, found.t).max() > 0.5


def test_a_controller_relaxes_only_its_first_solve_in_full():
    ocp, *_ = battery()
    mpc, charge, counts = Mpc(ocp, grid=12), 0.5, []
    for _ in range(8):
        up, down = np.ravel(mpc.step([charge]))
        charge += (0.8 * up - down) / 3
        counts.append(ways(mpc.solution.stats()).count(RELAXED))
        assert mpc.solution.success and abs(up * down) < 1e-9
    assert np.mean(counts[1:]) < counts[0] / 2
