"""Plots over many runs: the order in h, and sweeps."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, Unpack

import numpy as np
from matplotlib import colors, ticker
from matplotlib.axes import Axes
from matplotlib.collections import Collection
from matplotlib.patches import Patch

from discretizations.schemes import Scheme
from dynamics.engine import checks
from dynamics.engine.types import ArrayLike, ScalarLike
from dynamics.flows import Flow
from dynamics.method import Method
from dynamics.problems.inclusions import Inclusion
from dynamics.runs.run import Run
from dynamics.runs.status import Status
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
from shadowdr.plots import canvas, curves, styles, thinning
from shadowdr.plots.canvas import Handles
from shadowdr.plots.styles import VIOLATION, Look
from shadowdr.sweeping.sweeps import Outcomes, counts_of

_STEPS = tuple(2.0**-k for k in range(1, 8))
_SYMBOLS = {name: rf"$\{name}$" for name in ("tau", "sigma", "theta", "gamma")}
_SYMBOLS |= dict(lam=r"$\lambda$", h="$h$", inertia=r"inertia $\alpha$")
_QUANTITIES = dict(
    rate="observed factor",
    residual="final residual",
    time_to_tol="time to tolerance",
    x="final $x_1$",
    status="status",
)
_STATUS_COLOURS = dict(zip(Status, ("0.92", styles.SKY, "#5C2200", styles.ORANGE, styles.GREEN), strict=True))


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
    ax, looks, handles, halved = canvas.axes(ax), styles.looks(methods), {}, []
    for label, scheme in methods.items():
        own = getattr(scheme, "flow", None)
        limit = own if flow is None and isinstance(own, Flow) else flow
        run = functools.partial(compare, problem, x0, t_end=t_end, **options)
        with progress.shown():
            gaps, errors, size = _gaps(scheme, limit, hs, run)
        verdict = _order(hs, gaps, errors, size, "round-off" if limit is None else "the solver's error")
        halved.append(limit is None)
        name = f"{label} against h/2" if limit is None else label
        handles[f"{name}, {verdict}"] = curves.series(ax, hs, np.maximum(gaps, 1e-16), looks[label])
    time = "t_0 + kh" if options.get("t0") else "kh"
    other = "x^{h/2}_{2k}" if all(halved) else f"x({time})"
    ylabel = "largest gap" if any(halved) and not all(halved) else rf"$\max_k \Vert x_k - {other}\Vert$"
    if not any(np.isfinite(line.get_ydata()).any() for line in ax.lines):
        ax.set(xlim=hs[[0, -1]], ylim=(0.1, 10))  # matplotlib finds no ticks for a log axis without data
    ax.set(xscale="log", yscale="log", xlabel="$h$", ylabel=ylabel)
    return canvas.finish(ax, handles, legend)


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


def _axis(grid: Outcomes, name: str) -> tuple[np.ndarray, str]:
    values = grid.axes[name]
    if name not in ("x0", "z0", "problem"):
        return np.asarray(values), _SYMBOLS.get(name, name.replace("$", r"\$"))
    count = counts_of(grid)[name]
    if name != "problem" and np.size(values) == count:
        return np.ravel(values), f"${name[0]}_0$"
    return np.arange(count), f"index of the {'problem' if name == 'problem' else 'start'}"


def _scale(values: np.ndarray) -> str:
    """The scale of an axis that holds these values: logarithmic, if they are a long geometric series."""
    long = len(values) > 2 and values[0] > 0 and values[-1] > 20 * values[0]
    return "log" if long and np.allclose(np.diff(np.log(values), 2), 0) else "linear"


def sweep(
    grid: Outcomes,
    ax: Axes | None = None,
    *,
    quantity: str | ArrayLike = "rate",
    at: Mapping[str, int] | None = None,
    legend: bool = True,
) -> Axes:
    """A sweep as a curve over one axis, or a heat map over two or over starts in the plane. Returns the axes.

    `quantity` is "rate", "residual", "time_to_tol", "status", "x" (the first coordinate of the end point), or
    an array with the grid's shape. `at` fixes further axes at an index, as in `{"h": 0}`.
    """
    checks.instance(grid, Outcomes, "grid", "what sweep returns")
    counts = counts_of(grid)
    at = {name: 0 for name, n in counts.items() if n == 1 < len(counts)} | dict(at or {})
    fixed = {checks.one_of(name, counts, "axis in at:") for name in at}
    free = [name for name in counts if name not in fixed]
    if not 1 <= len(free) <= 2:
        raise ValueError(
            f"A plot shows one or two axes, but {len(free)} are free; fix others with at={{name: index}}."
        )

    def chosen(array: np.ndarray) -> np.ndarray:
        return array.reshape(*counts.values(), -1)[(*(at.get(name, slice(None)) for name in counts), 0)]

    kind, label, status = "value", "value", chosen(grid.status)
    if isinstance(quantity, str):
        kind, label = quantity, _QUANTITIES[checks.one_of(quantity, _QUANTITIES, "quantity")]
    elif (shape := np.asarray(quantity).shape) != grid.t.shape:
        raise ValueError(f"quantity has shape {shape}, but the grid has shape {grid.t.shape}.")
    if kind == "time_to_tol" and np.isnan(grid.time_to_tol).all():
        raise ValueError("No run met a tolerance; sweep with tol=, a larger one, or more steps.")
    if kind == "status":
        values = np.sum([i * (status == member) for i, member in enumerate(Status)], axis=0)
    else:
        values = chosen(np.asarray(quantity, float) if kind == "value" else getattr(grid, kind))
    if kind in ("x", "residual"):  # a failed run has no limit, and its residual is only where it was stopped
        values = np.where(np.isin(status, ["diverged", "inner_solve_failed"]), np.nan, values)
    ax, starts = canvas.axes(ax), np.asarray(grid.axes[free[0]] if free[0] in ("x0", "z0") else [])
    if len(free) == 1 and starts.size != 2 * counts[free[0]]:
        return canvas.finish(ax, _curve(ax, grid, *_axis(grid, free[0]), values, status, kind, label), legend)
    if len(free) == 1:
        points, labels = starts.reshape(-1, 2), [f"start ${free[0][0]}_{i}$" for i in (1, 2)]
        ax.set_aspect("equal")
    else:
        (across, up), labels = zip(*(_axis(grid, name) for name in free), strict=True)
        points = np.stack(np.meshgrid(across, up, indexing="ij"), -1).reshape(-1, 2)
    ax.set(xlabel=labels[0], ylabel=labels[1])
    return canvas.finish(ax, _map(ax, points, values.ravel(), status.ravel(), kind, label), legend)


def _curve(
    ax: Axes,
    grid: Outcomes,
    along: np.ndarray,
    name: str,
    values: np.ndarray,
    status: np.ndarray,
    kind: str,
    label: str,
) -> Handles:
    ranked = np.argsort(along)[: np.count_nonzero(~np.isnan(along))]
    along, values, status = along[ranked], values[ranked], status[ranked]
    look, title = styles.look(grid.method), grid.method.name
    if kind == "residual":
        handles = curves.logarithmic(ax, {title: (along, values)}, {title: look}, 1e-16)
    else:
        look = look | Look(linestyle="") if kind == "status" else look
        handles = {title: curves.series(ax, along, values, look)}
    if kind == "rate":
        ax.axhline(1, color=styles.GREY, linewidth=0.6, linestyle="--")
    if kind == "status":
        ax.set_yticks(range(len(Status)), [member.replace("_", " ") for member in Status])
    elif (failed := np.flatnonzero(status == "diverged")).size:
        failed = failed[thinning.spread(along[failed], 40)]
        heights = np.full(len(failed), 0.03)
        (handles["diverged"],) = ax.plot(
            along[failed], heights, transform=ax.get_xaxis_transform(), **VIOLATION
        )
    ax.set(xlabel=name, ylabel=label, xscale=_scale(along))
    return handles


def _map(
    ax: Axes, points: np.ndarray, values: np.ndarray, status: np.ndarray, kind: str, label: str
) -> Handles:
    real = np.isfinite(points).all(1)
    points, values, status = points[real], values[real], status[real]
    finite = values[np.isfinite(values)]
    options: dict[str, Any] = dict(cmap="viridis")
    if kind == "status":
        options.update(
            cmap=colors.ListedColormap([*_STATUS_COLOURS.values()]), vmin=-0.5, vmax=len(Status) - 0.5
        )
    elif kind == "residual" and finite.size:
        values, options["norm"] = np.maximum(values, 1e-16), colors.LogNorm()
    elif finite.size and np.ptp(finite) < 1e-3 * np.abs(finite).max():  # or noise would fill the scale
        options |= dict(vmin=finite.min() - 0.01 * abs(finite[0]), vmax=finite.max() + 0.01 * abs(finite[0]))
    (across, i), (up, j) = (np.unique(column, return_inverse=True) for column in points.T)
    image: Collection
    if len(across) * len(up) == len(points):
        table = np.full((len(up), len(across)), np.nan)
        table[j, i] = values
        ax.set(xscale=_scale(across), yscale=_scale(up))
        image = ax.pcolormesh(across, up, table, rasterized=True, **options)
        if min(table.shape) > 1:
            ax.set(xlim=across[[0, -1]], ylim=up[[0, -1]])
    else:
        table, area = None, np.clip(8000 / len(points), 4, 60)
        image = ax.scatter(points[:, 0], points[:, 1], area, values, lw=0, rasterized=area == 4, **options)
    if kind == "status":
        seen = [member for member in Status if (status == member).any()]
        return {m.replace("_", " "): Patch(facecolor=_STATUS_COLOURS[m], edgecolor="0.5") for m in seen}
    bar = ax.figure.colorbar(image, ax=ax, label=label)
    if kind != "residual":
        bar.locator = ticker.MaxNLocator(5)
    handles: Handles = {}
    if finite.size < values.size:
        handles["no value"] = Patch(facecolor="white", edgecolor="0.5")
    crosses_one = (finite < 1 - 1e-9).any() and (finite > 1 + 1e-9).any()
    if kind == "rate" and crosses_one and table is not None and min(table.shape) > 1:
        ax.contour(across, up, table, [1.0], colors=styles.RED, linewidths=1.2)
        handles["observed factor = 1"] = ax.plot([], [], color=styles.RED, linewidth=1.2)[0]
    return handles
