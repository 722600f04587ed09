"""A linear problem on which a method fails or is slow, and the exact check of that claim."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from discretizations.certificates import rotations
from discretizations.certificates.classes import Class, Exact
from discretizations.certificates.records import Question
from discretizations.schemes import Scheme
from dynamics.equations import Flow
from dynamics.forms.scalars import written
from dynamics.operators.base import Operator
from dynamics.operators.linear import Linear, Zero
from dynamics.problems.inclusions import Inclusion, problem_of

Matrix = tuple[Exact, Exact]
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
            return holds(self, Question(self.scheme, self.classes))
        except Exception:  # whatever cannot be checked shows nothing
            return False

    def __repr__(self) -> str:
        operators = ", ".join(f"{name} = {_in_full(matrix)}" for name, matrix in self.fractions.items())
        if self.exponent is None:
            run = f"From x0 = {_row(self.x0)} and x_prev = {_row(self.x_prev)}, the iterates"
            gap, still = abs(self.growth - 1), "neither shrink nor grow"
            fate = f"scale by {self.growth:.{8 if gap > 1e-6 else 17}g} a step" if gap else None
        else:
            run, still = f"From x0 = {_row(self.x0)}, the trajectory", "neither shrinks nor grows"
            fate = f"scales as exp({self.exponent:.8g}·t)" if self.exponent else None
        if self.steady:
            return f"{operators}\n{run} {fate or still}."
        return f"{operators}\n{run} {fate or still + ' geometrically'}, in the long run."


def _row(entries: np.ndarray | Exact) -> str:
    return f"[{', '.join(map(written, entries))}]"


def _in_full(matrix: Matrix) -> str:
    """Rounded entries could leave the class, or make a problem on which the method converges."""
    return f"Linear([{', '.join(map(_row, matrix))}])" if any(matrix[0]) else "Zero()"


def first_points(example: Example) -> np.ndarray:
    """x0 and x_prev, as complex numbers."""
    return np.array([complex(real, imaginary) for real, imaginary in (example.x0, example.x_prev)])


def example_of(question: Question, factors: Sequence[Exact], first: np.ndarray, fails: bool) -> Example:
    """What the method does from `first`, if its operators multiply by these numbers."""
    fractions = {name: ((a, -b), (b, a)) for name, (a, b) in zip(question.regions, factors, strict=True)}
    growth, exponent = rotations.fastest(question, rotations.recurrence(question, factors, first)), None
    if question.is_flow:
        growth, exponent = math.exp(min(growth, _LARGEST_EXPONENT)), growth
        steady = rotations.order(question) == 1
    else:
        sizes = rotations.sizes(question, [complex(*factor) for factor in factors], first, 12)
        with np.errstate(all="ignore"):
            steady = np.allclose(sizes[1:] / sizes[:-1], growth, rtol=1e-9, atol=0) or not sizes[1:].any()
    x0, x_prev = (np.array([v.real, v.imag]) for v in first)
    T = {name: Linear(np.array(M, float)) if any(M[0]) else Zero() for name, M in fractions.items()}
    problem = Inclusion(T["A"], T["B"], [0, 0], x0=x0, name="worst case", C=T.get("C"))
    classes = tuple(question.classes.values())
    return Example(problem, x0, x_prev, growth, steady, exponent, fractions, question.method, classes, fails)


def holds(example: Example, question: Question) -> bool:
    """The exact check. Only `steady`, and a flow's `growth` from its exponent, are found in floats."""
    matrices = [example.fractions[name] for name in question.regions]
    factors, first = [(Fraction(M[0][0]), Fraction(M[1][0])) for M in matrices], first_points(example)
    if not all(c.contains(*factor) for c, factor in zip(question.regions.values(), factors, strict=True)):
        return False
    true, operators = (
        example_of(question, factors, first, example.fails),
        problem_of(example.problem).operators,
    )
    if not first.any() or _claims(example) != _claims(true) or set(operators) != set(true.fractions):
        return False
    if not all(_is_matrix(T, true.fractions[name]) for name, T in operators.items()):
        return False
    starts = (example.problem.x0, example.x0), (example.problem.solution, np.zeros(2))
    if not all(given is not None and np.array_equal(given, meant) for given, meant in starts):
        return False
    if not example.fails:
        return True
    only_solution = any(map(sum, zip(*factors, strict=True)))
    return only_solution and (true.growth if true.exponent is None else true.exponent) >= question.neutral


def _claims(example: Example) -> tuple[dict[str, Matrix], float, float | None, bool]:
    return example.fractions, example.growth, example.exponent, example.steady


def _is_matrix(T: Operator, matrix: Matrix) -> bool:
    images = np.column_stack([T(point) for point in np.eye(3, 2)])  # of the axes, and of 0
    return isinstance(T, Linear | Zero) and np.array_equal(images, np.array(matrix, float) @ np.eye(2, 3))
