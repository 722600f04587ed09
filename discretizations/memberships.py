"""The classes that a problem's operators are known to lie in."""

import decimal

import jax
import numpy as np

from discretizations.certificates.classes import Class, Convex, Monotone
from dynamics.engine import Shape
from dynamics.operators.base import Operator
from dynamics.operators.counted import Counted, Tally, is_gradient, is_symmetric, is_zero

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
    # A computed norm is good to a part in 1e10, and a least eigenvalue only to round-off in the largest.
    mu = float(T.mu) if strong else 0.0
    largest = mu
    lipschitz = None
    if T.lipschitz is not None and np.isfinite(T.lipschitz):
        largest = float(T.lipschitz)
        if bounded:
            lipschitz = _outward(largest, 1e-9 * largest)
    mu = _outward(min(mu, largest), -1e-13 * largest)
    if mu == lipschitz and not is_symmetric(T):  # that would say T = μI, and a skew part hardly moves a norm
        mu = _outward(mu * (1 - 1e-9), -1e-13 * mu)
    if function and is_gradient(T):
        return Convex(mu, lipschitz)
    if lipschitz and is_symmetric(T):
        return Monotone(mu, lipschitz, cocoercive=_outward(1 / lipschitz, -1e-15 / lipschitz))
    return Monotone(mu, lipschitz)


def has_value(T: Operator, shape: Shape) -> bool:
    """Whether T is a function that can be evaluated. A conjugate may be known only by its resolvent."""
    if T.is_set:
        return True
    try:
        jax.eval_shape(Counted(T, "T", Tally("V")).value, jax.ShapeDtypeStruct(shape, float))
    except TypeError:
        return False
    return True
