"""A printed table as LaTeX, with the rules of booktabs."""

import re
import unicodedata

from dynamics.forms.typesetting import SIGNS

_NUMBER = re.compile(r"-?[\d,.]+(e[-+]\d+)?|-?inf")
_AS_TEXT = {sign: "\\" + sign for sign in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # at the start of a row, these two would be read as options of the line break before
    "*": "{*}",
    "-": "-{}",
    "`": r"\textasciigrave{}",
    '"': r'\texttt{"}',
}
_AS_MATHEMATICS = SIGNS | {
    "x̄": r"\bar{x}",
    "z̄": r"\bar{z}",
    "ẋ": r"\dot{x}",
    "ϵ": r"\epsilon",
    "√": r"\surd",
    "≈": r"\approx",
    "≠": r"\ne",
}


def booktabs(title: str, rows: list[list[str]], notes: list[str]) -> str:
    """A tabular, under the title and the notes as comments. The first row and column stay text."""
    heading, *body = rows
    lines = [f"% {line}" for line in "\n".join([title, *notes]).splitlines()]
    columns = "l"
    for _, *cells in [*zip(*rows, strict=True)][1:]:
        columns += "r" if any(map(_NUMBER.fullmatch, cells)) else "l"
    lines += [
        rf"\begin{{tabular}}{{{columns}}}",
        r"\toprule",
        " & ".join(map(_text, heading)) + r" \\",
        r"\midrule",
    ]
    for label, *cells in body:
        lines.append(" & ".join([_text(label), *map(_cell, cells)]) + r" \\")
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}"])


def _text(text: str) -> str:
    return "".join(map(_character, re.findall(".\u0304?", unicodedata.normalize("NFC", text), re.DOTALL)))


def _character(character: str) -> str:
    """One character in a form that pdfLaTeX prints. It has Greek letters and signs only in mathematics."""
    if character in _AS_MATHEMATICS:
        return f"${_AS_MATHEMATICS[character].strip()}$"
    plain = unicodedata.normalize("NFKC", character)
    if character in "₀₁₂₃₄₅₆₇₈₉ₖₙ":
        return f"$_{plain}$"
    if "⁄" in plain:  # a fraction, such as ⅓
        top, _, bottom = plain.partition("⁄")
        return rf"$\frac{{{top}}}{{{bottom}}}$"
    if not character.isprintable():
        return " "
    return _AS_TEXT.get(character, character)


def _cell(cell: str) -> str:
    """A number, a status or a verdict."""
    if _NUMBER.fullmatch(cell):
        return f"${_number(cell)}$"
    words, _, time = cell.partition("t = ")
    if time:
        return f"{words}$t = {_number(time)}$"
    return _text(cell)


def _number(text: str) -> str:
    digits, _, power = text.replace(",", "{,}").replace("inf", r"\infty").partition("e")
    if power:
        return rf"{digits} \times 10^{{{int(power)}}}"
    return digits
