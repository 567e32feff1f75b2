"""A two-stage sounding rocket: two burns and a coast, each of a free length. Writes phases.png."""

from casadi import exp

from casadi_penalty import FreeTime, Ocp, plot

GRAVITY, EXHAUST = 9.81, 2200.0
# Each stage's mass when full and when empty, with all that it carries, and its greatest thrust.
STAGES = {"first": (900, 450, 40e3), "second": (300, 120, 9e3), "coast": (120, None, 0)}

ocp, before = Ocp(), None
for name, (full, empty, most) in STAGES.items():
    phase = ocp.stage(name, FreeTime(50, lower=1))
    height = phase.state("height", start=None if before else 0, guess=2e4, scale=1e4)
    speed = phase.state("speed", start=None if before else 0, guess=500, scale=1e3)
    mass = phase.state("mass", start=full, end=empty, scale=100)
    thrust = phase.control("thrust", bounds=(0, most), guess=most, scale=1e4) if most else 0
    pressure = 0.6 * exp(-height / 7200) * speed**2
    phase.set_der(height, speed)
    phase.set_der(speed, (thrust - 0.08 * pressure) / mass - GRAVITY)
    phase.set_der(mass, -thrust / EXHAUST)
    phase.subject_to(pressure <= 60e3, name="pressure")
    if before:
        ocp.link(before, phase, ["height", "speed"])
    before = phase
ocp.add_objective(-phase.at_tf(height) / 1e3)

sol = ocp.solve(print_level=0)
print(f"Apogee {-sol.cost:.1f} km:", ", ".join(f"{name} {sol(name).T:.1f} s" for name in STAGES))
plot.trajectories(sol, ["height", "speed", "thrust", "pressure"])[0].figure.savefig("phases.png")
