"""Difference quotients, as weights on the points before, at and after the current one."""

from collections.abc import Mapping
from fractions import Fraction

from dynamics.forms.variables import Var

FIRST_DERIVATIVE = {
    "forward": {1: Fraction(1), 0: Fraction(-1)},
    "backward": {0: Fraction(1), -1: Fraction(-1)},
    "central": {1: Fraction(1, 2), -1: Fraction(-1, 2)},
}
_SECOND_DERIVATIVE = {1: Fraction(1), 0: Fraction(-2), -1: Fraction(1)}

Stencils = Mapping[str, str]  # for the name of each point, that of the quotient for its first derivative


def weights(var: Var, stencils: Stencils) -> dict[int, Fraction]:
    """What stands for a point or its derivative, at h = 1: a weight for each shift."""
    if var.order == 0:
        return {0: Fraction(1)}
    if var.order == 1:
        return FIRST_DERIVATIVE[stencils[var.name]]
    return _SECOND_DERIVATIVE


def too_far_ahead(flow: str, var: Var) -> ValueError:
    return ValueError(
        f"An equation of {flow} is taken at the new time, where the stencil for {var} reaches one step "
        f"further. Choose {var.name}='backward', or one stencil for all."
    )
