import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from known import BOX, CUBIC, X0, Q, R, close, scipy_path
from scipy.optimize import brentq

import shadowdr as sd
from shadowdr import operators as op
from shadowdr import problems

FLOW = sd.ShadowFlow(0.25)
BOX_AT_5 = [-0.0533499331, 0.9007322002]


@pytest.mark.parametrize(("problem", "expected"), [(BOX, BOX_AT_5), (CUBIC, [0.1495663234, 0.8051895622])])
def test_both_forms_reach_the_known_point_and_agree_throughout(problem, expected):
    shadow, dr = (sd.integrate(flow, problem, X0, t_end=5) for flow in (FLOW, sd.DRFlow(0.25)))
    close(shadow.x[-1], expected, 1e-8)
    close(dr.x, shadow.x, 1e-7)
    close(dr.z, shadow.z, 1e-7)
    close(shadow.x[0], X0)
    assert shadow.status == "finished"
    assert shadow.t[0] == 0
    assert shadow.t[-1] == 5


def test_the_shadow_flow_never_uses_the_resolvent_of_b():
    poisoned = sd.Inclusion(op.Box(-1, 1), op.Custom(lambda x: R @ x + Q, lambda v, lam: v * jnp.nan))
    path = sd.integrate(FLOW, poisoned, X0, t_end=5)
    close(path.x[-1], BOX_AT_5, 1e-8)
    assert path.stats["resolvent_B"] == 0


def test_evaluations_are_counted_as_they_happen():
    calls = []

    def project(v, lam):
        calls.append(1)
        return np.clip(v, -1, 1)

    problem = sd.Inclusion(op.Custom.from_numpy(resolvent=project), BOX.B)
    problem.A.resolvent(X0)  # its first use probes it
    calls.clear()
    path = sd.integrate(FLOW, problem, X0, t_end=5)
    assert (
        len(calls) == path.stats["resolvent_A"] + 4
    )  # the function is sampled twice at each end, to notice later changes


def test_closed_forms():
    lines = sd.integrate(sd.DRFlow(1), problems.two_lines(0.7), t_end=10)
    close(np.linalg.norm(lines.z, axis=1), np.exp(-lines.t * np.sin(0.7) ** 2) * np.sqrt(5), 1e-9)
    kink = sd.integrate(sd.ShadowFlow(1), problems.kink(), t_end=3)
    close(kink.x[:, 0], np.maximum(2 - kink.t, 0), 1e-8)
    close(kink.z[-1], 1 / np.e, 1e-8)
    rotation = sd.integrate(sd.ShadowFlow(0.5), problems.rotation(), t_end=20)
    close(np.linalg.norm(rotation.x, axis=1), np.exp(-0.2 * rotation.t), 1e-9)


def test_shadow_and_answer_differ_on_a_scalar_state():
    path = sd.integrate(sd.ShadowFlow(1), sd.Inclusion(op.L1Norm(), op.Linear(1, offset=-3)), 0, t_end=60)
    assert path.x.shape == (501,)
    close([path.x[-1], path.z[-1]], [2, 1], 1e-9)


def _simplex(v):
    return np.maximum(
        v - brentq(lambda s: np.maximum(v - s, 0).sum() - 1, v.min() - 1, v.max(), xtol=1e-15), 0
    )


@pytest.mark.parametrize("name", ["box", "rock_paper_scissors", "nonlinear", "lasso", "counterexample"])
def test_default_accuracy_on_the_gallery(name):
    """The other three have closed forms, above."""
    problem, ts = getattr(problems, name)(), np.linspace(0, 40, 81)
    n = len(problem.x0)
    if name == "nonlinear":
        B, DB = lambda x: R @ x + Q + np.tanh(2 * x) / 2, lambda x: R + np.diag(np.cosh(2 * x) ** -2)
    else:
        q = np.asarray(problem.B(np.zeros(n)))
        M = np.array([problem.B(e) - q for e in np.eye(n)]).T
        B, DB = lambda x: M @ x + q, lambda x: M
    for lam in (0.15, 1.0):
        J = dict(
            rock_paper_scissors=_simplex,
            lasso=lambda v, lam=lam: np.sign(v) * np.maximum(abs(v) - 0.2 * lam, 0),
            counterexample=lambda v, lam=lam: np.linalg.solve(np.eye(2) + 3 * lam * R, v),
        ).get(name, lambda v: np.clip(v, -1, 1))

        def field(x, lam=lam, J=J):
            return np.linalg.solve(np.eye(n) + lam * DB(x), J(x - lam * B(x)) - x)

        close(sd.integrate(sd.ShadowFlow(lam), problem, ts=ts).x, scipy_path(field, problem.x0, ts), 1e-7)


def test_a_long_horizon_needs_no_step_limit():
    path = sd.integrate(FLOW, BOX, t_end=2e5)
    assert path.status == "finished"
    assert path.stats["steps"] > 1e5
    assert len(path.t) == 501
    close(path.x[-1], BOX.solution)


def test_more_times_than_one_buffer_holds():
    ts = np.linspace(0, 3, 20001)
    path = sd.integrate(sd.ShadowFlow(0.5), problems.rotation(), ts=ts[1:])
    close(path.t, ts)
    close(np.linalg.norm(path.x, axis=1), np.exp(-0.2 * ts), 1e-9)


def test_tol_stops_on_the_residual():
    path = sd.integrate(FLOW, BOX, t_end=1e4, tol=1e-12)
    assert path.status == "converged"
    assert path.residual[-1] <= 1e-12 < path.residual[-2]
    assert path.t[-1] < 1e3
    assert sd.integrate(FLOW, BOX, t_end=1, tol=1e-12).status == "max_steps"
    assert len(sd.integrate(FLOW, BOX, BOX.solution, t_end=1, tol=1e-12).t) == 1


@pytest.mark.parametrize(
    ("options", "error"),
    [
        (dict(solver=diffrax.Kvaerno5()), 1e-7),
        (dict(solver=diffrax.Euler(), dt=1e-3), 1e-3),
        (dict(solver=diffrax.Euler()), 1e-5),
    ],
)
def test_other_solvers(options, error):
    close(sd.integrate(FLOW, BOX, t_end=5, **options).x[-1], BOX_AT_5, error)


def test_failures_keep_the_finite_part():
    growing = sd.integrate(
        sd.ShadowFlow(0.5), sd.Inclusion(op.Zero(), op.Linear(-np.eye(2), check=False)), X0, 1e3
    )
    assert growing.status == "diverged"
    assert np.isfinite(growing.x).all()
    assert 20 < growing.t[-1] < 40
    cube = sd.integrate(sd.GradientFlow(), sd.Inclusion(op.Zero(), op.Custom(lambda x: -(x**3))), 1.0, 1)
    assert cube.status == "diverged"
    assert cube.t[-1] == pytest.approx(0.5)  # x = 1/√(1 − 2t)
    with pytest.warns(UserWarning, match="short of 5.*max_steps"):
        short = sd.integrate(FLOW, BOX, t_end=5, max_steps=10)
    assert short.status == "max_steps"
    assert short.stats["steps"] == 10
    with pytest.warns(UserWarning, match="inner solve failed"):  # x + sign(x) skips over (−1, 1)
        jump = sd.integrate(sd.DRFlow(1), sd.Inclusion(op.Zero(), op.Custom(jnp.sign)), [2.0], t_end=5)
    assert jump.status == "inner_solve_failed"
    assert np.isfinite(jump.x).all()
    close(jump.t[-1], 2, 1e-6)


def test_gradient_matches_finite_differences():
    def end(p, tolerance):
        path = sd.integrate(sd.ShadowFlow(p[0]), BOX, p[1:], ts=[5.0], rtol=tolerance, atol=tolerance)
        return path.x[-1] @ np.array([1.0, 2.0])

    def differences(p):
        return [(end(p + 1e-5 * e, 1e-14) - end(p - 1e-5 * e, 1e-14)) / 2e-5 for e in np.eye(3)]

    gradient, smooth, kinked = jax.jit(jax.grad(end)), np.array([0.25, 0.1, -0.3]), np.array([0.25, *X0])
    close(gradient(smooth, 1e-11), differences(smooth), 1e-8)
    # The derivative's own equation jumps at a kink, so its error goes as the root of the tolerance. The
    # factor depends on where a step falls across the kink, which round-off decides. Its median is near 75,
    # and one start in a hundred has ten times that, so no bound holds for the largest.
    starts = kinked + 0.02 * np.random.default_rng(0).standard_normal((31, 3))
    expected = np.array([differences(p) for p in starts])
    for tolerance in (1e-11, 1e-14):
        errors = np.array([gradient(p, tolerance) for p in starts]) - expected
        factors = np.abs(errors).max(axis=1) / tolerance**0.5
        assert np.median(factors) < 120
        assert np.quantile(factors, 0.8) < 250


def test_under_jit_and_vmap_an_early_stop_repeats_the_last_state():
    lams = np.array([0.05, 0.5])
    paths = jax.jit(jax.vmap(lambda lam: sd.integrate(sd.ShadowFlow(lam), BOX, t_end=100, tol=1e-3)))(lams)
    assert list(paths.status) == ["max_steps", "converged"]
    eager = sd.integrate(sd.ShadowFlow(0.5), BOX, t_end=100, tol=1e-3)
    rows = len(eager.t) - 10
    close(paths.x[1, :rows], eager.x[:rows], 1e-8)
    close(paths.x[1, -1], paths.x[1, -100])
    assert paths.residual[1, -1] <= 1e-3
    assert paths.t[1, -1] < 50
