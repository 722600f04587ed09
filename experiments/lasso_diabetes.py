"""The flow, DR and shadow DR on a lasso over the diabetes data, checked against scikit-learn.

The data are from Efron, Hastie, Johnstone and Tibshirani (2004), as shipped with scikit-learn.
"""

import numpy as np
from common import check, publish
from sklearn.datasets import load_diabetes
from sklearn.linear_model import Lasso

import shadowdr as sd
from shadowdr import operators as op

M, b = load_diabetes(return_X_y=True)
alpha = 0.1
theirs = Lasso(alpha, tol=1e-14, max_iter=100_000).fit(M, b).coef_

# scikit-learn divides the squares by the number of samples, and fits an intercept.
problem = sd.Inclusion(op.L1Norm(alpha * len(b)), op.LeastSquares(M, b - b.mean()), name="diabetes lasso")
comparison = sd.compare(problem, np.zeros(10), t_end=1500)
print(comparison)

results = {"flow": comparison.flow, **comparison.runs}
for name, result in results.items():
    check(f"{name}, largest difference from scikit-learn", np.abs(result.x[-1] - theirs).max(), 1e-6)

with sd.plots.style("two-column"):
    publish("lasso_diabetes", comparison.plot(), comparison)
