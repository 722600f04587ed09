"""Changing and describing immutable modules."""

import copy
import dataclasses
import functools
from typing import Any

import equinox as eqx

from dynamics.engine.types import T, V


class Module(eqx.Module):
    """An immutable pytree. Equinox would wrap each method on lookup, which outlasts a small run."""

    __getattribute__ = object.__getattribute__


def changed(module: T, **values: V) -> T:
    """A copy with other field values, unchecked: they may be symbols or tracers."""
    new = copy.copy(module)
    for name, value in values.items():
        object.__setattr__(new, name, value)
    return new


def fields_of(module: eqx.Module) -> dict[str, Any]:
    """The public fields of a module."""
    return {name: getattr(module, name) for name in _public_fields(module.__class__)}


@functools.lru_cache(maxsize=1024)
def _public_fields(cls: type[eqx.Module]) -> list[str]:
    return [f.name for f in dataclasses.fields(cls) if f.name[0] != "_"]
