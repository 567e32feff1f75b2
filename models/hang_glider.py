"""Glide as far as possible through a thermal, for a loss of 100 m in height (Bulirsch and others; COPS 3)."""

from casadi import exp, hypot, vertcat

from casadi_penalty import FreeTime, Ocp

MASS, GRAVITY, WING, DENSITY = 100.0, 9.81, 14.0, 1.13
UPDRAFT, WIDTH, CENTRE = 2.5, 100.0, 250.0
GLIDE = [13.23, -1.288]
OPTIMUM = -1247.99  # minus the range

ocp = Ocp(T=FreeTime(100, lower=1))
distance = ocp.state("distance", start=0, guess=(0, 1250))
height = ocp.state("height", start=1000, end=900)
velocity = ocp.state("velocity", 2, start=GLIDE, end=GLIDE)
lift = ocp.control("lift", bounds=(0, 1.4), guess=0.7)

offset = ((distance - CENTRE) / WIDTH) ** 2
air = velocity - vertcat(0, UPDRAFT * (1 - offset) * exp(-offset))
drag = 0.034 + 0.069662 * lift**2
force = DENSITY * WING / 2 * hypot(air[0], air[1]) * (lift * vertcat(-air[1], air[0]) - drag * air)
ocp.set_der(distance, velocity[0])
ocp.set_der(height, velocity[1])
ocp.set_der(velocity, force / MASS - vertcat(0, GRAVITY))
ocp.add_objective(-ocp.at_tf(distance))

if __name__ == "__main__":
    print(ocp.solve())
