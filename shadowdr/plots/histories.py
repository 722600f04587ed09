"""The coordinates of x against time, and how far each scheme's are from the flow's."""

import numpy as np
from matplotlib.axes import Axes

from dynamics.engine import checks
from dynamics.engine.types import ArrayLike
from dynamics.runs.run import Run
from shadowdr.analysis.comparison import Overlay, all_runs, flow_of
from shadowdr.analysis.series import Curve
from shadowdr.plots import canvas, curves, legends, planes
from shadowdr.plots.inputs import Runs, first_of, runs_with_states
from shadowdr.plots.planes import points_of

_MOST_COORDINATES = 4
_MOST_CURVES = 6


def coordinates(
    data: Runs, ax: Axes | None = None, *, which: ArrayLike | None = None, legend: bool = True
) -> Axes:
    """Coordinates of x against time: those in `which`, or those that move most. Returns the axes.

    By default these are four for one run, three for two, two for three, and one for more. Each method keeps
    its hue and marker, and each coordinate has its own shade and width of line.
    """
    runs = runs_with_states(data)
    ax = canvas.axes(ax)
    draw_coordinates(ax, runs, which, "x")
    return legends.finish(ax, legend)


def draw_coordinates(ax: Axes, runs: dict[str, Run], which: ArrayLike | None, of: str) -> None:
    """Draw all of `coordinates` but its legend, for the point "x" or "z"."""
    first = first_of(runs)
    n = planes.dimension(first)
    if which is None:
        count = np.clip(_MOST_CURVES // len(runs), 1, _MOST_COORDINATES)
        which = planes.liveliest(points_of(first, of), count)
    chosen = np.asarray(which).ravel()
    if not planes.are_indices(chosen, n):
        raise ValueError(f"which must list indices of the flattened point, from 0 to {n - 1}.")
    looks = curves.looks_of(runs)
    shown = {label: points_of(run, of)[:, chosen] for label, run in runs.items()}
    low, high = curves.limits([rows.reshape(-1, 1) for rows in shown.values()], []).flat
    for label, rows in shown.items():
        # A curve ends soon after it has left the picture for good, which its swings would fill.
        end = max(np.flatnonzero(((rows >= low) & (rows <= high)).all(1)), default=len(rows)) + 3
        curves.entries(ax, runs[label].t[:end], rows[:end], looks[label])
    names = planes.coordinate_names(first, chosen, of)
    curves.key(ax, names, looks.values())
    if n == 1:
        ylabel = f"${of}$"
    elif len(chosen) == 1:
        ylabel = names[0]
    elif len(chosen) < n:
        ylabel = f"{len(chosen)} of {n:,} coordinates of ${of}$"
    else:
        ylabel = f"coordinates of ${of}$"
    ax.set(xlabel="$t$", ylabel=ylabel, ylim=(low, high))


def gap(comparison: Overlay[Run], ax: Axes | None = None, *, legend: bool = True) -> Axes:
    """Each scheme's distance ‖x_k − x(kh)‖ from the flow. Returns the axes."""
    checks.instance(comparison, Overlay, "comparison", "what compare returns")
    flow = flow_of(comparison)
    if flow is None or flow.recorded is not None:
        raise ValueError("A gap needs a flow and the states; compare without flow=False and record=.")
    ax = canvas.axes(ax)
    time = "t_0 + kh" if flow.t[0] else "kh"
    ax.set(xlabel=f"$t = {time}$", ylabel=rf"gap $\Vert x_k - x({time})\Vert$")
    round_off = 1e-15 * planes.largest(points_of(flow))
    lines = {}
    for name, gaps in comparison.gaps.items():
        if len(gaps) > 1:  # row 0 is the common start, so its gap says nothing
            lines[name] = Curve(comparison[name].t[1 : len(gaps)], gaps[1:], round_off)
    if lines:
        curves.logarithmic(ax, lines, curves.looks_of(all_runs(comparison)))
    else:
        canvas.explain_empty(ax, "No scheme took a step while the flow ran.")
    return legends.finish(ax, legend)
