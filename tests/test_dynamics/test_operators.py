"""The whole catalogue against its definitions, brute force and PyProximal."""

import itertools
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from known import R, close
from peers import pylops
from peers import pyproximal as pp
from scipy.optimize import linprog, minimize
from scipy.sparse.linalg import aslinearoperator
from scipy.special import huber
from scipy.stats import ortho_group

import shadowdr as sd
from shadowdr import operators as op

W = np.array([0.5, 2.0, 0.0, 1.0])
C = np.array([1.0, -0.5, 0.0, 2.0])
SIGNS = np.array([1.0, -1.0, 1.0, -1.0])
M = np.array([[1.0, 2, 0, -1], [0, 1, 1, 0]])
TALL = np.vstack([M, np.eye(4)])
ORTHOGONAL = ortho_group.rvs(4, random_state=0)
L1_FACES = np.array(list(itertools.product([-1.0, 1.0], repeat=4)))
norm = np.linalg.norm


@dataclass
class Entry:
    """`f` is the function, and `inside` is ≥ 0 on its domain; both are written apart from the product."""

    T: op.Operator
    f: object = lambda x: 0.0
    inside: object = lambda x: np.zeros(1)
    peer: object = None
    shape: tuple = (4,)


def psd(x):
    return np.array([x[0], x[3], np.linalg.eigvalsh(x.reshape(2, 2))[0], x[1] - x[2], x[2] - x[1]])


CATALOGUE = {
    "zero": Entry(op.Zero()),
    "box": Entry(op.Box(-W, np.inf), inside=lambda x: x + W, peer=lambda: pp.Box(-W, np.inf)),
    "ball": Entry(op.Ball(2, C), inside=lambda x: 2 - norm(x - C), peer=lambda: pp.EuclideanBall(C, 2)),
    "affine": Entry(
        op.AffineSet(np.vstack([M, 2 * M]), [1, 2, 2, 4]),
        inside=lambda x: -abs(M @ x - [1, 2]),
        peer=lambda: pp.AffineSet(pylops.MatrixMult(M), np.array([1.0, 2]), 50),
    ),
    "simplex": Entry(
        op.Simplex(),
        inside=lambda x: np.append(x, -abs(x.sum() - 1)),
        peer=lambda: pp.Simplex(4, 1, xtol=1e-13),
    ),
    "half space": Entry(op.HalfSpace(C, 1), inside=lambda x: 1 - C @ x, peer=lambda: pp.HalfSpace(C, 1.0)),
    "l1 ball": Entry(
        op.L1Ball(2), inside=lambda x: 2 - L1_FACES @ x, peer=lambda: pp.L1Ball(4, 2, xtol=1e-13)
    ),
    "cone": Entry(op.SecondOrderCone(), inside=lambda x: x[3] - norm(x[:3])),
    "psd": Entry(op.PSDCone(), inside=psd, shape=(2, 2)),
    "intersection": Entry(
        op.Intersection(op.Box(0, 1), op.HalfSpace(C, 1), op.Ball(1.2)),
        inside=lambda x: np.hstack([x, 1 - x, 1 - C @ x, 1.2 - norm(x)]),
    ),
    "l1": Entry(op.L1Norm(W), lambda x: W @ abs(x), peer=lambda: pp.L1(W)),
    "l2": Entry(op.L2Norm(2), lambda x: 2 * norm(x), peer=lambda: pp.Euclidean(2.0)),
    "l∞": Entry(op.LInfNorm(2), lambda x: 2 * abs(x).max()),
    "weighted l∞": Entry(op.LInfNorm(W), lambda x: (W * abs(x)).max()),
    "groups by axis": Entry(
        op.GroupNorm(2),
        lambda x: 2 * (norm(x[::2]) + norm(x[1::2])),
        peer=lambda: pp.L21(2, 2.0),
        shape=(2, 2),
    ),
    "groups by list": Entry(op.GroupNorm([1, 3], [[2, 0], [1]]), lambda x: norm(x[[0, 2]]) + 3 * abs(x[1])),
    "groups by label": Entry(
        op.GroupNorm([1, 3], [7, 7, 2, 7]), lambda x: 3 * norm(x[[0, 1, 3]]) + abs(x[2])
    ),
    "elastic net": Entry(op.ElasticNet(W, 2), lambda x: W @ abs(x) + x @ x),
    "huber": Entry(2 * op.Huber(0.5), lambda x: 2 * huber(0.5, x).sum(), peer=lambda: pp.Huber(0.5)),
    "nuclear": Entry(
        op.NuclearNorm(2),
        lambda x: 2 * norm(x.reshape(2, 2), "nuc"),
        peer=lambda: pp.Nuclear((2, 2), 2.0),
        shape=(2, 2),
    ),
    "quadratic": Entry(
        op.Quadratic(M.T @ M, C),
        lambda x: norm(M @ x) ** 2 / 2 + C @ x,
        peer=lambda: pp.Quadratic(pylops.MatrixMult(M.T @ M), C, niter=50),
    ),
    "wide squares": Entry(op.LeastSquares(M, [1, 2]), lambda x: norm(M @ x - [1, 2]) ** 2 / 2),
    "tall squares": Entry(
        op.LeastSquares(TALL, 1),
        lambda x: norm(TALL @ x - 1) ** 2 / 2,
        peer=lambda: pp.L2(pylops.MatrixMult(TALL), np.ones(6), densesolver="numpy"),
    ),
    "hinge": Entry(op.Hinge(SIGNS, W), lambda x: W @ np.maximum(0, 1 - SIGNS * x)),
    "logistic": Entry(op.Logistic(SIGNS), lambda x: np.logaddexp(0, -SIGNS * x).sum()),
    "regression": Entry(op.Logistic([1, -1], M), lambda x: np.logaddexp(0, M @ x * [-1, 1]).sum()),
    "barrier": Entry(op.LogBarrier(W + 1), lambda x: -(W + 1) @ np.log(np.maximum(x, 1e-300)), lambda x: x),
    "calculus": Entry(
        (3 * op.L1Norm(W)).translated(C).plus(0.5, W).composed(ORTHOGONAL),
        lambda x: 3 * W @ abs(ORTHOGONAL @ x - C) + x @ x / 4 + W @ ORTHOGONAL @ x,
    ),
    "conjugate of a norm": Entry(op.LInfNorm(2).inverse(), inside=lambda x: 2 - L1_FACES @ x),
    "conjugate of a set": Entry(op.Ball(2).translated(C).inverse(), lambda x: 2 * norm(x) + C @ x),
    "product": Entry(
        op.Product([op.Box(0, 1), op.L2Norm()], [1, 3]), lambda x: norm(x[1:]), lambda x: [x[0], 1 - x[0]]
    ),
    "sum": Entry(
        op.Huber(1) + op.Gradient(lambda x: jnp.sum(x**4) / 4), lambda x: np.sum(huber(1, x) + x**4 / 4)
    ),
}
# Round values give ties, zeros and points on boundaries.
POINTS = arrays(
    float,
    4,
    elements=st.sampled_from([0.0, 0.5, 1.0, -1.0, 2.0]) | st.floats(-4, 4).map(lambda v: round(v, 3)),
)


@pytest.mark.parametrize("name", CATALOGUE)
@settings(max_examples=12)
@given(POINTS, POINTS, st.sampled_from([1.0, 0.3, 2.5]))
def test_catalogue(name, v, w, lam):
    entry = CATALOGUE[name]

    def J(v):
        return np.ravel(entry.T.resolvent(v.reshape(entry.shape), lam))

    def cost(x):
        return lam * entry.f(x) + norm(x - v) ** 2 / 2

    x, change = J(v), J(v) - J(w)
    assert change @ change <= change @ (v - w) + 1e-11
    assert np.min(entry.inside(x)) >= -1e-11
    close(entry.T.value(x.reshape(entry.shape)), entry.f(x), 1e-11)

    # The cost is 1-strongly convex, so at the true minimiser every feasible rival loses by ½‖rival − x‖².
    found = minimize(
        cost, np.abs(w) + 0.1, method="SLSQP", constraints=dict(type="ineq", fun=entry.inside), tol=1e-12
    ).x
    nearby = [x + size * d for d in np.vstack([np.eye(4), -np.eye(4), L1_FACES]) for size in (1e-4, 0.1)]
    for rival in [found, J(w), *nearby, *map(J, nearby[1::4])]:
        if np.min(entry.inside(rival)) >= -1e-11:
            assert cost(rival) - cost(x) >= norm(rival - x) ** 2 / 2 - 1e-9

    if pp and entry.peer is not None and norm(v) > 0:
        # PyProximal 0.13 leaves Huber's quadratic branch at |v| = δ, not δ + λ; brute force sides with us.
        sound = (abs(v) <= 0.5) | (abs(v) >= 0.5 + lam) | (name != "huber")
        close(x[sound], entry.peer().prox(v.copy(), lam)[sound], 1e-7)
    if entry.T.single_valued:
        close(x + lam * np.ravel(entry.T(x)), v, 1e-10)


@pytest.mark.parametrize("name", [name for name, entry in CATALOGUE.items() if entry.T.is_set])
def test_a_projection_from_afar_lies_in_the_set(name):
    entry = CATALOGUE[name]
    for v in np.random.default_rng(0).standard_normal((3, *entry.shape)):
        near = np.asarray(entry.T.resolvent(v))
        for size in (1e-8, 1e2 if name == "intersection" else 1e8):  # Dykstra's sweeps grow with distance
            x = entry.T.resolvent(near + size * (v - near))
            close(x, near, 1e-5)
            assert entry.T.value(x) == 0


def test_the_places_where_projections_go_wrong():
    for inside in ([0.3, 0.4], [0, 0], [0.6, 0.8]):
        assert op.Ball().resolvent(inside).tolist() == inside
    for T in (op.Ball(), op.L1Ball()):
        close(jax.jacobian(T.resolvent)(jnp.zeros(2)), np.eye(2))
    close(op.Simplex().resolvent([1e17, 1e17, 0]), [0.5, 0.5, 0])
    close(op.L1Ball().resolvent([-1e17, 3]), [-1, 0])
    close(op.LogBarrier().resolvent(-1e9) * 1e9, 1)
    close(op.AffineSet([[1e-20, 0], [0, 1]], [1e-20, 2]).resolvent([5, 5]), [1, 2])
    assert op.Ball().value([2, 0]) == np.inf
    close(op.Linear([[1, 2], [0, 1]]).lipschitz, 1 + 2**0.5)


@pytest.mark.parametrize("s", [1e-200, 1e200])
def test_points_whose_squares_are_out_of_range(s):
    v = s * np.array([3.0, 4.0])
    for T, expected in (
        (op.Ball(s), [0.6, 0.8]),
        (op.Sphere(10 * s), [6, 8]),
        (op.L2Norm(s), [2.4, 3.2]),
        (op.GroupNorm(s), [2.4, 3.2]),
        (op.GroupNorm(s, [0, 0]).inverse(), [0.6, 0.8]),
        (op.LInfNorm(s), [3, 3]),
        (op.HalfSpace(np.array([1, 1]) / s, 1), [0, 1]),
        (op.AffineSet(np.array([1, 1]) / s, 1), [0, 1]),
    ):
        close(T.resolvent(v) / s, expected)
    close(op.SecondOrderCone().resolvent([*v, s]) / s, [1.8, 2.4, 3])
    close(op.L2Norm().value(v) / s, 5)
    assert op.Ball(s).value(v) == np.inf


def test_a_huge_point_is_resolved_or_refused():
    close(op.Ball().resolvent([1.7e308, 1.7e308]), [0.5**0.5] * 2)
    close(op.LogBarrier().resolvent([1e200, -1e200]) / np.array([1e200, 1e-200]), 1)
    for T in (op.Custom(lambda x: x), op.LeastSquares([[1e200, 0]], 1)):
        with pytest.raises(ArithmeticError, match="inner solve"):
            T.resolvent([1e200, 1.0])


def test_long_vectors_take_the_sorting_route():
    v, w = np.random.default_rng(0).standard_normal((2, 50)).round(1)
    close(op.Simplex().resolvent(v), pp.Simplex(50, 1, xtol=1e-14).prox(v, 1), 1e-12)
    x = np.asarray(op.LInfNorm(abs(w) + 1).resolvent(v, 2))
    close([np.sum(abs(v - x) / (abs(w) + 1)), (v - x) @ x], [2, 2 * np.max((abs(w) + 1) * abs(x))], 1e-12)


@pytest.mark.parametrize("T", [op.PSDCone(), op.NuclearNorm(0.5), op.Logistic()])
def test_derivatives_where_values_repeat(T):
    X, D = 2 * np.eye(3), np.arange(9.0).reshape(3, 3)
    slope = jax.grad(lambda t: jnp.sum(D * T.resolvent(X + t * D.T)))(0.0)
    close(slope, np.sum(D * (T.resolvent(X + 1e-6 * D.T) - T.resolvent(X - 1e-6 * D.T))) / 2e-6, 1e-6)


def test_building_compiles_nothing(compilations):
    rng = np.random.default_rng(0)
    n = 37  # a size that no other test has compiled
    N = rng.standard_normal((n, n))
    Q = N @ N.T
    band = scipy.sparse.diags_array([-1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(9 * n, 9 * n))
    built = [
        op.Linear(N - N.T, N[0]) + op.Quadratic(Q, N[1]),
        op.Linear(band),
        op.Quadratic(scipy.sparse.csr_array(Q)),
        op.LeastSquares(aslinearoperator(N), N[0]),
        op.AffineSet(N[:5], N[0, :5]),
        op.AffineSet(scipy.sparse.csr_array(N[:6])),
        op.Logistic(np.sign(N[0]), 1e6 * N),
        op.GroupNorm(1, np.arange(n) // 2).inverse(),
        (2 * op.ElasticNet(N[0] ** 2, Q[0] ** 2)).translated(N[0]).composed(np.linalg.qr(N)[0]).inverse(),
        op.Product([op.Box(-(N[0] ** 2), 1), op.HalfSpace(N[0]), op.Hinge(np.sign(N[0]))], [n] * 3),
        sd.MatrixGame(N[:5]).B,
    ]
    built += [getattr(sd.problems, name)().B for name in sd.problems.__all__]
    for T in built:
        assert T.lipschitz is None or T.lipschitz > 0
    assert compilations == []


def test_constants_carry_through():
    T = op.Linear(R + 0.5 * np.eye(2))
    L = 1.25**0.5
    for S, expected in [
        (np.float64(2) * T, (2 * L, 1)),
        (T.plus(1).translated([1, 2]).composed(R), (L + 1, 1.5)),
        (T.inverse(), (2, 0.5 / L**2)),
        (T + op.Huber(), (L + 1, 0.5)),
        (T + op.Linear(-R), (0.5, 0.5)),
        (op.Product([T, op.Linear(3)], [2, 1]), (3, 0.5)),
    ]:
        close((S.lipschitz, S.mu), expected)
    close(T.inverse()(T([1, 2])), [1, 2])
    close((op.Quadratic(np.eye(2)) + op.Quadratic(2 * np.eye(2))).value([1, 2]), 7.5)
    close((op.L1Norm() + op.Linear(1, np.arange(4.0))).resolvent(np.full((2, 2), 4)), [[1.5, 1], [0.5, 0]])
    close(jax.grad(lambda a: op.AffineSet([1.0, a], 1).resolvent([0, 0])[0])(1.0), -0.5)
    close((np.array([1.0, 2]) + op.L1Norm() + op.Linear(1)).resolvent([5, 0]), [1.5, -0.5])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: op.L1Norm() + op.Box(), "no known resolvent"),
        (lambda: -1 * op.L1Norm(), "must be positive"),
        (lambda: op.L1Norm().composed([[1, 1], [0, 1]]), "not orthogonal"),
        (lambda: op.Intersection(op.Box(2, 3), op.Ball()).resolvent([0, 0]), "empty"),
        (lambda: op.Logistic([0, 1]), "−1 or 1"),
        (lambda: op.Quadratic([[1, 1], [0, 1]]), "not symmetric"),
        (lambda: op.GroupNorm(1, [[0, 1], [1]]), "overlap"),
        (lambda: op.PSDCone().resolvent([1, 2]), "square matrix"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_saddle_field_and_a_game():
    close(op.SaddleField(lambda u, v: u @ u + 3 * u[0] * v - v**4, [2, ()])([1, 2, 1]), [5, 4, 1])
    payoff = np.array([[3.0, -1, 0], [-2, 1, 4]])
    game = sd.MatrixGame(payoff)
    run = sd.iterate(sd.methods.pdhg(), game, steps=2000)
    value = linprog(
        [0, 0, 1], np.c_[payoff.T, -np.ones(3)], np.zeros(3), [[1, 1, 0]], [1], [(0, 1)] * 2 + [(None, None)]
    ).fun
    close(game.bounds(run.u[-1], run.v[-1]), value, 1e-10)
    close(game.gap([1, 0], [0, 1, 0]), 3 - -1)


@pytest.mark.parametrize(
    ("T", "violated"),
    [
        (op.Custom(jnp.tanh, lipschitz=1), None),
        (op.Custom(jnp.sin), "monotone"),
        (op.Custom(lambda x: jnp.tanh(1.1 * x), lipschitz=1), "lipschitz"),
        (op.Custom(resolvent=lambda v, lam: jnp.where(abs(v) > lam, v, 0)), "firmly nonexpansive"),
        (op.Custom(lambda x: x, lambda v, lam: v / 2), "consistent"),
    ],
)
def test_check_operator(T, violated):
    report = sd.check_operator(T, 3)
    assert report.violated == violated
    assert bool(report) == (violated is None)
    if violated == "monotone":
        a, b = report.pair
        assert (np.sin(a) - np.sin(b)) @ (a - b) < 0
        assert f"{a[0]:.6g}" in str(report)
