"""Bring a robot to rest at the origin with the least fuel (Sakawa; Betts 2010). Its jets switch 8 times."""

from casadi import cos, pi, sin, sum1, vertcat

from casadi_penalty import Ocp

ARM = 0.2
OPTIMUM = 7.91015

ocp = Ocp(T=12)
position, velocity = ocp.state("position", 2, start=-10, end=0), ocp.state("velocity", 2, start=0, end=0)
heading, spin = ocp.state("heading", start=pi / 2, end=0), ocp.state("spin", start=0, end=0)
# Each jet's thrust is the difference of two parts, so that the fuel is linear in them.
ahead, astern = ocp.control("ahead", 2, bounds=(0, 1)), ocp.control("astern", 2, bounds=(0, 1))
jets = ahead - astern
ocp.set_der(position, velocity)
ocp.set_der(velocity, sum1(jets) * vertcat(cos(heading), sin(heading)))
ocp.set_der(heading, spin)
ocp.set_der(spin, ARM * (jets[0] - jets[1]))
ocp.add_objective(ocp.integral(sum1(ahead + astern)))

if __name__ == "__main__":
    print(ocp.solve())
