from casadi_penalty import Ocp

ocp = Ocp(T=2)
place, push = ocp.state("place", start=0, end=1), ocp.control("push")
ocp.set_der(place, push)
ocp.add_objective(ocp.integral(push**2))
options = {"grid": 2}
