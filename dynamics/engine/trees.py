"""Immutable objects that JAX can look into: their base classes, and changed copies of them."""

import copy
import dataclasses
import functools
from typing import Any, TypeVar, dataclass_transform

import equinox as eqx
import jax

from dynamics.engine.types import T, V

M = TypeVar("M", bound=eqx.Module)


class Module(eqx.Module):
    """An immutable pytree. Equinox would wrap each method on lookup, which outlasts a small run."""

    __getattribute__ = object.__getattribute__


@dataclass_transform(frozen_default=True, field_specifiers=(eqx.field,))
class Record:
    """A frozen dataclass that JAX can look into. Mark what it must not with `eqx.field(static=True)`.

    It costs almost nothing to make, where a `Module` takes a tenth of a small run.
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


def changed(module: T, **values: V) -> T:
    """A copy with other field values, unchecked: they may be symbols or tracers."""
    new = copy.copy(module)
    for name, value in values.items():
        object.__setattr__(new, name, value)
    return new


def fields_of(module: eqx.Module) -> dict[str, Any]:
    """The public fields of a module."""
    return {f.name: getattr(module, f.name) for f in dataclasses.fields(module) if f.name[0] != "_"}


@functools.lru_cache(maxsize=1024)
def filled(cls: type[M]) -> type[M]:
    """`cls`; or, if JAX does not know all its fields, a subclass like it whose fields JAX does know.

    Cloudpickle carries a class over from a script or a notebook by making an empty one and filling it in.
    Equinox has by then registered a pytree with no fields, so each transformation would drop the parameters,
    or quietly put their defaults in their place.
    """
    names = {field.name for field in dataclasses.fields(cls)}
    sample = object.__new__(cls)
    for name in names:
        object.__setattr__(sample, name, None)
    if names <= set(vars(jax.tree.map(lambda leaf: leaf, sample))):
        return cls
    kept = ("__init__", "__module__", "__qualname__", "__doc__", "name")
    return type(cls.__name__, (cls,), {name: getattr(cls, name) for name in kept})
