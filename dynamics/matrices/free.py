"""Matrix-free maps: SciPy and PyLops operators, and linear JAX functions."""

import functools
import math
import re
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dynamics.engine import checks, foreign
from dynamics.engine.staging import Staged, is_traced
from dynamics.engine.trees import changed
from dynamics.engine.types import Shape
from dynamics.matrices import spectra
from dynamics.matrices.base import Matrix, rounding_of


class OnHost(Matrix):
    """A SciPy or PyLops linear operator."""

    forward: foreign.Hosted
    backward: foreign.Hosted | None
    norm: Any
    shape: tuple[int, int] = eqx.field(static=True)
    precision: float = eqx.field(static=True)
    _rounding: float = eqx.field(static=True)
    _layouts: tuple[Shape, Shape] = eqx.field(static=True)  # of Mx and x, which PyLops states

    rounding = property(lambda self: self._rounding)
    image_shape = property(lambda self: self._layouts[0])

    def __init__(self, operator: Any, name: str):
        if np.dtype(operator.dtype).kind == "c":
            raise TypeError(f"{name} is complex; give a real operator on stacked real and imaginary parts.")
        m, n = self.shape = tuple(map(int, operator.shape))  # type: ignore[assignment]
        self.forward = foreign.Hosted(functools.partial(_flat, operator.matvec), name)
        self.backward = foreign.Hosted(functools.partial(_flat, operator.rmatvec), f"The adjoint of {name}")
        image_shape, source = getattr(operator, "dimsd", (m,)), getattr(operator, "dims", (n,))
        self._layouts = tuple(map(int, image_shape)), tuple(map(int, source))
        self._rounding = _linear_rounding(functools.partial(self.forward.on_host, (m,)), n, name)
        self.precision = max(self._rounding, checks.precision(operator))

        rng = np.random.default_rng(0)
        x, y = rng.standard_normal(n), rng.standard_normal(m)
        try:
            back = self.backward.on_host((n,), y)
        except NotImplementedError:
            self.backward = self.norm = None
            return
        backward = functools.partial(self.backward.on_host, (n,))
        self._rounding = max(self._rounding, _linear_rounding(backward, m, self.backward.name))
        image = self.forward.on_host((m,), x)
        if abs(image @ y - x @ back) > 1e-5 * (np.linalg.norm(image) + np.linalg.norm(back)):
            raise ValueError(f"The rmatvec of {name} is not the adjoint of its matvec; correct one of them.")
        self.norm = spectra.norm_bound(*self._on_host(), n)

    @property
    def has_adjoint(self) -> bool:
        return self.backward is not None

    def bind(self, shape: Shape, name: str) -> Matrix:
        super().bind(shape, name)
        checks.same_layout(shape, self._layouts[1], "The point", f"the input of {name}")
        return self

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


@_linear_call.defjvp
def _linear_call_jvp(function: foreign.Hosted, size: int, x: Any, dx: Any) -> tuple[Array, Array]:
    return _linear_call(function, size, *x), _linear_call(function, size, *dx)


class Function(Matrix):
    """A linear JAX function. Its sizes, adjoint and norm are found once the point's shape is known."""

    function: Any
    norm: Any = None
    source: Shape | None = eqx.field(static=True, default=None)
    target: Shape | None = eqx.field(static=True, default=None)
    precision: float = eqx.field(static=True, default=checks.DOUBLE)
    _rounding: float = eqx.field(static=True, default=checks.DOUBLE)

    rounding = property(lambda self: self._rounding)
    image_shape = property(lambda self: self.target)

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
            super().bind(shape, name)
            checks.same_layout(shape, self.source, "The point", f"the input of {name}")
            return self
        way_out = "Write it with jax.numpy, or wrap NumPy code in a scipy.sparse.linalg.LinearOperator"
        function = foreign.traced(self.function, name, foreign.like(shape), returns=None, way_out=way_out)
        bound = Function(function, None, shape, jax.eval_shape(function.__call__, foreign.like(shape)).shape)
        text = function.program.text
        if "f32[" in text:
            # Float32 data is widened before a product, unless the function narrows the point.
            narrows = re.search(r":f32\[[\d,]*\] = convert_element_type", text) is not None
            bound = changed(
                bound, precision=checks.SINGLE, _rounding=checks.SINGLE if narrows else checks.DOUBLE
            )
        if is_traced(function):
            return bound
        return changed(bound, norm=_examined(_Contents(bound), name)[0])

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
    if (rounding_of(apply, n) or math.inf) > matrix.rounding:
        raise ValueError(f"{name} is not linear; pass a constant term apart, or use Custom(forward=...).")
    return spectra.norm_bound(apply, adjoint, n), spectra.lowest_bound(apply, adjoint, n) if m == n else None
