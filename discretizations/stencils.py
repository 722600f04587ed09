"""Difference quotients, as weights on the points before, at and after the current one."""

from fractions import Fraction

FIRST = {
    "forward": {1: Fraction(1), 0: Fraction(-1)},
    "backward": {0: Fraction(1), -1: Fraction(-1)},
    "central": {1: Fraction(1, 2), -1: Fraction(-1, 2)},
}
SECOND = {1: Fraction(1), 0: Fraction(-2), -1: Fraction(1)}
