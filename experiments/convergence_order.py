"""As h → 0 both schemes approach the flow at first order, and their corrected flows at second."""

import matplotlib.pyplot as plt
from common import publish

import shadowdr as sd
from shadowdr import methods

problem, lam = sd.problems.box(), 0.3
coarse = {f"h = {h}": methods.shadow_dr(lam, h) for h in (1, 0.5, 0.125)}

with sd.plots.style("two-column"):
    figure, (early, ax) = plt.subplots(1, 2)
    sd.plots.coordinates(sd.compare(problem, t_end=5, schemes=coarse), early, which=1)
    sd.plots.order([methods.douglas_rachford(lam), methods.shadow_dr(lam)], problem, ax=ax)
    data = dict(h=ax.lines[0].get_xdata())
    for name, line in zip(("DR", "shadow DR", "DR corrected", "shadow DR corrected"), ax.lines, strict=True):
        data[name] = line.get_ydata()
    publish("convergence_order", figure, data)
