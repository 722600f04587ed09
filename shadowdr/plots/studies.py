"""Plots over many runs: the order in h, and sweeps."""

import functools
from collections.abc import Callable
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
    Overlay,
    Several,
    compare,
    extent,
    gap_error,
    gap_from,
    read_schemes,
)
from shadowdr.display import progress
from shadowdr.plots import canvas, curves, legends, styles

_STEPS = tuple(2.0**-k for k in range(1, 8))


class Starts(Options, total=False):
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
    **options: Unpack[Starts],
) -> Axes:
    """Each scheme's largest gap to a flow against h, with the fitted order. Returns the axes.

    The flow is `flow`, or else the one that the scheme was derived from. A scheme of your own needs a field
    `h`, the time that a step takes. Without `flow`, it is measured against itself at h/2, which shows its
    order but not which flow it follows.

    The fit is over the smaller half of `hs`. A run that fails is left out. Other options go to `compare`.
    """
    methods, hs = read_schemes(schemes), np.unique(checks.real_array(hs, "hs"))
    if len(hs) < 2:
        raise ValueError("order needs two or more different steps in hs.")
    for label, method in methods.items():
        if not (isinstance(method, Scheme) and "h" in method.parameters):
            raise ValueError(
                f"order varies h, the time that a step takes, and {label} has none. Pass a scheme with a "
                "field h; discretize derives one from a flow."
            )
    ax, looks, halved = canvas.axes(ax), styles.looks(methods), []
    for label, scheme in methods.items():
        own = getattr(scheme, "flow", None)
        limit = own if flow is None and isinstance(own, Flow) else flow
        run = functools.partial(compare, problem, x0, t_end=t_end, **options)
        with progress.shown():
            gaps, errors, size = _gaps(scheme, limit, hs, run)
        verdict = _order(hs, gaps, errors, size, "round-off" if limit is None else "the solver's error")
        halved.append(limit is None)
        name = f"{label} against h/2" if limit is None else label
        looks[label]["label"] = styles.escaped(f"{name}, {verdict}")
        curves.series(ax, hs, np.maximum(gaps, 1e-16), looks[label])
    time = "t_0 + kh" if options.get("t0") else "kh"
    other = "x^{h/2}_{2k}" if all(halved) else f"x({time})"
    ylabel = "largest gap" if any(halved) and not all(halved) else rf"$\max_k \Vert x_k - {other}\Vert$"
    if not any(np.isfinite(line.get_ydata()).any() for line in ax.lines):
        ax.set(xlim=hs[[0, -1]], ylim=(0.1, 10))  # matplotlib finds no ticks for a log axis without data
    ax.set(xscale="log", yscale="log", xlabel="$h$", ylabel=ylabel)
    return legends.finish(ax, legend)


def _gaps(
    scheme: Method, flow: Flow | None, hs: np.ndarray, run: Callable[..., Overlay[Run]]
) -> tuple[np.ndarray, np.ndarray, float]:
    """The largest gap at each h, or NaN if a run failed; their errors; and how far x moves on the finest."""
    steps = hs if flow is not None else np.union1d(hs, hs / 2)
    runs = run(schemes={str(h): scheme.replace(h=h) for h in steps}, flow=False if flow is None else flow)
    pairs = [(runs[str(h)], runs[str(h / 2)] if flow is None else runs.flow) for h in hs]
    gaps = [np.nan if any(map(_failed, pair)) else gap_from(*pair).max() for pair in pairs]
    errors = [gap_error(*pair, gap) for pair, gap in zip(pairs, gaps, strict=True)]
    return np.array(gaps), np.array(errors), extent(pairs[0][1])


def _failed(run: Run) -> bool:
    """With `tol`, the status max_steps only says that it was not met."""
    gave_up = run.status == "max_steps" and run.settings["tol"] is None
    return gave_up or run.status in ("diverged", "inner_solve_failed")


def _order(hs: np.ndarray, gaps: np.ndarray, errors: np.ndarray, size: float, noise: str) -> str:
    fitted = slice(max(2, (len(hs) + 1) // 2))
    if not np.isfinite(gaps[fitted]).all():
        return "no order, as a run failed"
    if gaps[fitted].min() <= 1e-9 * size:
        return f"exact to {noise}"
    if (gaps < 20 * errors)[fitted].any():
        return f"no order, as the gaps are near {noise}"
    slope = np.polyfit(np.log(hs[fitted]), np.log(gaps[fitted]), 1)[0]
    return f"order {slope:z.2f}".replace("-", "−")
