"""Other views of state space: the field, z beside x, three dimensions, and the triangle."""

import re
from collections.abc import Iterable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from mpl_toolkits.mplot3d import Axes3D

from dynamics.engine import checks, foreign
from dynamics.engine.rows import map_rows
from dynamics.engine.types import ArrayLike, Number, Points
from dynamics.equations import FlowSpec
from dynamics.fields import Field, velocity
from dynamics.flows import Flow
from dynamics.integration import integrate
from dynamics.problems.inclusions import Inclusion, require_problem, splitting
from dynamics.problems.splittings import Splitting
from dynamics.runs.run import Run
from dynamics.runs.specs import spec
from shadowdr.analysis import outlines
from shadowdr.analysis.fallbacks import column
from shadowdr.display import progress
from shadowdr.plots import canvas, curves, planes, styles
from shadowdr.plots.canvas import Handles, Math
from shadowdr.plots.curves import Runs
from shadowdr.plots.planes import Onto, flat
from shadowdr.plots.styles import SOLUTION, START, Look

_CORNERS = np.array([[0, 0], [1, 0], [0.5, 3**0.5 / 2]])


def _velocity(flow: FlowSpec, problem: Splitting, t: Number, held: Points) -> Points:
    return velocity(flow, problem, t, held).points


def field(
    flow: Flow,
    problem: Inclusion,
    ax: Axes | None = None,
    *,
    limits: ArrayLike = (-2, 2, -2, 2),
    kind: str = "stream",
    starts: Iterable[ArrayLike] = (),
    t_end: float = 40.0,
    legend: bool = True,
    t0: float = 0.0,
) -> Axes:
    """A flow's field at the time `t0` in the plane, as "stream" lines or "arrows", with paths from `starts`.

    `limits` is (left, right, bottom, top). The plane is that of z for a flow integrated in z, and of x
    otherwise. Returns the axes.
    """
    checks.instance(flow, Flow, "flow", "a flow, such as ShadowFlow(lam=0.3)")
    checks.one_of(kind, ["stream", "arrows"], "kind")
    limits = checks.real_array(limits, "limits").ravel()
    if limits.size != 4 or (limits[::2] >= limits[1::2]).any():
        raise ValueError("limits must be (left, right, bottom, top), with left < right and bottom < top.")
    ready = splitting(require_problem(problem)).bound((2,), "the plane, which is all that a field plot shows")
    system, ax = Field(spec(flow).fitted(ready), ready), canvas.axes(ax)
    if spec(flow).second_order:
        raise ValueError(f"{flow.name} is of second order, so it has no field in the plane; use phase.")
    if "x0" in spec(flow).points:
        raise ValueError(f"{flow.name} depends on its start x0, so it has no one field; use phase.")
    name, count = system.variable, 61 if kind == "stream" else 17

    def run(start: ArrayLike, end: float) -> Run:
        x0, z0 = (start, None) if name == "x" else (None, start)
        return integrate(flow, problem, x0, end, z0=z0, t0=t0)

    with progress.shown():
        paths = [run(start, t_end) for start in starts]
    here = paths[0] if paths else run(limits[1::2], t0)
    across, up = np.meshgrid(*np.linspace(limits[::2], limits[1::2], count).T)
    points = np.c_[across.ravel(), up.ravel()]
    with foreign.host_errors():
        arrows = map_rows(_velocity, (spec(flow), ready, float(t0)), {name: points})[name]
    u, v = np.asarray(arrows).T.reshape(2, count, count)
    if kind == "stream":
        ax.streamplot(across, up, u, v, color="0.62", linewidth=0.5, arrowsize=0.6, density=0.9, zorder=1)
    else:
        ax.quiver(across, up, u, v, color="0.5", angles="xy", zorder=1)
    handles: Handles = {}
    for path in paths:
        points = getattr(path, name)
        handles[flow.name] = curves.path(ax, points, styles.look(flow) | Look(linewidth=1.0))
        handles["start"] = ax.plot(*points[0], **START | Look(markersize=3))[0]
    if name == "x" and (solution := outlines.solution([here])) is not None:
        handles["solution"] = ax.plot(*solution, **SOLUTION)[0]
    if name == "x" or not ready.B.single_valued:
        handles |= planes.draw_sets(ax, outlines.outlines(here))
    ax.set(xlim=limits[:2], ylim=limits[2:], aspect="equal", xlabel=f"${name}_1$", ylabel=f"${name}_2$")
    return canvas.finish(ax, handles, legend)


def shadow(result: Run, ax: Axes | None = None, *, onto: Onto = None, legend: bool = True) -> Axes:
    """z beside its shadow x, with lines that join the two at equal times. Returns the axes."""
    checks.instance(result, Run, "result", 'one result, such as comparison["DR"]')
    ax, look = canvas.axes(ax), styles.look(result.method)
    handles: Handles = {}
    x, z = flat(column(result, "x")), flat(column(result, "z"))
    if x.shape[1] == 1:
        x, z, labels = np.c_[result.t, x], np.c_[result.t, z], ["$t$", "$x$ and $z$"]
    else:
        project, labels = planes.projection({"": result}, onto, 2, "z")
        x, z = project(x), project(z)
        handles = planes.draw_sets(ax, map(project, outlines.outlines(result)))
        labels = [re.sub(r"\$z_\{(\d+)\}\$", r"coordinate \1", label) for label in labels]
    rows = curves.marked(len(x), 40)
    ax.add_collection(LineCollection([*np.stack([x[rows], z[rows]], 1)], color="0.7", lw=0.5, zorder=1))
    lines: Handles = {
        Math("$z$"): curves.path(ax, z, look | Look(linestyle="--", color=styles.GREY)),
        Math("shadow $x$"): curves.path(ax, x, look),
        "start": ax.plot(*np.stack([x[0], z[0]]).T, **START)[0],
    }
    if planes.dimension(result) > 1:
        planes.frame(ax, *curves.view([np.vstack([x, z])], []))
    ax.set(xlabel=labels[0], ylabel=labels[1])
    return canvas.finish(ax, lines | handles, legend)


def space(data: Runs, ax: Axes | None = None, *, onto: Onto = None, legend: bool = True) -> Axes:
    """The paths in three dimensions; `onto` is as in `phase`. Returns the axes, which must be 3-D."""
    results = curves.results_of(data)
    if planes.dimension(next(iter(results.values()))) < 3:
        raise ValueError("space needs three or more dimensions; use phase.")
    ax, (project, labels) = canvas.axes(ax, "3d"), planes.projection(results, onto, 3)
    assert isinstance(ax, Axes3D)
    handles, clouds, anchors = planes.draw_paths(ax, results, project)
    xlim, ylim, zlim = np.transpose(curves.view(clouds, anchors))
    ax.set(xlim=xlim, ylim=ylim, zlim=zlim, xlabel=labels[0], ylabel=labels[1], zlabel=labels[2])
    ax.locator_params(nbins=4)
    ax.set_box_aspect(None, zoom=0.82)  # the layout does not see 3-D labels, so leave them room
    return canvas.finish(ax, handles, legend)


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
    results = curves.results_of(data)
    if onto is None and planes.dimension(next(iter(results.values()))) != 3:
        raise ValueError("simplex shows three coordinates; pick them with onto=(0, 1, 2).")
    pick, labels = planes.projection(results, onto, 3)
    names = [*map(Math, labels)] if corners is None else [*map(str, corners)]
    if len(names) != 3:
        raise ValueError(f"corners has {len(names)} names; give three.")

    def project(points: np.ndarray) -> np.ndarray:
        weights = pick(points)  # iterates may leave the plane Σx = 1, and are projected on it
        return (weights + (1 - weights.sum(1, keepdims=True)) / 3) @ _CORNERS

    ax = canvas.axes(ax)
    ax.fill(*_CORNERS.T, **planes.SET)
    handles, clouds, anchors = planes.draw_paths(ax, results, project)
    for corner, name, rise in zip(_CORNERS, names, (-4, -4, 4), strict=True):
        edge = "top" if rise < 0 else "bottom"
        canvas.literal(
            ax.annotate("", corner, (0, rise), textcoords="offset points", ha="center", va=edge), name
        )
    planes.frame(ax, *curves.view(clouds, [*anchors, _CORNERS, _CORNERS + [0, 0.04], _CORNERS - [0, 0.04]]))
    ax.set_axis_off()
    return canvas.finish(ax, handles, legend)
