"""The catalogue on redundant and badly scaled data, against exact arithmetic and the laws of scaling."""

from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from known import close
from peers import pyproximal
from scipy.sparse.linalg import aslinearoperator
from scipy.special import expit

import shadowdr as sd
from dynamics.engine import staging
from dynamics.engine.single_calls import evaluate
from dynamics.matrices import as_matrix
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
    return as_matrix(blocks if kind == "sparse" else aslinearoperator(blocks), "M"), COPIES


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
        assert A.value(x) == 0
        assert A.value(x + 1e-5 * (many_v - x)) == np.inf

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


C = np.array([1.0, -0.5, 0, 2])
W = np.array([0.5, 2, 0, 1])
SIGNS = np.array([1.0, -1, 1, -1])
WIDE = np.array([[1.0, 2, 0, -1], [0, 1, 1, 0]])
SKEW = np.triu(np.ones((4, 4)), 1) - np.tril(np.ones((4, 4)), -1)


def quartic(unit):
    return lambda x: jnp.sum(x**4 / unit**2) / 4


def saddle(unit):
    return lambda u, v: quartic(unit)(u) + u @ v - v @ v


# Each in the unit s, and named by its class. Most share their compiled code with test_operators.py.
SCALED = {
    "AffineSet": lambda s: op.AffineSet(s * np.vstack([WIDE, 2 * WIDE]), s * s * np.array([1, 2, 2, 4])),
    "Ball": lambda s: op.Ball(s, s * C),
    "Box": lambda s: op.Box(-s * W, 0.5 * s),
    "Box, open": lambda s: op.Box(0 * W),
    "Custom": lambda s: op.Custom(jax.tree_util.Partial(lambda s, x: s * jnp.arctan(x / s), np.array([s]))),
    "ElasticNet": lambda s: op.ElasticNet(s * W, 2),
    "Gradient": lambda s: op.Gradient(quartic(np.array([s]))),
    "GroupNorm": lambda s: op.GroupNorm([s, 3 * s], [7, 7, 2, 7]),
    "HalfSpace": lambda s: op.HalfSpace(s * C, -4 * s * s),
    "Huber": lambda s: 2 * op.Huber(s),
    "Intersection": lambda s: op.Intersection(op.Box(0, s), op.HalfSpace(C, s), op.Ball(1.2 * s)),
    "L1Ball": lambda s: op.L1Ball(s),
    "L1Ball, moved": lambda s: op.L1Ball(s).translated(s * np.arange(4.0)),
    "L1Norm": lambda s: op.L1Norm(s * W),
    "L2Norm": lambda s: op.L2Norm(s),
    "L2Norm, inverse": lambda s: op.L2Norm(s).inverse(),
    "LInfNorm": lambda s: op.LInfNorm(s),
    "LeastSquares": lambda s: op.LeastSquares(WIDE, [s, 2 * s]),
    "Linear": lambda s: op.Linear(SKEW, s * C),
    "LogBarrier": lambda s: op.LogBarrier(s * s * (W + 1)),
    "Logistic": lambda s: s * s * op.Logistic([1, -1], WIDE / s),
    "NuclearNorm": lambda s: op.NuclearNorm(s),
    "PSDCone": lambda s: op.PSDCone(),
    "Product": lambda s: op.Product([op.Box(0, s), op.L2Norm(s)], [1, 3]),
    "Quadratic": lambda s: op.Quadratic(WIDE.T @ WIDE, s * C),
    "SaddleField": lambda s: op.SaddleField(saddle(np.array([s])), [2, 2]),
    "SecondOrderCone": lambda s: op.SecondOrderCone(),
    "Sphere": lambda s: op.Sphere(s, s * C),
    "Zero": lambda s: op.Zero(),
    "from_pyproximal": lambda s: op.from_pyproximal(pyproximal.L1(s)),
}


def onto_simplex(v, s):
    level = max((total - 1) / k for k, total in enumerate(np.cumsum(sorted(v, reverse=True)), 1))
    return np.maximum(v - level, 0)


def off_hinge(v, s):
    return v + exact(SIGNS) * np.clip(1 - exact(SIGNS) * v, 0, Fraction(LAM) * Fraction(s) * exact(W))


# These hold the number 1, so they have no other unit. Each comes with its resolvent in exact arithmetic.
FIXED_UNIT = {
    "Simplex": (lambda s: op.Simplex(), onto_simplex),
    "Hinge": (lambda s: op.Hinge(SIGNS, s * W), off_hinge),
}


def test_the_whole_catalogue_is_scaled():
    built = {name.split(",")[0]: build(1.0) for name, build in SCALED.items()}
    built |= {name: build(1.0) for name, (build, _) in FIXED_UNIT.items()}
    assert set(built) == set(op.__all__) - {"Operator", "check_operator"}
    for name, T in built.items():
        assert name.replace("from_pyproximal", "Custom") + "(" in repr(T)


def slope_of(T, v, direction):
    return jax.jvp(lambda v: T.resolvent(v, LAM), (v,), (direction,))[1]


@pytest.mark.parametrize("name", SCALED)
def test_a_change_of_units_changes_nothing(name):
    shape = (2, 2) if name in ("NuclearNorm", "PSDCone") else (4,)
    unit, *others = (SCALED[name](s)._bind(shape) for s in (1.0, 1e-8, 1e8))
    for v, w in 3 * np.random.default_rng(0).standard_normal((3, 2, *shape)):
        x, ahead, behind = (np.asarray(unit.resolvent(v + h * w, LAM)) for h in (0, 1e-6, -1e-6))
        for s, T in zip((1e-8, 1e8), others, strict=True):
            got = np.asarray(T.resolvent(s * v, LAM))
            close(got / s, x, 1e-11)
            if name != "from_pyproximal":  # NumPy code has no derivative
                close(slope_of(T, s * v, w), (ahead - behind) / 2e-6, 1e-6)
            if T.is_set:
                assert T.value(got) == 0
                assert np.abs(v - x).max() < 1e-9 or T.value(got + 1e-4 * s * (v - x)) == np.inf
            elif name == "LogBarrier":
                close(T.value(got) / s**2, unit.value(x) - np.sum(W + 1) * np.log(s), 1e-10)
            elif name not in ("Custom", "Linear", "SaddleField"):  # these are no gradients
                close(T.value(got) / s**2, unit.value(x), 1e-10)


@pytest.mark.parametrize("name", FIXED_UNIT)
def test_large_and_small_points_where_the_unit_is_fixed(name):
    (build, oracle), h = FIXED_UNIT[name], Fraction(1, 10**60)
    for v, w in np.random.default_rng(0).standard_normal((3, 2, 4)):
        for s in (1e-8, 1.0, 1e8):
            T, x = build(s), oracle(exact(s * v), s)
            got = np.asarray(T.resolvent(s * v, LAM))
            close(got, x.astype(float), 1e-15 * (1 if T.is_set else s))
            close(slope_of(T, s * v, w), ((oracle(exact(s * v) + h * exact(w), s) - x) / h).astype(float))
            if T.is_set:
                assert T.value(got) == 0
                assert T.value(1.0001 * got) == np.inf
            else:
                close(T.value(got) / (s + s * s), s * W @ np.maximum(1 - SIGNS * got, 0) / (s + s * s))


@pytest.mark.parametrize("wrap", [sp.csr_array, np.array])
def test_equations_with_one_large_column(wrap):
    shape = 20, 50
    for seed in (0, 9):  # with one pass, the first set seems empty, and the second denies its projection
        rng = np.random.default_rng(seed)
        M = sp.random_array(shape, density=0.1, rng=rng).toarray() + np.eye(*shape)
        M[:, 3] *= 1e8
        inside, y = rng.standard_normal(shape[1]), rng.standard_normal(shape[0])
        normal = M.T @ (y / np.linalg.norm(M, axis=1))
        A = op.AffineSet(wrap(M), M @ inside)
        x = A.resolvent(inside + normal)
        close(x, inside, 1e-6)  # rounding M @ inside moves the set by about 1e-8
        assert A.value(x) == 0
        assert A.value(x + 1e-4 * normal) == np.inf


def test_logistic_on_large_and_small_features():
    for M, _, v in cases(4, 6):
        T, x = op.Logistic(SIGNS, M), v / np.abs(M).max()
        curvature = exact(expit(M @ x) * expit(-M @ x))
        system = exact(np.eye(6)) + Fraction(LAM) * exact(M).T @ (curvature[:, None] * exact(M))
        close(
            evaluate(op.Logistic._solve_tangent, T, x, v, LAM), solve(system, exact(v)).astype(float), 1e-11
        )
        if np.abs(M).max() > 1e5 and np.linalg.matrix_rank(M) == 4:  # the point is made from the answer
            sizes = np.maximum(np.abs(M).max(1), 1)
            answer = v + np.linalg.pinv(M / sizes[:, None], 1e-4) @ ((SIGNS * np.log(sizes) - M @ v) / sizes)
            margins = SIGNS * (exact(M) @ exact(answer)).astype(float)
            close(T.resolvent(answer - LAM * M.T @ (SIGNS * expit(-margins)), LAM), answer, 1e-11)


@pytest.mark.parametrize("shape", [(150, 300), (300, 150)])
def test_large_least_squares_on_both_sides_of_the_normal_equations(shape):
    rng = np.random.default_rng(0)
    U, V = (np.linalg.qr(rng.standard_normal((size, 100)))[0] for size in shape)
    values, b, v = np.geomspace(1, 1e-3, 100), rng.standard_normal(shape[0]), rng.standard_normal(shape[1])
    T = op.LeastSquares(U * values @ V.T, b)
    for lam, tolerance in ((1.0, 1e-13), (1e4, 1e-9), (1e8, 1e-7)):  # λ·1e-16·‖b‖ is the problem's own error
        x = v + V @ (lam * values / (1 + lam * values**2) * (U.T @ b - values * (V.T @ v)))
        close(T.resolvent(v, lam), x, tolerance)


def test_a_large_centre_or_entry_excuses_nothing():
    far = np.array([1e8, 3e8])
    for T in (op.Ball(1, far), op.Ball(1).translated(far)):
        assert T.value(T.resolvent(far + [3, 7])) == 0
        assert T.value(far + [1.001, 0]) == np.inf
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


@pytest.mark.parametrize("shape", [(6, 4), (150, 300)])
def test_a_step_of_least_squares_is_products_alone(shape):
    T = op.LeastSquares(np.ones(shape), 1)

    def step(v):
        hoisted = staging.hoist(lambda v: T._resolve(v, 0.5), v)
        assert not hoisted.uses("lu", "qr", "geqp3", "cond", "cholesky", "custom_linear_solve")
        return hoisted(v)

    close(jax.jit(step)(np.zeros(shape[1])), shape[0] / (2 + shape[0] * shape[1]))


def test_an_intersection_fails_aloud_where_round_off_swamps_it():
    with pytest.raises(ArithmeticError, match="inner solve"):
        op.Intersection(op.Box(0, 1), op.Ball(1.2)).resolvent([3e15, 1e15])
