"""Each built-in V against NumPy on nonlinear problems, and the identities behind them in fractions."""

from fractions import Fraction as F

import jax.numpy as jnp
import numpy as np
import pytest
from known import BOX, X0, R, close, random_monotone

import shadowdr as sd
from dynamics.forms.form import form_of
from dynamics.forms.scalars import Scalar
from dynamics.forms.symbols import Substitution
from dynamics.problems.inclusions import problem_of
from dynamics.runs.energies import lyapunov_function
from shadowdr import methods, problems
from shadowdr import operators as op


def dot(u, v):
    return np.sum(u * v, axis=-1)


def squared(v):
    return dot(v, v)


class Nonlinear:
    """The box, and B = M + a logistic gradient + c, with L = 1 and a solution on a face of the box."""

    def __init__(self, seed, constrained=True):
        rng = np.random.default_rng(seed)
        self.M, self.bar = random_monotone(rng, 2, 0.75), np.array([1, rng.uniform(-1, 1)])
        self.c, self.x0, self.side = 0, 3 * rng.standard_normal(2), 1 if constrained else np.inf
        self.c = -self.B(self.bar) - [rng.uniform() * constrained, 0]
        B = op.Linear(self.M, self.c) + op.Logistic([1, 1])
        self.problem = sd.Inclusion(op.Box(-1, 1) if constrained else op.Zero(), B, self.bar, x0=self.x0)

    def B(self, x):
        return x @ self.M.T + self.c - 1 / (1 + np.exp(x))

    def tangent(self, x, v):
        return v @ self.M.T + v / (2 + 2 * np.cosh(x))

    def J(self, v):
        return np.clip(v, -self.side, self.side)


def shadow(p, x, lam, h):
    q, y, step = (2 - h) / (2 + h), lam * p.B(x), squared(np.diff(x, axis=0))
    V = squared(x[1:] + y[:-1] - p.bar - lam * p.B(p.bar)) + q * step
    return V, (q - lam**2 / q) * step[:-1]


def reflected(p, x, lam, h):
    X, step = x[1:] - p.bar, squared(np.diff(x, axis=0))
    return squared(X) - 2 * lam * dot(np.diff(p.B(x), axis=0), X) + step / 2, (1 / 2 - lam) * step[1:]


def corrected(p, x, lam, h):
    return squared(x[1:] - p.bar), h * (1 - lam**2) * squared(x - p.J(x - lam * p.B(x)))[1:-1]


def implicit(p, x, lam, h):
    z = x[1:] + lam * p.B(x[1:])
    return squared(z - p.bar - lam * p.B(p.bar)), (2 / h + 1) * squared(np.diff(z, axis=0))


def paper(p, x, lam, h):
    V, _ = shadow(p, x, lam, h)
    return V, (1 / 3 - lam) * squared(np.diff(x[1:], axis=0))


def relaxed(p, x, lam, h):
    z = x[1:] + lam * p.B(x[1:])
    return implicit(p, x, lam, h)[0], (2 / h - 1) * squared(np.diff(z, axis=0))


def proximal(p, x, lam, h):
    return squared(x[1:] - p.bar), squared(np.diff(x[1:], axis=0))


@pytest.mark.parametrize(
    "method, oracle, settings",
    [
        (methods.shadow_dr, shadow, [(0.9, 0.1), (0.59, 0.5), (0.14, 1.5), (0.02, 1.9)]),
        (methods.shadow_dr, paper, [(0.33, 1), (0.05, 1)]),
        (methods.douglas_rachford, relaxed, [(0.3, 1), (5, 1.9), (1, 0.2)]),
        (methods.forward_reflected_backward, reflected, [(0.49, 1), (0.1, 1)]),
        (methods.tseng, corrected, [(0.99, 1), (0.9, 0.4)]),
        (lambda lam, h: methods.extragradient(lam), corrected, [(0.99, 1), (0.3, 1)]),
        (lambda lam, h: sd.discretize(sd.DRFlow(lam), "backward", h=h), implicit, [(2, 0.5), (0.3, 5)]),
        (lambda lam, h: sd.discretize(sd.GradientFlow(), "backward", h=h), proximal, [(1, 0.2), (1, 9)]),
    ],
)
def test_schemes_inside_their_theorems(method, oracle, settings):
    for seed in range(3):
        p = Nonlinear(seed, constrained=oracle is not proximal)
        for lam, h in settings:
            run = sd.iterate(method(lam, h), p.problem, steps=30)
            V, fall = oracle(p, np.vstack([p.x0, run.x]), lam, h)
            energy, slack = sd.lyapunov(run), -np.diff(V) - fall
            close(energy.values, V, 1e-10)
            close(energy.slack, slack, 1e-10)
            assert slack.min() > -1e-10
            assert fall[:2].max() > 0
            assert energy.holds
            assert energy.source == "a theorem"
            assert energy.lemma_slack.min() > -1e-10 if oracle is paper else energy.lemma_slack is None


def shadow_flow(p, x, lam):
    dz, X, Y = p.J(x - lam * p.B(x)) - x, x - p.bar, lam * (p.B(x) - p.B(p.bar))
    return squared(X + Y), -dot(X + Y, dz) - squared(dz) - dot(X, Y)


def tseng_flow(p, x, lam):
    step = p.J(x - lam * p.B(x)) - x
    dx = step + lam * (p.B(x) - p.B(x + step))
    return squared(x - p.bar), -dot(x - p.bar, dx) - (1 - lam) * squared(step)


def reflected_flow(p, x, lam):
    dx, X, Y = 0 * x, x - p.bar, lam * (p.B(x) - p.B(p.bar))
    for _ in range(2000):  # a damped step of a strongly monotone map
        dx += (p.J(x - lam * p.B(x) - lam * p.tangent(x, dx)) - x - dx) / (1 + lam) ** 2
    dy = lam * p.tangent(x, dx)
    half_rise = dot(X + Y, dx) + dot(X, dy)
    return squared(X) + 2 * dot(X, Y), -half_rise - squared(dx) - dot(dx, dy) - dot(X, Y)


def gradient_flow(p, x, lam):
    return squared(x - p.bar), 0.0


@pytest.mark.parametrize(
    "flow, oracle, lams",
    [
        (sd.ShadowFlow, shadow_flow, [0.3, 3]),
        (sd.TsengFlow, tseng_flow, [0.3, 0.99]),
        (sd.ReflectedFlow, reflected_flow, [0.3, 3]),
        (lambda lam: sd.GradientFlow(), gradient_flow, [1]),
    ],
)
def test_flows_inside_their_theorems(flow, oracle, lams):
    for seed in range(3):
        p = Nonlinear(seed, constrained=oracle is not gradient_flow)
        for lam in lams:
            path = sd.integrate(flow(lam), p.problem, ts=np.linspace(0, 8, 31))
            (V, slack), energy = oracle(p, path.x, lam), sd.lyapunov(path)
            close(energy.values, V, 1e-10)
            close(energy.slack, slack, 1e-9)
            assert np.min(slack) > -1e-9
            assert (np.diff(V) < 0).all()
            assert energy.holds
            assert energy.source == "a theorem"


@pytest.mark.parametrize("method", [methods.pdhg, methods.shadow_pd])
def test_primal_dual_schemes_inside_their_theorems(method):
    for seed in range(3):
        rng = np.random.default_rng(seed)
        K, tau, v_bar = rng.standard_normal((2, 2)), rng.uniform(0.2, 2), np.array([1, rng.uniform(-1, 1)])
        sigma, u_bar = 0.99 / tau / np.linalg.norm(K, 2) ** 2, np.linalg.solve(K, [rng.uniform(), 0])
        g = op.Huber().plus(constant=-K.T @ v_bar - np.clip(u_bar, -1, 1))
        problem = sd.Saddle(g, op.Box(-1, 1), K, solution=(u_bar, v_bar))
        run = sd.iterate(method(tau, sigma), problem, tuple(3 * rng.standard_normal((2, 2))), 30)
        U, W = run.u - u_bar, run.v - v_bar
        V = squared(U) / tau + squared(W) / sigma - 2 * dot(U @ K.T, W)
        V += sigma * squared(U @ K.T) * (method is methods.shadow_pd)
        energy = sd.lyapunov(run)
        close(energy.values, V, 1e-10)
        assert np.diff(V).max() < 1e-10
        assert energy.holds
        assert energy.source == "a theorem"


@pytest.mark.filterwarnings("ignore:.*past the theorem")
def test_past_their_theorems_the_checks_fail():
    p = Nonlinear(0)
    for method in (methods.shadow_dr(1.5, 0.5), methods.forward_reflected_backward(3), methods.tseng(3)):
        energy = sd.lyapunov(sd.iterate(method, p.problem, steps=30))
        assert not energy.holds
        assert "past its bound" in repr(energy)
    energy = sd.lyapunov(sd.integrate(sd.TsengFlow(9), p.problem, ts=np.linspace(0, 8, 31)))
    assert not energy.holds
    assert "past its bound" in repr(energy)


def test_what_a_theorem_lacks_is_said():
    unknown = sd.Inclusion(BOX.A, op.Custom(lambda x: R @ x), [0, 0])
    energy = sd.lyapunov(sd.iterate(methods.tseng(0.5), unknown, X0, 5))
    assert "L is unknown" in energy.source
    close(energy.slack, -np.diff(energy.values))
    V = lyapunov_function(methods.extragradient(0.5))
    assert "set or a function" in V.unmet(problem_of(problems.counterexample()))


@pytest.mark.parametrize("theta", [0.5, 3.0])
def test_theta_shows_wherever_it_is_computed_with(theta):
    path = sd.integrate(sd.DRFlow(0.3, theta), BOX, X0, 2)
    energy = sd.lyapunov(path)
    assert energy.inequality == "½V̇ + ‖ż‖²/θ + θ⟨y − ȳ, x − x̄⟩ ≤ 0"
    close(energy.dissipation["‖ż‖²/θ"], theta * np.sum((path.feasible - path.x) ** 2, axis=1))
    run = sd.iterate(sd.discretize(path.method, h=0.5), BOX, X0, 5)
    steps = np.sum(np.diff(run.z, axis=0) ** 2, axis=1)
    close(sd.lyapunov(run).dissipation["(2/(θh) − 1)‖Δz‖²"], (4 / theta - 1) * steps)


def test_a_subclass_with_its_own_v_inherits_no_dissipation():
    class Scaled(sd.GradientFlow):
        def lyapunov(self, s, solution):
            return jnp.sum((s.x - solution.x) ** 2) / 100

    assert lyapunov_function(Scaled()).inequality == "V does not rise"


# Each coefficient of the identity, times h(2 − h)(2 + h), is a polynomial in h of degree at most 6: the
# step is of degree 1 in h, and the weights become polynomials of degree at most 4. So 7 values settle it.
# The cycle's equations, times 2 + h, have degree at most 2.
STEPS = [F(k, 8) for k in (1, 2, 4, 7, 8, 12, 15)]


def form(u, v):
    """The inner product of two combinations of free vectors, as the matrix of its coefficients."""
    return np.outer(u, v) + np.outer(v, u)


class Recorded:
    """An operator whose resolvent gives a free vector, and which keeps the argument."""

    def __init__(self, output):
        self.output = output

    def resolvent(self, v, lam):
        self.argument, self.lam = v, lam
        return self.output

    def __call__(self, x):
        return 0 * x


def exact_step(h, lam, A, B, **held):
    """Shadow DR's own step, from its symbols, on arrays of fractions."""
    updates = form_of(methods.shadow_dr(float(lam), float(h))).updates.points
    with_numbers = Substitution(values=dict(lam=Scalar.of(lam), h=Scalar.of(h)))
    new = {name: with_numbers(point) for name, point in updates.items()}
    return {name: exactly(point, held, dict(A=A, B=B)) for name, point in new.items()}


def exactly(vector, points, operators):
    def atom(a):
        if isinstance(a, str):
            return points[a]
        T, v = operators[a.operator], exactly(a.argument, points, operators)
        return T(v) if a.step is None else T.resolvent(v, a.step.constant)

    return sum(c.constant * atom(a) for a, c in vector.terms.items())


@pytest.mark.parametrize("h", STEPS)
def test_the_identity_for_shadow_dr(h):
    x, y, y_prev, p, x_bar, y_bar = np.eye(6, dtype=int) * F(1)
    A, q = Recorded(p), (2 - h) / (2 + h)
    new = exact_step(h, F(1, 4), A, A, x=x, y=y, y_prev=y_prev)["x"]
    Z, Z_next, delta, step = x + y_prev - x_bar - y_bar, new + y - x_bar - y_bar, y - y_prev, new - x
    left = form(Z, Z) + form(delta, delta) / q - form(Z_next, Z_next) - q * form(step, step)
    monotone = form(A.argument - p + y_bar, p - x_bar) + form(x - x_bar, y - y_bar)
    assert (left == 2 * h * monotone + 2 / (h * q) * form(q * step + delta, q * step + delta)).all()


class Turn:
    """c·R in fractions."""

    def __init__(self, c):
        self.c = c

    def __call__(self, x):
        return self.c * np.array([x[1], -x[0]])

    def resolvent(self, v, lam):
        return (v - lam * self(v)) / (1 + (lam * self.c) ** 2)


@pytest.mark.parametrize("h", STEPS)
def test_shadow_dr_cycles_on_its_bound(h):
    lam = (2 - h) / (2 + h)
    A, B = Turn(1 / lam), Turn(1)
    cycle = np.array([[0, -1], [1, 0], [0, 1], [-1, 0]]) * F(1)
    for x_prev, x, x_next in zip(cycle, np.roll(cycle, -1, 0), np.roll(cycle, -2, 0), strict=True):
        assert (exact_step(h, lam, A, B, x=x, y=lam * B(x), y_prev=lam * B(x_prev))["x"] == x_next).all()


@pytest.mark.parametrize("lam", [F(1, 4), F(1), F(8)])
def test_the_identity_for_the_reflected_flow(lam):
    """Every vector is of degree 1 in λ, so the identity is of degree at most 2, and 3 values settle it."""
    x, b, dx, db, x_bar, b_bar = np.eye(6, dtype=int) * F(1)
    A, y, dy, y_bar = Recorded(None), lam * b, lam * db, lam * b_bar
    p, _ = sd.ReflectedFlow(float(lam)).equation(A, None, x, y, dx, dy)  # the equation makes it A's resolvent
    assert A.lam == lam
    X, Y = x - x_bar, y - y_bar
    half_rise = form(X, dx) + form(dx, Y) + form(X, dy)
    inequality = half_rise + form(dx, dx) + form(dx, dy) + form(X, Y)
    assert (-inequality == form(A.argument - p + y_bar, p - x_bar)).all()


class Simplex:
    def resolvent(self, v, lam):
        return np.maximum(v - max((np.cumsum(sorted(v)[::-1]) - 1) / np.arange(1, 4)), 0)


def test_the_cycle_on_the_simplex():
    problem, lam = problems.simplex_cycle(), F(2, 15)
    M = np.array([problem.B(e) for e in np.eye(3)]).T.astype(int)
    assert (2 * np.eye(3) == M + M.T).all()
    assert max(np.linalg.eigvalsh(M.T @ M)) == pytest.approx(13)
    assert lam**2 * 13 < F(1, 4)
    assert isinstance(problem.A, op.Simplex)
    cycle = [np.roll([-38, 37, 22], k) * F(1, 21) for k in range(5)]
    for x_prev, x, x_next in zip(cycle, cycle[1:], cycle[2:], strict=False):
        new = exact_step(F(1), lam, Simplex(), M.dot, x=x, y=lam * M @ x, y_prev=lam * M @ x_prev)
        assert (new["x"] == x_next).all()
    with pytest.warns(UserWarning, match="past the theorem"):
        run = sd.iterate(methods.shadow_dr(2 / 15), problem, steps=600)
    close(np.sort(run.x[-3:]), np.tile([-38, 22, 37], (3, 1)) / 21, 1e-9)
