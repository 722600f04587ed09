import jax
import jax.numpy as jnp
import numpy as np
import pytest
from known import close
from scipy.optimize import brentq

from dynamics.engine import settings, staging
from shadowdr import operators as op


@pytest.mark.parametrize("T", [lambda x: 10 * jnp.arctan(x), lambda x: x**3, lambda x: jnp.exp(x) - 1])
def test_a_resolvent_by_inner_solve_matches_bisection(T):
    for v, lam in [(3.0, 1.0), (-1e4, 100.0), (900.0, 1e-3), (1e-9, 1.0), (0.0, 1e6)]:
        with np.errstate(over="ignore"):
            expected = brentq(
                lambda x, v=v, lam=lam: x + lam * min(float(T(x)), 1e300) - v,
                -1e4,
                1e4,
                xtol=1e-16,
                maxiter=500,
            )
        close(op.Custom(T).resolvent(v, lam), expected, 1e-12 * (1 + abs(expected)))


def test_a_resolvent_with_no_answer_fails_aloud():
    with pytest.raises(ArithmeticError, match="inner solve"):
        op.Custom(jnp.sign).resolvent(0.5, 1.0)


def test_an_inner_solve_has_the_implicit_derivative():
    close(jax.grad(lambda v: op.Gradient(lambda x: x**4 / 4).resolvent(v, 1.0))(2.0), 1 / 4)


def test_a_factorization_leaves_the_loop():
    B = op.Linear(np.eye(6))
    staged = staging.hoist(lambda v: B._resolve(v, 0.5), jnp.ones(6))
    assert staging.freeze(lambda v: B._resolve(v, 0.5), jnp.ones(6)).uses("lu")
    assert not staged.uses("lu")
    close(staged(jnp.ones(6)), 2 / 3)


def test_a_function_is_read_anew_when_what_it_uses_changes():
    data = dict(scale=1.0, shift=np.zeros(2))
    T = op.Custom(lambda x: jax.jit(lambda v: v + data["shift"])(data["scale"] * x))
    close(T([1, 2]), [1, 2])
    data["scale"] = 1 + 1e-15
    assert T([1, 2])[0] > 1
    data["shift"] = np.ones(2)
    close(T([1, 2]), [2, 3])


@pytest.mark.parametrize(
    ("given", "merged"),
    [
        ("", "EXTRA=OURS"),
        ("--a=1\n--b", "EXTRA=OURS --a=1\n--b"),
        ("--a='open", "EXTRA=OURS --a='open"),
        ("--a EXTRA=b=2", "--a EXTRA=b=2"),
        ("EXTRA=OURS", "EXTRA=OURS"),
        ("my flags.txt", "my flags.txt"),
    ],
)
def test_the_users_xla_flags_are_kept(given, merged):
    def spelled(flags):
        ours = "xla_cpu_small_while_loop_byte_threshold=1048576"
        return flags.replace("EXTRA", "--xla_backend_extra_options").replace("OURS", ours)

    assert settings.with_fused_loops(spelled(given)) == spelled(merged)
