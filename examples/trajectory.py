"""Carry a hanging load ten metres in the least time, and leave it still. Writes trajectory.png."""

from casadi import cos, sin

from casadi_penalty import FreeTime, Ocp, plot

ocp = Ocp(T=FreeTime(10, lower=1))
position = ocp.state("position", start=0, end=10)
speed = ocp.state("speed", start=0, end=0, bounds=(-2, 2))
swing = ocp.state("swing", start=0, end=0, bounds=(-0.15, 0.15))
spin = ocp.state("spin", start=0, end=0)
push = ocp.control("push", bounds=(-1, 1))
ocp.set_der(position, speed)
ocp.set_der(speed, push)
ocp.set_der(swing, spin)
ocp.set_der(spin, -(9.81 * sin(swing) + push * cos(swing)) / 4)
ocp.add_objective(ocp.T + 0.05 * ocp.integral(push**2))

sol = ocp.solve()
print(sol, f"with a discretisation error of {sol.error:.0e}")
axes = plot.trajectories(sol, ["position", "speed", "swing", "push"])
axes[0].figure.savefig("trajectory.png", dpi=100)
