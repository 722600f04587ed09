"""In other units, or far from the origin, a problem gives the same gaps and verdicts, or says it cannot."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from known import BOX, X0, Q, R, close

import shadowdr as sd
from shadowdr import methods, plots
from shadowdr import operators as op

SHADOW = methods.shadow_dr(0.25)
PLACES = [(1e-9, 0.0), (1e-20, 0.0), (1.0, 1e7), (1e-6, 1.0)]


def moved(scale=1.0, shift=0.0, width=1.0, push=1.0):
    """The box problem, for shift + scale·x."""
    box = op.Box(shift - width * scale, shift + width * scale)
    return sd.Inclusion(box, op.Linear(R, push * scale * Q - R @ [shift, shift]), x0=shift + scale * X0)


@pytest.mark.parametrize(("scale", "shift"), PLACES)
def test_gaps_orders_and_kinks(scale, shift):
    unit, other = (sd.compare(problem, h=0.01, t_end=5) for problem in (moved(), moved(scale, shift)))
    assert other.gaps["DR"].max() / scale == pytest.approx(unit.gaps["DR"].max(), rel=1e-3)
    ax = plots.order(methods.douglas_rachford(0.3), moved(scale, shift))
    assert float(ax.get_legend_handles_labels()[1][0].removeprefix("DR, order ")) == pytest.approx(
        1, abs=0.02
    )
    assert not sd.linearize(SHADOW, moved(scale, shift)).on_kink


def test_a_gap_that_is_mostly_error_is_called_uncertain():
    assert "uncertain" not in str(sd.compare(moved(), h=0.01, t_end=5))
    assert "gap of DR is uncertain" in str(sd.compare(moved(), h=0.01, t_end=5, rtol=1e-2, atol=1e-2))
    ax = plots.order(methods.douglas_rachford(0.3), moved(shift=1e13))
    assert "no order" in ax.get_legend_handles_labels()[1][0]


@pytest.mark.parametrize(("scale", "shift"), [(1.0, 0.0), *PLACES])
def test_a_run_goes_on_only_on_its_own_problem(scale, shift, tmp_path):
    live = sd.iterate(SHADOW, moved(scale, shift), steps=8)
    sd.save(live, tmp_path / "run.npz", lyapunov=False)
    whole = sd.iterate(SHADOW, moved(scale, shift), steps=10)
    for run in (live, sd.load(tmp_path / "run.npz")):
        close(sd.iterate(SHADOW, moved(scale, shift), run, 2).x, whole.x, 0)
        for other in (moved(scale, shift, width=4), moved(scale, shift, push=2)):
            with pytest.raises(ValueError, match="another problem"):
                sd.iterate(SHADOW, other, run, 2)


def test_a_run_goes_on_only_with_its_own_schedule():
    def flow(slope):
        return sd.DRFlow(0.3, lambda t: 1 + slope * (2 - t))

    path = sd.integrate(flow(0.1), BOX, t_end=2)
    assert sd.integrate(flow(0.1), BOX, path, 3).t[-1] == 3
    with pytest.raises(ValueError, match="another function of t"):
        sd.integrate(flow(0.2), BOX, path, 3)


@pytest.mark.parametrize("method", [methods.forward_backward(1e-9), sd.DRFlow(1e-9)])
def test_round_off_does_not_meet_tol(method):
    far = sd.Inclusion(op.Zero(), op.Linear(1.0, -1e8), x0=[1e8 + 3])  # the residual is 3, and shows as 0
    run, length = (
        (sd.integrate, dict(t_end=9)) if isinstance(method, sd.Flow) else (sd.iterate, dict(steps=9))
    )
    with pytest.warns(UserWarning, match="only through round-off"):
        assert run(method, far, tol=1e-6, **length).status == "max_steps"
    with pytest.warns(UserWarning, match="only through round-off in 1 of 1"):
        assert sd.sweep(method, far, over=dict(lam=[1e-9]), tol=1e-6, **length).status[0] == "max_steps"
    assert jax.jit(lambda x0: run(method, far, x0, tol=1e-6, **length).status == "max_steps")(far.x0)


def test_a_residual_that_cancels_warns_without_tol():
    run = sd.iterate(methods.shadow_dr(lambda t: 0.3 * 0.5**t), BOX, [0.5, 0.5], 80)
    with pytest.warns(UserWarning, match="residual is lost in round-off from t = 5"):
        assert run.residual[-1] == 0
    with pytest.warns(UserWarning, match="residual is lost in round-off in 1 of 2"):
        sd.sweep(SHADOW, BOX, [0.5, 0.5], steps=500, over=dict(lam=[1e-20, 0.25]))


class Pushed(sd.Flow):
    size: float

    def equation(self, A, B, t, x, dx):
        return dx, self.size * (jnp.sin(t) + 1 - jnp.cos(t)) - B(x)  # from 0, x = size·(1 − cos t)


def test_a_driven_run_that_is_still_for_an_instant_has_not_converged():
    spring = sd.Inclusion(op.Zero(), op.Linear(1.0), x0=[0.0])
    options = dict(t_end=4 * np.pi, tol=0.01)
    assert sd.integrate(Pushed(1), spring, **options).status == "max_steps"
    assert sd.integrate(Pushed(0), spring, **options).t.tolist() == [0]
    grid = sd.sweep(Pushed(1), spring, over=dict(size=[0, 1]), **options)
    assert list(grid.status) == ["converged", "max_steps"]


def test_nor_has_a_driven_scheme():
    class Shaken(sd.Scheme):
        def step(self, A, B, k, x):
            return x - B(x) / 2 + jnp.sin(k / 5)

    spring = sd.Inclusion(op.Zero(), op.Linear(1.0), x0=[0.0])
    assert sd.iterate(Shaken(), spring, steps=100, tol=1e-6).status == "max_steps"
