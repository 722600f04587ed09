"""What is refuted lies in its class and fails; what a theorem covers is not refuted."""

import dataclasses
from fractions import Fraction as F

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st
from known import close
from papers import Damped, Descent, HeavyBall, Popov

import shadowdr as sd
from discretizations.certificates import rational
from discretizations.certificates.counterexamples import WorstCase
from discretizations.certificates.questions import Question
from shadowdr import Convex, Monotone, methods
from shadowdr import operators as op

ANY, LIPSCHITZ, COCOERCIVE = Monotone(), Monotone(lipschitz=1), Monotone(cocoercive=1)
SMOOTH, PHI = Convex(lipschitz=1), (1 + 5**0.5) / 2


class GoldenRatio(sd.Scheme):
    lam: float

    def start(self, A, B, x):
        return dict(w=x)

    def step(self, A, B, x, w):
        w = ((PHI - 1) * x + w) / PHI
        return dict(x=A.resolvent(w - self.lam * B(x), self.lam), w=w)


class Optimistic(sd.Scheme):
    lam: float

    def step(self, A, B, x, x_prev):
        return x - self.lam * (2 * B(x) - B(x_prev))


class Tilted(sd.Flow):
    """Where B = −1/c, it cannot be solved for ẋ."""

    c: float

    def equation(self, A, B, y, dx, dy):
        return dx + self.c * dy, -y


def matrices(example):
    return {name: np.array(M, float) for name, M in example.fractions.items()}


@pytest.mark.parametrize(
    ("method", "monotone", "convex"),
    [
        (GoldenRatio(0.8), (ANY, LIPSCHITZ), (Convex(), LIPSCHITZ)),
        (Popov(0.4), (ANY, LIPSCHITZ), (Convex(), LIPSCHITZ)),
        (methods.extragradient(0.9), (ANY, LIPSCHITZ), (Convex(), LIPSCHITZ)),
        (HeavyBall(1, 0.4), (ANY, COCOERCIVE), (ANY, SMOOTH)),
        (Damped(1), (ANY, LIPSCHITZ), (ANY, SMOOTH)),
    ],
)
def test_rotations_refute_only_where_the_class_has_them(method, monotone, convex):
    assert WorstCase(Question(method, dict(zip("AB", monotone, strict=True)))).seems_to_diverge()
    assert not WorstCase(Question(method, dict(zip("AB", convex, strict=True)))).seems_to_diverge()
    assert sd.certify(method, *convex).status == "proved"


def test_a_counterexample_among_functions_is_symmetric():
    example = sd.certify(Descent(2), B=SMOOTH).counterexample
    assert example.fractions == dict(A=((0, 0), (0, 0)), B=((1, 0), (0, 1)))
    assert example.growth == 1


def test_the_inside_of_an_interval_is_searched():
    class TwoSteps(sd.Scheme):
        def step(self, A, B, x):
            x = x - B(x)
            return x - 10 * B(x)

    example = sd.rate(TwoSteps(), B=Convex(0.1, 1)).example  # |(1 − b)(1 − 10b)| is 0 at both ends
    assert example.fractions["B"][0] == (F(11, 20), 0)
    assert example.growth == pytest.approx(2.025, abs=1e-14)


@pytest.mark.parametrize("kappa", [25, 100, 10**4])
def test_polyaks_tuning_is_not_proved_where_it_is_known_to_cycle(kappa):
    root = kappa**0.5
    scheme = HeavyBall(4 / (1 + 1 / root) ** 2, ((root - 1) / (root + 1)) ** 2)
    assert sd.certify(scheme, B=Convex(1 / kappa, 1)).status == "undecided"


def test_a_third_operator_is_in_the_example():
    example = sd.certify(methods.davis_yin(2.5), C=COCOERCIVE).counterexample
    C = matrices(example)["C"]
    assert np.linalg.eigvalsh((C + C.T) / 2 - C.T @ C).min() >= 0
    assert example.recheck()
    close(example.problem.C(np.array([1.0, 2.0])), C @ [1, 2])
    assert not dataclasses.replace(example, classes=(ANY, ANY, Monotone(cocoercive=2))).recheck()


@pytest.mark.parametrize(("scheme", "B"), [(Descent(1.9), SMOOTH), (Optimistic(0.57), LIPSCHITZ)])
def test_a_method_that_never_mentions_a_is_judged_without_it(scheme, B):
    verdict = sd.certify(scheme, B=B)
    assert verdict.status == "proved"
    assert "A be 0" in verdict.reason
    assert not matrices(sd.rate(scheme, B=B).example)["A"].any()


@pytest.mark.parametrize(("defect", "status"), [(0, "proved"), (1e-12, "undecided")])
def test_round_off_in_a_constant_is_forgiven_and_a_defect_is_not(defect, status):
    class Relaxed(sd.Scheme):
        def step(self, A, B, x):
            return (1 - 0.9 + defect) * x + 0.9 * A.resolvent(x - B(x), 1)

    assert sd.certify(Relaxed(), Monotone(mu=1), COCOERCIVE).status == status


def generator(flow, A, B):
    """The matrix of a linear flow, written out by hand."""
    eye = np.eye(2)
    if isinstance(flow, Damped):
        return np.block([[0 * eye, eye], [-B, -flow.gamma * eye]])
    if isinstance(flow, Tilted):
        return -np.linalg.solve(eye + flow.c * B, B)
    J = np.linalg.inv(eye + flow.lam * A)
    if isinstance(flow, sd.ForwardBackwardFlow):
        return J @ (eye - flow.lam * B) - eye
    reflected = 2 * np.linalg.inv(eye + flow.lam * B) - eye
    step = ((2 * J - eye) @ reflected - eye) / 2
    return np.block([[0 * eye, eye], [step, -flow.gamma * eye]])


@pytest.mark.parametrize(
    ("flow", "B"),
    [
        (sd.ForwardBackwardFlow(0.5), LIPSCHITZ),
        (sd.ForwardBackwardFlow(1), Monotone(lipschitz=1e6)),
        (sd.ForwardBackwardFlow(1), Monotone(lipschitz=1e-6)),
        (sd.InertialDRFlow(1, 0.5), LIPSCHITZ),
        (Damped(1), LIPSCHITZ),
        (Damped(0), SMOOTH),
        (Tilted(-2), SMOOTH),
    ],
)
def test_a_refuted_flow_fails_as_it_says(flow, B):
    example = sd.certify(flow, B=B).counterexample
    T = matrices(example)
    exponent = scipy.linalg.eigvals(generator(flow, **T)).real.max()
    assert example.exponent == pytest.approx(exponent, rel=1e-9, abs=1e-14)
    assert example.exponent >= 0
    assert np.linalg.norm(T["B"], 2) <= B.lipschitz
    assert np.linalg.det(T["A"] + T["B"]) > 0
    assert example.recheck()
    assert "trajectory" in repr(example)


def test_where_a_flow_is_not_defined_nothing_is_claimed():
    assert sd.certify(Tilted(-1), B=Convex(1, 1)).status == "undecided"
    with pytest.raises(ValueError, match="cannot be solved"):
        sd.rate(Tilted(-1), B=Convex(1, 1))
    close(sd.rate(Tilted(-1), B=Convex(0.1, 1)).example.exponent, -1 / 9)


def test_a_flow_that_cannot_be_run_is_not_refuted():
    class Unsolved(sd.Flow):
        def equation(self, A, B, y, ddx, ddy):
            return ddx + 2 * ddy, -y

    verdict = sd.certify(Unsolved(), B=Convex(1, 1))
    assert verdict.status == "undecided"
    assert "cannot be integrated" in verdict.reason


def test_an_altered_example_fails_its_recheck():
    good = sd.certify(methods.shadow_dr(1 / 3), B=LIPSCHITZ).counterexample
    assert good.recheck()
    assert good.fractions["A"] == ((0, -3), (3, 0))
    assert "[[0, -3], [3, 0]]" in repr(good)
    hair, x0 = F(1, 10**30), good.x0
    for change in [
        dict(scheme=methods.shadow_dr(0.3333)),
        dict(classes=(ANY, Monotone(lipschitz=0.999999))),
        dict(classes=(Convex(), LIPSCHITZ)),
        dict(fractions=good.fractions | dict(B=((0, -1 - hair), (1 + hair, 0)))),
        dict(fractions=good.fractions | dict(B=((0, hair - 1), (1 - hair, 0)))),
        dict(fractions=good.fractions | dict(B=((0, -5), (1, 0)))),
        dict(fractions={}),
        dict(problem=sd.Inclusion(good.problem.B, good.problem.B, [0, 0], x0=x0)),
        dict(problem=sd.Inclusion(good.problem.A, op.Linear(matrices(good)["B"], 1.0), [0, 0], x0=x0)),
        dict(x_prev=x0),
        dict(x0=0 * x0, x_prev=0 * x0),
        dict(growth=1.000001),
    ]:
        assert not dataclasses.replace(good, **change).recheck(), change


@pytest.mark.parametrize("h", [0.25, 0.5, 1, 1.5])
def test_of_two_mirror_images_the_same_one_is_always_given(h):
    limit = (2 - F(h)) / (2 + F(h))
    example = sd.certify(methods.shadow_dr(float(limit), h=h), B=LIPSCHITZ).counterexample
    assert example.fractions["B"] == ((0, -1), (1, 0))


def test_a_slow_example_is_no_counterexample():
    slow = sd.rate(sd.ShadowFlow(0.5), Monotone(mu=1), LIPSCHITZ).example
    assert slow.recheck()
    assert slow.exponent == pytest.approx(-4 / 15, abs=1e-15)
    for change in [
        dict(fails=True),
        dict(exponent=-0.26),
        dict(growth=0.77),
        dict(scheme=sd.ShadowFlow(0.6)),
    ]:
        assert not dataclasses.replace(slow, **change).recheck(), change


@settings(max_examples=25)
@given(st.lists(st.integers(-4, 4), min_size=1, max_size=4), st.integers(-2, 2))
def test_the_half_plane_test_agrees_with_known_roots(parts, edge):
    roots = [complex(re, sign * im) for im, re in enumerate(parts) for sign in (1, -1)]
    polynomial = rational.array([round(c) for c in np.poly(roots).real])
    assert rational.roots_left_of(polynomial, F(edge)) == (max(parts) < edge)
