"""Trajectories in state space."""

from collections.abc import Callable, Iterable
from typing import TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import PathPatch, Polygon
from matplotlib.path import Path

from dynamics.engine import checks
from dynamics.engine.types import ArrayLike, Data
from dynamics.problems.inclusions import splitting
from dynamics.runs.run import Run
from shadowdr.analysis import outlines
from shadowdr.analysis.fallbacks import column, column_and_note
from shadowdr.plots import canvas, curves, thinning
from shadowdr.plots.canvas import Handles
from shadowdr.plots.curves import Runs
from shadowdr.plots.styles import SOLUTION, START, Fill, Look

SET = Fill(facecolor="0.92", edgecolor="0.6", linewidth=0.9, zorder=0.5)
THIN_SET = Look(color="0.6", linewidth=1.3, zorder=0.6)
Onto: TypeAlias = "ArrayLike | str | None"
Projection = Callable[[np.ndarray], np.ndarray]


def flat(rows: Data) -> np.ndarray:
    return np.asarray(rows).reshape(len(rows), -1)


def largest(points: np.ndarray) -> float:
    """The largest absolute entry, found without a copy."""
    return float(np.maximum(points.max(), -points.min()))


def liveliest(points: np.ndarray, count: int) -> np.ndarray:
    """The indices of the coordinates that move most."""
    return np.sort(np.argsort(-np.ptp(points, axis=0), kind="stable")[:count])


def dimension(result: Run) -> int:
    return column(result, "x")[0].size


def coordinate_names(result: Run, indices: Iterable[int], of: str = "x") -> list[str]:
    if of != "x" or not splitting(result.problem).part_shapes:
        return [f"${of}_{{{i + 1}}}$" for i in indices]
    n = column(result, "u")[0].size
    return [f"$u_{{{i + 1}}}$" if i < n else f"$v_{{{i - n + 1}}}$" for i in indices]


def principal_axes(clouds: list[np.ndarray], count: int) -> np.ndarray:
    """The directions in which a few points spread most, as rows. An SVD of long points would be slow."""
    cloud = np.concatenate(clouds, dtype=float)
    cloud[~np.isfinite(cloud)] = 0
    cloud /= largest(cloud) or 1.0  # so that squares neither overflow nor vanish
    cloud -= cloud.mean(0)
    weights = np.linalg.eigh(cloud @ cloud.T)[1][:, -count:]
    found = np.linalg.svd(weights.T @ cloud, full_matrices=False)[2]
    directions = np.zeros((count, cloud.shape[1]))
    directions[: len(found)] = found * np.sign(found[range(len(found)), np.abs(found).argmax(1)])[:, None]
    return directions


def projection(
    results: dict[str, Run], onto: Onto, count: int, of: str = "x"
) -> tuple[Projection, list[str]]:
    """A map from flattened points to `count` coordinates, and their labels."""
    first = next(iter(results.values()))
    n = dimension(first)
    if onto is None:
        onto = range(count) if n == count else "principal"
    if isinstance(onto, str):
        checks.one_of(onto, ["principal"], "onto")
        tame = [r for r in results.values() if r.status != "diverged"] or [first]
        directions = principal_axes([_thinned(r, of, 200) for r in tame], count)
        return lambda points: points @ directions.T, [f"principal axis {i + 1}" for i in range(count)]
    chosen = np.asarray(onto)
    if chosen.shape == (count, n) and chosen.dtype.kind in "fiu":
        return lambda points: points @ chosen.T, [f"direction {i + 1}" for i in range(count)]
    if chosen.shape != (count,) or chosen.dtype.kind not in "iu" or not ((chosen >= 0) & (chosen < n)).all():
        raise ValueError(
            f'onto must be "principal", {count} indices below {n}, or a {count} × {n} array of directions.'
        )
    return lambda points: points[:, chosen], coordinate_names(first, chosen, of)


def _area(loop: np.ndarray) -> float:
    """The area inside a closed curve; negative if it runs clockwise."""
    x, y = (loop - loop[0]).T
    return float(x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2


def draw_sets(ax: Axes, sets: Iterable[np.ndarray]) -> Handles:
    """Outlines in the plane, as regions, curves or dots. The legend shows the first of these kinds."""
    regions, lines, dots = [], [], []
    for outline in sets:
        pieces = outlines.pieces(outline)
        loops = [piece for piece in pieces if np.ptp(piece, axis=0).any()]
        if points := [piece[0] for piece in pieces if not np.ptp(piece, axis=0).any()]:
            dots += ax.plot(*np.transpose(points), **THIN_SET | Look(linestyle="", marker="o", markersize=5))
        # A curve is traced along both its sides, and their areas cancel.
        areas = np.array([_area(loop) for loop in loops])
        round_off = sum(1e-12 * np.ptp(loop, axis=0).max() ** 2 for loop in loops)
        if abs(areas.sum()) > 1e-3 * np.abs(areas).sum() + round_off:
            path = Path.make_compound_path(*(Path(loop, closed=True) for loop in loops))
            patch = Polygon(loops[0], **SET) if len(loops) == 1 else PathPatch(path, **SET)
            regions.append(ax.add_patch(patch))
        elif loops:
            lines += ax.plot(*outline.T, **THIN_SET)
    for region in regions[1:]:  # the same grey, which lets the others show through
        region.set_facecolor((0, 0, 0, 0.08))
    drawn = [*regions, *lines, *dots]
    return {"constraint set": drawn[0]} if drawn else {}


def _thinned(result: Run, name: str, most: int | None) -> np.ndarray:
    rows = column(result, name)
    return flat(rows if most is None else rows[thinning.spread(result.t, most)])


def draw_paths(
    ax: Axes, results: dict[str, Run], project: Projection, most: int | None = None, of: str = "x"
) -> tuple[Handles, list[np.ndarray], list[np.ndarray]]:
    """The paths, the start and the solution; and their points, as `curves.view` takes them."""
    looks, runs = curves.looks_of(results), list(results.values())
    clouds = {label: project(_thinned(result, of, most)) for label, result in results.items()}
    handles: Handles = {label: curves.path(ax, points, looks[label]) for label, points in clouds.items()}
    anchors = [np.array([points[0] for points in clouds.values()])]
    handles["start"] = ax.plot(*anchors[0].T, **START)[0]
    if of == "x" and (solution := outlines.solution(runs)) is not None:
        anchors.append(project(solution[None]))
        handles["solution"] = ax.plot(*anchors[1].T, **SOLUTION)[0]
    return handles, list(clouds.values()), anchors


def frame(ax: Axes, low: np.ndarray, high: np.ndarray) -> None:
    """Show at least this rectangle, with equal scales on the two axes."""
    ax.ignore_existing_data_limits = True
    ax.update_datalim([low, high])
    ax.margins(0)
    ax.set_aspect("equal", adjustable="datalim")
    ax.autoscale()


def _nearby(sets: list[np.ndarray], low: np.ndarray, high: np.ndarray) -> list[np.ndarray]:
    """The outlines that fit in the picture without shrinking the paths much."""
    reach = 1.5 * (high - low).max()
    sets = [np.concatenate(outlines.pieces(outline)) for outline in sets]
    return [s for s in sets if (s > low - reach).all() and (s < high + reach).all()]


def _on_both_sets(result: Run) -> np.ndarray:
    """A point in the domain of B and one in that of A. They stay apart if the two do not meet."""
    row = 0 if result.status == "diverged" else -1
    return flat(np.stack([column_and_note(result, name)[0][row] for name in ("x", "feasible")]))


def draw_phase(
    ax: Axes, results: dict[str, Run], onto: Onto = None, most: int | None = None, of: str = "x"
) -> Handles:
    first = next(iter(results.values()))
    if dimension(first) == 1:
        if of != "x":
            raise ValueError("In one dimension the plane is that of (x, y); drop of=, or see z with shadow.")
        return _draw_graph(ax, results, most)
    project, labels = projection(results, onto, 2, of)
    sets = [project(outline) for outline in outlines.outlines(first)]
    handles, clouds, anchors = draw_paths(ax, results, project, most, of)
    if sets:
        anchors.append(project(_on_both_sets(first)))
    handles |= draw_sets(ax, sets)
    frame(ax, *curves.view(clouds, anchors + _nearby(sets, *curves.view(clouds, anchors))))
    ax.set(xlabel=labels[0], ylabel=labels[1])
    return handles


def _draw_graph(ax: Axes, results: dict[str, Run], most: int | None) -> Handles:
    """In one dimension the plane is that of (x, y), where the run moves along the graph of λB."""
    looks, runs = curves.looks_of(results), list(results.values())
    clouds = {label: np.c_[_thinned(r, "x", most), _thinned(r, "y", most)] for label, r in results.items()}
    handles: Handles = {label: curves.path(ax, points, looks[label]) for label, points in clouds.items()}
    anchors = [clouds[next(iter(clouds))][:1]]
    handles["start"] = ax.plot(*anchors[0].T, **START)[0]
    if (solution := outlines.solution(runs)) is not None:
        handles["solution"] = ax.axvline(solution[0], color="0.3", linestyle="-.", linewidth=0.7)
        anchors.append(np.array([[solution[0], anchors[0][0, 1]]]))
    for outline in outlines.outlines(runs[0]):
        for piece in outlines.pieces(outline):
            handles["constraint set"] = ax.axvspan(piece.min(), piece.max(), **SET)
        anchors.append(np.c_[_on_both_sets(runs[0]), np.full(2, anchors[0][0, 1])])
    low, high = curves.view(list(clouds.values()), anchors)
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), xlabel="$x$", ylabel=r"$y \in \lambda B(x)$")
    return handles


def phase(
    data: Runs, ax: Axes | None = None, *, onto: Onto = None, legend: bool = True, of: str = "x"
) -> Axes:
    """The phase plane: paths, iterates, the constraint sets and the solution. Returns the axes.

    With `of="z"` the paths are those of z, and the solution, which is an x, is left out.

    Beyond two dimensions it is a projection. `onto` is "principal" (the default there), two indices, or
    two directions as rows. In one dimension it is the plane of (x, y).
    """
    results, ax = curves.results_of(data), canvas.axes(ax)
    return canvas.finish(ax, draw_phase(ax, results, onto, of=checks.one_of(of, ["x", "z"], "of")), legend)
