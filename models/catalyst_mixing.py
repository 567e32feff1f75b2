"""Mix two catalysts along a tubular reactor for the best yield (Gunn and Thomas; COPS 3).

The first speeds A ⇌ B and the second B → C. Between all of one and all of the other is a singular arc.
"""

from casadi_penalty import Ocp

OPTIMUM = -4.80556e-2  # minus the yield of C

ocp = Ocp(T=1)
a, b = ocp.state("a", start=1), ocp.state("b", start=0)
mix = ocp.control("mix", bounds=(0, 1))
forward, onward = mix * (a - 10 * b), (1 - mix) * b
ocp.set_der(a, -forward)
ocp.set_der(b, forward - onward)
ocp.add_objective(-ocp.at_tf(1 - a - b))

if __name__ == "__main__":
    print(ocp.solve())
