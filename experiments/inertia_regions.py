"""Where shadow DR with inertia is proved and refuted, without and with relaxation."""

import itertools

import matplotlib.pyplot as plt
import numpy as np
from common import SMALL, publish

import shadowdr as sd

stride = 7 if SMALL else 1
grid = np.array([*itertools.product((1, 0.5), np.arange(0, 14, stride) / 25, np.arange(1, 18, stride) / 25)])
B = sd.Monotone(lipschitz=1)
status = np.array([sd.certify(sd.methods.shadow_dr(lam, h, inertia), B=B).status for h, inertia, lam in grid])
print({str(name): int(n) for name, n in zip(*np.unique(status, return_counts=True), strict=True)})

looks = dict(proved=("o", "#0072B2"), refuted=("x", "#D55E00"), undecided=("s", "0.6"))
with sd.plots.style("two-column"):
    figure, axes = plt.subplots(1, 2, sharey=True)
    for ax, h in zip(axes, (1, 0.5), strict=True):
        for name in np.unique(status):
            points, (marker, colour) = grid[(grid[:, 0] == h) & (status == name)], looks[name]
            ax.plot(points[:, 1], points[:, 2], marker, color=colour, markersize=3.5, label=name)
        ax.set(title=f"$h = {h}$", xlabel=r"inertia $\alpha$")
    axes[0].set_ylabel(r"$\lambda L$")
    sd.plots.legend(figure)
    publish("inertia_regions", figure, dict(h=grid[:, 0], inertia=grid[:, 1], lam=grid[:, 2], status=status))
