import diffrax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from known import BOX, CUBIC, X0, Q, R, close, random_monotone

import shadowdr as sd
from shadowdr import methods, problems
from shadowdr import operators as op


def squared(v):
    return np.sum(v * v, axis=-1)


def test_shadow_dr_against_numpy():
    run = sd.iterate(methods.shadow_dr(0.25), BOX, X0, 30, x_prev=[0, 0])
    x = np.vstack([[0, 0], run.x])
    y, bar = 0.25 * (x @ R.T + Q), BOX.solution
    dx, dy, far = np.diff(x, axis=0), np.diff(y, axis=0), squared(x[1:] + y[:-1] - bar)
    V, energy = far + squared(dx) / 3, sd.lyapunov(run)
    close(energy.values, V)
    close(sum(energy.terms.values()), V)
    close(energy.slack, -np.diff(V) - (1 / 3 - 0.25) * squared(dx[1:]))
    lemma = -np.diff(far) - 2 * np.sum(y * (x - bar), 1)[1:-1] - 4 * np.sum(dy[:-1] * dx[1:], 1)
    close(energy.lemma_slack, lemma - squared(dx[1:]) - 3 * squared(dy[:-1]))
    assert energy.holds
    assert energy.first_violation is None
    close(
        sd.lyapunov(sd.iterate(run.method, BOX, X0, 30, x_prev=[0, 0], save_every=7)).slack, energy.slack[::7]
    )


def test_dr_against_numpy():
    run = sd.iterate(methods.douglas_rachford(2, h=1.5), BOX, X0, 30)
    V = squared(run.z - BOX.solution)
    close(sd.lyapunov(run).slack, -np.diff(V) - (2 / 1.5 - 1) * squared(np.diff(run.z, axis=0)), 1e-13)


@pytest.mark.parametrize("flow", [sd.ShadowFlow(0.25), sd.DRFlow(0.25)])
def test_flows_take_the_velocity_from_the_field(flow):
    path = sd.integrate(flow, CUBIC, X0, ts=[0, 0.5, 3, 40])
    energy, dz = sd.lyapunov(path), path.feasible - path.x
    x = energy.solution
    close(R @ x + Q + x**3, 0)
    close(energy.values, squared(path.z - x), 1e-13)
    close(energy.slack, -np.sum((path.z - x + dz) * dz + path.y * (path.x - x), 1), 1e-12)
    assert energy.holds
    assert energy.slack[0] > 0.1


def test_the_inequality_can_fail():
    with pytest.warns(UserWarning):
        run = sd.iterate(methods.shadow_dr(0.4), problems.counterexample(), steps=60)
    energy = sd.lyapunov(run)
    assert not energy.holds
    assert energy.first_violation == np.argmax(np.diff(energy.values) > 0)
    assert "fails first at t = 1" in str(energy)
    assert (energy.lemma_slack > -1e-12 * energy.values[1:]).all()
    not_monotone = sd.Inclusion(op.Zero(), op.Custom(lambda x: R @ x - 1e-6 * x), solution=[0, 0])
    assert not sd.lyapunov(sd.iterate(methods.douglas_rachford(1), not_monotone, X0, 5)).holds
    swapped = sd.Inclusion(not_monotone.B, not_monotone.A, solution=[0, 0])
    assert not sd.lyapunov(sd.integrate(sd.DRFlow(1), swapped, X0, 5)).holds


@given(st.integers(0, 2**32), st.sampled_from([1e-6, 1, 1e6]), st.floats(0.01, 0.333))
def test_the_theorems_hold_down_to_round_off_at_any_scale(seed, scale, lam):
    rng = np.random.default_rng(seed)
    B = op.Linear(random_monotone(rng, 3), scale * rng.standard_normal(3))
    problem, x0 = sd.Inclusion(op.Box(-scale, scale), B), 3 * scale * rng.standard_normal(3)
    for scheme in (methods.shadow_dr(lam), methods.douglas_rachford(100 * lam, 1.9)):
        assert sd.lyapunov(sd.iterate(scheme, problem, x0, 2000)).holds
    assert sd.lyapunov(sd.integrate(sd.ShadowFlow(lam), problem, x0, 500)).holds


def test_a_set_valued_b_gets_its_own_y():
    problem = sd.Inclusion(op.Linear(1, offset=-0.5), op.L1Norm(), solution=0)  # ȳ = λ/2, inside ∂|0|
    run = sd.iterate(methods.douglas_rachford(2), problem, z0=5, steps=3)
    close(sd.lyapunov(run).values, (run.z - 1) ** 2, 1e-12)


def test_it_says_why_there_is_none():
    with pytest.raises(ValueError, match="No theorem"):
        sd.lyapunov(sd.iterate(methods.forward_backward(0.25), BOX, X0, 3))
    with pytest.raises(ValueError, match="is not one"):
        sd.lyapunov(sd.iterate(methods.shadow_dr(0.25), sd.Inclusion(BOX.A, BOX.B, [0, 0]), X0, 3))
    for A, B in [(op.Ball(1, [3, 0]), op.Ball(1)), (op.Zero(), op.Linear(np.zeros((2, 2)), [1, 0]))]:
        with pytest.raises(ValueError, match="no solution"):
            sd.lyapunov(sd.iterate(methods.douglas_rachford(1), sd.Inclusion(A, B), z0=X0, steps=9))


class Descent(sd.Scheme):
    """Gradient descent has k·λ·(f(x) − f̄) + ½‖x − x̄‖² falling. `leak` adds a true rise at each step."""

    lam: float
    offset: float = 0.0
    weight: float = 1.0
    leak: float = 0.0

    def step(self, A, B, x):
        return x - self.lam * B(x)

    def lyapunov(self, s, solution):
        gap = (s.B.value(s.x) + self.offset) - (s.B.value(solution.x) + self.offset)
        return self.weight * (s.t * self.lam * gap + jnp.sum((s.x - solution.x) ** 2) / 2 + self.leak * s.t)


@pytest.mark.parametrize("weight", [1e-20, 1.0, 1e20])
@pytest.mark.parametrize("offset, miss, leak", [(0, 0, 1e-9), (1e8, 0, 1e-3), (0, 1e-6, 1e-9)])
def test_round_off_inside_v_is_no_violation_and_a_small_rise_is(weight, offset, miss, leak):
    problem = sd.Inclusion(op.Zero(), op.Quadratic(np.diag([1, 0.1]), [-3, 0.7]), [3, -7 + miss])
    for every in (1, 10):
        for rise in (0.0, leak):
            run = sd.iterate(Descent(0.9, float(offset), weight, rise), problem, X0, 600, save_every=every)
            assert sd.lyapunov(run).holds == (rise == 0)
    text = repr(sd.lyapunov(run))
    assert text.startswith("Descent: V goes from ")
    assert "V does not rise: fails" in text


class Spring(sd.Flow):
    """Its energy is constant without friction, and V does not mention the solution."""

    friction: float

    def equation(self, A, B, x, dx, ddx):
        return ddx, -self.friction * dx - B(x)

    def lyapunov(self, s, solution):
        return s.B.value(s.x) + 1e4 + jnp.sum(s.dx**2) / 2


@pytest.mark.parametrize(
    "options",
    [{}, dict(rtol=1e-3, atol=1e-3), dict(ts=[0, 1, 500]), dict(dt=0.05, solver=diffrax.Euler())],
)
def test_solver_error_is_no_violation_and_a_small_gain_is(options):
    problem = sd.Inclusion(op.Zero(), op.Quadratic(np.diag([1, 0.1]), [-3, 0.7]), [3, -7])
    options = options if "ts" in options else options | dict(t_end=50)
    for friction in (0.0, 0.5, -1e-7):
        assert sd.lyapunov(sd.integrate(Spring(friction), problem, X0, **options)).holds == (friction >= 0)


def test_each_part_of_a_continued_run_is_allowed_its_own_solver_error():
    problem = sd.Inclusion(op.Zero(), op.Quadratic(np.diag([1, 0.1]), [-3, 0.7]), [3, -7])
    for friction in (0.0, -1e-7):  # Euler's steps gain energy in both, and the flow only in the second
        rough = sd.integrate(Spring(friction), problem, X0, 50, dt=0.05, solver=diffrax.Euler())
        whole = sd.integrate(Spring(friction), problem, rough, 60)
        assert sd.lyapunov(whole).holds == (friction == 0)
