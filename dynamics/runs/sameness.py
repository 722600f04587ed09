"""Whether two methods are the same, where one may have been loaded from a file."""

import re
from fractions import Fraction

import numpy as np
from jax import Array

from dynamics.forms.form import AnyMethod, form_of
from dynamics.forms.opaque import NotLinear
from dynamics.forms.scalars import is_key, is_number

_NUMBER = re.compile(r"(?<==)-?\d+(/[1-9]\d*|(\.\d+)?(e[-+]\d+)?)")


def same(one: AnyMethod, other: AnyMethod, text: str | None = None) -> bool:
    """Whether they have the same formula and numbers. `text` is how the first once read."""
    for name, value in one.parameters.items():
        is_array = isinstance(value, np.ndarray | Array) and not is_key(value)
        # a title shows only the size of a long vector
        if is_array and not np.array_equal(value, other.parameters.get(name, ())):
            return False
    return _numbers(one) == _numbers(other) and _reads_as(other, text or repr(one))


def _reads_as(method: AnyMethod, text: str) -> bool:
    """Whether the text is the method's, as it is printed now or as older files have it."""
    if _rounded(text) == _rounded(repr(method)):
        return True
    form = form_of(method)
    try:
        lines = form.formula(latex=False, expanded=True).splitlines()
    except NotLinear:
        return False
    return _rounded(text) == _rounded("\n  ".join([form.title, *lines]))


def _numbers(method: AnyMethod) -> dict[str, float]:
    numbers = {name: float(value) for name, value in method.parameters.items() if is_number(value)}
    return dict(h=1.0, inertia=0.0) | numbers  # a file may be from before the method had these


def _rounded(text: str) -> str:
    """The text with its parameters in six digits and without h=1, as old files have them."""
    text = text.replace(", h=1)", ")")
    return _NUMBER.sub(lambda number: f"{float(Fraction(number[0])):.6g}", text)
