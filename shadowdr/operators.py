"""Monotone operators. A set stands for its normal cone, and a function for its subdifferential."""

from dynamics.operators.base import Operator
from dynamics.operators.calculus import Product
from dynamics.operators.custom import Custom, Gradient
from dynamics.operators.functions import L1Norm
from dynamics.operators.linear import LeastSquares, Linear, Zero
from dynamics.operators.sets import AffineSet, Ball, Box, Simplex

__all__ = [
    "AffineSet",
    "Ball",
    "Box",
    "Custom",
    "Gradient",
    "L1Norm",
    "LeastSquares",
    "Linear",
    "Operator",
    "Product",
    "Simplex",
    "Zero",
]
