"""Turning what users pass into float64, or into an error that names the argument and the remedy."""

import difflib
import math
import numbers
import os
import re
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from types import FrameType
from typing import Literal, cast, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dynamics.engine.staging import is_eager, is_traced
from dynamics.engine.types import ArrayLike, Data, Number, ScalarLike, Shape, T

Sign = Literal["positive", "non-negative"] | None

SINGLE = 2.0**-23  # the spacing of float32 at 1
DOUBLE = 2.0**-52
_PACKAGES = ("dynamics", "discretizations", "shadowdr", "contextlib")


def real_array(value: ArrayLike, name: str, *, infinite: bool = False, nan: bool = False) -> Data:
    """A private float64 copy of `value`. A traced value is checked for its type alone."""
    if isinstance(value, range):  # it takes no room until it is unpacked into Python's numbers
        length = (value.stop - value.start) // value.step
        room_for(5 * length, f"{name}, with {length:,} entries,", "give fewer")
    unmasked(value, name)
    if isinstance(value, list | tuple) and not is_eager() and is_traced(value):
        value = jnp.asarray(value)
    try:
        array: Data = value if isinstance(value, jax.core.Tracer) else np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} is ragged; give all its rows the same length.") from None
    if array.dtype.kind == "c":
        raise TypeError(f"{name} is complex; stack its real and imaginary parts into a real array.")
    if is_traced(array):
        return array.astype(float)
    unmasked(array, name)  # a frame shows its missing entries only now
    kind = array.dtype.kind
    if kind in "USMm" or (kind == "O" and not all(isinstance(v, numbers.Real) for v in array.ravel())):
        raise TypeError(f"{name} must hold real numbers, but got {_brief(value)}; pass numbers or an array.")
    array = np.array(array, dtype=float)
    if array.size == 0:
        raise ValueError(f"{name} is empty; it needs at least one entry.")
    if not np.isfinite(array).all():
        if not nan and np.isnan(array).any():
            raise ValueError(f"{name} contains NaN; replace it with finite numbers.")
        if not infinite and np.isinf(array).any():
            raise ValueError(f"{name} contains inf; replace it with finite numbers.")
    return array


def unmasked(value: ArrayLike, name: str) -> None:
    """Refuse masked or missing entries at any depth, since NumPy would read what lies under a mask."""
    for part in _parts(value):
        if isinstance(part, np.ma.MaskedArray) and np.ma.is_masked(part):
            raise ValueError(f"{name} has masked entries; fill them first, with np.ma.filled(array, value).")
        if type(part).__name__ == "NAType":
            raise ValueError(f"{name} has missing entries (pandas.NA); replace them with numbers.")


def precision(value: ArrayLike) -> float:
    """The relative round-off that data came with: SINGLE if any of it is a float narrower than float64."""
    dtypes = [dtype for part in _parts(value) for dtype in _dtypes(part)]
    if re.search("float(32|16)", str(dtypes).lower()):
        return SINGLE
    return DOUBLE


def _dtypes(part: ArrayLike | str | bytes) -> list[np.dtype]:
    dtype = getattr(part, "dtype", None)
    if isinstance(dtype, np.dtype):
        return [dtype]
    if hasattr(part, "columns") and hasattr(part, "dtypes"):  # a frame, whose columns NumPy would widen
        return list(part.dtypes)
    if hasattr(part, "__array__"):  # such as a tensor, whose library has types of its own
        return [np.asarray(part).dtype]
    return []


def _parts(value: ArrayLike) -> Iterator[ArrayLike | str | bytes]:
    """The arrays and odd entries in nested sequences. Rows of plain numbers are passed over."""
    if isinstance(value, np.ndarray) and value.dtype.kind == "O":
        yield value
        value = list(np.asarray(value).flat)
    if isinstance(value, str | bytes) or not isinstance(value, Sequence):
        yield value
    elif not set(map(type, value)) <= {float, int, np.float64}:
        for entry in value:
            yield from _parts(entry)


def on_device(array: Data) -> Array:
    """Move an array to the device once, so that each run need not. In a trace, JAX does so when it runs."""
    if is_eager():
        return jax.device_put(array)
    return cast(Array, array)


def parameter(value: ArrayLike, name: str, *, sign: Sign = None, infinite: bool = False) -> Array:
    """A checked array on the device, for an operator to keep."""
    array = real_array(value, name, infinite=infinite)
    if not is_traced(array):
        _check_sign(float(array.min()), name, sign)
    return on_device(array)


@overload
def number(value: float, name: str, sign: Sign = None) -> float: ...
@overload
def number(value: ScalarLike, name: str, sign: Sign = None) -> Number: ...
def number(value: ScalarLike, name: str, sign: Sign = None) -> Number:
    """One finite float."""
    if type(value) is not float or not math.isfinite(value):
        value = real_array(value, name)
        if value.ndim:
            remedy = "to try several values, use sweep"
            raise ValueError(f"{name} must be one number, but has shape {value.shape}; {remedy}.")
        if isinstance(value, jax.core.Tracer):
            return value
    _check_sign(float(value), name, sign)
    return float(value)


def optional_number(value: ScalarLike | None, name: str, sign: Sign) -> Number | None:
    """One finite float, unless it is left out."""
    if value is None:
        return None
    return number(value, name, sign)


def _check_sign(lowest: float, name: str, sign: Sign) -> None:
    if sign == "positive" and lowest <= 0:
        raise ValueError(f"{name} must be positive, but got {lowest:g}; choose {name} > 0.")
    if sign == "non-negative" and lowest < 0:
        raise ValueError(f"{name} must be non-negative, but got {lowest:g}; choose {name} ≥ 0.")


def count(value: ScalarLike, name: str, least: int = 0) -> int:
    """A whole number, also when written as 1e6."""
    if type(value) is int and value >= least:
        return value
    if is_traced(value):
        raise TypeError(f"{name} sets a shape, so it cannot be traced; pass a Python int, or mark it static.")
    unmasked(value, name)
    if isinstance(value, np.ndarray | jax.Array) and value.ndim == 0:
        value = value.item()
    whole = isinstance(value, numbers.Real) and math.isfinite(value) and value == math.floor(value)
    if not whole or isinstance(value, bool) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, but got {_brief(value)}.")
    return int(value)


def fits(array: Data | float | None, shape: Shape, name: str) -> None:
    """Refuse a parameter that does not broadcast to the state's shape."""
    if array is None:
        return
    own = np.shape(array)
    if len(own) > len(shape) or any(a not in (1, b) for a, b in zip(own[::-1], shape[::-1], strict=False)):
        raise ValueError(f"{name} has shape {own}, but the point has shape {shape}; make the shapes agree.")


def axes(shape: Shape) -> Shape:
    """The shape without its axes of length 1."""
    return tuple(n for n in shape if n != 1)


def is_flat(shape: Shape) -> bool:
    """Whether the shape is a vector's, a row's or a column's."""
    return len(axes(shape)) <= 1


def same_layout(own: Shape, shape: Shape, name: str, other: str) -> None:
    """Refuse to pair the entries of two shapes of one size, unless they agree or one of them is flat."""
    if not (is_flat(own) or is_flat(shape)) and axes(own) != axes(shape):
        raise ValueError(
            f"{name} has shape {own}, but {other} has shape {shape}; transpose or reshape one to agree."
        )


def one_of(value: str, known: Iterable[str], name: str) -> str:
    """`value`, if it is among the known names."""
    known = list(known)
    if isinstance(value, str) and value in known:
        return value
    close = difflib.get_close_matches(str(value), known, n=1)
    message = f"Unknown {name} {value!r}; choose from {', '.join(known)}."
    if close:
        message += f" Did you mean {close[0]!r}?"
    raise ValueError(message)


def instance(value: T, kind: object, name: str, example: str) -> None:
    """Refuse an argument of the wrong type."""
    if not isinstance(value, kind):  # type: ignore[arg-type]  # mypy has no name for all that it takes
        raise TypeError(f"{name} must be {example}, but got {_brief(value)}.")


def room_for(floats: float, what: str, remedy: str) -> None:
    """Refuse to allocate more than half of the machine's memory."""
    needed = 8 * floats
    try:
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # Windows does not say
        memory = 2**34
    if needed > memory / 2:
        raise ValueError(
            f"{what} needs {needed / 2**30:,.0f} GiB, more than half of this machine's memory; {remedy}."
        )


def warn(message: str) -> None:
    """Warn at the user's line, however deep in the library we are."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in _PACKAGES:
        frame = frame.f_back
        level += 1
    warnings.warn(message, stacklevel=level)


def _brief(value: T) -> str:
    if isinstance(value, type):
        return f"the class {value.__name__} (call it to make one)"
    if callable(value) and hasattr(value, "__name__"):
        return f"the function {value.__name__}"
    text = repr(value)
    if len(text) > 50 or "\n" in text:
        return f"an object of type {type(value).__name__}"
    return text
