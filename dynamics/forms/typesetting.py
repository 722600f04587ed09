"""Line breaks for long formulas, and LaTeX for plain text and for mathematical signs."""

import re
import string
import unicodedata

GREEK = {
    letter: unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")
    for letter in "αβγδεζηθικλμνξπρστυφχψω"
}
GREEK |= {letter: GREEK[letter.lower()].title() for letter in "ΓΔΘΛΞΠΣΦΨΩ"}  # each with its name in LaTeX
SIGNS = {letter: f"\\{name} " for letter, name in GREEK.items()} | {
    "‖": r"\|", "²": "^2", "⟨": r"\langle ", "⟩": r"\rangle ", "∈": r"\in ", "≥": r"\ge ", "≤": r"\le ",
    "−": "-", "·": r"\cdot ", "∂": r"\partial ", "∩": r"\cap ", "∑": r"\sum ", "→": r"\to ", "∞": r"\infty ",
}  # fmt: skip
_SPELLINGS = {
    "(\\w)\u0304": r"\\bar{\1}",
    "(\\w)\u0307": r"\\dot{\1}",
    r"(?<=\w)\[(.*?)\]": r"_{\1}",
    r"(?<=[Kf])\*": "^*",
    r"\bJ_(\w+)": r"J_{\1}",
    r"(?<=\d)e\+?(-?)0*(\d+)": r"\\cdot 10^{\1\2}",
    r"\bexp(?=\()": r"\\exp",
    r"\bd/dt\b": r"\\tfrac{d}{dt}",
}
TEXT_COLUMNS = 110
# Widths in points: a column of a two-column article, and a notebook's cell.
COLUMN = 229
CELL = 520
# In type of 10 points, the widths of the characters in a formula that differ much from a small letter's.
_LETTER = 5.6
_WIDTHS = {" ": 2.4} | dict.fromkeys("(),.⟨⟩", 3.9) | dict.fromkeys(string.digits, 5.0)
_WIDTHS |= dict.fromkeys(string.ascii_uppercase + "mw+-−=∈≥≤", 8.0)
_GROUP = r"\{((?:[^{}]|\{[^{}]*\})*)\}"
_FRACTION = re.compile(rf"\\tfrac{_GROUP}{_GROUP}")


def tex_text(text: str) -> str:
    """Any text, so that LaTeX prints it as typed."""
    special = {"\\": r"\backslash ", "^": r"\hat{}", "~": r"\sim ", " ": r"\ ", "-": r"\text{-}"}
    special |= {c: f"{{{c} }}" for c in "<>:"}  # braces drop the spacing, and with the space no tag opens
    special |= {c: f"\\{c}" for c in "_%$#&{}"}
    return text.translate(str.maketrans(special))


def tex_formula(formula: str) -> str:
    """LaTeX for a formula with signs as plain text has them, such as ‖x[k] − x̄‖². Any LaTeX in it stays."""
    formula = unicodedata.normalize("NFD", formula)
    for pattern, spelling in _SPELLINGS.items():
        formula = re.sub(pattern, spelling, formula)
    return unicodedata.normalize("NFC", formula).translate(str.maketrans(SIGNS))


def tex_width(formula: str) -> float:
    """About how wide LaTeX sets a formula, in points."""
    fractions = sum(
        2.4 + 0.85 * max(tex_width(part.replace(" ", "")) for part in parts)
        for parts in _FRACTION.findall(formula)
    )
    formula = re.sub(r"\\(?!sqrt)[a-z]+(?=\{)|[{}_^\u0304]", "", _FRACTION.sub("", formula))
    formula = re.sub(r"\\[a-zA-Z]+ ?|\\.", "x", formula)
    return fractions + sum(_WIDTHS.get(character, _LETTER) for character in formula)


def broken(formula: str, room: float, latex: bool) -> list[str]:
    """A formula as lines that fit the room: so many characters of text, or so many points of LaTeX.

    A line ends before a +, a − or an =, or after a comma, inside as few brackets as leave it a third
    full. Lines after the first leave room for an indent.
    """
    width = tex_width if latex else len
    lines = []
    spare = room
    start = 0
    places = _breaks(formula)
    while width(formula[start:]) > spare and (later := [place for place in places if place > start]):
        fitting = [place for place in later if width(formula[start:place]) <= spare] or later[:1]
        full = [place for place in fitting if width(formula[start:place]) >= spare / 3] or fitting[-1:]
        end = min(reversed(full), key=places.__getitem__)
        lines.append(formula[start:end])
        start = end + 1
        spare = room - width("xxxx")
    return [*lines, formula[start:]]


def aligned(equations: list[tuple[str, str]], width: float) -> str:
    """Equations in LaTeX within a width in points, with their equals signs in line if that leaves room."""
    lead = max((tex_width(f"{left} = ") for left, _ in equations), default=0)
    is_lined_up = lead <= width / 3 or all(lead + tex_width(right) <= width for _, right in equations)
    rows = []
    for left, right in equations:
        if is_lined_up:
            first, *others = broken(right, width - lead, latex=True)
            rows.append(f"{left} &= {first}")
        else:
            first, *others = broken(f"{left} = {right}", width, latex=True)
            rows.append(f"& {first}")
        rows += [rf"& \qquad {other}" for other in others]
    body = r" \\ ".join(rows)
    return rf"\begin{{aligned}} {body} \end{{aligned}}"


def _breaks(formula: str) -> dict[int, int]:
    """The spaces at which a line may end, each with the number of brackets that are open there."""
    places = {}
    for space in re.finditer(r" (?=[-+−=] )|(?<=,) ", formula):
        count = formula[: space.start()].count
        if count("{") == count("}"):
            places[space.start()] = count("(") - count(")") + count("⟨") - count("⟩") + count("‖") % 2
            places[space.start()] -= formula[space.end()] == "="
    return places
