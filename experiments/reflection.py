"""Why reflection matters: on a rotation, forward-backward spirals out and its reflected forms spiral in."""

import matplotlib.pyplot as plt
from common import columns, publish

import shadowdr as sd
from shadowdr import methods

# With A = 0, forward-reflected-backward and projected reflected gradient coincide with shadow DR here.
family = (methods.forward_backward, methods.shadow_dr, methods.extragradient)


def runs(steps):
    return [sd.iterate(method(0.3), sd.problems.rotation(), steps=steps) for method in family]


with sd.plots.style("two-column"):
    figure, (plane, ax) = plt.subplots(1, 2)
    sd.plots.phase(runs(30), plane, legend=False)
    sd.plots.residual(runs(200), ax, against="evaluations", legend=False)
    sd.plots.legend(figure)
    publish("reflection", figure, columns(runs(200), "t", "residual"))
