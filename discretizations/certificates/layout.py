"""The lines of a proof, set as plain text, as LaTeX for a paper, or as one formula for Jupyter.

Mathematics is written with the signs of plain text, which `tex_formula` translates. In a sentence it stands
between dollar signs, so a user's words must pass through `quoted`.
"""

import itertools
import re
import textwrap
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from dynamics.forms.typesetting import CELL, SIGNS, TEXT_COLUMNS, broken, tex_formula, tex_text

_DOLLAR = "\ue000"  # stands for a dollar sign that begins no mathematics
_TIE = "\ue001"  # stands for a space at which no line may end
_NOT_TEXT = re.compile(rf"([\\^~<>_%$#&{{}}|{''.join(SIGNS)}])")
_QUAD = 10  # in points


class Line(NamedTuple):
    """A formula at some depth, with the reason for it; or at depth 0, a paragraph, perhaps with a heading."""

    depth: int
    text: str
    reason: str = ""
    heading: str = ""


def quoted(words: str) -> str:
    """A user's words for a sentence, in which they stay text."""
    return " ".join(words.replace("$", _DOLLAR).split())


def plain(sentence: str) -> str:
    """A sentence as plain text."""
    return sentence.replace("$", "").replace(_DOLLAR, "$")


def as_text(lines: Iterable[Line]) -> str:
    rows = []
    for depth, text, reason, heading in lines:
        if heading:
            rows.append("")
        if not depth:
            rows += map(plain, _wrapped(f"{heading} {text}".strip()))
            continue
        first, *others = broken(text, TEXT_COLUMNS - 2 * depth, latex=False)
        rows.append("  " * depth + first)
        rows += ["  " * (depth + 2) + other for other in others]
        if reason:
            rows[-1] += f"    [{plain(reason)}]"
    return unicodedata.normalize("NFC", "\n".join(rows).strip())


def as_latex(lines: Sequence[Line], width: float) -> str:
    """Paragraphs and displays, for a text of this width in points. They need only amsmath."""
    # In a box they may still stand inside a display of the user's, though no page can then end in them.
    source = [r"\ifmmode\vbox\fi{\allowdisplaybreaks\emergencystretch=5em"]
    for is_display, group in itertools.groupby(_punctuated(lines), lambda line: line.depth > 0):
        if is_display:
            rows: list[str] = []
            for line in group:
                rows += _rows(line, width)
                if line.reason:
                    rows[-1] += rf" \tag*{{({_in_text_mode(line.reason)})}}"
            # No page ends after the first row, which may be a lone left side.
            body = " \\\\\n".join(rows).replace("\\\\\n", "\\\\*\n", 1)
            source += [r"\begin{align*}", body, r"\end{align*}"]
            continue
        for line in group:
            if line.heading:
                source.append(rf"\par\medskip\noindent\textbf{{{line.heading}}}")
            source += map(_in_text_mode, _wrapped(line.text))
    return "\n".join([*source, r"\hfill\rule{1ex}{1ex}\par}"])


def for_jupyter(lines: Iterable[Line]) -> str:
    rows: list[str] = []
    for line in lines:
        if line.depth:
            rows += _rows(line._replace(depth=line.depth + 1), CELL)
        else:
            rows += ["& " + _in_math_mode(row) for row in _wrapped(f"{line.heading} {line.text}".strip())]
        if line.reason:
            rows[-1] += r" \qquad " + _in_math_mode(f"({line.reason})")
    return r"$\begin{aligned} " + " \\\\\n".join(rows) + r" \end{aligned}$"


def _punctuated(lines: Sequence[Line]) -> Iterator[Line]:
    """The lines, with a full stop after each formula that ends a sentence."""
    for line, following in itertools.pairwise(lines):
        if line.depth and not following.depth and following.text[0].isupper():
            line = line._replace(text=line.text + ".")
        yield line
    yield lines[-1]


def _wrapped(paragraph: str) -> list[str]:
    """Its lines, none of which ends inside mathematics."""
    tied = re.sub(r"\$.*?\$", lambda formula: formula[0].replace(" ", _TIE), paragraph)
    rows = textwrap.wrap(tied, TEXT_COLUMNS, break_long_words=False, break_on_hyphens=False)
    return [row.replace(_TIE, " ") for row in rows]


def _rows(line: Line, width: float) -> Iterator[str]:
    """A formula as rows of an alignment. The braces set the space after a leading sign."""
    indent = line.depth - 1
    for row in broken(line.text, width - _QUAD * indent, latex=True):
        if indent:
            yield "& " + r"\quad " * indent + "{}" + tex_formula(row)
        else:
            yield "& " + re.sub("^-", "{-}", tex_formula(row))
        indent = line.depth + 1


def _pieces(sentence: str) -> Iterator[tuple[bool, str]]:
    """Its parts as LaTeX, each with whether it is mathematics. So is a character that text cannot hold."""
    for n, part in enumerate(sentence.split("$")):
        if n % 2:
            yield True, tex_formula(part)
            continue
        for m, words in enumerate(_NOT_TEXT.split(part.replace(_DOLLAR, "$"))):
            if m % 2:
                yield True, tex_formula(tex_text(words))
            elif words:
                yield False, words


def _in_text_mode(sentence: str) -> str:
    return "".join(f"${piece}$" if is_math else piece for is_math, piece in _pieces(sentence))


def _in_math_mode(sentence: str) -> str:
    return "".join(piece if is_math else rf"\text{{{piece}}}" for is_math, piece in _pieces(sentence))
