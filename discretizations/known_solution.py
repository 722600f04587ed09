"""The solution of a problem that is not monotone. No search is sure to find one, so it is the user's word."""

import numpy as np

from dynamics.operators.counted import resolved
from dynamics.problems.inclusions import problem_of
from dynamics.problems.problem import Problem
from dynamics.runs.lyapunov_values import NoLyapunov
from dynamics.runs.run import Run
from dynamics.violations import Reference


def as_given(result: Run, user: str, needs_y: bool = True) -> Reference:
    """The problem's `solution` with its ȳ and z̄, for the `user` that needs it."""
    problem = problem_of(result.problem)
    if result.problem.solution is None:
        raise NoLyapunov(
            f"{user} needs a solution, and none is searched for, as {problem.not_monotone} is not monotone. "
            "Pass the one that you mean to the problem, as solution=."
        )
    x = np.asarray(result.problem.solution)
    if not needs_y:
        return Reference.at(x, 0 * x)
    y = _partner(problem, float(result.lam[-1]), x)
    if y is None:
        raise NoLyapunov(
            f"{user} needs the solution's y or z. A and B are set-valued, and y = 0 does not make solution= "
            "a fixed point, so they are not known. Check solution=, or use only its x."
        )
    return Reference.at(x, y)


def _partner(problem: Problem, lam: float, x: np.ndarray) -> np.ndarray | None:
    """ȳ, where an operator fixes it, or where 0 will do, as it does at a point of two sets."""
    if problem.B.single_valued:
        return lam * np.asarray(problem.B(x))
    pull = 0 * x
    if problem.C is not None:
        pull = lam * np.asarray(problem.C(x))
    if problem.A.single_valued:
        return -lam * np.asarray(problem.A(x)) - pull
    images = resolved(problem.B, x, lam), resolved(problem.A, x - pull, lam)
    if all(np.linalg.norm(image - x) <= 1e-6 * np.linalg.norm(x) + 1e-14 for image in images):
        return 0 * x
    return None
