"""The constraint sets and the solution of a problem, as points to draw."""

from typing import Any

import numpy as np

from dynamics import foreign
from dynamics.results import Result
from dynamics.rows import map_rows
from shadowdr.comparison import lyapunov_or_reason


def _project(operator: Any, v: Any) -> Any:
    return operator._resolve(v, 1.0)


def outlines(result: Result) -> list[np.ndarray]:
    """The boundary near the run of each of A and B that is a set, in one or two dimensions."""
    problem, start = result.problem, np.asarray(result.x[0])
    if hasattr(problem, "_outlines"):
        return problem._outlines
    if start.size > 2:
        return []
    # Projecting a wide circle traces the boundary, corners included, of any convex set inside it.
    reach = 1 + 2 * max(np.abs(result.z[0]).max(), np.abs(result.feasible[0]).max())
    reach = max(reach, 0 if result.status == "diverged" else np.abs(result.x).max())
    angles = np.linspace(0, 2 * np.pi, 1025)
    circle = (
        np.stack([np.cos(angles), np.sin(angles)], axis=1) if start.size == 2 else np.array([[-1.0], [1.0]])
    )
    far = (20 * reach * circle).reshape(-1, *start.shape)
    with foreign.host_errors():
        traced = [map_rows(_project, (s,), far) for s in (problem.A, problem.B) if s.is_set]
    return [points.reshape(len(far), -1) for points in traced if np.isfinite(points).all()]


def solution(results: list[Result]) -> np.ndarray | None:
    """The problem's solution, or else the one that a Lyapunov quantity measures from."""
    if results[0].problem.solution is not None:
        return np.ravel(results[0].problem.solution)
    energies = map(lyapunov_or_reason, results)
    return next((np.ravel(e.solution) for e in energies if not isinstance(e, str)), None)
