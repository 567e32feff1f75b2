"""MPC of a car that changes lane, with a noisy plant and noisy sensors. Writes closed_loop.png."""

from casadi import sin, tan

from casadi_penalty import Mpc, Ocp, plot

KERB = 3.3

ocp = Ocp(T=2.0)
offset, heading, speed = (ocp.state(name) for name in ("offset", "heading", "speed"))
steering = ocp.control("steering", bounds=(-0.1, 0.1))
throttle = ocp.control("throttle", bounds=(-3, 3))
lane = ocp.parameter("lane", varying=True, value=lambda t: 3.5 if 3 <= t < 8 else 0.0)
ocp.set_der(offset, speed * sin(heading))
ocp.set_der(heading, speed * tan(steering) / 2.7)
ocp.set_der(speed, throttle - 0.01 * speed**2)
# Noise can push the car over this line, so a hard constraint would sometimes have no solution.
ocp.subject_to(offset <= KERB, soft=1000, name="kerb")
ocp.add_objective(
    ocp.integral((offset - lane) ** 2 + (speed - 12) ** 2 + 100 * steering**2 + 0.1 * throttle**2)
)

noise, disturbance = [0.02, 0.002, 0.05], [0.01, 0.0015, 0.03]
flight = ocp.simulate(Mpc(ocp, grid=20), [0.5, 0, 8], T=12, noise=noise, disturbance=disturbance)

axes = plot.trajectories(
    flight, {"lane (m)": lane, "offset (m)": "kerb", "speed (m/s)": speed, "steering": steering}
)
axes[0].figure.savefig("closed_loop.png")
print(f"Furthest out: {flight.sample(offset).max():.2f} m, against a soft limit of {KERB} m")
