"""Plan a rocket's landing, regulate about the plan, and fly 200 dispersed landings. Writes landing.png."""

import numpy as np
from casadi import sqrt, sumsqr, vertcat
from matplotlib import pyplot

from casadi_penalty import FreeTime, Ocp, plot

ocp = Ocp(T=FreeTime(20, lower=5, upper=40))
position = ocp.state("position", 2, start=[-200, 600], end=0, bounds=([None, 0], None), scale=100)
velocity = ocp.state("velocity", 2, start=[30, -50], end=[0, -1], scale=10)
mass = ocp.state("mass", start=2000, scale=1000)
thrust = ocp.control("thrust", 2, bounds=([-1.2e4, 5e3], [1.2e4, 3.6e4]), scale=1e4, guess=[0, 2e4])
wind, engine = ocp.parameter("wind", value=0), ocp.parameter("engine", value=1)

air = velocity - vertcat(wind, 0)
ocp.set_der(position, velocity)
ocp.set_der(velocity, (engine * thrust - 1.5 * sqrt(sumsqr(air) + 1) * air) / mass - vertcat(0, 9.81))
ocp.set_der(mass, -sqrt(sumsqr(thrust)) / 2900)
ocp.subject_to(thrust[1] <= 3e4)  # the rest is for the feedback
ocp.add_objective(ocp.integral(sumsqr(thrust / 1e4)))
plan = ocp.solve()

law = plan.feedback({"position": 1, "velocity": 4}, R=1e-6, Qf={"position": 100, "velocity": 100})
rng, flights = np.random.default_rng(0), {"open loop": [], "with feedback": []}
for _ in range(200):
    start = {"position": rng.normal([-200, 600], 15), "mass": rng.normal(2000, 30)}
    plant = {"wind": rng.normal(0, 6), "engine": rng.normal(1, 0.015)}
    for policy, flown in zip((plan, law), flights.values(), strict=True):
        flown.append(ocp.simulate(policy, start, plant))

figure, axes = pyplot.subplots(1, 2, figsize=(9, 5), sharex=True, sharey=True, layout="constrained")
for ax, (title, flown) in zip(axes, flights.items(), strict=True):
    plot.path(flown, {"downrange (m)": position[0], "height (m)": position[1]}, ax).set_title(title)
    misses = [np.linalg.norm(flight.sample("position", plan.T)) for flight in flown]
    print(f"{title}: 95% end within {np.quantile(misses, 0.95):.1f} m of the pad")
figure.savefig("landing.png")
