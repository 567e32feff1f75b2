"""Hold a pendulum at an angle, from a noisy reading of that alone and with an unknown load.

Mhe finds the speed and the load, and Mpc acts on them. Writes estimate_and_control.png.
"""

from casadi import sin

from casadi_penalty import Mhe, Mpc, Ocp, plot

DT, TARGET, NOISE = 0.05, 1.0, 0.01

ocp = Ocp(T=20 * DT)
angle, spin, torque = ocp.state("angle"), ocp.state("spin"), ocp.control("torque", bounds=(-15, 15))
# The model explains by its load what the plant suffers as a shock.
load, shock = ocp.variable("load"), ocp.parameter("shock", varying=True, value=0)
ocp.set_der(angle, spin)
ocp.set_der(spin, torque + load + shock - 9.81 * sin(angle) - 0.2 * spin)
ocp.subject_to((ocp.der(torque) <= 60) >= -60)
ocp.add_objective(ocp.integral(100 * (angle - TARGET) ** 2 + spin**2 + 1e-3 * ocp.der(torque) ** 2))

mpc = Mpc(ocp, grid=20)
mhe = Mhe(ocp, angle, DT, window=10, R=NOISE**2, Q=[0, 1e-4, 1e-2], P0=[1, 1, 10])
plant = {"shock": lambda t: -3.0 * (t >= 4)}
flight = ocp.simulate(mpc, [0, 0], plant, T=8, estimator=mhe, noise=NOISE)

axes = plot.trajectories(flight, {"angle": angle, "load": shock, "torque": torque})
for ax, name in zip(axes, ("angle", "load"), strict=False):
    ax.plot(flight.t[:-1], flight.estimates[name], linewidth=1, label="estimated")
axes[0].legend()
axes[0].figure.savefig("estimate_and_control.png")
print(f"At the end the angle is {flight.sample(angle, 8):.3f}, and the load {mhe.estimate['load']:.2f}")
