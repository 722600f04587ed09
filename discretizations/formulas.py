"""A step's formula, which is given only if it is the step that runs."""

from collections.abc import Callable, Mapping
from typing import TypeVar

import numpy as np

from dynamics.engine.staging import is_traced
from dynamics.formulas.opaque import NotLinear
from dynamics.formulas.printing import assignments
from dynamics.formulas.replay import Points, Traced, replay
from dynamics.formulas.scalars import Scalar, is_number
from dynamics.formulas.symbols import Evaluation, Vector
from dynamics.methods import Method

M = TypeVar("M", bound=Method)


def checked_lines(
    scheme: M,
    symbols: Mapping[str, Scalar | int],
    new: Mapping[str, Vector],
    step: Callable[[M, tuple[Traced, ...], Points], Points],
    operators: tuple[str, ...],
    held: tuple[str, ...],
) -> list[tuple[Vector, Vector]]:
    """The lines that compute `new`, which is what `step` gave with `symbols` for the parameters."""
    what = f"The step of {scheme.name}"
    if not all(isinstance(point, Vector) for point in new.values()):
        raise NotLinear(f"{what} is not linear in its points: it returns a constant.")
    try:
        lines = assignments(new)
    except RecursionError:
        raise NotLinear(f"{what} nests its operators too deeply to be written out.") from None

    values, stand_ins = {}, {}
    for i, (name, value) in enumerate(scheme.parameters.items()):
        if isinstance(symbols[name], Scalar):
            if not is_number(value) or is_traced(value):  # it varies, or is not chosen yet
                value = stand_ins[name] = 0.37 + i / 7
            values[name] = values[f"{name}_next"] = float(value)

    def read(evaluate: Evaluation) -> dict[str, np.ndarray]:
        for left, right in lines:
            evaluate.known[next(iter(left.terms))] = evaluate(right)
        return {name: evaluate.known[f"{name}_next"] for name in new}

    replay(what, scheme._with(**stand_ins), step, read, operators=operators, points=held, values=values)
    return lines
