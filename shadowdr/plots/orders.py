"""The order of a scheme: how its gap to a flow shrinks with the step h."""

from collections.abc import Callable
from typing import Literal, Unpack

import numpy as np
from matplotlib.axes import Axes

from discretizations.continuous_flows import continuous
from discretizations.derivation import Derived
from discretizations.expansions import NoFlow
from discretizations.memory import ON_THE_FLOW
from discretizations.schemes import Scheme
from dynamics.engine import checks
from dynamics.engine.types import ArrayLike, ScalarLike
from dynamics.flows import Flow
from dynamics.forms.form import form_of
from dynamics.forms.variables import KEY
from dynamics.method import Method
from dynamics.problems.inclusions import Inclusion
from dynamics.runs.run import Run
from shadowdr.analysis.comparison import (
    Options,
    Overlay,
    compare,
    extent,
    gap_error,
    gap_from,
)
from shadowdr.analysis.lineups import Several, read_schemes
from shadowdr.analysis.series import Curve
from shadowdr.display import progress
from shadowdr.plots import canvas, curves, legends, styles
from shadowdr.plots.styles import Look

Compare = Callable[..., Overlay[Run]]
Pairs = list[tuple[Run, Run]]  # for each h, a run and what it is measured against
_STEPS = tuple(2.0**-k for k in range(1, 8))


class OrderOptions(Options, total=False):
    """What `order` passes on to `compare`."""

    lam: ScalarLike | None
    z0: ArrayLike | None
    x_prev: ArrayLike | None
    t0: ScalarLike


def order(
    schemes: Several[Method],
    problem: Inclusion,
    x0: ArrayLike | None = None,
    ax: Axes | None = None,
    *,
    hs: ArrayLike = _STEPS,
    t_end: float = 5.0,
    flow: Flow | Callable[[float], Flow] | None = None,
    legend: bool = True,
    **options: Unpack[OrderOptions],
) -> Axes:
    """Each scheme's largest gap to a flow against h, with the fitted order. Returns the axes.

    A scheme of your own needs a field `h`, the time that a step takes. Without `flow`, each scheme has two
    lines: the gap to its limit, and, dashed, to its corrected flow from `continuous`. A scheme with no known
    limit is measured against itself at h/2, which shows its order but not which flow it follows.

    `flow` may be a function from h to a flow. If it is a flow with a field `h`, that varies with the step.

    A scheme's `_prev` points start on the flow, unless `x_prev` or its own `start` gives them; so do its
    momenta, on a flow from `continuous`. The fit is over the smaller half of `hs`. A run that fails is left
    out. Other options go to `compare`.
    """
    methods = read_schemes(schemes)
    hs = np.unique(checks.real_array(hs, "hs"))
    if len(hs) < 2:
        raise ValueError("order needs two or more different steps in hs.")
    if options.get("x_prev") is None:
        options["x_prev"] = ON_THE_FLOW  # type: ignore[typeddict-item]

    def run(schemes: Several[Method], flow: Flow | Literal[False]) -> Overlay[Run]:
        with progress.shown():
            return compare(problem, x0, t_end=t_end, schemes=schemes, flow=flow, **options)

    plain = {}
    corrected = {}
    looks = styles.looks(methods)
    references = set()
    time = "t_0 + kh" if options.get("t0") else "kh"
    for label, scheme in methods.items():
        if not (isinstance(scheme, Scheme) and "h" in scheme.parameters):
            raise ValueError(
                f"order varies h, the time that a step takes, and {label} has none. Pass a scheme with a "
                "field h; discretize derives one from a flow."
            )
        if KEY in form_of(scheme).asked:
            raise ValueError(f"{label} is random, so one run at each h shows no order; pass its mean step.")
        look = looks[label]
        pairs = []
        if flow is None:
            pairs = _beside_corrected(scheme, hs, run)
        if pairs:
            name = f"{label} to its corrected flow"
            looks[name] = look | Look(
                label=styles.escaped(name), linestyle="--", markerfacecolor=look["color"]
            )
            corrected[name] = _curve(hs, pairs, looks[name], "the solver's error")
        if flow is not None:
            limit = flow
        elif isinstance(scheme, Derived):
            limit = scheme.flow
        elif pairs:
            limit = continuous(scheme)
        else:
            limit = None
        if limit is None:
            look["label"] += " against h/2"
            plain[label] = _curve(hs, _beside_half(scheme, hs, run), look, "round-off")
            references.add("x^{h/2}_{2k}")
        else:
            plain[label] = _curve(hs, _beside(limit, scheme, hs, run), look, "the solver's error")
            references.add(f"x({time})")
    lines = plain | corrected
    ax = canvas.axes(ax)
    curves.logarithmic(ax, lines, looks)
    if not any(np.isfinite(line.values).any() for line in lines.values()):
        ax.set_xlim(*hs[[0, -1]])  # matplotlib finds no ticks for a log axis without data
    ax.set(xscale="log", xlabel="$h$", ylabel="largest gap")
    if len(references) == 1:
        ax.set_ylabel(rf"$\max_k \Vert x_k - {references.pop()}\Vert$")
    return legends.finish(ax, legend)


def _beside(flow: Flow | Callable[[float], Flow], scheme: Scheme, hs: np.ndarray, run: Compare) -> Pairs:
    """The scheme at each h, with the flow for that h."""
    if isinstance(flow, Flow) and "h" not in flow.parameters:
        runs = run(schemes={str(h): scheme.replace(h=h) for h in hs}, flow=flow)
        return [(runs[str(h)], runs.flow) for h in hs]
    if not callable(flow):
        checks.instance(flow, Flow, "flow", "a flow, or a function from h to a flow")
    pairs = []
    for h in hs:
        if isinstance(flow, Flow):
            at_h = flow.replace(h=h)
        else:
            at_h = flow(float(h))
        runs = run(schemes={"": scheme.replace(h=h)}, flow=at_h)
        pairs.append((runs[""], runs.flow))
    return pairs


def _beside_corrected(scheme: Scheme, hs: np.ndarray, run: Compare) -> Pairs:
    """The scheme at each h, with its corrected flow; or nothing, if even at the least h that fails."""
    try:
        flow = continuous(scheme, 2)
        finest = _beside(flow, scheme, hs[:1], run)
        if np.isnan(_largest_gap(*finest[0])):
            return []
        return finest + _beside(flow, scheme, hs[1:], run)
    except NoFlow:
        return []


def _beside_half(scheme: Scheme, hs: np.ndarray, run: Compare) -> Pairs:
    """The scheme at each h, with itself at h/2."""
    runs = run(schemes={str(h): scheme.replace(h=h) for h in np.union1d(hs, hs / 2)}, flow=False)
    return [(runs[str(h)], runs[str(h / 2)]) for h in hs]


def _curve(hs: np.ndarray, pairs: Pairs, look: Look, noise: str) -> Curve:
    """The largest gap at each h. The order that they show is added to the label."""
    gaps = np.array([_largest_gap(*pair) for pair in pairs])
    look["label"] += f", {_verdict(hs, gaps, pairs, noise)}"
    return Curve(hs, gaps)


def _largest_gap(run: Run, reference: Run) -> float:
    """The largest gap between two runs, or NaN if either failed."""
    for one in (run, reference):
        gave_up = one.status == "max_steps" and one.settings["tol"] is None  # or else only tol was missed
        if gave_up or one.status in ("diverged", "inner_solve_failed"):
            return np.nan
    return gap_from(run, reference).max()


def _verdict(hs: np.ndarray, gaps: np.ndarray, pairs: Pairs, noise: str) -> str:
    """The order that the gaps at the smaller steps show, or why they show none."""
    count = max(2, (len(hs) + 1) // 2)
    gaps = gaps[:count]
    if not np.isfinite(gaps).all():
        return "no order, as a run failed"
    if gaps.min() <= 1e-9 * extent(pairs[0][1]):
        return f"exact to {noise}"
    if any(gap < 20 * gap_error(*pair, gap) for pair, gap in zip(pairs, gaps, strict=False)):
        return f"no order, as the gaps are near {noise}"
    slope = np.polyfit(np.log(hs[:count]), np.log(gaps), 1)[0]
    return f"order {slope:z.2f}".replace("-", "−")
