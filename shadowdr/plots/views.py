"""Other views of the paths: z beside x, three dimensions, and the triangle."""

import re
from collections.abc import Iterable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from mpl_toolkits.mplot3d import Axes3D

from dynamics.engine import checks
from dynamics.runs.run import Run
from shadowdr.analysis import outlines
from shadowdr.plots import canvas, curves, legends, planes, styles
from shadowdr.plots.inputs import Runs, first_of, runs_with_states
from shadowdr.plots.planes import Onto, points_of
from shadowdr.plots.styles import START, Look

_CORNERS = np.array([[0, 0], [1, 0], [0.5, 3**0.5 / 2]])


def shadow(result: Run, ax: Axes | None = None, *, onto: Onto = None, legend: bool = True) -> Axes:
    """z beside its shadow x, with lines that join the two at equal times. Returns the axes."""
    checks.instance(result, Run, "result", 'one result, such as comparison["DR"]')
    ax = canvas.axes(ax)
    in_plane = planes.dimension(result) > 1
    if in_plane:
        project, labels = planes.projection({"": result}, onto, 2, "z")
        x, z = (project(points_of(result, name)) for name in "xz")
        labels = [re.sub(r"\$z_\{(\d+)\}\$", r"coordinate \1", label) for label in labels]
    else:
        x, z = (np.c_[result.t, points_of(result, name)] for name in "xz")
        labels = ["$t$", "$x$ and $z$"]
    pairs = np.stack([x, z], 1)[curves.marked(len(x), 40)]
    ax.add_collection(LineCollection([*pairs], color="0.7", linewidth=0.5, zorder=1))
    look = styles.look(result.method)
    curves.path(ax, z, look | Look(linestyle="--", color=styles.GREY, label="$z$"))
    curves.path(ax, x, look | Look(label="shadow $x$"))
    ax.plot(*pairs[0].T, **START)
    if in_plane:
        planes.draw_sets(ax, map(project, outlines.outlines(result)))
        planes.frame(ax, curves.limits([x], [z]))
    ax.set(xlabel=labels[0], ylabel=labels[1])
    return legends.finish(ax, legend)


def space(data: Runs, ax: Axes | None = None, *, onto: Onto = None, legend: bool = True) -> Axes:
    """The paths in three dimensions; `onto` is as in `phase`. Returns the axes, which must be 3-D."""
    runs = runs_with_states(data)
    if planes.dimension(first_of(runs)) < 3:
        raise ValueError("space needs three or more dimensions; use phase.")
    project, labels = planes.projection(runs, onto, 3)
    ax = canvas.axes(ax, "3d")
    assert isinstance(ax, Axes3D)
    paths, landmarks = planes.draw_projected(ax, runs, project)
    xlim, ylim, zlim = curves.limits(paths, landmarks).T
    ax.set(xlim=xlim, ylim=ylim, zlim=zlim, xlabel=labels[0], ylabel=labels[1], zlabel=labels[2])
    ax.locator_params(nbins=4)
    ax.set_box_aspect(None, zoom=0.82)  # the layout does not see 3-D labels, so leave them room
    return legends.finish(ax, legend)


def simplex(
    data: Runs,
    ax: Axes | None = None,
    *,
    corners: Iterable[str] | None = None,
    onto: Onto = None,
    legend: bool = True,
) -> Axes:
    """Three coordinates that sum to 1, in a triangle with the names in `corners`. Returns the axes.

    `onto` picks the three from a longer point; for a `MatrixGame`, (0, 1, 2) is the row player.
    """
    runs = runs_with_states(data)
    if onto is None and planes.dimension(first_of(runs)) != 3:
        raise ValueError("simplex shows three coordinates; pick them with onto=(0, 1, 2).")
    pick, names = planes.projection(runs, onto, 3)
    if corners is not None:
        names = [styles.escaped(str(name)) for name in corners]
    if len(names) != 3:
        raise ValueError(f"corners has {len(names)} names; give three.")

    def project(points: np.ndarray) -> np.ndarray:
        weights = pick(points)  # iterates may leave the plane Σx = 1, and are projected on it
        return (weights + (1 - weights.sum(1, keepdims=True)) / 3) @ _CORNERS

    ax = canvas.axes(ax)
    ax.fill(*_CORNERS.T, **planes.SET)
    paths, landmarks = planes.draw_projected(ax, runs, project)
    for corner, name, rise in zip(_CORNERS, names, (-4, -4, 4), strict=True):
        edge = "top" if rise < 0 else "bottom"
        text = ax.annotate("", corner, (0, rise), textcoords="offset points", ha="center", va=edge)
        canvas.write(text, name)
        landmarks.append(corner + [[0, rise / 100]])  # room for the name
    planes.frame(ax, curves.limits(paths, landmarks))
    ax.set_axis_off()
    return legends.finish(ax, legend)
