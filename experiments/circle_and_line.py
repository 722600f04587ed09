"""DR on a circle and a line, which is not convex: the paths of z, and which solution each start finds."""

import matplotlib.pyplot as plt
import numpy as np
from common import SMALL, check, publish
from scipy.integrate import solve_ivp

import shadowdr as sd

height, n = 0.5, 12 if SMALL else 200
problem, scheme = sd.problems.circle_and_line(height), sd.methods.douglas_rachford(1)
flow, run = sd.integrate(sd.DRFlow(1), problem, t_end=40), sd.iterate(scheme, problem, steps=40)
starts = np.stack(np.meshgrid(*[np.linspace(-2, 2, n)] * 2), axis=-1)
basins = sd.sweep(scheme, problem, steps=2000, tol=1e-11, over=dict(z0=starts))


def field(t, z):
    return np.array([z[0], -z[1]]) / np.hypot(*z) + [-z[0], height]


exact = solve_ivp(field, (0, 40), problem.z0, "DOP853", flow.t, rtol=1e-12, atol=1e-12).y.T
check("the flow, from SciPy's", np.abs(flow.z - exact).max(), 1e-7)
# A step divides z₁ by ‖z‖, so z₁ keeps its sign, and that picks the solution.
limits = np.stack([np.sign(starts[..., 0]) * np.sqrt(1 - height**2), np.full((n, n), height)], axis=-1)
check("the limits, from the solution on the start's side", np.abs(basins.x - limits).max(), 1e-9)

with sd.plots.style("two-column"):
    figure, (left, right) = plt.subplots(1, 2)
    sd.plots.phase([flow, run], left, of="z", legend=False)
    basins.plot("x", right)
    sd.plots.legend(figure)
    data = dict(start1=starts[..., 0], start2=starts[..., 1], end1=basins.x[..., 0])
    publish("circle_and_line", figure, data | dict(t=flow.t, z1=flow.z[:, 0], z2=flow.z[:, 1]))
