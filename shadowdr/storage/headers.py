"""Users' labels as the names of CSV columns: distinct, and free of the punctuation of CSV and TeX."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection

_WORDS = {"+": "plus", "-": "minus", ".": "dot", "=": "equals", "/": "slash", "_": "underscore"}


def _kept(character: str) -> bool:
    """Whether it is a letter, accent, digit or non-ASCII symbol, of any script."""
    if character.isascii():
        return character.isalnum()
    return unicodedata.category(character)[0] in "LMNS"


def _name(label: str, detail: int) -> str:
    """A label as a name. At detail 0 punctuation becomes "_"; at 1 it is spelled out, and at 2 spaces too."""

    def written(character: str) -> str:
        if _kept(character):
            return character
        if detail == 0 or (detail == 1 and character == " "):
            return " "
        word = _WORDS.get(character) or unicodedata.name(character, f"u{ord(character):04x}")
        return f" {word.lower().replace('-', ' ')} "

    return re.sub(" +", "_", "".join(map(written, label)).strip(" "))


def names(labels: Collection[str], reserved: Collection[str] = ()) -> dict[str, str]:
    """A name for each label, with no more spelled out than it takes to tell them apart."""
    chosen = {label: _name(label, 0) for label in labels}
    for detail in (1, 2):
        counts = Counter([*chosen.values(), *reserved, ""])
        for label, name in chosen.items():
            if counts[name] > 1 and name != label:
                chosen[label] = _name(label, detail)
    taken = set(reserved)
    for label, name in chosen.items():
        chosen[label] = unused(name, taken)
        taken.add(chosen[label])
    return chosen


def unused(name: str, taken: Collection[str]) -> str:
    """The name, lengthened until it is not taken."""
    while name in taken:
        name += "_"
    return name
