"""Traces are compared by what they compute, never by how JAX prints them, and compiled code is let go."""

import gc
import pickle

import cloudpickle
import jax
import jax.extend.backend
import jax.extend.core as core
import jax.numpy as jnp
import numpy as np
import pytest
from known import BOX, X0, R, close

import shadowdr as sd
from dynamics.engine import checks, roots, solves, staging, trace_checks
from shadowdr import operators as op


@pytest.fixture(autouse=True)
def unprintable_jaxprs(monkeypatch):
    def refuse(self):
        raise AssertionError("a jaxpr was printed")

    for kind in (core.Jaxpr, core.ClosedJaxpr):
        monkeypatch.setattr(kind, "__str__", refuse)
        monkeypatch.setattr(kind, "__repr__", refuse)


def frozen(function):
    return staging.freeze(function, X0).program


ALIKE = dict(
    relu=jax.nn.relu,
    loop=lambda x: jax.lax.fori_loop(0, 3, lambda i, v: R @ v, x),
    scatter=lambda x: x.at[x.argmax()].add(1),
    noise=lambda x: x + jax.random.normal(jax.random.key(0), (2,)),
    krylov=lambda x: solves.krylov(lambda v: 2 * v, x, symmetric=True),
)


@pytest.mark.parametrize("name", ALIKE)
def test_a_function_equals_itself_and_so_do_its_copies(name):
    function = ALIKE[name]
    assert frozen(function) == frozen(function)
    pickled = cloudpickle.dumps(staging.freeze(function, X0))
    assert pickle.loads(pickled).program == pickle.loads(pickled).program
    close(pickle.loads(pickled)(X0), function(jnp.asarray(X0)))


@pytest.mark.parametrize(
    ("one", "other"),
    [
        (lambda x: x - 2 * x, lambda x: 2 * x - x),
        (lambda x: x**2, lambda x: x**3),
        (lambda x: x / 0.0, lambda x: x / -0.0),
        (lambda x: x[:1], lambda x: x[1:]),
        (lambda x: dict(a=x), lambda x: dict(b=x)),
        (jax.jit(lambda x: x * (1 + 1e-15)), jax.jit(lambda x: x * 1.0)),
        (jax.jit(lambda x: R @ x), jax.jit(lambda x: R.T @ x)),
    ],
)
def test_functions_that_differ_are_unequal(one, other):
    assert frozen(one) != frozen(other)
    marks = {trace_checks.fingerprint(staging.freeze(function, X0)) for function in (one, other)}
    assert len(marks) == 2


def test_primitives_are_found_inside_an_inner_solve():
    def resolvent(v):
        return roots.newton(lambda x: x + x**3 - v, v, differentiable=True)

    assert staging.freeze(resolvent, X0).iterative
    assert not staging.freeze(jax.nn.relu, X0).iterative
    close(op.Custom(resolvent)(np.array([2.0, 10.0])), [1, 2])


def test_a_linear_function_in_float32_is_judged_as_such():
    M = np.float32([[1.1, 0.3], [-0.3, 0.7]])
    with pytest.warns(UserWarning, match="float32"):
        close(op.Linear(lambda x: M @ x.astype("float32"))(X0), M @ X0, 1e-6)


def test_float32_is_seen_in_any_library_s_array():
    class Tensor:
        dtype = "F4"

        def __init__(self, array):
            self.array = array

        def __array__(self, dtype=None, copy=None):
            return np.asarray(self.array, dtype)

    factor = np.random.default_rng(0).standard_normal((6, 3)).astype(np.float32)
    close(op.Quadratic(Tensor(factor @ factor.T)).lipschitz, np.linalg.norm(factor, 2) ** 2, 1e-4)
    assert checks.precision([Tensor(np.float16([1]))]) == checks.SINGLE
    assert checks.precision(Tensor(np.ones(2))) == checks.DOUBLE


def test_a_huge_range_is_refused_before_it_is_unpacked():
    for length in (10**12, 10**30):
        with pytest.raises(ValueError, match=f"{length:,}"):
            sd.integrate(sd.ShadowFlow(0.3), BOX, ts=range(length))


def test_only_the_latest_programs_are_kept(monkeypatch, compilations):
    monkeypatch.setattr(staging, "KEPT_PROGRAMS", 2)
    double = staging.compiled(lambda x: 2 * x)

    def alive():
        gc.collect()
        return len(jax.extend.backend.get_backend().live_executables())

    before = alive()
    for size in (1, 2, 1, 3, 1, 4, 1, 5):
        double(np.ones(size))
    assert len(compilations) == 5
    assert alive() <= before + 2
