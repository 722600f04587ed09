"""A flow's equation runs only on symbols, so it must not mean something else on arrays."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from dynamics.formulas.opaque import NotLinear, linearly
from dynamics.formulas.replay import Points, Traced, replay
from dynamics.formulas.scalars import Scalar
from dynamics.formulas.symbols import Evaluation, Symbolic, Vector
from dynamics.methods import Method

M = TypeVar("M", bound=Method)


def replay_equation(flow: M, equation: Callable[..., tuple[Vector, Vector]], points: tuple[str, ...]) -> None:
    """Refuse an equation that tells symbols from arrays. The flow's parameters are symbols."""
    what, symbols = f"The equation of {flow.name}", {name: Vector.of(name) for name in points}
    sides = linearly(what, lambda: equation(flow, Symbolic("A"), Symbolic("B"), **symbols))
    values = {
        name: 0.37 + i / 7 if value.constant is None else float(value)
        for i, (name, value) in enumerate(flow.parameters.items())
        if isinstance(value, Scalar)
    }

    def difference(flow: M, operators: tuple[Traced, ...], arrays: Points) -> Points:
        left, right = equation(flow, *operators, **arrays)
        return dict(equation=left - right)  # type: ignore[dict-item]

    def read(evaluate: Evaluation) -> dict[str, np.ndarray]:
        return dict(equation=evaluate(Vector({}) + sides[0] - sides[1]))

    try:
        replay(what, flow._with(**values), difference, read, operators="AB", points=points, values=values)
    except NotLinear as error:
        if isinstance(error.__cause__, NotLinear):  # it need not run on arrays: it may hold a Fraction
            raise
