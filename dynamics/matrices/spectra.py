"""What products with a few vectors tell of a linear map: its norm, extreme eigenvalues and symmetry."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.linalg
import scipy.sparse

from dynamics.engine.types import Data

HostMap = Callable[[np.ndarray], np.ndarray]  # on flat NumPy vectors
DenseOrSparse: TypeAlias = np.ndarray | scipy.sparse.csr_array

# After 100 Lanczos steps from a random start, the top Ritz value of MᵀM is more than 2% low with
# probability under 1e-12·√n (Kuczyński and Woźniakowski, 1992).
_STEPS = 100
_SHORTFALL = 0.02


def host_length(x: Data) -> float:
    """‖x‖ for a vector. Unlike NumPy's, this neither overflows nor underflows."""
    return scipy.linalg.norm(x, check_finite=False)


def unit_vector(n: int, seed: int = 0) -> np.ndarray:
    """A random direction, the same for the same seed."""
    x = np.random.default_rng(seed).standard_normal(n)
    return x / host_length(x)


class Defects(NamedTuple):
    """How far a square M is from symmetric and from orthogonal, along one random unit vector x."""

    symmetry: float  # ‖Mx − Mᵀx‖
    orthogonality: float  # ‖MᵀMx − x‖


def defects(apply: HostMap, adjoint: HostMap, n: int) -> Defects:
    x = unit_vector(n)
    image = apply(x)
    with np.errstate(all="ignore"):  # a map so large that this overflows is not orthogonal
        return Defects(host_length(image - adjoint(x)), host_length(adjoint(image) - x))


def _lanczos(apply: HostMap, n: int) -> tuple[float, float, bool]:
    """The lowest and highest Ritz values of a symmetric map, and whether the highest has converged."""
    q = unit_vector(n)
    previous = np.zeros(n)
    beta = 0.0
    diagonal: list[float] = []
    beside: list[float] = []
    converged = False
    for _ in range(_STEPS):
        w = apply(q) - beta * previous
        diagonal.append(q @ w)
        w -= diagonal[-1] * q
        beta = host_length(w)
        if not np.isfinite(beta):
            raise ValueError("The linear operator returned NaN or inf for a finite vector; check its code.")
        values, vectors = scipy.linalg.eigh_tridiagonal(diagonal, beside)
        size = np.abs(values).max()
        converged |= beta * abs(vectors[-1, -1]) <= 1e-10 * size
        if beta <= 1e-13 * size:
            break
        beside.append(beta)
        previous = q
        q = w / beta
    return float(values[0]), float(values[-1]), converged


def norm_bound(apply: HostMap, adjoint: HostMap, n: int) -> float:
    """‖M‖ where Lanczos' method converges, and otherwise at most about 1% more."""
    # A power of two near M's size keeps MᵀM in range, and changes no digit.
    unit = np.ldexp(1.0, np.frexp(host_length(apply(unit_vector(n))))[1])
    _, top, converged = _lanczos(lambda v: adjoint(apply(v) / unit) / unit, n)
    if not converged:
        top /= 1 - _SHORTFALL
    return float(unit * np.sqrt(max(top, 0.0)))


def extremes(apply: HostMap, adjoint: HostMap, n: int) -> tuple[float, float, float]:
    """For (M + Mᵀ)/2: an upper bound on the least eigenvalue, and two ends that enclose all of them."""
    lowest, highest, _ = _lanczos(lambda v: (apply(v) + adjoint(v)) / 2, n)
    margin = (highest - lowest) * _SHORTFALL / (1 - 2 * _SHORTFALL)
    return lowest, lowest - margin, highest + margin


def lowest_of(M: DenseOrSparse) -> float:
    """The least eigenvalue of (M + Mᵀ)/2; for a sparse M, an upper bound on it."""
    if isinstance(M, np.ndarray):
        return float(np.linalg.eigvalsh((M + M.T) / 2)[0])
    return extremes(M.dot, M.T.dot, M.shape[0])[0]


def compressed(apply: HostMap, n: int) -> np.ndarray:
    """QᵀMQ for an orthonormal basis Q of 21 powers of M on a vector. If it is not monotone, nor is M."""
    powers = [unit_vector(n)]
    for _ in range(20):
        image = apply(powers[-1])
        powers.append(image / (host_length(image) or 1.0))
    basis = np.linalg.qr(np.transpose(powers))[0].T
    return basis @ np.transpose([apply(q) for q in basis])


def beyond_round_off(lowest: float, norm: float, precision: float, M: DenseOrSparse | None = None) -> float:
    """A least eigenvalue, or 0 if round-off in a matrix of this norm and precision explains it."""
    if abs(lowest) <= 1e-12 * norm:
        return 0.0
    if not -16 * precision * norm <= lowest < 0:
        return lowest
    if M is None:
        return 0.0
    # DMD is monotone just when M is, and in it no large entry hides a small negative eigenvalue.
    sizes = np.sqrt(abs(M).sum(0) + abs(M).sum(1))
    D = scipy.sparse.diags_array(1 / np.where(sizes > 0, sizes, 1.0))
    even = D @ M @ D
    if lowest_of(even) < -16 * precision * norm_bound(even.dot, even.T.dot, len(sizes)):
        return lowest
    return 0.0
