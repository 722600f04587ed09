"""Monotone operators. A set stands for its normal cone, and a function for its subdifferential."""

from dynamics.operators import base as base  # first, since it and the calculus import each other
