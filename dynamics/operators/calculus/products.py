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
from dynamics.operators.calculus.compound import Compound

Block = TypeVar("Block", np.ndarray, Array, np.ndarray | Array)


class Product(Compound):
    """T(x₁, x₂, …) = (T₁x₁, T₂x₂, …), on a flat point that holds the blocks one after another.

    `shapes` gives each block's size or shape.
    """

    blocks: tuple[Operator, ...]
    shapes: tuple[Shape, ...] = eqx.field(static=True)

    def __init__(self, blocks: Sequence[Operator], shapes: Sequence[int | Shape]):
        checks.instance(blocks, Sequence, "blocks", "a list of operators")
        for block in blocks:
            require_operator(block, "Each of blocks")
        self.blocks = tuple(blocks)
        self.shapes = read_shapes(shapes, len(blocks))

    @property
    def _parts(self) -> tuple[Operator, ...]:
        return self.blocks

    @property
    def lipschitz(self) -> Number | None:
        known = [block.lipschitz for block in self.blocks if block.lipschitz is not None]
        if len(known) < len(self.blocks) or is_traced(known):
            return None
        return max(known)

    @property
    def mu(self) -> Number:
        constants = [block.mu for block in self.blocks]
        if is_traced(constants):
            return 0.0
        return min(constants)

    @property
    def is_set(self) -> bool:
        return all(block.is_set or block._is_zero for block in self.blocks) and not self._is_zero

    @property
    def _is_zero(self) -> bool:
        return all(block._is_zero for block in self.blocks)

    def _bind(self, shape: Shape) -> Operator:
        require_flat(shape, self.shapes)
        blocks = tuple(block._bind(own) for block, own in zip(self.blocks, self.shapes, strict=True))
        return changed(self, blocks=blocks)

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
    """Refuse a point that is not the given blocks, flattened and joined."""
    size = sum(map(math.prod, shapes))
    if shape != (size,):
        raise ValueError(
            f"The blocks need a flat point of {size} entries, but it has shape {shape}; join them."
        )


def blocks_of(x: Block, shapes: Sequence[Shape]) -> list[Block]:
    """The blocks along the last axis of x."""
    spans = itertools.pairwise(itertools.accumulate(map(math.prod, shapes), initial=0))
    return [x[..., a:b].reshape(x.shape[:-1] + shape) for (a, b), shape in zip(spans, shapes, strict=True)]


def flatten(blocks: Sequence[Block]) -> Block:
    """Undo `blocks_of` for one point."""
    xp: ModuleType = jnp
    if all(isinstance(block, np.ndarray) for block in blocks):
        xp = np
    return xp.concatenate([block.ravel() for block in blocks])
