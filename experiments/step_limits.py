"""Shadow DR's step limit against h, proved from below and refuted from above, beside (2 − h)/(2 + h)."""

import matplotlib.pyplot as plt
import numpy as np
from common import SMALL, check, publish

import shadowdr as sd

hs = np.array([0.5, 1]) if SMALL else np.arange(1, 20) / 10
limits = [
    sd.step_limit(lambda lam, h=h: sd.methods.shadow_dr(lam, h), B=sd.Monotone(lipschitz=1)) for h in hs
]
lower, upper = np.array([(limit.lower, limit.upper) for limit in limits]).T
check("largest distance from (2 − h)/(2 + h)", np.abs([lower, upper] - (2 - hs) / (2 + hs)).max(), 1e-3)

with sd.plots.style("one-column"):
    figure, ax = plt.subplots()
    fine = np.linspace(0, 2, 200)
    ax.plot(fine, (2 - fine) / (2 + fine), color="black", linewidth=0.8, label="$(2 - h)/(2 + h)$")
    ax.plot(hs, lower, "o", color="#0072B2", markerfacecolor="none", markersize=6, label="proved")
    ax.plot(hs, upper, "x", color="#D55E00", markersize=3.5, label="refuted")
    ax.set(xlabel="$h$", ylabel=r"step limit $\lambda L$", xlim=(0, 2), ylim=(0, 1))
    sd.plots.legend(ax)
    publish("step_limits", figure, dict(h=hs, proved=lower, refuted=upper))
