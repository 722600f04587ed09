"""What a user must hear of: a method that does not fit its problem, or a run that ended oddly."""

from collections.abc import Collection, Mapping

import jax
import numpy as np

from dynamics.engine import Number, Shape, checks, is_eager
from dynamics.forms.form import Form
from dynamics.forms.printing import Printer
from dynamics.forms.scalars import Scalar
from dynamics.operators.base import Operator
from dynamics.operators.counted import is_zero, resolved


def ignored_operators(
    user: str, operators: Mapping[str, tuple[Operator, Shape]], counted: Collection[str]
) -> None:
    """Warn of each operator that a method never uses, unless it is 0. `counted` has a tally's names."""
    used = {name.removeprefix("resolvent_") for name in counted}
    for name, (operator, shape) in operators.items():
        if name not in used and not _acts_as_zero(operator, shape):
            checks.warn(
                f"{user} never uses {name}, but {name} = {operator} is not 0, so it may solve another "
                f"problem, unless it has {name} built in. Check the residual, use {name} in it, or make "
                f"{name} Zero()."
            )


def _acts_as_zero(operator: Operator, shape: Shape) -> bool:
    if is_zero(operator) or not is_eager():
        return is_zero(operator)
    v = np.random.default_rng(0).standard_normal(shape)
    return all(np.array_equal(resolved(operator, size * v, 1.0), size * v) for size in (1e-9, 1, -1, 1e15))


def require_coefficient(method: Form, coefficient: Scalar, of: str, t0: float, t_end: float) -> None:
    """Refuse a leading coefficient that is 0, or that changes sign in time."""
    if coefficient.constant is not None:
        return
    times = np.linspace(t0, t_end, 1025)
    if method.timed:
        values = np.asarray(jax.vmap(lambda t: coefficient.evaluate(method.values(t)))(times))
    else:
        values = np.array([coefficient.evaluate(method.values(t0))])
    vanishing = np.flatnonzero(values * values[0] <= 0)
    if len(vanishing):
        when = f" by t = {times[vanishing[0]]:g}" if method.timed else ""
        written = Printer(latex=False, indexed=False).scalar(coefficient)
        raise ValueError(
            f"{method.name} cannot be solved for {of}: its coefficient {written} is 0{when}. "
            "Keep it away from 0, or write the equation without that term."
        )


def lost_residual(where: str, tol: Number | None) -> None:
    """Warn that float64 cannot show the residual."""
    if tol is None:
        what = f"The residual is lost in round-off {where}, and may be far above what is shown"
    else:
        what = f"tol={tol:g} could be met only through round-off {where}, so the status is max_steps"
    checks.warn(
        f"{what}: float64 cannot show a residual below 2e-16·|x|/λ. Use a larger lam, or move the problem "
        "nearer the origin."
    )
