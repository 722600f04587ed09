"""Operators. A set stands for its normal cone, and a function for its subdifferential."""

from dynamics.operators.affine_sets import AffineSet
from dynamics.operators.base import Operator
from dynamics.operators.calculus import Product
from dynamics.operators.custom import Custom, Gradient, SaddleField
from dynamics.operators.functions import ElasticNet, GroupNorm, Hinge, L1Norm, L2Norm, LInfNorm
from dynamics.operators.linear import LeastSquares, Linear, Quadratic, Zero
from dynamics.operators.logistic import Logistic
from dynamics.operators.nonconvex import Sphere
from dynamics.operators.sampling import check_operator
from dynamics.operators.sets import (
    Ball,
    Box,
    HalfSpace,
    Intersection,
    L1Ball,
    SecondOrderCone,
    Simplex,
)
from dynamics.operators.smooth import Huber, LogBarrier
from dynamics.operators.spectral import NuclearNorm, PSDCone

from_pyproximal = Custom.from_pyproximal

__all__ = [
    "AffineSet",
    "Ball",
    "Box",
    "Custom",
    "ElasticNet",
    "Gradient",
    "GroupNorm",
    "HalfSpace",
    "Hinge",
    "Huber",
    "Intersection",
    "L1Ball",
    "L1Norm",
    "L2Norm",
    "LInfNorm",
    "LeastSquares",
    "Linear",
    "LogBarrier",
    "Logistic",
    "NuclearNorm",
    "Operator",
    "PSDCone",
    "Product",
    "Quadratic",
    "SaddleField",
    "SecondOrderCone",
    "Simplex",
    "Sphere",
    "Zero",
    "check_operator",
    "from_pyproximal",
]
