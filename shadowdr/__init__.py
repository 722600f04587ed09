"""Operator splitting for 0 ∈ A(x) + B(x): simulate a flow, derive schemes from it, compare and prove.

Importing this package switches JAX to float64. Everything public is reached from here.
"""

import importlib
from typing import Any

from discretizations.derivation import discretize
from discretizations.iteration import iterate
from discretizations.lyapunov import lyapunov
from discretizations.schemes import Scheme
from dynamics.flows import (
    DRFlow,
    Flow,
    ForwardBackwardFlow,
    GradientFlow,
    InertialDRFlow,
    ReflectedFlow,
    ShadowFlow,
    TsengFlow,
)
from dynamics.integration import integrate
from dynamics.problems import Inclusion
from dynamics.results import Result
from dynamics.saddles import MatrixGame, Saddle
from dynamics.status import Status
from shadowdr import methods, operators, problems
from shadowdr.comparison import Comparison, compare

__version__ = "0.1.0"
__all__ = [
    "Comparison",
    "DRFlow",
    "Flow",
    "ForwardBackwardFlow",
    "GradientFlow",
    "Inclusion",
    "InertialDRFlow",
    "MatrixGame",
    "ReflectedFlow",
    "Result",
    "Saddle",
    "Scheme",
    "ShadowFlow",
    "Status",
    "TsengFlow",
    "compare",
    "discretize",
    "integrate",
    "iterate",
    "lyapunov",
    "methods",
    "operators",
    "problems",
]


def __getattr__(name: str) -> Any:
    if name == "plots":  # on first use, so that importing shadowdr does not load matplotlib
        return importlib.import_module("shadowdr.plots")
    raise AttributeError(f"module 'shadowdr' has no attribute {name!r}")
