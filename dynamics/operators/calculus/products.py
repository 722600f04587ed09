"""Operators side by side, on the blocks of a flat point."""

import itertools
import math
from collections.abc import Iterator, Sequence
from types import ModuleType
from typing import TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from dynamics.engine import checks
from dynamics.engine.staging import is_traced
from dynamics.engine.trees import changed
from dynamics.engine.types import Number, Shape
from dynamics.operators.base import Operator, require_operator

Block = TypeVar("Block", np.ndarray, Array, np.ndarray | Array)


class Product(Operator):
    """T(x₁, x₂, …) = (T₁x₁, T₂x₂, …), on a flat point that holds the blocks one after another.

    `shapes` gives each block's size or shape.
    """

    blocks: tuple[Operator, ...]
    shapes: tuple[Shape, ...] = eqx.field(static=True)

    def __init__(self, blocks: Sequence[Operator], shapes: Sequence[int | Shape]):
        checks.instance(blocks, Sequence, "blocks", "a list of operators")
        for block in blocks:
            require_operator(block, "Each of blocks")
        self.blocks, self.shapes = tuple(blocks), read_shapes(shapes, len(blocks))

    @property
    def lipschitz(self) -> Number | None:
        known = [L for block in self.blocks if (L := block.lipschitz) is not None]
        return None if len(known) < len(self.blocks) or is_traced(known) else max(known)

    @property
    def mu(self) -> Number:
        constants = [block.mu for block in self.blocks]
        return 0.0 if is_traced(constants) else min(constants)

    monotone = property(lambda self: all(block.monotone for block in self.blocks))
    single_valued = property(lambda self: all(block.single_valued for block in self.blocks))
    _bending = property(lambda self: max(block._bending for block in self.blocks))
    _differentiable = property(lambda self: all(block._differentiable for block in self.blocks))
    _is_gradient = property(lambda self: all(block._is_gradient for block in self.blocks))
    _is_zero = property(lambda self: all(block._is_zero for block in self.blocks))
    _constrained = property(lambda self: any(block._constrained for block in self.blocks))

    @property
    def is_set(self) -> bool:
        return all(block.is_set or block._is_zero for block in self.blocks) and not self._is_zero

    def _bind(self, shape: Shape) -> Operator:
        require_flat(shape, self.shapes)
        blocks = tuple(block._bind(own) for block, own in zip(self.blocks, self.shapes, strict=True))
        same = all(new is old for new, old in zip(blocks, self.blocks, strict=True))
        return self if same else changed(self, blocks=blocks)

    def _paired(self, x: Array) -> Iterator[tuple[Operator, Array]]:
        return zip(self.blocks, blocks_of(x, self.shapes), strict=True)

    def _apply(self, x: Array) -> Array:
        return flatten([block._apply(part) for block, part in self._paired(x)])

    def _resolve(self, v: Array, lam: Number) -> Array:
        return flatten([block._resolve(part, lam) for block, part in self._paired(v)])

    def _value(self, x: Array) -> Array:
        return jnp.asarray(sum(block._value(part) for block, part in self._paired(x)))


def read_shapes(shapes: Sequence[int | Shape], blocks: int) -> tuple[Shape, ...]:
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


def blocks_of(x: Block, shapes: Sequence[Shape]) -> list[Block]:
    """The blocks along the last axis of x."""
    spans = itertools.pairwise(itertools.accumulate(map(math.prod, shapes), initial=0))
    return [x[..., a:b].reshape(x.shape[:-1] + shape) for (a, b), shape in zip(spans, shapes, strict=True)]


def flatten(blocks: Sequence[Block]) -> Block:
    """Undo `blocks_of` for one point."""
    xp: ModuleType = np if all(isinstance(block, np.ndarray) for block in blocks) else jnp
    return xp.concatenate([block.ravel() for block in blocks])
