"""Recorded formulas as text and as LaTeX."""

import re
import unicodedata
from dataclasses import dataclass
from fractions import Fraction

from dynamics.forms.conventions import SHADOW
from dynamics.forms.scalars import COUNT, TIME, Factor, Scalar
from dynamics.forms.symbols import Atom, Lines, Vector
from dynamics.forms.typesetting import tex_text
from dynamics.forms.variables import ANCHOR, Var

_GREEK = dict(
    lam="λ", tau="τ", sigma="σ", theta="θ", gamma="γ", alpha="α", inertia="α", beta="β", delta="δ", mu="μ",
    rho="ρ", eta="η", phi="φ", omega="ω",
)  # fmt: skip
_COMMANDS = {"lam": "lambda", "inertia": "alpha"}
_DOTS = {1: "\u0307", 2: "\u0308"}  # they combine with the letter before them


@dataclass(frozen=True)
class Printer:
    """Writes scalars, vectors and equations, as text or as LaTeX.

    `indexed` gives points a step index. `varying` names the parameters that depend on time, and `vectors`
    those that are points.
    """

    latex: bool
    indexed: bool
    varying: frozenset[str] = frozenset()
    vectors: frozenset[str] = frozenset()

    def word(self, name: str) -> str:
        if not self.latex:
            return _GREEK.get(name, name)
        if name in _GREEK:
            return f"\\{_COMMANDS.get(name, name)} "
        if len(name) == 1:
            return name
        return rf"\mathrm{{{tex_text(name)}}}"

    def at_step(self, name: str, shift: int) -> str:
        index = f"k{shift:+d}" if shift else "k"
        if self.latex:
            return f"{self.word(name)}_{{{index}}}"
        return f"{self.word(name)}[{index.replace('-', '−')}]"

    def _dotted(self, var: Var) -> str:
        word = self.word(var.name)
        if self.latex:
            return f"\\{'d' * var.order}ot{{{word}}}"
        if len(word) > 1:
            return word + "′" * var.order
        return unicodedata.normalize("NFC", word + _DOTS[var.order])

    def point(self, name: str) -> str:
        var = Var.read(name, () if self.indexed else SHADOW.points)
        if var == ANCHOR:
            return "x_0" if self.latex else "x0"
        if var.name in self.vectors:
            return self._parameter(var)
        if self.indexed:
            return self.at_step(var.name, var.shift)
        if var.order:
            return self._dotted(var)
        return self.word(var.name)

    def _parameter(self, var: Var) -> str:
        if var == COUNT:
            return "k"
        if var == TIME:
            return self.at_step("t", 0) if self.indexed else "t"
        if var.name not in self.varying:
            return self.word(var.name)
        if self.indexed:
            return self.at_step(var.name, var.shift)
        return f"{self.word(var.name)}(t)"

    def _factor(self, factor: Factor, power: Fraction) -> str:
        if isinstance(factor, Scalar):
            text = f"({self.scalar(factor)})"
        else:
            var = Var.read(factor)
            text = self._parameter(var)
            if len(text) > 1 and var.name not in self.varying and not self.latex:
                text = f"·{text}·"
        if power == 1:
            return text
        if self.latex:
            return f"{text}^{{{power}}}"
        if power == 2:
            return f"{text.rstrip('·')}²"
        return f"{text.rstrip('·')}^({power})"

    def _product(self, factors: list[tuple[Factor, Fraction]], c: Fraction) -> str:
        above = [str(c.numerator)]
        below = [str(c.denominator)]
        decimal = repr(float(c))
        if c.denominator > 12 and Fraction(decimal) == c and "e" not in decimal:
            above = [decimal]
            below = []
        above += [self._factor(factor, power) for factor, power in factors if power > 0]
        below += [self._factor(factor, -power) for factor, power in factors if power < 0]
        below = [text for text in below if text != "1"]
        if not below:
            return _joined(above)
        if self.latex:
            return rf"\tfrac{{{_joined(above)}}}{{{_joined(below)}}}"
        if len(below) == 1:
            return f"{_joined(above)}/{_joined(below)}"
        return f"{_joined(above)}/({_joined(below)})"

    def _sum(self, terms: list[tuple[bool, str]]) -> str:
        minus = "-" if self.latex else "−"
        text = "".join(f" {minus if negative else '+'} {term}" for negative, term in terms)
        if text.startswith(f" {minus}"):
            return minus + text[3:]
        return text[3:] or "0"

    def scalar(self, value: Scalar) -> str:
        return self._sum([(c < 0, self._product(factors, abs(c))) for factors, c in value.ordered()])

    def _scaled(self, c: Scalar, text: str) -> str:
        if c == 1:
            return text
        factor = self.scalar(c)
        if len(c.terms) > 1 or "/" in factor:
            return f"({factor}){text}"
        if factor[-1].isascii() and factor[-1].isalpha() and not self.latex:
            return f"{factor}·{text}"
        return factor + text

    def _resolvent(self, operator: str, subscript: str) -> str:
        """An operator in capitals has a resolvent J, and a function in small letters a prox."""
        if operator[0].isupper():
            kind = "J"
        elif self.latex:
            kind = r"\operatorname{prox}"
        else:
            kind = "prox"
        if self.latex or len(subscript) > 3:
            return f"{kind}_{{{subscript}}}"
        return f"{kind}_{subscript}"

    def atom(self, atom: Atom) -> str:
        if isinstance(atom, str):
            return self.point(atom)
        star = "^*" if self.latex else "*"
        name = atom.operator.replace("_star", star)
        if atom.adjoint:
            name += star
        if atom.step is not None:
            name = self._resolvent(name, self._scaled(atom.step, name))
        return f"{name}({self.vector(atom.argument)})"

    def vector(self, vector: Vector) -> str:
        terms = []
        for atom, c in vector.terms.items():
            negative = c.ordered()[0][1] < 0
            terms.append((negative, self._scaled(-c if negative else c, self.atom(atom))))
        if positive := next((term for term in terms if not term[0]), None):
            terms.insert(0, terms.pop(terms.index(positive)))
        return self._sum(terms)

    def equations(self, lines: Lines) -> str:
        pairs = [(self.vector(left), self.vector(right)) for left, right in lines]
        if not self.latex:
            return "\n".join(f"{left} = {right}" for left, right in pairs)
        body = r" \\ ".join(f"{left} &= {right}" for left, right in pairs)
        return rf"\begin{{aligned}} {body} \end{{aligned}}"


def _joined(factors: list[str]) -> str:
    text = "".join(factor for factor in factors if factor != "1")
    return re.sub("·+", "·", text).strip("·") or "1"
