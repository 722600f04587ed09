"""A quantity against effort, with the slopes that a paper draws beside it."""

import itertools
from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from discretizations.reruns import Unavailable
from dynamics.engine import checks
from dynamics.engine.types import ArrayLike, ScalarLike
from dynamics.runs import rates
from dynamics.runs.rates import Power
from shadowdr.analysis import fallbacks, measures, run_costs
from shadowdr.analysis.comparison import Overlay
from shadowdr.analysis.measures import Measured, Quantity
from shadowdr.display import progress
from shadowdr.plots import canvas, curves
from shadowdr.plots.canvas import Handles
from shadowdr.plots.curves import Runs
from shadowdr.plots.styles import GREY, Look

Line = tuple[np.ndarray, Measured]
_DASHES = ((0, (6, 3)), (0, (2.5, 2)), (0, (8, 2, 1, 2)))


def curve(
    data: Runs,
    quantity: Quantity = "residual",
    ax: Axes | None = None,
    *,
    against: str = "t",
    loglog: bool = False,
    slopes: ArrayLike = (),
    ergodic: bool = False,
    fit: bool | tuple[float, float] = True,
    optimum: ScalarLike | None = None,
    legend: bool = True,
) -> Axes:
    """A quantity along one run or several, on a log axis. Returns the axes.

    Args:
        quantity: "objective_gap", "duality_gap", "distance", "residual", "V", a key of what `record=` saved
            ("recorded", if that was no dict), or a JAX function of the state that gives one number.
        against: "t", "steps", "evaluations" or "seconds".
        loglog: Make the horizontal axis logarithmic too, and fit slopes. A start at 0 is then left out.
        slopes: Exponents of power laws to draw for reference, such as [-1, -2]. Their heights mean nothing.
        ergodic: Measure at the running mean (x₁ + … + x_k)/k, or at a flow's average over time.
        fit: The stretch (from, to) of the horizontal axis to fit slopes on, or False for none. By default it
            is each curve's last decade 30 times above its floor, while the residual is more than noise.
        optimum: The least value of the objective. By default it is the value at the problem's solution,
            which is searched for if none is given.

    The objective is the sum of the operators' functions; on a `Saddle`, g(u) + f(Ku). The duality gap adds
    f*(v) + g*(−Kᵀv). A point outside a constraint set is first projected on it; where g is a norm, v is also
    shortened until g* is finite. The legend then says "made feasible". A value that is still infinite leaves
    a hole. Where the solution is inexact, the floor of the objective gap is its residual times its distance
    from the start: an estimate, and no bound. A quantity that is clearly negative gets a linear axis, and no
    slopes.

    The distance is to the solution that is found by going on from each run's end. If one was given or saved,
    it is to that one, and levels off where a run tends to another.

    Evaluations add up the counts in `stats`, with a line search's trials and an implicit step's inner solve.
    A resolvent counts once, however it is computed. A flow has those of its solver up to the end of the step
    that covers each time, rejected steps included. Against steps, a flow is drawn at t = t0 + kh.

    Two things run the method again, and so need a live result. One is the mean, unless every iterate was
    saved; it is never taken over saved rows alone. The other is seconds, which are timed up to a few rows and
    interpolated between those by evaluations, or by t where there is no count. They include any
    factorization and the cost of a call, but not compiling, saving, `record=` or the stopping test.

    A run that cannot give what is asked is left out with a warning. If none can, that is an error.
    """
    results = curves.labelled_runs(data)
    if ergodic:  # so that a mean can share its axes with the iterates
        results = {f"{label}, ergodic": run for label, run in results.items()}
    checks.one_of(against, run_costs.LABELS, "against")
    if not callable(quantity):
        keys = [key for run in results.values() for key in fallbacks.records(run) if isinstance(key, str)]
        checks.one_of(quantity, dict.fromkeys([*measures.LABELS, *keys]), "quantity")
    if optimum is not None and quantity != "objective_gap":
        raise ValueError('optimum is for the quantity "objective_gap"; drop it.')
    least = None if optimum is None else float(checks.number(optimum, "optimum"))
    exponents = np.ravel(checks.real_array(slopes, "slopes")) if np.asarray(slopes).size else np.zeros(0)
    span = _read_span(fit, loglog)

    lines, caveats, refusals = dict[str, Line](), list[str | None](), dict[str, Unavailable]()
    beside = results.values() if isinstance(data, Overlay) else []
    for label, run in results.items():
        try:
            with progress.shown():
                measured = measures.measure(run, quantity, ergodic, least, beside)
            along, caveat = run_costs.effort(run, against, results.values())
        except Unavailable as refusal:
            refusals[label] = refusal
            continue
        lines[label] = along, measured
        caveats.append(caveat)
    if not lines:
        raise ValueError(str(next(iter(refusals.values()))))
    for label, reason in refusals.items():
        checks.warn(f"{label} is left out. {reason}")

    ax, looks, fits = canvas.axes(ax), curves.looks_of(results), dict[str, Power]()
    if ergodic:
        looks = {
            label: look | Look(linestyle="-.", markerfacecolor=look["color"]) for label, look in looks.items()
        }
    floor = curves.round_off(measured.floor for _, measured in lines.values())
    for label, (along, measured) in lines.items() if loglog else ():
        noise = floor if ergodic else np.where(measures.blurred(results[label]), np.inf, floor)
        if not _is_negative(measured) and (found := rates.power(along, measured.values, noise, span)):
            fits[label] = found
    if loglog:
        lines = {label: _on_log_axis(*line) for label, line in lines.items()}
        ax.set_xscale("log")
    handles = draw(ax, lines, looks)
    if ax.get_yscale() == "log":
        handles = _with_fits(ax, handles, fits if fit is not False else {}, looks)
        handles |= _references(ax, exponents, lines, fits)
    if refusals:
        handles |= canvas.remark(ax, f"left out: {', '.join(refusals)}")
    ax.set_xlabel("; ".join(dict.fromkeys([run_costs.LABELS[against], *filter(None, caveats)])))
    canvas.literal(ax.yaxis.label, _name(quantity))
    return canvas.finish(ax, handles, legend)


def _read_span(fit: bool | tuple[float, float], loglog: bool) -> np.ndarray | None:
    if isinstance(fit, bool):
        return None
    span = np.asarray(checks.real_array(fit, "fit", infinite=True))
    if span.shape != (2,) or not span[0] < span[1]:
        raise ValueError("fit must be True, False, or a stretch of the horizontal axis, such as (100, 1000).")
    if not loglog:
        raise ValueError("Slopes are fitted on log-log axes; pass loglog=True, or drop fit.")
    return span


def _name(quantity: Quantity) -> str:
    if isinstance(quantity, str) and quantity in measures.LABELS:
        return canvas.Math(measures.LABELS[quantity])
    name = quantity if isinstance(quantity, str) else getattr(quantity, "__name__", "<lambda>")
    return "value" if name == "<lambda>" else name


def _on_log_axis(along: np.ndarray, measured: Measured) -> Line:
    """Without a start at 0, or so near to it that it would take up the axis."""
    shown = along > 0
    shown[0] &= len(along) == 1 or along[0] > along[1] / 100
    return along[shown], measured._replace(values=measured.values[shown])


def _is_negative(measured: Measured) -> bool:
    return bool((measured.values < -measured.floor).any())


def draw(ax: Axes, lines: Mapping[str, Line], looks: Mapping[str, Look]) -> Handles:
    """Measured quantities, with their floor and with what a reader must be told of them."""
    points = {label: (along, measured.values) for label, (along, measured) in lines.items()}
    if any(_is_negative(measured) for _, measured in lines.values()):  # a floor would hide that
        return {label: curves.series(ax, *line, looks[label]) for label, line in points.items()}
    floor = curves.round_off(measured.floor for _, measured in lines.values())
    handles = curves.logarithmic(ax, points, looks, floor)
    doubt = next((m.doubt for _, m in lines.values() if m.doubt and m.floor == floor), None)
    if doubt and any((values < 1e3 * floor).any() for _, values in points.values()):  # or it would not show
        marks = [
            handles.pop(label) for label in list(handles) if label not in lines and label.startswith("floor")
        ]
        mark = marks[0] if marks else ax.axhline(floor, color=GREY, linestyle=":", linewidth=0.9)
        handles[f"floor: {doubt}"] = mark
    if projected := [label for label, (_, measured) in lines.items() if measured.projected]:
        handles |= canvas.remark(ax, f"made feasible: {', '.join(projected)}")
    return handles


def _band(ax: Axes, along: np.ndarray, heights: np.ndarray, colour: str) -> Line2D:
    return ax.plot(along, heights, color=colour, lw=5, alpha=0.25, solid_capstyle="butt", zorder=1.5)[0]


def _with_fits(ax: Axes, handles: Handles, fits: Mapping[str, Power], looks: Mapping[str, Look]) -> Handles:
    """Each fitted line as a band under its curve, and its slope in the curve's label."""
    named: Handles = {}
    for label, handle in handles.items():
        if found := fits.get(label):
            _band(ax, found.ends, found.heights, looks[label]["color"])
            slope = f"{found.slope:.2f}" if found.steady else f"{found.slope:.1f}, not steady"
            label = f"{label}, slope {slope.replace('-', '−')}"
        named[label] = handle
    if fits:
        named["fitted stretch"] = _band(ax, np.zeros(0), np.zeros(0), GREY)
    return named


def _references(
    ax: Axes, exponents: np.ndarray, lines: Mapping[str, Line], fits: Mapping[str, Power]
) -> Handles:
    """Power laws, each just above the later half of the curve whose slope is nearest."""
    handles: Handles = {}
    clearance = 0.035 * np.ptp(np.log(ax.get_ylim()))
    for exponent, dashes in zip(exponents, itertools.cycle(_DASHES)):
        unlike = {k: abs(f.slope - exponent) / (abs(f.slope) + abs(exponent) or 1) for k, f in fits.items()}
        along, measured = lines[min(lines, key=lambda label: unlike.get(label, np.inf))]
        real = (along > 0) & np.isfinite(measured.values) & (measured.values > measured.floor)
        if not real.any():
            continue
        t, r = np.log(along[real]), np.log(measured.values[real])
        later = np.searchsorted(t, (t[0] + t[-1]) / 2, "right") - 1
        grid = np.linspace(t[later], t[-1], 50)  # it is no straight line unless both axes are logarithmic
        heights = np.exp((r - exponent * t)[later:].max() + clearance + exponent * grid)
        line = ax.plot(np.exp(grid), heights, color="0.2", linewidth=0.8, linestyle=dashes, zorder=2)[0]
        handles[f"slope {exponent:.3g}".replace("-", "−")] = line
    return handles
