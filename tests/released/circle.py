import casadi

x = casadi.SX.sym("x", 2)
nlp = {"x": x, "f": x[0] + x[1], "g": casadi.sumsqr(x)}
arguments = {"x0": [1, 0], "lbg": 2, "ubg": 2}
