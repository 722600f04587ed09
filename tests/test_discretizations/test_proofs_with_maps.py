"""Proofs for primal-dual methods, for lists of operators, and for methods with an answer of their own."""

import dataclasses
import json
from fractions import Fraction

import jax
import numpy as np
import pytest

import shadowdr as sd
from discretizations.certificates.questions import Question
from discretizations.certificates.rotations import Rotations
from shadowdr import Bounded, Convex, Monotone, checker, methods
from shadowdr.operators import Box, L1Norm, Linear

UNIT = dict(K=Bounded(1))
THREE = dict(A=[Monotone()] * 3)
MATRIX = np.array([[1.0, 2], [0, 1], [0.5, -1]]) / 2.6


class Extrapolated(sd.Scheme):
    """PDHG as papers write it, which holds no image."""

    tau: float
    sigma: float

    def step(self, g, f_star, K, u, v):
        p = g.resolvent(u - self.tau * K.adjoint(v), self.tau)
        return dict(u=p, v=f_star.resolvent(v + self.sigma * K(2 * p - u), self.sigma))


class Scaled(sd.Scheme):
    """ADMM, with a dual step of `phi`."""

    lam: float
    phi: float

    def start(self, A, B, x0):
        return dict(z=x0, u=0 * x0)

    def step(self, A, B, z, u):
        x = B.resolvent(z - u, self.lam)
        z = A.resolvent(x + u, self.lam)
        return dict(z=z, u=u + self.phi * (x - z))

    def answer(self, A, B, z, u):
        return z


class Averaged(sd.Scheme):
    """Douglas–Rachford in the product space."""

    h: float

    def start(self, A, B, x0):
        return dict(z=[x0] * len(A))

    def step(self, A, B, z):
        x = sum(z) / len(z)
        return dict(z=[w + self.h * (T.resolvent(2 * x - w) - x) for T, w in zip(A, z, strict=True)])

    def answer(self, A, B, z):
        return sum(z) / len(z)


def saved(certificate, folder):
    sd.save(certificate, path := folder / "proof.json")
    return json.loads(path.read_text())


@pytest.mark.parametrize(
    ("family", "classes", "good", "bad"),
    [
        (lambda s: methods.shadow_pd(s, 1), UNIT, 0.999, 1.001),  # Theorem 4
        (lambda s: methods.shadow_pd(s / 400, 100), dict(K=Bounded(2), g=Monotone()), 0.99, 1.01),
        (lambda s: methods.shadow_pd(s, 1, h=0.5), UNIT, 2.24, 2.29),
        (lambda s: methods.shadow_pd(s, 1, h=1.5), UNIT, 0.249, 0.34),
        (lambda s: sd.ShadowPDFlow(s, 1), UNIT, 3.99, None),
        (lambda s: methods.pdhg(s, 1), UNIT, 1.2, 1.34),
        (lambda s: methods.pdhg(s, 1), dict(C=Convex(lipschitz=1), **UNIT), 0.66, 1.4),  # Condat's is 2/3
        (lambda s: Extrapolated(s, 1), UNIT, 0.9, None),
        (lambda h: methods.malitsky_tam(1, h), THREE, 0.99, 1.1),
        (lambda h: methods.malitsky_tam(0.3, h), dict(A=[Convex()] * 5), 0.9, 1.1),
        (lambda lam: methods.malitsky_tam(lam).flow, THREE, 2, None),
        (Averaged, THREE, 1.9, 2.1),
        (lambda phi: Scaled(1, phi), {}, 1, 2.1),
    ],
    ids=range(13),
)
def test_a_step_is_proved_and_its_false_neighbour_is_refuted(family, classes, good, bad, tmp_path):
    verdict = sd.certify(family(good), **classes)
    assert verdict.status == "proved"
    assert dataclasses.replace(verdict.certificate).recheck()
    assert checker.verdict(json.dumps(saved(verdict.certificate, tmp_path)))[0]
    if bad:
        example = sd.certify(family(bad), **classes).counterexample
        assert example.growth > 1
        assert example.recheck()


def test_the_proof_of_theorem_4_has_its_v():
    certificate = sd.certify(methods.shadow_pd(0.9, 1), g=Convex(), f_star=Convex(), **UNIT).certificate
    P = np.array(certificate.P)  # on u, v and Ku
    theorem = [[Fraction(10, 9), 0, 0], [0, 1, -1], [0, -1, 1]]
    assert (P / P[1, 1]).tolist() == theorem
    assert "(u, v) converges" in certificate.statement
    assert r"K^*" in certificate.latex()
    assert not dataclasses.replace(certificate, K=Bounded(1.1)).recheck()


def test_a_rate_with_a_map_is_attained_and_never_beaten():
    method = methods.pdhg(0.9, 1)
    found = sd.rate(method, g=Convex(mu=0.5), f_star=Convex(mu=0.5), **UNIT)
    step = []  # for g = f* = ‖·‖²/4, and K a number
    for k in np.linspace(0, 1, 101):
        u = np.array([1, -0.9 * k]) / 1.45
        step.append([u, (np.array([-k, 1]) + 2 * k * u) / 1.5])
    assert abs(np.linalg.eigvals(step)).max() <= found.upper
    assert found.upper - found.lower < 1e-3


@pytest.mark.parametrize("method", [methods.pdhg(1.2, 1), sd.ShadowPDFlow(3, 1)], ids=["scheme", "flow"])
@pytest.mark.filterwarnings("ignore:.*past")
def test_a_proved_v_falls_along_a_run_on_a_saddle(method):
    assert np.linalg.norm(MATRIX, 2) <= 1
    problem = sd.Saddle(
        L1Norm(0.3), Box(-1, 1), MATRIX, x0=([3, -1], [0.5, 0, 1]), solution=([0, 0], [0, 0, 0])
    )
    run = (
        sd.iterate(method, problem, steps=30)
        if isinstance(method, sd.Scheme)
        else sd.integrate(method, problem, t_end=3)
    )
    energy = sd.lyapunov(run, sd.certify(method, **UNIT).certificate)
    assert energy.holds
    assert 0 <= energy.values[-1] < 0.9 * energy.values[0]


def test_a_list_is_read_as_it_runs():
    method = methods.malitsky_tam(0.7, 0.4)
    factors = [0.3 + 1j, 2, -0.5j, 0.1]
    problem = sd.Inclusion([Linear(np.array([[c.real, -c.imag], [c.imag, c.real]])) for c in factors])
    run = sd.iterate(method, problem, [1, 0], 10)
    read = Rotations(Question(method, dict(A=[Monotone()] * 4))).norms([*factors, 0], np.ones(2), 10)
    norms = np.linalg.norm(run.x, axis=1)
    np.testing.assert_allclose(norms / norms[0], read, rtol=1e-12)


class Uncoupled(sd.Scheme):
    """It rests at a solution if w and s are K*v and Ku there, but it never computes them."""

    def start(self, g, f_star, K, u, v):
        return dict(w=K.adjoint(v), s=K(u))

    def step(self, g, f_star, K, u, v, w, s):
        return dict(u=g.resolvent(u - w), v=f_star.resolvent(v + s), w=w, s=s)


def test_a_method_that_never_applies_the_map_is_not_proved():
    assert sd.certify(Uncoupled(), **UNIT).status != "proved"


class PD3O(sd.Scheme):
    """It rests at each solution, and applies K to values of C."""

    def step(self, g, f_star, K, C, u, v):
        p = g.resolvent(u - K.adjoint(v) - C(u))
        return dict(u=p, v=f_star.resolvent(v + K(2 * p - u + C(u) - C(p)) / 2, 0.5))


def test_a_map_of_a_gradient_is_named_as_a_limit_of_the_prover():
    verdict = sd.certify(PD3O(), C=Convex(lipschitz=1), **UNIT)
    assert "to a vector such as C(u)" in verdict.reason


class Copies(sd.Scheme):
    def start(self, A, B, x0):
        return dict(x=[x0] * len(A))

    def step(self, A, B, x):
        return dict(x=[T.resolvent(row) for T, row in zip(A, x, strict=True)])

    def answer(self, A, B, x):
        return x[0]


class Mixed(sd.Scheme):
    def step(self, g, f_star, K, u, v):
        return dict(u=g.resolvent(u - v), v=f_star.resolvent(v + K(u)))


class Telling(Averaged):
    def step(self, A, B, z):
        return dict(z=list(z)) if isinstance(z, jax.Array) else super().step(A, B, z)


@pytest.mark.parametrize(
    ("method", "classes", "message"),
    [
        (methods.pdhg(1, 1), {}, r"give K=Bounded"),
        (methods.pdhg(1, 1), dict(B=Convex(), **UNIT), "in place of A and B"),
        (methods.pdhg(), UNIT, "give tau and sigma"),
        (methods.pdhg(1, 1), dict(K=1), "such as Bounded"),
        (methods.pdhg(1, 1), dict(g=Bounded(1), **UNIT), "a class of operators"),
        (methods.shadow_dr(1), UNIT, "runs on an Inclusion"),
        (methods.shadow_dr(1), THREE, "one class, not a list"),
        (methods.malitsky_tam(1), {}, "give A a list of classes"),
        (methods.malitsky_tam(1), dict(A=[]), "empty list"),
        (methods.malitsky_tam(1), dict(B=Convex(), **THREE), "at the end of the list"),
        (Mixed(), UNIT, "space of u, and also in that of v"),
        (Telling(1), THREE, "not the same on arrays"),
        (Copies(), THREE, "a list called x"),
    ],
    ids=range(13),
)
def test_a_question_that_does_not_fit_its_method_is_refused(method, classes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sd.certify(method, **classes)


def test_the_checker_rejects_an_altered_proof_with_a_map(tmp_path):
    data = saved(sd.certify(methods.shadow_pd(0.9, 1), **UNIT).certificate, tmp_path)
    lines = data["method"]
    changes = [(data["classes"]["K"], "norm", "11/10"), (data, "shadowdr_certificate", 1)]
    changes += [(entry, "weight", "-" + entry["weight"]) for entry in data["falls_by"]]
    changes += [(use, "operator", "K") for use in lines["uses"] if use["operator"] == "K*"]
    changes += [(lines, "known", []), (lines["at_rest"], "Ku", dict(Ktv="1"))]
    changes += [(site, "value", {}) for site in data["sites"].values()]
    for holder, key, new in changes:
        old = holder[key]
        holder[key] = new
        assert not checker.verdict(json.dumps(data))[0], (holder, key)
        holder[key] = old
    assert "of norm at most 1" in checker.verdict(json.dumps(data))[1]
