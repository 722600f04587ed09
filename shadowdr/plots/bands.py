"""The records of sweeps as curves: a median and a band over seeds, and a family over any other axis."""

from collections import Counter
from collections.abc import Mapping

import numpy as np
from matplotlib import cm, colors
from matplotlib.axes import Axes

from dynamics.engine import checks
from dynamics.forms.form import form_of
from shadowdr.analysis.fallbacks import records
from shadowdr.analysis.series import Curve
from shadowdr.plots import styles
from shadowdr.plots.slopes import Slopes
from shadowdr.plots.styles import Look
from shadowdr.plots.sweep_plots import axis_values, scale_for
from shadowdr.sweeping.sweeps import Outcomes, counts_of

_NAMED_VALUES = 6  # up to so many, the colour bar has a tick for each curve


def draw(
    ax: Axes,
    sweeps: Mapping[str, Outcomes],
    name: str,
    against: str,
    band: tuple[float, float] | None,
    slopes: Slopes,
) -> None:
    """Draw the record of this name from each sweep."""
    has_seeds = any("seed" in grid.axes for grid in sweeps.values())
    if band is not None and not has_seeds:
        raise ValueError('A band is over seeds; sweep with over={"seed": range(50)}, or drop band.')
    levels = checks.real_array((0.1, 0.9) if band is None else band, "band")
    if levels.shape != (2,) or not 0 <= levels[0] < levels[1] <= 1:
        raise ValueError("band must be two quantiles from 0 to 1, the lower first, such as (0.1, 0.9).")
    members = {label: _members(grid, name, against) for label, grid in sweeps.items()}
    family = _family_colours(ax, sweeps)
    lines = {}
    looks = {}
    bands = []
    for label, look in styles.looks({label: grid.method for label, grid in sweeps.items()}).items():
        times, values = members[label]
        look["linewidth"] = 1.0
        look["label"] += _endings(sweeps[label], name)
        if family and len(sweeps) == 1:  # there is no other method to tell it from
            look["marker"] = ""
        if family:
            ax.plot([], [], **look | Look(color="0.3"))
        for i, seeds in enumerate(values):
            key = label
            if family:
                key = f"{label} #{i + 1}"
                look = look | Look(label="", color=family[label][i])
            lines[key] = Curve(times[i], _quantile(seeds, 0.5))
            looks[key] = look
            if len(seeds) > 1:
                bands.append([f"{key} at {100 * level:g}%" for level in levels])
                for edge, level in zip(bands[-1], levels, strict=True):
                    lines[edge] = Curve(times[i], _quantile(seeds, level))
                    looks[edge] = Look(label="", color=look["color"], linewidth=0.3, alpha=0.5)
    slopes.draw(ax, lines, looks, {})
    bottom, top = ax.get_ylim()
    for low, high in bands:
        edges = np.clip([lines[low].values, lines[high].values], bottom, top)  # so that infinity shows
        ax.fill_between(lines[low].t, *edges, color=looks[low]["color"], alpha=0.2, lw=0, rasterized=True)
        if np.isinf(lines[high].values).any():  # a band without end must stay open at the top
            ax.set_ylim(bottom, top)
    if bands:
        share = f"{100 * levels[0]:g}–{100 * levels[1]:g}%"
        ax.fill([], [], facecolor="0.85", edgecolor="0.5", lw=0.3, label=f"{share} of seeds; line: median")


def _members(grid: Outcomes, name: str, against: str) -> tuple[np.ndarray, np.ndarray]:
    """The times by member of the family and row, and the values by member, seed and row."""
    if grid.recorded_t is None:
        raise ValueError("This sweep kept no curves; pass it record=, or see how it ended with plots.sweep.")
    if "seed" in grid.axes and np.isnan(grid.recorded_t).any():
        raise ValueError("Some members of this sweep never ran, so it has no median; run it to its end.")
    values = records(grid.recorded)[checks.one_of(name, records(grid.recorded), "quantity")]
    times = grid.recorded_t
    if values.size != times.size:
        raise ValueError(f"The record {name!r} has several numbers at each time; record one number.")
    if against == "steps" and form_of(grid.method).indexed and "h" not in grid.axes:
        times = np.rint((times - times[..., :1]) / form_of(grid.method).h)
    elif against != "t":
        raise ValueError('A sweep is drawn against "t"; or against "steps", for a scheme with one h.')
    counts = counts_of(grid)
    counts.setdefault("seed", 1)
    both = np.array([times.ravel(), values.ravel()], float).reshape(2, *counts.values(), -1)
    both = np.moveaxis(both, 1 + [*counts].index("seed"), -2)
    times, values = both.reshape(2, -1, *both.shape[-2:])
    return times[:, 0], values


def _quantile(seeds: np.ndarray, level: float) -> np.ndarray:
    """NumPy's quantile of each column, in which a member with no value counts as infinite."""
    ranked = np.sort(np.where(np.isnan(seeds), np.inf, seeds), axis=0)
    below, share = divmod(level * (len(seeds) - 1), 1)
    if share == 0:
        return ranked[int(below)]
    return (1 - share) * ranked[int(below)] + share * ranked[int(below) + 1]


def _endings(grid: Outcomes, name: str) -> str:
    """What a label adds of the members that stopped early, or whose record has no value somewhere."""
    endings = grid.status.ravel().copy()
    has_holes = np.isnan(records(grid.recorded)[name]).reshape(len(endings), -1).any(axis=1)
    endings[has_holes & (endings == "finished")] = "with NaN"
    counts = Counter(endings[endings != "finished"])
    return "".join(f", {count} of {len(endings)} {ending}" for ending, count in counts.items())


def _family_colours(ax: Axes, sweeps: Mapping[str, Outcomes]) -> dict[str, list[str]]:
    """Add a colour bar for the axis that is not the seed, if there is one. Returns each sweep's colours."""
    varied = {
        tuple(name for name, count in counts_of(grid).items() if name != "seed" and count > 1)
        for grid in sweeps.values()
    }
    names = varied.pop()
    if varied or len(names) > 1:
        raise ValueError("Curves can show one axis beside the seed, the same in each sweep; sweep fewer.")
    if not names:
        return {}
    places = {}
    for label, grid in sweeps.items():
        places[label], title = axis_values(grid, names[0])
    every = np.unique(np.concatenate([*places.values()]))
    scale = cm.ScalarMappable(cmap=styles.PALETTE)
    scale.set_norm(scale_for(every))
    scale.set_array(every)
    bar = ax.figure.colorbar(scale, ax=ax, label=title)
    if len(every) <= _NAMED_VALUES:
        bar.set_ticks(every.tolist(), labels=[f"{value:.4g}" for value in every])
        bar.minorticks_off()
    return {label: [*map(colors.to_hex, scale.to_rgba(values))] for label, values in places.items()}
