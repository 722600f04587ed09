"""A linear problem on which a method fails or is slow, and the exact check of that claim."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from discretizations.certificates import rational
from discretizations.certificates.classes import Class, ExactComplex
from discretizations.certificates.questions import DEFAULTS, Question
from discretizations.certificates.rotations import Rotations
from discretizations.schemes import Scheme
from dynamics.equations import Flow
from dynamics.forms.scalars import written
from dynamics.operators.base import Operator
from dynamics.operators.linear import Linear, Zero
from dynamics.problems.inclusions import Inclusion, problem_of

Matrix = tuple[tuple[Fraction, Fraction], tuple[Fraction, Fraction]]
_LARGEST_EXPONENT = 690  # past it, a factor is no float


@dataclass(frozen=True, repr=False, eq=False)
class Example:
    """A linear `problem` in the plane, on which the distance of `scheme` from 0 scales by `growth` a step.

    The run starts from `x0` and `x_prev`. If not `steady`, that start has other modes in it too, and `growth`
    is the factor in the long run. A flow starts from `x0`, at rest if it is of second order; its `growth` is
    exp(`exponent`), per unit of time. A scheme's `growth` and a flow's `exponent` are rounded down.

    `fractions` has the matrix of each operator exactly, and `problem` has it in floats. They lie in the
    `classes` of A, B and C. If it `fails`, 0 is the only solution and the run does not tend to it.
    """

    problem: Inclusion
    x0: np.ndarray
    x_prev: np.ndarray
    growth: float
    steady: bool
    exponent: float | None
    fractions: dict[str, Matrix]
    scheme: Scheme | Flow
    classes: tuple[Class | None, ...]
    fails: bool

    def recheck(self) -> bool:
        """Whether all of that is true, in exact arithmetic. It runs and replays the method's code again."""
        try:
            return _holds(self, Question(self.scheme, dict(zip(DEFAULTS, self.classes, strict=False))))
        except Exception:  # whatever cannot be checked shows nothing
            return False

    def __repr__(self) -> str:
        operators = ", ".join(f"{name} = {_in_full(matrix)}" for name, matrix in self.fractions.items())
        if self.exponent is None:
            run = f"From x0 = {_row(self.x0)} and x_prev = {_row(self.x_prev)}, the iterates"
            digits = 8 if abs(self.growth - 1) > 1e-6 else 17
            fate = f"scale by {self.growth:.{digits}g} a step"
            if self.growth == 1:
                fate = "neither shrink nor grow"
        else:
            run = f"From x0 = {_row(self.x0)}, the trajectory"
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


def _in_full(matrix: Matrix) -> str:
    """Rounded entries could leave the class, or make a problem on which the method converges."""
    if any(matrix[0]):
        return f"Linear([{', '.join(map(_row, matrix))}])"
    return "Zero()"


def first_points(example: Example) -> np.ndarray:
    """x0 and x_prev, as complex numbers."""
    return np.array([complex(real, imaginary) for real, imaginary in (example.x0, example.x_prev)])


def example_of(rotations: Rotations, factors: Sequence[ExactComplex], first: np.ndarray) -> Example:
    """What the method does from `first`, if its operators multiply by these numbers."""
    question = rotations.question
    fractions = {name: ((a, -b), (b, a)) for name, (a, b) in zip(question.regions, factors, strict=True)}
    growth = rotations.growth([*map(rational.array, fractions.values())], first)
    only_solution = any(map(sum, zip(*factors, strict=True)))
    fails = only_solution and growth >= question.neutral
    if question.is_flow:
        exponent = growth
        growth = math.exp(min(exponent, _LARGEST_EXPONENT))
        steady = len(question.step.results) == 1
    else:
        exponent = None
        norms = rotations.norms([complex(*factor) for factor in factors], first, 12)
        with np.errstate(all="ignore"):
            steady = np.allclose(norms[1:], growth * norms[:-1], rtol=1e-9, atol=0)
    x0, x_prev = first.view(float).reshape(2, 2)
    operators = {name: Linear(np.array(M, float)) if any(M[0]) else Zero() for name, M in fractions.items()}
    problem = Inclusion(**operators, solution=[0, 0], x0=x0, name="worst case")  # type: ignore[arg-type]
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
    operators = problem_of(problem).operators
    return bool(
        first.any()
        and (true.fails or not example.fails)
        and np.array([problem.x0, problem.solution]).tolist() == [[*example.x0], [0, 0]]
        and operators.keys() == true.fractions.keys()
        and all(_is_matrix(T, true.fractions[name]) for name, T in operators.items())
    )


def _is_matrix(T: Operator, matrix: Matrix) -> bool:
    images = np.column_stack([T(point) for point in np.eye(3, 2)])  # of the axes, and of 0
    return isinstance(T, Linear | Zero) and np.array_equal(images, np.array(matrix, float) @ np.eye(2, 3))
