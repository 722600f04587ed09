"""Users' functions are used safely, or the cause is named. Any other warning fails a test."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from known import BOX, X0, close
from peers import pylops
from peers import pyproximal as pp

import shadowdr as sd
from dynamics.engine.foreign import Hosted
from dynamics.engine.staging import freeze
from shadowdr import methods
from shadowdr import operators as op

V = np.array([2.0, -0.5])
SHADOW = methods.shadow_dr(0.25)


def soft(v, lam):
    return v - v.clip(-lam, lam)


def box(v, lam):
    return v.clip(-1, 1)


def test_noise_in_a_traced_function_is_named():
    rng = np.random.default_rng(0)
    for name, use in {
        "forward": lambda: op.Custom(lambda x: x + rng.standard_normal(2))(V),
        "resolvent": lambda: op.Custom(resolvent=lambda v, lam: v - lam * rng.random()).resolvent(V),
        "f": lambda: op.Gradient(lambda x: x[rng.integers(50)] ** 2)._bind((50,)),
        "phi": lambda: op.SaddleField(lambda u, v: rng.random() * u @ v, [1, 1])._bind((2,)),
        "lam(t)": lambda: sd.ShadowFlow(lambda t: 1 + rng.random()),
        "record": lambda: sd.iterate(SHADOW, BOX, X0, 0, record=lambda s: s.x + rng.random(2)),
    }.items():
        with pytest.warns(UserWarning) as caught:
            use()
        assert str(caught[0].message).startswith(f"{name} differs")


def test_float32_is_named():
    for use in (
        lambda: op.Custom(lambda x: x.astype(jnp.float32) + x)(V),
        lambda: op.Gradient(lambda x: jnp.sum(jnp.float32(x) ** 2))._bind((2,)),
        lambda: op.Custom.from_numpy(np.float32)(V),
        lambda: sd.ShadowFlow(lambda t: 1 + jnp.float32(t)),
    ):
        with pytest.warns(UserWarning, match="float32"):
            use()


@pytest.mark.parametrize("make", [op.Custom, op.Custom.from_numpy])
@pytest.mark.parametrize(
    ("parts", "cause"),
    [
        (dict(forward=lambda x: 2 * x, resolvent=lambda v, lam: v / (1 + lam)), "forward and resolvent"),
        (dict(resolvent=lambda v, lam: soft(v, 0.3)), "not exact"),
        (dict(resolvent=lambda v, lam: v / (1 + lam), value=lambda x: x @ x), "value and resolvent"),
        (dict(forward=lambda x: x, value=lambda x: x @ x), "value does not belong to forward"),
    ],
)
def test_functions_that_contradict_each_other_are_named(make, parts, cause):
    with pytest.warns(UserWarning, match=cause):
        make(**parts)._bind((2,))


def test_a_gradient_that_misses_its_function_is_named():
    with pytest.warns(UserWarning, match="indicator"):
        op.Gradient(lambda x: jnp.where((abs(x) <= 1).all(), 0.0, jnp.inf))._bind((2,))
    with pytest.warns(UserWarning, match="stop_gradient"):
        op.Gradient(lambda x: x @ jax.lax.stop_gradient(x))._bind((2,))


def test_sound_functions_raise_no_doubt():
    rng, single = np.random.default_rng(0), jnp.eye(2, dtype=jnp.float32)

    def entropy(x):
        if (x <= 0).any():
            raise ValueError("x must be positive")
        return np.log(x)

    for T, expected in (
        (op.Custom(lambda x: x + 0 * rng.standard_normal(2)), V**2),
        (op.Custom(lambda x: 2 * single @ x), 2 * V**2),
        (op.Custom.from_numpy(lambda x: x + 1e-11 * rng.random(2), lambda v, lam: v / (1 + lam)), V**2),
        (op.Custom.from_numpy(np.sign, soft, value=lambda x: abs(x).sum()), 1),
        (op.Custom.from_numpy(lambda x: -1 / x, lambda v, lam: (v + np.sqrt(v**2 + 4 * lam)) / 2), -(V**-2)),
        (op.Custom.from_numpy(entropy, value=lambda x: x @ entropy(x) - x.sum()), np.log(V**2)),
        (op.Custom.from_numpy(lambda x: 1e8 * x, lambda v, lam: v / (1 + 1e8 * lam)), 1e8 * V**2),
    ):
        close(T(V**2), expected, 1e-10)


def test_an_operator_is_probed_once_and_only_after_its_run():
    steps = []

    def for_the_first_step_only(v, lam):
        steps.append(lam)
        return v / (1 + steps[0])

    problem = sd.Inclusion(op.Custom.from_numpy(resolvent=for_the_first_step_only), op.Zero())
    for _ in range(2):
        before = len(steps)
        with pytest.warns(UserWarning, match="how it uses lam"):
            close(sd.iterate(SHADOW, problem, V, 3).x[-1], V / 1.25**3)
    assert set(steps[before:]) == {0.25}


def test_probes_see_changed_arrays_without_compiling_and_work_under_jit(compilations):
    slope = np.ones(2)
    T = op.Custom(lambda x: slope * x, lambda v, lam: v / (1 + lam))
    close(T(V), V)
    compilations.clear()
    slope += 1
    with pytest.warns(UserWarning, match="disagree"):
        T(V)
    assert not compilations
    slope += 1
    with pytest.warns(UserWarning, match="disagree"):
        jax.eval_shape(lambda x: T(x), V)


@pytest.mark.parametrize("make", [op.Custom, op.Custom.from_numpy])
def test_flags_become_an_indicator(make):
    for value in (
        lambda x: (abs(x) <= 1).all(),
        lambda x: (abs(x) > 1).any(),
        lambda x: 1.0 * (abs(x) <= 1).all(),
        lambda x: (abs(x) <= 1).sum(),
    ):
        T = make(resolvent=box, value=value)
        assert (T.value(V / 4), T.value(V)) == (0, np.inf)


def test_a_count_that_is_no_indicator_is_kept():
    T = op.Custom.from_numpy(resolvent=lambda v, lam: v * (v**2 > 2 * lam), value=np.count_nonzero)
    assert T.value(V) == 2


def test_pyproximal_sets_are_indicators_at_any_depth():
    unit = pp.Box(-1, 1)
    for theirs, inside in (
        (pp.VStack([unit, unit], nn=[1, 1]), 0),
        (pp.VStack([unit, pp.L1()], nn=[1, 1]), 0.125),
        (unit + np.ones(2), 0.375),
        (2.0 * unit, 0),
        (pp.Sum([unit, pp.L1()]), 0.625),
        (pp.Orthogonal(unit, pylops.Identity(2)), 0),
    ):
        T = op.from_pyproximal(theirs)
        assert (T.value(V / 4), T.value(V)) == (inside, np.inf)
    with pytest.raises(TypeError, match="no value"):
        op.from_pyproximal(pp.L1().H).value(V)


def test_the_gradient_of_a_moreau_envelope_is_not_taken():
    for theirs in (pp.TV((2,)), pp.VStack([pp.L1(), pp.L2()], nn=[1, 1]), pp.L2().H, 2.0 * pp.TV((2,))):
        assert not op.from_pyproximal(theirs).single_valued
    close(op.from_pyproximal(pp.VStack([pp.L2(), pp.L2(sigma=2.0)], nn=[1, 1]))(V), [2, -1])


def test_an_iterated_prox_is_made_exact_or_named():
    D, (b, v) = 30.0 * pylops.FirstDerivative(40), np.random.default_rng(0).standard_normal((2, 40))
    dense = D.todense()
    exact = np.linalg.solve(np.eye(40) + dense.T @ dense, v + dense.T @ b)
    for theirs in (pp.L2(D, b), 2.0 * pp.L2(D, b, sigma=0.5), pp.Quadratic(D.H @ D, -dense.T @ b)):
        close(op.from_pyproximal(theirs).resolvent(v), exact, 1e-10)
    with pytest.warns(UserWarning, match="not exact"):
        op.from_pyproximal(pp.TV((40,))).resolvent(v)
    with pytest.warns(UserWarning, match="two answers"):
        op.from_pyproximal(pp.L1(sigma=lambda count: 1 / (1 + count))).resolvent(v)


def test_check_operator_reports_an_inexact_resolvent():
    assert sd.check_operator(op.Custom(resolvent=lambda v, lam: v / 2), 2).violated == "exact"


def test_a_run_with_numpy_noise_can_be_read():
    rng = np.random.default_rng(0)
    noisy = op.Custom.from_numpy(lambda x: x + rng.standard_normal(2))
    run = sd.iterate(methods.forward_backward(0.1), sd.Inclusion(op.Zero(), noisy), V, 600)
    close(run.x[100:].std(), 0.1 / np.sqrt(1 - 0.9**2), 0.06)
    assert np.isfinite(run.residual).all()


def test_traces_that_call_the_same_numpy_function_are_equal():
    def program(function, shape=(2,)):
        return freeze(lambda x: Hosted(function, "f")(shape, x), V).program

    assert program(np.sin) == program(np.sin)
    assert hash(program(np.sin)) == hash(program(np.sin))
    assert program(np.sin) != program(np.cos)
    assert program(np.sum, ()) != program(np.sum, (1,))
    assert program(lambda x: x) != program(lambda x: -x)


def looped(helper):
    def body(carry, _):
        return helper(carry), None

    return lambda x: jax.lax.scan(body, x, length=1)[0]


@pytest.mark.parametrize("cached", [jax.jit, eqx.filter_jit, looped])
def test_a_change_inside_a_helper_that_jax_has_cached_is_seen(cached, compilations):
    slope = 2.0
    helper = cached(lambda x: slope * x)
    T = op.Custom(lambda x: helper(x) + 1)
    close(T(V), 2 * V + 1)
    compilations.clear()
    close(T(V), 2 * V + 1)
    assert not compilations
    slope = 3.0
    close(T(V), 3 * V + 1)
