"""The order of a scheme: how its gap to a flow shrinks with the step h."""

import functools
from typing import Unpack

import numpy as np
from matplotlib.axes import Axes

from discretizations.schemes import Scheme
from dynamics.engine import checks
from dynamics.engine.types import ArrayLike, ScalarLike
from dynamics.flows import Flow
from dynamics.method import Method
from dynamics.problems.inclusions import Inclusion
from dynamics.runs.run import Run
from shadowdr.analysis.comparison import (
    Options,
    Several,
    compare,
    extent,
    gap_error,
    gap_from,
    read_schemes,
)
from shadowdr.display import progress
from shadowdr.plots import canvas, curves, legends, styles
from shadowdr.plots.curves import Curve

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
    flow: Flow | None = None,
    legend: bool = True,
    **options: Unpack[OrderOptions],
) -> Axes:
    """Each scheme's largest gap to a flow against h, with the fitted order. Returns the axes.

    The flow is `flow`, or else the one that the scheme was derived from. A scheme of your own needs a field
    `h`, the time that a step takes. Without `flow`, it is measured against itself at h/2, which shows its
    order but not which flow it follows.

    The fit is over the smaller half of `hs`. A run that fails is left out. Other options go to `compare`.
    """
    methods = read_schemes(schemes)
    hs = np.unique(checks.real_array(hs, "hs"))
    if len(hs) < 2:
        raise ValueError("order needs two or more different steps in hs.")
    for label, method in methods.items():
        if not (isinstance(method, Scheme) and "h" in method.parameters):
            raise ValueError(
                f"order varies h, the time that a step takes, and {label} has none. Pass a scheme with a "
                "field h; discretize derives one from a flow."
            )
    ax = canvas.axes(ax)
    looks = styles.looks(methods)
    run = functools.partial(compare, problem, x0, t_end=t_end, **options)
    time = "t_0 + kh" if options.get("t0") else "kh"
    lines = {}
    references = set()
    for label, scheme in methods.items():
        limit = flow or getattr(scheme, "flow", None)
        with progress.shown():
            if isinstance(limit, Flow):
                runs = run(schemes={str(h): scheme.replace(h=h) for h in hs}, flow=limit)
                pairs = [(runs[str(h)], runs.flow) for h in hs]
                noise = "the solver's error"
                references.add(f"x({time})")
            else:
                runs = run(schemes={str(h): scheme.replace(h=h) for h in np.union1d(hs, hs / 2)}, flow=False)
                pairs = [(runs[str(h)], runs[str(h / 2)]) for h in hs]
                noise = "round-off"
                references.add("x^{h/2}_{2k}")
                looks[label]["label"] += " against h/2"
            gaps = np.array([_largest_gap(*pair) for pair in pairs])
            looks[label]["label"] += f", {_verdict(hs, gaps, pairs, noise)}"
        lines[label] = Curve(hs, gaps)
    curves.logarithmic(ax, lines, looks)
    if not any(np.isfinite(line.values).any() for line in lines.values()):
        ax.set_xlim(*hs[[0, -1]])  # matplotlib finds no ticks for a log axis without data
    ax.set(xscale="log", xlabel="$h$", ylabel="largest gap")
    if len(references) == 1:
        ax.set_ylabel(rf"$\max_k \Vert x_k - {references.pop()}\Vert$")
    return legends.finish(ax, legend)


def _largest_gap(run: Run, reference: Run) -> float:
    """The largest gap between two runs, or NaN if either failed."""
    for one in (run, reference):
        gave_up = one.status == "max_steps" and one.settings["tol"] is None  # or else only tol was missed
        if gave_up or one.status in ("diverged", "inner_solve_failed"):
            return np.nan
    return gap_from(run, reference).max()


def _verdict(hs: np.ndarray, gaps: np.ndarray, pairs: list[tuple[Run, Run]], noise: str) -> str:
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
