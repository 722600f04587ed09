"""A user's method follows the variables that it reads, as plain Python would, and else compiles nothing."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from known import close
from peers import pd

import shadowdr as sd
from shadowdr import operators as op

DECAY = sd.Inclusion(op.Zero(), op.Linear(1.0), solution=[0.0], x0=[1.0])


def notebook(*cells):
    names = dict(__name__="__main__", sd=sd, jax=jax, np=np, jnp=jnp, pd=pd, types=types)
    for cell in cells:
        exec(cell, names)
    return names


@pytest.mark.parametrize(
    ("before", "read", "after"),
    [
        ("a = 0.5", "a", "a = 0.25"),
        ("a = np.array([0.5])", "a", "a[0] = 0.25"),
        ("def a(): return 0.5", "a()", "def a(): return 0.25"),
        ("class Options: b = 0.5", "Options.b", "Options.b = 0.25"),
        ("a = pd.DataFrame(dict(b=[0.5]))", "a.b[0]", "a.loc[0, 'b'] = 0.25"),
        ("a = 0.5\nhelper = jax.jit(lambda: a)", "helper()", "a = 0.25"),
    ],
)
def test_a_step_follows_what_it_reads(before, read, after, compilations):
    step = f"class Mine(sd.Scheme):\n def step(self, A, B, x): return x - {read} * B(x)"
    names = notebook(before, step)
    scheme = names["Mine"]()
    close(sd.iterate(scheme, DECAY, steps=2).x[-1], [1 / 4])
    compilations.clear()
    sd.iterate(names["Mine"](), DECAY, steps=2)
    assert not compilations
    exec(after, names)
    close(sd.iterate(scheme, DECAY, steps=2).x[-1], [9 / 16])


def test_flows_sweeps_and_lyapunov_quantities_follow_too():
    names = notebook(
        "class Mine(sd.Flow):\n"
        " def equation(self, A, B, x, dx): return dx, -a * B(x)\n"
        " def lyapunov(self, s, solution): return a * jnp.sum(s.x**2)"
    )
    for a in (0.5, 0.25):
        names["a"] = a
        run, scheme = sd.integrate(names["Mine"](), DECAY, t_end=1), sd.discretize(names["Mine"]())
        np.testing.assert_allclose(run.x[-1], np.exp(-a), rtol=1e-9)
        names["a"] = 9.0  # a result keeps the values that it ran with
        energy = sd.lyapunov(run)
        close(energy.values[0], a)
        close(energy.slack, a * energy.values)
        names["a"] = a
        close(sd.sweep(scheme, DECAY, steps=1, over=dict(h=[1, 0.5])).x[:, 0], [1 - a, 1 - a / 2])


def test_a_function_in_a_field_is_followed():
    names = notebook("weight = lambda: a")
    body = dict(step=lambda self, A, B, x: x - self.weight() * B(x), __annotations__=dict(weight=object))
    scheme = type("Mine", (sd.Scheme,), body)(names["weight"])
    for a in (0.5, 0.25):
        names["a"] = a
        close(sd.iterate(scheme, DECAY, steps=1).x[-1], [1 - a])


def test_an_old_result_keeps_its_step_and_its_formula(tmp_path):
    names = notebook(
        "a = 0.5\nclass Mine(sd.Scheme):\n"
        " def step(self, A, B, x): return x - a * B(x)\n"
        " def lyapunov(self, s, solution): return jnp.sum(s.x**2)"
    )
    run = sd.iterate(names["Mine"](), DECAY, steps=4, save_every=2)
    names["a"] = 3.0
    close(sd.lyapunov(run).slack, [3 / 4, 3 / 64])
    assert "(1/2)B(x[k])" in run.method.formula()
    assert "3B(x[k])" in sd.iterate(run.method, DECAY, steps=1).method.formula()
    sd.save(run, tmp_path / "run.npz")
    assert "(1/2)B(x[k])" in repr(sd.load(tmp_path / "run.npz").method)
    with pytest.raises(ValueError, match="cannot go on"):
        sd.iterate(run.method, DECAY, run, steps=1)
