"""The V that the prover finds for a run."""

import jax
import numpy as np
import pytest
from known import BOX, X0, R, close

import shadowdr as sd
from discretizations import proofs_for_runs as proofs
from discretizations.certificates.certificate import certificate_of
from discretizations.memberships import class_of, has_value
from shadowdr import operators as op

CURVATURE, PULL = np.array([1, 0.1]), np.array([-3, 0.7])
BOWL = sd.Inclusion(op.Zero(), op.Quadratic(np.diag(CURVATURE), PULL), [3, -7], x0=X0)
GAIN = [1.0]


class Descent(sd.Scheme):
    lam: float

    def step(self, A, B, x):
        return x - GAIN[0] * self.lam * B(x)


class Ball(sd.Flow):
    def equation(self, A, B, x, dx, ddx):
        return ddx + 0.25 * dx, -B(x)


def test_classes_hold_their_operators():
    M = np.array([[2, 1], [1, 1]]) / 7
    low, high = np.linalg.eigvalsh(M)
    found = class_of(op.Quadratic(M), function=True)
    assert isinstance(found, sd.Convex)
    assert low * (1 - 1e-4) < found.mu < low
    assert high < found.lipschitz < high * (1 + 1e-4)
    found = class_of(op.Linear(M), function=True)  # it has no value
    assert isinstance(found, sd.Monotone)
    assert 1 - 2e-4 < found.cocoercive * high < 1
    assert class_of(op.Linear(R), function=True) == sd.Monotone(lipschitz=1)
    assert class_of(op.Linear(np.eye(2) + 1e-9 * R), function=True) == sd.Monotone(0.99999, lipschitz=1)
    assert class_of(op.Zero(), function=True) == sd.Monotone(lipschitz=0)
    assert has_value(op.L1Norm(), (2,))
    assert not has_value(op.Custom(lambda x: x)._bind((2,)), (2,))


def test_a_scheme_is_proved_up_to_its_limit_and_compiles_once(compilations):
    assert sd.lyapunov(sd.iterate(Descent(1.5), BOWL, steps=30)).holds
    compilations.clear()
    energy = sd.lyapunov(sd.iterate(Descent(1.999), BOWL, steps=30))
    assert energy.holds
    assert energy.source == "the prover, for A=Monotone(lipschitz=0), B=Convex(lipschitz=1)"
    assert (np.diff(energy.values) < 0).all()
    assert compilations == []
    with pytest.raises(ValueError, match="prover found none"):
        sd.lyapunov(sd.iterate(Descent(2.001), BOWL, steps=30))


def test_no_proof_is_attached_to_other_code_or_another_problem():
    GAIN[0] = 3.0
    try:
        run = sd.iterate(Descent(1.0), BOWL, steps=30)
    finally:
        GAIN[0] = 1.0
    with pytest.raises(ValueError, match="changed since the run"):
        sd.lyapunov(run)
    with pytest.raises(ValueError, match="made under jax.jit"):
        sd.lyapunov(jax.jit(lambda x: sd.iterate(Descent(1.0), BOWL, x, 2))(X0))
    with pytest.warns(UserWarning, match="A"):
        run = sd.iterate(Descent(1.0), sd.Inclusion(BOX.A, BOWL.B), X0, 30)
    with pytest.raises(ValueError, match="only for A = 0"):
        sd.lyapunov(run)


def test_a_flow_with_function_values_against_numpy():
    path = sd.integrate(Ball(), BOWL, ts=np.linspace(0, 8, 31))
    energy, proof = sd.lyapunov(path), proofs.proof_for(path)
    certificate = certificate_of(proof)
    program, (weight,) = proof.program, [float(gap) for gap in certificate.gaps if gap]
    X, dx = path.x - BOWL.solution, path.states["dx"]
    named = {("x", 0): X, ("x", 1): dx, ("x", 2): -0.25 * dx - CURVATURE * X}
    w, dw = (np.array([named[var.name, var.order + by] for var in program.arguments]) for by in (0, 1))
    P = np.array(certificate.P, float)
    close(energy.values, np.einsum("ij,itn,jtn->t", P, w, w) + weight * (X * X) @ CURVATURE / 2, 1e-11)
    rise = 2 * np.einsum("ij,itn,jtn->t", P, w, dw) + weight * (X * dx) @ CURVATURE
    close(energy.slack, -(rise + float(certificate.decrease) * np.sum(dx * dx, 1)) / 2, 1e-11)
    assert energy.holds
    assert 1e-17 < energy.floor < 1e-12
    assert sd.lyapunov(path, certificate).source.startswith("your certificate")


class ProximalPoint(sd.Scheme):
    lam: float

    def step(self, A, B, x):
        return A.resolvent(x, self.lam)


def test_a_method_that_never_uses_b_is_proved_only_for_b_0(tmp_path):
    verdict, scheme = sd.certify(ProximalPoint(2.0)), ProximalPoint(2.0)
    assert verdict.status == "proved"
    assert "B be 0" in verdict.reason
    sd.save(verdict.certificate, tmp_path / "proof.json")
    assert "B is 0" in repr(sd.load(tmp_path / "proof.json"))
    assert sd.certify(scheme, B=sd.Monotone(lipschitz=1)).status == "refuted"
    assert sd.rate(scheme, A=sd.Monotone(mu=1)).upper == pytest.approx(1 / 3, abs=1e-5)
    run = sd.iterate(scheme, sd.Inclusion(op.L1Norm(), op.Zero(), [0.0]), [5.0], steps=4)
    assert sd.lyapunov(run).values.tolist() == [25, 9, 1, 0, 0]
