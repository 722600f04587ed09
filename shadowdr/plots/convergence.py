"""A quantity against effort, with the slopes that a paper draws beside it."""

import itertools
from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes

from discretizations.reruns import Unavailable
from dynamics.engine import checks
from dynamics.engine.types import ArrayLike, ScalarLike
from dynamics.forms.form import form_of
from dynamics.runs import rates
from dynamics.runs.rates import Power
from shadowdr.analysis import fallbacks, measures, run_costs
from shadowdr.analysis.comparison import Overlay
from shadowdr.analysis.measures import Quantity
from shadowdr.display import progress
from shadowdr.plots import canvas, curves, legends
from shadowdr.plots.curves import Curve
from shadowdr.plots.inputs import Runs, first_of, labelled_runs
from shadowdr.plots.styles import GREY, Look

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
    runs = labelled_runs(data)
    if ergodic:  # so that a mean can share its axes with the iterates
        runs = {f"{label}, ergodic": run for label, run in runs.items()}
    checks.one_of(against, run_costs.LABELS, "against")
    if not callable(quantity):
        keys = [key for run in runs.values() for key in fallbacks.records(run) if isinstance(key, str)]
        checks.one_of(quantity, dict.fromkeys([*measures.LABELS, *keys]), "quantity")
    least = None
    if optimum is not None:
        if quantity != "objective_gap":
            raise ValueError('optimum is for the quantity "objective_gap"; drop it.')
        least = float(checks.number(optimum, "optimum"))
    stretch = _read_stretch(fit, loglog)
    exponents = []
    if np.asarray(slopes).size:
        exponents = checks.real_array(slopes, "slopes").ravel().tolist()

    lines = {}
    fits = {}
    refusals = {}
    projected = []
    captions = [run_costs.LABELS[against]]
    beside = runs.values() if isinstance(data, Overlay) else []  # others may differ in problem
    for label, run in runs.items():
        try:
            with progress.shown():
                measured = measures.measure(run, quantity, ergodic, least, beside)
            along, caveat = run_costs.effort(run, against, runs.values())
        except Unavailable as refusal:
            refusals[label] = str(refusal)
            continue
        lines[label] = Curve(along, measured.values, measured.floor, measured.doubt)
        if caveat and caveat not in captions:
            captions.append(caveat)
        if measured.projected:
            projected.append(label)
    if not lines:
        raise ValueError(first_of(refusals))
    for label, reason in refusals.items():
        checks.warn(f"{label} is left out. {reason}")

    ax = canvas.axes(ax)
    looks = curves.looks_of(runs)
    if ergodic:
        for look in looks.values():
            look.update(Look(linestyle="-.", markerfacecolor=look["color"]))
    if loglog:
        ax.set_xscale("log")
        floor = curves.highest_floor(lines)
        for label, line in lines.items():
            noise = np.array(floor)
            if not ergodic:
                noise = np.where(measures.within_noise(runs[label]), np.inf, floor)
            if power := rates.power(line.t, line.values, noise, stretch):
                fits[label] = power
            lines[label] = _without_start(line)
    curves.logarithmic(ax, lines, looks)
    canvas.remark(ax, "made feasible", projected)
    if ax.get_yscale() == "log":
        if fit is not False:
            _draw_fits(ax, fits, looks)
        _draw_slopes(ax, exponents, lines, fits)
    canvas.remark(ax, "left out", refusals)
    ax.set_xlabel("; ".join(captions))
    _name_axis(ax, quantity)
    return legends.finish(ax, legend)


def residual(data: Runs, ax: Axes | None = None, *, against: str = "t", legend: bool = True) -> Axes:
    """The residual on a log axis, as `curve` draws it; against "evaluations", that of schemes alone."""
    runs = labelled_runs(data)
    if against == "evaluations":
        runs = {label: run for label, run in runs.items() if form_of(run.method).indexed}
    if not runs:
        raise ValueError('residual leaves flows out of a count of evaluations; use curve, or against="t".')
    return curve(runs, "residual", ax, against=against, legend=legend)


def _read_stretch(fit: bool | tuple[float, float], loglog: bool) -> np.ndarray | None:
    if isinstance(fit, bool):
        return None
    stretch = np.asarray(checks.real_array(fit, "fit", infinite=True))
    if stretch.shape != (2,) or not stretch[0] < stretch[1]:
        raise ValueError("fit must be True, False, or a stretch of the horizontal axis, such as (100, 1000).")
    if not loglog:
        raise ValueError("Slopes are fitted on log-log axes; pass loglog=True, or drop fit.")
    return stretch


def _name_axis(ax: Axes, quantity: Quantity) -> None:
    if not isinstance(quantity, str):
        canvas.literal(ax.yaxis.label, getattr(quantity, "__name__", "value").replace("<lambda>", "value"))
    elif quantity in measures.LABELS:
        ax.set_ylabel(measures.LABELS[quantity])
    else:
        canvas.literal(ax.yaxis.label, quantity)


def _without_start(line: Curve) -> Curve:
    """The curve without a start at 0, or so near to it that it would take up a log axis."""
    shown = line.t > 0
    if len(shown) > 1 and line.t[0] <= line.t[1] / 100:
        shown[0] = False
    return line._replace(t=line.t[shown], values=line.values[shown])


def _draw_fits(ax: Axes, fits: Mapping[str, Power], looks: Mapping[str, Look]) -> None:
    """Draw each fitted line as a band under its curve, and add its slope to the curve's label."""
    band = Look(linewidth=5, alpha=0.25, solid_capstyle="butt", zorder=1.5)
    drawn = {line.get_label(): line for line in ax.lines}
    for label, power in fits.items():
        look = looks[label]
        ax.plot(power.ends, power.heights, **band | Look(color=look["color"]))
        slope = f"{power.slope:.2f}"
        if not power.steady:
            slope = f"{power.slope:.1f}, not steady"
        drawn[look["label"]].set_label(f"{look['label']}, slope {slope.replace('-', '−')}")
    if fits:
        ax.plot([], [], **band | Look(color=GREY, label="fitted stretch"))


def _draw_slopes(
    ax: Axes, exponents: list[float], lines: Mapping[str, Curve], fits: Mapping[str, Power]
) -> None:
    """Draw power laws, each just above the later half of the curve whose slope is nearest."""
    clearance = 0.035 * np.ptp(np.log(ax.get_ylim()))
    for exponent, dashes in zip(exponents, itertools.cycle(_DASHES)):
        unlike = dict.fromkeys(lines, np.inf)
        for label, power in fits.items():
            unlike[label] = abs(power.slope - exponent) / (abs(power.slope) + abs(exponent) or 1)
        line = lines[min(unlike, key=unlike.__getitem__)]
        real = (line.t > 0) & np.isfinite(line.values) & (line.values > line.floor)
        if not real.any():
            continue
        t, values = np.log([line.t[real], line.values[real]])
        later = np.searchsorted(t, (t[0] + t[-1]) / 2, "right") - 1
        grid = np.linspace(t[later], t[-1], 50)  # it is no straight line unless both axes are logarithmic
        heights = (values - exponent * t)[later:].max() + clearance + exponent * grid
        name = f"slope {exponent:.3g}".replace("-", "−")
        ax.plot(*np.exp([grid, heights]), color="0.2", linewidth=0.8, linestyle=dashes, zorder=2, label=name)
