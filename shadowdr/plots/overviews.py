"""Figures of several panels."""

from typing import Any

import numpy as np

from dynamics.runs.results import Run
from shadowdr.comparison import Comparison
from shadowdr.plots import canvas, curves, histories, planes, styles


def overview(data: Any, *, onto: Any = None) -> Any:
    """The phase plane, coordinates, Lyapunov quantities and gap, as one figure, which it returns.

    For a run with `record=`, it shows what was recorded.
    """
    if isinstance(data, Run) and data.recorded is not None:
        return _record(data)
    results = curves.results_of(data)
    narrow = canvas.in_print() and canvas.mpl.rcParams["figure.figsize"][0] < 5
    figure = canvas.new_figure(aspect=2.4 if narrow else 0.72, least_width=9.0)
    plane, time, energy, last = figure.subplots(*((4, 1) if narrow else (2, 2))).ravel()
    planes.phase(results, plane, onto=onto, legend=False)
    histories.coordinates(results, time, legend=False)
    histories.lyapunov(results, energy, legend=False)
    if isinstance(data, Comparison):
        histories.gap(data, last, legend=False)
    else:
        histories.residual(results, last, legend=False)
    first = next(iter(results.values()))
    lams = [result.method.parameters.get("lam") for result in results.values()]
    shared = all(isinstance(lam, float) and lam == lams[0] for lam in lams)
    parts = [first.problem.name, f"λ = {lams[0]:.3g}" if shared else None]
    if not canvas.in_print():  # in a paper, the caption says this
        canvas.literal(figure.suptitle(""), ", ".join(filter(None, parts)))
    canvas.legend(figure)
    return figure


def _record(result: Run) -> Any:
    recorded = result.recorded if isinstance(result.recorded, dict) else {"recorded": result.recorded}
    recorded = {name: rows for name, rows in recorded.items() if rows.size}
    figure = canvas.new_figure()
    if not recorded:
        canvas.note(figure.subplots(), "Nothing was recorded.")
        return figure
    panels = figure.subplots(len(recorded), sharex=True, squeeze=False).ravel()
    for ax, (name, rows) in zip(panels, recorded.items(), strict=True):
        values = planes.flat(rows).astype(float)[:, :8]
        for column in values.T:
            curves.series(ax, result.recorded_t, column, styles.look(result.method))
        finite = values[np.isfinite(values)]
        ax.set_yscale("log" if finite.size and finite.max() > 1e3 * finite.min() > 0 else "linear")
        canvas.literal(ax.set_ylabel(""), f"{name}, first 8 entries" if rows[0].size > 8 else str(name))
    panels[-1].set_xlabel("$t$")
    return figure
