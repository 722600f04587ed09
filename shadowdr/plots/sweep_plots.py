"""How the members of a sweep ended, as a curve or a heat map."""

from collections.abc import Mapping

import numpy as np
from matplotlib import colors, ticker
from matplotlib.axes import Axes
from matplotlib.collections import Collection

from dynamics.engine import checks
from dynamics.engine.types import ArrayLike
from dynamics.forms.form import AnyMethod
from dynamics.runs.status import Status
from shadowdr.analysis.series import Curve
from shadowdr.plots import canvas, curves, legends, styles, thinning
from shadowdr.plots.styles import VIOLATION, Look
from shadowdr.sweeping.grids import STARTS
from shadowdr.sweeping.sweeps import Outcomes, counts_of

_SYMBOLS = {name: rf"$\{name}$" for name in ("tau", "sigma", "theta", "gamma")}
_SYMBOLS |= dict(lam=r"$\lambda$", h="$h$", inertia=r"inertia $\alpha$")
_QUANTITIES = dict(
    rate="observed factor",
    residual="final residual",
    time_to_tol="time to tolerance",
    x="final $x_1$",
    status="status",
)
_STATUS_COLOURS = ["0.92", styles.SKY, "#5C2200", styles.ORANGE, styles.GREEN]
_STATUS_NAMES = [member.replace("_", " ") for member in Status]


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
    for name in at:
        checks.one_of(name, counts, "axis in at:")
    free = [name for name in counts if name not in at]
    if not 1 <= len(free) <= 2:
        raise ValueError(
            f"A plot shows one or two axes, but {len(free)} are free; fix others with at={{name: index}}."
        )
    index = tuple(at.get(name, slice(None)) for name in counts)
    values = _values(grid, quantity).reshape(*counts.values())[index].ravel()
    kind = quantity if isinstance(quantity, str) else "value"
    ax = canvas.axes(ax)
    name = free[0]
    if len(free) == 2:
        (across, xlabel), (up, ylabel) = (axis_values(grid, name) for name in free)
        ax.set(xlabel=xlabel, ylabel=ylabel)
        _draw_map(ax, np.repeat(across, len(up)), np.tile(up, len(across)), values, kind)
    elif name in STARTS and np.size(grid.axes[name]) == 2 * len(values):
        ax.set(xlabel=f"start ${name[0]}_1$", ylabel=f"start ${name[0]}_2$", aspect="equal")
        across, up = np.reshape(grid.axes[name], (-1, 2)).T
        _draw_map(ax, across, up, values, kind)
    else:
        along, xlabel = axis_values(grid, name)
        ax.set(xlabel=xlabel, ylabel=_QUANTITIES.get(kind, kind))
        diverged = (grid.status == "diverged").reshape(*counts.values())[index]
        _draw_curve(ax, grid.method, along, values, diverged, kind)
    return legends.finish(ax, legend)


def _values(grid: Outcomes, quantity: str | ArrayLike) -> np.ndarray:
    """The quantity as one number for each member. A status is its place among the statuses."""
    if not isinstance(quantity, str):
        values = np.asarray(quantity, float)
        if values.shape != grid.t.shape:
            raise ValueError(f"quantity has shape {values.shape}, but the grid has shape {grid.t.shape}.")
        return values
    checks.one_of(quantity, _QUANTITIES, "quantity")
    if quantity == "status":
        return np.argmax([grid.status == member for member in Status], axis=0)
    values = getattr(grid, quantity).reshape(*grid.t.shape, -1)[..., 0]
    if quantity == "time_to_tol" and np.isnan(values).all():
        raise ValueError("No run met a tolerance; sweep with tol=, a larger one, or more steps.")
    if quantity in ("x", "residual"):  # a failed run has no limit, and its residual is only where it stopped
        return np.where(np.isin(grid.status, ["diverged", "inner_solve_failed"]), np.nan, values)
    return values


def axis_values(grid: Outcomes, name: str) -> tuple[np.ndarray, str]:
    """A number for each place on an axis of the sweep, and a label for those numbers."""
    values = grid.axes[name]
    count = counts_of(grid)[name]
    if name == "problem":
        return np.arange(count), "index of the problem"
    if name not in STARTS:
        return np.asarray(values), _SYMBOLS.get(name, styles.escaped(name))
    if np.size(values) == count:
        return np.ravel(values), f"${name[0]}_0$"
    return np.arange(count), "index of the start"


def scale_for(values: np.ndarray) -> str:
    """The scale of an axis that holds these values: logarithmic, if they span far and crowd less on it."""
    values = np.unique(values)
    if len(values) < 3 or not 0 < 20 * values[0] < values[-1]:
        return "linear"
    logs = np.log(values)
    if np.diff(logs).min() / np.ptp(logs) > np.diff(values).min() / np.ptp(values):
        return "log"
    return "linear"


def _draw_curve(
    ax: Axes, method: AnyMethod, along: np.ndarray, values: np.ndarray, diverged: np.ndarray, kind: str
) -> None:
    ranked = np.argsort(along)[: np.count_nonzero(~np.isnan(along))]
    failed = np.sort(along[diverged & ~np.isnan(along)])
    line = Curve(along[ranked], values[ranked], 1e-16)
    looks = styles.looks({method.name: method})
    ax.set_xscale(scale_for(line.t))
    if kind == "status":
        curves.series(ax, line.t, line.values, looks[method.name] | Look(linestyle=""))
        ax.set_yticks(range(len(Status)), _STATUS_NAMES)
        return
    if kind == "residual":
        curves.logarithmic(ax, {method.name: line}, looks)
    else:
        curves.series(ax, line.t, line.values, looks[method.name])
    if kind == "rate":
        ax.axhline(1, color=styles.GREY, linewidth=0.6, linestyle="--")
    if failed.size:
        failed = failed[thinning.spread(failed, 40)]
        heights = np.full(len(failed), 0.03)
        ax.plot(failed, heights, transform=ax.get_xaxis_transform(), **VIOLATION | Look(label="diverged"))


def _draw_map(ax: Axes, across: np.ndarray, up: np.ndarray, values: np.ndarray, kind: str) -> None:
    """Draw values at points of the plane: as cells if the points form a grid, and else as dots."""
    across, up, values = np.array([across, up, values])[:, np.isfinite(across) & np.isfinite(up)]
    finite = values[np.isfinite(values)]
    palette: colors.Colormap | str = "viridis"
    norm = colors.Normalize()
    if kind == "status":
        palette = colors.ListedColormap(_STATUS_COLOURS)
        norm = colors.Normalize(-0.5, len(Status) - 0.5)
    elif kind == "residual" and finite.size:
        values = np.maximum(values, 1e-16)
        norm = colors.LogNorm()
    elif finite.size and np.ptp(finite) < 1e-3 * np.abs(finite).max():  # or noise would fill the scale
        margin = 0.01 * abs(finite[0])
        norm = colors.Normalize(finite.min() - margin, finite.max() + margin)
    columns, i = np.unique(across, return_inverse=True)
    rows, j = np.unique(up, return_inverse=True)
    image: Collection
    if len(columns) * len(rows) == len(values):
        table = np.full((len(rows), len(columns)), np.nan)
        table[j, i] = values
        ax.set(xscale=scale_for(columns), yscale=scale_for(rows))
        image = ax.pcolormesh(columns, rows, table, cmap=palette, norm=norm, rasterized=True)
        if min(table.shape) > 1:
            ax.set(xlim=columns[[0, -1]], ylim=rows[[0, -1]])
            if kind == "rate" and (finite < 1 - 1e-9).any() and (finite > 1 + 1e-9).any():
                ax.contour(columns, rows, table, [1.0], colors=styles.RED, linewidths=1.2)
                ax.plot([], [], color=styles.RED, linewidth=1.2, label="observed factor = 1")
    else:
        area = np.clip(8000 / len(values), 4, 60)
        image = ax.scatter(across, up, area, values, cmap=palette, norm=norm, lw=0, rasterized=area == 4)
    if kind == "status":
        for code in np.unique(values).astype(int):
            ax.fill([], [], facecolor=_STATUS_COLOURS[code], edgecolor="0.5", label=_STATUS_NAMES[code])
        return
    bar = ax.figure.colorbar(image, ax=ax, label=_QUANTITIES.get(kind, kind))
    if kind != "residual":
        bar.locator = ticker.MaxNLocator(5)
    if finite.size < values.size:
        ax.fill([], [], facecolor="white", edgecolor="0.5", label="no value")
