"""Making figures and axes, and putting text on them."""

import contextlib
import re
import shutil
import textwrap
from collections.abc import Collection, Iterator
from os import PathLike
from typing import IO

import matplotlib as mpl
import matplotlib.pyplot as plt
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.text import Text

from dynamics.engine import checks
from shadowdr.plots.styles import escaped, in_print, reproducible

FORMULA = re.compile(r"(?<!\\)\$.*?\$")
# Computer Modern keeps other glyphs at these code points, and cannot place combining accents.
_NOT_IN_COMPUTER_MODERN = re.compile(r'[_<>{}\\|"^~\xa0-\xff\u0300-\u036f]')


class Figure(mpl.figure.Figure):
    """A figure that saves reproducibly, and shows once in a notebook."""

    def savefig(self, fname: str | PathLike[str] | IO[bytes] | IO[str], **options: object) -> None:
        if self.stale:
            lay_out(self)
        if mpl.rcParams["savefig.dpi"] == "figure":
            options.setdefault("dpi", 300)
        # Each further pass of the layout would move the axes a little, and cost a drawing.
        no_layout = mpl.rc_context({"figure.autolayout": False, "figure.constrained_layout.use": False})
        with reproducible(), no_layout, contextlib.ExitStack() as restore:
            restore.callback(self.set_layout_engine, self.get_layout_engine())
            self.set_layout_engine(None)
            if mpl.get_backend() == "pgf" and not shutil.which(mpl.rcParams["pgf.texsystem"]):
                restore.enter_context(on_agg(self))  # pgf writes even a PNG through LaTeX
            super().savefig(fname, **options)  # type: ignore[arg-type]
        self.stale = False

    def _repr_mimebundle_(self, **_: Collection[str] | None) -> None:
        if "inline" in mpl.get_backend():  # shown as the cell's value, so pyplot need not show it too
            plt.close(self)


@contextlib.contextmanager
def on_agg(figure: mpl.figure.Figure) -> Iterator[FigureCanvasAgg]:
    """The figure on a canvas that has pixels and can measure text, as those of some backends cannot."""
    own = figure.canvas
    try:
        yield own if isinstance(own, FigureCanvasAgg) else FigureCanvasAgg(figure)
    finally:
        figure.set_canvas(own)


def lay_out(figure: mpl.figure.Figure) -> None:
    """Run the figure's layout. A legend that hangs on some axes moves with them, and needs a second pass."""
    if engine := figure.get_layout_engine():
        with on_agg(figure):
            engine.execute(figure)
            if any(map(Axes.get_legend, figure.axes)):
                engine.execute(figure)


def new_figure(size: tuple[float, float] | None = None) -> mpl.figure.Figure:
    return plt.figure(figsize=size, layout="constrained", FigureClass=Figure)


def axes(ax: Axes | None, projection: str | None = None) -> Axes:
    """The user's axes, or new ones."""
    if ax is None:
        return new_figure().add_subplot(projection=projection)
    checks.instance(ax, Axes, "ax", "matplotlib axes")
    if (ax.name == "3d") != (projection == "3d"):
        kind = 'made with projection="3d"' if projection else "two-dimensional"
        raise ValueError(f"ax must be {kind} for this plot.")
    return ax


def figure_of(artist: Artist) -> mpl.figure.Figure:
    figure = artist.get_figure(root=True)
    assert isinstance(figure, mpl.figure.Figure)
    return figure


def write(text: Text, markup: str) -> None:
    """Set a text without LaTeX, in a font that has its characters. What is between $ signs is a formula."""
    text.set(text=markup, usetex=False, parse_math=True)
    if in_print() and _NOT_IN_COMPUTER_MODERN.search(FORMULA.sub("", markup)):
        text.set_fontfamily(["STIXGeneral", "DejaVu Sans"])


def literal(text: Text, content: str) -> None:
    """Make a text show `content` as it was typed."""
    write(text, escaped(content))


def explain_empty(ax: Axes, message: str) -> None:
    """Say in an empty panel why it is empty."""
    columns = max(20, int(ax.bbox.width / ax.figure.dpi * 15))
    text = ax.text(0.5, 0.5, "", ha="center", va="center", size="small", transform=ax.transAxes)
    literal(text, textwrap.fill(message, columns))
    ax.set(xticks=[], yticks=[])


def remark(ax: Axes, heading: str, names: Collection[str]) -> None:
    """Add a line to the legend that lists some runs under a heading, unless there are none."""
    if len(names) > 5:
        names = [f"{len(names)} runs"]
    if names:
        ax.plot([], [], " ", label=escaped(f"{heading}: {', '.join(names)}"))
