"""A paddle that can rise only 0.3 m must throw a ball to 1 m and catch it. Writes contact.png.

Nobody says when the two touch. The force between them and their gap are a complementarity pair.
"""

import casadi as ca
import matplotlib.pyplot as plt
import numpy as np

import casadi_penalty

steps, h = 80, 0.02
opti = casadi_penalty.Opti()
height, speed = opti.variable(2, steps + 1), opti.variable(2, steps + 1)
push, force = opti.variable(1, steps), opti.variable(1, steps)
ball, paddle = height[0, :], height[1, :]
gap = (ball - paddle)[1:]

opti.subject_to(ca.diff(height, 1, 1) == h * speed[:, 1:])
opti.subject_to(ca.diff(speed, 1, 1) == h * ca.vertcat(force - 9.81, push - 0.2 * force))
opti.subject_to([gap >= 0, force >= 0, gap * force <= 0])
opti.subject_to([height[:, [0, -1]] == 0, speed[:, [0, -1]] == 0, ball[steps // 2] == 1])
opti.subject_to(opti.bounded(-0.3, paddle, 0.3))
opti.minimize(h * ca.sumsqr(push))
opti.solver("penalty")
sol = opti.solve()

t = h * np.arange(steps + 1)
figure, (above, below) = plt.subplots(2, sharex=True, figsize=(7, 4.5), layout="constrained")
above.plot(t, sol.value(ball), label="ball")
above.plot(t, sol.value(paddle), "--", label="paddle")
above.set(ylabel="height (m)")
above.legend()
below.stairs(sol.value(force), t, fill=True)
below.set(xlabel="time (s)", ylabel="contact force (N/kg)")
figure.savefig("contact.png", dpi=110)
