"""Drawing curves of any length, on linear and logarithmic axes."""

from collections.abc import Iterable, Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import LogFormatterSciNotation

from dynamics.runs.run import Run
from shadowdr.analysis.series import Curve, finite, highest_floor, is_negative
from shadowdr.plots import canvas, styles, thinning
from shadowdr.plots.styles import GREY, SHADES, Look, shade

_MARKERS = 50
VECTOR_POINTS = 8000


def looks_of(runs: Mapping[str, Run]) -> dict[str, Look]:
    return styles.looks({label: run.method for label, run in runs.items()})


def marked(n: int, most: int = _MARKERS) -> list[int]:
    """Which of n points get a marker. The first few are among them, since a run moves most at its start."""
    return thinning.spread(np.arange(n), most).tolist()


def series(ax: Axes, t: np.ndarray, values: np.ndarray, look: Look, markers: int = _MARKERS) -> None:
    """Draw values over an increasing variable, with a marker at each unless there are more than `markers`."""
    kept = thinning.extremes(t, values)
    (line,) = ax.plot(t[kept], values[kept], **look)
    drawn = finite(values[kept])
    if len(drawn) <= markers:
        return
    stagger = 0.03 * ((len(ax.lines) - 1) % 3)  # so that curves that coincide both show
    heights = ax.yaxis.get_transform().transform(drawn)
    with np.errstate(over="ignore"):
        is_jagged = np.abs(np.diff(heights)).sum() > 4 * np.ptp(heights)
    if is_jagged:  # markers spaced along it would pile up, so they are spaced along the axis
        places = ax.xaxis.get_transform().transform(t[kept])
        wanted = places[0] + np.arange(stagger, 1, 0.09) * np.ptp(places)
        line.set_markevery(np.searchsorted(places, wanted).tolist())
    else:
        line.set_markevery((stagger, 0.09))


def entries(ax: Axes, t: np.ndarray, rows: np.ndarray, look: Look) -> None:
    """Draw each column of the rows in its own shade of one look."""
    for i, column in enumerate(rows.T):
        series(ax, t, column, shade(look, i), 60)


def key(ax: Axes, names: list[str], looks: Iterable[Look]) -> None:
    """Add legend entries that say which shade is which of the `entries`, unless the shades repeat."""
    if 1 < len(names) <= len(SHADES):
        looks = list(looks)
        sample = max(looks, key=lambda look: look["linewidth"]) | Look(color="black", linestyle="-")
        sample["marker"] = "o" if any(look["marker"] for look in looks) else ""
        for i, name in enumerate(names):
            ax.plot([], [], **shade(sample, i) | Look(label=name))


def path(ax: Axes, points: np.ndarray, look: Look) -> Line2D:
    """Draw a path in the plane or in space. Thinning would cut its corners, so a long one is rasterized."""
    if len(points) <= VECTOR_POINTS:
        return ax.plot(*points.T, markevery=marked(len(points), 3 * _MARKERS), **look)[0]
    for at in range(0, len(points) - 1, VECTOR_POINTS):
        ax.plot(*points[at : at + VECTOR_POINTS + 1].T, rasterized=True, **look | Look(marker="", label=""))
    ax.plot(*points[marked(len(points))].T, **look | Look(linestyle="", label=""))
    return ax.plot(*points[:1].T, **look)[0]


class _LogTicks(LogFormatterSciNotation):
    """Powers of ten; but over a short range of moderate numbers, 2 and not 2 × 10⁰."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        label = super().__call__(x, pos)
        if label and self.axis:
            low, high = sorted(self.axis.get_view_interval())
            if 1e-3 < low < high < min(100 * low, 1e5):
                return f"{x:,g}"
        return label


def logarithmic(ax: Axes, curves: Mapping[str, Curve], looks: Mapping[str, Look]) -> None:
    """Draw curves on a log axis, with zeros and round-off at a marked floor.

    If one is clearly negative, which a floor would hide, the axis is linear.
    """
    if any(map(is_negative, curves.values())):
        for label, curve in curves.items():
            series(ax, curve.t, curve.values, looks[label])
        return
    heights = np.concatenate([curve.values for curve in curves.values()])
    floor = highest_floor(curves.values())
    doubt = next((curve.doubt for curve in curves.values() if curve.doubt and curve.floor == floor), None)
    if not floor:  # it then lies just under the values
        least = min(finite(heights[heights > 0]), default=1e-15)
        floor = max(least / 10, 1e-307)
    ax.set_yscale("log")
    ax.yaxis.set(major_formatter=_LogTicks(), minor_formatter=_LogTicks())
    if not (finite(heights) > floor).any():  # matplotlib would find no range
        ax.set_ylim(floor / 10, floor * 1e3)
    decades = []
    for label, curve in curves.items():
        raised = np.maximum(curve.values, floor)
        series(ax, curve.t, raised, looks[label])
        if finite(raised).size:
            decades.append(np.log10(finite(raised)))
    _cut_off_blow_ups(ax, decades)
    holed = [label for label, curve in curves.items() if not np.isfinite(curve.values).all()]
    canvas.remark(ax, "not drawn where not finite", [label for label in holed if looks[label]["label"]])
    if (heights <= (1e3 * floor if doubt else floor)).any():
        name = f"floor: {doubt or 'zero or round-off'}"
        ax.axhline(floor, color=GREY, linestyle=":", linewidth=0.9, label=name)


def _cut_off_blow_ups(ax: Axes, decades: list[np.ndarray]) -> None:
    """Let curves that blow up leave a log axis at the top, where they would flatten the others."""
    tame = [curve.max() for curve in decades if curve[-1] < curve[0] + 6]
    if tame:
        every = np.concatenate(decades)
        low = every.min()
        high = max(*tame, *(curve[0] for curve in decades))
        top = high + max(3, (high - low) / 3)
        if every.max() > top + 3:
            ax.set_ylim(10 ** (low - 0.05 * (top - low)), 10**top)


def limits(paths: list[np.ndarray], landmarks: list[np.ndarray]) -> np.ndarray:
    """The two corners of a view of the first path, the landmarks, and the other paths unless they run off."""
    core = finite(np.concatenate([paths[0], *landmarks]))
    if not len(core):
        core = np.zeros((1, core.shape[1]))
    low = core.min(0)
    high = core.max(0)
    span = max((high - low).max(), 1e-9 * np.abs(core).max()) or 1.0
    shown = [core]
    for points in map(finite, paths):
        if (points < low - 4 * span).any() or (points > high + 4 * span).any():
            points = np.clip(points, low - span, high + span)
        shown.append(points)
    points = np.concatenate(shown)
    margin = 0.06 * np.ptp(points, axis=0).max()
    if margin <= 6e-11 * np.abs(points).max():
        margin = 0.5
    return np.array([points.min(0) - margin, points.max(0) + margin])
