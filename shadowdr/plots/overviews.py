"""Figures of several panels."""

from collections.abc import Callable, Mapping

import matplotlib as mpl
from matplotlib.animation import FuncAnimation
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dynamics.runs.run import Run, saved_times
from shadowdr.analysis.comparison import Overlay, flow_of
from shadowdr.analysis.fallbacks import lyapunov_or_reason, records
from shadowdr.analysis.series import flat
from shadowdr.plots import canvas, curves, legends
from shadowdr.plots.animations import animation
from shadowdr.plots.convergence import residual
from shadowdr.plots.histories import coordinates, draw_coordinates, gap
from shadowdr.plots.inputs import Runs, first_of, labelled_runs, runs_with_states
from shadowdr.plots.lyapunov_plots import lyapunov, terms
from shadowdr.plots.planes import Onto, phase
from shadowdr.plots.styles import in_print
from shadowdr.plots.views import shadow, simplex, space

PANELS: dict[str, Callable[..., Axes | FuncAnimation]] = {
    panel.__name__: panel
    for panel in (phase, coordinates, lyapunov, gap, residual, terms, shadow, space, simplex, animation)
}
_MOST_ENTRIES = 8  # of one record


def overview(data: Runs, *, onto: Onto = None) -> Figure:
    """The phase plane, coordinates, Lyapunov quantities and gap, as one figure, which it returns.

    Where there is no flow to measure a gap from, it shows the residual. For runs with `record=`, it shows
    what was recorded. If the problem seems to have no solution, the coordinates are those of z, which drifts.
    """
    runs = labelled_runs(data)
    if all(run.recorded is not None for run in runs.values()):
        return _records(runs)
    runs = runs_with_states(runs)
    if not isinstance(data, Overlay):
        data = runs  # an iterator can be read only once
    width = mpl.rcParams["figure.figsize"][0]
    if not in_print():
        width = max(width, 9.0)
    if width < 5:
        figure = canvas.new_figure((width, 2.4 * width))
        plane, time, energy, last = figure.subplots(4)
    else:
        figure = canvas.new_figure((width, 0.72 * width))
        plane, time, energy, last = figure.subplots(2, 2).flat
    phase(data, plane, onto=onto, legend=False)
    drifts = "seems to have no solution" in str(lyapunov_or_reason(first_of(runs)))
    draw_coordinates(time, runs, None, "z" if drifts else "x")
    lyapunov(data, energy, legend=False)
    if isinstance(data, Overlay) and flow_of(data) is not None:
        gap(data, last, legend=False)
    else:
        residual(data, last, legend=False)
    if not in_print():  # in a paper, the caption says this
        canvas.literal(figure.suptitle(""), _title(runs))
    legends.legend(figure)
    return figure


def _title(runs: Mapping[str, Run]) -> str:
    """The problem's name, and λ if all the runs share it."""
    parts = [first_of(runs).problem.name]
    lam, *others = (run.method.parameters.get("lam") for run in runs.values())
    if isinstance(lam, float) and all(other == lam for other in others):
        parts.append(f"λ = {lam:.3g}")
    return ", ".join(filter(None, parts))


def _records(runs: Mapping[str, Run]) -> Figure:
    """A panel for each thing that was recorded."""
    figure = canvas.new_figure()
    looks = curves.looks_of(runs)
    names = dict.fromkeys(
        name for run in runs.values() for name, rows in records(run.recorded).items() if rows.size
    )
    if not names:
        canvas.explain_empty(figure.subplots(), "Nothing was recorded.")
        return figure
    for ax, name in zip(figure.subplots(len(names), sharex=True, squeeze=False).flat, names, strict=True):
        width = 0
        for label, run in runs.items():
            if name in records(run.recorded):
                rows = flat(records(run.recorded)[name])
                width = max(width, rows.shape[1])
                curves.entries(ax, saved_times(run), rows[:, :_MOST_ENTRIES].astype(float), looks[label])
        low, high = ax.dataLim.intervaly
        if high > 1e3 * low > 0:
            ax.set_yscale("log")
        curves.key(ax, [f"entry {i + 1}" for i in range(width)], looks.values())
        if width > _MOST_ENTRIES:
            name = f"{name}, first {_MOST_ENTRIES} entries"
        canvas.literal(ax.yaxis.label, str(name))
    ax.set_xlabel("$t$")
    legends.legend(figure)
    return figure
