import jax.numpy as jnp
import numpy as np
import pytest
from known import BOX, X0, R

import shadowdr as sd
from shadowdr import methods, problems
from shadowdr import operators as op

SHADOW, FLOW = methods.shadow_dr(0.25), sd.ShadowFlow(0.25)


def run(A=BOX.A, B=BOX.B, x0=X0, **options):
    return sd.iterate(SHADOW, sd.Inclusion(A, B), x0, **{"steps": 3} | options)


CASES = [
    (lambda: run(x0=[1, 2, 3]), r"B cannot act on x0.*\(2, 2\).*\(3,\)"),
    (lambda: run(x0=[[1, 2], [3]]), "x0 is ragged"),
    (lambda: run(x0=[np.nan, 0]), "x0 contains NaN"),
    (lambda: run(x0=[1j, 0]), "x0 is complex"),
    (lambda: run(x0="1, 2"), "x0 must hold real numbers"),
    (lambda: run(x0=None), "exactly one start"),
    (lambda: run(z0=X0), "exactly one start"),
    (lambda: run(x_prev=[1]), "x_prev has shape"),
    (lambda: run(steps=2.5), "steps must be a whole number"),
    (lambda: run(steps=10**12), "save_every"),
    (lambda: run(save_every=0), "save_every must be"),
    (lambda: run(tol=-1), "tol must be non-negative"),
    (lambda: run(A=op.Box([[0], [0]], 1)), "lower has shape"),
    (lambda: run(B=op.L1Norm()), "set-valued.*z0"),
    (lambda: run(B=op.L1Norm(), x0=None, z0=X0), "shadow DR evaluates B.*set-valued"),
    (lambda: run(B=op.Custom(jnp.sum)), r"forward returns shape \(\)"),
    (lambda: run(B=op.Custom(jnp.log), x0=[-1, 1]), "not finite there"),
    (lambda: run(B=R), "B must be an operator"),
    (lambda: run(A=op.Zero), "class Zero"),
    (lambda: sd.ShadowFlow(0), "lam must be positive"),
    (lambda: sd.ShadowFlow([0.1, 0.2]), "one number.*sweep"),
    (lambda: methods.shadow_dr(np.nan), "lam contains NaN"),
    (lambda: methods.shadow_dr(0.1, h=-1), "h must be positive"),
    (lambda: sd.discretize(FLOW, x="foward"), "Did you mean 'forward'"),
    (lambda: sd.iterate(FLOW, BOX, X0, 3), "a flow runs under integrate"),
    (lambda: sd.integrate(SHADOW, BOX, X0, 3), "a scheme runs under iterate"),
    (lambda: sd.integrate(FLOW, problems.box, X0, 3), "function box"),
    (lambda: sd.integrate(FLOW, BOX), "t_end"),
    (lambda: sd.integrate(FLOW, BOX, ts=[0, 2, 1]), "ts must increase"),
    (lambda: sd.integrate(FLOW, BOX, t_end=1, solver="RK45"), "diffrax solver"),
    (lambda: op.Box(1, -1), "empty"),
    (lambda: op.Box(np.inf, np.inf), "empty"),
    (lambda: op.Ball(-1), "empty"),
    (lambda: op.AffineSet([[1, 1], [2, 2]], [1, 3]), "empty"),
    (lambda: op.L1Norm([1, -1]), "weight must be non-negative"),
    (lambda: op.Linear([[0, 2], [0, 0]]), "not monotone.*check=False"),
    (lambda: op.Linear([[1, 2, 3]]), "square"),
    (lambda: op.Linear([1, 2]), "np.diag"),
    (lambda: op.Linear(R, [1, 2, 3]), "offset has shape"),
    (lambda: op.LeastSquares(R, [1, 2, 3]), "b has shape"),
    (lambda: op.Custom(), "forward="),
    (lambda: op.Box(0, 1)(0.5), "set-valued"),
    (lambda: sd.compare(sd.Inclusion(BOX.A, op.Custom(jnp.tanh)), X0), "pass lam"),
    (lambda: sd.compare(BOX, t_end=1e13), "smaller t_end"),
    (lambda: sd.compare(BOX, schemes=[methods.shadow_dr]), "function shadow_dr"),
]


@pytest.mark.parametrize(("call", "message"), CASES, ids=[message for _, message in CASES])
def test_the_error_names_the_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_input_is_copied():
    M, x0 = R.copy(), X0.copy()
    problem = sd.Inclusion(op.Zero(), op.Linear(M))
    result = sd.iterate(SHADOW, problem, x0, 1)
    M[:], x0[:] = 0, 0
    assert result.x[0, 0] == 2
    assert result.residual[0] == pytest.approx(np.linalg.norm(X0))
