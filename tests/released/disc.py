import casadi

opti = casadi.Opti()
place = opti.variable(2)
opti.minimize(casadi.sumsqr(place - 2))
opti.subject_to(casadi.sumsqr(place) <= 2)
