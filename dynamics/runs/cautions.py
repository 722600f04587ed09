"""What a user must hear of when a method does not fit its problem."""

from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from dynamics.engine import checks
from dynamics.engine.staging import is_eager
from dynamics.formulas.printing import Printer
from dynamics.formulas.scalars import Scalar
from dynamics.methods import Method
from dynamics.operators.base import Operator, evaluate


def ignored_operators(method: Method, problem: Any, names: Iterable[str], shape: checks.Shape) -> None:
    """Warn of each operator that the method never uses, unless it is 0."""
    for name in sorted(names):
        operator = getattr(problem, name)
        if not _is_zero(operator, shape):
            checks.warn(
                f"{method.name} never uses {name}, but {name} = {operator} is not 0, so it runs on another "
                f"problem than this one. Use {name} in it, or make {name} Zero()."
            )


def _is_zero(operator: Operator, shape: checks.Shape) -> bool:
    if operator._is_zero or not is_eager():
        return operator._is_zero
    v = np.random.default_rng(0).standard_normal(shape)
    points = (size * v for size in (1e-9, 1.0, -1.0, 1e15))
    return all(np.array_equal(evaluate(type(operator)._resolve, operator, p, 1.0), p) for p in points)


def own_operators(method: Method) -> None:
    """Say why `tol` may be out of reach of a method that holds an operator in a field."""
    for name, value in method.parameters.items():
        if isinstance(value, Operator):
            checks.warn(
                f"tol was not met. It tests for a zero of A + B, and knows nothing of the operator {name} "
                f"that {method.name} holds. Make {name} a part of the problem, or leave tol out."
            )


def require_coefficient(method: Method, coefficient: Scalar, of: str, times: np.ndarray) -> None:
    """Refuse a leading coefficient that is 0 at one of the times, or changes sign between them."""
    if coefficient.constant is not None:
        return
    if method._varying:
        values = np.asarray(jax.vmap(lambda t: coefficient.evaluate(method._at(t).parameters))(times))
    else:
        values = np.array([coefficient.evaluate(method.parameters)])
    if len(vanishing := np.flatnonzero(values * values[0] <= 0)):
        when = f" by t = {times[vanishing[0]]:g}" if method._varying else ""
        written = Printer(latex=False, indexed=False).scalar(coefficient)
        raise ValueError(
            f"{method.name} cannot be solved for {of}: its coefficient {written} is 0{when}. "
            "Keep it away from 0, or write the equation without that term."
        )
