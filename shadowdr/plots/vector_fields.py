"""A flow's vector field in the plane."""

from collections.abc import Iterable

import numpy as np
from matplotlib.axes import Axes

from dynamics.engine import checks, foreign
from dynamics.engine.rows import map_rows
from dynamics.engine.types import ArrayLike, Number, Points
from dynamics.flows import Flow
from dynamics.forms.form import Form, form_of
from dynamics.integration import integrate
from dynamics.problems.inclusions import Inclusion, problem_of, require_problem
from dynamics.problems.problem import Problem
from dynamics.runs.fitting import fitted
from dynamics.runs.run import Run
from dynamics.velocities import field_of, velocity
from shadowdr.analysis import outlines
from shadowdr.display import progress
from shadowdr.plots import canvas, curves, legends, planes, styles
from shadowdr.plots.styles import SOLUTION, START, Look


def _velocity(flow: Form, problem: Problem, t: Number, held: Points) -> Points:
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
    ready = problem_of(require_problem(problem)).bound(
        (2,), "the plane, which is all that a field plot shows"
    )
    name = field_of(fitted(flow, ready), ready).variable
    if form_of(flow).second_order:
        raise ValueError(f"{flow.name} is of second order, so it has no field in the plane; use phase.")
    if "x0" in form_of(flow).points:
        raise ValueError(f"{flow.name} depends on its start x0, so it has no one field; use phase.")
    ax = canvas.axes(ax)

    def run(start: ArrayLike, end: float) -> Run:
        if name == "z":
            return integrate(flow, problem, None, end, z0=start, t0=t0)
        return integrate(flow, problem, start, end, t0=t0)

    with progress.shown():
        runs = [run(start, t_end) for start in starts]
    count = 61 if kind == "stream" else 17
    across, up = np.meshgrid(*np.linspace(limits[::2], limits[1::2], count).T)
    grid = {name: np.c_[across.ravel(), up.ravel()]}
    with foreign.host_errors():
        arrows = map_rows(_velocity, (form_of(flow), ready, float(t0)), grid)[name]
    u, v = arrows.T.reshape(2, count, count)
    if kind == "stream":
        ax.streamplot(across, up, u, v, color="0.62", linewidth=0.5, arrowsize=0.6, density=0.9, zorder=1)
    else:
        ax.quiver(across, up, u, v, color="0.5", angles="xy", zorder=1)
    if runs:
        paths = [getattr(one, name) for one in runs]
        lines = [curves.path(ax, points, styles.look(flow) | Look(linewidth=1.0)) for points in paths]
        lines[0].set_label(styles.escaped(flow.name))
        ax.plot(*np.transpose([points[0] for points in paths]), **START | Look(markersize=3))
    else:
        runs = [run(limits[1::2], t0)]  # the solution and the sets are read from a run
    if name == "x" and (solution := outlines.marked_solution(runs[:1])) is not None:
        ax.plot(*solution, **SOLUTION)
    if name == "x" or not ready.B.single_valued:
        planes.draw_sets(ax, outlines.outlines(runs[0]))
    ax.set(xlim=limits[:2], ylim=limits[2:], aspect="equal", xlabel=f"${name}_1$", ylabel=f"${name}_2$")
    return legends.finish(ax, legend)
