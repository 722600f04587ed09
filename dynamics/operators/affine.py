"""The solutions of linear equations, which may be redundant and of very different sizes."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from dynamics.engine import checks
from dynamics.engine.checks import DOUBLE, Shape
from dynamics.engine.solves import norm
from dynamics.engine.staging import is_traced
from dynamics.engine.trees import changed
from dynamics.matrices import Dense, Matrix, MatrixLike, Sparse, ridge
from dynamics.matrices.direct import product
from dynamics.operators.base import AT_ORIGIN, INSIDE, ConvexSet, Operator, evaluate, indicator
from dynamics.operators.linear import OfImage


class AffineSet(OfImage, ConvexSet):
    """{x : Cx = d}. Rows of C may repeat, as long as the equations agree."""

    M: Matrix
    d: Array
    _inverse: Array | None
    _rank_precision: float = eqx.field(static=True)  # rows that differ by less are dependent
    _precision: float = eqx.field(static=True)  # of C and d together

    def __init__(self, C: MatrixLike, d: ArrayLike | Sequence[ArrayLike] = 0.0):
        given = C
        if isinstance(C, list | tuple | np.ndarray | jax.Array):
            entries = checks.real_array(C, "C")
            if entries.ndim == 1:
                given = Dense(entries[None], checks.precision(C))
        self.M, self.d = self._read(given, d, ("C", "d"))
        self._precision = max(self.M.precision, checks.precision(d))
        self._rank_precision = _rank_precision(self.M)
        self._inverse = self._pseudoinverse()
        self._require_points()

    def __repr__(self) -> str:
        return super().__repr__().replace("(M=", "(C=", 1)

    def _bind(self, shape: Shape) -> Operator:
        M = self._bound(shape, self.d, ("C", "d"))
        if M is self.M:
            return self
        precision = max(self._precision, M.precision)
        bound = changed(self, M=M, _precision=precision, _rank_precision=_rank_precision(M))
        bound = changed(bound, _inverse=bound._pseudoinverse())
        bound._require_points()
        return bound

    def _pseudoinverse(self) -> Array | None:
        if self.M.shape is None:
            return None
        with jax.ensure_compile_time_eval():
            entries = self.M.array()
        if entries is None:
            return None
        # Equal row norms, so that the scale of an equation cannot hide it from the rank test.
        cutoff = max(4 * self._rank_precision, DOUBLE * (8 + max(entries.shape) / 4))
        if is_traced(entries):
            sizes = jax.lax.stop_gradient(jnp.linalg.norm(entries, axis=1))
            sizes = jnp.where(sizes > 0, sizes, 1.0)
            return jnp.linalg.pinv(entries / sizes[:, None], rtol=cutoff) / sizes
        lengths = _lengths(np.asarray(entries), 1)
        rows = np.asarray(entries) / lengths
        U, values, Vt = np.linalg.svd(rows, full_matrices=False)
        rank = np.count_nonzero(values > cutoff * values[0])
        resolved = np.count_nonzero(values > DOUBLE * (8 + max(rows.shape) / 4) * values[0])
        if rank < resolved:  # in float32, a small column must not pass for round-off either
            evened = np.linalg.svd(rows / _lengths(rows, 0), compute_uv=False)
            rank = min(resolved, max(rank, np.count_nonzero(evened > cutoff * evened[0])))
        return checks.on_device((Vt[:rank].T / values[:rank]) @ (U[:, :rank] / lengths).T)

    def _weights(self) -> Array:
        """Factors that bring the rows to like sizes. Rows that are alike already keep their proportions."""
        lengths = self.M.row_lengths()
        longest = jnp.where(jnp.max(lengths) > 0, jnp.max(lengths), 1.0)
        return 1 / jnp.where((lengths > 0) & (lengths < longest / 30), lengths, longest)

    def _require_points(self) -> None:
        if self.M.shape is None or is_traced((self.M, self.d)):
            return
        with jax.ensure_compile_time_eval():
            solved = bool(evaluate(AffineSet._has_points, self))
        if not solved:
            raise ValueError("The AffineSet is empty: no x was found with Cx = d. Make the equations agree.")

    def _has_points(self) -> Array:
        x, weights = self._project(jnp.zeros(self.M.sizes[1])), self._weights()
        allowed = max(1e-9, 64 * self._precision) * norm(weights * self.d.ravel())
        stretch = jnp.sqrt(jnp.sum((weights * self.M.row_lengths()) ** 2))
        return norm(weights * self._misfit(x)) <= allowed + 64 * DOUBLE * stretch * norm(x)

    def _misfit(self, x: Array) -> Array:
        return self.M.apply(x).ravel() - self.d.ravel()

    def _project(self, v: Array) -> Array:
        if self._inverse is not None:
            return v - product(self._inverse, self._misfit(v)).reshape(v.shape)
        weights = self._weights()
        x, _ = ridge.iterated(
            lambda x: weights * self.M.apply(x).ravel(),
            lambda y: self.M.adjoint(weights * y).ravel(),
            weights * self.M.row_lengths(),
            v.ravel(),
            weights * self.d.ravel(),
            None,
            self._rank_precision,
        )
        return x.reshape(v.shape)

    def _value(self, x: Array) -> Array:
        # By the equations: the distance would magnify round-off by the condition number.
        lengths = self.M.row_lengths()
        allowed = max(INSIDE, 64 * self._precision) * norm(x) + AT_ORIGIN
        solves = jnp.all((jnp.abs(self._misfit(x)) <= lengths * allowed) | (lengths == 0))
        return indicator(solves & (norm(x - self._project(x)) <= 1e3 * allowed))


def _lengths(M: np.ndarray, axis: int) -> np.ndarray:
    lengths = np.linalg.norm(M, axis=axis, keepdims=True)
    return np.where(lengths > 0, lengths, 1.0)


def _rank_precision(M: Matrix) -> float:
    """M's precision; but entries of a few bits, such as a stencil's, are exact in any type."""
    if M.precision == DOUBLE or is_traced(M) or not isinstance(M, Dense | Sparse):
        return float(M.precision)
    entries = M.entries if isinstance(M, Dense) else M.rows.values
    return float(M.precision) if np.any(np.frexp(np.asarray(entries))[0] * 256 % 1) else DOUBLE
