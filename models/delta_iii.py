"""Launch a Delta III into a geostationary transfer orbit with the most mass (Benson 2005).

Six boosters burn in the first phase and three in the second, beside the main engine, which goes on alone in
the third. The second stage burns in the fourth, for as long as it must. Units are SI, and the frame inertial.
"""

import numpy as np
from casadi import cross, dot, exp, norm_2, sqrt, sumsqr

from casadi_penalty import FreeTime, Ocp

MU, RADIUS, SPIN, LATITUDE = 3.986012e14, 6378145.0, np.array([0, 0, 7.29211585e-5]), np.radians(28.5)
DENSITY, SCALE_HEIGHT, DRAG_AREA = 1.225, 7200.0, 0.5 * 4 * np.pi
PAYLOAD = 4164.0
# The whole mass, the propellant, the thrust and the time of burning.
BOOSTER, FIRST, SECOND = (
    (19290, 17010, 628500, 75.2),
    (104380, 95550, 1083100, 261),
    (19300, 16820, 110094, 700),
)
# Each phase's length, the motors that burn in it, and those that are dropped after it.
PHASES = {
    "liftoff": (75.2, [FIRST] + [BOOSTER] * 6, [BOOSTER] * 6),
    "boost": (75.2, [FIRST] + [BOOSTER] * 3, [BOOSTER] * 3),
    "core": (110.6, [FIRST], [FIRST]),
    "upper": (FreeTime(650, upper=700), [SECOND], []),
}
AXIS, ECCENTRICITY = 24361140.0, 0.7308
INCLINATION, NODE, PERIGEE = np.radians([28.5, 269.8, 130.5])
OPTIMUM = -7529.712  # minus the final mass


def turn(angle, first, second):
    matrix = np.eye(3)
    matrix[np.ix_([first, second], [first, second])] = [
        [np.cos(angle), -np.sin(angle)],
        [np.sin(angle), np.cos(angle)],
    ]
    return matrix


# The orbit's own axes: towards its perigee, along the motion there, and normal to it.
towards, along, normal = (turn(NODE, 0, 1) @ turn(INCLINATION, 1, 2) @ turn(PERIGEE, 0, 1)).T
momentum, lowest = np.sqrt(MU * AXIS * (1 - ECCENTRICITY**2)), AXIS * (1 - ECCENTRICITY)
pad = RADIUS * np.array([np.cos(LATITUDE), 0, np.sin(LATITUDE)])
launch, arrival = (pad, np.cross(SPIN, pad)), (lowest * towards, momentum / lowest * along)

ocp, before = Ocp(), None
full = PAYLOAD + 9 * BOOSTER[0] + FIRST[0] + SECOND[0]
for name, (length, motors, dropped) in PHASES.items():
    phase, guess = ocp.stage(name, length), arrival if name == "upper" else launch
    r = phase.state("r", 3, start=None if before else guess[0], guess=guess[0], scale=RADIUS)
    v = phase.state("v", 3, start=None if before else guess[1], guess=guess[1], scale=8e3)
    aim = phase.control("aim", 3, guess=[0, 1, 0])
    thrust, flow = sum(motor[2] for motor in motors), sum(motor[1] / motor[3] for motor in motors)
    mass = phase.state("mass", start=full, guess=full, scale=1e5)
    airspeed = v - cross(SPIN, r)
    density = DENSITY * exp((RADIUS - norm_2(r)) / SCALE_HEIGHT)
    drag = density * DRAG_AREA / 2 * sqrt(sumsqr(airspeed) + 1e-6) * airspeed
    phase.set_der(r, v)
    phase.set_der(v, (thrust * aim - drag) / mass - MU * r / norm_2(r) ** 3)
    phase.set_der(mass, -flow)
    phase.subject_to(sumsqr(aim) == 1, name="unit")
    phase.subject_to(norm_2(r) / RADIUS >= 1, name="ground")
    if before:
        ocp.link(before, phase, ["r", "v"])
    if dropped:
        full -= flow * length + sum(motor[0] - motor[1] for motor in dropped)
    before = phase

h = cross(r, v)
eccentricity = cross(v, h) / MU - r / norm_2(r)
ocp.subject_to(phase.at_tf(h) / momentum == normal, name="plane")
ocp.subject_to(phase.at_tf(dot(eccentricity, towards)) == ECCENTRICITY, name="shape")
ocp.subject_to(phase.at_tf(dot(eccentricity, along)) == 0, name="perigee")
ocp.add_objective(-phase.at_tf(mass))

if __name__ == "__main__":
    print(ocp.solve(mesh_tol=1e-6))
