"""The solutions of linear equations, which may be redundant and of very different sizes."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dynamics.engine import checks
from dynamics.engine.checks import DOUBLE
from dynamics.engine.solves import norm
from dynamics.engine.staging import is_traced
from dynamics.engine.trees import Module, changed
from dynamics.engine.types import ArrayLike, Shape
from dynamics.matrices import Dense, Matrix, MatrixLike, Sparse
from dynamics.matrices.direct import product
from dynamics.operators.base import AT_ORIGIN, INSIDE, Bending, ConvexSet, Operator, evaluate, indicator
from dynamics.operators.linear import Rows


class _Plan(Module):
    """How to project: by some passes with the pseudoinverse or, without one, by iterating."""

    precision: float = eqx.field(static=True)  # rows that differ by less are dependent
    inverse: Array | None = None
    passes: int = eqx.field(static=True, default=1)


class AffineSet(ConvexSet):
    """{x : Cx = d}. Rows of C may repeat, as long as the equations agree.

    With one column of size 1e8, about seven digits are kept.
    """

    M: Matrix
    d: Array
    _plan: _Plan
    _precision: float = eqx.field(static=True)  # of C and d together
    _bending = Bending.AFFINE

    def __init__(self, C: MatrixLike, d: ArrayLike = 0.0):
        if isinstance(C, list | tuple | np.ndarray | jax.Array):
            entries = checks.real_array(C, "C")
            if entries.ndim == 1:
                C = Dense(entries[None], checks.precision(C))
        self.M, self.d = Rows("C", "d").read(C, d)
        self._precision = max(self.M.precision, checks.precision(d))
        self._plan = _planned(self.M)
        self._require_points()

    def __repr__(self) -> str:
        return super().__repr__().replace("(M=", "(C=", 1)

    def _bind(self, shape: Shape) -> Operator:
        M = Rows("C", "d").bind(self.M, self.d, shape)
        if M is self.M:
            return self
        bound = changed(self, M=M, _precision=max(self._precision, M.precision), _plan=_planned(M))
        bound._require_points()
        return bound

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
        if (inverse := self._plan.inverse) is not None:
            for _ in range(self._plan.passes):
                v = v - product(inverse, self._misfit(v)).reshape(v.shape)
            return v
        weights = self._weights()
        even = changed(self.M.weighted(weights), rounding=self._plan.precision)
        return even.iterated(v.ravel(), weights * self.d.ravel(), None)[0].reshape(v.shape)

    def _value(self, x: Array) -> Array:
        # By the equations: the distance would magnify round-off by the condition number.
        lengths = self.M.row_lengths()
        allowed = max(INSIDE, 64 * self._precision) * norm(x) + AT_ORIGIN
        solves = jnp.all((jnp.abs(self._misfit(x)) <= lengths * allowed) | (lengths == 0))
        return indicator(solves & (norm(x - self._project(x)) <= 1e3 * allowed))


def _planned(M: Matrix) -> _Plan:
    precision = _rank_precision(M)
    with jax.ensure_compile_time_eval():
        entries = M.array() if M.shape else None
    if entries is None:
        return _Plan(precision)
    # Equal row norms, so that the scale of an equation cannot hide it from the rank test.
    noise = DOUBLE * (8 + max(entries.shape) / 4)
    cutoff = max(4 * precision, noise)
    if is_traced(entries):
        sizes = jax.lax.stop_gradient(jnp.linalg.norm(entries, axis=1))
        sizes = jnp.where(sizes > 0, sizes, 1.0)
        return _Plan(precision, jnp.linalg.pinv(entries / sizes[:, None], rtol=cutoff) / sizes)
    lengths = _lengths(np.asarray(entries), 1)
    rows = np.asarray(entries) / lengths
    U, values, Vt = np.linalg.svd(rows, full_matrices=False)
    rank, resolved = (np.count_nonzero(values > level * values[0]) for level in (cutoff, noise))
    if rank < resolved:  # in float32, a small column must not pass for round-off either
        evened = np.linalg.svd(rows / _lengths(rows, 0), compute_uv=False)
        rank = min(resolved, max(rank, np.count_nonzero(evened > cutoff * evened[0])))
    inverse = (Vt[:rank].T / values[:rank]) @ (U[:, :rank] / lengths).T
    # A pass leaves a misfit of round-off times the condition number, which a second one removes.
    return _Plan(precision, checks.on_device(inverse), 2 if values[0] > 1e5 * values[rank - 1] else 1)


def _lengths(M: np.ndarray, axis: int) -> np.ndarray:
    lengths = np.linalg.norm(M, axis=axis, keepdims=True)
    return np.where(lengths > 0, lengths, 1.0)


def _rank_precision(M: Matrix) -> float:
    """M's precision; but entries of a few bits, such as a stencil's, are exact in any type."""
    if M.precision == DOUBLE or is_traced(M) or not isinstance(M, Dense | Sparse):
        return M.precision
    entries = M.entries if isinstance(M, Dense) else M.rows.values
    return M.precision if np.any(np.frexp(np.asarray(entries))[0] * 256 % 1) else DOUBLE
