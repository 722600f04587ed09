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
from dynamics.operators.base import Operator
from dynamics.operators.counted import Counted, Tally
from dynamics.problems.inclusions import splitting
from dynamics.runs.run import Run, cause
from shadowdr.analysis.fallbacks import column_and_note, lyapunov_or_reason
from shadowdr.analysis.stand_ins import SavedProblem

Projection = Callable[[np.ndarray], np.ndarray]  # of flat points, as rows
_NODES = {False: 129, True: 41}  # along each side of a grid, by whether it is NumPy code, which is slow
_BATCH = 129  # points; one size, so that a projection compiles once


def _resolve(operator: Operator, lam: float, v: Array) -> Array:
    return Counted(operator, "A", Tally("")).resolvent(v, lam)


def _resolvent(operator: Operator, shape: Shape, lam: float = 1.0) -> Projection:
    def resolve(points: np.ndarray) -> np.ndarray:
        batches = np.resize(points, (-(-len(points) // _BATCH), _BATCH, *shape))
        with foreign.host_errors():
            images = np.array([map_rows(_resolve, (operator, lam), batch) for batch in batches])
        if not np.isfinite(images).all():
            raise ArithmeticError("it is not finite")
        return images.reshape(-1, points.shape[1])[: len(points)]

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
    problem, x = result.problem, column_and_note(result, "x")[0]
    if isinstance(problem, SavedProblem):
        return problem.outlines
    if x[0].size > 2:
        return []
    rows = slice(1 if result.status == "diverged" else None)
    columns = x[rows], column_and_note(result, "z")[0][rows], column_and_note(result, "feasible")[0][:1]
    seen = np.nan_to_num(np.concatenate(columns), posinf=0, neginf=0).reshape(-1, x[0].size)
    angles = np.linspace(0, 2 * np.pi, 1025)
    circle = np.c_[np.cos(angles), np.sin(angles)] if x[0].size == 2 else np.cos(angles)[:, None]
    far = 40 * (np.abs(seen).max() or 1.0) * circle
    traced = []
    for name, operator in splitting(problem).operators.items():
        project = _resolvent(operator, x[0].shape)
        try:
            if operator.is_set and operator.monotone:
                # Projecting a wide circle traces the boundary, corners included, of any convex set inside it.
                traced.append(project(far + 20 * circle))
            elif operator.is_set or _projects(operator, x[0].shape, far[::8]):
                traced.append(_traced(project, project(far[::8]), seen, _NODES[foreign.is_hosted(operator)]))
        except Exception as error:  # a user's projection need not work so far from the run
            checks.warn(f"The set {name} has no outline: projecting on it failed ({cause(error)}).")
    return traced


def _traced(project: Projection, extremes: np.ndarray, seen: np.ndarray, nodes: int) -> np.ndarray:
    """The outline of any set, from a grid over its `extremes` that is finest where the run was `seen`."""
    extremes = np.concatenate([extremes, project(seen[:: 1 + len(seen) // _BATCH])])
    width = np.ptp(extremes, axis=0).max() or np.abs(seen).max() or 1.0
    low, high = extremes.min(0) - width / 4, extremes.max(0) + width / 4
    middle = np.clip((seen.min(0) + seen.max(0)) / 2, low, high)
    unit = np.clip(np.ptp(seen, axis=0).max() / 2, width / 200, width)
    first, last = np.arcsinh((np.stack([low, high]) - middle) / unit)
    axes = (middle + unit * np.sinh(np.linspace(first, last, nodes if len(low) == 2 else 8 * nodes))).T
    grid = np.stack(np.meshgrid(*axes), -1).reshape(-1, len(low))
    images = project(grid)
    if len(low) == 1:
        points = np.unique(images)[:, None]
        between = (points[1:] + points[:-1]) / 2
        gaps = np.abs(project(between) - between) > np.diff(points, axis=0) / 4 if len(between) else between
        return _joined(np.split(points, np.flatnonzero(gaps) + 1))
    some = slice(None, None, 17)
    if (project(grid[some] + 1e-7 * unit * np.array([0.8, 0.6])) == images[some]).all(1).mean() > 0.98:
        return _joined(np.unique(images, axis=0)[:, None])  # only isolated points attract all around them
    cells = np.maximum(*np.meshgrid(*np.gradient(axes, axis=1)))
    distances = np.linalg.norm(grid - images, axis=1).reshape(cells.shape)
    loops = _loops_around(axes, distances / cells)
    return _tightened(project, _joined(loops))


def _tightened(project: Projection, loops: np.ndarray) -> np.ndarray:
    """The loops, projected. A chord that cuts a corner outside the set is halved until it lies along it."""
    real = ~np.isnan(loops[:, 0])
    loops[real] = project(loops[real])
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


def _loops_around(axes: np.ndarray, distances: np.ndarray) -> list[np.ndarray]:
    """Curves that keep a cell away from a set. They find a thin one too, and project on its boundary."""
    import contourpy  # as matplotlib does, it loads only when needed

    contours = contourpy.contour_generator(axes[0], axes[1], distances, fill_type="ChunkCombinedOffset")
    curves = contours.filled(-1, 0.8)
    points, offsets = np.asarray(curves[0][0]), np.asarray(curves[1][0])

    def finer(loop: np.ndarray) -> np.ndarray:
        between = np.linspace(loop[:-1], loop[1:], 4, endpoint=False, axis=1)
        return np.concatenate([*between, loop[:1]])

    return [finer(loop) for loop in np.split(points, offsets[1:-1])]


def _joined(parts: Iterable[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.vstack([part, np.nan * part[0]]) for part in parts])[:-1]


def pieces(outline: np.ndarray) -> list[np.ndarray]:
    """The loops, points or intervals of an outline."""
    parts = np.split(outline, np.flatnonzero(np.isnan(outline[:, 0])))
    return [parts[0], *(part[1:] for part in parts[1:])]


def solution(results: list[Run]) -> np.ndarray | None:
    """The problem's solution, or else the one that a Lyapunov quantity measures from."""
    if results[0].problem.solution is not None:
        return np.ravel(results[0].problem.solution)
    found = (e.solution for e in map(lyapunov_or_reason, results) if not isinstance(e, str))
    return next((np.ravel(x) for x in found if x is not None), None)
