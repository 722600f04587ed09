"""Systems with time, an anchor, a forcing term, or no formula. The values are from SciPy's DOP853."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import shadowdr as sd
from shadowdr import operators as op

Q = np.diag([1, 0.1])
bowl = sd.Inclusion(op.Zero(), op.Linear(Q), x0=[1, 1])
rotation = sd.Inclusion(op.Zero(), op.Linear([[0, 1], [-1, 0]]), x0=[1, 1])


class Vanishing(sd.Flow):
    def equation(self, A, B, t, x, dx, ddx):
        return ddx + 3 / t * dx, -B(x)


class Anchored(sd.Flow):
    def equation(self, A, B, t, x0, x, dx):
        return dx, (x0 - x) / t - B(x)


class Forced(sd.Flow):
    f: Callable | np.ndarray

    def equation(self, A, B, x, dx):
        return dx, self.f - B(x)


class Called(sd.Flow):
    f: Callable

    def equation(self, A, B, t, x, dx):
        return dx, self.f(t) - B(x)


class Drag(sd.Flow):
    def equation(self, A, B, x, dx, ddx):
        return ddx, -jnp.linalg.norm(dx) * dx - B(x)


def circling(t):
    return jnp.array([jnp.sin(t), jnp.cos(t)])


SYSTEMS = dict(
    vanishing=(Vanishing(), bowl, 1, 20, [0.0071708749, -0.0655435709]),
    anchored=(Anchored(), rotation, 1, 20, [0.0488704618, 0.0649877210]),
    forced=(Forced(circling), bowl, 0, 5, [-0.6111863096, -0.3748664909]),
    called=(Called(circling), bowl, 0, 5, [-0.6111863096, -0.3748664909]),
    drag=(Drag(), bowl, 0, 5, [-0.0356493893, 0.4011244252]),
)


@pytest.mark.parametrize("name", SYSTEMS)
def test_flow_has_its_known_value_and_its_scheme_has_order_one(name):
    flow, problem, t0, t_end, value = SYSTEMS[name]
    assert sd.integrate(flow, problem, t0=t0, t_end=t_end).x[-1] == pytest.approx(value, abs=1e-7)
    errors = []
    for h in (0.002, 0.001):
        run = sd.iterate(sd.discretize(flow, h=h), problem, t0=t0, steps=round((t_end - t0) / h))
        assert run.t[-1] == pytest.approx(t_end)
        errors.append(np.linalg.norm(run.x[-1] - value))
    assert errors[0] / errors[1] == pytest.approx(2, abs=0.05)


def test_vanishing_damping_from_near_zero():
    run = sd.integrate(Vanishing(), bowl, t0=1e-6, t_end=20)
    assert run.x[-1] == pytest.approx([0.0066833124, -0.0637932314], abs=1e-7)


def test_singular_start_points_to_t0():
    with pytest.raises(ValueError, match="t0"):
        sd.integrate(Vanishing(), bowl, t_end=20)
    with pytest.raises(ValueError, match="t0"):
        sd.iterate(sd.discretize(Anchored(), h=0.1), rotation, steps=10)


def test_backward_anchored_scheme_is_halperns_with_a_resolvent():
    x = x0 = np.ones(2)
    for k in range(1, 8):
        x = np.linalg.solve((1 + 1 / k) * np.eye(2) + 0.5 * np.array([[0, 1], [-1, 0]]), x + x0 / k)
    run = sd.iterate(sd.discretize(Anchored(), "backward", h=0.5), rotation, steps=7)
    assert run.x[-1] == pytest.approx(x, abs=1e-14)


def test_continued_runs_keep_their_anchor_and_time():
    flow, _, _, _, value = SYSTEMS["anchored"]
    half = sd.integrate(flow, rotation, t0=1, t_end=7)
    assert sd.integrate(flow, rotation, half, t_end=20).x[-1] == pytest.approx(value, abs=1e-7)
    scheme = sd.discretize(flow, h=0.1)
    whole, half = (sd.iterate(scheme, rotation, t0=1, steps=steps) for steps in (30, 10))
    again = sd.iterate(scheme, rotation, half, steps=20)
    assert again.x == pytest.approx(whole.x, abs=1e-14)
    assert again.t == pytest.approx(whole.t)


def test_sweeps_start_at_t0_and_take_any_flow():
    for name in ("anchored", "drag"):
        flow, problem, t0, t_end, value = SYSTEMS[name]
        grid = sd.sweep(flow, problem, over=dict(x0=[[1, 1], [-1, -1]]), t0=t0, t_end=t_end)
        assert grid.x == pytest.approx(np.outer([1, -1], value), abs=1e-7)
    scheme = sd.discretize(Anchored(), h=0.1)
    grid = sd.sweep(scheme, rotation, over=dict(h=[0.1, 0.5]), t0=1, t_end=4)
    assert grid.t == pytest.approx([4, 4])
    assert grid.x[0] == pytest.approx(sd.iterate(scheme, rotation, t0=1, steps=30).x[-1], abs=1e-13)


def test_an_anchored_flow_that_passes_the_solution_has_not_converged():
    # The residual is about 2√2·|sin(t/2)|/t, and the speed where that vanishes is √2/t.
    run = sd.integrate(Anchored(), rotation, t0=1e-6, t_end=1000, tol=0.01)
    assert run.status == "converged"
    assert run.t[-1] > 140


def test_a_field_may_hold_a_vector():
    push = np.array([2, -0.3])
    rest = np.linalg.solve(Q, push)
    run = sd.integrate(Forced(push), bowl, t_end=3)
    assert run.x[-1] == pytest.approx(rest + np.exp(-3 * np.diag(Q)) * (1 - rest), abs=1e-7)
    with pytest.raises(ValueError, match="shape"):
        sd.integrate(Forced(np.ones(3)), bowl, t_end=3)


def test_a_short_pulse_in_time_is_not_stepped_over():
    class Kicked(sd.Flow):
        def equation(self, A, B, t, x, dx):
            return dx, jnp.where((t > 30) & (t < 30.02), 50.0, 0.0) - B(x)

    rates = np.diag(Q)
    exact = np.exp(-40 * rates) + 50 / rates * (np.exp(-9.98 * rates) - np.exp(-10 * rates))
    assert sd.integrate(Kicked(), bowl, t_end=40).x[-1] == pytest.approx(exact, abs=1e-7)


def test_step_takes_its_index_time_and_start():
    class Nesterov(sd.Scheme):
        h: float

        def step(self, A, B, k, t, x0, x, x_prev):
            ahead = x + (k - 1) / (k + 2) * (x - x_prev)
            return dict(x=ahead - self.h**2 * B(ahead) + (x0 - x) / t)

    x = before = np.ones(2)
    for k in range(9):
        ahead = x + (k - 1) / (k + 2) * (x - before)
        x, before = ahead - 0.25 * Q @ ahead + (1 - x) / (2 + 0.5 * k), x
    assert sd.iterate(Nesterov(0.5), bowl, t0=2, steps=9).x[-1] == pytest.approx(x, abs=1e-14)
    assert "x0" in Nesterov(0.5).formula()
    with pytest.raises(ValueError, match="fixed parameters"):
        sd.certify(Nesterov(0.5), B=sd.Monotone(lipschitz=1))


def test_noise_from_a_key_with_k_folded_in():
    class Noisy(sd.Scheme):
        def step(self, A, B, k, x):
            return dict(x=x - 0.1 * B(x) + jax.random.normal(jax.random.fold_in(jax.random.key(0), k), (2,)))

    x = np.ones(2)
    for k in range(4):
        x = x - 0.1 * Q @ x + jax.random.normal(jax.random.fold_in(jax.random.key(0), k), (2,))
    assert sd.iterate(Noisy(), bowl, steps=4).x[-1] == pytest.approx(np.asarray(x), abs=1e-14)


@pytest.mark.parametrize("name", ["t", "k", "x0", "C"])
def test_a_point_that_the_method_holds_keeps_its_name(name):
    code = f"""class Own(sd.Scheme):
        def start(self, A, B, x): return dict({name}=3 * x)
        def step(self, A, B, x, {name}): return dict(x=x - 0.1 * B(x) + {name}, {name}={name} / 2)"""
    exec(code, names := dict(sd=sd))
    x, own = np.ones(2), 3 * np.ones(2)
    for _ in range(3):
        x, own = x - 0.1 * Q @ x + own, own / 2
    run = sd.iterate(names["Own"](), bowl, steps=3)
    assert run.x[-1] == pytest.approx(x, abs=1e-14)
    assert list(run.t) == [0, 1, 2, 3]


def test_a_flow_without_a_formula_on_many_unknowns():
    rates = np.geomspace(1e-2, 10, 1000)
    problem, x0 = sd.Inclusion(op.Zero(), op.Custom(lambda x: rates * x)), np.cos(np.arange(1000))

    def field(t, s):
        return np.r_[s[1000:], -np.linalg.norm(s[1000:]) * s[1000:] - rates * s[:1000]]

    exact = solve_ivp(field, (0, 3), np.r_[x0, 0 * x0], "DOP853", rtol=1e-11, atol=1e-12).y[:1000, -1]
    assert sd.integrate(Drag(), problem, x0, t_end=3).x[-1] == pytest.approx(exact, abs=1e-7)


def test_without_a_formula_the_highest_derivative_must_stand_alone():
    class Tangled(sd.Flow):
        def equation(self, A, B, x, dx):
            return dx * jnp.linalg.norm(dx), -B(x)

    with pytest.raises(TypeError, match="alone on the left"):
        sd.integrate(Tangled(), bowl, t_end=1)
