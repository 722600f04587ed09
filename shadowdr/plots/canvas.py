"""Figures, legends and text."""

import contextlib
import re
import shutil
import textwrap
from collections.abc import Iterator
from typing import Any

import matplotlib as mpl
import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.text import Text

from dynamics.engine import checks
from shadowdr.plots.styles import reproducible

Handles = dict[str, Any]
DRAWN = "_shadowdr_handles"


class Figure(mpl.figure.Figure):
    """A figure that saves reproducibly, and shows once in a notebook."""

    def savefig(self, *args: Any, **options: Any) -> None:
        if self.get_layout_engine() is not None and self.stale:
            settle(self)
        options.setdefault("dpi", 300 if mpl.rcParams["savefig.dpi"] == "figure" else None)
        engine = self.get_layout_engine()
        # The pgf backend writes even a PNG through LaTeX.
        stranded = mpl.get_backend() == "pgf" and not shutil.which(mpl.rcParams["pgf.texsystem"])
        with reproducible(), on_agg(self) if stranded else contextlib.nullcontext():
            self.set_layout_engine("none")  # each pass of the layout would move the axes a little
            try:
                super().savefig(*args, **options)
            finally:
                self.set_layout_engine(engine)
                self.stale = False

    def _repr_mimebundle_(self, **_: Any) -> dict[str, Any]:
        if "inline" in mpl.get_backend():  # shown as the cell's value, so pyplot need not show it too
            plt.close(self)
        return {}


@contextlib.contextmanager
def on_agg(figure: mpl.figure.Figure) -> Iterator[FigureCanvasAgg]:
    """The figure on a canvas that has pixels and can measure text, as those of some backends cannot."""
    own = figure.canvas
    try:
        yield own if isinstance(own, FigureCanvasAgg) else FigureCanvasAgg(figure)
    finally:
        figure.set_canvas(own)


def settle(figure: Any) -> None:
    """Lay a figure out. Legends outside the axes need a second pass."""
    with on_agg(figure):
        for _ in range(2):
            figure.draw_without_rendering()


def new_figure(aspect: float | None = None, least_width: float = 0.0) -> Any:
    """A figure of the current style's width."""
    width, height = mpl.rcParams["figure.figsize"]
    width = width if in_print() else max(width, least_width)
    return plt.figure(
        figsize=(width, aspect * width if aspect else height), layout="constrained", FigureClass=Figure
    )


def in_print() -> bool:
    return mpl.rcParams["font.family"][0] == "cmr10"


def axes(ax: Any, projection: str | None = None) -> Any:
    """The user's axes, or new ones."""
    if ax is None:
        return new_figure().add_subplot(projection=projection)
    checks.instance(ax, Axes, "ax", "matplotlib axes")
    if (ax.name == "3d") != (projection == "3d"):
        kind = 'made with projection="3d"' if projection else "two-dimensional"
        raise ValueError(f"ax must be {kind} for this plot.")
    return ax


class Math(str):
    """A label of our own, to be typeset. Every other label prints as typed."""


def literal(text: Text, content: str) -> Text:
    """Make a text show `content` exactly, unless it is `Math`."""
    text.set(text=content, usetex=False, parse_math=isinstance(content, Math))
    # Computer Modern keeps other glyphs at these code points, and cannot place combining accents.
    if (
        in_print()
        and not isinstance(content, Math)
        and re.search(r'[_<>{}\\|"^~\xa0-\xff\u0300-\u036f]', content)
    ):
        text.set_fontfamily(["STIXGeneral", "DejaVu Sans"])
    return text


def note(ax: Any, message: str) -> None:
    """Say in an empty panel why it is empty."""
    columns = max(20, int(ax.bbox.width / ax.figure.dpi * 15))
    literal(
        ax.text(0.5, 0.5, "", ha="center", va="center", size="small", transform=ax.transAxes),
        textwrap.fill(message, columns),
    )
    ax.set(xticks=[], yticks=[])


def remark(ax: Axes, message: str) -> Handles:
    """A line of text for the legend."""
    return {message: ax.plot([], [], " ")[0]}


def legend(owner: Any) -> Any:
    """A legend above some axes or below a figure, where it covers no data, in as few rows as fit."""
    handles: Handles = {}
    for ax in [owner] if isinstance(owner, Axes) else owner.axes:
        for label, artist in getattr(ax, DRAWN, {}).items():
            handles.setdefault(label, artist)
        for artist, label in zip(*ax.get_legend_handles_labels(), strict=True):
            if artist not in getattr(ax, DRAWN, {}).values():
                handles.setdefault(Math(label), artist)
    if not handles:
        return None
    above = dict(loc="lower center", bbox_to_anchor=(0.5, 1.0), borderaxespad=0.2)
    constrained = isinstance(owner.figure.get_layout_engine(), mpl.layout_engine.ConstrainedLayoutEngine)
    place = (
        above
        if isinstance(owner, Axes)
        else dict(loc="outside lower center" if constrained else "lower center")
    )
    labels = [label if isinstance(label, Math) else textwrap.fill(label, 45) for label in handles]
    for rows in range(1, len(handles) + 1):
        spacing = dict(
            frameon=False, columnspacing=1.1, handlelength=1.8, handletextpad=0.5, labelspacing=0.3
        )
        box = owner.legend(
            list(handles.values()), ["-"] * len(labels), ncols=-(-len(labels) // rows), **place, **spacing
        )
        for text, label in zip(box.get_texts(), labels, strict=True):
            literal(text, label)
        with on_agg(owner.get_figure(root=True)):
            width = box.get_window_extent().width
        if width <= 0.98 * owner.bbox.width or rows == len(handles):
            return box
        box.remove()
    return None


def finish(ax: Any, handles: Handles, with_legend: bool) -> Any:
    """Label what was drawn, so that a later `legend` finds it, and perhaps add one now."""
    for label, artist in handles.items():
        artist.set_label(label if isinstance(label, Math) else label.replace("$", r"\$"))
    # Kept as typed too, since matplotlib hides a label that begins with an underscore.
    vars(ax).setdefault(DRAWN, {}).update(handles)
    if with_legend:
        legend(ax)
    return ax
