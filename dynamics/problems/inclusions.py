"""`Inclusion`, and how a problem is made ready for a start."""

from collections.abc import Sequence

import equinox as eqx
import numpy as np

from dynamics.engine import ArrayLike, Data, Module, changed, checks
from dynamics.forms.descriptions import short
from dynamics.operators.base import Operator, require_operator
from dynamics.operators.linear import Zero
from dynamics.operators.operator_lists import OperatorList
from dynamics.problems.problem import Problem


class Inclusion(Module):
    """The problem 0 ∈ A(x) + B(x), for maximally monotone A and B; or with a single-valued `C`,
    0 ∈ A(x) + B(x) + C(x). A may be a list of operators, which are added; B may be left out.

    `solution` is a known zero, if any. `x0` or `z0` is a start for runs that give none. `name` titles
    tables and figures.
    """

    A: Operator
    B: Operator
    C: Operator | None
    solution: Data | None
    x0: Data | None
    z0: Data | None
    name: str | None = eqx.field(static=True)

    def __init__(
        self,
        A: Operator | Sequence[Operator],
        B: Operator | None = None,
        solution: ArrayLike | None = None,
        *,
        x0: ArrayLike | None = None,
        z0: ArrayLike | None = None,
        name: str | None = None,
        C: Operator | None = None,
    ):
        if isinstance(A, Sequence) and not isinstance(A, str):
            A = OperatorList(A)
        if B is None:
            B = Zero()
        require_operator(A, "A")
        require_operator(B, "B")
        require_third(C)
        self.A = A
        self.B = B
        self.C = C
        self.name = None if name is None else str(name)
        self.solution = _optional_array(solution, "solution")
        self.x0 = _optional_array(x0, "x0")
        self.z0 = _optional_array(z0, "z0")

    def __repr__(self) -> str:
        text = "\n  ".join(self._lines())
        if self.name:
            return f"{self.name}: {text}"
        return text

    def _lines(self) -> list[str]:
        """The problem's statement, and a line for each of its parts."""
        operators = self._problem().operators
        lines = ["0 ∈ " + " + ".join(f"{name}(x)" for name in operators)]
        lines += [f"{name} = {operator}" for name, operator in operators.items()]
        if self.solution is not None:
            lines.append(f"solution = {short(self.solution)}")
        return lines

    def as_inclusion(self) -> "Inclusion":
        """The problem as 0 ∈ A(x) + B(x). Every problem here already is one, so this is itself."""
        return self

    def _problem(self) -> Problem:
        return Problem(self.A, self.B, C=self.C)


def require_third(C: Operator | None) -> None:
    """Refuse a C that methods could not evaluate."""
    if C is not None:
        require_operator(C, "C")
        if not C.single_valued:
            raise ValueError(
                f"C = {C} is set-valued, but methods evaluate C. Make it another operator instead."
            )


def _optional_array(value: ArrayLike | None, name: str) -> Data | None:
    if value is None:
        return None
    return checks.real_array(value, name)


def problem_of(problem: Inclusion) -> Problem:
    """The operators of a user's problem, by name."""
    return problem._problem()


def require_problem(problem: Inclusion) -> Inclusion:
    checks.instance(problem, Inclusion, "problem", "a problem, such as Inclusion(A, B) or problems.box()")
    return problem


def begin(
    problem: Inclusion, x0: ArrayLike | None, z0: ArrayLike | None = None, **others: ArrayLike | None
) -> tuple[Inclusion, dict[str, Data]]:
    """The problem made ready for a start, and that start as arrays: x or z, and `others` if given."""
    operators = _laid_out(problem, z0 if x0 is None else x0)
    if x0 is None and z0 is None:
        x0 = problem.x0
        z0 = problem.z0
    if (x0 is None) == (z0 is None):
        raise ValueError("Give exactly one start: x0, the shadow point, or z0 = x0 + λB(x0).")
    given = {"x0": x0, "z0": z0, **others}
    points = {name: operators.read(value, name) for name, value in given.items() if value is not None}
    first = next(iter(points))
    shape = points[first].shape
    for name, point in (*points.items(), ("solution", problem.solution)):
        if point is not None and point.shape != shape:
            raise ValueError(
                f"{name} has shape {point.shape}, but {first} has shape {shape}; make the shapes agree."
            )
    start = {name.rstrip("0"): point for name, point in points.items()}
    return _with(problem, operators.bound(shape, first)), start


def like(problem: Inclusion, earlier: Inclusion, x: np.ndarray) -> Inclusion:
    """The problem made ready for a point x of an earlier one."""
    start = tuple(problem_of(earlier).parts(x).values()) or x
    return _with(problem, _laid_out(problem, start).bound(x.shape, "x0"))


def _laid_out(problem: Inclusion, start: ArrayLike | None) -> Problem:
    """Its operators, for points whose parts are shaped as in this start."""
    committed = problem.x0 is not None or problem.solution is not None
    return problem_of(problem).for_start(start, committed)


def _with(problem: Inclusion, ready: Problem) -> Inclusion:
    """The user's problem with these operators; and the very same object if they are its own."""
    new = {name: T for name, T in ready.operators.items() if T is not getattr(problem, name)}
    if not new:
        return problem
    return changed(problem, **new)
