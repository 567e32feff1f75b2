from casadi_penalty import FreeTime, Ocp

ocp = Ocp()
first, second = ocp.stage("push", T=FreeTime(1, lower=0.5, upper=1)), ocp.stage("coast", T=1)
speed, force = first.state("speed", start=0), first.control("force")
first.set_der(speed, force)
later = second.state("speed", end=1)
second.set_der(later, -1)
ocp.link(first, second)
ocp.add_objective(first.integral(force**2))
options = {"grid": 2}
