"""Rao and Mease's problem: in a very long horizon, everything happens in two thin layers at the ends."""

from casadi_penalty import Ocp

OPTIMUM = 6.72411

ocp = Ocp(T=10_000)
x = ocp.state("x", start=1, end=1.5)
u = ocp.control("u")
ocp.set_der(x, -(x**3) + u)
ocp.add_objective(ocp.integral(x**2 + u**2))

if __name__ == "__main__":
    print(ocp.solve())
