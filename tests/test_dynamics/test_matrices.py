"""What users hold: matrices of every kind, and NumPy code."""

import functools
import math
import tracemalloc
import warnings

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from known import BOX, X0, Q, R, close
from peers import pd, pylops, pyproximal
from scipy.sparse.linalg import LinearOperator, aslinearoperator, spsolve

import shadowdr as sd
from shadowdr import methods
from shadowdr import operators as op

M = np.array([[1, 2], [0, 1]])
with warnings.catch_warnings(action="ignore"):
    KINDS = {
        "list": M.tolist(),
        "uint8": M.astype(np.uint8),
        "bfloat16": jnp.asarray(M, jnp.bfloat16),
        "np.matrix": np.matrix(M),
        "csr matrix": sp.csr_matrix(M),
        "coo array with repeats": sp.coo_array(([1, 1, 1, 1], ([0, 0, 0, 1], [0, 1, 1, 1]))),
        "scipy operator": aslinearoperator(M),
        "function": lambda x: jnp.array([x[0] + 2 * x[1], x[1]]),
    }
if pd:
    KINDS["frame"] = pd.DataFrame(M, dtype="Int64")
if pylops:
    KINDS["pylops"] = pylops.MatrixMult(M.astype(float))


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_matrix(kind):
    T = op.Linear(KINDS[kind], Q)
    close(T.resolvent(X0, 0.7), np.linalg.solve(np.eye(2) + 0.7 * M, X0 - 0.7 * Q), 1e-13)
    close(op.LeastSquares(KINDS[kind], Q)(X0), M.T @ (M @ X0 - Q))
    if kind == "function":  # its norm is known once a run has shown it a point
        T = sd.iterate(methods.shadow_dr(0.1), sd.Inclusion(op.Zero(), T), X0, 0).problem.B
    close(T.lipschitz, 1 + 2**0.5, 1e-12)


@pytest.mark.parametrize(
    "wrap",
    [sp.csr_array, aslinearoperator, lambda N: lambda x: N @ x, lambda N: LinearOperator(N.shape, N.dot)],
)
def test_no_kind_of_matrix_escapes_the_monotonicity_check(wrap):
    with pytest.raises(ValueError, match="not monotone"):
        op.Linear(wrap(np.diag([1, 2, -1e-3])))(np.ones(3))


def test_a_large_operator_without_an_adjoint_is_checked():
    slopes = np.linspace(-0.1, 1, 500)
    with pytest.raises(ValueError, match="not monotone"):
        op.Linear(LinearOperator((500, 500), lambda x: slopes * x))


@pytest.mark.parametrize("wrap", [np.array, sp.csr_array, aslinearoperator])
@pytest.mark.parametrize("s", [1e-200, 1e200])
def test_the_norm_of_a_matrix_whose_square_is_out_of_range(wrap, s):
    close(op.Linear(wrap(s * M)).lipschitz / s, 1 + 2**0.5, 1e-12)


@pytest.mark.parametrize(
    "use",
    [
        lambda K: functools.partial(op.Linear(K), X0),
        lambda K: functools.partial(op.LeastSquares(K, Q).resolvent, X0),
        lambda K: functools.partial(op.Box().composed(K).resolvent, X0),
        lambda K: functools.partial(sd.iterate, methods.pdhg(), sd.Saddle(K=K), np.ones(4), 1),
        lambda K: functools.partial(sd.iterate, methods.pdhg(), sd.MatrixGame(K), steps=1),
    ],
)
def test_an_operator_that_has_changed_is_refused(use):
    entries = np.eye(2)
    call = use(LinearOperator((2, 2), entries.dot, entries.T.dot))
    entries[0, 1] = 1e-3
    with pytest.raises(ValueError, match="has changed"):
        call()


def test_a_large_sparse_problem_stays_sparse():
    n = 3_000
    S = sp.diags_array([-1.0, 0.1, 1.0], offsets=[-1, 0, 1], shape=(n, n))
    v = np.random.default_rng(0).standard_normal(n)
    tracemalloc.start()
    T = op.Linear(S)
    peak, _ = tracemalloc.get_traced_memory()[1], tracemalloc.stop()
    assert peak < 1000 * n
    assert 1 <= T.lipschitz / math.hypot(0.1, 2 * math.cos(math.pi / (n + 1))) < 1.011
    close(T.resolvent(v, 3), spsolve(sp.csc_array(sp.eye_array(n) + 3 * S), v), 1e-11)
    C = sp.vstack([S.tocsr()[::3]] * 2)
    assert np.abs(C @ np.asarray(op.AffineSet(C, 1).resolvent(v)) - 1).max() < 1e-10


def test_the_shadow_flow_on_an_operator_without_an_adjoint():
    B = op.Linear(LinearOperator((2, 2), lambda x: R @ x), Q)
    close(
        sd.integrate(sd.ShadowFlow(0.25), sd.Inclusion(BOX.A, B), X0, 5).x[-1],
        [-0.0533499331, 0.9007322002],
        1e-8,
    )


def test_a_stalled_solve_is_reported():
    singular = sd.Inclusion(op.Zero(), op.Linear(sp.diags_array([-1.0, 1.0]), check=False))
    with pytest.warns(UserWarning, match="inner solve failed"):
        assert (
            sd.iterate(methods.douglas_rachford(1), sd.Inclusion(singular.B, singular.A), X0, 3).status
            == "inner_solve_failed"
        )


def test_maps_that_are_not_what_they_claim():
    with pytest.raises(ValueError, match="not linear"):
        op.Linear(lambda x: x + 1)(X0)
    with pytest.raises(ValueError, match="not the adjoint"):
        op.Linear(LinearOperator((2, 2), M.dot, M.dot))


def test_numpy_and_pyproximal_code():
    def in_place(x):
        x[:] = R @ x + Q + x**3
        return x

    problem = sd.Inclusion(op.from_pyproximal(pyproximal.Box(-1, 1)), op.Custom.from_numpy(in_place))
    close(
        sd.integrate(sd.ShadowFlow(0.25), problem, X0, 5, rtol=1e-9, atol=1e-9).x[-1],
        [0.1495663234, 0.8051895622],
        1e-6,
    )
    assert (problem.A.value([0, 0]), problem.A.value([0, 2])) == (0, np.inf)


@pytest.mark.parametrize(
    "T",
    [
        op.Custom(lambda x: np.tanh(x)),
        op.Gradient(lambda x: math.cosh(x[0])),
        op.Custom(lambda x: x if x[0] > 0 else -x),
    ],
)
def test_numpy_code_in_the_wrong_place_names_the_way_out(T):
    with pytest.raises(TypeError, match="Custom.from_numpy") as error:
        sd.iterate(methods.shadow_dr(0.1), sd.Inclusion(op.Zero(), T), X0, 1)
    assert error.value.__suppress_context__
    assert error.value.__cause__ is None


def test_an_error_in_numpy_code_comes_out_as_it_is():
    with pytest.raises(ZeroDivisionError):
        sd.iterate(
            methods.shadow_dr(0.1), sd.Inclusion(op.Zero(), op.Custom.from_numpy(lambda x: 1 / 0)), X0, 9
        )


def test_a_column_is_not_computed_from_a_function_that_has_changed():
    top = [1]
    A = op.Custom.from_numpy(resolvent=lambda v, lam: v.clip(-1, top[0]))
    run = sd.iterate(methods.shadow_dr(0.25), sd.Inclusion(A, BOX.B), X0, 3)
    top[0] = 0
    with pytest.raises(RuntimeError, match="other values"):
        _ = run.residual


def test_a_problem_can_be_edited_as_a_pytree():
    edited = eqx.tree_at(lambda problem: problem.B, sd.problems.box(), op.Linear(2.0))
    assert edited.B.lipschitz == 2
