"""At λL = 1/3 shadow DR cycles through four points, while the flow that it comes from converges."""

import warnings

from common import publish

import shadowdr as sd

with warnings.catch_warnings(action="ignore"):  # the step is on the theorem's bound, on purpose
    schemes = [sd.methods.shadow_dr(1 / 3)]
    comparison = sd.compare(sd.problems.counterexample(), [1, 0], t_end=12, x_prev=[0, -1], schemes=schemes)

with sd.plots.style("one-column"):
    publish("cycle", comparison.plot("phase").figure, comparison)
