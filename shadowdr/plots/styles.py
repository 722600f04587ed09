"""How each method looks, and the style for print."""

import contextlib
import logging
import os
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TypedDict

import matplotlib as mpl
import matplotlib.pyplot as plt
from matplotlib.colors import to_hex, to_rgb
from matplotlib.typing import LineStyleType

from dynamics.engine import checks
from dynamics.runs.specs import AnyMethod, spec

# Okabe and Ito's colours. Markers and dashes differ too, so nothing rests on colour alone.
BLUE, RED, GREEN, PINK, ORANGE, SKY = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"
GREY, INDIGO, WINE, FOREST = "0.45", "#332288", "#882255", "#117733"


class Look(TypedDict, total=False):
    """Keyword options for a line."""

    color: str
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

    facecolor: str
    edgecolor: str
    hatch: str
    linewidth: float
    zorder: float


START = Look(marker="o", markersize=4.5, color="black", linestyle="", zorder=5)
SOLUTION = START | Look(
    marker="*", markersize=9, color="#F0E442", markeredgecolor="black", markeredgewidth=0.6
)
VIOLATION = Look(marker="x", color="black", markersize=5, markeredgewidth=1.0, linestyle="", zorder=6)
_LOOKS = {
    "shadow flow": ("black", ""),
    "DR flow": ("#003F66", ""),
    "reflected flow": (GREEN, ""),
    "Tseng flow": (PINK, ""),
    "forward-backward flow": (ORANGE, ""),
    "gradient flow": (INDIGO, ""),
    "Davis–Yin flow": ("black", ""),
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
_FLOW_COLOURS = (INDIGO, FOREST, WINE, "#663300")  # dark, so that a flow stands out among its iterates
_COLOURS = (GREEN, PINK, BLUE, ORANGE, RED, SKY)
_MARKERS = "sDvo^x>+<P"  # the first five are the easiest to tell apart
_DASHES: list[LineStyleType] = ["-", "--", ":", "-.", (0, (4, 1, 1, 1, 1, 1)), (0, (8, 2))]


def _spare(choices: Sequence[str], taken: list[str], first: int) -> str:
    """The choice that is least taken, looking from the `first` on."""
    first %= len(choices)
    return min([*choices[first:], *choices[:first]], key=taken.count)


def looks(methods: Mapping[str, AnyMethod]) -> dict[str, Look]:
    """Line properties for each label. A flow is a heavy line, and iterates are markers on a hairline.

    So that grey print tells them apart, each scheme has its own marker, and each flow after the first its
    own dashes. A method that occurs twice gets a spare colour the second time.
    """
    own = [_LOOKS[method.name] for method in methods.values() if is_ours(method)]
    colours, markers = [colour for colour, _ in own], [marker for _, marker in own]
    chosen: dict[str, Look] = {}
    seen, flows = set[tuple[str, str]](), 0
    for label, method in methods.items():
        indexed, first = spec(method).indexed, zlib.crc32(method.name.encode())
        colour, marker = _LOOKS.get(method.name, ("", ""))
        if not colour or (colour, marker) in seen:
            colour = _spare(_COLOURS if indexed else _FLOW_COLOURS, colours, first)
            marker = ""
        if indexed and (not marker or any(marker == used for _, used in seen)):
            marker = _spare(_MARKERS[:5] if set(_MARKERS[:5]) - set(markers) else _MARKERS, markers, first)
        seen.add((colour, marker))
        colours.append(colour)
        markers.append(marker)
        look = Look(color=colour, marker=marker, markersize=3.6, markerfacecolor="none", markeredgewidth=0.8)
        if indexed:
            chosen[label] = look | Look(linestyle="-", linewidth=0.5, zorder=3)
        else:
            chosen[label] = look | Look(linestyle=_DASHES[flows % len(_DASHES)], linewidth=1.4, zorder=2.5)
            flows += 1
    return chosen


def is_ours(method: AnyMethod) -> bool:
    return method.name in _LOOKS


def look(method: AnyMethod, beside: Iterable[AnyMethod] = ()) -> Look:
    """A method's colour, marker and dashes, for lines of your own: `ax.plot(t, v, **look(scheme))`.

    `beside` lists the methods that are already in the picture, from which it should differ.
    """
    return looks({str(i): other for i, other in enumerate(beside)} | {"": method})[""]


def _paler(colour: str, share: float) -> str:
    red, green, blue = (part + share * (1 - part) for part in to_rgb(colour))
    return to_hex((red, green, blue))


# How much paler and wider a line is, and whether its markers are filled.
_SHADES = [(0, 1, False), (0.55, 1.9, True), (0, 0.45, True), (0.55, 0.8, False)]
SHADES = len(_SHADES)


def shade(look: Look, n: int) -> Look:
    """The look of a method's n-th coordinate. Hue, marker and dashes already say which method it is."""
    pale, wide, filled = _SHADES[n % SHADES]
    colour = _paler(look["color"], pale * (0.7 if look["marker"] else 1)) if pale else look["color"]
    shaded = Look(color=colour, linewidth=look["linewidth"] * wide, zorder=look["zorder"] - pale)
    return look | shaded | Look(markerfacecolor=colour if filled else "none")


_WIDTHS = {"one-column": 3.4, "two-column": 7.0}


@contextlib.contextmanager
def style(width: str | float = "one-column") -> Iterator[None]:
    """A context for figures in print: "one-column" (3.4 in), "two-column" (7 in), or a width in inches.

    Text is 9 pt Computer Modern, with no LaTeX needed. A PDF or SVG saved inside the context has no
    Type 3 fonts and no date, so saving twice gives the same bytes.
    """
    inches = _WIDTHS[checks.one_of(width, _WIDTHS, "width")] if isinstance(width, str) else width
    inches = checks.number(inches, "width", "positive")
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


@contextlib.contextmanager
def reproducible() -> Iterator[None]:
    """Settings under which saving gives embedded TrueType fonts, and the same bytes each time."""
    dated = "SOURCE_DATE_EPOCH" in os.environ
    os.environ.setdefault("SOURCE_DATE_EPOCH", "946684800")
    fonts = logging.getLogger("fontTools.ttLib.tables._h_e_a_d")  # it frets over Computer Modern's dates
    level = fonts.level
    fonts.setLevel(logging.ERROR)
    try:
        with mpl.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42, "svg.hashsalt": "shadowdr"}):
            yield
    finally:
        fonts.setLevel(level)
        if not dated:
            del os.environ["SOURCE_DATE_EPOCH"]
