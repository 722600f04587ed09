"""The phase plane: projecting on it, and drawing paths and sets in it."""

from collections.abc import Callable, Iterable
from typing import TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import PathPatch
from matplotlib.path import Path

from dynamics.engine import checks
from dynamics.engine.types import ArrayLike
from dynamics.problems.inclusions import problem_of
from dynamics.runs.run import Run
from shadowdr.analysis import outlines
from shadowdr.analysis.fallbacks import column, column_and_note
from shadowdr.analysis.series import flat
from shadowdr.plots import canvas, curves, legends, thinning
from shadowdr.plots.inputs import Runs, first_of, runs_with_states
from shadowdr.plots.styles import SOLUTION, START, Fill, Look

SET = Fill(facecolor="0.92", edgecolor="0.6", linewidth=0.9, zorder=0.5)
THIN_SET = Look(color="0.6", linewidth=1.3, zorder=0.6)
Onto: TypeAlias = "ArrayLike | str | None"
View = Callable[[np.ndarray], np.ndarray]  # from flat points to their coordinates in a picture


def points_of(run: Run, name: str = "x") -> np.ndarray:
    """A column of a run, with each point as one flat row."""
    return flat(column(run, name))


def largest(points: np.ndarray) -> float:
    """The largest absolute entry, found without a copy."""
    return np.maximum(points.max(), -points.min())


def liveliest(points: np.ndarray, count: int) -> np.ndarray:
    """The indices of the coordinates that move most."""
    return np.sort(np.argsort(-np.ptp(points, axis=0), kind="stable")[:count])


def are_indices(chosen: np.ndarray, size: int) -> bool:
    return chosen.dtype.kind in "iu" and bool(np.isin(chosen, np.arange(size)).all())


def dimension(run: Run) -> int:
    return points_of(run).shape[1]


def coordinate_names(run: Run, indices: Iterable[int], of: str = "x") -> list[str]:
    """Names such as x₂ for some entries of a point; on a `Saddle`, those of x are named for u and v."""
    if of != "x" or not problem_of(run.problem).part_shapes:
        return [f"${of}_{{{i + 1}}}$" for i in indices]
    n = column(run, "u")[0].size
    names = []
    for i in indices:
        if i < n:
            names.append(f"$u_{{{i + 1}}}$")
        else:
            names.append(f"$v_{{{i - n + 1}}}$")
    return names


def principal_axes(clouds: list[np.ndarray], count: int) -> np.ndarray:
    """The directions in which a few points spread most, as rows. An SVD of long points would be slow."""
    cloud = np.concatenate(clouds, dtype=float)
    cloud[~np.isfinite(cloud)] = 0
    cloud /= largest(cloud) or 1.0  # so that squares neither overflow nor vanish
    cloud -= cloud.mean(0)
    weights = np.linalg.eigh(cloud @ cloud.T).eigenvectors[:, -count:]
    directions = np.zeros((count, cloud.shape[1]))
    for i, direction in enumerate(np.linalg.svd(weights.T @ cloud, full_matrices=False).Vh):
        directions[i] = direction * np.sign(direction[np.abs(direction).argmax()])
    return directions


def projection(runs: dict[str, Run], onto: Onto, count: int, of: str = "x") -> tuple[View, list[str]]:
    """A map from flat points to `count` coordinates, and their labels."""
    first = first_of(runs)
    n = dimension(first)
    if onto is None:
        onto = range(count) if n == count else "principal"
    if isinstance(onto, str):
        checks.one_of(onto, ["principal"], "onto")
        tame = [run for run in runs.values() if run.status != "diverged"] or [first]
        chosen = principal_axes([points_of(run, of)[thinning.spread(run.t, 200)] for run in tame], count)
        name = "principal axis"
    else:
        chosen = np.asarray(onto)
        name = "direction"
    if chosen.shape == (count,) and are_indices(chosen, n):
        return lambda points: points[:, chosen], coordinate_names(first, chosen, of)
    if chosen.shape == (count, n) and chosen.dtype.kind in "fiu":
        return lambda points: points @ chosen.T, [f"{name} {i + 1}" for i in range(count)]
    raise ValueError(
        f'onto must be "principal", {count} indices below {n}, or a {count} × {n} array of directions.'
    )


def _area(loop: np.ndarray) -> float:
    """The area inside a closed curve; negative if it runs clockwise."""
    x, y = (loop - loop[0]).T
    return (x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2


def draw_sets(ax: Axes, sets: Iterable[np.ndarray]) -> None:
    """Draw outlines in the plane, as regions, curves or dots. The legend shows the first of these kinds."""
    regions = []
    others = []
    for outline in sets:
        loops = []
        dots = []
        for piece in outlines.pieces(outline):
            if np.ptp(piece, axis=0).any():
                loops.append(piece)
            else:
                dots.append(piece[0])
        # A curve is traced along both its sides, and their areas cancel.
        areas = np.array([*map(_area, loops)])
        round_off = sum(1e-12 * np.ptp(loop, axis=0).max() ** 2 for loop in loops)
        if abs(areas.sum()) > 1e-3 * np.abs(areas).sum() + round_off:
            path = Path.make_compound_path(*(Path(loop, closed=True) for loop in loops))
            regions.append(ax.add_patch(PathPatch(path, **SET)))
        elif loops:
            others += ax.plot(*outline.T, **THIN_SET)
        if dots:
            others += ax.plot(*np.transpose(dots), "o", markersize=5, **THIN_SET)
    for region in regions[1:]:  # the same grey, which lets the others show through
        region.set_facecolor((0, 0, 0, 0.08))
    if drawn := [*regions, *others]:
        drawn[0].set_label("constraint set")


def draw_paths(ax: Axes, runs: dict[str, Run], paths: list[np.ndarray], most: int | None) -> None:
    """Draw each run's path, in at `most` so many points, and its start."""
    for run, look, points in zip(runs.values(), curves.looks_of(runs).values(), paths, strict=True):
        if most:
            points = points[thinning.spread(run.t, most)]
        curves.path(ax, points, look)
    ax.plot(*np.transpose([points[0] for points in paths]), **START)


def draw_projected(
    ax: Axes, runs: dict[str, Run], project: View, most: int | None = None, of: str = "x"
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Draw the paths, their starts and any solution. Returns the paths and landmarks for `curves.limits`."""
    paths = [project(points_of(run, of)) for run in runs.values()]
    draw_paths(ax, runs, paths, most)
    landmarks = [points[:1] for points in paths]
    if of == "x" and (solution := outlines.marked_solution([*runs.values()])) is not None:
        landmarks.append(project(solution[None]))
        ax.plot(*landmarks[-1].T, **SOLUTION)
    return paths, landmarks


def frame(ax: Axes, corners: np.ndarray) -> None:
    """Show at least the rectangle with these corners, with equal scales on the two axes."""
    ax.ignore_existing_data_limits = True
    ax.update_datalim(corners)
    ax.margins(0)
    ax.set_aspect("equal", adjustable="datalim")
    ax.autoscale()


def _on_both_sets(run: Run) -> np.ndarray:
    """A point in the domain of B and one in that of A. They stay apart if the two do not meet."""
    row = 0 if run.status == "diverged" else -1
    return np.array([column_and_note(run, name)[0][row].ravel() for name in ("x", "feasible")])


def draw_phase(ax: Axes, runs: dict[str, Run], onto: Onto, most: int | None = None, of: str = "x") -> None:
    """Draw all of `phase` but its legend, with at `most` so many points of each path."""
    first = first_of(runs)
    if dimension(first) == 1:
        if of != "x":
            raise ValueError("In one dimension the plane is that of (x, y); drop of=, or see z with shadow.")
        _draw_graph(ax, runs, most)
        return
    project, labels = projection(runs, onto, 2, of)
    paths, landmarks = draw_projected(ax, runs, project, most, of)
    sets = [*map(project, outlines.outlines(first))]
    draw_sets(ax, sets)
    if sets:
        landmarks.append(project(_on_both_sets(first)))
    low, high = curves.limits(paths, landmarks)
    reach = 1.5 * (high - low).max()  # a set is shown whole if that does not shrink the paths much
    landmarks += [points for points in sets if not ((points < low - reach) | (points > high + reach)).any()]
    frame(ax, curves.limits(paths, landmarks))
    ax.set(xlabel=labels[0], ylabel=labels[1])


def _draw_graph(ax: Axes, runs: dict[str, Run], most: int | None) -> None:
    """In one dimension the plane is that of (x, y), where the run moves along the graph of λB."""
    first = first_of(runs)
    paths = [np.c_[points_of(run), points_of(run, "y")] for run in runs.values()]
    draw_paths(ax, runs, paths, most)
    in_view: list[float] = []
    if (solution := outlines.marked_solution([*runs.values()])) is not None:
        ax.axvline(solution[0], color="0.3", linestyle="-.", linewidth=0.7, label="solution")
        in_view.extend(solution)
    for outline in outlines.outlines(first):
        for piece in outlines.pieces(outline):
            ax.axvspan(piece.min(), piece.max(), label="constraint set", **SET)
        in_view.extend(_on_both_sets(first).flat)
    xlim, ylim = curves.limits(paths, [np.array([[x, paths[0][0, 1]]]) for x in in_view]).T
    ax.set(xlim=xlim, ylim=ylim, xlabel="$x$", ylabel=r"$y \in \lambda B(x)$")


def phase(
    data: Runs, ax: Axes | None = None, *, onto: Onto = None, legend: bool = True, of: str = "x"
) -> Axes:
    """The phase plane: paths, iterates, the constraint sets and the solution. Returns the axes.

    With `of="z"` the paths are those of z, and the solution, which is an x, is left out.

    Beyond two dimensions it is a projection. `onto` is "principal" (the default there), two indices, or
    two directions as rows. In one dimension it is the plane of (x, y).
    """
    runs = runs_with_states(data)
    ax = canvas.axes(ax)
    draw_phase(ax, runs, onto, of=checks.one_of(of, ["x", "z"], "of"))
    return legends.finish(ax, legend)
