"""Random methods that are proved keep their certificates on nonlinear problems, as computed in NumPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from known import R, close, random_monotone

import shadowdr as sd
from discretizations.certificates.certificate import certificate_of, valid_proof
from discretizations.certificates.claims import claim
from discretizations.certificates.questions import Question
from discretizations.certificates.verdicts import convergence
from dynamics.forms.form import form_of
from dynamics.problems.inclusions import problem_of
from dynamics.runs.states import state_of
from shadowdr import operators as op


class Extrapolated(sd.Scheme):
    lam: float
    a: float
    b: float
    c: float

    def step(self, A, B, x, x_prev):
        v = x - x_prev
        p = A.resolvent(x + self.a / 2 * v - self.lam * B(x + 2 * self.b * v), self.lam)
        return x + (0.5 + self.c) * (p - x)


class ThreeOperators(sd.Scheme):
    lam: float
    a: float
    b: float
    c: float

    def step(self, A, B, C, x, x_prev):
        change = self.lam * (B(x) - B(x_prev))
        pushed = x + self.a / 4 * (x - x_prev) - self.lam * (B(x) + C(x))
        return A.resolvent(pushed - self.b * change, self.lam) - self.c * change


class FirstOrder(sd.Flow):
    lam: float
    a: float
    b: float
    c: float

    def equation(self, A, B, C, x, y, dx, dy):
        p = A.resolvent(x - y - self.lam * C(x), self.lam)
        return dx + 2 * self.a * dy, (0.5 + self.b) * (p - x) + self.c * (y - self.lam * B(p))

    def field(self, A, B, C, x):
        _, right = self.equation(A, B, C, x, self.lam * B(x), 0, 0)
        left = np.eye(4) + 2 * self.a * self.lam * B.jacobian(x)
        return dict(x=np.linalg.solve(left, right[..., None])[..., 0])


class SecondOrder(sd.Flow):
    lam: float
    a: float
    b: float
    c: float

    def equation(self, A, B, x, y, dx, dy, ddx):
        return ddx + 3 * self.a * dx + 2 * self.b * dy, (0.5 + self.c) * (A.resolvent(x - y, self.lam) - x)

    def field(self, A, B, C, x, dx):
        dy = self.lam * (B.jacobian(x) @ dx[..., None])[..., 0]
        damping, pull = self.equation(A, B, x, self.lam * B(x), dx, dy, 0)
        return dict(x=dx, dx=pull - damping)


def proof(method, A, B, C):
    found = convergence(Question(method, dict(A=A, B=B, C=C)))
    return found and certificate_of(found)


@functools.cache
def program_of(certificate):
    return valid_proof(certificate).program


def dot(u, v):
    return np.sum(u * v, -1)


class Smooth:
    """Mx + c + Huber's gradient: μ-strongly monotone and L-Lipschitz on ℝ⁴, and a gradient if `convex`."""

    def __init__(self, rng, convex, mu=0.0, L=1.0):
        self.bend, self.c, self.convex = rng.choice([0.02, 0.5, 0.9]) * (L - mu), np.zeros(4), convex
        U = rng.standard_normal((2, 4))
        M = U.T @ U / np.linalg.norm(U, 2) ** 2 if convex else random_monotone(rng, 4)
        self.M = mu * np.eye(4) + (L - mu - self.bend) * M

    def __call__(self, x):
        return x @ self.M.T + self.c + self.bend * np.clip(x, -1, 1)

    def jacobian(self, x):
        return self.M + self.bend * (abs(x) < 1)[..., None] * np.eye(4)

    def value(self, x):
        inner = np.clip(x, -1, 1)
        return dot(x, x @ self.M.T / 2 + self.c) + self.bend * dot(inner, x - inner / 2)

    def built(self):
        return (op.Quadratic if self.convex else op.Linear)(self.M, self.c) + self.bend * op.Huber()


class Kinked:
    """‖·‖₁ on two entries, beside a rotation on the others, or a multiple of the identity if `convex`."""

    def __init__(self, rng, convex):
        self.M = rng.choice([0, 9]) * np.eye(2) if convex else rng.choice([-3, -1, 1, 3]) * R
        self.weights, self.convex = np.array([1, 1, 0, 0]) * rng.uniform(0.1, 2), convex

    def resolvent(self, v, lam):
        shrunk = v - np.clip(v, -lam * self.weights, lam * self.weights)
        return shrunk @ scipy.linalg.block_diag(np.eye(2), np.linalg.inv(np.eye(2) + lam * self.M)).T

    def value(self, x):
        return dot(self.weights, abs(x)) + dot(x[..., 2:], x[..., 2:] @ self.M) / 2

    def built(self):
        linear = (op.Quadratic if self.convex else op.Linear)(self.M)
        return op.Product([op.L1Norm(self.weights[0]), linear], [2, 2])


class Problem:
    """Its solution is chosen first, and may be on A's kinks. C is always a gradient."""

    def __init__(self, rng, convex, third, mu=0.0, L=1.0):
        A, B, v = Kinked(rng, convex), Smooth(rng, convex, mu, L), 2 * rng.standard_normal(4)
        C = Smooth(rng, True) if third else np.zeros_like
        self.operators, self.bar = dict(A=A, B=B, C=C), A.resolvent(v, 1)
        B.c = self.bar - v - B(self.bar) - C(self.bar)
        self.slopes = dict(A=v - self.bar, B=B(self.bar), C=C(self.bar))

    def built(self, x0):
        A, B, C = (T.built() for T in self.operators.values())
        return sd.Inclusion(A, B, self.bar, C=C, x0=x0)

    def V(self, certificate, held):
        program, lam, B = program_of(certificate), certificate.scheme.lam, self.operators["B"]
        step = program.question.step

        def vectors(points):
            named = points | dict(y=lam * B(points["x"]))

            def total(row, k):
                return sum(
                    float(c) * named[var.later(k)] for var, c in zip(step.columns, row, strict=True) if c
                )

            for k in range(program.window // 2 if step.is_flow else program.window):
                for var, (name, argument, size, _) in step.uses.items():
                    T, at = self.operators[name], total(argument, k)
                    named[var.later(k)] = T.resolvent(at, float(size)) if size else T(at)
                if not step.is_flow:
                    named["x" + "_next" * (k + 1)] = total(step.results["x"], k)
            return np.array([named[var] for var in program.arguments])

        w = vectors(held) - vectors(dict(x=self.bar, x_prev=self.bar, dx=0 * self.bar))[:, None]
        V = np.einsum("ij,imn,jmn->m", np.array(certificate.P, float), w, w)
        for weight, label in zip(certificate.gaps, program.held_gaps, strict=True):
            name, point, _ = program.sites[label]
            f, move = (
                self.operators[name].value,
                np.tensordot(program.in_arguments(point).astype(float), w, 1),
            )
            V += float(weight) * (f(self.bar + move) - f(self.bar) - dot(self.slopes[name], move))
        return V

    def slack(self, certificate, held):
        """The room in the certificate's inequality at each of these states, and the states a little later."""
        method, decrease = certificate.scheme, float(certificate.decrease)
        if isinstance(method, sd.Scheme):
            operators = [*self.operators.values()][: 2 if certificate.C is None else 3]
            new = dict(x=method.step(*operators, **held), x_prev=held["x"])
            step = sum(dot(new[name] - held[name], new[name] - held[name]) for name in held)
            return self.V(certificate, held) - self.V(certificate, new) - decrease * step, new
        velocity = method.field(*self.operators.values(), **held)

        def after(t):
            return {name: held[name] + t * velocity[name] for name in held}

        rise = (self.V(certificate, after(1e-6)) - self.V(certificate, after(-1e-6))) / 2e-6
        return -(rise + decrease * dot(velocity["x"], velocity["x"])) / 2, after(0.2)

    def worst(self, certificate, rng):
        """The least room in either inequality, relative to V's size, on short runs from 100 states."""
        names = {FirstOrder: ["x"], SecondOrder: ["x", "dx"]}.get(type(certificate.scheme), ["x", "x_prev"])
        held = {name: self.bar * (name != "dx") + 2 * rng.standard_normal((100, 4)) for name in names}
        size, rooms = np.abs(self.V(certificate, held)).max(), []
        for _ in range(4):
            X = held["x"] - self.bar
            rooms.append(self.V(certificate, held) - float(certificate.bound) * dot(X, X))
            slack, held = self.slack(certificate, held)
            rooms.append(slack)
        return np.min(rooms) / size


def classes_for(family, convex, mu):
    kind = sd.Convex if convex else sd.Monotone
    third = sd.Convex(lipschitz=1) if family in (ThreeOperators, FirstOrder) else None
    return kind(), kind(mu, lipschitz=1), third


@pytest.mark.parametrize("convex", [False, True])
@pytest.mark.parametrize("family", [Extrapolated, ThreeOperators, FirstOrder, SecondOrder])
def test_what_is_proved_is_never_violated(family, convex):
    rng, inside, outside = np.random.default_rng(0), [], []
    for mu in (0, 0.3) * 3:
        lam, *others = rng.integers(1, 100, 4) / 100
        method = family(lam / 2 if family is ThreeOperators else lam, *others)
        classes = classes_for(family, convex, mu)
        if certificate := proof(method, *classes):
            third = classes[2] is not None
            inside.append(min(Problem(rng, convex, third, mu).worst(certificate, rng) for _ in range(3)))
            outside.append(Problem(rng, False, third, L=100).worst(certificate, rng))
    assert len(inside) >= 2
    assert min(inside) > -1e-9
    assert min(outside) < -1e-3


def with_values_of_c(method):
    certificate = proof(method, *classes_for(type(method), True, 0))
    assert any(weight and label.startswith("C") for label, weight in valid_proof(certificate).gaps.items())
    return Problem(np.random.default_rng(1), True, True), certificate


def test_the_v_of_a_flow_with_a_third_operator():
    p, certificate = with_values_of_c(FirstOrder(1.5, 0.2, 0.3, 0.2))
    path = sd.integrate(certificate.scheme, p.built([3, -2, 0.5, 4]), ts=np.arange(10) / 3)
    energy, held = sd.lyapunov(path, certificate), dict(x=path.x)
    close(energy.values, p.V(certificate, held), 1e-11)
    close(energy.slack, p.slack(certificate, held)[0], 1e-7)
    assert energy.holds


def test_the_v_of_a_scheme_with_a_third_operator():
    p, certificate = with_values_of_c(ThreeOperators(0.5, 0.2, 0.3, 0.2))
    x, x_prev = 3 * np.random.default_rng(0).standard_normal((2, 1, 4))
    problem, method, (proved, _) = (
        problem_of(p.built(x[0])),
        form_of(certificate.scheme),
        claim(valid_proof(certificate)),
    )

    @jax.jit
    def value_and_floor(held):
        bar = state_of(method, problem, dict(x=jnp.asarray(p.bar)))
        return sum(proved.terms(None, state_of(method, problem, held), bar).values()), proved.floor(bar, 1e-6)

    V, floor = value_and_floor(dict(x=x[0], x_prev=x_prev[0]))
    close(V, p.V(certificate, dict(x=x, x_prev=x_prev))[0], 1e-11)
    assert 1e-8 < floor < 1e-3  # of first order in x̄'s error
