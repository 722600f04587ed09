"""New operators from old ones. The constants `lipschitz` and `mu` carry through."""

import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from dynamics.engine import checks, foreign, solves
from dynamics.engine.staging import is_traced
from dynamics.engine.trees import changed
from dynamics.engine.types import Shape
from dynamics.matrices import Dense, Matrix, Multiple, as_matrix
from dynamics.matrices.base import rounding_in
from dynamics.operators.base import ConvexSet, Operator, Smooth, require_operator, value_near
from dynamics.operators.linear import Linear, Quadratic


class Wrapped(Operator):
    """An operator built on one other, whose properties it has unless it says otherwise."""

    T: Operator

    @property
    def lipschitz(self) -> Any:
        return self.T.lipschitz

    @property
    def mu(self) -> Any:
        return self.T.mu

    @property
    def single_valued(self) -> bool:
        return self.T.single_valued

    @property
    def is_set(self) -> bool:
        return self.T.is_set

    @property
    def _constrained(self) -> bool:
        return self.T._constrained

    @property
    def _differentiable(self) -> bool:
        return self.T._differentiable

    @property
    def _is_gradient(self) -> bool:
        return self.T._is_gradient

    def _bind(self, shape: Shape) -> Operator:
        super()._bind(shape)
        T = self.T._bind(shape)
        return self if T is self.T else changed(self, T=T)


class Scaled(Wrapped):
    factor: Any

    @property
    def lipschitz(self) -> Any:
        return None if self.T.lipschitz is None else self.factor * self.T.lipschitz

    @property
    def mu(self) -> Any:
        return self.factor * self.T.mu

    @property
    def _is_norm(self) -> bool:
        return self.T._is_norm

    def _apply(self, x: Array) -> Array:
        return self.factor * self.T._apply(x)

    def _resolve(self, v: Array, lam: Any) -> Array:
        return self.T._resolve(v, lam * self.factor)

    def _solve_tangent(self, x: Array, v: Array, lam: Any) -> Array:
        return self.T._solve_tangent(x, v, lam * self.factor)

    def _resolve_inverse(self, v: Array, lam: ArrayLike) -> Array:
        return self.factor * self.T._resolve_inverse(v / self.factor, lam / self.factor)

    def _value(self, x: Array) -> Array:
        return self.factor * self.T._value(x)

    def _conjugate(self, y: Array) -> Array:
        return self.factor * Inverse(self.T)._value(y / self.factor)


class Translated(Wrapped):
    shift: Array
    _pointwise = ("shift",)

    def _apply(self, x: Array) -> Array:
        return self.T._apply(x - self.shift)

    def _resolve(self, v: Array, lam: Any) -> Array:
        return self.shift + self.T._resolve(v - self.shift, lam)

    def _solve_tangent(self, x: Array, v: Array, lam: Any) -> Array:
        return self.T._solve_tangent(x - self.shift, v, lam)

    def _value(self, x: Array) -> Array:
        return value_near(self.T, x - self.shift, 4 * solves.EPS * solves.norm(x))

    def _conjugate(self, y: Array) -> Array:
        return Inverse(self.T)._value(y) + jnp.sum(self.shift * y)


class Plus(Wrapped):
    """T(x) + slope·x + constant."""

    slope: Any
    constant: Array
    _pointwise = ("constant",)

    @property
    def lipschitz(self) -> Any:
        return None if self.T.lipschitz is None else self.T.lipschitz + self.slope

    @property
    def mu(self) -> Any:
        return self.T.mu + self.slope

    @property
    def is_set(self) -> bool:
        return False

    def _bind(self, shape: Shape) -> Operator:
        flat = self.constant.shape == (math.prod(shape),) != shape  # as the offset of a Linear may be
        return Wrapped._bind(changed(self, constant=self.constant.reshape(shape)) if flat else self, shape)

    def _apply(self, x: Array) -> Array:
        return self.T._apply(x) + self.slope * x + self.constant

    def _resolve(self, v: Array, lam: Any) -> Array:
        shrink = 1 / (1 + lam * self.slope)
        return self.T._resolve(shrink * (v - lam * self.constant), shrink * lam)

    def _solve_tangent(self, x: Array, v: Array, lam: Any) -> Array:
        shrink = 1 / (1 + lam * self.slope)
        return self.T._solve_tangent(x, shrink * v, shrink * lam)

    def _value(self, x: Array) -> Array:
        return self.T._value(x) + jnp.sum((self.slope / 2 * x + self.constant) * x)


class Composed(Wrapped):
    Q: Matrix

    def __init__(self, T: Operator, Q: Any):
        self.T, self.Q = T, as_matrix(Q, "Q")
        self._require_orthogonal()

    def _require_orthogonal(self) -> None:
        shape = self.Q.shape
        if shape is None or is_traced(self.Q):
            return
        x, (apply, adjoint) = np.random.default_rng(0).standard_normal(shape[1]), self.Q.on_host()
        if shape[0] != shape[1] or not np.linalg.norm(np.ravel(adjoint(apply(x))) - x) <= max(
            1e-10, 64 * self.Q.precision
        ) * np.linalg.norm(x):
            raise ValueError(
                "Q is not orthogonal, so the resolvent has no formula. Give a square Q with QᵀQ = I; "
                "for any other map K, state the problem as a Saddle."
            )

    def _bind(self, shape: Shape) -> Operator:
        bound = changed(self, Q=self.Q.bind(shape, "Q"))
        if bound.Q is not self.Q:
            bound._require_orthogonal()
        return changed(bound, T=self.T._bind(bound._inner_shape(shape)))

    def _inner_shape(self, shape: Shape) -> Shape:
        """The shape in which T sees Qx: the point's, unless Q lays out a shaped point in another way."""
        own = self.Q.image_shape
        if checks.is_flat(own) or checks.is_flat(shape) or checks.axes(own) == checks.axes(shape):
            return shape
        return own

    def _image(self, x: Array) -> Array:
        return self.Q.apply(x).reshape(self._inner_shape(x.shape))

    def _through(self, inner: Any, x: Array) -> Array:
        return self.Q.adjoint(inner(self._image(x))).reshape(x.shape)

    def _apply(self, x: Array) -> Array:
        return self._through(self.T._apply, x)

    def _resolve(self, v: Array, lam: Any) -> Array:
        return self._through(lambda w: self.T._resolve(w, lam), v)

    def _value(self, x: Array) -> Array:
        return value_near(self.T, self._image(x), 128 * self.Q.precision * solves.norm(x))


class Inverse(Wrapped):
    _strong: bool = eqx.field(static=True)

    def __init__(self, T: Operator):
        self.T, self._strong = T, is_traced(T.mu) or bool(T.mu > 0)

    def inverse(self) -> Operator:
        return self.T

    @property
    def lipschitz(self) -> Any:
        return 1 / self.T.mu if self._strong else None

    @property
    def mu(self) -> Any:
        L = self.T.lipschitz
        if L is None or is_traced(L) or L == 0:
            return 0.0
        return 1 / L if self.T._is_gradient else self.T.mu / L**2  # Baillon–Haddad, for a gradient

    @property
    def single_valued(self) -> bool:
        return self._strong and self.T.single_valued

    @property
    def is_set(self) -> bool:
        return self.T._is_norm

    @property
    def _constrained(self) -> bool:
        return self.is_set

    @property
    def _differentiable(self) -> bool:
        return self.single_valued and not foreign.is_hosted(self.T)

    def _apply(self, x: Array) -> Array:
        mu, smooth = self.T.mu, not foreign.is_hosted(self.T)
        return solves.newton(
            lambda w: (self.T._apply(w) - x) / mu, x / mu, differentiable=smooth, rounding=rounding_in(self)
        )

    def _resolve(self, v: Array, lam: Any) -> Array:
        return self.T._resolve_inverse(v, lam)

    def _value(self, x: Array) -> Array:
        if self.is_set:
            return ConvexSet._value(self, x)  # type: ignore[arg-type]
        if self.single_valued:
            w = self._apply(x)
            return jnp.sum(w * x) - self.T._value(w)
        return self.T._conjugate(x)


class Sum(Smooth):
    terms: tuple[Operator, ...]

    @property
    def lipschitz(self) -> Any:
        constants = [term.lipschitz for term in self.terms]
        return None if any(L is None for L in constants) else sum(constants)

    @property
    def mu(self) -> Any:
        return sum(term.mu for term in self.terms)

    @property
    def _differentiable(self) -> bool:
        return all(term._differentiable for term in self.terms)

    @property
    def _is_gradient(self) -> bool:
        return all(term._is_gradient for term in self.terms)

    def _bind(self, shape: Shape) -> Operator:
        return Sum(tuple(term._bind(shape) for term in self.terms))

    def _apply(self, x: Array) -> Any:
        return sum(term._apply(x) for term in self.terms)

    def _value(self, x: Array) -> Any:
        return sum(term._value(x) for term in self.terms)


def add(S: Operator, T: Operator) -> Operator:
    """S + T, with an exact resolvent wherever there is one."""
    for one, other in ((S, T), (T, S)):
        if other._is_zero:
            return one
        if isinstance(other, Linear) and isinstance(other.M, Multiple) and other._check:
            return one.plus(other.M.factor, 0.0 if other.offset is None else other.offset)
    if not (S.single_valued and T.single_valued):
        raise ValueError(
            f"The sum of {S} and {T} has no known resolvent. Make them the A and B of an Inclusion; "
            "or for two sets use Intersection, and to add μI or a constant use .plus(...)."
        )
    if isinstance(S, Linear) and isinstance(T, Linear) and isinstance(S.M, Dense) and isinstance(T.M, Dense):
        S.M.bind(T.M.sizes[1:], "The first matrix")
        M = Dense(checks.real_array(S.M.entries + T.M.entries, "The sum"), max(S.M.precision, T.M.precision))
        offset = _sum_of_offsets([term.offset for term in (S, T) if term.offset is not None])
        if S._is_gradient and T._is_gradient:
            return Quadratic(M, offset)
        return Linear(M, offset, check=S._check and T._check)
    return Sum((S, T))


def _sum_of_offsets(offsets: list[Array]) -> ArrayLike:
    """Their sum, in the shape of one that has a shape, so that it is still checked against the point."""
    total = sum(jnp.ravel(offset) for offset in offsets)
    shapes = [offset.shape for offset in offsets if not checks.is_flat(offset.shape)]
    if not shapes:
        return total
    checks.same_layout(shapes[0], shapes[-1], "The first offset", "the second")
    return jnp.reshape(total, shapes[0])


class Product(Operator):
    """T(x₁, x₂, …) = (T₁x₁, T₂x₂, …), on a flat point that holds the blocks one after another.

    `shapes` gives each block's size or shape.
    """

    blocks: tuple[Operator, ...]
    shapes: Any = eqx.field(static=True)

    def __init__(self, blocks: Sequence[Operator], shapes: Sequence[int | Shape]):
        checks.instance(blocks, Sequence, "blocks", "a list of operators")
        for block in blocks:
            require_operator(block, "Each of blocks")
        self.blocks, self.shapes = tuple(blocks), read_shapes(shapes, len(blocks))

    @property
    def lipschitz(self) -> Any:
        constants = [block.lipschitz for block in self.blocks]
        return None if any(L is None for L in constants) or is_traced(constants) else max(constants)

    @property
    def mu(self) -> Any:
        constants = [block.mu for block in self.blocks]
        return 0.0 if is_traced(constants) else min(constants)

    def _all(self, flag: str) -> bool:
        return all(getattr(block, flag) for block in self.blocks)

    single_valued = property(lambda self: self._all("single_valued"))
    _differentiable = property(lambda self: self._all("_differentiable"))
    _is_gradient = property(lambda self: self._all("_is_gradient"))
    _is_zero = property(lambda self: self._all("_is_zero"))
    _constrained = property(lambda self: any(block._constrained for block in self.blocks))

    @property
    def is_set(self) -> bool:
        return all(block.is_set or block._is_zero for block in self.blocks) and not self._is_zero

    def _bind(self, shape: Shape) -> Operator:
        require_flat(shape, self.shapes)
        blocks = tuple(block._bind(own) for block, own in zip(self.blocks, self.shapes, strict=True))
        return (
            self
            if all(a is b for a, b in zip(blocks, self.blocks, strict=True))
            else changed(self, blocks=blocks)
        )

    def _each(self, act: Any, x: Array) -> list[Array]:
        return [act(block, part) for block, part in zip(self.blocks, blocks_of(x, self.shapes), strict=True)]

    def _apply(self, x: Array) -> Array:
        return flatten(self._each(lambda block, part: block._apply(part), x))

    def _resolve(self, v: Array, lam: Any) -> Array:
        return flatten(self._each(lambda block, part: block._resolve(part, lam), v))

    def _value(self, x: Array) -> Any:
        return sum(self._each(lambda block, part: block._value(part), x))


def read_shapes(shapes: Any, blocks: int) -> tuple[Shape, ...]:
    """The sizes or shapes of some blocks, as shapes."""
    checks.instance(shapes, Sequence, "shapes", "a list with the size or shape of each block")
    if not blocks or blocks != len(shapes):
        raise ValueError(f"There are {blocks} blocks and {len(shapes)} shapes; give one for each.")
    return tuple(tuple(checks.count(n, "Each size in shapes", 1) for n in np.ravel(s)) for s in shapes)


def require_flat(shape: Shape, shapes: Sequence[Shape]) -> None:
    if shape != (size := sum(map(math.prod, shapes)),):
        raise ValueError(
            f"The blocks need a flat point of {size} entries, but it has shape {shape}; join them."
        )


def blocks_of(x: Any, shapes: Sequence[Shape]) -> list[Any]:
    """The blocks along the last axis of x."""
    ends = np.cumsum([0, *map(math.prod, shapes)])
    return [
        x[..., a:b].reshape(x.shape[:-1] + shape) for a, b, shape in zip(ends, ends[1:], shapes, strict=False)
    ]


def flatten(blocks: Sequence[Any]) -> Any:
    """Undo `blocks_of` for one point."""
    xp: Any = np if all(isinstance(block, np.ndarray) for block in blocks) else jnp
    return xp.concatenate([block.ravel() for block in blocks])
