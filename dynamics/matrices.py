"""Everything that users hold as a matrix, behind one interface.

A matrix acts on the flattened point; callers reshape what comes back.
"""

import abc
import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array

from dynamics import checks, foreign, spectra
from dynamics.checks import Shape
from dynamics.solves import krylov
from dynamics.staging import Staged, compiled, is_traced
from dynamics.trees import Module, changed, short

_EXACT_SIZE = 2000  # up to here, the eigenvalues of a dense matrix take about a second


class Matrix(Module):
    """A linear map with a `shape`, and a `norm` that is at least the true one. Each is None if unknown."""

    if TYPE_CHECKING:  # each subclass has the two as fields or properties

        def __getattr__(self, name: str) -> Any: ...

    def __repr__(self) -> str:
        size = f" {self.shape[0]}×{self.shape[1]}" if self.shape else ""
        return f"<{type(self).__name__.lower()}{size}>"

    @abc.abstractmethod
    def apply(self, x: Array) -> Array: ...

    @abc.abstractmethod
    def adjoint(self, y: Array) -> Array: ...

    def lowest(self) -> float | None:
        """The least eigenvalue of the symmetric part, or an upper bound on it."""
        if is_traced(self) or self.shape is None or not self.has_adjoint:
            return None
        return spectra.lowest_bound(*self._on_host(), self.shape[1])

    def _on_host(self) -> tuple[spectra.Map, spectra.Map]:
        def call(method: Callable[..., Array], v: np.ndarray) -> np.ndarray:
            with jax.ensure_compile_time_eval():
                return np.array(_evaluate(method, self, v))

        return functools.partial(call, type(self).apply), functools.partial(call, type(self).adjoint)

    @property
    def symmetric(self) -> bool:
        return False

    @property
    def has_adjoint(self) -> bool:
        return True

    def transposed(self) -> "Matrix":
        return Transposed(self)

    def bind(self, shape: Shape, name: str) -> "Matrix":
        """This map, ready for points of the given shape."""
        if self.shape and self.shape[1] != math.prod(shape):
            raise ValueError(
                f"{name} has shape {self.shape}, so it takes {self.shape[1]} entries, but the point has "
                f"shape {shape}; make the sizes agree."
            )
        return self

    def solve_shifted(self, v: Array, lam: Any) -> Array:
        """(I + λM)⁻¹v, for a flat v."""
        adjoint = (lambda w: w + lam * self.adjoint(w).ravel()) if self.has_adjoint else None
        return krylov(lambda w: w + lam * self.apply(w).ravel(), v, adjoint=adjoint, symmetric=self.symmetric)

    def solve_gram(self, v: Array, lam: Any) -> Array:
        """(I + λMᵀM)⁻¹v, for a flat v."""
        return krylov(lambda w: w + lam * self.adjoint(self.apply(w)).ravel(), v, symmetric=True)


class Transposed(Matrix):
    M: Matrix

    shape = property(lambda self: self.M.shape[::-1])
    norm = property(lambda self: self.M.norm)

    def apply(self, x: Array) -> Array:
        return self.M.adjoint(x)

    def adjoint(self, y: Array) -> Array:
        return self.M.apply(y)


@compiled
def _evaluate(method: Callable[..., Array], matrix: Matrix, v: Array) -> Array:
    return method(matrix, v)


def product(M: Array, x: Array) -> Array:
    """`M @ x`. A small one is written out by columns, which XLA fuses with its neighbours."""
    if M.size > 2**17:  # rounding changes nothing, but keeps XLA from a fusion that runs on one core
        return jax.lax.reduce_precision(M @ x, exponent_bits=11, mantissa_bits=52)
    if max(M.shape) > 16:
        return M @ x
    if max(M.shape) > 4:
        return jnp.sum(M.T * x[:, None], axis=0)
    return functools.reduce(jnp.add, (M[:, j] * x[j] for j in range(M.shape[1])))


class Dense(Matrix):
    entries: Array
    norm: Any

    def __init__(self, entries: Any):
        self.entries = checks.on_device(entries)
        if is_traced(entries):
            self.norm = None
        elif min(entries.shape) <= _EXACT_SIZE:
            self.norm = float(np.linalg.norm(entries, 2))
        else:
            self.norm = spectra.norm_bound(entries.dot, entries.T.dot, entries.shape[1])

    def __repr__(self) -> str:
        return short(self.entries)

    @property
    def shape(self) -> tuple[int, int]:
        return self.entries.shape[0], self.entries.shape[1]

    def apply(self, x: Array) -> Array:
        return product(self.entries, x.ravel())

    def adjoint(self, y: Array) -> Array:
        return product(self.entries.T, y.ravel())

    def transposed(self) -> Matrix:
        return changed(self, entries=self.entries.T)

    def lowest(self) -> float | None:
        if is_traced(self):
            return None
        M = np.asarray(self.entries)
        return float(np.linalg.eigvalsh((M + M.T) / 2)[0])

    def solve_shifted(self, v: Array, lam: Any) -> Array:
        return product(jnp.linalg.inv(jnp.eye(v.size) + lam * self.entries), v)

    def solve_gram(self, v: Array, lam: Any) -> Array:
        # By Woodbury's identity, a wide matrix never needs its n × n Gram matrix.
        M, (m, n) = self.entries, self.shape
        if m >= n:
            return product(jnp.linalg.inv(jnp.eye(n) + lam * (M.T @ M)), v)
        return v - lam * self.adjoint(product(jnp.linalg.inv(jnp.eye(m) + lam * (M @ M.T)), self.apply(v)))


class Multiple(Matrix):
    """A number, read as that multiple of the identity."""

    factor: Any
    shape: tuple[int, int] | None = eqx.field(static=True, default=None)

    def __repr__(self) -> str:
        return short(self.factor)

    @property
    def norm(self) -> Any:
        return abs(self.factor)

    @property
    def symmetric(self) -> bool:
        return True

    def apply(self, x: Array) -> Array:
        return self.factor * x

    def adjoint(self, y: Array) -> Array:
        return self.factor * y

    def bind(self, shape: Shape, name: str) -> Matrix:
        return Multiple(self.factor, (math.prod(shape),) * 2)

    def lowest(self) -> float | None:
        return None if is_traced(self) else self.factor

    def solve_shifted(self, v: Array, lam: Any) -> Array:
        return v / (1 + lam * self.factor)


class _Rows(Module):
    """A sparse matrix with its rows padded to one length, since XLA gathers far faster than it scatters.

    Entries of unusually long rows are kept apart, so that memory stays in proportion to the entries.
    """

    values: Array
    columns: Array
    spilled: tuple[Array, Array, Array]

    def __init__(self, M: Any):
        entries, lengths = M.tocoo(), np.diff(M.indptr)
        width = max(1, min(lengths.max(), math.ceil(1.5 * lengths.mean())))
        place = np.arange(M.nnz) - M.indptr[entries.row]
        fits = place < width
        values, columns = np.zeros((width, M.shape[0])), np.zeros((width, M.shape[0]), entries.col.dtype)
        at = place[fits], entries.row[fits]
        values[at], columns[at] = entries.data[fits], entries.col[fits]
        self.values, self.columns = checks.on_device((values, columns))
        self.spilled = checks.on_device((entries.data[~fits], entries.row[~fits], entries.col[~fits]))

    def __call__(self, x: Array) -> Array:
        def read(columns: Array) -> Array:
            return jnp.ravel(x).at[columns].get(mode="promise_in_bounds", wrap_negative_indices=False)

        if len(self.values) <= 16:
            total = functools.reduce(
                jnp.add, (v * read(c) for v, c in zip(list(self.values), list(self.columns), strict=True))
            )
        else:
            total = jnp.sum(self.values * read(self.columns), axis=0)
        values, rows, columns = self.spilled
        return total.at[rows].add(values * read(columns), mode="promise_in_bounds") if len(values) else total


class Sparse(Matrix):
    rows: _Rows
    columns: _Rows
    norm: Any
    _lowest: Any
    shape: tuple[int, int] = eqx.field(static=True)
    _symmetric: bool = eqx.field(static=True)

    def __init__(self, matrix: Any, name: str):
        if matrix.ndim != 2:
            raise ValueError(f"{name} must be a matrix, but has shape {matrix.shape}; give it two axes.")
        if matrix.nnz:
            checks.real_array(matrix.tocoo().data, name)
        M = scipy.sparse.csr_array(matrix.astype(float), copy=True)
        M.sum_duplicates()
        self.rows, self.columns = _Rows(M), _Rows(M.T.tocsr())
        self.shape = M.shape
        by_sums = math.sqrt(abs(M).sum(0).max() * abs(M).sum(1).max())
        self.norm = min(by_sums, spectra.norm_bound(M.dot, M.T.dot, M.shape[1]))
        square = M.shape[0] == M.shape[1]
        self._symmetric = square and (M != M.T).nnz == 0
        self._lowest = spectra.lowest_bound(M.dot, M.T.dot, M.shape[1]) if square else None

    @property
    def symmetric(self) -> bool:
        return self._symmetric

    def lowest(self) -> float | None:
        return self._lowest

    def apply(self, x: Array) -> Array:
        return self.rows(x)

    def adjoint(self, y: Array) -> Array:
        return self.columns(y)


class OnHost(Matrix):
    """A SciPy or PyLops linear operator."""

    forward: foreign.Hosted
    backward: foreign.Hosted | None
    norm: Any
    shape: tuple[int, int] = eqx.field(static=True)

    def __init__(self, operator: Any, name: str):
        if np.dtype(operator.dtype).kind == "c":
            raise TypeError(f"{name} is complex; give a real operator on stacked real and imaginary parts.")
        m, n = self.shape = tuple(map(int, operator.shape))  # type: ignore[assignment]
        self.forward = foreign.Hosted(lambda x: np.ravel(operator.matvec(x)), name)
        self.backward = foreign.Hosted(lambda y: np.ravel(operator.rmatvec(y)), f"The adjoint of {name}")
        rng = np.random.default_rng(0)
        x, y = rng.standard_normal(n), rng.standard_normal(m)
        try:
            back = self.backward.on_host((n,), y)
        except NotImplementedError:
            self.backward = self.norm = None
            return
        image = self.forward.on_host((m,), x)
        if abs(image @ y - x @ back) > 1e-5 * (np.linalg.norm(image) + np.linalg.norm(back)):
            raise ValueError(f"The rmatvec of {name} is not the adjoint of its matvec; correct one of them.")
        self.norm = spectra.norm_bound(*self._on_host(), n)

    @property
    def has_adjoint(self) -> bool:
        return self.backward is not None

    def _on_host(self) -> tuple[spectra.Map, spectra.Map]:
        assert self.backward is not None
        return (
            functools.partial(self.forward.on_host, self.shape[:1]),
            functools.partial(self.backward.on_host, self.shape[1:]),
        )

    def apply(self, x: Array) -> Array:
        return _linear_call(self.forward, self.shape[0], x.ravel())

    def adjoint(self, y: Array) -> Array:
        if self.backward is None:
            raise ValueError(f"{self.forward.name} has no adjoint, which is needed here; define its rmatvec.")
        return _linear_call(self.backward, self.shape[1], y.ravel())


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _linear_call(function: foreign.Hosted, size: int, x: Array) -> Array:
    return function((size,), x)


@_linear_call.defjvp
def _linear_call_jvp(function: foreign.Hosted, size: int, x: Any, dx: Any) -> tuple[Array, Array]:
    return _linear_call(function, size, *x), _linear_call(function, size, *dx)


class Function(Matrix):
    """A linear JAX function. Its sizes, adjoint and norm are found once the point's shape is known."""

    function: Any
    norm: Any = None
    source: Shape | None = eqx.field(static=True, default=None)
    target: Shape | None = eqx.field(static=True, default=None)

    @property
    def shape(self) -> tuple[int, int] | None:
        if self.source is None or self.target is None:
            return None
        return math.prod(self.target), math.prod(self.source)

    def apply(self, x: Array) -> Array:
        return self.function(x.reshape(self.source))

    def adjoint(self, y: Array) -> Array:
        return jax.vjp(self.function, jnp.zeros(self.source))[1](y.reshape(self.target))[0]

    def bind(self, shape: Shape, name: str) -> Matrix:
        if self.source is not None:
            return super().bind(shape, name)
        way_out = "Write it with jax.numpy, or wrap NumPy code in a scipy.sparse.linalg.LinearOperator"
        function = foreign.traced(self.function, name, foreign.like(shape), returns=None, way_out=way_out)
        bound = Function(function, None, shape, jax.eval_shape(function.__call__, foreign.like(shape)).shape)
        if is_traced(function):
            return bound
        return Function(function, _examined(_Contents(bound), name)[0], shape, bound.target)

    def lowest(self) -> float | None:
        return None if is_traced(self) or self.source is None else _examined(_Contents(self), "M")[1]


class _Contents:
    """A bound `Function`, compared by what it computes, so that it is examined only once."""

    def __init__(self, matrix: Function):
        staged: Staged = matrix.function
        self.matrix = matrix
        self.key = (staged.program, *(hash(np.asarray(c).tobytes()) for c in staged.constants))

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: Any) -> bool:
        return self.key == other.key


@functools.lru_cache(maxsize=8)
def _examined(contents: _Contents, name: str) -> tuple[float, float | None]:
    matrix = contents.matrix
    assert matrix.shape is not None
    (m, n), (apply, adjoint) = matrix.shape, matrix._on_host()
    x, y = np.random.default_rng(0).standard_normal((2, n))
    if not np.linalg.norm(apply(x - 3 * y) - apply(x) + 3 * apply(y)) <= 1e-9 * np.linalg.norm(apply(x)):
        raise ValueError(f"{name} is not linear; pass a constant term apart, or use Custom(forward=...).")
    return spectra.norm_bound(apply, adjoint, n), spectra.lowest_bound(apply, adjoint, n) if m == n else None


def as_matrix(value: Any, name: str) -> Matrix:
    """Read nested lists, arrays, frames, sparse matrices, linear operators, functions or a number."""
    if isinstance(value, Matrix):
        return value
    if scipy.sparse.issparse(value):
        return Sparse(value, name)
    if hasattr(getattr(value, "sparse", None), "to_coo") and not value.isna().any(axis=None):
        if all(dtype.fill_value == 0 for dtype in value.dtypes):  # a sparse pandas frame
            return Sparse(value.sparse.to_coo(), name)
    elif hasattr(value, "matvec"):
        return OnHost(value, name)
    elif callable(value):
        return Function(foreign.held(value, name))
    entries = checks.real_array(value, name)
    if entries.ndim == 0:
        return Multiple(checks.number(entries, name))
    if entries.ndim != 2:
        raise ValueError(
            f"{name} must be a matrix, but has shape {entries.shape}; "
            f"write [[...]] for one row, or np.diag(...) for a diagonal."
        )
    return Dense(entries)
