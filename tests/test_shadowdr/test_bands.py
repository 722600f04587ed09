"""Sweeps with `record=`, and their bands."""

import dataclasses
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from known import close

import shadowdr as sd
from shadowdr import methods, plots
from shadowdr import operators as op

M = np.array([[0.5, 1], [-1, 0.5]])
SPIRAL = sd.Inclusion(op.Zero(), op.Linear(M), x0=[1.0, 1.0])


class Noisy(sd.Scheme):
    lam: float
    risk: float = 0.0  # of a step that is not finite
    batch: int = 2

    def step(self, A, B, key, x):
        first, second = jax.random.split(key)
        noise = jax.random.normal(first, x.shape) / self.batch
        return x - self.lam * (B(x) + noise) / (jax.random.uniform(second) >= self.risk)


def error(s):
    return {"error": abs(s.x).max(), "point": s.x}


def over_seeds(scheme, count=50, **others):
    return sd.sweep(scheme, SPIRAL, steps=30, over={"seed": range(count)} | others, record=error)


def labels(ax):
    return ax.get_legend_handles_labels()[1]


@pytest.fixture(scope="module")
def grid():
    return over_seeds(Noisy(0.1))


def test_fifty_seeds_and_their_band_agree_with_a_loop_over_single_runs(grid):
    errors = [abs(sd.iterate(Noisy(0.1), SPIRAL, steps=30, seed=seed).x).max(1) for seed in range(50)]
    close(grid.recorded["error"], errors)
    ax = plots.curve(grid, "error", band=(0.25, 0.8))
    close([line.get_ydata() for line in ax.lines[:3]], np.quantile(errors, [0.5, 0.25, 0.8], axis=0))
    assert labels(ax) == ["Noisy", "25–80% of seeds; line: median"]


def test_other_seeds_and_numbers_compile_nothing(grid, compilations):
    over = {"seed": range(7, 300)}
    again = sd.sweep(Noisy(0.1), SPIRAL, steps=30, over=over, record=lambda s: error(s))
    over_seeds(Noisy(0.2))
    assert not compilations
    close(again.recorded["point"][0], grid.recorded["point"][7])


def test_members_that_diverge_count_as_infinite_and_are_named():
    risky = over_seeds(Noisy(0.1, risk=0.01))
    errors = np.full((50, 31), np.nan)
    for seed in range(50):
        x = sd.iterate(Noisy(0.1, risk=0.01), SPIRAL, steps=30, seed=seed).x
        errors[seed, : len(x)] = abs(x).max(1)
    np.testing.assert_allclose(risky.recorded["error"], errors, rtol=1e-12)
    ax = plots.curve({"a": risky}, "error")
    close(ax.lines[0].get_ydata(), np.median(np.nan_to_num(errors, nan=np.inf), axis=0))
    assert labels(ax)[0] == f"a, {np.isnan(errors[:, -1]).sum()} of 50 diverged"
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == ax.get_ylim()[1]


def test_a_loaded_sweep_draws_the_same(grid, tmp_path):
    sd.save(grid, tmp_path / "a.npz")
    assert json.loads(str(np.load(tmp_path / "a.npz")["shadowdr"]))["version"] == 4
    drawn = [plots.curve(one, "error", against="steps") for one in (grid, sd.load(tmp_path / "a.npz"))]
    close(*([line.get_xydata() for line in ax.lines] for ax in drawn))


def test_another_axis_gives_a_family_with_a_colour_bar():
    family = over_seeds(Noisy(0.1), 5, lam=[0.01, 0.03, 0.1, 0.3])
    ax = plots.curve(family, "error")
    medians = [line.get_ydata() for line in ax.lines[1::3]]
    close(medians, np.median(family.recorded["error"], axis=0))
    assert ax.figure.axes[1].get_ylabel() == r"$\lambda$"
    assert ax.figure.axes[1].get_yscale() == "log"


def test_a_member_that_meets_tol_keeps_its_last_value():
    scheme = methods.forward_backward(0.4)
    options = dict(steps=45, tol=0.1, save_every=10, t0=2, record=lambda s: s.residual)
    swept = sd.sweep(scheme, SPIRAL, over={"h": [1, 0.5]}, history=True, **options)
    alone = sd.iterate(scheme, SPIRAL, **options)
    assert swept.status.tolist() == ["converged", "converged"]
    close(swept.recorded_t, 2 + np.outer([1, 0.5], [0, 10, 20, 30, 40, 45]))
    close(swept.recorded[0], np.pad(alone.recorded, (0, 6 - len(alone.recorded)), "edge"))
    close(swept.recorded, np.linalg.norm(swept.history @ M.T, axis=-1))


def test_a_flow_records_too():
    flow = sd.ForwardBackwardFlow(1.0)
    options = dict(t_end=3, history=True, record=lambda s: jnp.sum(s.x**2))
    swept = sd.sweep(flow, SPIRAL, over={"lam": [1, 2]}, **options)
    close(swept.recorded, np.sum(swept.history**2, axis=-1))
    close(swept.recorded, 2 * np.exp(-swept.recorded_t * [[1], [2]]), 1e-7)


def test_what_cannot_be_drawn_is_refused(grid):
    for options, message in [
        (dict(quantity="point"), "record one number"),
        (dict(quantity="eror"), "error"),
        (dict(quantity="error", band=(10, 90)), "two quantiles"),
        (dict(quantity="error", against="seconds"), "against"),
        (dict(quantity="error", ergodic=True), "only what it recorded"),
    ]:
        with pytest.raises(ValueError, match=message):
            plots.curve(grid, **options)
    with pytest.raises(TypeError, match="in a dict"):
        plots.curve([grid, grid], "error")
    with pytest.raises(ValueError, match="never ran"):
        plots.curve(dataclasses.replace(grid, recorded_t=np.nan * grid.recorded_t), "error")
    with pytest.raises(ValueError, match="kept no curves"):
        plots.curve(dataclasses.replace(grid, recorded=None, recorded_t=None))
