"""How each method looks, and the style for print."""

import contextlib
import itertools
import os
import re
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TypedDict

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.artist import Artist
from matplotlib.colors import ListedColormap, to_hex, to_rgb
from matplotlib.lines import Line2D
from matplotlib.typing import LineStyleType

from dynamics.engine import checks
from dynamics.forms.form import AnyMethod, form_of

# Okabe and Ito's colours. Markers and dashes differ too, so nothing rests on colour alone.
BLUE = "#0072B2"
RED = "#D55E00"
GREEN = "#009E73"
PINK = "#CC79A7"
ORANGE = "#E69F00"
SKY = "#56B4E9"
# Darker ones, from Paul Tol's scheme.
INDIGO = "#332288"
WINE = "#882255"
FOREST = "#117733"
NAVY = "#003F66"
BROWN = "#663300"
GREY = "0.45"


class Look(TypedDict, total=False):
    """Keyword options for a line."""

    label: str
    color: str
    alpha: float
    solid_capstyle: str
    marker: str
    linestyle: LineStyleType
    linewidth: float
    markersize: float
    markerfacecolor: str
    markeredgecolor: str
    markeredgewidth: float
    zorder: float


class Fill(TypedDict, total=False):
    """Keyword options for a region."""

    label: str
    facecolor: str
    edgecolor: str
    hatch: str
    linewidth: float
    zorder: float


START = Look(label="start", marker="o", markersize=4.5, color="black", linestyle="", zorder=5)
SOLUTION = START | Look(
    label="solution", marker="*", markersize=9, color="#F0E442", markeredgecolor="black", markeredgewidth=0.6
)
VIOLATION = Look(marker="x", color="black", markersize=5, markeredgewidth=1.0, linestyle="", zorder=6)
_LOOKS = {
    "shadow flow": ("black", ""),
    "DR flow": (BROWN, ""),
    "reflected flow": (WINE, ""),
    "Tseng flow": (FOREST, ""),
    "forward-backward flow": (NAVY, ""),
    "gradient flow": (INDIGO, ""),
    "Davis–Yin flow": ("black", ""),
    "shadow primal-dual flow": ("black", ""),
    "PDHG flow": (BROWN, ""),
    "Davis–Yin": (WINE, "o"),
    "DR": (BLUE, "o"),
    "shadow DR": (RED, "^"),
    "shadow DR, backtracking": (INDIGO, "P"),
    "shadow DR, adaptive": (GREEN, "d"),
    "implicit DR": (SKY, ">"),
    "forward-reflected-backward": (GREEN, "s"),
    "forward-backward": (ORANGE, "x"),
    "Tseng": (PINK, "D"),
    "extragradient": (SKY, "v"),
    "projected reflected gradient": (GREY, "+"),
    "PDHG": (BLUE, "p"),
    "shadow primal-dual": (RED, "<"),
    "Arrow–Hurwicz": (ORANGE, "X"),
}
_FLOW_COLOURS = (INDIGO, FOREST, WINE, BROWN)  # dark, so that a flow stands out among its iterates
_COLOURS = (GREEN, PINK, BLUE, ORANGE, RED, SKY)
_HUES = {INDIGO: BLUE, NAVY: BLUE, SKY: BLUE, FOREST: GREEN, WINE: PINK, BROWN: RED, ORANGE: RED}
CROWD = 16  # more runs than this are coloured in order, from the palette
PALETTE = ListedColormap(mpl.colormaps["viridis"](np.linspace(0, 0.85, 256)))  # yellow lines would be faint
_MARKERS = "sDvo^x>+<P"  # the first five are the easiest to tell apart
_DASHES: list[LineStyleType] = ["-", "--", ":", "-.", (0, (4, 1, 1, 1, 1, 1)), (0, (8, 2))]


def escaped(name: str) -> str:
    """A name that matplotlib shows as it was typed. It would hide a label that begins with an underscore."""
    return re.sub("^_", " _", name).replace("$", r"\$")


def _least_taken(choices: Sequence[str], taken: list[str], name: str) -> str:
    """The choice that is least taken, and then whose hue is. Ties go by the name, so figures agree."""
    first = zlib.crc32(name.encode()) % len(choices)
    hues = [_HUES.get(one, one) for one in taken]

    def uses(one: str) -> tuple[int, int]:
        return taken.count(one), hues.count(_HUES.get(one, one))

    return min([*choices[first:], *choices[:first]], key=uses)


def looks(methods: Mapping[str, AnyMethod]) -> dict[str, Look]:
    """Line properties for each label. A flow is a heavy line, and iterates are markers on a hairline.

    So that grey print tells them apart, each scheme has its own marker, and each flow after the first its
    own dashes. A method that occurs twice gets a spare colour the second time.
    """
    reserved = [_LOOKS.get(method.name, ("", "")) for method in methods.values()]
    colours = [colour for colour, _ in reserved]
    markers = [marker for _, marker in reserved]
    dashes = itertools.cycle(_DASHES)
    chosen = {}
    for i, (label, method) in enumerate(methods.items()):
        is_scheme = form_of(method).indexed
        if not colours[i] or reserved[i] in reserved[:i]:
            colours[i] = _least_taken(_COLOURS if is_scheme else _FLOW_COLOURS, colours, method.name)
        if not is_scheme:
            look = Look(marker="", linestyle=next(dashes), linewidth=1.4, zorder=2.5)
        else:
            if not markers[i] or markers[i] in markers[:i]:
                choices = _MARKERS[:5]
                if set(choices) <= set(markers):
                    choices = _MARKERS
                markers[i] = _least_taken(choices, markers, method.name)
            look = Look(marker=markers[i], linestyle="-", linewidth=0.5, zorder=3)
        chosen[label] = look | Look(
            label=escaped(label),
            color=colours[i],
            markersize=3.6,
            markerfacecolor="none",
            markeredgewidth=0.8,
        )
        if len(methods) > CROWD:
            chosen[label] |= Look(color=to_hex(PALETTE(i / (len(methods) - 1))), marker="", linewidth=0.8)
    return chosen


def is_run(artist: Artist) -> bool:
    """Whether an artist is a line in one of those looks, and not a key, a mark or a line of the user's."""
    return isinstance(artist, Line2D) and 2 < artist.zorder <= 3 and len(artist.get_path()) > 0


def look(method: AnyMethod, beside: Iterable[AnyMethod] = ()) -> Look:
    """A method's colour, marker and dashes, for lines of your own: `ax.plot(t, v, **look(scheme))`.

    `beside` lists the methods that are already in the picture, from which it should differ.
    """
    found = looks({str(i): other for i, other in enumerate(beside)} | {"": method})[""]
    del found["label"]
    return found


# How much paler and wider a line is, and whether its markers are filled.
SHADES = [(0, 1, False), (0.55, 1.9, True), (0, 0.45, True), (0.55, 0.8, False)]


def shade(look: Look, n: int) -> Look:
    """The look of a method's n-th coordinate. Hue, marker and dashes already say which method it is."""
    if n == 0:
        return look
    pale, wide, filled = SHADES[n % len(SHADES)]
    if look["marker"]:
        pale *= 0.7  # a hairline fades sooner
    colour = to_hex(tuple(pale + (1 - pale) * np.array(to_rgb(look["color"]))))
    shaded = Look(label="", color=colour, linewidth=look["linewidth"] * wide, zorder=look["zorder"] - pale)
    shaded["markerfacecolor"] = colour if filled else "none"
    return look | shaded


_WIDTHS = {"one-column": 3.4, "two-column": 7.0}


@contextlib.contextmanager
def style(width: str | float = "one-column") -> Iterator[None]:
    """A context for figures in print: "one-column" (3.4 in), "two-column" (7 in), or a width in inches.

    Text is 9 pt Computer Modern, with no LaTeX needed. A PDF or SVG saved inside the context has no
    Type 3 fonts and no date, so saving twice gives the same bytes.
    """
    if isinstance(width, str):
        width = _WIDTHS[checks.one_of(width, _WIDTHS, "width")]
    inches = checks.number(width, "width", "positive")
    settings = {
        "figure.figsize": (inches, 2.7 if inches < 5 else 2.9),
        "figure.constrained_layout.use": True,
        "font.family": ["cmr10", "STIXGeneral", "DejaVu Sans"],
        "font.size": 9,
        "mathtext.fontset": "cm",
        "axes.formatter.use_mathtext": True,
        "axes.unicode_minus": False,
        "axes.titlesize": 9,
        "figure.titlesize": 10,
        "legend.fontsize": 8,
        "xtick.labelsize": 8,
        "ytick.labelsize": 8,
        "axes.linewidth": 0.6,
        "text.usetex": False,
    }
    plt.draw_if_interactive()  # loads the backend, whose own settings the context must not undo
    with reproducible(), mpl.rc_context(settings):  # type: ignore[arg-type]
        yield


def in_print() -> bool:
    """Whether the style for print is in force."""
    return mpl.rcParams["font.family"][0] == "cmr10"


@contextlib.contextmanager
def reproducible() -> Iterator[None]:
    """Settings under which saving gives embedded TrueType fonts, and the same bytes each time."""
    dated = "SOURCE_DATE_EPOCH" in os.environ
    os.environ.setdefault("SOURCE_DATE_EPOCH", "946684800")
    try:
        with mpl.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42, "svg.hashsalt": "shadowdr"}):
            yield
    finally:
        if not dated:
            del os.environ["SOURCE_DATE_EPOCH"]
