"""Problems and plain NumPy oracles that several tests share."""

import numpy as np
from scipy.integrate import solve_ivp

import shadowdr as sd
from shadowdr import operators as op

R = np.array([[0.0, 1.0], [-1.0, 0.0]])
Q = np.array([0.5, -0.25])
X0 = np.array([2.0, 0.75])
BOX = sd.problems.box()
CUBIC = sd.Inclusion(op.Box(-1, 1), op.Custom(lambda x: R @ x + Q + x**3))


def close(actual, expected, atol=1e-14):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=atol)


def scipy_path(field, start, ts):
    return solve_ivp(
        lambda t, v: field(v), (0, ts[-1]), start, "DOP853", ts, rtol=1e-13, atol=1e-13, max_step=0.05
    ).y.T


def fitted_order(scheme_with_step, flow, problem=BOX, steps=(1 / 32, 1 / 64, 1 / 128), t_end=4):
    exact = sd.integrate(flow, problem, X0, t_end=t_end).x[-1]
    errors = [
        np.linalg.norm(sd.iterate(scheme_with_step(h), problem, X0, round(t_end / h)).x[-1] - exact)
        for h in steps
    ]
    return np.polyfit(np.log(steps), np.log(errors), 1)[0]


def random_monotone(rng, n, norm=1.0):
    skew, root = rng.standard_normal((2, n, n))
    M = skew - skew.T + rng.choice([0, 0.1, 1]) * root @ root.T
    return norm * M / np.linalg.norm(M, 2)
