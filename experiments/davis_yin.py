"""Davis–Yin beside its flow, on a lasso with bounds over the diabetes data, checked against SciPy.

The data are from Efron, Hastie, Johnstone and Tibshirani (2004), as shipped with scikit-learn.
"""

import matplotlib.pyplot as plt
import numpy as np
from common import check, publish
from scipy.optimize import minimize
from sklearn.datasets import load_diabetes

import shadowdr as sd
from shadowdr import operators as op

M, b = load_diabetes(return_X_y=True)
b, weight, bound = b - b.mean(), 0.1 * len(b), 400.0
problem = sd.Inclusion(op.Box(-bound, bound), op.L1Norm(weight), C=op.LeastSquares(M, b))
comparison = sd.compare(problem, z0=np.zeros(10), t_end=200)
results = comparison.flow, comparison["Davis–Yin"]
print(comparison)

# With x = p − n and 0 ≤ p, n ≤ bound, the ℓ1 term is linear, and so L-BFGS-B applies.
both = np.c_[M, -M]


def objective(w):
    misfit = both @ w - b
    return misfit @ misfit / 2 + weight * w.sum(), both.T @ misfit + weight


found = minimize(objective, np.zeros(20), jac=True, bounds=[(0, bound)] * 20, tol=1e-16).x
theirs = found[:10] - found[10:]
for result in results:  # its line search compares values, so it finds only about half of the digits
    check(f"{result.method.name}, largest difference from L-BFGS-B", abs(result.x[-1] - theirs).max(), 1e-4)

with sd.plots.style("two-column"):
    figure, (paths, energy) = plt.subplots(1, 2)
    for result in results:
        early = result.t <= 60
        paths.plot(result.t[early], result.x[early], markevery=5, **sd.plots.look(result.method))
    paths.plot(np.full(10, 63), theirs, "k<", markersize=3, label="L-BFGS-B")
    paths.axhspan(-bound, bound, color="0.94", zorder=0, label="bounds")
    paths.set(xlabel="$t$", ylabel="the ten coefficients")
    sd.plots.lyapunov(comparison, energy, legend=False)
    sd.plots.legend(figure)
    publish("davis_yin", figure, comparison)
