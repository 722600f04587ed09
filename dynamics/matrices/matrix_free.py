"""Matrix-free maps: SciPy and PyLops operators, and linear JAX functions."""

import functools
import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dynamics.engine import checks, foreign, trace_checks
from dynamics.engine.single_calls import at_once
from dynamics.engine.staging import is_traced
from dynamics.engine.trees import changed
from dynamics.engine.types import Shape
from dynamics.matrices import chebyshev, spectra
from dynamics.matrices.linear_maps import Matrix
from dynamics.matrices.spectra import HostMap, host_length, unit_vector


class HostOperator(Protocol):
    """A SciPy or PyLops linear operator."""

    shape: tuple[int, int]
    dtype: np.dtype

    def matvec(self, x: np.ndarray, /) -> np.ndarray: ...
    def rmatvec(self, x: np.ndarray, /) -> np.ndarray: ...


def _rounding(apply: HostMap, n: int, name: str) -> float:
    """The precision at which a map computes. It is refused unless it is linear, at float32's at least."""
    x, y = np.random.default_rng(0).standard_normal((2, n))
    first = apply(x)
    second = apply(y)
    defect = host_length(apply(x - 3 * y) - first + 3 * second)
    size = host_length(first) + host_length(second)
    if defect <= 1e-10 * size:
        return checks.DOUBLE
    if defect <= 1e-4 * size:
        return checks.SINGLE
    raise _not_linear(name)


def _not_linear(name: str) -> ValueError:
    return ValueError(
        f"{name} is not linear, or returns NaN; pass a constant apart, or use Custom or Custom.from_numpy."
    )


class OnHost(Matrix):
    """A SciPy or PyLops operator, which compiled code calls back.

    It cannot be copied as an array can, so each use checks that it is still the map that was measured.
    """

    forward: foreign.Hosted
    backward: foreign.Hosted
    _checksum: float = eqx.field(static=True)

    def __init__(self, operator: HostOperator, name: str):
        if np.dtype(operator.dtype).kind == "c":
            raise TypeError(f"{name} is complex; give a real operator on stacked real and imaginary parts.")
        m, n = map(int, operator.shape)
        self.shape = m, n
        self.forward = foreign.Hosted(functools.partial(_flat, operator.matvec), name)
        self.backward = foreign.Hosted(functools.partial(_flat, operator.rmatvec), f"The adjoint of {name}")
        self.source = tuple(map(int, getattr(operator, "dims", (n,))))  # PyLops states them
        self.target = tuple(map(int, getattr(operator, "dimsd", (m,))))
        self.rounding = _rounding(self._times, n, name)
        self.precision = max(self.rounding, checks.precision(np.empty(0, operator.dtype)))
        self._checksum, size = self._sample()
        try:
            self.rounding = max(self.rounding, _rounding(self._adjoint_times, m, self.backward.name))
        except NotImplementedError:
            self.has_adjoint = False
            return
        back = self._adjoint_times(unit_vector(m, seed=1))
        if abs(self._checksum - unit_vector(n) @ back) > 1e-5 * (size + host_length(back) / n**0.5):
            raise ValueError(f"The rmatvec of {name} is not the adjoint of its matvec; correct one of them.")
        self.norm = spectra.norm_bound(self._times, self._adjoint_times, n)
        if m == n:
            self.defects = spectra.defects(self._times, self._adjoint_times, n)

    def _times(self, x: np.ndarray) -> np.ndarray:
        return self.forward.on_host(self.sizes[:1], x)

    def _adjoint_times(self, y: np.ndarray) -> np.ndarray:
        return self.backward.on_host(self.sizes[1:], y)

    def _sample(self) -> tuple[float, float]:
        """⟨Mx, y⟩ for two fixed random unit vectors, and the size that it has for a typical y."""
        m, n = self.sizes
        image = self._times(unit_vector(n))
        return float(image @ unit_vector(m, seed=1)), host_length(image) / m**0.5

    def bind(self, shape: Shape, name: str) -> Matrix:
        checksum, size = self._sample()
        if not abs(checksum - self._checksum) <= max(1e-10, 100 * self.rounding) * size:
            raise ValueError(
                f"{name} has changed since it was given, so its norm and its checks are out of date. "
                "Build the operator or the problem anew after each change."
            )
        return super().bind(shape, name)

    def lowest(self) -> float:
        n = self.sizes[1]
        if self.has_adjoint:
            lowest = spectra.extremes(self._times, self._adjoint_times, n)[0]
            return spectra.beyond_round_off(lowest, float(self.norm or 0), self.precision)
        part = spectra.compressed(self._times, n)
        return spectra.beyond_round_off(spectra.lowest_of(part), host_length(part.ravel()), self.precision)

    def apply(self, x: Array) -> Array:
        return _linear_call(self.forward, self.sizes[0], x.ravel())

    def adjoint(self, y: Array) -> Array:
        if not self.has_adjoint:
            raise ValueError(f"{self.forward.name} has no adjoint, which is needed here; define its rmatvec.")
        return _linear_call(self.backward, self.sizes[1], y.ravel())


def _flat(product: HostMap, x: np.ndarray) -> np.ndarray:
    return np.ravel(product(x))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _linear_call(function: foreign.Hosted, size: int, x: Array) -> Array:
    return function((size,), x)


_linear_call.defjvp(lambda f, size, x, dx: (_linear_call(f, size, *x), _linear_call(f, size, *dx)))


class Function(Matrix):
    """A linear JAX function. Its sizes, adjoint and norm are found once the point's shape is known."""

    function: Callable[[Array], Array]

    def apply(self, x: Array) -> Array:
        return self.function(x.reshape(self.source))

    def adjoint(self, y: Array) -> Array:
        return jax.vjp(self.function, jnp.zeros(self.source or ()))[1](y.reshape(self.target))[0]

    def bind(self, shape: Shape, name: str) -> Matrix:
        if self.source is not None:
            return super().bind(shape, name)
        way_out = "Write it with jax.numpy, or wrap NumPy code in a scipy.sparse.linalg.LinearOperator"
        function = foreign.traced(self.function, name, foreign.like(shape), returns=None, way_out=way_out)
        target = jax.eval_shape(function.__call__, foreign.like(shape)).shape
        bound = Function(function, shape=(math.prod(target), math.prod(shape)), source=shape, target=target)
        if trace_checks.holds_short_floats(function):
            bound = changed(bound, precision=checks.SINGLE)
        if trace_checks.rounds_to(function):  # otherwise float32 data is widened before a product
            bound = changed(bound, rounding=checks.SINGLE)
        if is_traced(function):
            return bound
        contents = function.program, *(hash(np.asarray(c).tobytes()) for c in function.constants)
        return changed(_measured(_ByContents(contents, bound), name), function=function)


@dataclass(frozen=True)
class _ByContents:
    """A bound `Function`, compared by what it computes, so that it is measured only once."""

    contents: Hashable
    matrix: Function = field(compare=False)


@functools.lru_cache(maxsize=8)
def _measured(key: _ByContents, name: str) -> Function:
    """The function with its norm and, if it is square, all else that a `Matrix` may know."""
    M = key.matrix
    m, n = M.sizes
    apply = functools.partial(_flat_product, Function.apply, M)
    adjoint = functools.partial(_flat_product, Function.adjoint, M)
    if _rounding(apply, n, name) > M.rounding:
        raise _not_linear(name)
    norm = spectra.norm_bound(apply, adjoint, n)
    if m != n:
        return changed(M, norm=norm)
    lowest, low, high = spectra.extremes(apply, adjoint, n)
    defects = spectra.defects(apply, adjoint, n)
    M = changed(M, norm=norm, defects=defects, _lowest=spectra.beyond_round_off(lowest, norm, M.precision))
    if M.rounding > checks.DOUBLE:
        return M
    # One vector understates the skew part this much with probability under 1e-8.
    skew = min(norm, 1e8 * n**0.5 * defects.symmetry)
    return changed(M, numerical_range=chebyshev.Rectangle(low, high, skew))


def _flat_product(product: Callable[..., Array], M: Function, v: np.ndarray) -> np.ndarray:
    return np.array(at_once(product, M, v)).ravel()
