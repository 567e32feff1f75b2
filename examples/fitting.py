"""Fit one growth law to three experiments, each with its own unknown start. Writes fitting.png."""

import numpy as np
from casadi import sumsqr, vertcat
from matplotlib import pyplot

from casadi_penalty import Ocp

RATE, CAPACITY, NOISE = 0.8, 5.0, 0.1
rng = np.random.default_rng(0)

ocp = Ocp()
rate = ocp.variable("rate", guess=0.3, bounds=(0, None))
capacity = ocp.variable("capacity", guess=3, bounds=(0.1, None))
data, residuals = {}, []
for name, start, length in (("sparse", 0.1, 10), ("middling", 2.0, 6), ("crowded", 9.0, 4)):
    times = np.sort(rng.uniform(0, length, 15))
    true = CAPACITY / (1 + (CAPACITY / start - 1) * np.exp(-RATE * times))
    data[name] = times, true + rng.normal(0, NOISE, len(times))

    experiment = ocp.stage(name, T=length, t0=0)
    size = experiment.state("size", guess=data[name][1])
    experiment.set_der(size, rate * size * (1 - size / capacity))
    residuals.append(experiment.at(size, times) - data[name][1])
residuals = vertcat(*residuals)
ocp.add_objective(sumsqr(residuals))

sol = ocp.solve(print_level=0)
deviations = np.sqrt(np.diag(sol.covariance([rate, capacity], residuals)))
for name, deviation, truth in zip(("rate", "capacity"), deviations, (RATE, CAPACITY), strict=True):
    print(f"{name} = {sol.value(name):.3f} ± {deviation:.3f}; the truth is {truth}")

for name, (times, measured) in data.items():
    (line,) = pyplot.plot(sol(name).t, sol(name).sample("size"), label=name)
    pyplot.plot(times, measured, ".", color=line.get_color())
pyplot.legend()
pyplot.savefig("fitting.png")
