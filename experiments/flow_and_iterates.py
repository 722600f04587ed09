"""The shadow flow, DR and shadow DR on the box problem."""

from common import publish

import shadowdr as sd

comparison = sd.compare(sd.problems.box(), lam=0.3, t_end=40)
print(comparison)

with sd.plots.style("two-column"):
    publish("flow_and_iterates", comparison.plot(), comparison)
