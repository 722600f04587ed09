"""Plots over many runs: the order in h, and sweeps."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import colors, ticker
from matplotlib.patches import Patch

from discretizations.schemes import Scheme
from dynamics.engine import checks
from dynamics.runs.status import Status
from shadowdr.comparison import compare, read_schemes
from shadowdr.plots import canvas, curves, styles, thinning
from shadowdr.plots.canvas import Handles
from shadowdr.plots.histories import VIOLATION
from shadowdr.sweeps import Sweep

_STEPS = tuple(2.0**-k for k in range(1, 8))
_SYMBOLS = dict(
    lam=r"$\lambda$",
    h="$h$",
    tau=r"$\tau$",
    sigma=r"$\sigma$",
    theta=r"$\theta$",
    gamma=r"$\gamma$",
    inertia=r"inertia $\alpha$",
)
_QUANTITIES = dict(
    rate="observed factor",
    residual="final residual",
    time_to_tol="time to tolerance",
    x="final $x_1$",
    status="status",
)
_STATUS_COLOURS = dict(zip(Status, ("0.92", styles.SKY, "#5C2200", styles.ORANGE, styles.GREEN), strict=True))


def order(
    schemes: Any,
    problem: Any,
    x0: Any = None,
    ax: Any = None,
    *,
    hs: Any = _STEPS,
    t_end: float = 5.0,
    legend: bool = True,
    **options: Any,
) -> Any:
    """Each derived scheme's largest gap to its own flow against h, with the fitted order. Returns the axes.

    The fit is over the smaller half of `hs`. Other options go to `compare`.
    """
    schemes, hs = read_schemes(schemes), np.sort(checks.real_array(hs, "hs").ravel())
    if len(set(hs)) < 2 or not all(isinstance(s, Scheme) and hasattr(s, "flow") for s in schemes.values()):
        raise ValueError(
            "order needs two or more steps in hs, and schemes derived from a flow; see discretize."
        )
    ax, looks, handles, fitted = canvas.axes(ax), styles.looks(schemes), {}, max(2, (len(hs) + 1) // 2)
    for label, scheme in schemes.items():
        runs = compare(
            problem, x0, t_end=t_end, schemes=[scheme.replace(h=h) for h in hs], flow=scheme.flow, **options
        )
        gaps = np.array([gap.max() for gap in runs.gaps.values()])
        measurable = gaps[:fitted].min() > 1e-9 * np.abs(runs.flow.x).max()
        slope = np.polyfit(np.log(hs[:fitted]), np.log(gaps[:fitted]), 1)[0] if measurable else None
        verdict = "exact to the solver's error" if slope is None else f"order {slope:.2f}"
        handles[f"{label}, {verdict}"] = curves.series(ax, hs, np.maximum(gaps, 1e-16), looks[label])
    ax.set(xscale="log", yscale="log", xlabel="$h$", ylabel=r"$\max_k \Vert x_k - x(kh)\Vert$")
    return canvas.finish(ax, handles, legend)


def _axis(grid: Sweep, name: str) -> tuple[np.ndarray, str]:
    values = grid.axes[name]
    if name in ("x0", "z0", "problem"):
        scalar = name != "problem" and values.size == len(values)
        return (
            (values.ravel(), f"${name[0]}_0$")
            if scalar
            else (np.arange(len(values)), f"index of the {name.replace(name[0] + '0', 'start')}")
        )
    return values, _SYMBOLS.get(name, name.replace("$", r"\$"))


def _geometric(values: np.ndarray) -> bool:
    return (
        len(values) > 2
        and values[0] > 0
        and values[-1] > 20 * values[0]
        and np.allclose(np.diff(np.log(values), 2), 0)
    )


def sweep(
    grid: Sweep,
    ax: Any = None,
    *,
    quantity: Any = "rate",
    at: Mapping[str, int] | None = None,
    legend: bool = True,
) -> Any:
    """A sweep as a curve over one axis, or a heat map over two or over starts in the plane. Returns the axes.

    `quantity` is "rate", "residual", "time_to_tol", "status", "x" (the first coordinate of the end point), or
    an array with the grid's shape. `at` fixes further axes at an index, as in `{"h": 0}`.
    """
    checks.instance(grid, Sweep, "grid", "what sweep returns")
    counts = {
        name: np.size(v) // grid.x[(0,) * grid.t.ndim].size if name in ("x0", "z0") else len(v)
        for name, v in grid.axes.items()
    }
    at = {name: 0 for name, n in counts.items() if n == 1 < len(counts)} | dict(at or {})
    free = [
        name for name in counts if name not in {checks.one_of(name, counts, "axis in at:") for name in at}
    ]
    if not 1 <= len(free) <= 2:
        raise ValueError(
            f"A plot shows one or two axes, but {len(free)} are free; fix others with at={{name: index}}."
        )

    def chosen(array: np.ndarray) -> np.ndarray:
        return array.reshape(*counts.values(), -1)[(*(at.get(name, slice(None)) for name in counts), 0)]

    named = isinstance(quantity, str)
    label = _QUANTITIES[checks.one_of(quantity, _QUANTITIES, "quantity")] if named else "value"
    if not named and np.shape(quantity) != grid.t.shape:
        raise ValueError(f"quantity has shape {np.shape(quantity)}, but the grid has shape {grid.t.shape}.")
    kind, status = quantity if named else "value", chosen(grid.status)
    if kind == "time_to_tol" and np.isnan(grid.time_to_tol).all():
        raise ValueError("No run met a tolerance; sweep with tol=, a larger one, or more steps.")
    if kind == "status":
        values = np.sum([i * (status == member) for i, member in enumerate(Status)], axis=0)
    else:
        values = chosen(getattr(grid, quantity) if named else np.asarray(quantity, float))
        # A failed run has no limit, and its residual is only where it was stopped.
        values = np.where(
            np.isin(status, ["diverged", "inner_solve_failed"]) & (kind in ("x", "residual")), np.nan, values
        )
    ax, starts = canvas.axes(ax), grid.axes[free[0]]
    if len(free) == 1 and not (
        free[0] in ("x0", "z0") and np.shape(starts)[-1:] == (2,) and np.ndim(starts) > 1
    ):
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
    ax: Any, grid: Sweep, along: np.ndarray, name: str, values: Any, status: Any, kind: str, label: str
) -> Handles:
    ranked = np.argsort(along)[: np.count_nonzero(~np.isnan(along))]
    along, values, status = along[ranked], values[ranked], status[ranked]
    look, title = styles.look(grid.method), grid.method.name
    if kind == "residual":
        handles = curves.logarithmic(ax, {title: (along, values)}, {title: look}, 1e-16)
    else:
        handles = {
            title: curves.series(ax, along, values, look | (dict(linestyle="") if kind == "status" else {}))
        }
    if kind == "rate":
        ax.axhline(1, color=styles.GREY, linewidth=0.6, linestyle="--")
    if kind == "status":
        ax.set_yticks(range(len(Status)), [member.replace("_", " ") for member in Status])
    elif (failed := np.flatnonzero(status == "diverged")).size:
        failed = failed[thinning.spread(along[failed], 40)]
        handles["diverged"] = ax.plot(
            along[failed], 0 * failed + 0.03, transform=ax.get_xaxis_transform(), **VIOLATION
        )[0]
    ax.set(xlabel=name, ylabel=label, xscale="log" if _geometric(along) else "linear")
    return handles


def _map(
    ax: Any, points: np.ndarray, values: np.ndarray, status: np.ndarray, kind: str, label: str
) -> Handles:
    real = np.isfinite(points).all(1)
    points, values, status = points[real], values[real], status[real]
    finite = values[np.isfinite(values)]
    options: dict[str, Any] = dict(cmap="viridis")
    if kind == "status":
        options = dict(
            cmap=colors.ListedColormap([*_STATUS_COLOURS.values()]), vmin=-0.5, vmax=len(Status) - 0.5
        )
    elif kind == "residual" and finite.size:
        values, options["norm"] = np.maximum(values, 1e-16), colors.LogNorm()
    elif finite.size and np.ptp(finite) < 1e-3 * np.abs(finite).max():  # or noise would fill the scale
        options |= dict(vmin=finite.min() - 0.01 * abs(finite[0]), vmax=finite.max() + 0.01 * abs(finite[0]))
    (across, i), (up, j) = (np.unique(column, return_inverse=True) for column in points.T)
    if len(across) * len(up) == len(points):
        table = np.full((len(up), len(across)), np.nan)
        table[j, i] = values
        ax.set(xscale="log" if _geometric(across) else "linear", yscale="log" if _geometric(up) else "linear")
        image = ax.pcolormesh(across, up, table, rasterized=True, **options)
        if min(table.shape) > 1:
            ax.set(xlim=across[[0, -1]], ylim=up[[0, -1]])
    else:
        table, area = None, np.clip(8000 / len(points), 4, 60)
        image = ax.scatter(*points.T, c=values, s=area, linewidths=0, rasterized=area == 4, **options)
    if kind == "status":
        return {
            member.replace("_", " "): Patch(facecolor=c, edgecolor="0.5")
            for member, c in _STATUS_COLOURS.items()
            if (status == member).any()
        }
    bar = ax.figure.colorbar(image, ax=ax, label=label)
    if kind != "residual":
        bar.locator = ticker.MaxNLocator(5)
    handles: Handles = (
        {"no value": Patch(facecolor="white", edgecolor="0.5")} if finite.size < values.size else {}
    )
    if (
        kind == "rate"
        and table is not None
        and min(table.shape) > 1
        and finite.size
        and finite.min() < 1 - 1e-9 < 1 + 1e-9 < finite.max()
    ):
        ax.contour(across, up, table, [1.0], colors=styles.RED, linewidths=1.2)
        handles["observed factor = 1"] = ax.plot([], [], color=styles.RED, linewidth=1.2)[0]
    return handles
