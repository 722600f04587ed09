"""Two sweeps: where shadow DR is stable on 3R and R, and which solution each start reaches."""

import matplotlib.pyplot as plt
import numpy as np
from common import SMALL, publish

import shadowdr as sd
from shadowdr import operators as op

n, scheme = 12 if SMALL else 120, sd.methods.shadow_dr(0.3)
over = dict(lam=np.linspace(0.05, 0.7, n), h=np.linspace(0.2, 1.8, n))
stability = sd.sweep(scheme, sd.problems.counterexample(), steps=400, over=over)

# Every point of a chord of the disc solves this problem.
chord = sd.Inclusion(op.Ball(1), op.LeastSquares([[0.6, 0.8]], [0.3]), x0=[0, 0])
starts = np.stack(np.meshgrid(*[np.linspace(-2, 2, n)] * 2), axis=-1)
limits = sd.sweep(scheme, chord, steps=400, over=dict(x0=starts))

with sd.plots.style("two-column"):
    figure, (left, right) = plt.subplots(1, 2, gridspec_kw=dict(wspace=0.1))
    stability.plot("rate", left)
    limits.plot("x", right)
    lam, h = np.meshgrid(*over.values(), indexing="ij")
    data = dict(
        lam=lam, h=h, rate=stability.rate, start1=starts[..., 0], start2=starts[..., 1], end1=limits.x[..., 0]
    )
    publish("stability_map", figure, data)
