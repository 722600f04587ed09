import dataclasses
import sys
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from known import X0, R, close, random_monotone
from papers import Popov

import shadowdr as sd
from discretizations.certificates import rational
from discretizations.certificates.counterexamples import WorstCase
from discretizations.certificates.questions import Question
from shadowdr import Monotone, methods, problems
from shadowdr import operators as op

ANY, LIPSCHITZ, COCOERCIVE = Monotone(), Monotone(lipschitz=1), Monotone(cocoercive=1)
pytestmark = pytest.mark.filterwarnings("ignore:.*(past the theorem|fails on some linear)")


@pytest.mark.parametrize(
    ("family", "limit", "L"),
    [
        *[(lambda lam, h=h: methods.shadow_dr(lam, h), (2 - h) / (2 + h), 1) for h in (0.25, 1, 1.5)],
        (methods.shadow_dr, 1 / 3, 1e-3),
        (methods.forward_reflected_backward, 1 / 2, 1e3),
    ],
)
def test_step_limits(family, limit, L):
    found = sd.step_limit(family, B=Monotone(lipschitz=L))
    assert limit - 5e-4 < found.lower * L < limit <= found.upper * L < limit + 5e-4
    assert found.certificate.recheck()
    assert found.certificate.scheme.lam == found.lower


def test_limits_at_the_extremes():
    assert sd.step_limit(methods.douglas_rachford, B=LIPSCHITZ).upper == np.inf
    none = sd.step_limit(methods.forward_backward, B=LIPSCHITZ)
    assert none.lower == 0
    assert none.upper < 1e-3
    assert none.certificate is None


class Biased(sd.Scheme):
    """It converges, but to a zero of 2A + B."""

    lam: float

    def step(self, A, B, x):
        return A.resolvent(x - self.lam * B(x), 2 * self.lam)


class Idle(sd.Scheme):
    def step(self, A, B, x):
        return x + 0 * A.resolvent(x - B(x), 1)


@pytest.mark.parametrize(
    ("scheme", "A", "B", "status"),
    [
        (methods.shadow_dr(0.3333), ANY, LIPSCHITZ, "proved"),
        *[(methods.douglas_rachford(lam), ANY, ANY, "proved") for lam in (0.1, 1, 10)],
        (methods.douglas_rachford(1, h=2), ANY, ANY, "refuted"),
        (methods.tseng(0.99), ANY, LIPSCHITZ, "proved"),
        (methods.forward_backward(0.1), ANY, LIPSCHITZ, "refuted"),
        (methods.forward_backward(1.99), ANY, COCOERCIVE, "proved"),
        (methods.forward_backward(2), ANY, COCOERCIVE, "refuted"),
        (methods.shadow_dr(0.577), Monotone(lipschitz=0), LIPSCHITZ, "proved"),
        (methods.shadow_dr(0.578), Monotone(lipschitz=0), LIPSCHITZ, "refuted"),
        (methods.projected_reflected_gradient(0.49), ANY, LIPSCHITZ, "proved"),
        (methods.extragradient(0.9), ANY, LIPSCHITZ, "refuted"),
        (methods.inertial_dr(1, 0.8), ANY, ANY, "proved"),
        (sd.discretize(sd.ShadowFlow(1), "backward", h=5), ANY, ANY, "proved"),
        (sd.discretize(sd.GradientFlow(), h=1.9), ANY, COCOERCIVE, "proved"),
        (Popov(0.3), Monotone(lipschitz=0), LIPSCHITZ, "proved"),
        (Biased(0.5), ANY, COCOERCIVE, "undecided"),
        (Idle(), ANY, COCOERCIVE, "refuted"),
    ],
    ids=lambda v: repr(v).partition("\n")[0],
)
def test_verdicts(scheme, A, B, status):
    verdict = sd.certify(scheme, A=A, B=B)
    assert verdict.status == status
    assert (verdict.certificate is not None and verdict.certificate.recheck()) == (status == "proved")


@pytest.mark.parametrize("lam", [1 / 3, 0.4])
def test_a_counterexample_is_in_the_class_and_does_what_it_says(lam):
    example = sd.certify(methods.shadow_dr(lam), B=LIPSCHITZ).counterexample
    run = sd.iterate(methods.shadow_dr(lam), example.problem, example.x0, 60, x_prev=example.x_prev)
    np.testing.assert_allclose(np.linalg.norm(run.x, axis=1), example.growth ** np.arange(61), rtol=1e-9)
    assert example.problem.B.lipschitz <= 1
    assert example.growth >= (1.1115888 if lam == 0.4 else 1 - 1e-12)


@pytest.mark.parametrize(
    ("scheme", "mu", "factor"),
    [
        (methods.shadow_dr(0.2), 0.5, 0.914969),
        (methods.shadow_dr(0.3), 1, 0.847400),
        (methods.forward_reflected_backward(0.2), 1, 0.835813),
        (methods.douglas_rachford(1), 1, 0.809017),
        (methods.douglas_rachford(1.3, h=0.9), 0.1, 0.963727),
        (methods.shadow_dr(0.3), 0, 1),
        (methods.douglas_rachford(1), 0, 1),
    ],
)
def test_rates(scheme, mu, factor):
    found = sd.rate(scheme, Monotone(mu), LIPSCHITZ)
    close([found.lower, found.upper], factor, 1e-5)
    assert found.lower <= found.upper + 1e-12
    assert found.certificate.recheck()
    assert mu or found.upper >= 1


@pytest.mark.filterwarnings("ignore")
def test_dr_rates_agree_with_pepit():
    pytest.importorskip("PEPit")
    from PEPit import PEP
    from PEPit.operators import LipschitzStronglyMonotoneOperatorCheap, StronglyMonotoneOperator
    from PEPit.primitive_steps import proximal_step

    for lam, h, mu, L in np.random.default_rng(0).uniform([0.1, 0.2, 0.05, 0.2], [3, 1.9, 2, 3], (8, 4)):
        pep = PEP()
        A = pep.declare_function(StronglyMonotoneOperator, mu=mu)
        B = pep.declare_function(LipschitzStronglyMonotoneOperatorCheap, mu=0, L=L)
        starts, ends = [pep.set_initial_point() for _ in range(2)], []
        for z in starts:
            x = proximal_step(z, B, lam)[0]
            ends.append(z + h * (proximal_step(2 * x - z, A, lam)[0] - x))
        pep.set_initial_condition((starts[0] - starts[1]) ** 2 <= 1)
        pep.set_performance_metric((ends[0] - ends[1]) ** 2)
        found = sd.rate(methods.douglas_rachford(lam, h), Monotone(mu), Monotone(lipschitz=L))
        close([found.lower, found.upper], pep.solve(verbose=0, solver="CLARABEL") ** 0.5, 1e-4)


def test_a_tampered_certificate_fails_without_the_solver(monkeypatch):
    good = sd.certify(methods.shadow_dr(0.33), B=LIPSCHITZ).certificate
    monkeypatch.setitem(sys.modules, "clarabel", None)
    first, P = next(iter(good.multipliers)), np.array(good.P)
    P[0, 0] += Fraction(1, 10**30)
    for change in [
        dict(P=P),
        dict(P=0 * P, multipliers={}, bound_multipliers={}),
        dict(scheme=methods.shadow_dr(0.34)),
        dict(B=Monotone(lipschitz=1.01)),
        dict(B=ANY),
        dict(factor=Fraction(999999, 10**6)),
        dict(decrease=Fraction(1)),
        dict(decrease=Fraction(0)),
        dict(bound=Fraction(10)),
        dict(multipliers=good.multipliers | {first: -good.multipliers[first]}),
        dict(multipliers=good.multipliers | {"invented": Fraction(1)}),
    ]:
        assert not dataclasses.replace(good, **change).recheck(), change
    assert good.recheck()
    assert "lam = 0.33" in good.statement
    assert r"\langle" in good._repr_latex_()


@settings(max_examples=12)
@given(st.integers(1, 60), st.integers(2, 18), st.integers(1, 30), st.integers(0, 2**32))
def test_no_scheme_is_both_proved_and_refuted_and_no_proved_v_rises(lam, h, inertia, seed):
    scheme, rng = methods.shadow_dr(lam / 100, h / 10, inertia / 100), np.random.default_rng(seed)
    verdict = sd.certify(scheme, B=LIPSCHITZ)
    if verdict.status == "proved":
        assert WorstCase(Question(scheme, dict(B=LIPSCHITZ))).counterexample() is None
        M, z = random_monotone(rng, 3), 1.5 * rng.standard_normal(3)
        solution = np.clip(z, -1, 1)  # z − solution is normal to the box there
        problem = sd.Inclusion(op.Box(-1, 1), op.Linear(M, solution - z - M @ solution), solution)
        run = sd.iterate(scheme, problem, 3 * rng.standard_normal(3), 300, x_prev=rng.standard_normal(3))
        energy = sd.lyapunov(run, verdict.certificate)
        distance = np.sum((run.x - energy.solution) ** 2, axis=1)
        assert energy.holds
        assert (energy.values >= float(verdict.certificate.bound) * distance - 1e-12).all()


def test_a_certificate_along_a_run_outside_its_class_fails():
    certificate = sd.certify(methods.projected_reflected_gradient(0.45), B=LIPSCHITZ).certificate
    assert certificate.window == 1
    for L, steps in ((1, 900), (2, 9)):
        problem = sd.Inclusion(op.Box(-1, 1), op.Linear(L * R), [0, 0])
        run = sd.iterate(certificate.scheme, problem, X0, steps)
        assert sd.lyapunov(run, certificate).holds == (L == 1)
    with pytest.raises(ValueError, match="certificate is for"):
        sd.lyapunov(run, sd.certify(methods.shadow_dr(0.3), B=LIPSCHITZ).certificate)


@pytest.mark.parametrize(
    ("scheme", "message"),
    [
        (methods.shadow_dr_backtracking(), "not linear"),
        (methods.shadow_dr_adaptive(), "not linear"),
        (
            type(
                "Counting",
                (Idle,),
                dict(start=lambda s, A, B: dict(k=1.0), step=lambda s, A, B, x, k: dict(x=x, k=k)),
            )(),
            "counter",
        ),
        (methods.pdhg(), "primal-dual"),
        (methods.shadow_dr(lambda t: 1 / (4 + t)), "fixed parameters"),
    ],
)
def test_refusals(scheme, message):
    with pytest.raises(ValueError, match=message):
        sd.certify(scheme, B=LIPSCHITZ)


@given(st.lists(st.integers(-3, 3), min_size=9, max_size=9))
def test_exact_tests_agree_with_numpy(entries):
    M = np.reshape(entries, (3, 3))
    for S in (M + M.T, M @ M.T, M[:2].T @ M[:2]):
        values = np.linalg.eigvalsh(S)
        expected = None if values[0] < -1e-9 else (values > 1e-9).sum()
        assert rational.semidefinite_rank(rational.array(S.tolist())) == expected
    polynomial = [5, *entries[:4]]
    assert (
        rational.roots_inside_circle(rational.array(polynomial))
        == (np.abs(np.roots(polynomial)) < 1 - 1e-6).all()
    )


def test_linearize():
    close(sd.linearize(methods.shadow_dr(0.4), problems.counterexample()).rate, 1.1115888, 1e-7)
    close(sd.linearize(methods.douglas_rachford(1), problems.two_lines(0.4)).rate, np.cos(0.4))
    flow = sd.linearize(sd.ShadowFlow(0.5), problems.rotation())
    close(np.sort_complex(flow.eigenvalues), [-0.2 - 0.4j, -0.2 + 0.4j])
    close(flow.rate, np.exp(-0.2))
    with pytest.warns(UserWarning, match="kink"):
        assert sd.linearize(methods.shadow_dr(0.25), sd.Inclusion(op.Box(0, 1), op.Linear(R), [0, 0])).on_kink


def test_a_proved_factor_above_one_lets_v_rise_and_another_compiles_nothing(compilations):
    for lam in (0.4, 0.41):
        found = sd.rate(scheme := methods.shadow_dr(lam), B=LIPSCHITZ)
        run = sd.iterate(scheme, found.example.problem, steps=30, x_prev=found.example.x_prev)
        compilations.clear()
        energy = sd.lyapunov(run, found.certificate)
        assert energy.holds
        assert energy.values[-1] > 100 * energy.values[0]
        assert energy.inequality in found.certificate.statement
    assert not compilations
