"""Pytrees that cost almost nothing to make. An equinox module takes a tenth of a small run."""

import dataclasses
from typing import dataclass_transform

import equinox as eqx
import jax


@dataclass_transform(frozen_default=True, field_specifiers=(eqx.field,))
class Record:
    """A frozen dataclass that JAX can look into. Mark what it must not with `eqx.field(static=True)`."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))
