"""Steer the space shuttle's re-entry to the highest latitude (Betts 2010), in feet, slugs and seconds."""

from casadi import cos, exp, pi, sin, tan

from casadi_penalty import FreeTime, Ocp

DEGREE = pi / 180
MU, RADIUS, DENSITY, SCALE_HEIGHT = 0.14076539e17, 20902900.0, 0.002378, 23800.0
MASS, WING = 203000 / 32.174, 2690.0
OPTIMUM = -34.1412  # minus the final latitude, in degrees

ocp = Ocp(T=FreeTime(2000, lower=100))
height = ocp.state("height", start=260e3, end=80e3, bounds=(0, None), scale=1e5)
speed = ocp.state("speed", start=25600, end=2500, bounds=(1, None), scale=1e4)
latitude = ocp.state("latitude", start=0, bounds=(-89 * DEGREE, 89 * DEGREE))
climb = ocp.state("climb", start=-DEGREE, end=-5 * DEGREE, bounds=(-89 * DEGREE, 89 * DEGREE))
azimuth = ocp.state("azimuth", start=90 * DEGREE)
attack = ocp.control("attack", bounds=(-90, 90), guess=17, scale=10)  # in degrees
bank = ocp.control("bank", bounds=(-89 * DEGREE, DEGREE), guess=(-75 * DEGREE, 0))

distance = RADIUS + height
gravity, orbiting = MU / distance**2, speed * cos(climb) / distance
pressure = DENSITY * exp(-height / SCALE_HEIGHT) * speed**2 * WING / (2 * MASS)
lift = pressure * (0.029244 * attack - 0.20704)
drag = pressure * (0.621408e-3 * attack**2 - 0.61592e-2 * attack + 0.07854)
ocp.set_der(height, speed * sin(climb))
ocp.set_der(speed, -drag - gravity * sin(climb))
ocp.set_der(latitude, orbiting * cos(azimuth))
ocp.set_der(climb, orbiting + (lift * cos(bank) - gravity * cos(climb)) / speed)
ocp.set_der(azimuth, lift * sin(bank) / (speed * cos(climb)) + orbiting * sin(azimuth) * tan(latitude))
ocp.add_objective(-ocp.at_tf(latitude) / DEGREE)

if __name__ == "__main__":
    print(ocp.solve())
