"""The library's plain formulas, such as (1/3)‖x[k] − x̄‖², as mathematics for a label."""

import re
import unicodedata

from shadowdr.plots.styles import escaped

_ACCENTS = {"\u0304": "bar", "\u0307": "dot", "\u0308": "ddot"}
_SIGNS = {
    "‖": r"\Vert ", "²": "^2", "−": "-", "⟨": r"\langle ", "⟩": r"\rangle ", "·": r"\cdot ", "′": "'",
    "½": r"\frac{1}{2}", "⅓": r"\frac{1}{3}", "Σ": r"\Sigma\,", "∫": r"∫\,",
}  # fmt: skip
_PARTS = re.compile(
    r"\((?P<top>\d+)/(?P<bottom>\d+)\)"
    r"|(?<=\d)e(?P<power>[-+]?\d+)"
    r"|\[(?P<index>k[−+\d]*)\]"
    r"|(?P<word>[A-Za-z]\w*?)(?:(?P<accent>[\u0304\u0307\u0308])|(?P<prev>_prev)\b|\b)"
    r"|(?P<sign>.)",
    re.ASCII | re.DOTALL,
)


def _word(word: str) -> str:
    """One letter is a variable. A longer word is a point's name, and stands upright."""
    if len(word) == 1:
        return word
    return r"\mathrm{" + word.replace("_", r"\_") + "}"


def _part(found: re.Match[str]) -> str:
    if found["top"]:
        return rf"\frac{{{found['top']}}}{{{found['bottom']}}}"
    if found["power"]:
        return rf"\cdot 10^{{{int(found['power'])}}}"
    if found["index"]:
        return f"_{{{found['index'].replace('−', '-')}}}"
    if found["accent"]:
        return rf"\{_ACCENTS[found['accent']]}{{{_word(found['word'])}}}"
    if found["prev"]:
        return _word(found["word"]) + "_{k-1}"
    if found["word"]:
        return _word(found["word"])
    return _SIGNS.get(found["sign"], found["sign"])


def typeset(label: str) -> str:
    """A formula of ours, between $ signs. Prose, and whatever holds an unknown sign, stay text."""
    plain = unicodedata.normalize("NFD", label)
    signs = {found["sign"] for found in _PARTS.finditer(plain)} - {None, *_SIGNS}
    if not re.search("[‖⟨]", label) or not all(re.fullmatch(r"[\d ()+,./Δα-ω]", sign) for sign in signs):
        return escaped(label)
    return f"${_PARTS.sub(_part, plain)}$"
