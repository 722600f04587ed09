"""The classes that a problem's operators are known to lie in."""

import decimal

import jax
import numpy as np

from discretizations.certificates.classes import Class, Convex, Monotone
from dynamics.engine import Shape
from dynamics.operators.base import Operator
from dynamics.operators.counted import Counted, Tally, is_gradient, is_symmetric, is_zero
from dynamics.operators.linear import Linear

_DIGITS = 5  # of a constant; the prover itself gets no nearer than that to a limit on the step


def _outward(value: float, error: float) -> float:
    """A short decimal beyond value + error, in the direction of the error. A value that is short stays."""
    if float(f"{value:.{_DIGITS}g}") == value:
        return value
    rounding = decimal.ROUND_CEILING if error > 0 else decimal.ROUND_FLOOR
    return max(0.0, float(decimal.Context(_DIGITS, rounding).create_decimal(value + error)))


def class_of(T: Operator, *, function: bool, strong: bool = True, bounded: bool = True) -> Class:
    """A class that holds T. Only if asked is it one of functions, or has it a μ (`strong`) or an L."""
    if is_zero(T):
        return Monotone(lipschitz=0)
    L = np.inf if T.lipschitz is None else float(T.lipschitz)
    # A computed norm is good to a part in 1e10, and a least eigenvalue only to round-off in the largest.
    mu = min(float(T.mu), L) if strong else 0.0
    mu = _outward(mu, -1e-13 * (L if np.isfinite(L) else mu))
    lipschitz = _outward(L, 1e-9 * L) if bounded and np.isfinite(L) else None
    if mu == lipschitz and not is_symmetric(T):  # that would say T = μI, and a skew part hardly moves a norm
        mu = _outward(mu * (1 - 1e-9), -1e-13 * mu)
    if function and is_gradient(T):
        return Convex(mu, lipschitz)
    cocoercive = _outward(1 / lipschitz, -1e-15 / lipschitz) if lipschitz and is_symmetric(T) else None
    return Monotone(mu, lipschitz, cocoercive)


def has_value(T: Operator, shape: Shape) -> bool:
    """Whether T is a function that can be evaluated. A conjugate may be known only by its resolvent."""
    if T.is_set:
        return True
    try:
        jax.eval_shape(Counted(T, "T", Tally("V")).value, jax.ShapeDtypeStruct(shape, float))
    except TypeError:
        return False
    return True


def is_unchecked(T: Operator) -> bool:
    """Whether it holds a matrix that was let in with check=False, and so may lie in no class."""
    parts = jax.tree.leaves(T, is_leaf=lambda part: isinstance(part, Linear))
    return any(isinstance(part, Linear) and not part.monotone for part in parts)
