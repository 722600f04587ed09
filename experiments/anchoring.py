"""An anchor turns a rotation, which only circles, into a flow and a scheme with residual O(1/t)."""

import matplotlib.pyplot as plt
import numpy as np
from common import check, publish
from scipy.linalg import expm

import shadowdr as sd
from shadowdr import operators as op


class Anchored(sd.Flow):
    def equation(self, A, B, t, x0, x, dx):
        return dx, (x0 - x) / t - B(x)


R, x0 = np.array([[0, 1], [-1, 0]]), np.array([1, 1])
problem = sd.Inclusion(op.Zero(), op.Linear(R), solution=[0, 0], x0=x0)
scheme = sd.discretize(Anchored(), "backward", h=0.05)
print(scheme)
# 1/t is singular at 0, so start just after it.
comparison = sd.compare(problem, t0=1e-8, t_end=60, flow=Anchored(), schemes={"backward, h = 0.05": scheme})

flow, run = comparison.flow, comparison["backward, h = 0.05"]
exact = [np.linalg.solve(R, x0 - expm(-t * R) @ x0) / t for t in flow.t[1:]]
check("the flow against its closed form", np.abs(flow.x[1:] - exact).max(), 1e-6)
bound = 2 * np.linalg.norm(x0)
check("t·‖B(x)‖ less 2‖x₀‖, at its largest", max((r.t * r.residual).max() for r in (flow, run)) - bound, 1e-6)

with sd.plots.style("two-column"):
    figure, (plane, ax) = plt.subplots(1, 2)
    sd.plots.phase(comparison, plane)
    sd.plots.residual(comparison, ax, legend=False)
    ax.plot([1, 60], [bound, bound / 60], "k:")
    ax.annotate(r"$2\|x_0\|/t$", (20, 1.3 * bound / 20))
    ax.set(xscale="log", xlim=(1, 60), ylim=(1e-2, 4))
    publish("anchoring", figure, comparison)
