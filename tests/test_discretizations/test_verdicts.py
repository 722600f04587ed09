"""`converged` and `diverged` are claims, and so is what x, y and z mean."""

import jax.numpy as jnp
import numpy as np
import pytest
from known import BOX, close

import shadowdr as sd
from shadowdr import methods
from shadowdr import operators as op


def spring(stiffness=1.0):
    return sd.Inclusion(op.Zero(), op.Linear(stiffness), x0=[1.0])


class Oscillator(sd.Flow):
    mass: float
    gamma: float

    def equation(self, A, B, x, dx, ddx):
        return self.mass * ddx + self.gamma * dx, -B(x)


class HeavyBall(sd.Scheme):
    alpha: float
    beta: float

    def step(self, A, B, x, x_prev):
        return x + self.beta * (x - x_prev) - self.alpha * B(x)


@pytest.mark.parametrize("stiffness", [1e-4, 1, 100])
def test_passing_through_a_solution_is_not_converging(stiffness):
    problem, period, tol = spring(stiffness), 6.3 / stiffness**0.5, 0.02 * stiffness
    assert sd.integrate(Oscillator(1, 0), problem, t_end=30 * period, tol=tol).status == "max_steps"
    assert sd.iterate(HeavyBall(1e-4 / stiffness, 1), problem, steps=5000, tol=tol).status == "max_steps"
    gamma = 0.3 / period  # the amplitude is exp(−γt/2)
    damped = sd.integrate(Oscillator(1, gamma), problem, t_end=100 * period, tol=tol)
    assert damped.status == "converged"
    assert 0.01 < np.exp(-gamma * damped.t[-1] / 2) < 0.03


def test_a_start_at_the_solution_must_be_at_rest():
    thrown = sd.integrate(Oscillator(1, 0), spring(), [0.0], 1, velocity=[1.0], tol=1e-3)
    assert thrown.status == "max_steps"
    scheme = methods.shadow_dr(0.3)
    assert sd.iterate(scheme, BOX, BOX.solution, 1000, tol=1e-9).stats["steps"] == 0
    pushed = sd.iterate(scheme, BOX, BOX.solution, 1000, x_prev=[1, 1], tol=1e-9)
    assert pushed.status == "converged"
    assert pushed.stats["steps"] > 100


def test_an_operator_in_a_field_is_not_covered_by_tol():
    class Tilted(sd.Scheme):
        C: op.Operator

        def step(self, A, B, x):
            return x - (B(x) + self.C(x)) / 4

    with pytest.warns(UserWarning, match="knows nothing of the operator C"):
        run = sd.iterate(Tilted(op.Linear(1.0, -2.0)), spring(), [0.0], 100, tol=1e-6)
    assert run.status == "max_steps"
    close(run.x[-1], 1)


def test_a_leading_coefficient_of_zero_is_named():
    with pytest.raises(ValueError, match="ddx: its coefficient mass is 0\\."):
        sd.integrate(Oscillator(0, 1), spring(), t_end=1)
    with pytest.raises(ValueError, match="is 0 by t = 2"):
        sd.integrate(Oscillator(lambda t: 2 - t, 1), spring(), t_end=4)
    with pytest.raises(ValueError, match="newest point"):
        sd.iterate(sd.discretize(Oscillator(0, 1), "backward"), spring(), steps=1)
    for method in (Oscillator(1, 1), sd.discretize(Oscillator(1, 1), "backward", h=0.5)):
        with pytest.warns(UserWarning, match="failed in 1 of 2"):
            grid = sd.sweep(method, spring(), t_end=2, over=dict(mass=[0, 1]))
        assert list(grid.status) == ["inner_solve_failed", "finished"]


def scheme_with(step):
    return type("Mine", (sd.Scheme,), dict(step=step, __annotations__=dict(lam=float)))(0.25)


def test_an_ignored_operator_is_warned_of():
    signed = scheme_with(lambda self, A, B, x: x - self.lam * jnp.sign(B(x)))
    boxed = sd.Inclusion(op.Box(1, 2), op.Linear(1.0), x0=[1.5])
    for run in (
        lambda problem: sd.iterate(signed, problem, steps=1),
        lambda problem: sd.integrate(Oscillator(1, 1), problem, t_end=1),
        lambda problem: sd.iterate(sd.discretize(Oscillator(1, 1)), problem, steps=1),
        lambda problem: sd.sweep(signed, problem, steps=1, over=dict(lam=[1])),
    ):
        with pytest.warns(UserWarning, match="never uses A, but A = Box"):
            run(boxed)
    sd.iterate(signed, sd.Inclusion(op.Box(), op.Linear(1.0)), [1.5], 1)
    with pytest.warns(UserWarning, match="never uses B"):
        sd.iterate(scheme_with(lambda self, A, B, x: A.resolvent(jnp.tanh(x))), boxed, steps=1)


def _momentum_in_y(self, A, B, x, y):
    new = A.resolvent(y - self.lam * B(y), self.lam)
    return dict(x=new, y=new + jnp.tanh(new - x))


def _swapped(self, A, B, z):
    x = A.resolvent(z, self.lam)
    return z + jnp.tanh(B.resolvent(2 * x - z, self.lam) - x)


def _clipped_dr(self, A, B, z):
    x = B.resolvent(z, self.lam)
    return z + jnp.clip(A.resolvent(2 * x - z, self.lam) - x, -9, 9)


def test_y_and_z_keep_their_meanings_in_a_step_that_is_not_linear():
    with pytest.raises(ValueError, match="y that is not λB"):
        sd.iterate(scheme_with(_momentum_in_y), BOX, steps=1)
    with pytest.raises(ValueError, match="never computes"):
        sd.iterate(scheme_with(_swapped), BOX, steps=1)
    close(sd.iterate(scheme_with(_clipped_dr), BOX, steps=3).x[3], (5 / 17, 31 / 34))


def test_an_option_of_compare_reaches_every_method_or_is_refused():
    flow, rotation = sd.InertialDRFlow(0.3, 2), sd.problems.rotation()
    schemes = {h: methods.inertial_dr(0.3, 2, h) for h in (0.02, 0.01)}
    gaps = sd.compare(rotation, flow=flow, schemes=schemes, t_end=2, velocity=[1, -2]).gaps
    close(gaps["0.02"].max() / gaps["0.01"].max(), 2, 0.05)
    stopped = sd.compare(BOX, t_end=1000, tol=1e-3)
    assert [run.status for run in (stopped.flow, *stopped.runs.values())] == ["converged"] * 3
    for options, message in [
        (dict(flow=flow, velocity=[1, 1]), "DR is not one"),
        (dict(flow=flow, x_prev=[1, 1]), "pass velocity="),
        (dict(flow=flow, schemes=schemes, lam=0.1), "drop lam"),
        (dict(max_steps=5), "only the ODE solver"),
        (dict(rtoll=1), "Did you mean 'rtol'"),
    ]:
        with pytest.raises(ValueError, match=message):
            sd.compare(rotation, **options)
