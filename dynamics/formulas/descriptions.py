"""Values and calls in a few characters."""

from typing import Any

import equinox as eqx
import numpy as np

from dynamics.engine.staging import is_traced
from dynamics.formulas.scalars import written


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
