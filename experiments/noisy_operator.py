"""Methods that see B only through noisy samples: medians and bands over 50 seeds, and a table for LaTeX."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from common import check, folder, publish
from scipy.stats import ncx2

import shadowdr as sd
from shadowdr import operators as op

NOISE = 0.01
STEPS = 400


class NoisyForward(sd.Scheme):
    lam: float

    def step(self, A, B, key, x):
        sample = B(x) + NOISE * jax.random.normal(key, x.shape)
        return A.resolvent(x - self.lam * sample, self.lam)


class NoisyShadow(sd.Scheme):
    lam: float
    growth: float = 1.0  # of the batch, in each step

    def start(self, A, B, x0):
        return dict(last=B(x0))

    def step(self, A, B, k, key, x, last):
        sample = B(x) + NOISE * jax.random.normal(key, x.shape) / jnp.sqrt(self.growth**k)
        return dict(x=A.resolvent(x - self.lam * sample, self.lam) - self.lam * (sample - last), last=sample)


def distance(s):
    return {"distance": jnp.linalg.norm(s.x)}


def over_seeds(scheme, **others):
    return sd.sweep(scheme, problem, steps=STEPS, over=others | {"seed": range(50)}, record=distance)


problem = sd.Inclusion(op.Zero(), op.Linear([[0.2, 1], [-1, 0.2]]), x0=[1, 0], solution=[0, 0])
schemes = {
    "forward-backward": NoisyForward(0.2),
    "shadow DR": NoisyShadow(0.2),
    "shadow DR, batch +3% a step": NoisyShadow(0.2, growth=1.03),
}
sweeps = {label: over_seeds(scheme) for label, scheme in schemes.items()}
family = over_seeds(NoisyShadow(0.2), lam=[0.1, 0.2, 0.3])

# Forward-backward turns and shrinks x, and adds Gaussian noise, so ‖x‖² is a scaled noncentral χ².
shrinking = abs(1 - 0.2 * (0.2 + 1j)) ** (2 * np.arange(STEPS + 1))
variance = (0.2 * NOISE) ** 2 * np.cumsum(shrinking[:-1])
levels = ncx2.cdf(
    sweeps["forward-backward"].recorded["distance"][:, 1:] ** 2 / variance, 2, shrinking[1:] / variance
)
inside = np.mean((levels > 0.1) & (levels < 0.9))
check("the share of iterates in the exact 10–90% band, less 0.8", abs(inside - 0.8), 0.04)

comparison = sd.compare(problem, t_end=STEPS, schemes=schemes, flow=False, record=distance, seed=0)
print(comparison)
(folder / "noisy_operator.tex").write_text(comparison.to_latex(), encoding="utf-8")

with sd.plots.style("two-column"):
    figure, (left, right) = plt.subplots(1, 2)
    sd.plots.curve(sweeps, "distance", left, against="steps")
    sd.plots.curve({"shadow DR": family}, "distance", right, against="steps")
    data = {"k": np.arange(STEPS + 1)}
    for label, grid in sweeps.items():
        for level in (10, 50, 90):
            data[f"{label} p{level}"] = np.percentile(grid.recorded["distance"], level, axis=0)
    publish("noisy_operator", figure, data)
