"""Changing and describing immutable modules."""

import copy
import dataclasses
import functools
from typing import Any, TypeVar

import equinox as eqx
import numpy as np

from dynamics.scalars import written
from dynamics.staging import is_traced

T = TypeVar("T")


class Module(eqx.Module):
    """An immutable pytree. Equinox would wrap each method on lookup, which outlasts a small run."""

    __getattribute__ = object.__getattribute__


def changed(module: T, **values: Any) -> T:
    """A copy with other field values, unchecked: they may be symbols or tracers."""
    new = copy.copy(module)
    for name, value in values.items():
        object.__setattr__(new, name, value)
    return new


def fields_of(module: Any) -> dict[str, Any]:
    """The public fields of a module."""
    return {name: getattr(module, name) for name in _public_fields(module.__class__)}


@functools.lru_cache(maxsize=1024)
def _public_fields(cls: Any) -> list[str]:
    return [f.name for f in dataclasses.fields(cls) if f.name[0] != "_"]


def short(value: Any) -> str:
    """A value in a few characters: never a dump of an array."""
    if isinstance(value, eqx.Module):
        return repr(value)
    if isinstance(value, tuple):
        return f"[{', '.join(map(short, value))}]"
    if hasattr(value, "shape") and (value.size > 4 or is_traced(value)):
        return f"<{'×'.join(map(str, value.shape)) or 'traced'}{' entries' * (value.ndim == 1)}>"
    if hasattr(value, "shape") and value.ndim:
        return short(tuple(np.asarray(value)))
    if hasattr(value, "shape") or isinstance(value, float):
        return f"{float(value):.6g}"
    if callable(value):
        return getattr(getattr(value, "func", value), "__name__", "<function>")
    return repr(value)


def call_text(name: str, values: dict[str, Any]) -> str:
    """`name(a=1, b=2)`, without the values that are None. A float is exact: h=1.9999999 is not h=2."""
    texts = {k: written(v) if isinstance(v, float) else short(v) for k, v in values.items() if v is not None}
    return f"{name}({', '.join(f'{k}={text}' for k, text in texts.items())})"
