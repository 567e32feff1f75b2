"""An interceptor's fastest climb to 20 km and Mach 1 (Bryson, Desai and Hoffman, 1969), from its tables.

The time, about 320 s, depends by a percent or so on how the tables are smoothed.
"""

import numpy as np
from casadi import cos, sin

from casadi_penalty import FreeTime, Ocp

FOOT, POUND, GRAVITY = 0.3048, 4.448222, 9.80665
WING, IMPULSE = 530 * FOOT**2, 1600
_ = np.nan
# Thrust in 1000 lbf, by height in 1000 ft and by Mach number from 0 to 1.8. The holes are never flown.
THRUST = {
    0: [24.2, 28.0, 28.3, 30.8, 34.5, 37.9, 36.1, _, _, _],
    5: [_, 24.6, 25.2, 27.2, 30.3, 34.3, 38.0, 36.6, _, _],
    10: [_, 21.1, 21.9, 23.8, 26.6, 30.4, 34.9, 38.5, _, _],
    15: [_, 18.1, 18.7, 20.5, 23.2, 26.8, 31.3, 36.1, 38.7, _],
    20: [_, 15.2, 15.9, 17.3, 19.8, 23.3, 27.3, 31.6, 35.7, _],
    25: [_, 12.8, 13.4, 14.7, 16.8, 19.8, 23.6, 28.1, 32.0, 34.6],
    30: [_, 10.7, 11.2, 12.3, 14.1, 16.8, 20.1, 24.2, 28.1, 31.1],
    40: [_, _, 7.3, 8.1, 9.4, 11.2, 13.4, 16.2, 19.3, 21.7],
    50: [_, _, 4.4, 4.9, 5.6, 6.8, 8.3, 10.0, 11.9, 13.3],
    70: [_, _, _, _, 1.1, 1.4, 1.7, 2.2, 2.9, 3.1],
}
# The slope of lift, the drag at no lift and the factor of induced drag, by Mach number. The subsonic row is
# repeated, or the spline would swing there.
AERO = dict.fromkeys([0, 0.4, 0.7, 0.75, 0.8], (3.44, 0.013, 0.54)) | {
    0.9: (3.58, 0.014, 0.75),
    1.0: (4.44, 0.031, 0.79),
    1.2: (3.44, 0.041, 0.78),
    1.4: (3.01, 0.039, 0.89),
    1.6: (2.86, 0.036, 0.93),
    1.8: (2.44, 0.035, 0.93),
}
# The standard atmosphere, up to the top of its isothermal layer and a little beyond.
LEVELS = np.linspace(0, 22e3, 23)
KELVIN = 288.15 - 0.0065 * np.minimum(LEVELS, 11e3)
DENSITY = 1.225 * (KELVIN / 288.15) ** 4.2559 * np.exp(-np.maximum(LEVELS - 11e3, 0) / 6341.6)

ocp = Ocp(T=FreeTime(300, lower=100))
height = ocp.state("height", start=0, end=65600 * FOOT, bounds=(0, 21e3))
speed = ocp.state("speed", start=424.26 * FOOT, end=968.148 * FOOT, bounds=(10, None))
path_angle = ocp.state("path_angle", start=0, end=0, bounds=(-0.7, 0.7))
mass = ocp.state("mass", start=42000 * POUND / GRAVITY)
attack = ocp.control("attack", bounds=(-0.35, 0.35))

mach = speed / ocp.table(LEVELS, 20.0468 * np.sqrt(KELVIN), height, name="speed of sound")
pressure = ocp.table(LEVELS, DENSITY, height, name="density") * speed**2 / 2
grids = [1e3 * FOOT * np.array(list(THRUST)), np.linspace(0, 1.8, 10)]
thrust = 1e3 * POUND * ocp.table(grids, list(THRUST.values()), height, mach, name="thrust")
aero = ocp.table(list(AERO), list(AERO.values()), mach, name="aerodynamics")
lift = pressure * WING * aero[0] * attack
drag = pressure * WING * aero[1] + aero[2] * lift * attack

ocp.set_der(height, speed * sin(path_angle))
ocp.set_der(speed, (thrust * cos(attack) - drag) / mass - GRAVITY * sin(path_angle))
ocp.set_der(path_angle, ((thrust * sin(attack) + lift) / mass - GRAVITY * cos(path_angle)) / speed)
ocp.set_der(mass, -thrust / (GRAVITY * IMPULSE))
ocp.add_objective(ocp.T)

if __name__ == "__main__":
    print(ocp.solve())
