"""An exported estimator and controller close a loop on an emulated Cortex-M7, with no heap.

With -s, this prints the sizes that docs/deployment.md quotes.
"""

import re
import shutil
import subprocess
from pathlib import Path

import casadi as ca
import numpy as np
import pytest

from casadi_penalty import Mhe, Mpc, Ocp
from casadi_penalty.control.online.real_time import STATUSES

BOARD, STEPS, DT = Path(__file__).with_name("board"), 120, 0.05
COMPILER = """arm-none-eabi-g++ -std=c++17 -O2 -Wno-psabi -mcpu=cortex-m7 -mfpu=fpv5-d16 -mfloat-abi=hard
    -fno-exceptions -fno-rtti -fno-threadsafe-statics -ffunction-sections -DPENALTY_NO_HEAP"""
EMULATOR = "qemu-system-arm -M mps2-an500 -display none -nic none -semihosting -kernel firmware"


def accelerations(x, force):
    s, c = ca.sin(x[1]), ca.cos(x[1])
    push = (force + 0.25 * s * (0.6 * x[3] * x[3] - 9.81 * c)) / (1.2 + 0.25 * s * s)
    return push, (9.81 * s - push * c) / 0.6


def cart_pole(folder):
    """Return a controller and an estimator, which have been exported before their first steps."""
    ocp = Ocp(T=40 * DT)
    x = ocp.state("x", 4, bounds=([-1.5, None, None, None], [1.5, None, None, None]))
    force, goal = ocp.control("force", bounds=(-10, 10)), ocp.parameter("goal", value=0)
    ocp.set_der(x, [x[2], x[3], *accelerations(x, force)])
    error = 10 * (x[0] - goal) ** 2 + 10 * x[1] ** 2 + 0.1 * ca.sumsqr(x[2:])
    ocp.add_objective(ocp.integral(error + 0.01 * force**2) + ocp.at_tf(error))
    mpc = Mpc(ocp, grid=40, real_time=True, codegen="off")
    mhe = Mhe(ocp, x[:2], DT, R=1e-6, Q=[1e-6, 1e-6, 1e-4, 1e-4], P0=1, real_time=True, codegen="off")
    mpc.step([0, 0.3, 0, 0])
    mpc.export(folder / "controller"), mhe.export(folder / "estimator")
    return mpc, mhe


def closed_loop(mpc, mhe):
    """As board/loop.cpp."""
    x, force = np.array([0, 0.3, 0, 0]), np.zeros(1)
    for step in range(STEPS):
        estimate = mhe.step(x[:2] + 1e-3 * np.array([np.sin(7 * step), np.cos(5 * step)]), force)
        force = mpc.step(estimate, {"goal": 0 if step < STEPS / 2 else 1.4})
        yield STATUSES.index(mhe.status), STATUSES.index(mpc.status), *force, *estimate
        for _ in range(20):
            x[2:] += DT / 20 * np.array(accelerations(x, force[0]))
            x[:2] += DT / 20 * x[2:]


def memory(folder, name):
    return int(re.search(r"_MEMORY (\d+)", (folder / name / f"include/{name}.h").read_text("utf-8"))[1])


def test_a_cart_pole_of_40_intervals_takes_under_256_kb(tmp_path):
    cart_pole(tmp_path)
    assert memory(tmp_path, "controller") < 256_000


@pytest.mark.slow
@pytest.mark.skipif(
    not all(shutil.which(tool.split()[0]) for tool in (COMPILER, EMULATOR)),
    reason="needs an ARM compiler and QEMU",
)
def test_the_loop_on_the_board_is_the_one_in_python(tmp_path):
    expected = np.array(list(closed_loop(*cart_pole(tmp_path))))
    assert expected[-1, 3:5] == pytest.approx([1.4, 0], abs=0.02) and np.abs(expected[:, 2]).max() == 10

    sources = [path for path in tmp_path.glob("*/*.cpp") if path.name != "main.cpp"]
    folders = ["-Icontroller/include", "-Iestimator/include", "-Icontroller/kernel"]
    linking = ["-nostartfiles", "-Wl,--gc-sections", "-T", BOARD / "board.ld", "-o", "firmware"]
    command = [*COMPILER.split(), f"-DSTEPS={STEPS}", *folders, *sources, *BOARD.glob("*.cpp"), *linking]
    subprocess.run(command, cwd=tmp_path, check=True)
    run = subprocess.run(EMULATOR.split(), cwd=tmp_path, capture_output=True, text=True, timeout=100)
    assert run.returncode == 0, run.stderr[-200:]
    *found, stack = np.frombuffer(bytes.fromhex("".join(re.findall("(?m)^[0-9a-f]{16}$", run.stderr))), "<f8")
    error = np.abs(np.reshape(found, expected.shape) - expected).max()

    subprocess.run(["arm-none-eabi-size", "firmware"], cwd=tmp_path, check=True)
    print({name: memory(tmp_path, name) for name in ("controller", "estimator")}, f"{stack=:g} {error=:.0e}")
    assert error < 1e-9 and stack < 8192
