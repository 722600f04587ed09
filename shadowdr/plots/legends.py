"""Legends that cover no data, and the room for them in a figure that has no layout engine."""

import math
import textwrap
from collections.abc import Mapping

import matplotlib as mpl
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.figure import Figure, SubFigure
from matplotlib.font_manager import FontProperties
from matplotlib.gridspec import GridSpec
from matplotlib.layout_engine import ConstrainedLayoutEngine, TightLayoutEngine
from matplotlib.legend import Legend
from matplotlib.lines import Line2D
from matplotlib.transforms import Bbox

from shadowdr.plots import canvas, styles

_NAMED_RUNS = 5  # of a crowd
_LEAST = 0.3  # of its height, that a panel keeps however tall the legends are
_TICKS_AND_LABEL = 3.8  # lines of text under a panel


def legend(owner: Axes | Figure | SubFigure) -> Legend | None:
    """A legend above some axes or below a figure, where it covers no data, in as few rows as fit.

    A title stays above it. In a figure with no layout engine, the margins are widened to make room.
    Of more than 16 runs, it names five and counts the others.
    """
    entries: dict[str, Artist] = {}
    for ax in [owner] if isinstance(owner, Axes) else owner.axes:
        for artist, label in zip(*ax.get_legend_handles_labels(), strict=True):
            entries.setdefault(label, artist)
    if not entries:
        return None
    runs = [label for label, artist in entries.items() if styles.is_run(artist)]
    if len(runs) > styles.CROWD:
        for i in np.setdiff1d(range(len(runs)), np.linspace(0, len(runs) - 1, _NAMED_RUNS).round()):
            del entries[runs[i]]
        entries[f"{len(runs) - _NAMED_RUNS} runs between these"] = Line2D([], [], linestyle="")
    return place(owner, entries)


def place(owner: Axes | Figure | SubFigure, entries: Mapping[str, Artist]) -> Legend:
    """Add a legend of these artists, by their labels, as `legend` does."""
    figure = canvas.figure_of(owner)
    engine = figure.get_layout_engine()
    has_layout = isinstance(engine, ConstrainedLayoutEngine | TightLayoutEngine)
    width = 0.98 * owner.bbox.width
    with canvas.on_agg(figure):
        if isinstance(owner, Axes):
            if has_layout and (cell := owner.get_subplotspec()):
                # The layout has yet to widen the axes, to about their share of the figure less their labels.
                share = owner.figure.bbox.width * len(cell.colspan) / cell.get_gridspec().ncols
                width = max(width, share - _pixels(figure, _TICKS_AND_LABEL, "axes.labelsize"))
            box = _fitted(
                owner, entries, width, loc="lower center", bbox_to_anchor=(0.5, 1), borderaxespad=0.2
            )
            _lift_title(owner)
            if not has_layout:
                _make_room_above(figure, owner, box)
        elif isinstance(engine, ConstrainedLayoutEngine):
            box = _fitted(owner, entries, width, loc="outside lower center")
        else:
            box = _fitted(owner, entries, width, loc="lower center")
            if not has_layout and owner is figure:
                need = box.get_window_extent().y1 + _pixels(figure, _TICKS_AND_LABEL, "axes.labelsize")
                _widen_margins(figure, bottom=need / figure.bbox.height)
    return box


def finish(ax: Axes, with_legend: bool) -> Axes:
    """End a plot: add its legend if one is wanted, and give back the axes."""
    if with_legend:
        legend(ax)
    return ax


def _fitted(
    owner: Axes | Figure | SubFigure, entries: Mapping[str, Artist], width: float, **where: object
) -> Legend:
    """The legend of fewest rows that is at most so many pixels wide. A tall one is set smaller."""
    size = _points("legend.fontsize")
    for rows in range(1, len(entries) + 1):
        if rows == 3 and size > 7:
            size = max(7, 0.8 * size)
        box = owner.legend(  # type: ignore[call-overload]
            entries.values(),
            ["-"] * len(entries),
            ncols=math.ceil(len(entries) / rows),
            fontsize=size,
            frameon=False,
            columnspacing=1.1,
            labelspacing=0.3,
            handlelength=1.8,
            handletextpad=0.5,
            **where,
        )
        for text, label in zip(box.get_texts(), entries, strict=True):
            if not canvas.FORMULA.search(label):
                label = textwrap.fill(label, 45)
            canvas.write(text, label)
        if box.get_window_extent().width <= width or rows == len(entries):
            break
        box.remove()
    return box


class _OnLegend:
    """A locator that keeps some axes on the legend of others."""

    def __init__(self, ax: Axes):
        self.ax = ax

    def __call__(self, _: Artist, renderer: RendererBase | None) -> Bbox:
        box = self.ax.bbox
        legend = self.ax.get_legend()
        if legend and legend.get_visible():
            box = legend.get_window_extent(renderer)
        return box.transformed(self.ax.figure.transSubfigure.inverted())


def _lift_title(ax: Axes) -> None:
    """Keep a title, set now or later, above the legend. matplotlib moves titles clear of insets only."""
    if not any(isinstance(child.get_axes_locator(), _OnLegend) for child in ax.child_axes):
        ax.inset_axes((0, 1, 1, 0.1), visible=False, in_layout=False).set_axes_locator(_OnLegend(ax))


def _points(setting: str) -> float:
    """The font size that a key of rcParams sets."""
    return FontProperties(size=mpl.rcParams[setting]).get_size_in_points()  # type: ignore[index]


def _pixels(figure: Figure, lines: float, setting: str) -> float:
    """The height of some lines of text in that size."""
    return lines * _points(setting) / 72 * figure.dpi


def _widen_margins(figure: Figure, top: float = 0, bottom: float = 0, gap: float = 0) -> None:
    """Make the margins and the gaps between rows at least these shares of the figure's height."""
    rows = max((grid.nrows for grid in map(Axes.get_gridspec, figure.axes) if grid), default=1)
    now = figure.subplotpars
    panel = (now.top - now.bottom) / (rows + (rows - 1) * now.hspace)
    top = min(now.top, 1 - top)
    bottom = max(now.bottom, bottom)
    gap = max(now.hspace * panel, gap)
    panel = (top - bottom - (rows - 1) * gap) / rows
    if panel >= _LEAST / rows:
        figure.subplots_adjust(top=top, bottom=bottom, hspace=gap / panel)


def _make_room_above(figure: Figure, ax: Axes, legend: Legend) -> None:
    """Make room above some axes for their legend, and for a title, which may be yet to come."""
    title = _pixels(figure, 1.7 + 1.2 * ax.get_title().count("\n"), "axes.titlesize")
    need = (legend.get_window_extent().height + title) / ax.figure.bbox.height
    cell = ax.get_subplotspec()
    if cell and ax.figure is figure:
        cell = cell.get_topmost_subplotspec()
        grid = cell.get_gridspec()
        if isinstance(grid, GridSpec) and not grid.locally_modified_subplot_params():
            if cell.is_first_row():
                _widen_margins(figure, top=need)
            else:
                labels = _pixels(figure, _TICKS_AND_LABEL, "axes.labelsize")
                _widen_margins(figure, gap=need + labels / figure.bbox.height)
    # Axes that were placed by hand, or by a grid with margins of its own, give the room themselves.
    left, bottom, width, height = ax.get_position(original=True).bounds
    if bottom + height + need > 1 + 1e-9:
        ax.set_position((left, bottom, width, max(1 - need - bottom, _LEAST * height)))
        ax.set_in_layout(True)
