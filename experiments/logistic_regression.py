"""l1 logistic regression on the breast-cancer data, against scikit-learn.

The data are Wolberg, Mangasarian and Street's Wisconsin diagnostic set, as shipped with scikit-learn.
"""

import numpy as np
from common import check, columns, publish
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression

import shadowdr as sd
from shadowdr import methods
from shadowdr import operators as op

M, classes = load_breast_cancer(return_X_y=True)
M, weight = (M - M.mean(0)) / M.std(0), 5.0
problem = sd.Inclusion(op.L1Norm(weight), op.Logistic(2 * classes - 1, M))


def objective(x):
    return problem.A.value(x) + problem.B.value(x)


model = LogisticRegression(
    C=1 / weight, l1_ratio=1, solver="liblinear", fit_intercept=False, tol=1e-10, random_state=0
)
theirs = objective(model.set_params(max_iter=10_000).fit(M, classes).coef_[0])

schemes = [methods.shadow_dr(0.33 / problem.B.lipschitz), methods.shadow_dr_backtracking()]
runs = [sd.iterate(s, problem, np.zeros(30), 2_000_000, tol=1e-5, save_every=200) for s in schemes]
for run in runs:
    check(
        f"{run.method.name}, objective relative to scikit-learn's",
        abs(objective(run.x[-1]) / theirs - 1),
        1e-6,
    )

with sd.plots.style("one-column"):
    ax = sd.plots.residual(runs, against="evaluations")
    publish("logistic_regression", ax.figure, columns(runs, "t", "residual"))
