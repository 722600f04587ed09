"""A quantity against effort, with the slopes that a paper draws beside it."""

from collections.abc import Mapping
from typing import cast

from matplotlib.axes import Axes

from discretizations.reruns import Unavailable
from dynamics.engine import checks
from dynamics.engine.types import ArrayLike, ScalarLike
from dynamics.forms.form import form_of
from shadowdr.analysis import fallbacks, measures, run_costs
from shadowdr.analysis.comparison import Overlay
from shadowdr.analysis.measures import Quantity
from shadowdr.analysis.series import Curve
from shadowdr.display import progress
from shadowdr.plots import bands, canvas, curves, legends, proved_bounds
from shadowdr.plots.inputs import Runs, first_of, labelled_runs, labelled_sweeps
from shadowdr.plots.proved_bounds import Proofs
from shadowdr.plots.slopes import Slopes
from shadowdr.plots.styles import Look
from shadowdr.sweeping.sweeps import Outcomes


def curve(
    data: Runs | Outcomes | Mapping[str, Outcomes],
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
    band: tuple[float, float] | None = None,
    bound: Proofs = (),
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
        band: For sweeps over seeds, the two quantiles to shade between; by default (0.1, 0.9).
        bound: A result of `decay`, or a list of them, to draw over the runs of their methods. It is a bound
            only if the problem is in the proof's classes; a run along which V rises is refused.

    `data` may be a sweep with `record=`, or a dict of them. Over "seed" the curve is the median, and a member
    that diverged counts as infinite from then on. Over one other axis, curves go by a colour bar.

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
    drawing = Slopes(loglog, fit, slopes)
    if sweeps := labelled_sweeps(data):
        if ergodic or optimum is not None or bound != () or not isinstance(quantity, str):
            raise ValueError(
                "A sweep has only what it recorded; name a record, and drop ergodic, optimum and bound."
            )
        ax = canvas.axes(ax)
        bands.draw(ax, sweeps, quantity, against, band, drawing)
        ax.set_xlabel(run_costs.LABELS[against])
        _name_axis(ax, quantity)
        return legends.finish(ax, legend)
    if band is not None:
        raise ValueError('band is for a sweep over seeds; run one with over={"seed": range(50)}, or drop it.')
    runs = labelled_runs(cast(Runs, data))
    if ergodic:  # so that a mean can share its axes with the iterates
        runs = {f"{label}, ergodic": run for label, run in runs.items()}
    checks.one_of(against, run_costs.LABELS, "against")
    if not callable(quantity):
        keys = [
            key for run in runs.values() for key in fallbacks.records(run.recorded) if isinstance(key, str)
        ]
        checks.one_of(quantity, dict.fromkeys([*measures.LABELS, *keys]), "quantity")
    least = None
    if optimum is not None:
        if quantity != "objective_gap":
            raise ValueError('optimum is for the quantity "objective_gap"; drop it.')
        least = float(checks.number(optimum, "optimum"))

    proved = proved_bounds.bounds_on(runs, bound, quantity, ergodic)
    lines = {}
    noisy = {}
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
        if loglog and not ergodic:
            noisy[label] = measures.within_noise(run)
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
    drawing.draw(ax, lines, looks, noisy)
    for label in filter(proved.__contains__, lines):
        proved_bounds.draw(ax, proved[label], lines[label], looks[label])
    canvas.remark(ax, "made feasible", projected)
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


def _name_axis(ax: Axes, quantity: Quantity) -> None:
    if not isinstance(quantity, str):
        canvas.literal(ax.yaxis.label, getattr(quantity, "__name__", "value").replace("<lambda>", "value"))
    elif quantity in measures.LABELS:
        ax.set_ylabel(measures.LABELS[quantity])
    else:
        canvas.literal(ax.yaxis.label, quantity)
