"""Extreme eigenvalues of maps that must never be made dense."""

from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse

Map = Callable[[np.ndarray], np.ndarray]  # on flat vectors

# After 100 Lanczos steps from a random start, the top Ritz value of MᵀM is more than 2% low with
# probability under 1e-12·√n (Kuczyński and Woźniakowski, 1992).
_STEPS = 100
_SHORTFALL = 0.02


def _lanczos(apply: Map, n: int) -> tuple[float, float, bool]:
    """The lowest and highest Ritz values of a symmetric map, and whether the highest has converged."""
    q = np.random.default_rng(0).standard_normal(n)
    q, previous, beta = q / np.linalg.norm(q), np.zeros(n), 0.0
    diagonal: list[float] = []
    beside: list[float] = []
    converged = False
    for _ in range(_STEPS):
        w = apply(q) - beta * previous
        diagonal.append(float(q @ w))
        w -= diagonal[-1] * q
        beta = float(np.linalg.norm(w))
        if not np.isfinite(beta):
            raise ValueError("The linear operator returned NaN or inf for a finite vector; check its code.")
        values, vectors = scipy.linalg.eigh_tridiagonal(diagonal, beside)
        size = np.abs(values).max()
        converged = converged or beta * abs(vectors[-1, -1]) <= 1e-10 * size
        if beta <= 1e-13 * size:
            break
        beside.append(beta)
        previous, q = q, w / beta
    return float(values[0]), float(values[-1]), converged


def norm_bound(apply: Map, adjoint: Map, n: int) -> float:
    """‖M‖ where Lanczos' method converges, and otherwise at most about 1% more."""
    _, top, converged = _lanczos(lambda v: adjoint(apply(v)), n)
    return float(np.sqrt(max(top, 0.0) / (1.0 if converged else 1 - _SHORTFALL)))


def balanced_lowest(M: np.ndarray | scipy.sparse.csr_array) -> float:
    """`lowest_bound` over the norm, for DMD with a diagonal D that evens out the sizes of the entries.

    DMD is monotone just when M is, and in it no large entry hides a small negative eigenvalue.
    """
    sizes = np.sqrt(abs(M).sum(0) + abs(M).sum(1))
    D = scipy.sparse.diags_array(1 / np.where(sizes > 0, sizes, 1.0))
    N = D @ M @ D
    size = norm_bound(N.dot, N.T.dot, len(sizes)) or 1.0
    if isinstance(N, np.ndarray):
        return float(np.linalg.eigvalsh((N + N.T) / 2)[0]) / size
    return lowest_bound(N.dot, N.T.dot, len(sizes)) / size


def lowest_bound(apply: Map, adjoint: Map, n: int) -> float:
    """An upper bound on the least eigenvalue of (M + Mᵀ)/2: if it is negative, M is not monotone."""
    return _lanczos(lambda v: (apply(v) + adjoint(v)) / 2, n)[0]


def extremes(apply: Map, n: int) -> tuple[float, float, float]:
    """For a symmetric map: an upper bound on the least eigenvalue, and ends that enclose all of them."""
    lowest, highest, _ = _lanczos(apply, n)
    margin = (highest - lowest) * _SHORTFALL / (1 - 2 * _SHORTFALL)
    return lowest, lowest - margin, highest + margin
