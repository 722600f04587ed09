"""The catalogue on redundant and badly scaled data, against exact arithmetic and the laws of scaling."""

from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from known import close
from scipy.sparse.linalg import aslinearoperator

import shadowdr as sd
from dynamics.engine import staging
from shadowdr import operators as op

LAM = 0.75
COPIES = 45  # this many blocks are too large to be solved directly
exact = np.frompyfunc(Fraction, 1, 1)


def solve(A, b):
    """Gauss-Jordan elimination on fractions. An unknown without a pivot is 0."""
    rows, pivots = np.c_[A, b], []
    for j in range(len(b)):
        k = len(pivots)
        if (found := np.flatnonzero(rows[k:, j])).size:
            rows[[k, k + found[0]]] = rows[[k + found[0], k]]
            pivot = rows[k] / rows[k, j]
            rows = rows - np.outer(rows[:, j], pivot)
            rows[k] = pivot
            pivots.append(j)
    x = exact(np.zeros(len(b)))
    x[pivots] = rows[: len(pivots), -1]
    return x


def ridge(M, b, v, lam):
    return solve(exact(np.eye(len(v))) + lam * M.T @ M, v + lam * M.T @ b)


def projection(M, b, v, lam):
    return v + M.T @ solve(M @ M.T, b - M @ v)


def cases(m, n):
    """Matrices M with b in their range. Small integers and powers of two keep dependent rows exactly so."""
    rng = np.random.default_rng(m)
    full = rng.integers(-9, 10, (m, n)) / 4
    deficient = rng.integers(-3, 4, (m, 2)) @ rng.integers(-3, 4, (2, n)) / 4
    for N in (full, deficient):
        for size in (1.0, 2.0**27, 2.0**-27):
            for rows in (np.full(m, size), np.where(np.arange(m) == 1, size, 1.0)):
                M = rows[:, None] * N
                yield M, M @ rng.integers(-3, 4, n), rng.standard_normal(n)


def held(kind, M):
    """M in one of its forms, and how many copies of it stand along the diagonal."""
    if kind == "dense":
        return M, 1
    if kind == "function":
        return (lambda x: M @ x), 1
    blocks = sp.block_diag([sp.coo_array((M.ravel(), np.indices(M.shape).reshape(2, -1)))] * COPIES, "csr")
    return (blocks if kind == "sparse" else aslinearoperator(blocks)), COPIES


@pytest.mark.parametrize(("kind", "shape"), [("dense", (4, 6)), ("dense", (6, 4)), ("sparse", (4, 6))])
def test_least_squares_affine_sets_and_couplings(kind, shape):
    for M, b, v in list(cases(*shape))[2 :: 1 if kind == "dense" else 3]:
        K, copies = held(kind, M)
        data = exact(M), exact(b), exact(v), Fraction(LAM)
        many_b, many_v = np.tile(b, copies), np.tile(v, copies)
        close(op.LeastSquares(K, many_b).resolvent(many_v, LAM)[: len(v)], ridge(*data).astype(float), 1e-11)
        A = op.AffineSet(K, many_b)
        x = np.asarray(A.resolvent(many_v))
        close(x[: len(v)], projection(*data).astype(float), 1e-11)
        assert (A.value(x), A.value(x + 1e-5 * (many_v - x))) == (0, np.inf)

        w = np.arange(1.0, 1 + len(b))
        u = ridge(data[0], -exact(w) / data[3], data[2], data[3] ** 2)
        pair = many_v, np.tile(w, copies)
        got = sd.Saddle(K=K, x0=pair).B.resolvent(np.concatenate(pair), LAM)
        # Rounding a singular K of size 1e8 moves both answers by 1e-8, since w is not in its range.
        close(got[: len(v)], u.astype(float), 1e-6)
        close(got[many_v.size :][: len(b)], (exact(w) + data[3] * data[0] @ u).astype(float), 1e-6)


@pytest.mark.parametrize(
    ("kind", "shape", "build", "oracle"),
    [
        ("dense", (4, 6), op.LeastSquares, ridge),
        ("dense", (6, 4), op.LeastSquares, ridge),
        ("dense", (4, 6), op.AffineSet, projection),
        ("blocks", (4, 6), op.LeastSquares, ridge),
        ("blocks", (4, 6), op.AffineSet, projection),
    ],
)
def test_derivatives_in_the_matrix_the_data_the_point_and_lam(kind, shape, build, oracle):
    def moved(t, M, b, v, lam):
        turn = np.roll(np.eye(shape[1], dtype=int), 1, 0)
        return M + t[0] * M @ turn, b + t[1] * M[:, 0], v + t[2] * v[::-1], lam + t[3]

    def resolvent(t, *data):
        M, b, v, lam = moved(t, *data)
        if kind == "dense":
            return build(M, b).resolvent(v, lam)
        return build(lambda X: X @ M.T, jnp.tile(b, (COPIES, 1))).resolvent(jnp.tile(v, (COPIES, 1)), lam)[0]

    jacobian, h = jax.jit(jax.jacrev(resolvent)), Fraction(1, 10**60)
    for M, b, v in cases(*shape):
        data = exact(M), exact(b), exact(v), Fraction(LAM)
        slopes = [(oracle(*moved(t, *data)) - oracle(*data)) / h for t in h * exact(np.eye(4))]
        close(jacobian(np.zeros(4), M, b, v, LAM).T, np.array(slopes, float), 1e-6)


@pytest.mark.parametrize("kind", ["dense", "sparse"])
def test_linear_operators_with_a_null_space(kind):
    N, c, v = np.random.default_rng(0).integers(-3, 4, (3, 5, 5)).astype(float)
    skew = np.outer(N[0], N[1]) - np.outer(N[1], N[0])
    for S in (N[:2].T @ N[:2], skew):
        for size in (1.0, 2.0**27, 2.0**-27):
            M, offset = size * S, size * S @ c[0]
            K, copies = held(kind, M)
            x = solve(exact(np.eye(5) + LAM * M), exact(v[0]) - exact(LAM * offset))
            got = op.Linear(K, np.tile(offset, copies)).resolvent(np.tile(v[0], copies), LAM)
            close(got[:5], x.astype(float), 1e-13 * max(1, np.abs(M).max()))


@pytest.mark.parametrize("kind", ["dense", "operator"])
def test_a_gradient_in_lam_alone(kind):
    M, b, v = next(cases(6, 4))
    K, copies = held(kind, M)
    T = op.LeastSquares(K, np.tile(b, copies))
    slope = jax.grad(lambda lam: T.resolvent(np.tile(v, copies), lam)[0])(1.0)
    inverse = np.linalg.inv(np.eye(4) + M.T @ M)
    close(slope, (inverse @ inverse @ M.T @ (b - M @ v))[0], 1e-12)


def test_a_small_derivative_through_an_iterative_solve():
    n = 300
    S = sp.diags_array([-1.0, 0.5, 1.0], offsets=[-1, 0, 1], shape=(n, n))
    v = np.random.default_rng(0).standard_normal(n)
    inverse = np.linalg.inv(np.eye(n) + S.toarray())
    slope = jax.jit(jax.grad(lambda lam, size: size * v @ op.Linear(S).resolvent(v, lam)))
    for size in (1e-20, 1.0, 1e20):
        close(slope(1.0, size) / size, -v @ inverse @ (S @ (inverse @ v)), 1e-10)


SCALED = {
    "box": lambda s: op.Box(-s, 0.5 * s),
    "orthant": lambda s: op.Box(lower=0),
    "ball": lambda s: op.Ball(s, s * np.array([1.0, -0.5, 0, 2])),
    "l1 ball": lambda s: op.L1Ball(s),
    "half space": lambda s: op.HalfSpace(s * np.array([1.0, -0.5, 0, 2]), -4 * s * s),
    "cone": lambda s: op.SecondOrderCone(),
    "intersection": lambda s: op.Intersection(op.Box(0, s), op.Ball(1.2 * s)),
    "dual ball": lambda s: op.L2Norm(s).inverse(),
    "moved": lambda s: op.L1Ball(s).translated(s * np.arange(4.0)),
    "l1": lambda s: op.L1Norm(s),
    "l∞": lambda s: op.LInfNorm(s),
    "groups": lambda s: op.GroupNorm(s, [0, 0, 1, 1]),
    "huber": lambda s: op.Huber(s),
    "barrier": lambda s: op.LogBarrier(s * s),
    "newton": lambda s: op.Huber(s) + op.Huber(2 * s),
}


@pytest.mark.parametrize("name", SCALED)
def test_a_change_of_units_changes_nothing(name):
    build = SCALED[name]
    for v in 3 * np.random.default_rng(0).standard_normal((3, 4)):
        x = np.asarray(build(1.0).resolvent(v, LAM))
        for s in (1e-8, 1e8):
            T = build(s)
            got = T.resolvent(s * v, LAM)
            close(got / s, x, 1e-11)
            if T.is_set and np.abs(v - x).max() > 1e-9:
                assert (T.value(got), T.value(got + 1e-4 * s * (v - x))) == (0, np.inf)


def test_a_large_centre_or_entry_excuses_nothing():
    far = np.array([1e8, 3e8])
    for T in (op.Ball(1, far), op.Ball(1).translated(far)):
        assert (T.value(T.resolvent(far + [3, 7])), T.value(far + [1.001, 0])) == (0, np.inf)
    assert op.Box(0, np.inf).value([1e8, -1e-3]) == np.inf


def test_the_doubly_stochastic_equations():
    k = 25
    C = np.vstack([np.kron(np.eye(k), np.ones(k)), np.kron(np.ones(k), np.eye(k))])
    V = np.random.default_rng(1).standard_normal((k, k))
    close(op.AffineSet(C, 1).resolvent(V), V - V.mean(0) - V.mean(1)[:, None] + V.mean() + 1 / k, 1e-12)


@pytest.mark.parametrize("size", [1e-8, 1e8])
def test_a_scaled_row_hides_no_contradiction(size):
    with pytest.raises(ValueError, match="empty"):
        op.AffineSet([[size, 0, 0], [0, 1, 1], [0, 1, 1]], [size, 1, 1.001])


@pytest.mark.parametrize("shape", [(4, 6), (6, 4)])
def test_a_step_of_least_squares_is_products_alone(shape):
    T = op.LeastSquares(np.ones(shape), 1)
    step = staging.hoist(lambda v: T._resolve(v, 0.5), jnp.ones(shape[1]))
    assert not step.uses("lu", "qr", "geqp3", "custom_linear_solve")
    close(step(jnp.zeros(shape[1])), 0.5 * shape[0] / 13)
