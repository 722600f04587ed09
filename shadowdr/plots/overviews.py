"""Figures of several panels."""

from typing import Any

from shadowdr.comparison import Comparison
from shadowdr.plots import canvas, curves, histories, planes


def overview(data: Any, *, onto: Any = None) -> Any:
    """The phase plane, coordinates, Lyapunov quantities and gap, as one figure, which it returns."""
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
    lam = first.method.parameters.get("lam")
    parts = [first.problem.name, f"λ = {lam:.3g}" if isinstance(lam, float) else None]
    if not canvas.in_print():  # in a paper, the caption says this
        canvas.literal(figure.suptitle(""), ", ".join(filter(None, parts)))
    canvas.legend(figure)
    return figure
