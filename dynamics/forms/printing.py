"""Recorded formulas as text and as LaTeX."""

import itertools
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction

from dynamics.forms.scalars import COUNT, TIME, Factor, Scalar
from dynamics.forms.symbols import Applied, Atom, Vector

_GREEK = dict(
    lam="λ", tau="τ", sigma="σ", theta="θ", gamma="γ", alpha="α", inertia="α", beta="β", delta="δ", mu="μ",
    rho="ρ", eta="η", phi="φ", omega="ω",
)  # fmt: skip
_COMMANDS = {"lam": "lambda", "inertia": "alpha"}
_DOTS = {"dx": "ẋ", "dy": "ẏ", "dz": "ż", "ddx": "ẍ", "ddy": "ÿ", "ddz": "z̈"}
_SHIFTS = {"_next": 1, "_prev": -1}
_LONG = 40  # atoms in a line, beyond which an operator's repeated value gets a name too


def tex_text(text: str) -> str:
    """Any text, so that LaTeX prints it as typed."""
    special = {"\\": r"\backslash ", "^": r"\hat{}", "~": r"\sim ", " ": r"\ ", "-": r"\text{-}"}
    special |= {c: f"{{{c} }}" for c in "<>:"}  # braces drop the spacing, and with the space no tag opens
    return "".join(special.get(c, f"\\{c}" if c in "_%$#&{}" else c) for c in text)


def _unshift(name: str) -> tuple[str, int]:
    shift = 0
    while name[-5:] in _SHIFTS:
        name, shift = name[:-5], shift + _SHIFTS[name[-5:]]
    return name, shift


@dataclass(frozen=True)
class Printer:
    """`indexed` gives points a step index. `varying` names the parameters that depend on time, and
    `vectors` those that are points.
    """

    latex: bool
    indexed: bool
    varying: frozenset[str] = frozenset()
    vectors: frozenset[str] = frozenset()

    def _word(self, name: str) -> str:
        if not self.latex:
            return _GREEK.get(name, name)
        if name in _GREEK:
            return f"\\{_COMMANDS.get(name, name)} "
        return name if len(name) == 1 else rf"\mathrm{{{tex_text(name)}}}"

    def _index(self, word: str, shift: int) -> str:
        index = f"k{shift:+d}" if shift else "k"
        return f"{word}_{{{index}}}" if self.latex else f"{word}[{index.replace('-', '−')}]"

    def at_step(self, name: str, shift: int) -> str:
        return self._index(self._word(name), shift)

    def point(self, name: str) -> str:
        if name in _DOTS and not self.indexed:
            return f"\\{name[:-1]}ot{{{name[-1]}}}" if self.latex else _DOTS[name]
        if name == "x0":
            return "x_0" if self.latex else name
        name, shift = _unshift(name)
        if name in self.vectors:
            return self._parameter(name, shift)
        return self.at_step(name, shift) if self.indexed else self._word(name)

    def _parameter(self, name: str, shift: int) -> str:
        if name in (TIME, COUNT):
            return self._index("t", shift) if self.indexed and name == TIME else name[-1]
        if name in self.varying:
            return self.at_step(name, shift) if self.indexed else f"{self._word(name)}(t)"
        return self._word(name)

    def _factor(self, factor: Factor, power: Fraction) -> str:
        if isinstance(factor, Scalar):
            text = f"({self.scalar(factor)})"
        else:
            name, shift = _unshift(factor)
            text = self._parameter(name, shift)
            if len(text) > 1 and name not in self.varying and not self.latex:
                text = f"·{text}·"
        if power == 1:
            return text
        if self.latex:
            return f"{text}^{{{power}}}"
        return text.rstrip("·") + ("²" if power == 2 else f"^({power})")

    def _product(self, factors: list[tuple[Factor, Fraction]], c: Fraction) -> str:
        top, bottom = str(c.numerator), str(c.denominator)
        if c.denominator > 12 and Fraction(repr(float(c))) == c and "e" not in repr(float(c)):
            top, bottom = repr(float(c)), "1"
        above = [] if top == "1" else [top]
        below = [] if bottom == "1" else [bottom]
        above += [self._factor(f, p) for f, p in factors if p > 0]
        below += [self._factor(f, -p) for f, p in factors if p < 0]
        top, bottom = (re.sub("·+", "·", "".join(part)).strip("·") or "1" for part in (above, below))
        if not below:
            return top
        if self.latex:
            return rf"\tfrac{{{top}}}{{{bottom}}}"
        return f"{top}/{bottom}" if len(below) == 1 else f"{top}/({bottom})"

    def _sum(self, terms: list[tuple[bool, str]]) -> str:
        minus = "-" if self.latex else "−"
        text = "".join(f" {minus if negative else '+'} {term}" for negative, term in terms)
        return minus + text[3:] if text.startswith(f" {minus}") else text[3:] or "0"

    def scalar(self, value: Scalar) -> str:
        return self._sum([(c < 0, self._product(factors, abs(c))) for factors, c in value.ordered()])

    def _scaled(self, c: Scalar, text: str) -> str:
        factor = self.scalar(c)
        if len(c.terms) > 1 or "/" in factor:
            factor = f"({factor})"
        if c == 1:
            return text
        ends_in_word = factor[-1].isascii() and factor[-1].isalpha() and not self.latex
        return f"{factor}·{text}" if ends_in_word else factor + text

    def atom(self, atom: Atom) -> str:
        if isinstance(atom, str):
            return self.point(atom)
        name = atom.operator.replace("*", "^*") if self.latex else atom.operator
        if atom.step is not None:
            kind = "J" if name in "ABC" else r"\operatorname{prox}" if self.latex else "prox"
            name = self._scaled(atom.step, name)
            name = f"{kind}_{{{name}}}" if self.latex or len(name) > 3 else f"{kind}_{name}"
        return f"{name}({self.vector(atom.argument)})"

    def vector(self, vector: Vector) -> str:
        terms = []
        for atom, c in vector.terms.items():
            negative = c.ordered()[0][1] < 0
            terms.append((negative, self._scaled(-c if negative else c, self.atom(atom))))
        if positive := next((term for term in terms if not term[0]), None):
            terms.insert(0, terms.pop(terms.index(positive)))
        return self._sum(terms)

    def equations(self, lines: list[tuple[Vector, Vector]]) -> str:
        pairs = [(self.vector(left), self.vector(right)) for left, right in lines]
        if not self.latex:
            return "\n".join(f"{left} = {right}" for left, right in pairs)
        body = r" \\ ".join(f"{left} &= {right}" for left, right in pairs)
        return rf"\begin{{aligned}} {body} \end{{aligned}}"


def abbreviate(vector: Vector, names: Mapping[str, Vector]) -> Vector:
    """Write `vector` with the named combinations, earliest first, wherever they occur in it."""
    for name, meaning in names.items():
        vector = _replace(vector, name, meaning, {})
    return vector


def _replace(vector: Vector, name: str, meaning: Vector, done: dict[Atom, Atom]) -> Vector:
    terms: dict[Atom, Scalar] = {}
    for atom, c in vector.terms.items():
        if isinstance(atom, Applied) and atom not in done:
            done[atom] = Applied(atom.operator, _replace(atom.argument, name, meaning, done), atom.step)
        new = done.get(atom, atom)
        terms[new] = terms[new] + c if new in terms else c
    total = Vector(terms)
    first = next(iter(meaning.terms), None)
    if first is None or first not in total.terms or (len(meaning.terms) == 1 and isinstance(first, str)):
        return total
    # Operator outputs fix the multiple best: plain points may also occur outside the combination.
    pivot = next((atom for atom in meaning.terms if isinstance(atom, Applied)), first)
    multiple = total[pivot] / meaning[pivot]
    left = total - meaning * multiple
    shorter = Vector({(name if a == pivot else a): multiple if a == pivot else left[a] for a in total.terms})
    fits = len(shorter.terms) <= len(total.terms) - (len(meaning.terms) > 1)
    return shorter if multiple.terms and fits and set(meaning.terms) <= set(total.terms) else total


def assignments(new: Mapping[str, Vector]) -> list[tuple[Vector, Vector]]:
    """One step as lines to read from the top, with a name for whatever is used twice."""
    outputs = {f"{name}_next": vector for name, vector in new.items()}
    letters = itertools.chain("pwqrs", (f"p{i}" for i in itertools.count(2)))
    spare = (name for name in letters if name not in new)
    lines: dict[str, Vector] = {}
    if "x" in new and "y" in new and "z" not in new:  # a resolvent of B splits z into x and y
        z = new["x"] + new["y"]
        if any(isinstance(atom, Applied) and atom.argument == z for atom in new["x"].terms):
            lines["z_next"] = z
    for name, vector in outputs.items():
        vector = abbreviate(vector, lines)
        while repeated := _repeated(vector):
            letter = next(spare)
            lines[letter] = Vector.of(repeated)
            vector = abbreviate(vector, {letter: lines[letter]})
        lines[name] = vector
    return [(Vector.of(name), vector) for name, vector in lines.items()]


def _repeated(vector: Vector) -> Applied | None:
    applied = [atom for atom in vector.atoms() if isinstance(atom, Applied)]
    uses = Counter(iter(vector.terms))
    for atom in reversed(applied):
        uses.update(dict.fromkeys(atom.argument.terms, uses[atom]))
    long = uses.total() > _LONG
    return next((atom for atom in applied if uses[atom] > 1 and (long or atom.step is not None)), None)
