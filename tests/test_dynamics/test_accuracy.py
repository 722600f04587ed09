"""The error that is asked for, and the estimate of the one achieved, against SciPy."""

import pickle

import diffrax
import jax
import numpy as np
import pytest
from known import BOX, X0, Q, R, close, random_monotone
from scipy.integrate import solve_ivp

import shadowdr as sd
from shadowdr import operators as op

FLOW, TS = sd.ShadowFlow(0.3), np.linspace(0, 8, 17)


def boxed(n):
    rng = np.random.default_rng(n)
    M, q = (R, Q) if n == 2 else (random_monotone(rng, n), 0.3 * rng.standard_normal(n))
    x0, W = X0 if n == 2 else 2 * rng.standard_normal(n), np.linalg.inv(np.eye(n) + 0.3 * M)

    def field(t, x):
        return W @ (np.clip(x - 0.3 * (M @ x + q), -1, 1) - x)

    truth = solve_ivp(field, (0, 8), x0, "RK45", TS, rtol=3e-14, atol=3e-14).y.T
    return sd.Inclusion(op.Box(-1, 1), op.Linear(M, q), x0=x0), truth


@pytest.mark.parametrize(("n", "solver"), [(2, "Tsit5"), (60, "Bosh3")])
def test_the_error_is_as_asked_and_is_estimated(n, solver):
    problem, truth = boxed(n)
    for accuracy in (1e-3, 1e-5, 1e-7):
        path = sd.integrate(FLOW, problem, ts=TS, accuracy=accuracy)
        error = np.abs(path.x - truth).max()
        assert error <= accuracy
        assert error / 10 < path.error < 10 * error
        assert path.settings["solver"] == solver
    close(path.y, [0.3 * problem.B(x) for x in path.x], 1e-12)


def test_tolerances_and_solvers_mean_what_they_say_and_have_an_error_too():
    problem, truth = boxed(2)
    loose = sd.integrate(FLOW, problem, ts=TS[:9], rtol=1e-4, atol=1e-4)
    continued = pickle.loads(pickle.dumps(sd.integrate(FLOW, problem, loose, ts=TS[8:])))
    for path in (loose, continued, sd.integrate(FLOW, problem, ts=TS, solver=diffrax.Euler(), dt=0.5)):
        error = np.abs(path.x - truth[: len(path.t)]).max()
        assert 1e-5 < error / 2 < path.error < 2 * error
    settings = sd.integrate(FLOW, boxed(60)[0], t_end=0, rtol=1e-5).settings
    assert [settings[name] for name in ("solver", "rtol", "atol", "norm")] == [
        "Tsit5",
        1e-5,
        1e-11,
        "largest",
    ]
    assert sd.iterate(sd.methods.shadow_dr(0.3), BOX, steps=1).error is None


def test_a_large_flow_needs_no_product_with_b_and_transforms():
    problem, truth = boxed(60)
    assert sd.integrate(FLOW, problem, ts=TS).stats["B"] == 1
    close(jax.jit(lambda x0: sd.integrate(FLOW, problem, x0, ts=TS).x)(problem.x0), truth, 1e-7)


def test_compare_keeps_three_digits_of_each_gap_and_says_so():
    n = 300
    lower, q = np.zeros(n), np.random.default_rng(0).standard_normal(n)
    problem = sd.Inclusion(op.Box(lower), op.Linear(1.0, q), np.maximum(-q, 0), x0=np.cos(np.arange(n)))
    for h in (1, 0.02):
        quick, full = (sd.compare(problem, t_end=4, h=h, **o) for o in ({}, dict(accuracy=1e-7)))
        assert quick.flow.stats["steps"] < full.flow.stats["steps"] / (4 if h == 1 else 1)
        for name, gap in full.gaps.items():
            assert quick.gaps[name].max() == pytest.approx(gap.max(), 5e-4)
    assert "keeps three digits" in str(quick)
    assert "digits" not in str(full)
