"""Schemes that ask for `key`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from known import close

import shadowdr as sd
from shadowdr import operators as op

M = np.array([[0.5, 1], [-1, 0.5]])
SPIRAL = sd.Inclusion(op.Zero(), op.Linear(M), x0=[1.0, 1.0])
LINE = sd.Inclusion(op.Zero(), op.Linear(1.0), x0=[1.0])


class Noisy(sd.Scheme):
    lam: float

    def step(self, A, B, key, x):
        return x - self.lam * (B(x) + jax.random.normal(key, x.shape))


class Splitting(sd.Scheme):
    def step(self, A, B, key, x):
        key, now = jax.random.split(key)
        return dict(x=x - 0.1 * (B(x) + jax.random.normal(now, x.shape)), key=key)


def test_each_step_gets_the_documented_key():
    x = [np.ones(2)]
    for k in range(5):
        noise = jax.random.normal(jax.random.fold_in(jax.random.key(2**40), k), (2,))
        x.append(x[-1] - 0.1 * (M @ x[-1] + noise))
    run = sd.iterate(Noisy(0.1), SPIRAL, steps=5, seed=2**40)
    close(run.x, x)
    assert run.stats["B"] == 5
    assert run.settings["seed"] == 2**40


def test_another_seed_compiles_nothing_and_the_default_is_0(compilations):
    default = sd.iterate(Noisy(0.1), SPIRAL, steps=5)
    first = sd.iterate(Noisy(0.1), SPIRAL, steps=5, seed=0)
    assert np.array_equal(first.x, default.x)
    compilations.clear()
    assert (sd.iterate(Noisy(0.1), SPIRAL, steps=5, seed=1).x[1:] != first.x[1:]).all()
    assert not compilations


@pytest.mark.parametrize("scheme", [Noisy(0.1), Splitting()])
def test_a_continued_run_keeps_its_seed(scheme, tmp_path):
    whole = sd.iterate(scheme, SPIRAL, steps=9, seed=7)
    sd.save(sd.iterate(scheme, SPIRAL, steps=4, seed=7), tmp_path / "a.npz")
    part = sd.load(tmp_path / "a.npz")
    assert np.array_equal(sd.iterate(scheme, SPIRAL, part, 5).x, whole.x)
    assert np.array_equal(sd.iterate(scheme, SPIRAL, part, 5, seed=7).x, whole.x)
    with pytest.raises(ValueError, match="seed=7, which it keeps"):
        sd.iterate(scheme, SPIRAL, part, 5, seed=8)


def test_a_step_that_returns_key_holds_it():
    class Started(Splitting):
        def start(self, A, B):
            return dict(key=jax.random.key(3))

    state = dict(x=np.ones(2), key=jax.random.key(3))
    for _ in range(3):
        state = Splitting().step(None, M.dot, **state)
    run = sd.iterate(Splitting(), SPIRAL, steps=3, seed=3)
    close(run.x[-1], state["x"])
    assert np.array_equal(run.states["key"][-1], jax.random.key_data(state["key"]))
    close(sd.iterate(Started(), SPIRAL, steps=3).x, run.x)
    with pytest.raises(ValueError, match="makes its own key"):
        sd.iterate(Started(), SPIRAL, steps=3, seed=1)


def test_start_gets_a_key_that_no_step_gets():
    class Drawing(sd.Scheme):
        def start(self, A, B, key):
            return dict(w=jax.random.uniform(key))

        def step(self, A, B, key, x, w):
            return dict(x=x - B(x), w=jax.random.uniform(key))

    drawn = [sd.iterate(Drawing(), LINE, steps=3, seed=seed).states["w"] for seed in (0, 1)]
    assert len(np.unique(drawn)) == 8


def test_compare_and_vmap_take_seeds():
    alone = sd.iterate(Noisy(0.1), SPIRAL, steps=5, seed=4)
    comparison = sd.compare(SPIRAL, t_end=5, schemes=[Noisy(0.1)], flow=False, seed=4)
    close(comparison["Noisy"].x, alone.x)
    assert "run once, with seed=4" in str(comparison)
    both = jax.vmap(lambda seed: sd.iterate(Noisy(0.1), SPIRAL, steps=5, seed=seed).x)(jnp.array([3, 4]))
    close(both[1], alone.x)


def test_a_v_of_your_own_is_judged_on_the_steps_that_were_taken():
    class Measured(Noisy):
        def lyapunov(self, s, solution):
            return jnp.sum(s.x**2)

    every = sd.lyapunov(sd.iterate(Measured(0.1), SPIRAL, steps=40, seed=2**40))
    some = sd.lyapunov(sd.iterate(Measured(0.1), SPIRAL, steps=40, seed=2**40, save_every=4))
    assert not some.holds
    close(some.slack[:10], -np.diff(every.values)[::4])


def test_a_random_step_has_no_formula_proof_or_spectrum():
    scheme = Noisy(0.1)
    assert "it asks for a random key, so it has no formula" in str(scheme)
    with pytest.raises(ValueError, match="cannot be certified.*random key"):
        sd.certify(scheme, B=sd.Monotone(lipschitz=1))
    with pytest.raises(ValueError, match="is random"):
        sd.linearize(scheme, SPIRAL)


def test_a_random_step_has_no_flow_or_order():
    class Timed(Noisy):
        h: float

    with pytest.raises(ValueError, match="is random"):
        sd.continuous(Timed(0.1, 0.1))
    with pytest.raises(ValueError, match="is random"):
        sd.plots.order(Timed(0.1, 0.1), SPIRAL)


class Idling(sd.Scheme):
    """It lands on the solution, and in one step of twenty is thrown off it."""

    def step(self, A, B, key, x):
        return x - B(x) + jax.random.bernoulli(key, 0.05)


@pytest.mark.parametrize("scheme", [Noisy(0.1), Splitting(), Idling()])
def test_passing_a_solution_by_chance_is_not_convergence(scheme):
    run = sd.iterate(scheme, LINE, steps=3000, tol=0.02)
    assert run.residual.min() < 0.002
    assert run.status == "max_steps"


def test_a_random_method_whose_noise_vanishes_converges():
    class Coordinate(sd.Scheme):
        def step(self, A, B, key, x):
            i = jax.random.randint(key, (), 0, len(x))
            return x.at[i].add(-B(x)[i] / 2)

    bowl = sd.Inclusion(op.Zero(), op.Linear([[2, 1], [1, 2]]), x0=[1.0, 1.0])
    run = sd.iterate(Coordinate(), bowl, steps=500, tol=1e-8, seed=1)
    assert run.status == "converged"
    assert run.residual[-1] <= 1e-8 < run.residual[-2]


@pytest.mark.parametrize("seed", [-1, 0.5, "a", 2**63, jax.random.key(0), jax.random.PRNGKey(0)])
def test_a_bad_seed_is_refused(seed):
    with pytest.raises(ValueError, match="seed must be"):
        sd.iterate(Noisy(0.1), SPIRAL, steps=1, seed=seed)


def test_a_field_named_seed_is_not_taken_for_that_of_key():
    class Both(Noisy):
        seed: int

    with pytest.raises(ValueError, match="has a field seed"):
        sd.sweep(Both(0.1, 0), SPIRAL, steps=1, over=dict(seed=[1, 2]))
