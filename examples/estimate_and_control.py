"""Hold a pendulum at an angle, from a noisy reading of that alone and with an unknown load.

Mhe finds the speed and the load, and Mpc acts on them. Writes estimate_and_control.png.
"""

import numpy as np
from casadi import sin
from matplotlib import pyplot

from casadi_penalty import Mhe, Mpc, Ocp

DT, TARGET, NOISE = 0.05, 1.0, 0.01


def slope(angle, spin, torque, load):
    return [spin, torque + load - 9.81 * sin(angle) - 0.2 * spin]


ocp = Ocp(T=20 * DT)
angle, spin, load = ocp.state("angle"), ocp.state("spin"), ocp.state("load")
torque = ocp.control("torque", bounds=(-15, 15))
for state, rate in zip((angle, spin, load), [*slope(angle, spin, torque, load), 0], strict=True):
    ocp.set_der(state, rate)
ocp.subject_to((ocp.der(torque) <= 60) >= -60)
ocp.add_objective(ocp.integral(100 * (angle - TARGET) ** 2 + spin**2 + 1e-3 * ocp.der(torque) ** 2))

mpc = Mpc(ocp, grid=20)
mhe = Mhe(ocp, angle, DT, window=10, R=NOISE**2, Q=[0, 1e-4, 1e-2], P0=[1, 1, 10])

rng, true, control, log = np.random.default_rng(0), np.zeros(2), np.zeros(1), []
for t in np.arange(0, 8, DT):
    true_load = -3.0 if t >= 4 else 0.0
    estimate = mhe.step(true[0] + rng.normal(0, NOISE), control)
    control = mpc.step(estimate, applied=control)
    log.append([t, true[0], estimate[0], true_load, estimate[2], control[0]])
    for _ in range(20):
        true = true + DT / 20 * np.array(slope(*true, control[0], true_load))

times, *columns = np.transpose(log)
figure, axes = pyplot.subplots(3, sharex=True, layout="constrained")
for ax, label, first in zip(axes, ("angle", "load", "torque"), (0, 2, 4), strict=True):
    ax.plot(times, np.transpose(columns[first : first + 2]))
    ax.set_ylabel(label)
axes[0].legend(["true", "estimated"])
axes[2].set_xlabel("t (s)")
figure.savefig("estimate_and_control.png")
print(f"At the end the angle is {true[0]:.3f} and the load is estimated at {mhe.estimate['load']:.2f}")
