"""Operator splitting for 0 ∈ A(x) + B(x): simulate a flow, derive schemes from it, compare and prove.

Importing this package switches JAX to float64. Everything public is reached from here.
"""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from shadowdr.startup import import_guard  # noqa: F401  (it must run before the imports below)

# isort: split
from discretizations.certificates.classes import Bounded, Convex, Monotone
from discretizations.certificates.decays import decay
from discretizations.certificates.verdicts import certify, rate, step_limit
from discretizations.continuous_flows import continuous
from discretizations.derivation import discretize
from discretizations.linearization import linearize
from discretizations.schemes import Scheme
from dynamics.flows import (
    DavisYinFlow,
    DRFlow,
    Flow,
    ForwardBackwardFlow,
    GradientFlow,
    InertialDRFlow,
    ReflectedFlow,
    ShadowFlow,
    TsengFlow,
)
from dynamics.operators.sampling import check_operator
from dynamics.primal_dual_flows import PDHGFlow, ShadowPDFlow
from dynamics.problems.inclusions import Inclusion
from dynamics.problems.saddles import MatrixGame, Saddle
from dynamics.runs.status import Status
from shadowdr import methods, operators, problems
from shadowdr.exploring.explorer import explore
from shadowdr.results import Comparison, Result, compare, integrate, iterate, load, lyapunov, sweep
from shadowdr.storage.saving import save

__version__ = "0.1.0"
__all__ = [
    "Comparison",
    "Bounded",
    "Convex",
    "DRFlow",
    "DavisYinFlow",
    "Flow",
    "ForwardBackwardFlow",
    "GradientFlow",
    "Inclusion",
    "InertialDRFlow",
    "MatrixGame",
    "Monotone",
    "PDHGFlow",
    "ReflectedFlow",
    "Result",
    "Saddle",
    "Scheme",
    "ShadowFlow",
    "ShadowPDFlow",
    "Status",
    "TsengFlow",
    "certify",
    "check_operator",
    "compare",
    "continuous",
    "decay",
    "discretize",
    "explore",
    "integrate",
    "iterate",
    "linearize",
    "load",
    "lyapunov",
    "methods",
    "operators",
    "problems",
    "rate",
    "save",
    "step_limit",
    "sweep",
]


if TYPE_CHECKING:
    from shadowdr import plots as plots
else:

    def __getattr__(name: str) -> ModuleType:
        if name == "plots":  # on first use, so that importing shadowdr does not load matplotlib
            return importlib.import_module("shadowdr.plots")
        raise AttributeError(f"module 'shadowdr' has no attribute {name!r}")
