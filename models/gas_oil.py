"""The catalytic cracking of gas oil: fit three reaction rates to the measurements in COPS 3."""

import numpy as np
from casadi import sumsqr

from casadi_penalty import Ocp

# The time, and the shares of gas oil and of gasoline.
DATA = np.array([
    [0.000, 1.0000, 0.0000], [0.025, 0.8105, 0.2000], [0.050, 0.6208, 0.2886], [0.075, 0.5258, 0.3010],
    [0.100, 0.4345, 0.3215], [0.125, 0.3903, 0.3123], [0.150, 0.3342, 0.2716], [0.175, 0.3034, 0.2551],
    [0.200, 0.2735, 0.2258], [0.225, 0.2405, 0.1959], [0.250, 0.2283, 0.1789], [0.300, 0.2071, 0.1457],
    [0.350, 0.1669, 0.1198], [0.400, 0.1530, 0.0909], [0.450, 0.1339, 0.0719], [0.500, 0.1265, 0.0561],
    [0.550, 0.1200, 0.0460], [0.650, 0.0990, 0.0280], [0.750, 0.0870, 0.0190], [0.850, 0.0770, 0.0140],
    [0.950, 0.0690, 0.0100],
])  # fmt: skip
OPTIMUM = 5.2366e-3

ocp = Ocp(T=DATA[-1, 0])
y = ocp.state("y", 2, start=[1, 0])
k = ocp.variable("k", 3, bounds=(0, None))
ocp.set_der(y, [-(k[0] + k[2]) * y[0] ** 2, k[0] * y[0] ** 2 - k[1] * y[1]])
residuals = ocp.at(y, DATA[:, 0]) - DATA[:, 1:]
ocp.add_objective(sumsqr(residuals))

if __name__ == "__main__":
    sol = ocp.solve()
    print(f"k = {sol.value(k)} ± {np.sqrt(np.diag(sol.covariance(k, residuals)))}")
