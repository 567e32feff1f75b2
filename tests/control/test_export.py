"""Exported controllers are built, and held to the steps that Python takes."""

import shutil
import subprocess
import warnings
from pathlib import Path

import casadi as ca
import numpy as np
import pytest

from casadi_penalty import FreeTime, Mhe, Mpc, Ocp, Samples, SolveError
from casadi_penalty.cli.command import main
from casadi_penalty.control.online.real_time import STATUSES

DRIVER = Path(__file__).with_name("export_driver.cpp")
OK, UNKNOWN_NAME, WRONG_COUNT, NOT_FINITE, CROSSED_LIMITS = range(5)
FLAGS = ["-std=c++17", "-w", "-Wno-psabi", "-fno-exceptions", "-fno-rtti", "-Iinclude", "-Ikernel"]
SANITISED = ["-O0", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]


def pendulum(**options):
    """It has soft and hard rows, a rate, a moving reference, the time, and a limit that is a parameter."""
    ocp = Ocp(T=2, t0=1)
    x, v = ocp.state("x", start=0.2, scale=2), ocp.state("v", start=0)
    most, wind = ocp.parameter("most", value=3), ocp.parameter("wind", value=0, varying=True)
    wish = ocp.parameter("wish", varying=True, value=Samples(np.sin(np.arange(90) / 12), dt=0.1))
    u = ocp.control("u", scale=0.3)
    ocp.set_der(x, v)
    ocp.set_der(v, u - 2 * ca.sin(x) + wind + 0.1 * ca.cos(ocp.t))
    ocp.subject_to((u <= most) >= -1.5)
    ocp.subject_to((ocp.der(u) <= 6) >= -6)
    ocp.subject_to(v <= 0.6, soft=30)
    ocp.subject_to(x**2 + v**2 <= 4)
    ocp.add_objective(ocp.integral((x - wish) ** 2 + 0.01 * u**2))
    return Mpc(ocp, grid=20, real_time=True, codegen="off", **options), {"x": 0.2, "v": 0}


def stock():
    ocp = Ocp(T=2)
    level, order = ocp.state("level", start=1), ocp.control("order", bounds=(0, 3))
    wind = ocp.parameter("wind", value=0, varying=True)
    ocp.parameter("most", value=3)
    ocp.set_next(level, 0.8 * level + ca.tanh(order) + 0.2 * order + wind)
    ocp.add_objective(ocp.sum((level - 5) ** 2, include_last=True) + ocp.sum(order**2))
    return Mpc(ocp, grid=2, real_time=True, iterations=2, codegen="off"), {"level": 1}


def tabled():
    """A table, which keeps the model in CasADi's own C, beside a rate."""
    ocp = Ocp(T=2)
    x, u = ocp.state("x", start=0.5), ocp.control("u", bounds=(-1, 1))
    wind = ocp.parameter("wind", value=0, varying=True)
    ocp.parameter("most", value=3)
    knots = np.linspace(-6, 6, 13)
    ocp.set_der(x, u - ca.interpolant("drag", "bspline", [knots], np.tanh(knots))(x) + wind)
    ocp.subject_to((ocp.der(u) <= 3) >= -3)
    ocp.add_objective(ocp.integral((x - 1) ** 2 + 0.1 * u**2))
    return Mpc(ocp, grid=5, real_time=True, codegen="off"), {"x": 0.5}


def record(mpc, names):
    """Return a closed loop as the driver's script, and the code and control that each line should give."""
    script, rng, control = [], np.random.default_rng(0), np.zeros(1)
    for step in range(40):
        intervals = len(mpc.solution.t) - 1
        given = {
            5: {"most": 1.2},
            10: {"wind": 0.2 * rng.standard_normal(intervals)},
            15: {"wind": Samples(0.2 * rng.standard_normal(intervals + 1))},
        }.get(step, {})
        for name, value in given.items():
            script.append((name, np.ravel(getattr(value, "values", value)), OK, control))
        t, applied = 4.0 if step == 20 else None, 0.9 * control if step == 25 else None
        script += [
            (verb, np.ravel(own), OK, control) for verb, own in (("time", t), ("applied", applied)) if own
        ]
        if step % 2:
            script.append(("prepare", [], OK, control))
        # One measurement is false, and too much for the hard constraints.
        if step != 34:
            state = np.array([mpc.solution.sample(name, mpc.solution.t[1]) for name in names])
        measured = state + 0.02 * rng.standard_normal(len(state)) + 3 * (step == 33)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            control = mpc.step(measured, given, t, applied=applied)
        script.append(("step", measured, STATUSES.index(mpc.status), control))
    return script


def build(folder, compiler, *flags, sources=(DRIVER, "controller.cpp", "model.cpp", "limits.cpp")):
    if not shutil.which(compiler):
        pytest.skip(f"needs {compiler}")
    program = folder.with_name("driver")
    command = [compiler, *FLAGS, *flags, *sources, "-o", program]
    subprocess.run(command, cwd=folder, check=True)
    return program


def replay(command, script):
    lines = (f"{verb} {len(values)} {' '.join(map(repr, map(float, values)))}" for verb, values, *_ in script)
    run = subprocess.run(command, input="\n".join(lines), text=True, capture_output=True, timeout=100)
    assert (run.returncode, run.stderr) == (0, "")
    table = np.array([line.split() for line in run.stdout.splitlines()], float)
    assert not table[:, 0].any(), "it allocated"
    return table[:, 1].tolist(), table[:, 2:]


def assert_follows(command, script):
    codes, controls = replay(command, script)
    assert codes == [code for _, _, code, _ in script]
    assert controls == pytest.approx(np.array([control for *_, control in script]), abs=1e-9)


def exported(make, folder):
    mpc, state = make()
    mpc.step(state)
    mpc.export(folder)
    return record(mpc, state)


@pytest.fixture(scope="module")
def sanitised(tmp_path_factory):
    folder = tmp_path_factory.mktemp("export") / "a folder; $HOME"
    script = exported(pendulum, folder)
    return [build(folder, "g++", *SANITISED)], script


@pytest.mark.slow
def test_an_export_takes_the_steps_that_python_does(sanitised):
    command, script = sanitised
    assert {code for verb, _, code, _ in script if verb == "step"} > {0}
    assert_follows(command, script)


@pytest.mark.slow
def test_refusals_change_nothing_and_reset_starts_again(sanitised):
    command, script = sanitised
    refusals = {
        ("gaol", (1,)): UNKNOWN_NAME,
        ("most", (1, 2)): WRONG_COUNT,
        ("wind", (1, 2, 3)): WRONG_COUNT,
        ("most", (np.nan,)): NOT_FINITE,
        ("time", (np.inf,)): NOT_FINITE,
        ("applied", (np.nan,)): NOT_FINITE,
        ("most", (-2,)): CROSSED_LIMITS,
    }
    codes, controls = replay(command, [*refusals, *script, ("reset", []), *script])
    assert codes[: len(refusals)] == list(refusals.values())
    expected = np.array([control for *_, control in script])
    assert controls[len(refusals) :][: len(script)] == pytest.approx(expected, abs=1e-9)
    assert controls[-len(script) :] == pytest.approx(expected, abs=1e-9)


@pytest.mark.slow
def test_no_state_gives_a_control_outside_its_bounds(sanitised):
    wild = [[np.nan, 0], [1e300, -1e300], [np.inf, 0], [1e8, 1e8], [50, -80]]
    codes, controls = replay(sanitised[0], [("step", state) for state in [*wild, *[[0.2, 0]] * 40]])
    assert all(codes[: len(wild)]) and codes[-1] == 0
    assert np.all((controls >= -1.5) & (controls <= 3))


@pytest.mark.slow
@pytest.mark.parametrize("state", [[0.2, 0], [-1.2, 1], [1.5, -0.8]])
def test_a_start_from_any_state_gives_the_converged_plan_and_its_statistics(sanitised, state):
    mpc, _ = pendulum(tol=1e-12)
    mpc.step(state, t=1.1)
    solution, too_long = mpc.solution, STATUSES.index("Step_Too_Long")
    states, controls = solution.sample("x", solution.t), solution.sample("u", solution.t[:-1])
    plan = np.r_[np.c_[states, solution.sample("v", solution.t)].ravel(), controls, solution.cost, 0, 0]
    reading = [("read", [k]) for k in range(len(plan) + 1)]
    codes, read = replay(sanitised[0], [("start", [1, *state]), ("start", [50, *state]), *reading])
    assert codes[:2] == [too_long, OK]
    assert read[2:-1, 0] == pytest.approx(plan, abs=1e-5) and 1 <= read[-1, 0] <= 20


@pytest.mark.slow
def test_an_exported_estimator_carries_on_as_python_does(tmp_path):
    ocp = Ocp()
    x, u, rate = ocp.state("x", 2, bounds=(0, None)), ocp.control("u"), ocp.variable("rate", guess=1)
    feed = ocp.parameter("feed", varying=True, value=Samples(1 + np.sin(np.arange(50)), dt=0.1))
    ocp.set_der(x, [feed * u - 80 * x[0], 80 * x[0] - rate * x[1] ** 2])
    mhe = Mhe(ocp, x[1], 0.1, 5, R=1e-2, Q=1e-3, method="radau", degree=2, real_time=True, codegen="off")
    lines = np.c_[0.8 + 0.05 * np.sin(np.arange(30)), 1 + 0.2 * np.cos(np.arange(30))]
    lines[12, 0] = np.nan
    for line in lines[:3]:
        mhe.step(*line)
    mhe.export(tmp_path / "out")
    expected = [(*mhe.step(*line), mhe.status) for line in lines[3:]]
    program = build(tmp_path / "out", "g++", "-O0", sources=["main.cpp", "estimator.cpp", "model.cpp"])
    printed = subprocess.check_output([program], input=" ".join(map(str, lines[3:].flat)), text=True)
    for line, (*state, status) in zip(map(str.split, printed.splitlines()), expected, strict=True):
        assert list(map(float, line[:2])) == pytest.approx(state, abs=1e-9) and line[2] == status


def test_a_table_is_not_unrolled_along_the_horizon(tmp_path):
    ocp, knots = Ocp(T=1), np.linspace(-6, 6, 13)
    x, u = ocp.state("x", start=0.5), ocp.control("u")
    ocp.set_der(x, u - ca.interpolant("drag", "bspline", [knots], np.tanh(knots))(x))
    ocp.add_objective(ocp.integral((x - 1) ** 2 + u**2))
    statements = []
    for grid in (20, 80):
        Mpc(ocp, grid=grid, codegen="off").export(tmp_path)
        statements.append((tmp_path / "model.cpp").read_text("utf-8").count(";"))
    # All that an interval adds is the arithmetic of its length.
    assert statements[1] - statements[0] <= 4 * 60


@pytest.mark.slow
@pytest.mark.parametrize("make", [stock, tabled])
def test_clang_builds_discrete_time_and_tables(make, tmp_path):
    script = exported(make, tmp_path / "out")
    compiler = "clang++" if shutil.which("clang++") else "g++"
    assert_follows([build(tmp_path / "out", compiler, "-O0")], script)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("qemu-aarch64"), reason="needs qemu-user")
def test_an_export_runs_on_64_bit_arm(tmp_path):
    script = exported(pendulum, tmp_path / "out")
    assert_follows(
        ["qemu-aarch64", build(tmp_path / "out", "aarch64-linux-gnu-g++", "-O1", "-static")], script
    )


MODEL = """
from casadi_penalty import FreeTime, Ocp
ocp = Ocp(T=FreeTime(3, lower=0.1))
x, u = ocp.state("x */ #error", start=0, end=2), ocp.control('u"; `é` @name@', bounds=(-1, 1))
ocp.set_der(x, ocp.parameter('gain\\\\"??/ @NAME@', value=1) * u)
ocp.add_objective(ocp.T)
options = {"grid": 10, "mesh_tol": 1e-3}
"""


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("cmake"), reason="needs CMake")
def test_the_command_exports_and_cmake_builds_the_example(tmp_path):
    (tmp_path / "model.py").write_text(MODEL, "utf-8")
    out, built = tmp_path / "out", tmp_path / "built"
    assert main(["export", str(tmp_path / "model.py"), str(out), "--name", "my_car", "--dt", "0.5"]) == 0
    assert "@NAME@" in (out / "README.md").read_text("utf-8")
    subprocess.run(["cmake", "-S", out, "-B", built, "-DCMAKE_BUILD_TYPE=Debug"], check=True)
    subprocess.run(["cmake", "--build", built], check=True)
    printed = subprocess.check_output([built / "my_car_example"], input="0 0.5 1", text=True)
    assert printed.split() == ["1", "Step_Taken"] * 3
    subprocess.run(
        ["cc", "-std=c99", "-pedantic-errors", "-fsyntax-only", out / "include/my_car.h"], check=True
    )


def test_the_command_says_what_it_lacks(tmp_path, capsys):
    (tmp_path / "model.py").write_text(MODEL, "utf-8")
    arguments = ["export", str(tmp_path / "model.py"), str(tmp_path / "out")]
    assert main(arguments) == 2
    assert "dt" in capsys.readouterr().err
    assert main([*arguments, "--dt", "1", "--state", "1", "2"]) == 2
    assert "2 entries" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_only_an_untouched_export_is_replaced(tmp_path):
    mpc, _ = stock()
    mpc.export(tmp_path, "first")
    mpc.export(tmp_path, "second")
    assert [path.name for path in (tmp_path / "include").iterdir()] == ["second.h"]
    (tmp_path / "main.cpp").write_text("mine")
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(ValueError, match=r"main\.cpp, notes\.txt"):
        mpc.export(tmp_path)
    assert (tmp_path / "main.cpp").read_text() == "mine" and (tmp_path / "include/second.h").exists()
    assert mpc.solution is None


@pytest.mark.parametrize("name", ["", "my car", "a/../b", "math", "Car", "x\n", None])
def test_a_name_must_suit_c(name, tmp_path):
    with pytest.raises(ValueError, match="cannot be used"):
        stock()[0].export(tmp_path, name)


def line(start=0, value=1, T=1):
    ocp = Ocp(T=T)
    x, u = ocp.state("x", start=start, end=0.5), ocp.control("u", bounds=(-1, 1))
    ocp.set_der(x, ocp.parameter("gain", value=value, varying=True) * u)
    ocp.add_objective(ocp.integral(u**2))
    return ocp


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (
            lambda: Mpc(line(), grid=3, integrator="cvodes"),
            RuntimeError,
            "(?i)(?=.*cvodes).*cannot be turned into C",
        ),
        (lambda: Mpc(line(value=lambda t: 1 + t)), ValueError, "'gain' is a function of time"),
        (lambda: Mpc(line(start=None, T=FreeTime(1)), dt=0.1), ValueError, "x has no initial value"),
        (lambda: Mpc(line(start=5)), SolveError, "no plan to export: Infeasible"),
    ],
)
def test_what_cannot_be_exported_is_named(make, error, message, tmp_path):
    with pytest.raises(error, match=message):
        make().export(tmp_path / "out")
    assert not (tmp_path / "out").exists()
