"""Nonsmooth convex functions, each standing for its subdifferential."""

import functools
import math
from collections.abc import Iterable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dynamics.engine import checks
from dynamics.engine.solves import safe_sqrt
from dynamics.engine.staging import is_traced
from dynamics.engine.types import ArrayLike, Number, ScalarLike, Shape
from dynamics.matrices.lengths import length, nonzero, rescaling
from dynamics.operators.base import INSIDE, Bending, Operator
from dynamics.operators.sets import water_level

_GROUP_WEIGHT = "GroupNorm's weight, one for each group,"


def soft_threshold(v: Array, level: Number) -> Array:
    """Each entry moved towards 0 by `level`, and no further than 0."""
    return v - jnp.clip(v, -level, level)


class Norm(Operator):
    """A norm or seminorm with a weight."""

    weight: Array
    _pointwise: ClassVar[tuple[str, ...]] = ("weight",)
    _is_norm = True

    def __init__(self, weight: ArrayLike = 1.0):
        self.weight = checks.parameter(weight, "weight", sign="non-negative")


class L1Norm(Norm):
    """f(x) = Σ weight·|x|, where `weight` is a number or an array."""

    def __init__(self, weight: ArrayLike = 1.0):  # or Equinox would make one from the fields
        super().__init__(weight)

    def _resolve(self, v: Array, lam: Number) -> Array:
        return soft_threshold(v, lam * self.weight)

    def _resolve_inverse(self, v: Array, lam: Number) -> Array:
        return jnp.clip(v, -self.weight, self.weight)

    def _value(self, x: Array) -> Array:
        return jnp.sum(self.weight * jnp.abs(x))


def _kept(size: Array, level: Number) -> Array:
    """The fraction of a block that is left after shrinking its length from `size` by `level`."""
    return jnp.where(size > level, 1 - level / jnp.where(size > level, size, 1.0), level == 0)


def _cut(size: Array, level: Array) -> Array:
    """1 − `_kept`, without the cancellation."""
    # `size` occurs once, so that XLA fuses its square root: twice as fast on a large picture.
    return level / jnp.maximum(size, jnp.where(level > 0, level, 1.0))


class L2Norm(Norm):
    """f(x) = weight·‖x‖, not squared."""

    _bending = Bending.CURVED

    def __init__(self, weight: ScalarLike = 1.0):
        if np.ndim(weight):
            raise ValueError(
                "weight must be one number for L2Norm; for a weight on each block, use GroupNorm."
            )
        super().__init__(weight)

    def _resolve(self, v: Array, lam: Number) -> Array:
        return _kept(length(v), lam * self.weight) * v

    def _resolve_inverse(self, v: Array, lam: Number) -> Array:
        return _cut(length(v), self.weight) * v

    def _value(self, x: Array) -> Array:
        return self.weight * length(x)


class LInfNorm(Norm):
    """f(x) = max weight·|x|, where `weight` is a number or an array."""

    def __init__(self, weight: ArrayLike = 1.0):  # or Equinox would make one from the fields
        super().__init__(weight)

    def _resolve(self, v: Array, lam: Number) -> Array:
        counted = jnp.broadcast_to(self.weight > 0, v.shape)
        largest = nonzero(jnp.max(self.weight))  # divided out, so that the squares stay in range
        w = jnp.where(counted, self.weight / largest, 1.0)
        height = jnp.maximum(water_level(w * jnp.abs(v), lam * largest, counted / w**2), 0)
        return jnp.where(counted, jnp.clip(v, -height / w, height / w), v)

    def _value(self, x: Array) -> Array:
        return jnp.max(self.weight * jnp.abs(x))


def _index_lists(groups: ArrayLike) -> list[np.ndarray]:
    """The groups, if they are given as lists of indices; and nothing, if they are labels."""
    if isinstance(groups, np.ndarray | Array) or not isinstance(groups, Iterable):
        return []
    if not np.asarray(next(iter(groups), 0)).ndim:
        return []
    return [np.asarray(group) for group in groups]


class GroupNorm(Norm):
    """f(x) = Σ weight·‖x_g‖ over disjoint groups g, with `weight` a number or one for each group.

    `groups` is a list of lists of indices into the flattened point (an entry in none is free), or an
    integer label for each entry. Without it, each group runs along `axis`: for a gradient image of shape
    (2, m, n), axis 0 gives isotropic total variation.
    """

    groups: Array | None  # a label from 0 for each entry; `_count` for one in no group
    axis: int = eqx.field(static=True)
    _count: int = eqx.field(static=True, default=0)
    _layout: Shape | None = eqx.field(static=True, default=None)  # of the labels, if labels were given
    _pointwise = ()

    def __init__(self, weight: ArrayLike = 1.0, groups: ArrayLike | None = None, *, axis: int = 0):
        super().__init__(weight)
        self.axis = checks.count(axis, "axis", -32)
        self.groups = None
        if groups is None:
            return
        checks.unmasked(groups, "groups")
        lists = _index_lists(groups)
        numbers = np.concatenate(lists) if lists else np.asarray(groups)
        if numbers.dtype.kind not in "iu" or (lists and numbers.min() < 0):
            raise ValueError(
                "groups must hold whole numbers: lists of indices from 0, or a label for each entry."
            )
        distinct, labels = np.unique(numbers.ravel(), return_inverse=True)
        if lists:
            if distinct.size < numbers.size:
                raise ValueError("groups overlap, and then the resolvent has no formula; make them disjoint.")
            self._count = len(lists)
            labels = np.full(numbers.max() + 1, self._count)
            for label, indices in enumerate(lists):
                labels[indices] = label
        else:
            self._count = distinct.size
            self._layout = numbers.shape
        self.groups = checks.on_device(labels)
        checks.fits(self.weight, (self._count,), _GROUP_WEIGHT)

    def _bind(self, shape: Shape) -> Operator:
        size = math.prod(shape)
        if self.groups is None:
            if not -len(shape) <= self.axis < len(shape):
                raise ValueError(
                    f"GroupNorm's axis is {self.axis}, but the point has shape {shape}; pick one it has."
                )
            checks.fits(self.weight, tuple(map(int, np.delete(shape, self.axis))), _GROUP_WEIGHT)
        elif self.groups.size > size or (self.groups.size < size and self._layout is not None):
            raise ValueError(
                f"groups covers {self.groups.size} entries, but the point has shape {shape}; match them."
            )
        checks.same_layout(self._layout or (), shape, "groups", "the point")
        return self

    def _labels(self, groups: Array, x: Array) -> Array:
        """The label of each entry of x. Lists of indices may have left out the last ones."""
        return jnp.pad(groups, (0, x.size - groups.size), constant_values=self._count)

    def _sums(self, x: Array) -> Array:
        """The sum of x over each group."""
        if self.groups is not None:
            return jax.ops.segment_sum(x.ravel(), self._labels(self.groups, x), self._count)
        if x.shape[self.axis] <= 4:  # written out, a short sum fuses with its neighbours
            return functools.reduce(jnp.add, jnp.unstack(x, axis=self.axis))
        return jnp.sum(x, self.axis)

    def _scaled(self, v: Array, factors: Array, otherwise: float) -> Array:
        """v with each group multiplied by its factor, and the entries in no group by `otherwise`."""
        if self.groups is None:
            return jnp.expand_dims(factors, self.axis) * v
        return jnp.append(factors, otherwise)[self._labels(self.groups, v)].reshape(v.shape) * v

    def _lengths(self, x: Array) -> Array:
        scale = rescaling(self._sums(x**2))
        return safe_sqrt(self._sums(self._scaled(x, scale, 0.0) ** 2)) / scale

    def _resolve(self, v: Array, lam: Number) -> Array:
        return self._scaled(v, _kept(self._lengths(v), lam * self.weight), 1.0)

    def _resolve_inverse(self, v: Array, lam: Number) -> Array:
        return self._scaled(v, _cut(self._lengths(v), self.weight), 0.0)

    def _value(self, x: Array) -> Array:
        return jnp.sum(self.weight * self._lengths(x))


class ElasticNet(Operator):
    """f(x) = Σ l1·|x| + l2·x²/2, where `l1` and `l2` are numbers or arrays."""

    l1: Array
    l2: Array
    _pointwise = ("l1", "l2")

    def __init__(self, l1: ArrayLike = 1.0, l2: ArrayLike = 1.0):
        self.l1 = checks.parameter(l1, "l1", sign="non-negative")
        self.l2 = checks.parameter(l2, "l2", sign="non-negative")

    @property
    def mu(self) -> Number:
        if is_traced(self.l2):
            return jnp.min(self.l2)
        return float(np.asarray(self.l2).min())

    def _resolve(self, v: Array, lam: Number) -> Array:
        return soft_threshold(v, lam * self.l1) / (1 + lam * self.l2)

    def _value(self, x: Array) -> Array:
        return jnp.sum(self.l1 * jnp.abs(x) + self.l2 * x**2 / 2)

    def _conjugate(self, y: Array) -> Array:
        excess = soft_threshold(y, self.l1)
        walled = jnp.where(jnp.abs(excess) <= INSIDE * self.l1, 0.0, jnp.inf)
        return jnp.sum(jnp.where(self.l2 > 0, excess**2 / (2 * nonzero(self.l2)), walled))


def read_labels(labels: ArrayLike) -> Array:
    """The labels of two classes, which must be −1 or 1."""
    signs = checks.parameter(labels, "labels")
    if not is_traced(signs) and (np.abs(np.asarray(signs)) != 1).any():
        raise ValueError("labels must be −1 or 1; for classes 0 and 1, pass 2 * labels − 1.")
    return signs


class Hinge(Operator):
    """f(x) = Σ weight·max(0, 1 − labels·x), with labels −1 or 1."""

    labels: Array
    weight: Array
    _pointwise = ("labels", "weight")

    def __init__(self, labels: ArrayLike = 1.0, weight: ArrayLike = 1.0):
        self.labels = read_labels(labels)
        self.weight = checks.parameter(weight, "weight", sign="non-negative")

    def _resolve(self, v: Array, lam: Number) -> Array:
        return v + self.labels * jnp.clip(1 - self.labels * v, 0, lam * self.weight)

    def _value(self, x: Array) -> Array:
        return jnp.sum(self.weight * jnp.maximum(1 - self.labels * x, 0))
