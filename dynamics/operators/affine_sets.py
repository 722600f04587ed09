"""The solutions of linear equations, which may be redundant and of very different sizes."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from dynamics.engine import checks, foreign
from dynamics.engine.checks import DOUBLE
from dynamics.engine.single_calls import at_once
from dynamics.engine.solves import DENSE_SIZE
from dynamics.engine.staging import is_traced
from dynamics.engine.trees import Module, changed
from dynamics.engine.types import ArrayLike, Data, Shape
from dynamics.matrices import Dense, Matrix, MatrixLike, Sparse
from dynamics.matrices.direct import product
from dynamics.matrices.lengths import length, nonzero
from dynamics.matrices.spectra import host_length
from dynamics.operators.base import AT_ORIGIN, INSIDE, Bending, ConvexSet, Operator, indicator
from dynamics.operators.row_data import bind_rows, read_rows


class _Projector(Module):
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
    _projector: _Projector
    _precision: float = eqx.field(static=True)  # of C and d together
    _bending = Bending.AFFINE

    def __init__(self, C: MatrixLike, d: ArrayLike = 0.0):
        if (
            isinstance(C, scipy.sparse.sparray | scipy.sparse.spmatrix)
            and math.prod(C.shape) <= DENSE_SIZE**2
        ):
            C = C.toarray()
        if isinstance(C, list | tuple | np.ndarray | jax.Array):
            entries = checks.real_array(C, "C")
            if entries.ndim == 1:
                C = Dense(entries[None], checks.precision(C))
        self.d = checks.parameter(d, "d")
        self.M = read_rows(C, self.d, "C", "d")
        self._precision = max(self.M.precision, checks.precision(d))
        self._projector = _projector_for(self.M)
        self._require_points()

    def __repr__(self) -> str:
        return super().__repr__().replace("(M=", "(C=", 1)

    def _bind(self, shape: Shape) -> Operator:
        M = bind_rows(self.M, self.d, shape, "C", "d")
        if M is self.M:
            return self
        bound = changed(self, M=M, _precision=max(self._precision, M.precision), _projector=_projector_for(M))
        bound._require_points()
        return bound

    def _require_points(self) -> None:
        """Refuse equations that even the least-squares solution does not solve."""
        if self.M.shape is None or is_traced((self.M, self.d)):
            return
        if isinstance(self.M, Dense):  # in NumPy, so that nothing is compiled
            C, d, inverse = jax.device_get((self.M.entries, self.d, self._projector.inverse))
            x = np.zeros(C.shape[1])
            for _ in range(self._projector.passes):
                x -= inverse @ (C @ x - d.ravel())
            image = C @ x
            lengths = np.hypot.reduce(C, axis=1, initial=0)
        else:
            with foreign.host_errors():
                x, image, lengths = map(np.asarray, at_once(AffineSet._least_point, self))
        weights = _evening_weights(lengths)
        d = np.ravel(self.d)
        allowed = max(1e-9, 64 * self._precision) * host_length(weights * d)
        allowed += 64 * DOUBLE * host_length(weights * lengths) * host_length(x)
        if not host_length(weights * (image - d)) <= allowed:
            raise ValueError("The AffineSet is empty: no x was found with Cx = d. Make the equations agree.")

    def _least_point(self) -> tuple[Array, Array, Array]:
        """The projection x of 0, with Cx and the lengths of C's rows."""
        x = self._project(jnp.zeros(self.M.sizes[1]))
        return x, self.M.apply(x).ravel(), self.M.row_lengths()

    def _misfit(self, x: Array) -> Array:
        return self.M.apply(x).ravel() - self.d.ravel()

    def _project(self, v: Array) -> Array:
        if self._projector.inverse is not None:
            for _ in range(self._projector.passes):
                v = v - product(self._projector.inverse, self._misfit(v)).reshape(v.shape)
            return v
        weights = _evening_weights(self.M.row_lengths())
        even = changed(self.M.weighted(weights), rounding=self._projector.precision)
        return even.iterated(v.ravel(), weights * self.d.ravel(), None)[0].reshape(v.shape)

    def _value(self, x: Array) -> Array:
        # By the equations: the distance would magnify round-off by the condition number.
        lengths = self.M.row_lengths()
        allowed = max(INSIDE, 64 * self._precision) * length(x) + AT_ORIGIN
        solves = jnp.all((jnp.abs(self._misfit(x)) <= lengths * allowed) | (lengths == 0))
        return indicator(solves & (length(x - self._project(x)) <= 1e3 * allowed))


def _evening_weights(lengths: Data) -> Array:
    """Factors that bring rows of these lengths to like sizes. Rows that are alike keep their proportions."""
    xp = lengths.__array_namespace__()
    longest = xp.where(lengths.max() > 0, lengths.max(), 1.0)
    return 1 / xp.where((lengths > 0) & (lengths < longest / 30), lengths, longest)


def _projector_for(M: Matrix) -> _Projector:
    precision = _rank_precision(M)
    if M.shape is None:
        return _Projector(precision)
    with jax.ensure_compile_time_eval():
        entries = M.array()
    if entries is None:
        return _Projector(precision)
    # The rows are given equal lengths, so that the scale of an equation cannot hide it from the rank test.
    noise = DOUBLE * (8 + max(entries.shape) / 4)
    cutoff = max(4 * precision, noise)
    if is_traced(entries):
        sizes = nonzero(Dense(entries).row_lengths())
        return _Projector(precision, jnp.linalg.pinv(entries / sizes[:, None], rtol=cutoff) / sizes)
    lengths = _divisors(np.asarray(entries), 1)
    rows = np.asarray(entries) / lengths
    U, values, Vt = np.linalg.svd(rows, full_matrices=False)
    rank = _rank(values, cutoff)
    if rank < _rank(values, noise):  # in float32, a small column must not pass for round-off either
        evened = np.linalg.svd(rows / _divisors(rows, 0), compute_uv=False)
        rank = min(_rank(values, noise), max(rank, _rank(evened, cutoff)))
    inverse = (Vt[:rank].T / values[:rank]) @ (U[:, :rank] / lengths).T
    # A pass leaves a misfit of round-off times the condition number, which a second one removes.
    passes = 2 if values[0] > 1e5 * values[rank - 1] else 1
    return _Projector(precision, checks.on_device(inverse), passes)


def _rank(singular_values: np.ndarray, cutoff: float) -> int:
    return int(np.sum(singular_values > cutoff * singular_values[0]))


def _divisors(M: np.ndarray, axis: int) -> np.ndarray:
    """The lengths of M's rows or columns, with 1 in place of 0."""
    lengths = np.hypot.reduce(M, axis, keepdims=True, initial=0)
    return np.where(lengths > 0, lengths, 1.0)


def _rank_precision(M: Matrix) -> float:
    """M's precision; but entries of a few bits, such as a stencil's, are exact in any type."""
    if M.precision == DOUBLE or is_traced(M) or not isinstance(M, Dense | Sparse):
        return M.precision
    entries = M.entries if isinstance(M, Dense) else M.rows.values
    if np.any(np.frexp(np.asarray(entries))[0] * 256 % 1):
        return M.precision
    return DOUBLE
