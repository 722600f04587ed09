"""The constraint sets and the solution of a problem, as points to draw.

An outline is an array of points on a set's boundary. Rows of NaN part its pieces: closed loops, of which
holes run clockwise, or single points; and in one dimension, the ends of intervals.
"""

from collections.abc import Callable, Iterable

import numpy as np
from jax import Array

from dynamics.engine import checks, foreign
from dynamics.engine.rows import map_rows
from dynamics.engine.types import Shape
from dynamics.forms.conventions import SHADOW
from dynamics.operators.base import Operator
from dynamics.operators.counted import Counted, Tally
from dynamics.problems.inclusions import problem_of
from dynamics.runs.run import Run, cause
from shadowdr.analysis.fallbacks import column_and_note, lyapunov_or_reason
from shadowdr.analysis.stand_ins import SavedProblem

Projection = Callable[[np.ndarray], np.ndarray]  # of flat points, as rows


def _resolve(operator: Operator, lam: float, v: Array) -> Array:
    return Counted(operator, "A", Tally("")).resolvent(v, lam)


def _resolvent(operator: Operator, shape: Shape, lam: float = 1.0) -> Projection:
    def resolve(points: np.ndarray) -> np.ndarray:
        with foreign.host_errors():
            images = np.asarray(map_rows(_resolve, (operator, lam), points.reshape(-1, *shape)))
        if not np.isfinite(images).all():
            raise ArithmeticError("it is not finite")
        return images.reshape(points.shape)

    return resolve


def _projects(operator: Operator, shape: Shape, far: np.ndarray) -> bool:
    """Whether a resolvent is seen to be a projection: it moves some points, and ignores λ."""
    if operator.single_valued:
        return False
    points = far * 10 ** np.random.default_rng(0).uniform(-4, 0, (len(far), 1))
    try:
        short, long = (_resolvent(operator, shape, lam)(points) for lam in (1e-30, 1e6))
    except Exception:  # a function's resolvent need not work at such a λ
        return False
    return np.allclose(short, long, rtol=1e-9, atol=0) and not np.allclose(short, points, rtol=1e-9, atol=0)


def outlines(result: Run) -> list[np.ndarray]:
    """The outline near the run of each operator that is a set, in one or two dimensions."""
    if isinstance(result.problem, SavedProblem):
        return result.problem.outlines
    x = column_and_note(result, "x")[0]
    point = x[0]
    if point.size > 2:
        return []
    rows = slice(1 if result.status == "diverged" else None)
    columns = x[rows], column_and_note(result, "z")[0][rows], column_and_note(result, "feasible")[0][:1]
    seen = np.nan_to_num(np.concatenate(columns), posinf=0, neginf=0).reshape(-1, point.size)
    angles = np.linspace(0, 2 * np.pi, 1025)
    circle = np.c_[np.cos(angles), np.sin(angles)][:, : point.size]
    far = 40 * (np.abs(seen).max() or 1.0) * circle
    traced = []
    for name, (operator, _) in problem_of(result.problem).terms(SHADOW, point.shape).items():
        project = _resolvent(operator, point.shape)
        try:
            if operator.is_set and operator.monotone:
                # Projecting a wide circle traces the boundary, corners included, of any convex set inside it.
                traced.append(project(far + 20 * circle))
            elif operator.is_set or _projects(operator, point.shape, far[::8]):
                nodes = 41 if foreign.is_hosted(operator) else 129  # NumPy code is slow
                traced.append(_traced(project, far[::8], seen, nodes))
        except Exception as error:  # a user's projection need not work so far from the run
            checks.warn(f"The set {name} has no outline: projecting on it failed ({cause(error)}).")
    return traced


def _traced(project: Projection, far: np.ndarray, seen: np.ndarray, nodes: int) -> np.ndarray:
    """The outline of any set, from a grid over it that is finest where the run was `seen`."""
    import contourpy  # as matplotlib does, it loads only when needed

    extremes = project(np.concatenate([far, seen[:: 1 + len(seen) // 129]]))
    width = np.ptp(extremes, axis=0).max() or np.abs(seen).max() or 1.0
    corners = np.array([extremes.min(0) - width / 4, extremes.max(0) + width / 4])
    middle = np.clip((seen.min(0) + seen.max(0)) / 2, *corners)
    unit = np.clip(np.ptp(seen, axis=0).max() / 2, width / 200, width)
    first, last = np.arcsinh((corners - middle) / unit)
    if len(middle) == 1:
        return _intervals(project, middle + unit * np.sinh(np.linspace(first, last, 8 * nodes)))
    across, up = (middle + unit * np.sinh(np.linspace(first, last, nodes))).T
    grid = np.stack(np.meshgrid(across, up), -1).reshape(-1, 2)
    images = project(grid)
    nudged = project(grid[::17] + unit * np.array([8e-8, 6e-8]))
    if (nudged == images[::17]).all(1).mean() > 0.98:  # only isolated points attract all around them
        return _joined(np.unique(images, axis=0)[:, None])
    # Curves that keep a cell away from the set find a thin one too, and project on its boundary.
    cells = np.maximum.outer(np.gradient(up), np.gradient(across))
    distances = np.linalg.norm(grid - images, axis=1).reshape(cells.shape) / cells
    contours = contourpy.contour_generator(across, up, distances, fill_type="ChunkCombinedOffset")
    points, offsets = (np.asarray(part[0]) for part in contours.filled(-1, 0.8))
    return _tightened(project, _joined(map(project, np.split(points, offsets[1:-1]))))


def _intervals(project: Projection, grid: np.ndarray) -> np.ndarray:
    """The outline of a set on the line. It has a gap between two of its points if it lacks their middle."""
    points = np.unique(project(grid))[:, None]
    if len(points) == 1:
        return points
    middles = (points[1:] + points[:-1]) / 2
    gaps = np.abs(project(middles) - middles) > np.diff(points, axis=0) / 4
    return _joined(np.split(points, np.flatnonzero(gaps) + 1))


def _tightened(project: Projection, loops: np.ndarray) -> np.ndarray:
    """The loops, with each chord that cuts a corner outside the set halved until it lies along it."""
    for _ in range(8):
        lengths = np.linalg.norm(np.diff(loops, axis=0), axis=1)
        chords = np.flatnonzero(lengths > 1e-3 * np.nanmean(lengths))
        if not len(chords):
            break
        middles = (loops[chords] + loops[chords + 1]) / 2
        nearest = project(middles)
        loose = np.linalg.norm(nearest - middles, axis=1) > lengths[chords] / 10
        if not loose.any():
            break
        loops = np.insert(loops, chords[loose] + 1, nearest[loose], axis=0)
    return loops


def _joined(parts: Iterable[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.vstack([part, np.nan * part[0]]) for part in parts])[:-1]


def pieces(outline: np.ndarray) -> list[np.ndarray]:
    """The loops, points or intervals of an outline."""
    first, *others = np.split(outline, np.flatnonzero(np.isnan(outline[:, 0])))
    return [first, *(part[1:] for part in others)]


def marked_solution(results: list[Run]) -> np.ndarray | None:
    """The x̄ that a figure marks: the problem's solution, or else the one that a V measures from."""
    if results[0].problem.solution is not None:
        return np.ravel(results[0].problem.solution)
    for energy in map(lyapunov_or_reason, results):
        if not isinstance(energy, str) and energy.solution is not None:
            return np.ravel(energy.solution)
    return None
