"""Data as users hold it: in float32, laid out in another way, or with entries missing."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from known import close
from peers import pd, pylops
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from scipy.stats import ortho_group

import shadowdr as sd
from shadowdr import operators as op

X = np.random.default_rng(0).standard_normal((3, 8)).astype(np.float32)
V = np.arange(8.0)
IMAGE = np.arange(6.0).reshape(2, 3)
FORMS = [
    np.asarray,
    jnp.asarray,
    list,
    sp.csr_array,
    lambda M: pd.DataFrame(M),
    aslinearoperator,
    lambda M: lambda x: M @ x,
]


@pytest.mark.parametrize("form", FORMS)
def test_float32_data_is_judged_at_its_own_precision(form):
    gram = (X.T * np.float32([0.3, 0.7, 1.1])) @ X
    close(op.Quadratic(form(gram)).resolvent(V), np.linalg.solve(np.eye(8) + gram, V), 1e-10)
    Q = ortho_group.rvs(8, random_state=0).astype(np.float32)
    T = op.Box(0, 1).composed(form(Q))
    close(T.resolvent(V), Q.T @ np.clip(Q @ V, 0, 1), 1e-10)
    assert T.value(T.resolvent(V)) == 0
    assert T.value(1.01 * T.resolvent(V)) == np.inf
    C = np.vstack([X, X[0] + X[1]])
    d = C @ np.ones(8, np.float32)
    A = op.AffineSet(form(C), d)
    close(A.resolvent(V), V + np.linalg.pinv(X.astype(float)) @ (d[:3] - X @ V), 1e-5)
    assert A.value(np.ones(8)) == 0
    with pytest.raises(ValueError, match="empty"):
        op.AffineSet(form(C), d + np.float32([0, 0, 0, 0.01])).resolvent(V)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_float32_excuses_only_round_off_and_the_remedy_works(form):
    indefinite = form(np.diag(np.float32([1e8, -0.5])))
    with pytest.raises(ValueError, match="check=False"):
        op.Quadratic(indefinite)
    close(op.Quadratic(indefinite, check=False).resolvent([0, 1]), [0, 2])


def test_a_float32_point_lies_in_a_set_at_its_own_precision():
    thirds = np.full(3, 1 / 3, np.float32)
    assert op.Simplex().value(thirds) == 0
    assert op.Simplex().value(thirds + np.float32(1e-4)) == np.inf


@pytest.mark.parametrize(("kind", "n"), [("scipy", 20), ("scipy", 250), ("jax", 250)])
@pytest.mark.filterwarnings("ignore:M computes in float32")
def test_operators_that_compute_in_float32(kind, n):
    rng = np.random.default_rng(0)
    M = (np.eye(n) + rng.standard_normal((n, n)) / (3 * n**0.5)).astype(np.float32)
    v, b = rng.standard_normal((2, n))
    K = LinearOperator((n, n), lambda x: M @ np.float32(x), lambda y: M.T @ np.float32(y), dtype=np.float32)
    if kind == "jax":
        K = lambda x: M @ x.astype(jnp.float32)  # noqa: E731
    N = M.astype(float)
    close(op.LeastSquares(K, b).resolvent(v), np.linalg.solve(np.eye(n) + N.T @ N, v + N.T @ b), 1e-5)
    close(op.Linear(K).resolvent(v), np.linalg.solve(np.eye(n) + N, v), 1e-5)


@pytest.mark.parametrize(
    "call",
    [
        lambda: op.Linear(1.0, IMAGE.T)(IMAGE),
        lambda: op.Quadratic(np.eye(6), IMAGE.T)(IMAGE),
        lambda: (op.Linear(np.eye(6), IMAGE.T) + op.Linear(np.eye(6)))(IMAGE),
        lambda: op.Linear(lambda x: x.reshape(3, 2))(IMAGE),
        lambda: op.LeastSquares(1.0, IMAGE.T)(IMAGE),
        lambda: op.LeastSquares(pylops.Identity((2, 3)), IMAGE.T)(IMAGE),
        lambda: op.LeastSquares(pylops.Identity((2, 3)), IMAGE)(IMAGE.T),
        lambda: op.AffineSet(lambda x: x, IMAGE.T).resolvent(IMAGE),
        lambda: op.Logistic(np.ones((3, 2)), lambda x: x)(IMAGE),
        lambda: op.GroupNorm(1, np.zeros((3, 2), int)).resolvent(IMAGE),
        lambda: op.L1Norm().plus(0, IMAGE.T).resolvent(IMAGE),
        lambda: op.L1Norm(IMAGE).composed(jnp.transpose).resolvent(IMAGE),
        lambda: sd.Saddle(K=lambda u: u, x0=(IMAGE, IMAGE.T)),
        lambda: sd.Saddle(K=1.0, x0=(IMAGE, IMAGE), solution=(IMAGE.T, IMAGE)),
    ],
)
def test_a_shape_that_only_has_the_right_size_is_refused(call):
    with pytest.raises(ValueError, match=r"\(3, 2\)"):
        call()


def test_layouts_that_leave_no_doubt_are_read():
    for data in (IMAGE, IMAGE.ravel(), IMAGE.reshape(6, 1), IMAGE[None]):
        close(op.Linear(1.0, data)(IMAGE), 2 * IMAGE)
        close(op.LeastSquares(lambda x: 2 * x, data)(IMAGE), 2 * IMAGE)
    close(op.LeastSquares(np.eye(6), IMAGE)(np.zeros(6)), -IMAGE.ravel())
    close(op.L1Norm(IMAGE.T).composed(jnp.transpose).resolvent(3 * IMAGE), 2 * IMAGE)


ROW = np.ma.array([1.0, 2.0], mask=[False, True])


@pytest.mark.parametrize(
    "M",
    [
        [ROW, ROW],
        ([1, 0], [0, np.ma.masked]),
        [[1, 0], list(ROW)],
        *([[[1, 0], [0, pd.NA]], pd.DataFrame([[1, None]] * 2, dtype="Int64")] if pd else []),
    ],
)
def test_missing_entries_are_refused_at_any_depth(M):
    for build in (op.Linear, op.AffineSet, op.Box, op.L1Norm().resolvent):
        with pytest.raises(ValueError, match="masked|missing|NaN"):
            build(M)
    with pytest.raises(ValueError, match="masked"):
        op.GroupNorm(1, ROW.astype(int))
