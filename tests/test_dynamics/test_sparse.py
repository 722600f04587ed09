"""Large sparse matrices: their layouts, and resolvents on both sides of the polynomial iteration's limit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from known import close
from scipy.sparse.linalg import spsolve

from dynamics.matrices import as_matrix, chebyshev
from dynamics.matrices.layouts import Diagonals
from shadowdr import operators as op

N = 240
V, C = np.random.default_rng(0).standard_normal((2, N))


def banded(below, on, above):
    return sp.diags_array([below, on, above], offsets=[-1, 0, 1], shape=(N, N), dtype=float).tocsr()


@pytest.mark.parametrize("shape", [(230, 250), (250, 230)])
def test_products_by_diagonals(shape):
    rng = np.random.default_rng(0)
    M = rng.standard_normal(shape) * (np.eye(*shape, -30) + np.eye(*shape, 2)) + 3 * np.eye(*shape, 25)
    held, x, y = as_matrix(sp.csr_array(M), "M"), rng.standard_normal(shape[1]), rng.standard_normal(shape[0])
    assert isinstance(held.rows, Diagonals)
    close(jax.jit(lambda: held.apply(x))(), M @ x, 1e-14)
    close(jax.jit(lambda: held.adjoint(y))(), M.T @ y, 1e-14)


def test_resolvents_of_skew_defective_and_indefinite_matrices():
    for M in (banded(-1, 0.1, 1), banded(-2, 2.001, 1e-3), banded(-1, -0.5, 1), 1e8 * banded(-1, 3, -1.1)):
        T = op.Linear(M, C * abs(M).max(), check=False)
        for lam in np.array([1e-9, 0.3, 1, 3, 30]) / T.lipschitz:
            x = np.linalg.solve(np.eye(N) + lam * M.toarray(), V - lam * C * abs(M).max())
            close(T.resolvent(V, lam), x, 1e-11)


def test_the_planned_steps_reach_round_off_with_no_other_solver():
    @jax.jit
    def solve(M, bounds, lam):
        return chebyshev.if_quick(M.dot, M.T.dot, bounds, lam, lambda solve: solve(V), lambda: 0 * V)

    for entries, bounds in (
        ((-1, 0, 1), (0.0, 0.0, 2.0)),
        ((-1, 2, -1), (0.0, 4.0, 0.0)),
        ((2, 2, 0), (0.0, 4.0, 2.0)),
        ((0, 0, 0), (0.0, 0.0, 0.0)),
    ):
        M = banded(*entries).toarray()
        for lam in (1e-6, 0.15, 0.5):
            close(solve(M, chebyshev.Rectangle(*bounds), lam), np.linalg.solve(np.eye(N) + lam * M, V), 1e-14)
    assert np.isnan(solve(banded(-1, 0, 1).toarray(), chebyshev.Rectangle(0.0, 0.0, 0.1), 0.5)).all()


def test_gradients_of_least_squares_in_a_batch_of_lam():
    M = banded(-1, 0.1, 1)
    T, S, offset = op.LeastSquares(M, C), (M.T @ M).toarray(), -M.T @ C
    both = jax.jit(jax.vmap(jax.value_and_grad(lambda lam: C @ T.resolvent(V, lam))))
    for lams in ([0.01, 0.5], [0.1, 500.0]):
        for lam, value, slope in zip(lams, *both(np.array(lams)), strict=True):
            inverse = np.linalg.inv(np.eye(N) + lam * S)
            x = inverse @ (V - lam * offset)
            close([value, slope], [C @ x, -C @ inverse @ (S @ x + offset)], 1e-9)


@pytest.mark.parametrize("squares", [False, True])
def test_a_long_band_is_solved_in_windows(squares):
    n, rng = 4100, np.random.default_rng(0)
    m = n - 3 if squares else n
    M = sp.diags_array([-1, 1.0, 1], offsets=[-1, 0, 1], shape=(m, n)).tocsr()
    M.setdiag(rng.uniform(0, 0.2, m))
    v, c = rng.standard_normal(n), rng.standard_normal(m)
    T = op.LeastSquares(M, c) if squares else op.Linear(M, c)
    S, offset = (M.T @ M, -M.T @ c) if squares else (M, c)
    for lam in (1e-5, 0.15, 1.5):
        close(T.resolvent(v, lam), spsolve(sp.csc_array(sp.eye_array(n) + lam * S), v - lam * offset), 1e-13)


def test_a_function_of_a_shaped_point():
    def drift(X):
        return 2 * X - 2 * jnp.roll(X, 1, 0)

    M = 2 * np.eye(N) - 2 * np.roll(np.eye(N), 20, 0)
    for lam in (0.1, 50.0):
        got = op.Linear(drift).resolvent(V.reshape(12, 20), lam)
        close(got.ravel(), np.linalg.solve(np.eye(N) + lam * M, V), 1e-12)
