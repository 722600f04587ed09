"""From a scheme back to its flow."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import shadowdr as sd
from dynamics.problems.inclusions import problem_of
from dynamics.runs.fitting import fitted
from dynamics.velocities import velocity
from shadowdr import methods, plots, problems
from shadowdr import operators as op

R = np.array([[0.0, 1.0], [-1.0, 0.0]])
X0 = np.array([1, 0.75])
CUBIC = op.Custom(lambda x: R @ x + jnp.array([0.5, -0.25]) + x**3 / 4)
SMOOTH = sd.Inclusion(op.Linear(np.eye(2), [-1, 0]), CUBIC, x0=X0)
FREE = sd.Inclusion(op.Zero(), CUBIC, x0=X0)
M = np.array([[0.3, 1.0], [-0.8, 0.1]])
LINEAR = sd.Inclusion(op.Zero(), op.Linear(M), x0=X0)
BARRIER = op.Custom(resolvent=lambda u, lam: (u + jnp.sqrt(u**2 + 4 * lam)) / 2)  # of −log u
SADDLE = sd.Saddle(BARRIER, op.Quadratic(1), K=[[1, 2], [0, 1]], x0=([1, 2], [0.5, 0]))


class HeavyBall(sd.Scheme):
    h: float
    beta: float = 0.5

    def step(self, A, B, x, x_prev):
        return x + self.beta * (x - x_prev) - self.h * B(x)


class Nesterov(sd.Scheme):
    """Its memory is a point of its own, which rests at x."""

    h: float

    def start(self, A, B, x):
        return dict(w=x)

    def step(self, A, B, x, w):
        new = w - self.h * B(w)
        return dict(x=new, w=new + (new - x) / 2)


class Driven(sd.Scheme):
    """Implicit in A, not linear, and dependent on time."""

    h: float

    def step(self, A, B, t, x):
        return A.resolvent(x - self.h * jnp.sin(B(x) + t), self.h)


def gap(scheme, problem, order=2, step="h", t_end=5, **options):
    flow = sd.continuous(scheme, order, step=step)
    return sd.compare(problem, flow=flow, schemes=scheme, t_end=t_end, **options).gaps[scheme.name].max()


def field(flow, problem, **others):
    """ẋ at X0."""
    operators = problem_of(problem).bound(X0.shape, "x0")
    form = fitted(flow, operators)
    return jax.jit(lambda held: velocity(form, operators, 0.0, held).points["x"])(dict(x=X0, **others))


def orders(ax):
    return [float(label.rsplit("order ", 1)[1]) for label in ax.get_legend_handles_labels()[1]]


@pytest.mark.parametrize(
    ("method", "first", "end", "gaps"),
    [
        (methods.douglas_rachford, [-0.2654553, 0.0175610], [0.2617614, 0.6038200], [7.5e-4, 1.9e-4]),
        (methods.shadow_dr, [-0.2592399, 0.0147217], [0.2671172, 0.6012819], [2.1e-4, 4.8e-5]),
    ],
)
def test_the_corrected_flows_of_dr_and_shadow_dr(method, first, end, gaps):
    flow = sd.continuous(method(0.25, 0.25), order=2)
    assert field(flow, SMOOTH) == pytest.approx(first, abs=1e-7)
    assert sd.integrate(flow, SMOOTH, t_end=5).x[-1] == pytest.approx(end, abs=1e-7)
    assert [gap(method(0.25, h), SMOOTH) for h in (1 / 4, 1 / 8)] == pytest.approx(gaps, rel=0.03)
    ax = plots.order(method(0.25), SMOOTH, hs=[1 / 32, 1 / 64])
    assert orders(ax) == pytest.approx([1, 2], abs=0.1)


def test_the_limit_is_the_shadow_flow():
    path = sd.integrate(sd.continuous(methods.douglas_rachford(0.25, 0.25)), SMOOTH, t_end=5)
    assert path.x[-1] == pytest.approx([0.2755784, 0.6064864], abs=1e-7)


def test_expanding_the_step_agrees_with_expanding_the_stencils():
    class OwnShadowDR(sd.Scheme):
        lam: float
        h: float

        def step(self, A, B, x, y, y_prev):
            x = x + self.h * (A.resolvent(x - y, self.lam) - x) - y + y_prev
            return dict(x=x, y=self.lam * B(x))

    flow = sd.continuous(OwnShadowDR(0.25, 0.25), 2)
    assert field(flow, SMOOTH) == pytest.approx([-0.2592399, 0.0147217], abs=1e-7)


def test_a_memory_that_is_given_is_kept():
    kicked = [gap(methods.shadow_dr(0.25, h), SMOOTH, x_prev=X0) for h in (1 / 4, 1 / 8)]
    assert kicked == pytest.approx([2.1e-2, 1.0e-2], rel=0.05)


@pytest.mark.parametrize(
    ("method", "problem"),
    [
        (lambda h: methods.forward_reflected_backward(0.25, h), SMOOTH),
        (lambda h: methods.shadow_pd(0.3, 0.3, h), SADDLE),
        (HeavyBall, FREE),
        (Driven, SMOOTH),
    ],
    ids=["reflected", "primal-dual", "heavy ball", "driven"],
)
def test_the_gap_to_the_corrected_flow_is_of_order_two(method, problem):
    coarse, fine = (gap(method(h), problem, t_end=2) for h in (1 / 128, 1 / 256))
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.1)


def test_the_order_with_lam_as_the_small_parameter():
    coarse, fine = (gap(methods.extragradient(1 / n), SMOOTH, step="lam", t_end=2 * n) for n in (64, 128))
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize(
    ("scheme", "step", "sign", "speed"),
    [
        (sd.discretize(sd.GradientFlow(), "forward", h=0.1), "h", -1, 1),
        (sd.discretize(sd.GradientFlow(), "backward", h=0.1), "h", 1, 1),
        (methods.extragradient(0.1), "lam", 1, 0.1),
        (methods.forward_reflected_backward(0.1), "lam", 1, 0.1),
    ],
)
def test_reflection_turns_the_correction_of_gradient_descent(scheme, step, sign, speed):
    B = np.asarray(CUBIC(X0))
    expected = -B + sign * 0.05 * (R + np.diag(0.75 * X0**2)) @ B
    assert field(sd.continuous(scheme, 2, step=step), FREE) == pytest.approx(speed * expected, abs=1e-12)


@pytest.mark.parametrize("order", [1, 2])
def test_a_linear_scheme_agrees_with_the_logarithm_of_its_matrix(order):
    errors = []
    for h in (1 / 128, 1 / 256):
        S = np.eye(2) - h * 0.25 * np.linalg.solve(np.eye(2) + 0.25 * M, M)
        found = field(sd.continuous(methods.douglas_rachford(0.25, h), order), LINEAR)
        errors.append(np.linalg.norm(found - scipy.linalg.logm(S) / h @ X0))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.01)


def test_a_momentum_agrees_with_the_logarithm_of_its_slow_root():
    # The root near 1 of S² = (1 − hM)(3S − 1)/2 has log(S)/h = −2M − 4hM² + O(h²).
    expected = -2 * M @ X0 - 0.4 * M @ M @ X0
    assert field(sd.continuous(Nesterov(0.1), 2), LINEAR, w=0 * X0) == pytest.approx(expected, abs=1e-10)


def test_it_prints_what_it_knows():
    def first_line(scheme, order=2):
        return sd.continuous(scheme, order).formula().splitlines()[0]

    assert first_line(methods.shadow_dr(0.3, 0.1)) == "ẋ + ẏ + (h/2)(ẍ − ÿ) = J_λA(x − y) − x"
    assert first_line(methods.douglas_rachford(0.3, 0.1)) == "ẋ + ẏ + (h/2)(ẍ + ÿ) = J_λA(x − y) − x"
    assert first_line(methods.shadow_dr(0.3, 0.1), 1) == sd.ShadowFlow(0.3).formula().splitlines()[0]
    assert "expanded to order 2 in h" in repr(sd.continuous(HeavyBall(0.1), 2))


class Stuck(sd.Scheme):
    h: float

    def step(self, A, B, x):
        return A.resolvent(x - self.h * B(x), 1.0)


class Noisy(sd.Scheme):
    h: float

    def step(self, A, B, key, x):
        return x - self.h * (B(x) + jax.random.normal(key, x.shape))


class Counting(sd.Scheme):
    h: float

    def step(self, A, B, k, x):
        return x - self.h / (k + 1) * B(x)


@pytest.mark.parametrize(
    ("scheme", "why"),
    [
        (Stuck(0.1), "does not become the identity"),
        (HeavyBall(0.1, beta=1.0), "does not die out"),
        (methods.inertial_dr(0.3, 1.0, 0.1), "does not die out"),
        (methods.extragradient(0.1), "step="),
        (Counting(0.1), "not on k"),
        (Noisy(0.1), "is random"),
    ],
)
def test_a_scheme_with_no_flow_is_refused(scheme, why):
    with pytest.raises(ValueError, match=why):
        sd.continuous(scheme)


def test_a_problem_on_which_it_has_none_is_refused():
    with pytest.raises(ValueError, match="does not die out"):
        sd.integrate(sd.continuous(methods.shadow_dr(1.5, 0.1), 2), SMOOTH, t_end=1)
    with pytest.raises(ValueError, match="set-valued"):
        sd.integrate(sd.continuous(methods.extragradient(0.1), step="lam"), problems.box(), t_end=1)


def test_a_run_finishes_where_it_slides_along_a_kink():
    flow = sd.continuous(methods.douglas_rachford(0.3), 2)
    path = sd.integrate(flow, problems.box(), [1.4, 0.1], t_end=300, max_steps=20_000)  # it slides at t = 2.5
    assert path.status == "finished"
    assert path.residual[-1] < 1e-6


def test_it_sweeps_saves_and_goes_on(tmp_path):
    end = [0.2671172, 0.6012819]
    flow = sd.continuous(methods.shadow_dr(0.25, 0.25), 2)
    swept = sd.sweep(flow, SMOOTH, over={"lam": [0.25, 2.0]}, t_end=5)
    assert swept.x[0] == pytest.approx(end, abs=1e-6)
    assert swept.status[1] != "finished"  # its memory grows
    sd.save(sd.integrate(flow, SMOOTH, t_end=2), tmp_path / "path.npz")
    path = sd.integrate(flow, SMOOTH, sd.load(tmp_path / "path.npz"), t_end=5)
    assert path.x[-1] == pytest.approx(end, abs=1e-6)


@pytest.mark.parametrize("scheme", [methods.shadow_dr(0.25, 0.1), HeavyBall(0.1)], ids=["derived", "own"])
def test_a_large_problem_forms_no_jacobian(scheme):
    B = op.Custom(lambda x: jnp.tanh(x) + jnp.roll(x, 1) - jnp.roll(x, -1))
    problem = problem_of(sd.Inclusion(op.Zero(), B)).bound((1000,), "x0")
    form = fitted(sd.continuous(scheme, 2), problem)
    program = str(jax.make_jaxpr(lambda x: velocity(form, problem, 0.0, dict(x=x)).points)(np.ones(1000)))
    assert "f64[1000]" in program
    assert re.findall(r"f64\[[\d,]*\d{4},[\d,]*\d{4}", program) == []


def test_the_figure_takes_a_flow_that_depends_on_h():
    class ByHand(sd.Flow):
        h: float

        def equation(self, A, B, x, dx):
            return dx, -B(x) - self.h / 2 * B(B(x))

    descent = sd.discretize(sd.GradientFlow(), h=0.1)
    for flow in (ByHand(0.1), lambda h: ByHand(h)):
        ax = plots.order(descent, LINEAR, flow=flow, hs=[1 / 32, 1 / 64])
        assert orders(ax) == pytest.approx([2], abs=0.05)


def test_a_step_that_clips_is_followed_only_until_the_clip_acts():
    class Clipped(sd.Scheme):
        h: float

        def step(self, A, B, x):
            return jnp.clip(x - self.h * B(x), -1.1, 1.1)

    rotation = sd.Inclusion(op.Zero(), op.Linear(R), x0=X0)
    with pytest.warns(UserWarning, match="stopped at t = 0.4"):
        ax = plots.order(Clipped(0.1), rotation, hs=[1 / 32, 1 / 64])
    assert ax.get_legend_handles_labels()[1][0].startswith("Clipped against h/2, order")


def test_a_second_order_scheme_starts_on_its_flow():
    class Damped(sd.Flow):
        def equation(self, A, B, x, dx, ddx):
            return ddx + dx / 2, -B(x)

    central = sd.discretize(Damped(), "central", h=0.1)
    ax = plots.order(central, LINEAR, hs=[1 / 32, 1 / 64])
    assert orders(ax) == pytest.approx([2], abs=0.05)
