"""Figures of several panels."""

from collections.abc import Callable, Mapping

import numpy as np
from matplotlib.animation import FuncAnimation
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dynamics.runs.run import Run, saved_times
from shadowdr.analysis.comparison import Overlay, flow_of
from shadowdr.analysis.fallbacks import records
from shadowdr.plots import canvas, curves
from shadowdr.plots.animations import animation
from shadowdr.plots.canvas import Handles
from shadowdr.plots.curves import Runs
from shadowdr.plots.histories import coordinates, gap, lyapunov, residual, terms
from shadowdr.plots.planes import Onto, flat, phase
from shadowdr.plots.views import shadow, simplex, space

PANELS: dict[str, Callable[..., Axes | FuncAnimation]] = {
    panel.__name__: panel
    for panel in (phase, coordinates, lyapunov, gap, residual, terms, shadow, space, simplex, animation)
}


def overview(data: Runs, *, onto: Onto = None) -> Figure:
    """The phase plane, coordinates, Lyapunov quantities and gap, as one figure, which it returns.

    Where there is no flow to measure a gap from, it shows the residual. For runs with `record=`, it shows
    what was recorded.
    """
    results = curves.labelled_runs(data)
    if all(run.recorded is not None for run in results.values()):
        return _records(results)
    results = curves.results_of(results)
    narrow = canvas.in_print() and canvas.mpl.rcParams["figure.figsize"][0] < 5
    figure = canvas.new_figure(aspect=2.4 if narrow else 0.72, least_width=9.0)
    plane, time, energy, last = figure.subplots(*((4, 1) if narrow else (2, 2))).ravel()
    phase(results, plane, onto=onto, legend=False)
    coordinates(results, time, legend=False)
    lyapunov(data if isinstance(data, Overlay) else results, energy, legend=False)
    if isinstance(data, Overlay) and flow_of(data) is not None:
        gap(data, last, legend=False)
    else:
        residual(results, last, legend=False)
    first = next(iter(results.values()))
    lams = [result.method.parameters.get("lam") for result in results.values()]
    shared = all(isinstance(lam, float) and lam == lams[0] for lam in lams)
    parts = [first.problem.name, f"λ = {lams[0]:.3g}" if shared else None]
    if not canvas.in_print():  # in a paper, the caption says this
        canvas.literal(figure.suptitle(""), ", ".join(filter(None, parts)))
    canvas.legend(figure)
    return figure


def _records(results: Mapping[str, Run]) -> Figure:
    """A panel for each thing that was recorded."""
    figure, looks = canvas.new_figure(), curves.looks_of(results)
    names = dict.fromkeys(key for run in results.values() for key, rows in records(run).items() if rows.size)
    if not names:
        canvas.note(figure.subplots(), "Nothing was recorded.")
        return figure
    panels = figure.subplots(len(names), sharex=True, squeeze=False).ravel()
    for ax, name in zip(panels, names, strict=True):
        saved = {label: flat(records(run)[name]) for label, run in results.items() if name in records(run)}
        shown = {label: rows[:, :8].astype(float) for label, rows in saved.items()}
        handles: Handles = {
            label: curves.entries(ax, saved_times(results[label]), values, looks[label])
            for label, values in shown.items()
        }
        width = max(rows.shape[1] for rows in saved.values())
        key = curves.key(ax, [f"entry {i + 1}" for i in range(min(width, 8))], looks.values())
        canvas.finish(ax, handles | key if len(results) > 1 else key, len(results) == 1 and bool(key))
        finite = np.concatenate([values[np.isfinite(values)] for values in shown.values()])
        ax.set_yscale("log" if finite.size and finite.max() > 1e3 * finite.min() > 0 else "linear")
        canvas.literal(ax.set_ylabel(""), f"{name}, first 8 entries" if width > 8 else str(name))
    panels[-1].set_xlabel("$t$")
    if len(results) > 1:
        canvas.legend(figure)
    return figure
