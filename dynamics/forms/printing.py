"""Recorded formulas as text and as LaTeX."""

import re
import unicodedata
from dataclasses import dataclass
from fractions import Fraction

from dynamics.forms.collecting import SHORT_DENOMINATOR, Product, collected, in_reading_order
from dynamics.forms.conventions import SHADOW
from dynamics.forms.scalars import COUNT, TIME, Factor, Scalar
from dynamics.forms.symbols import Atom, Lines, Vector
from dynamics.forms.typesetting import COLUMN, GREEK, aligned, tex_text
from dynamics.forms.variables import ANCHOR, Var

_GREEK = dict(
    lam="λ", tau="τ", sigma="σ", theta="θ", gamma="γ", alpha="α", inertia="α", beta="β", delta="δ", mu="μ",
    rho="ρ", eta="η", phi="φ", omega="ω",
)  # fmt: skip
_DOTS = {1: "\u0307", 2: "\u0308"}  # they combine with the letter before them


@dataclass(frozen=True)
class Printer:
    """Writes scalars, vectors and equations, as text or as LaTeX.

    `indexed` gives points a step index. `varying` names the parameters that depend on time, and `vectors`
    those that are points. `expanded` gives the text that older files hold, with each coefficient multiplied
    out.
    """

    latex: bool
    indexed: bool
    varying: frozenset[str] = frozenset()
    vectors: frozenset[str] = frozenset()
    expanded: bool = False

    def _either(self, text: str, latex: str) -> str:
        if self.latex:
            return latex
        return text

    def word(self, name: str) -> str:
        if self.latex:
            return _subscripted(*_symbol(name))
        return _GREEK.get(name, name)

    def at_step(self, name: str, shift: int) -> str:
        index = f"k{shift:+d}".removesuffix("+0")
        if self.latex:
            return _subscripted(*_symbol(name), index)
        return f"{self.word(name)}[{index.replace('-', '−')}]"

    def _dotted(self, var: Var) -> str:
        if self.latex:
            symbol, *subscripts = _symbol(var.name)
            return _subscripted(f"\\{'d' * var.order}ot{{{symbol}}}", *subscripts)
        word = self.word(var.name)
        if len(word) > 1:
            return word + "′" * var.order
        return unicodedata.normalize("NFC", word + _DOTS[var.order])

    def point(self, name: str) -> str:
        var = Var.read(name)
        if not self.indexed:
            var = Var.read(name, SHADOW.points)
        if var == ANCHOR:
            return self._either("x0", "x_0")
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
        if var == TIME and self.indexed:
            return self.at_step("t", 0)
        if var == TIME:
            return "t"
        if var.name not in self.varying:
            return self.word(var.name)
        if self.indexed:
            return self.at_step(var.name, var.shift)
        return f"{self.word(var.name)}(t)"

    def _factor(self, factor: Factor, power: Fraction, alone: bool) -> str:
        """A power of a name or of a sum. A sum `alone` above or below a bar needs no brackets."""
        is_root = self.latex and power == Fraction(1, 2)
        if isinstance(factor, Scalar):
            text = self._terms(factor)
            if not is_root and not (alone and power == 1):
                text = f"({text})"
        else:
            var = Var.read(factor)
            text = self._parameter(var)
            if len(text) > 1 and var.name not in self.varying and not self.latex:  # a word
                text = f"·{text}·"
            if text.startswith(r"\mathrm") and not alone and power == 1:
                text += r"\,"  # or it would run into the next word
        if is_root:
            return rf"\sqrt{{{text}}}"
        if power == 1:
            return text
        if self.latex:
            return f"{text}^{{{power}}}"
        if power == 2:
            return f"{text.rstrip('·')}²"
        return f"{text.rstrip('·')}^({power})"

    def _product(self, factors: list[tuple[Factor, Fraction]], c: Fraction) -> str:
        above = [(factor, power) for factor, power in factors if power > 0]
        below = [(factor, -power) for factor, power in factors if power < 0]
        numerator = str(c.numerator)
        denominator = str(c.denominator)
        decimal = repr(float(c))
        if c.denominator > SHORT_DENOMINATOR and Fraction(decimal) == c and "e" not in decimal:
            numerator = decimal
            denominator = "1"
        count = len(below) + (denominator != "1")
        top = self._joined(numerator, above, in_fraction=count > 0)
        bottom = self._joined(denominator, below, in_fraction=True)
        if not count:
            return top
        if self.latex:
            return rf"\tfrac{{{top}}}{{{bottom}}}"
        if count == 1:
            return f"{top}/{bottom}"
        return f"{top}/({bottom})"

    def _joined(self, number: str, factors: list[tuple[Factor, Fraction]], in_fraction: bool) -> str:
        if number == "1":
            number = ""
        alone = self.latex and in_fraction and not number and len(factors) == 1
        text = number + "".join(self._factor(factor, power, alone) for factor, power in factors)
        return re.sub("·+", "·", text).strip("·") or "1"

    def _sum(self, terms: list[tuple[bool, str]]) -> str:
        """Terms, each with whether it is negative, as one sum."""
        minus = self._either("−", "-")
        signs = {False: "+", True: minus}
        text = "".join(f" {signs[negative]} {term}" for negative, term in terms)
        if text.startswith(f" {minus}"):
            return minus + text[3:]
        return text[3:] or "0"

    def _ordered(self, value: Scalar) -> list[Product]:
        if self.expanded:
            return value.ordered()
        return in_reading_order(value)

    def _collected(self, value: Scalar) -> Scalar:
        if self.expanded:
            return value
        return collected(value)

    def _terms(self, value: Scalar) -> str:
        return self._sum([(c < 0, self._product(factors, abs(c))) for factors, c in self._ordered(value)])

    def scalar(self, value: Scalar) -> str:
        return self._terms(self._collected(value))

    def _scaled(self, c: Scalar, text: str) -> str:
        c = self._collected(c)
        if c == 1:
            return text
        factor = self._terms(c)
        if len(c.terms) > 1 or ("/" in factor and not self.latex):
            return f"({factor}){text}"
        if factor[-1].isascii() and factor[-1].isalpha() and not self.latex:
            return f"{factor}·{text}"
        return factor + text

    def _resolvent(self, operator: str, subscript: str) -> str:
        """An operator in capitals has a resolvent J, and a function in small letters a prox."""
        kind = self._either("prox", r"\operatorname{prox}")
        if operator[0].isupper():
            kind = "J"
        if self.latex or len(subscript) > 3:
            return f"{kind}_{{{subscript}}}"
        return f"{kind}_{subscript}"

    def atom(self, atom: Atom) -> str:
        if isinstance(atom, str):
            return self.point(atom)
        star = self._either("*", "^*")
        name = atom.operator.replace("_star", star)
        if atom.adjoint:
            name += star
        if atom.step is not None:
            name = self._resolvent(name, self._scaled(atom.step, name))
        return f"{name}({self.vector(atom.argument)})"

    def vector(self, vector: Vector) -> str:
        terms = []
        for atom, c in vector.terms.items():
            products = self._ordered(self._collected(c))
            negative = bool(products) and products[0][1] < 0
            if negative:
                c = -c
            terms.append((negative, self._scaled(c, self.atom(atom))))
        if positive := next((term for term in terms if not term[0]), None):  # it leads, as in b − a
            terms.insert(0, terms.pop(terms.index(positive)))
        return self._sum(terms)

    def equations(self, lines: Lines, width: float = COLUMN) -> str:
        """One under another. LaTeX is broken to fit this `width`, in points."""
        pairs = [(self.vector(left), self.vector(right)) for left, right in lines]
        if self.latex:
            return aligned(pairs, width)
        return "\n".join(f"{left} = {right}" for left, right in pairs)


def _symbol(name: str) -> list[str]:
    """A name in LaTeX: its letter and any subscripts, as for alpha_1, x2 or lam_max; or else a whole word."""
    head, *subscripts = re.split(r"_|(?<=[^\d_])(?=\d+$)", name)
    if all(subscripts) and (len(head) == 1 or _command(head)):
        return [_letters(part) for part in (head, *subscripts)]
    return [_letters(name)]


def _command(word: str) -> str | None:
    """LaTeX's name for the Greek letter that a word stands for."""
    if word in GREEK.values():
        return word
    return GREEK.get(_GREEK.get(word, word))


def _letters(word: str) -> str:
    if command := _command(word):
        return f"\\{command} "
    if word.isdigit() or (len(word) == 1 and word.isalpha()):
        return word
    return rf"\mathrm{{{tex_text(word)}}}"


def _subscripted(symbol: str, *subscripts: str) -> str:
    if not subscripts:
        return symbol
    return f"{symbol.rstrip()}_{{{','.join(subscripts)}}}"
