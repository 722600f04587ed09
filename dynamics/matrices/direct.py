"""Products and solves with an array of entries.

Each solve is a few products with arrays that do not depend on the point, so that a loop forms them once.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from dynamics.engine.solves import DENSE_SIZE
from dynamics.engine.types import Number
from dynamics.matrices import ridge

_MILD = 2e4  # up to this λ‖M‖², the normal equations keep eleven digits
_LARGE = 2**17  # entries, beyond which a product is worth several cores


def _unfused(x: Array) -> Array:
    """This rounding changes nothing, but keeps XLA from a fusion that runs on one core."""
    return jax.lax.reduce_precision(x, exponent_bits=11, mantissa_bits=52)


def product(M: Array, x: Array) -> Array:
    """`M @ x`. A small one is written out by columns, which XLA fuses with its neighbours."""
    if M.size > _LARGE:
        return _unfused(M @ x)
    if max(M.shape) > 16:
        return M @ x
    if max(M.shape) > 4:
        return jnp.sum(M.T * x[:, None], axis=0)
    if M.shape == (2, 2):  # by diagonals, which XLA can also vectorize across the members of a sweep
        return jnp.diagonal(M) * x + jnp.diagonal(M[:, ::-1]) * x[::-1]
    return functools.reduce(jnp.add, (M[:, j] * x[j] for j in range(M.shape[1])))


def adjoint_product(M: Array, y: Array) -> Array:
    """`M.T @ y`. A large M is read as it lies, so that no transposed copy competes with it for the cache."""
    if M.size > _LARGE:
        return _unfused(y @ M)
    return product(M.T, y)


def solve_shifted(M: Array, v: Array, lam: Number, offset: Array | None) -> Array:
    """(I + λM)⁻¹(v − λ·offset)."""
    system = jnp.eye(v.size) + lam * M
    x = product(jnp.linalg.inv(system), v)
    if offset is None:
        return x
    # The inverse's own error, times an offset as large as M, would swamp x.
    return x - jnp.linalg.solve(system, lam * offset)


def fit(M: Array, v: Array, b: Array, lam: Number, norm: Number | None) -> Array:
    """The x that minimises ‖x − v‖² + λ‖Mx − b‖². No array is larger than M, whose `norm` may be known."""
    if M.size <= DENSE_SIZE**2:
        S, R, c = _by_qr(M, b, lam)
    else:
        if norm is None:
            norm = jnp.linalg.norm(M)  # Frobenius', which is no smaller
        stretch = lam * norm**2
        S, R, c = jax.lax.cond(in_whole_batch(stretch <= _MILD), _by_gram, _by_qr, M, b, lam)
    if R is None:
        return product(S, v) + c
    return v + product(S, c - product(R, v))


def _by_qr(M: Array, b: Array, lam: Number) -> tuple[Array, Array | None, Array]:
    """S, R and c with x = v + S(c − Rv) for a wide M, and with x = Sv + c for any other."""
    m, n = M.shape
    Q, R, solve = ridge.factored(M, lam)
    if m < n:  # in Q's coordinates, a redundant row is exactly 0
        return solve(jnp.zeros((n, m)), Q)[0], R, Q.T @ b
    return solve(jnp.eye(n), jnp.zeros((m, n)))[0], None, solve(jnp.zeros(n), b)[0]


def _by_gram(M: Array, b: Array, lam: Number) -> tuple[Array, Array | None, Array]:
    """The same from the normal equations, which are far cheaper, and lose a factor of λ‖M‖² in accuracy."""
    m, n = M.shape
    gram = M @ M.T if m < n else M.T @ M
    factor = jax.scipy.linalg.cho_factor(jnp.eye(len(gram)) / lam + gram)
    inverse = jax.scipy.linalg.cho_solve(factor, jnp.eye(len(gram)))
    if m < n:
        return M.T @ inverse, M, b
    return inverse / lam, None, jax.scipy.linalg.cho_solve(factor, M.T @ b)


@jax.custom_batching.custom_vmap
def in_whole_batch(flag: Array) -> Array:
    """One answer for all of a `vmap`, which would otherwise take both branches for each member."""
    return flag


in_whole_batch.def_vmap(lambda size, batched, flags: (in_whole_batch(jnp.all(flags)), False))


def solve_coupled(M: Array, a: Array, b: Array, lam: Number) -> ridge.Pair:
    """The u and v with u + λMᵀv = a and v − λMu = b."""
    m, n = M.shape
    if m > n:
        v, u = solve_coupled(M.T, -b, a, lam)
        return u, -v
    Q, R, solve = ridge.factored(M, lam**2)
    to_u, to_v = solve(jnp.zeros((n, m)), Q / lam)
    pushed = product(Q.T, b) + lam * product(R, a)
    return a - product(to_u, pushed), product(-to_v / lam, pushed)
