from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from known import BOX, X0, Q, R, close

import shadowdr as sd
from shadowdr import methods, problems
from shadowdr import operators as op

SHADOW = methods.shadow_dr(0.25)


def test_columns_follow_their_definitions():
    run = sd.iterate(SHADOW, BOX, [2, 1], 20, x_prev=[0, 3])
    y = 0.25 * (np.vstack([[0, 3], run.x]) @ R.T + Q)
    close(run.y, y[1:])
    close(run.z, run.x + y[:-1])
    close(run.feasible, np.clip(run.x - run.y, -1, 1))
    close(run.residual, np.linalg.norm(run.x - run.feasible, axis=1) / 0.25)
    close(run.x[1:], (run.feasible - np.diff(y, axis=0))[:-1])


def test_z0_is_the_same_start_as_x0():
    close(sd.iterate(SHADOW, BOX, z0=X0 + 0.25 * (R @ X0 + Q), steps=3).x, sd.iterate(SHADOW, BOX, X0, 3).x)


@pytest.mark.parametrize(("steps", "every"), [(0, 1), (10, 3), (9, 3), (5, 100), (100_003, 2)])
def test_save_every_keeps_multiples_and_the_end(steps, every):
    slow = methods.shadow_dr(0.01)
    full, thin = (sd.iterate(slow, BOX, X0, steps, save_every=e) for e in (1, every))
    rows = sorted({*range(0, steps, every), steps})
    close(thin.t, rows)
    for name in "xyz":
        close(getattr(thin, name), getattr(full, name)[rows], 1e-13)


def test_tol():
    run = sd.iterate(SHADOW, BOX, X0, 10**5, tol=1e-9)
    k = run.stats["steps"]
    assert run.status == "converged"
    assert run.residual[-1] <= 1e-9 < run.residual[:-1].min()
    assert run.t[-1] == k
    assert sd.iterate(SHADOW, BOX, X0, k, tol=1e-9).status == "converged"
    assert sd.iterate(SHADOW, BOX, X0, k - 1, tol=1e-9).status == "max_steps"
    assert sd.iterate(SHADOW, BOX, X0, 10**12, tol=1e-9, save_every=10**10).t.tolist() == [0, k]


def test_a_residual_lost_in_round_off_is_not_taken_for_convergence_in_silence():
    with pytest.warns(UserWarning, match="only through round-off"):
        sd.iterate(methods.shadow_dr(1e-20), BOX, [0.5, 0.5], 5, tol=1e-6)


def test_the_cycle_at_one_third_and_growth_beyond():
    with pytest.warns(UserWarning, match=r"λ < 1/\(3L\) = 0.333333") as caught:
        cycle = sd.iterate(methods.shadow_dr(1 / 3), problems.counterexample(), [1, 0], 4, x_prev=[0, -1])
    assert len(caught) == 1
    assert caught[0].filename == __file__
    close(cycle.x[1:], [[0, 1], [-1, 0], [0, -1], [1, 0]])
    with pytest.warns(UserWarning, match="past the theorem"):
        run = sd.iterate(methods.shadow_dr(0.4), problems.counterexample(), steps=10**4)
    assert run.status == "diverged"
    assert np.isfinite(run.x).all()
    assert len(run.t) == run.stats["steps"] + 1
    close(np.linalg.norm(run.x[-1]) / np.linalg.norm(run.x[-2]), 1.1115888, 1e-7)


@pytest.mark.filterwarnings("ignore:lam=")
def test_without_a_the_limit_is_one_over_root_three():
    runs = [
        sd.iterate(methods.shadow_dr(3**-0.5 + d), problems.rotation(), steps=10**5, tol=1e-9)
        for d in (-1e-3, 1e-3)
    ]
    assert [run.status for run in runs] == ["converged", "diverged"]


def test_a_far_solution_is_not_divergence():
    far = sd.Inclusion(op.Zero(), op.Linear(1, offset=-1e30))
    close(sd.iterate(SHADOW, far, 0, 400).x[-1] / 1e30, 1)


def test_a_failed_inner_solve_warns_and_keeps_the_rest():
    with pytest.warns(UserWarning, match="inner solve failed"):
        run = sd.iterate(methods.douglas_rachford(1), sd.Inclusion(op.Zero(), op.Custom(jnp.sign)), 2.5, 10)
    assert run.status == "inner_solve_failed"
    close(run.x, [2.5, 1.5, 0.5])


def test_a_state_may_have_any_shape():
    target = np.arange(12.0).reshape(2, 3, 2) / 6
    problem = sd.Inclusion(op.Box(0, 1), op.Gradient(lambda x: jnp.sum((x - target) ** 2) / 2))
    close(sd.iterate(SHADOW, problem, np.zeros((2, 3, 2), int), 300).x[-1], target.clip(0, 1))


def test_transformations():
    def end(lam, x0):
        return sd.iterate(methods.douglas_rachford(lam), BOX, x0, 11, save_every=4).x[-1, 0]

    by_lam, by_start = jax.jit(jax.grad(end, (0, 1)))(0.25, X0)
    close(by_lam, (end(0.25 + 1e-6, X0) - end(0.25 - 1e-6, X0)) / 2e-6, 1e-7)
    close(by_start, [(end(0.25, X0 + 1e-6 * e) - end(0.25, X0 - 1e-6 * e)) / 2e-6 for e in np.eye(2)], 1e-7)

    example = problems.counterexample()
    runs = jax.vmap(lambda lam: sd.iterate(methods.shadow_dr(lam), example, steps=400, tol=1e-8))(
        np.array([0.2, 0.4])
    )
    eager = sd.iterate(methods.shadow_dr(0.2), example, steps=400, tol=1e-8)
    assert list(runs.status) == ["converged", "diverged"]
    assert np.isfinite(runs.x).all()
    close(runs.z[0, : len(eager.t)], eager.z)
    close(runs.x[0, -1], eager.x[-1])


@pytest.mark.parametrize("steps", [100, 101])
def test_an_infinity_that_a_projection_hides_is_still_divergence(steps):
    scheme, problem = (
        methods.forward_backward(0.5),
        sd.Inclusion(op.Box(0, 1), op.Custom(lambda x: jnp.log(x) + 3)),
    )
    run = sd.iterate(scheme, problem, [0.5], steps)
    assert run.status == "diverged"
    assert len(run.t) == 1
    assert sd.sweep(scheme, problem, steps=steps, over=dict(x0=[[0.5]])).status[0] == "diverged"


def test_the_gradient_in_a_parameter_that_is_zero():
    def end(inertia):
        return sd.iterate(methods.shadow_dr(0.25, inertia=inertia), BOX, X0, 5).x[-1, 0]

    close(jax.grad(end)(0.0), (end(1e-6) - end(-1e-6)) / 2e-6, 1e-7)
    assert len(jax.tree.leaves(SHADOW)) == 2  # lam and h: no stand-in for the inertia that is not there


def test_long_runs_of_a_large_problem_share_no_memory():
    """Each run fills several blocks, which later runs and other threads then overwrite."""
    rng = np.random.default_rng(0)
    S = rng.standard_normal((400, 400))
    S, starts = (S - S.T) / np.linalg.norm(S - S.T, 2), rng.standard_normal((4, 400))
    problem = sd.Inclusion(op.Box(-1, 1), op.Linear(S))

    def run(x0):
        return sd.iterate(methods.shadow_dr(0.3), problem, x0, 1500)

    with ThreadPoolExecutor(2) as pool:
        runs = [run(starts[0]), *pool.map(run, starts[1:])]
    x, y_prev = starts, 0.3 * starts @ S.T
    for k in range(1501):
        y = 0.3 * x @ S.T
        np.testing.assert_allclose([(r.x[k], r.y[k]) for r in runs], np.stack([x, y], 1), rtol=0, atol=1e-11)
        x, y_prev = np.clip(x - y, -1, 1) - y + y_prev, y
    slope = jax.grad(lambda x0: sd.iterate(methods.forward_backward(0.1), problem, x0, 1).x[1, 0])(0 * x[0])
    close(slope, np.eye(400)[0] - 0.1 * S[0])


def test_a_large_state_takes_an_odd_number_of_steps_between_rows():
    """Its steps are taken in pairs."""
    problem = sd.Inclusion(op.Zero(), op.Quadratic(1), x0=np.ones(100_000))
    run = sd.iterate(methods.forward_backward(0.5), problem, steps=8, save_every=3)
    close(run.x[:, 0], 0.5 ** np.array([0, 3, 6, 8]))
