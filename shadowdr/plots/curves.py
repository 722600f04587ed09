"""Drawing curves of any length, on linear and logarithmic axes."""

from collections.abc import Iterable, Mapping
from typing import TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import LogFormatterSciNotation

from dynamics.engine import checks
from dynamics.engine.types import ArrayLike
from dynamics.runs.run import Run
from shadowdr.analysis.comparison import Overlay, Several, all_runs, labelled
from shadowdr.plots import canvas, thinning
from shadowdr.plots.canvas import Handles
from shadowdr.plots.styles import GREY, SHADES, Look, looks, shade

_MARKERS = 50
VECTOR_POINTS = 8000
Runs: TypeAlias = Overlay[Run] | Several[Run]
Curve: TypeAlias = tuple[np.ndarray, np.ndarray]
_RUNS = "a result, a comparison, or a list or dict of results"


def results_of(data: Runs) -> dict[str, Run]:
    """The results, for a plot that needs their states."""
    results = labelled_runs(data)
    if any(run.recorded is not None for run in results.values()):
        raise ValueError(
            "A run with record= has only its end states; draw its record with result.plot() or plots.curve."
        )
    return results


def labelled_runs(data: Runs) -> dict[str, Run]:
    """The results, by label, in a comparison, a result, a list or a dict."""
    if isinstance(data, Overlay):
        return all_runs(data)
    data = [data] if isinstance(data, Run) else data
    checks.instance(data, Iterable, "What to plot", _RUNS)
    runs = list(data.values() if isinstance(data, Mapping) else data)
    for run in runs or [None]:
        checks.instance(run, Run, "What to plot", _RUNS)
    return labelled(data, runs, [run.method for run in runs])


def round_off(sizes: Iterable[float]) -> float:
    """The largest of the levels of round-off that are known."""
    return max((size for size in sizes if np.isfinite(size)), default=0.0)


def looks_of(results: Mapping[str, Run]) -> dict[str, Look]:
    return looks({label: result.method for label, result in results.items()})


def marked(n: int, most: int = _MARKERS) -> list[int]:
    """Which of n points get a marker. The first few are among them, since a run moves most at its start."""
    return thinning.spread(np.arange(n), most).tolist()


def series(ax: Axes, t: ArrayLike, values: ArrayLike, look: Look, markers: int = _MARKERS) -> Line2D:
    """A curve over an increasing variable."""
    t, values = np.asarray(t), np.asarray(values)
    kept = thinning.extremes(t, values)
    # On a dense curve markers are spread out, and staggered so that curves that coincide both show.
    # Their spacing is measured along the drawn line, so it suits either scale.
    every = 1 if np.isfinite(values[kept]).sum() <= markers else (0.03 * (len(ax.lines) % 3), 0.09)
    return ax.plot(t[kept], values[kept], markevery=every, **look)[0]


def entries(ax: Axes, t: ArrayLike, rows: np.ndarray, look: Look, markers: int = _MARKERS) -> Line2D:
    """A curve for each column, each in its own shade of one look. Returns the first."""
    return [series(ax, t, column, shade(look, i), markers) for i, column in enumerate(rows.T)][0]


def key(ax: Axes, names: list[str], looks: Iterable[Look]) -> Handles:
    """Legend entries that say which shade is which of the `entries`, unless the shades repeat."""
    if not 1 < len(names) <= SHADES:
        return {}
    looks = list(looks)
    sample = max(looks, key=lambda look: look["linewidth"]) | Look(color="black", linestyle="-")
    sample["marker"] = "o" if any(look["marker"] for look in looks) else ""
    return {canvas.Math(name): ax.plot([], [], **shade(sample, i))[0] for i, name in enumerate(names)}


def path(ax: Axes, points: np.ndarray, look: Look) -> Line2D:
    """A curve in the plane or in space. Thinning one would cut its corners, so a long one is rasterized."""
    if len(points) <= VECTOR_POINTS:
        return ax.plot(*points.T, markevery=marked(len(points), 3 * _MARKERS), **look)[0]
    for at in range(0, len(points) - 1, VECTOR_POINTS):
        ax.plot(*points[at : at + VECTOR_POINTS + 1].T, rasterized=True, **look | Look(marker=""))
    ax.plot(*points[marked(len(points))].T, **look | Look(linestyle=""))
    return ax.plot(*points[:1].T, **look)[0]


class _LogTicks(LogFormatterSciNotation):
    """Powers of ten; but over a short range of moderate numbers, 2 and not 2 × 10⁰."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        label = super().__call__(x, pos)
        low, high = sorted(self.axis.get_view_interval()) if self.axis else (0, 0)
        return f"{x:,g}" if label and 1e-3 < low < high < min(100 * low, 1e5) else label


def logarithmic(
    ax: Axes, curves: Mapping[str, Curve], styles: Mapping[str, Look], round_off: float
) -> Handles:
    """Curves on a log axis, with zeros and round-off at a marked floor.

    Where the level of round-off is unknown, and given as 0, the floor lies just under the other values.
    """
    heights = np.concatenate([values for _, values in curves.values()])
    floor = 0.0
    if (heights <= round_off).any():
        positive = heights[(heights > 0) & np.isfinite(heights)]
        floor = round_off or (max(positive.min() / 10, 1e-307) if positive.size else 1e-16)
    ax.set_yscale("log")
    ax.yaxis.set(major_formatter=_LogTicks(), minor_formatter=_LogTicks())
    if floor and (heights <= floor).all():
        ax.set_ylim(floor / 10, floor * 1e3)
    handles: Handles = {k: series(ax, t, np.maximum(v, floor), styles[k]) for k, (t, v) in curves.items()}
    _let_fly(ax, [np.maximum(values[np.isfinite(values)], floor) for _, values in curves.values()])
    if not np.isfinite(heights).any():
        ax.set_ylim(0.1, 10)  # matplotlib finds no ticks for a log axis without data
    if holed := [label for label, (_, values) in curves.items() if not np.isfinite(values).all()]:
        handles |= canvas.remark(ax, f"not drawn where not finite: {', '.join(holed)}")
    if floor:
        handles["floor: zero or round-off"] = ax.axhline(floor, color=GREY, linestyle=":", linewidth=0.9)
    return handles


def _let_fly(ax: Axes, heights: list[np.ndarray]) -> None:
    """Let curves that blow up leave a log axis at the top, where they would flatten the others."""
    decades = [np.log10(values) for values in heights if len(values)]
    tame = [d.max() for d in decades if d[-1] < d[0] + 6]
    if tame and len(tame) < len(decades):
        low, high = min(d.min() for d in decades), max(*tame, *(d[0] for d in decades))
        top = high + max(3, (high - low) / 3)
        if max(d.max() for d in decades) > top + 3:
            ax.set_ylim(10 ** (low - 0.05 * (top - low)), 10**top)


def escape(points: np.ndarray, low: np.ndarray, high: np.ndarray) -> int | None:
    """How many points to draw of a curve that leaves the picture for good: its swings would fill it."""
    inside = np.flatnonzero(((points >= low) & (points <= high)).all(1))
    return None if not len(inside) or inside[-1] + 3 >= len(points) else int(inside[-1]) + 3


def view(clouds: list[np.ndarray], anchors: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Limits for each coordinate. A curve that runs away from the first is let off the picture."""
    clouds = [cloud[np.isfinite(cloud).all(1)] for cloud in clouds]
    core = np.concatenate([clouds[0], *(points[np.isfinite(points).all(1)] for points in anchors)])
    core = core if len(core) else np.zeros((1, core.shape[1]))
    low, high = core.min(0), core.max(0)
    span = max((high - low).max(), 1e-9 * np.abs(core).max()) or 1.0

    def tamed(cloud: np.ndarray) -> np.ndarray:
        far = (cloud < low - 4 * span).any() or (cloud > high + 4 * span).any()
        return np.clip(cloud, low - span, high + span) if far else cloud

    points = np.concatenate([core, *map(tamed, clouds)])
    low, high = points.min(0), points.max(0)
    margin = 0.06 * (high - low).max() if (high - low).max() > 1e-9 * np.abs(points).max() else 0.5
    return low - margin, high + margin
