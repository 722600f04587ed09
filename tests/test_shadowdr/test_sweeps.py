import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from known import BOX, X0, Q, R, close, random_monotone

import shadowdr as sd
from shadowdr import methods, problems
from shadowdr import operators as op

SHADOW, STARTS = methods.shadow_dr(0.25), np.array([X0, [-1, 3], [0, 0]])
pytestmark = pytest.mark.filterwarnings("ignore:.*past the theorem")


def test_axes_come_in_the_order_given_and_members_equal_single_runs():
    over = dict(inertia=[0, 0.1], x0=STARTS, lam=np.linspace(0.05, 0.3, 70))
    grid = sd.sweep(SHADOW, BOX, steps=37, over=over, history=True, save_every=10)
    assert grid.x.shape == (2, 3, 70, 2)
    assert (grid.status == "finished").all()
    assert list(grid.axes) == list(over)
    for i, j, k in [(0, 0, 0), (1, 2, 69), (1, 1, 33)]:
        run = sd.iterate(
            methods.shadow_dr(over["lam"][k], inertia=over["inertia"][i]), BOX, STARTS[j], 37, save_every=10
        )
        close(grid.history[i, j, k], run.x)
        close([*grid.x[i, j, k], grid.residual[i, j, k]], [*run.x[-1], run.residual[-1]], 1e-13)
    with pytest.raises(ValueError, match="at="):
        grid.plot()
    close(grid.plot("residual", at=dict(inertia=1)).collections[0].get_array(), grid.residual[1].T)


def test_bad_members_are_flagged_and_spoil_no_other():
    starts = [[1, 0], [np.nan, 0]]
    grid = sd.sweep(
        SHADOW, problems.counterexample(), steps=1000, over=dict(lam=[0.3, 0.4, np.nan], x0=starts)
    )
    assert grid.status.tolist() == [["finished", "diverged"], ["diverged"] * 2, ["diverged"] * 2]
    close(grid.rate[1, 0], 1.1115888, 1e-4)
    assert np.isfinite(grid.x[:2, 0]).all()
    assert grid.rate[0, 0] < 1
    assert np.abs(grid.x[0, 0]).max() < 1e-20


def test_problems_tolerance_and_a_larger_state():
    rng = np.random.default_rng(0)
    family = [
        sd.Inclusion(op.Box(-1, 1), op.Linear(random_monotone(rng, 6), rng.standard_normal(6)))
        for _ in range(3)
    ]
    grid = sd.sweep(
        methods.douglas_rachford(1), family, np.zeros(6), t_end=60, tol=1e-6, over=dict(h=[0.1, 1])
    )
    assert set(grid.status.flat) == {"converged", "max_steps"}
    for i, h in enumerate([0.1, 1]):
        for j, problem in enumerate(family):
            run = sd.iterate(methods.douglas_rachford(1, h), problem, np.zeros(6), round(60 / h), tol=1e-6)
            close(
                [*grid.x[i, j], grid.time_to_tol[i, j]],
                [*run.x[-1], run.t[-1] if run.status == "converged" else np.nan],
                1e-12,
            )
    with pytest.raises(ValueError, match="differ in structure"):
        sd.sweep(SHADOW, [BOX, problems.rotation()], X0, steps=1, over={})


def test_a_grid_too_large_for_memory_is_refused_before_it_is_read():
    with pytest.raises(ValueError, match="1,000,000,000,000 runs"):
        sd.sweep(SHADOW, BOX, steps=1, over=dict(lam=range(1, 10**6 + 1), h=range(1, 10**6 + 1)))


def test_flows():
    lams = np.array([0.2, 0.5, 1])
    grid = sd.sweep(sd.ShadowFlow(1), problems.rotation(), t_end=20, over=dict(lam=lams))
    close(np.linalg.norm(grid.x, axis=1), np.exp(-20 * lams**2 / (1 + lams**2)), 1e-9)
    close(grid.rate, np.exp(-(lams**2) / (1 + lams**2)), 1e-7)
    close(grid.plot().lines[0].get_ydata(), grid.rate)


def test_primal_dual_steps_follow_the_swept_one():
    saddle, start = sd.Saddle(op.L1Norm(), op.Box(-1, 1), [[1, 2], [0, 1]]), ([3, -1], [0.5, 0])
    grid = sd.sweep(methods.pdhg(), saddle, start, steps=3, over=dict(tau=[0.1, 0.25]))
    close(grid.x[1], sd.iterate(methods.pdhg(0.25), saddle, start, 3).x[-1])


def test_starts_as_tuples_are_a_saddle_s_halves_and_an_inclusion_s_entries():
    K = np.array([[1.0, 2], [0, 1], [1, 0]])
    pairs = [([3, -1], [0.5, 0, 1]), ([0, 1], [1, 1, 0])]
    saddle = sd.Saddle(K=lambda u: K @ u)  # which does not tell the sizes
    grid = sd.sweep(methods.pdhg(0.1, 0.1), saddle, steps=1, over=dict(x0=pairs))
    for (u, v), x in zip(pairs, grid.x, strict=True):
        close(x[:2], u - 0.1 * K.T @ v)
    grid = sd.sweep(SHADOW, BOX, steps=0, over=dict(x0=[(1, 2), (3, 4)]))
    close(grid.x, [[1, 2], [3, 4]])


def test_a_fresh_process_loads_nothing_optional_and_sweeps_on_two_devices():
    script = """
import sys, numpy as np, shadowdr as sd
optional = {"matplotlib", "clarabel", "sympy", "ipywidgets", "pandas", "pyproximal", "numba", "dask"}
assert not set(sys.modules) & optional
from shadowdr.sweeping import chunks
chunk, spread = chunks._chunk, set()
chunks._chunk = lambda *a: (out := chunk(*a), spread.add(len(out.x.sharding.device_set)))[0]
h = np.linspace(0.1, 1, 1500)
grid = sd.sweep(sd.discretize(sd.GradientFlow()), sd.problems.rotation(), steps=6, over=dict(h=h))
assert np.allclose(np.linalg.norm(grid.x, axis=1), (1 + h**2) ** 3, rtol=1e-13) and spread == {2}
"""
    subprocess.run([sys.executable, "-c", script], env=os.environ | dict(JAX_NUM_CPU_DEVICES="2"), check=True)


def test_changing_numbers_compiles_nothing(compilations):
    def everything(lam, h, steps, scale, count):
        problem = sd.Inclusion(op.Box(-scale, 1), op.Linear(scale * R, Q), -np.linalg.solve(scale * R, Q))
        str(sd.compare(problem, scale * X0, lam, t_end=steps, h=h, rtol=1e-9 * scale))
        assert sd.iterate(
            methods.shadow_dr(lam, h), problem, [count, 1], 1000 * steps, tol=1e-9 * scale
        ).residual.size
        sd.sweep(
            methods.shadow_dr(lam, h), problem, X0, steps=steps, over=dict(lam=np.linspace(0.1, lam, count))
        )
        shift = jax.device_put(scale * Q)
        sd.iterate(methods.shadow_dr(lam), sd.Inclusion(BOX.A, op.Custom(lambda x: R @ x + shift)), X0, steps)

    everything(0.25, 1, 5, 1, 3)
    assert compilations
    compilations.clear()
    everything(0.1, 0.5, 333, 0.9, 5000)
    assert compilations == []
