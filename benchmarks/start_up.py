"""What the command costs when a modelling system calls it, beside IPOPT's program if that is on the path."""

import os
import shutil
import subprocess
import sys
import tempfile
import time

import pyomo.environ as pyo


def chain(size):
    """Steer x′ = u − x³ from 1 to 1.5, by Euler's rule."""
    model, h = pyo.ConcreteModel(), 5 / size
    model.x, model.u = pyo.Var(range(size + 1), initialize=1), pyo.Var(range(size), bounds=(-4, 4))
    x, u = model.x, model.u
    x[0].fix(1), x[size].fix(1.5)
    model.step = pyo.Constraint(range(size), rule=lambda _, k: x[k + 1] == x[k] + h * (u[k] - x[k] ** 3))
    model.cost = pyo.Objective(expr=h * sum(x[k] ** 2 + u[k] ** 2 for k in range(size)))
    return model


def best(*command):
    times = []
    for _ in range(5):
        started = time.perf_counter()
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        times.append(time.perf_counter() - started)
    return f"{min(times):.2f} s"


if __name__ == "__main__":
    programs = [[sys.executable, "-m", "casadi_penalty"], *([["ipopt"]] if shutil.which("ipopt") else [])]
    print("import casadi", best(sys.executable, "-c", "import casadi"), sep=" | ")
    print("-v", *(best(*program, "-v") for program in programs), sep=" | ")
    with tempfile.TemporaryDirectory() as folder:
        for size in (10, 1000, 10000):
            chain(size).write(stub := os.path.join(folder, "model.nl"))
            print(f"{2 * size - 1} variables", *(best(*own, stub, "-AMPL") for own in programs), sep=" | ")
