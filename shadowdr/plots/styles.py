"""How each method looks, and the style for print."""

import contextlib
import logging
import os
import zlib
from collections.abc import Iterator, Mapping
from typing import TypedDict

import matplotlib as mpl
from matplotlib.typing import LineStyleType

from dynamics.engine import checks
from dynamics.runs.specs import AnyMethod, spec

# Okabe and Ito's colours. Markers and dashes differ too, so nothing rests on colour alone.
BLUE, RED, GREEN, PINK, ORANGE, SKY = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"
GREY = "0.45"
_DASH_DOT_DOT = (0, (4, 1, 1, 1, 1, 1))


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


START = Look(marker="o", markersize=4.5, color="black", linestyle="", zorder=5)
SOLUTION = START | Look(
    marker="*", markersize=9, color="#F0E442", markeredgecolor="black", markeredgewidth=0.6
)
VIOLATION = Look(marker="x", color="black", markersize=5, markeredgewidth=1.0, linestyle="", zorder=6)
_LOOKS: dict[str, tuple[str, str, LineStyleType]] = {
    "shadow flow": ("black", "", "-"),
    "DR flow": (GREY, "", "--"),
    "reflected flow": (GREEN, "", "--"),
    "Tseng flow": (PINK, "", "-."),
    "forward-backward flow": (ORANGE, "", _DASH_DOT_DOT),
    "gradient flow": ("black", "", ":"),
    "Davis–Yin flow": ("black", "", "-."),
    "Davis–Yin": ("#882255", "o", "-"),
    "DR": (BLUE, "o", "-"),
    "shadow DR": (RED, "^", "-"),
    "shadow DR, backtracking": ("#332288", "P", "-"),
    "shadow DR, adaptive": (GREEN, "d", "-"),
    "implicit DR": (SKY, "8", "-"),
    "forward-reflected-backward": (GREEN, "s", "-"),
    "forward-backward": (ORANGE, "x", "-"),
    "Tseng": (PINK, "D", "-"),
    "extragradient": (SKY, "v", "-"),
    "projected reflected gradient": (GREY, "+", "-"),
    "PDHG": (BLUE, "p", "-"),
    "shadow primal-dual": (RED, "<", "-"),
    "Arrow–Hurwicz": (ORANGE, "X", "-"),
}
_SPARE = list(zip((GREEN, PINK, SKY, ORANGE, "#332288", "#882255", GREY), "h>*Hdsv", strict=True))
_SPARE_DASHES: list[LineStyleType] = ["--", "-.", ":", _DASH_DOT_DOT, (0, (8, 2))]


def looks(methods: Mapping[str, AnyMethod]) -> dict[str, Look]:
    """Line properties for each label. A method that occurs twice gets a spare look the second time."""
    chosen: dict[str, tuple[str, str, LineStyleType]] = {}
    colours = [_LOOKS[method.name][0] for method in methods.values() if is_ours(method)]
    for label, method in methods.items():
        if is_ours(method) and _LOOKS[method.name] not in chosen.values():
            chosen[label] = _LOOKS[method.name]
            continue
        first = zlib.crc32(method.name.encode())
        i = min(range(first, first + len(_SPARE)), key=lambda i: colours.count(_SPARE[i % len(_SPARE)][0]))
        (colour, marker), dashes = _SPARE[i % len(_SPARE)], _SPARE_DASHES[i % len(_SPARE_DASHES)]
        chosen[label] = (colour, marker, "-") if spec(method).indexed else (colour, "", dashes)
        colours.append(colour)
    return {
        label: Look(color=colour, marker=marker, linestyle=dashes, linewidth=0.6 if marker else 1.3)
        | Look(markersize=3.6, markerfacecolor="none", markeredgewidth=0.8, zorder=3 if marker else 2.5)
        for label, (colour, marker, dashes) in chosen.items()
    }


def is_ours(method: AnyMethod) -> bool:
    return method.name in _LOOKS


def look(method: AnyMethod) -> Look:
    """A method's colour, marker and dashes, for lines of your own: `ax.plot(t, v, **look(scheme))`."""
    return looks({"": method})[""]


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
