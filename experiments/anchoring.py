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
problem, scheme = sd.Inclusion(op.Zero(), op.Linear(R), x0=x0), sd.discretize(Anchored(), "backward", h=0.05)
print(scheme)
# 1/t is singular at 0, so start just after it.
comparison = sd.compare(problem, t0=1e-8, t_end=60, flow=Anchored(), schemes={"backward, h = 0.05": scheme})

flow, run = comparison.flow, comparison["backward, h = 0.05"]
exact = [np.linalg.solve(R, x0 - expm(-t * R) @ x0) / t for t in flow.t[1:]]
check("the flow against its closed form", np.abs(flow.x[1:] - exact).max(), 1e-6)
bound = 2 * np.linalg.norm(x0)
check("the largest t·‖B(x)‖ over 2‖x₀‖", max((r.t * r.residual).max() for r in (flow, run)) / bound, 1)

with sd.plots.style("two-column"):
    figure, (plane, ax) = plt.subplots(1, 2)
    sd.plots.phase(comparison, plane)
    ax.loglog(flow.t, flow.residual, "k", label="flow")
    ax.loglog(run.t, run.residual, label="backward, h = 0.05")
    ax.loglog([1, 60], [bound, bound / 60], ":", color="gray", label=r"$2\|x_0\|/t$")
    ax.set(xlim=(1, 60), ylim=(1e-3, 4), xlabel="$t$", ylabel=r"$\|B(x)\|$")
    ax.legend(loc="lower left")
    publish("anchoring", figure, comparison)
