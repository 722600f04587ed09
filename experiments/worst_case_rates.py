"""The worst factor per step against λ, for a 1-strongly monotone A and a 1-Lipschitz B."""

import matplotlib.pyplot as plt
import numpy as np
from common import SMALL, publish

import shadowdr as sd
from shadowdr import methods

lams = np.arange(1, 31, 10 if SMALL else 1) / 25
A, B = sd.Monotone(mu=1), sd.Monotone(lipschitz=1)

with sd.plots.style("one-column"):
    figure, ax = plt.subplots()
    data = dict(lam=lams)
    for method in (methods.douglas_rachford, methods.shadow_dr, methods.forward_reflected_backward):
        scheme, rates = method(1), [sd.rate(method(lam), A, B) for lam in lams]
        lower, upper = np.array([(rate.lower, rate.upper) for rate in rates]).T
        print(
            f"{scheme.name}: least proved {upper.min():.4f} at λ = {lams[upper.argmin()]};",
            f"bounds within {(upper - lower).max():.1g}",
        )
        ax.plot(lams, upper, label=scheme.name, **sd.plots.look(scheme))
        data |= {f"{scheme.name} attained": lower, f"{scheme.name} proved": upper}
    ax.axhline(1, color="0.45", linewidth=0.6, linestyle="--")
    ax.set(xlabel=r"$\lambda$", ylabel="proved factor per step", ylim=(0.65, 1.1))
    sd.plots.legend(ax)
    publish("worst_case_rates", figure, data)
