"""What a user must hear of: a method that does not fit its problem, or a run that ended oddly."""

from collections.abc import Collection, Mapping

import jax
import numpy as np

from dynamics.engine import EPS, Shape, checks, is_eager
from dynamics.engine.rows import take
from dynamics.forms.printing import Printer
from dynamics.forms.scalars import Scalar
from dynamics.operators.base import INNER_SOLVE_REMEDY, Operator
from dynamics.operators.counted import is_zero, resolved
from dynamics.runs.run import Run, binding_of, columns
from dynamics.runs.specs import Spec


def ignored_operators(
    user: str, operators: Mapping[str, tuple[Operator, Shape]], counted: Collection[str]
) -> None:
    """Warn of each operator that a method never uses, unless it is 0. `counted` has a tally's names."""
    used = {name.removeprefix("resolvent_") for name in counted}
    for name, (operator, shape) in operators.items():
        if name not in used and not _acts_as_zero(operator, shape):
            checks.warn(
                f"{user} never uses {name}, but {name} = {operator} is not 0, so it runs on another "
                f"problem than this one. Use {name} in it, or make {name} Zero()."
            )


def _acts_as_zero(operator: Operator, shape: Shape) -> bool:
    if is_zero(operator) or not is_eager():
        return is_zero(operator)
    v = np.random.default_rng(0).standard_normal(shape)
    return all(np.array_equal(resolved(operator, size * v, 1.0), size * v) for size in (1e-9, 1, -1, 1e15))


def require_coefficient(method: Spec, coefficient: Scalar, of: str, t0: float, t_end: float) -> None:
    """Refuse a leading coefficient that is 0, or that changes sign in time."""
    if coefficient.constant is not None:
        return
    times = np.linspace(t0, t_end, 1025)
    if method.timed:
        values = np.asarray(jax.vmap(lambda t: coefficient.evaluate(method.values(t)))(times))
    else:
        values = np.array([coefficient.evaluate(method.values(t0))])
    if len(vanishing := np.flatnonzero(values * values[0] <= 0)):
        when = f" by t = {times[vanishing[0]]:g}" if method.timed else ""
        written = Printer(latex=False, indexed=False).scalar(coefficient)
        raise ValueError(
            f"{method.name} cannot be solved for {of}: its coefficient {written} is 0{when}. "
            "Keep it away from 0, or write the equation without that term."
        )


def ending(run: Run) -> None:
    name, tol, status = run.method.name, run.settings["tol"], run.status
    if len(run.t) == 1 and not all(np.isfinite(rows).all() for rows in run.states.values()):
        raise ValueError(
            "The start cannot be used: B, or its resolvent, is not finite there. Choose another x0 or z0."
        )
    if status == "inner_solve_failed":
        checks.warn(f"{name} stopped at t = {run.t[-1]:g}: an inner solve failed. {INNER_SOLVE_REMEDY}")
    if status == "max_steps" and tol is not None:
        for field in (field for field, v in run.method.parameters.items() if isinstance(v, Operator)):
            checks.warn(
                f"tol was not met. It tests for a zero of A + B, and knows nothing of the operator {field} "
                f"that {name} holds. Make {field} a part of the problem, or leave tol out."
            )
    if status == "converged":
        last = columns(binding_of(run), ("x", "lam"), *take((run.t, run.states), slice(-1, None)))
        noise = EPS * np.abs(last["x"]).max() / last["lam"][0]
        if noise > max(100 * tol, 1e-9):
            checks.warn(
                f"tol={tol:g} was met only through round-off: at this λ and size of x, float64 cannot "
                f"show a residual below {noise:.0e}. Use a larger lam, or rescale the problem."
            )
