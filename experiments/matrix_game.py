"""A random 100 × 100 zero-sum game, against scipy.optimize.linprog."""

import matplotlib.pyplot as plt
import numpy as np
from common import SMALL, check, publish
from scipy.optimize import linprog

import shadowdr as sd
from shadowdr import methods

n = 10 if SMALL else 100
payoff = np.random.default_rng(0).standard_normal((n, n))
game = sd.MatrixGame(payoff)

# Least t with Pᵀu ≤ t, over mixed strategies u.
bounds = [(0, None)] * n + [(None, None)]
value = linprog(np.eye(n + 1)[n], np.c_[payoff.T, -np.ones(n)], np.zeros(n), [[1] * n + [0]], [1], bounds).fun

with sd.plots.style("one-column"):
    figure, ax = plt.subplots()
    data = {}
    for scheme in (methods.pdhg(), methods.shadow_dr(0.33 / game.B.lipschitz)):
        every = 20 if SMALL else 500
        run = sd.iterate(
            scheme, game, steps=5_000_000, tol=1e-7, save_every=every, record=lambda s: game.gap(s.u, s.v)
        )
        lower, upper = game.bounds(run.u[-1], run.v[-1])
        check(
            f"{scheme.name}, both bounds from linprog's value",
            max(abs(lower - value), abs(upper - value)),
            1e-6,
        )
        ax.semilogy(run.recorded_t, run.recorded, label=scheme.name, markevery=0.1, **sd.plots.look(scheme))
        data |= {f"{scheme.name} k": run.recorded_t, f"{scheme.name} gap": run.recorded}
    ax.set(xlabel="step $k$", ylabel="duality gap")
    sd.plots.legend(ax)
    publish("matrix_game", figure, data)
