"""The constraint sets and the solution of a problem, as points to draw."""

import numpy as np
from jax import Array

from dynamics.engine import checks, foreign
from dynamics.engine.rows import map_rows
from dynamics.operators.base import Operator
from dynamics.operators.counted import Counted, Tally
from dynamics.problems.inclusions import splitting
from dynamics.runs.results import Run, cause
from shadowdr.described import SavedProblem
from shadowdr.salvage import column_and_note, lyapunov_or_reason


def _project(operator: Operator, v: Array) -> Array:
    return Counted(operator, "A", Tally("")).resolvent(v, 1.0)


def outlines(result: Run) -> list[np.ndarray]:
    """The boundary near the run of each of A and B that is a set, in one or two dimensions."""
    problem, x = result.problem, column_and_note(result, "x")[0]
    if isinstance(problem, SavedProblem):
        return problem.outlines
    start = x[0]
    if start.size > 2:
        return []
    # Projecting a wide circle traces the boundary, corners included, of any convex set inside it.
    seen = [column_and_note(result, name)[0][0] for name in ("z", "feasible")]
    reach = 1 + 2 * np.nan_to_num(np.abs(seen), posinf=0).max()
    reach = max(reach, 0 if result.status == "diverged" else np.nan_to_num(np.abs(x), posinf=0).max())
    angles = np.linspace(0, 2 * np.pi, 1025)
    circle = np.c_[np.cos(angles), np.sin(angles)] if start.size == 2 else np.array([[-1.0], [1.0]])
    far = (20 * reach * circle).reshape(-1, *start.shape)
    traced = []
    for name, operator in splitting(problem).operators.items():
        try:
            with foreign.host_errors():
                traced += [map_rows(_project, (operator,), far)] if operator.is_set else []
        except Exception as error:  # a user's projection need not work so far from the run
            checks.warn(f"The set {name} has no outline: projecting on it failed ({cause(error)}).")
    return [np.reshape(points, (len(far), -1)) for points in traced if np.isfinite(points).all()]


def solution(results: list[Run]) -> np.ndarray | None:
    """The problem's solution, or else the one that a Lyapunov quantity measures from."""
    if results[0].problem.solution is not None:
        return np.ravel(results[0].problem.solution)
    energies = map(lyapunov_or_reason, results)
    return next((np.ravel(e.solution) for e in energies if not isinstance(e, str)), None)
