"""A linear problem on which a method fails or is slow, and the exact check of that claim."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import jax.numpy as jnp
import numpy as np

from discretizations.certificates import rational
from discretizations.certificates.classes import Bounded, Class, ExactComplex
from discretizations.certificates.questions import ARGUMENTS, Question
from discretizations.certificates.rotations import Rotations
from discretizations.schemes import Scheme
from dynamics.equations import Flow
from dynamics.forms.conventions import PRIMAL_DUAL, SHADOW
from dynamics.forms.scalars import written
from dynamics.operators.linear import Linear, Zero
from dynamics.problems.inclusions import Inclusion, problem_of
from dynamics.problems.saddles import Saddle

Matrix = tuple[tuple[Fraction, Fraction], tuple[Fraction, Fraction]]
_LARGEST_EXPONENT = 690  # past it, a factor is no float


@dataclass(frozen=True, repr=False, eq=False)
class Example:
    """A linear `problem` in the plane, on which the distance of `scheme` from 0 scales by `growth` a step.

    The run starts from `x0` and `x_prev`. If not `steady`, that start has other modes in it too, and `growth`
    is the factor in the long run. A flow starts from `x0`, at rest if it is of second order; its `growth` is
    exp(`exponent`), per unit of time. A scheme's `growth` and a flow's `exponent` are rounded down.

    For a primal-dual method the problem is a `Saddle`, `x0` is the pair (u0, v0), and `x_prev` is None.

    `fractions` has the matrix of each operator exactly, and `problem` has it in floats. They lie in the
    `classes` of A, B and C, and on a saddle of g, f_star and K. If it `fails`, 0 is the only solution
    and the run does not tend to it.
    """

    problem: Inclusion
    x0: np.ndarray
    x_prev: np.ndarray | None
    growth: float
    steady: bool
    exponent: float | None
    fractions: dict[str, Matrix]
    scheme: Scheme | Flow
    classes: tuple[Class | Sequence[Class] | Bounded | None, ...]
    fails: bool

    def recheck(self) -> bool:
        """Whether all of that is true, in exact arithmetic. It runs and replays the method's code again."""
        try:
            return _holds(self, Question(self.scheme, dict(zip(ARGUMENTS, self.classes, strict=False))))
        except Exception:  # whatever cannot be checked shows nothing
            return False

    def __repr__(self) -> str:
        operators = ", ".join(f"{name} = {_in_full(name, matrix)}" for name, matrix in self.fractions.items())
        if self.x_prev is None:
            start = f"u0 = {_row(self.x0[0])} and v0 = {_row(self.x0[1])}"
        elif self.exponent is None:
            start = f"x0 = {_row(self.x0)} and x_prev = {_row(self.x_prev)}"
        else:
            start = f"x0 = {_row(self.x0)}"
        if self.exponent is None:
            run = f"From {start}, the iterates"
            digits = 8 if abs(self.growth - 1) > 1e-6 else 17
            fate = f"scale by {self.growth:.{digits}g} a step"
            if self.growth == 1:
                fate = "neither shrink nor grow"
        else:
            run = f"From {start}, the trajectory"
            fate = f"scales as exp({self.exponent:.8g}·t)"
            if not self.exponent:
                fate = "neither shrinks nor grows"
        if not self.steady:
            if self.growth == 1 and not self.exponent:
                fate += " geometrically"
            fate += ", in the long run"
        return f"{operators}\n{run} {fate}."


def _row(entries: np.ndarray | Sequence[Fraction]) -> str:
    return f"[{', '.join(map(written, entries))}]"


def _in_full(name: str, matrix: Matrix) -> str:
    """Rounded entries could leave the class, or make a problem on which the method converges."""
    entries = f"[{', '.join(map(_row, matrix))}]"
    if name == "K":
        return entries
    if any(matrix[0]):
        return f"Linear({entries})"
    return "Zero()"


def first_points(example: Example) -> np.ndarray:
    """x0 and x_prev, or u0 and v0, as complex numbers."""
    points = example.x0 if example.x_prev is None else (example.x0, example.x_prev)
    return np.array([complex(real, imaginary) for real, imaginary in points])


def _has_one_solution(fractions: dict[str, Matrix]) -> bool:
    matrices = {name: rational.array(matrix) for name, matrix in fractions.items()}
    if "K" not in matrices:
        return bool(np.sum([*matrices.values()], axis=0).any())
    K = matrices["K"]
    whole = np.block([[matrices["g"] + matrices.get("C", 0), K.T], [-K, matrices["f_star"]]])
    return len(rational.independent(whole)) == len(whole)


def _problem(fractions: dict[str, Matrix], points: np.ndarray) -> Inclusion:
    """The problem with these matrices, and the start that these two points give."""
    operators = {name: Linear(np.array(M, float)) if any(M[0]) else Zero() for name, M in fractions.items()}
    C = operators.pop("C", None)
    if "K" in fractions:
        K = np.array(fractions["K"], float)
        g = operators["g"]
        return Saddle(g, operators["f_star"], K, C=C, solution=0 * points, x0=points, name="worst case")
    B = operators.pop("B")
    A = operators.get("A", [*operators.values()])
    return Inclusion(A, B, C=C, solution=[0, 0], x0=points[0], name="worst case")


def example_of(rotations: Rotations, factors: Sequence[ExactComplex], first: np.ndarray) -> Example:
    """What the method does from `first`, if its operators multiply by these numbers."""
    question = rotations.question
    fractions = {name: ((a, -b), (b, a)) for name, (a, b) in zip(question.regions, factors, strict=True)}
    growth = rotations.growth([*map(rational.array, fractions.values())], first)
    fails = _has_one_solution(fractions) and growth >= question.neutral
    if question.is_flow:
        exponent = growth
        growth = math.exp(min(exponent, _LARGEST_EXPONENT))
        steady = len(question.step.results) == 1
    else:
        exponent = None
        norms = rotations.norms([complex(*factor) for factor in factors], first, 12)
        with np.errstate(all="ignore"):
            steady = np.allclose(norms[1:], growth * norms[:-1], rtol=1e-9, atol=0)
    points = first.view(float).reshape(2, 2)
    problem = _problem(fractions, points)
    x0, x_prev = points
    if question.duals:
        x0 = points
        x_prev = None
    classes = tuple(question.classes.values())
    return Example(problem, x0, x_prev, growth, steady, exponent, fractions, question.method, classes, fails)


def _holds(example: Example, question: Question) -> bool:
    """The exact check. Only `steady`, and a flow's `growth` from its exponent, are found in floats."""
    factors = []
    for name, region in question.regions.items():
        real, imaginary = rational.array(example.fractions[name])[:, 0]
        if not region.contains(real, imaginary):
            return False
        factors.append((real, imaginary))
    first = first_points(example)
    true = example_of(Rotations(question), factors, first)
    for claim in ("fractions", "growth", "exponent", "steady"):
        if getattr(example, claim) != getattr(true, claim):
            return False
    problem = example.problem
    meant = true.problem
    return bool(
        first.any()
        and (true.fails or not example.fails)
        and np.array([problem.x0, problem.solution]).tolist() == np.array([meant.x0, meant.solution]).tolist()
        and _matrices(problem) == _matrices(meant)
    )


def _matrices(problem: Inclusion) -> dict[str, list[list[float]] | None]:
    """What each operator makes of the axes and of 0, if it is a matrix."""
    posed = problem_of(problem)
    convention = PRIMAL_DUAL if isinstance(problem, Saddle) else SHADOW
    found: dict[str, list[list[float]] | None] = {}
    for name, (T, _) in posed.terms(convention, (2,)).items():
        found[name] = [T(point).tolist() for point in np.eye(3, 2)] if isinstance(T, Linear | Zero) else None
    if isinstance(problem, Saddle):
        found["K"] = [problem.B.K.apply(point).tolist() for point in jnp.eye(3, 2)]
    return found
