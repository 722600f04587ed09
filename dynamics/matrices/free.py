"""Matrix-free maps: SciPy and PyLops operators, and linear JAX functions."""

import functools
import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dynamics.engine import checks, foreign, trace_checks
from dynamics.engine.solves import EPS
from dynamics.engine.staging import is_traced
from dynamics.engine.trees import changed
from dynamics.engine.types import Shape
from dynamics.matrices import chebyshev, spectra
from dynamics.matrices.linear_maps import Matrix, rounding_of


class HostOperator(Protocol):
    """A SciPy or PyLops linear operator."""

    shape: tuple[int, int]
    dtype: np.dtype

    def matvec(self, x: np.ndarray, /) -> np.ndarray: ...
    def rmatvec(self, x: np.ndarray, /) -> np.ndarray: ...


class OnHost(Matrix):
    forward: foreign.Hosted
    backward: foreign.Hosted

    def __init__(self, operator: HostOperator, name: str):
        if np.dtype(operator.dtype).kind == "c":
            raise TypeError(f"{name} is complex; give a real operator on stacked real and imaginary parts.")
        m, n = self.shape = int(operator.shape[0]), int(operator.shape[1])
        self.forward = foreign.Hosted(functools.partial(_flat, operator.matvec), name)
        self.backward = foreign.Hosted(functools.partial(_flat, operator.rmatvec), f"The adjoint of {name}")
        self.source = tuple(map(int, getattr(operator, "dims", (n,))))  # PyLops states them
        self.target = tuple(map(int, getattr(operator, "dimsd", (m,))))
        apply, adjoint = self.on_host()
        self.rounding = _linear_rounding(apply, n, name)
        self.precision = max(self.rounding, checks.precision(np.empty(0, operator.dtype)))

        rng = np.random.default_rng(0)
        x, y = rng.standard_normal(n), rng.standard_normal(m)
        try:
            back = adjoint(y)
        except NotImplementedError:
            self.has_adjoint = False
            return
        self.rounding = max(self.rounding, _linear_rounding(adjoint, m, self.backward.name))
        image = apply(x)
        if abs(image @ y - x @ back) > 1e-5 * (np.linalg.norm(image) + np.linalg.norm(back)):
            raise ValueError(f"The rmatvec of {name} is not the adjoint of its matvec; correct one of them.")
        self.norm = spectra.norm_bound(apply, adjoint, n)

    def on_host(self) -> tuple[spectra.Map, spectra.Map]:
        m, n = self.sizes
        return functools.partial(self.forward.on_host, (m,)), functools.partial(self.backward.on_host, (n,))

    def apply(self, x: Array) -> Array:
        return _linear_call(self.forward, self.sizes[0], x.ravel())

    def adjoint(self, y: Array) -> Array:
        if not self.has_adjoint:
            raise ValueError(f"{self.forward.name} has no adjoint, which is needed here; define its rmatvec.")
        return _linear_call(self.backward, self.sizes[1], y.ravel())


def _linear_rounding(apply: spectra.Map, n: int, name: str) -> float:
    if (rounding := rounding_of(apply, n)) is None:
        raise ValueError(
            f"{name} is not linear, or returns NaN; pass a constant apart, or use Custom.from_numpy(...)."
        )
    return rounding


def _flat(product: spectra.Map, x: np.ndarray) -> np.ndarray:
    return np.ravel(product(x))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _linear_call(function: foreign.Hosted, size: int, x: Array) -> Array:
    return function((size,), x)


_linear_call.defjvp(lambda f, size, x, dx: (_linear_call(f, size, *x), _linear_call(f, size, *dx)))


class Function(Matrix):
    """A linear JAX function. Its sizes, adjoint and norm are found once the point's shape is known."""

    function: Callable[[Array], Array]
    _lowest: float | None = None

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
            # Float32 data is widened before a product, unless the function narrows the point.
            narrows = trace_checks.rounds_to(function) is not None
            bound = changed(bound, precision=checks.SINGLE, rounding=checks.SINGLE if narrows else EPS)
        if is_traced(function):
            return bound
        contents = function.program, *(hash(np.asarray(c).tobytes()) for c in function.constants)
        norm, lowest, bounds = _examined(_Keyed(contents, bound), name)
        return changed(bound, norm=norm, _lowest=lowest, numerical_range=bounds)

    def lowest(self) -> float | None:
        return None if is_traced(self) else self._lowest


@dataclass(frozen=True)
class _Keyed:
    """A bound `Function`, compared by what it computes, so that it is examined only once."""

    contents: Hashable
    matrix: Function = field(compare=False)


@functools.lru_cache(maxsize=8)
def _examined(keyed: _Keyed, name: str) -> tuple[float, float | None, chebyshev.Rectangle | None]:
    (m, n), (apply, adjoint) = keyed.matrix.sizes, keyed.matrix.on_host()
    if (rounding_of(apply, n) or math.inf) > keyed.matrix.rounding:
        raise ValueError(f"{name} is not linear; pass a constant term apart, or use Custom(forward=...).")
    norm = spectra.norm_bound(apply, adjoint, n)
    if m != n:
        return norm, None, None
    lowest, low, high = spectra.extremes(lambda v: (apply(v) + adjoint(v)) / 2, n)
    # One probe tells a symmetric map: it understates the skew part this much with probability under 1e-8.
    probe = np.random.default_rng(1).standard_normal(n)
    skew = min(norm, 1e8 * float(np.linalg.norm(apply(probe) - adjoint(probe))))
    return norm, lowest, chebyshev.Rectangle(low, high, skew) if keyed.matrix.rounding == EPS else None
