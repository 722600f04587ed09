"""Values and calls in a few characters."""

from collections.abc import Mapping

import equinox as eqx
import jax
import numpy as np

from dynamics.engine import T, is_traced
from dynamics.forms.scalars import is_key, written


def short(value: T) -> str:
    """A value in a few characters: never a dump of an array."""
    if isinstance(value, eqx.Module):
        return repr(value)
    if isinstance(value, tuple):
        return f"[{', '.join(map(short, value))}]"
    if is_key(value):
        return f"key({short(jax.random.key_data(value))})"
    if isinstance(value, np.integer):
        return str(value)
    shape = getattr(value, "shape", None)
    if shape is not None and (np.prod(shape) > 4 or is_traced(value)):
        if len(shape) == 1:
            return f"<{shape[0]} entries>"
        return f"<{'×'.join(map(str, shape)) or 'traced'}>"
    if shape:
        return short(tuple(np.asarray(value)))
    if shape is not None or isinstance(value, float):
        return f"{float(np.asarray(value)):.6g}"
    if callable(value):
        return getattr(getattr(value, "func", value), "__name__", "<function>")
    return repr(value)


def call_text(name: str, values: Mapping[str, T]) -> str:
    """`name(a=1, b=2)`, without the values that are None. A float is exact: h=1.9999999 is not h=2."""
    arguments = []
    for key, value in values.items():
        if isinstance(value, float):
            arguments.append(f"{key}={written(value)}")
        elif value is not None:
            arguments.append(f"{key}={short(value)}")
    return f"{name}({', '.join(arguments)})"
