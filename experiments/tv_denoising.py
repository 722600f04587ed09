"""Total-variation denoising of the camera picture by PDHG and shadow primal-dual, against PyProximal.

The picture is Lav Varshney's (CC0), as shipped with scikit-image.
"""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pylops
import pyproximal
from common import SMALL, check, publish
from skimage.data import camera

import shadowdr as sd
from shadowdr import methods
from shadowdr import operators as op

clean = camera()[:: 8 if SMALL else 1, :: 8 if SMALL else 1] / 255
noisy = clean + 0.1 * np.random.default_rng(0).standard_normal(clean.shape)
weight, steps, tau = 0.1, 600, 0.02


def gradient(u):
    return jnp.stack([jnp.diff(u, axis=0, append=u[-1:]), jnp.diff(u, axis=1, append=u[:, -1:])])


def objective(u):
    return jnp.sum((u - noisy) ** 2) / 2 + weight * jnp.sum(jnp.linalg.norm(gradient(u), axis=0))


problem = sd.Saddle(g=op.Quadratic(1, -noisy), f=op.GroupNorm(weight), K=gradient)
start = noisy, np.zeros((2, *noisy.shape))
runs = [
    sd.iterate(method(tau=tau), problem, start, steps, save_every=10, record=lambda s: objective(s.u))
    for method in (methods.pdhg, methods.shadow_pd)
]

theirs = pyproximal.optimization.primaldual.PrimalDual(
    pyproximal.L2(b=noisy.ravel()),
    pyproximal.L21(2, weight),
    pylops.Gradient(noisy.shape, kind="forward"),
    noisy.ravel(),
    tau=0.01,
    mu=0.99 / (8 * 0.01),
    niter=3 * steps,
)
best = float(objective(theirs.reshape(noisy.shape)))
excess = {run.method.name: run.recorded / best - 1 for run in runs}
for name, values in excess.items():
    check(f"{name}, objective relative to PyProximal's", abs(values[-1]), 1e-4)

with sd.plots.style("two-column"):
    figure, (before, after, ax) = plt.subplots(1, 3, figsize=(7, 2.5), width_ratios=[1, 1, 1.2])
    for panel, image, title in ((before, noisy, "noisy"), (after, runs[1].u[-1], "shadow primal-dual")):
        panel.imshow(image, cmap="gray", vmin=0, vmax=1)
        panel.set(title=title, xticks=[], yticks=[])
    for i, (run, (name, values)) in enumerate(zip(runs, excess.items(), strict=True)):
        ax.semilogy(run.recorded_t, values, label=name, markevery=(2 * i, 4), **sd.plots.look(run.method))
    ax.set(xlabel="step $k$", ylabel="relative excess of the objective")
    sd.plots.legend(ax)
    publish("tv_denoising", figure, {"k": runs[0].recorded_t, **excess})
