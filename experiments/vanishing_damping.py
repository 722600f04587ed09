"""Vanishing damping beside Nesterov's method at t = k√s, with the energies of Su, Boyd and Candès."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from common import check, publish
from scipy.special import j1

import shadowdr as sd
from shadowdr import operators as op

curvatures = np.array([1, 0.1])


def f(x):
    return jnp.sum(curvatures * x**2) / 2


class VanishingDamping(sd.Flow):
    def equation(self, A, B, t, x, dx, ddx):
        return ddx + 3 / t * dx, -B(x)

    def lyapunov(self, s, solution):
        return s.t**2 * f(s.x) + 2 * jnp.sum((s.x + s.t / 2 * s.dx - solution.x) ** 2)


class Nesterov(sd.Scheme):
    h: float  # the gradient step is s = h²

    def step(self, A, B, k, x, x_prev):
        ahead = x + (k - 1) / (k + 2) * (x - x_prev)
        return dict(x=ahead - self.h**2 * B(ahead))

    def lyapunov(self, s, solution):
        far = s.x + (s.t / self.h - 1) / 2 * (s.x - s.x_prev)
        return (s.t + self.h) ** 2 * f(s.x) + 2 * jnp.sum((far - solution.x) ** 2)


problem = sd.Inclusion(op.Zero(), op.Linear(np.diag(curvatures)), solution=[0, 0], x0=[1, 1])
# 3/t is singular at 0, so start just after it.
comparison = sd.compare(problem, t0=1e-8, t_end=30, flow=VanishingDamping(), schemes=Nesterov(h=0.25))

phases = np.outer(comparison.flow.t, np.sqrt(curvatures))
check("the flow against Bessel's J₁", np.abs(comparison.flow.x - 2 * j1(phases) / phases).max(), 1e-6)
runs = [comparison.flow, comparison["Nesterov"]]
check("the largest rise of an energy", max(np.diff(sd.lyapunov(run).values).max() for run in runs), 1e-8)

with sd.plots.style("two-column"):
    figure, (plane, ax) = plt.subplots(1, 2)
    sd.plots.phase(comparison, plane)
    sd.plots.lyapunov(comparison, ax)
    publish("vanishing_damping", figure, comparison)
