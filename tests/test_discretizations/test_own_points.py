"""Methods that say which point is the answer, and points that are not floats."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from known import close

import shadowdr as sd
from shadowdr import operators as op

BOTH_KINKED = sd.Inclusion(op.Box(0, 1), op.L1Norm(0.3).translated([0.5, 2]), x0=[2, 0.75])
M = np.array([[0.5, 1], [-1, 0.5]])
SPIRAL = sd.Inclusion(op.Zero(), op.Linear(M), x0=[1.0, 1.0])


class Scaled(sd.Scheme):
    lam: float

    def start(self, A, B, x0):
        return dict(z=x0, u=0 * x0)

    def step(self, A, B, z, u):
        x = B.resolvent(z - u, self.lam)
        z = A.resolvent(x + u, self.lam)
        return dict(z=z, u=u + x - z)

    def answer(self, A, B, z, u):
        return z


def test_answer_says_which_point_is_x():
    run = sd.iterate(Scaled(1.0), BOTH_KINKED, steps=500, tol=1e-10)
    assert run.status == "converged"
    close(run.x, run.states["z"])
    close(run.x[-1], [0.5, 1], 1e-9)
    assert run.residual[0] > 0.1
    assert "z[k+1] = " in str(run.method)
    recorded = sd.iterate(Scaled(1.0), BOTH_KINKED, steps=3, record=lambda s: s.z).recorded
    close(recorded, run.states["z"][:4])
    close(
        sd.sweep(Scaled(1.0), BOTH_KINKED, steps=500, tol=1e-10, over=dict(lam=[0.5, 2])).x,
        [[0.5, 1]] * 2,
        1e-9,
    )


def test_held_points_may_have_the_reserved_names_and_any_shapes():
    K = np.array([[1.0, 0], [1, 1], [0, 2]])

    class Lifted(sd.Scheme):
        def start(self, A, B, x0):
            return dict(x=K @ x0, y=x0, z=jnp.zeros(4))

        def step(self, A, B, x, y, z):
            y = y - 0.5 * B(y)
            return dict(x=K @ y, y=y, z=z)

        def answer(self, A, B, y):
            return y

        def lyapunov(self, s, solution):
            return jnp.sum((s.y - solution.x) ** 2)

    run = sd.iterate(Lifted(), SPIRAL, steps=5)
    close(run.x[-1], np.linalg.matrix_power(np.eye(2) - M / 2, 5) @ [1, 1])
    close(run.residual, np.linalg.norm(run.x @ M.T, axis=1))
    close(sd.lyapunov(run).values, np.sum(run.x**2, axis=1), 1e-12)


def test_a_result_keeps_the_answer_that_it_ran_with():
    class Shifted(Scaled):
        def answer(self, A, B, z):
            return z + shift

    shift = 0.0
    first = sd.iterate(Shifted(1.0), BOTH_KINKED, steps=2)
    shift = 5.0
    close(sd.iterate(Shifted(1.0), BOTH_KINKED, steps=2).x, first.states["z"] + 5)
    close(first.x, first.states["z"])


def test_a_method_that_leaves_an_operator_out_never_converges():
    class Partial(Scaled):
        def step(self, A, B, z, u):
            return dict(z=A.resolvent(z, self.lam), u=u)

    with pytest.warns(UserWarning, match="never uses B"):
        run = sd.iterate(Partial(1.0), BOTH_KINKED, steps=50, tol=1e-3)
    assert run.status == "max_steps"
    assert run.residual[-1] > 0.1


@pytest.mark.parametrize("start", ["x0", "z0"])
def test_a_scheme_in_x_may_use_only_the_resolvent_of_b(start):
    class Resolving(sd.Scheme):
        def start(self, A, B, x):
            return dict(m=0 * x)

        def step(self, A, B, x, m):
            p = A.resolvent(x - m, 1.0)
            x = B.resolvent(p + m, 1.0)
            return dict(x=x, m=m + p - x)

    run = sd.iterate(Resolving(), BOTH_KINKED, steps=500, tol=1e-10, **{start: [2, 0.75]})
    assert run.status == "converged"
    close(run.x[-1], [0.5, 1], 1e-9)


def holding(first, step):
    return type("Mine", (sd.Scheme,), dict(start=lambda self, A, B: dict(n=first), step=step))()


@pytest.mark.parametrize("first", [0, np.int64(0)])
def test_an_index_keeps_its_type(first):
    def step(self, A, B, x, n):
        return dict(x=x.at[n].add(-B(x)[n]), n=(n + 1) % 2)

    run = sd.iterate(holding(first, step), sd.Inclusion(op.Zero(), op.Linear(1.0)), [1, 2], 9, tol=1e-9)
    assert run.status == "converged"
    assert run.states["n"].dtype == np.int64
    assert run.states["n"].tolist() == [0, 1, 0]


@pytest.mark.parametrize("first", [1, np.int64(1)])
def test_an_integer_that_the_step_makes_a_float_is_one(first):
    run = sd.iterate(holding(first, lambda self, A, B, x, n: dict(x=x - B(x) / 4, n=n / 2)), SPIRAL, steps=2)
    close(run.states["n"], [1, 0.5, 0.25])


def test_a_key_keeps_its_type():
    def step(self, A, B, x, n):
        n, now = jax.random.split(n)
        return dict(x=x - 0.1 * (B(x) + jax.random.normal(now, x.shape)), n=n)

    state = dict(x=np.ones(2), n=jax.random.PRNGKey(0))
    for _ in range(3):
        state = step(None, None, M.dot, **state)
    close(sd.iterate(holding(jax.random.PRNGKey(0), step), SPIRAL, steps=3).x[-1], state["x"])
    with pytest.raises(TypeError, match="Mine holds n, a typed key"):
        sd.iterate(holding(jax.random.key(0), step), SPIRAL, steps=3)


@pytest.mark.parametrize("first", [0j, 0.0])
def test_a_complex_point_is_refused_by_name(first):
    with pytest.raises(TypeError, match="Mine holds n, which is complex"):
        sd.iterate(holding(first, lambda self, A, B, x, n: dict(x=x - B(x), n=n + 1j)), SPIRAL, steps=1)


class Seeded(sd.Scheme):
    seed: int

    def step(self, A, B, k, x):
        return x - B(x) / 4 + jax.random.normal(jax.random.fold_in(jax.random.key(self.seed), k), x.shape)


def test_an_integer_field_is_swept_and_does_not_compile_again(compilations):
    grid = sd.sweep(Seeded(0), SPIRAL, steps=4, over=dict(seed=[1, 2**40 + 1]))
    close(sd.iterate(Seeded(1), SPIRAL, steps=4).x[-1], grid.x[0])
    compilations.clear()
    run = sd.iterate(Seeded(2**40 + 1), SPIRAL, steps=4)
    close(run.x[-1], grid.x[1])
    assert not compilations
    assert "seed=1099511627777" in str(run.method)
    assert len(sd.iterate(Seeded(2**40 + 1), SPIRAL, run, 1).t) == 6


@pytest.mark.parametrize("size", [lambda n: 1 / len(range(2**n)), lambda n: 2**-n, lambda n: 2.0**78 / n**81])
def test_an_integer_field_means_what_it_does_in_python(size):
    body = dict(step=lambda self, A, B, x: x - size(self.n) * B(x), __annotations__=dict(n=int))
    run = sd.iterate(type("Mine", (sd.Scheme,), body)(2), SPIRAL, steps=1)
    close(run.x[1], 1 - size(2) * M.sum(1))
