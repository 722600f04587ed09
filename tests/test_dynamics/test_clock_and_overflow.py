"""An integration ends, agrees with SciPy, and does not depend on where the clock starts."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from known import BOX, close
from scipy.integrate import solve_ivp
from scipy.optimize import rosen_der

import shadowdr as sd
from shadowdr import operators as op

DESCENT = sd.GradientFlow()


def ends(problem, start, **options):
    """The last x of one run: alone, under jit and in a sweep."""
    alone = sd.integrate(DESCENT, problem, start, **options)
    jitted = jax.jit(lambda x0: sd.integrate(DESCENT, problem, x0, **options))(np.array(start))
    grid = sd.sweep(DESCENT, problem, over=dict(x0=[start]), **options)
    assert [alone.status, jitted.status, grid.status[0]] == ["finished"] * 3
    return np.array([alone.x[-1], jitted.x[-1], grid.x[0]])


def test_a_first_step_that_overflows_is_tried_again_shorter():
    quartic = sd.Inclusion(op.Zero(), op.Custom(lambda x: x**3))
    starts = np.array([200, 1e5, 1e60])
    close(ends(quartic, starts, t_end=1), np.tile((2 + starts**-2) ** -0.5, (3, 1)), 1e-8)


def test_rosenbrock_from_afar():
    valley = op.Gradient(lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, monotone=False)
    exact = solve_ivp(lambda t, x: -rosen_der(x), (0, 1), [10, 10], "Radau", rtol=1e-11, atol=1e-11).y[:, -1]
    close(ends(sd.Inclusion(op.Zero(), valley), [10.0, 10.0], t_end=1), np.tile(exact, (3, 1)), 1e-7)


def test_steps_far_shorter_than_the_clock_shows():
    barrier = sd.Inclusion(op.Zero(), op.LogBarrier(1e40))  # x² grows by 2e40 in a unit of time
    close(ends(barrier, [1e3], t0=7, t_end=8) / 2e40**0.5, 1, 1e-8)


@pytest.mark.parametrize("options", [{}, dict(solver=diffrax.Euler(), dt=0.125)])
def test_a_late_clock_changes_nothing(options):
    early, late = (
        sd.integrate(sd.ShadowFlow(0.3), BOX, t0=t0, ts=t0 + np.arange(9) / 2, **options) for t0 in (0, 2**40)
    )
    assert late.stats == early.stats
    close(late.x, early.x, 0)


def test_a_schedule_reads_the_clock():
    flow = sd.DRFlow(1.0, lambda t: jnp.where(t < 1001, 0.5, 2.0))  # ż = −θz/2
    path = sd.integrate(flow, sd.Inclusion(op.Zero(), op.Linear(1.0)), [1.0], t0=1000, t_end=1003)
    close(path.x[-1], np.exp(-2.25), 1e-9)


def test_gaps_and_step_counts_on_a_late_clock():
    early, late = (sd.compare(BOX, lam=0.3, h=1e-4, t0=t0, t_end=t0 + 0.01) for t0 in (0, 1.7e9))
    close(late.gaps["DR"], early.gaps["DR"], 1e-11)
    grid = sd.sweep(sd.methods.douglas_rachford(0.3), BOX, over=dict(h=[1e-4]), t0=1.7e9, t_end=1.7e9 + 0.01)
    close(grid.x[0], early["DR"].x[-1])
    with pytest.raises(ValueError, match="tell times apart"):
        sd.compare(BOX, h=1e-7, t0=1.7e9, t_end=1.7e9 + 0.001)


def test_a_first_time_that_misses_t0_by_round_off_is_t0():
    for first in np.nextafter(0.7, [0, 1]):
        assert sd.integrate(sd.ShadowFlow(0.3), BOX, t0=0.7, ts=[first, 1]).t.tolist() == [0.7, 1]
    with pytest.raises(ValueError, match="earlier t0"):
        sd.integrate(sd.ShadowFlow(0.3), BOX, t0=0.7, ts=[0.69, 1])
