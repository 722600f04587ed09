"""Curves on log or log-log axes, with fitted slopes and with slopes to compare them with."""

import itertools
from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes

from dynamics.engine import checks
from dynamics.engine.types import ArrayLike
from shadowdr.analysis.series import Curve, highest_floor
from shadowdr.plots import curves
from shadowdr.plots.power_laws import Power, fitted_power
from shadowdr.plots.styles import GREY, Look

_DASHES = ((0, (6, 3)), (0, (2.5, 2)), (0, (8, 2, 1, 2)))


class Slopes:
    """The options `loglog`, `fit` and `slopes` of `plots.curve`, checked."""

    def __init__(self, loglog: bool, fit: bool | tuple[float, float], slopes: ArrayLike):
        self.loglog = loglog
        self.shows_fits = fit is not False
        self.stretch = _read_stretch(fit, loglog)
        self.exponents = []
        if np.asarray(slopes).size:
            self.exponents = checks.real_array(slopes, "slopes").ravel().tolist()

    def draw(
        self,
        ax: Axes,
        lines: dict[str, Curve],
        looks: Mapping[str, Look],
        noisy: Mapping[str, np.ndarray | bool],
    ) -> None:
        """Draw the lines, and cut them to what was drawn. Fits skip `noisy` rows and unlabelled lines."""
        fits = {}
        if self.loglog:
            ax.set_xscale("log")
            floor = highest_floor(lines.values())
            for label, line in lines.items():
                noise = np.where(noisy.get(label, False), np.inf, floor)
                if looks[label]["label"] and (
                    power := fitted_power(line.t, line.values, noise, self.stretch)
                ):
                    fits[label] = power
                lines[label] = _without_start(line)
        curves.logarithmic(ax, lines, looks)
        if ax.get_yscale() == "log":
            if self.shows_fits:
                _draw_fits(ax, fits, looks)
            _draw_slopes(ax, self.exponents, lines, fits)


def _read_stretch(fit: bool | tuple[float, float], loglog: bool) -> np.ndarray | None:
    if isinstance(fit, bool):
        return None
    stretch = np.asarray(checks.real_array(fit, "fit", infinite=True))
    if stretch.shape != (2,) or not stretch[0] < stretch[1]:
        raise ValueError("fit must be True, False, or a stretch of the horizontal axis, such as (100, 1000).")
    if not loglog:
        raise ValueError("Slopes are fitted on log-log axes; pass loglog=True, or drop fit.")
    return stretch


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
