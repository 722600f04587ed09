"""The points, terms and lines of one program's method, as text or as LaTeX.

Only points and numbers differ between the two. Signs such as ‖ and ∈ are left for `layout.py` to translate.
"""

import itertools
import math
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction

import numpy as np

from discretizations.certificates.inequalities import Term
from discretizations.certificates.phrases import Phrasebook, leading
from discretizations.certificates.programs import Program
from discretizations.certificates.rational import ZERO, combined
from discretizations.certificates.ratios import Exact, Ratio
from dynamics.forms.printing import Printer
from dynamics.forms.scalars import Factor, Scalar, written
from dynamics.forms.symbols import Applied, Vector
from dynamics.forms.variables import ANCHOR, Var

Part = tuple[Exact, str]  # a weight, and what it multiplies
_MAPS = ("K", "K*")


def operator_symbol(name: str, printer: Printer) -> str:
    """What a proof calls an operator. On a saddle, g and f* are the functions of G and F."""
    if name[1:].isdigit() and printer.latex:
        return f"A_{{{name[1:]}}}"
    return dict(g="G", f_star="F").get(name, name)


def function_symbol(name: str) -> str:
    """What a proof calls the function whose subdifferential an operator is."""
    return dict(g="g", f_star="f*").get(name, _with_subscript("f", name))


def _with_subscript(letter: str, subscript: str) -> str:
    if len(subscript) > 1:
        return f"{letter}_{{{subscript}}}"
    return f"{letter}_{subscript}"


def _primitive(coefficients: Sequence[Fraction]) -> tuple[Fraction, list[Fraction]]:
    """A polynomial as a number times one of whole coefficients, with no common factor and a positive top."""
    size = Fraction(
        math.gcd(*(c.numerator for c in coefficients)), math.lcm(*(c.denominator for c in coefficients))
    )
    if coefficients[-1] < 0:
        size = -size
    return size, [c / size for c in coefficients]


class _Typeset(Printer):
    """For exact numbers, and sums of things that are already text."""

    def point(self, name: str) -> str:
        return name

    def _product(self, factors: list[tuple[Factor, Fraction]], c: Fraction) -> str:
        if c.denominator == 1 and not factors:  # it may be too large for a float
            return str(c)
        text = written(c)
        if factors or c.denominator % 5 or "/" in text or "e" in text:
            return super()._product(factors, c)
        return text


class Notation:
    """Writes the formulas of a proof. `used` gathers the barred letters and the gaps' operators so far."""

    def __init__(self, program: Program, latex: bool):
        self.program = program
        self.question = program.question
        self.book = Phrasebook(program)
        self.printer = Printer(latex, indexed=not self.question.is_flow)
        self.used: set[str] = set()
        self._typeset = _Typeset(latex, indexed=False)
        self._images: dict[str, tuple[str, str]] = {}  # for a name such as Ku, the map and the point's name
        columns = np.array([*self.question.step.columns], object)
        self._others = [var.name != ANCHOR for var in self.question.step.columns]  # an anchor takes none
        for operator, point, value in self.question.known + self.question.step.sites:
            if operator == "K" and sorted(filter(None, [*point, *value])) == [1, 1]:
                inner, image = (columns[row.argmax()] for row in (point, value))
                if (inner.order, inner.shift) == (image.order, image.shift):
                    self._images[image.name] = _MAPS[inner.name in self.question.duals], inner.name

    def number(self, value: Fraction) -> str:
        return self._typeset.scalar(Scalar.of(value))

    def sum(self, parts: Iterable[Part]) -> str:
        constant = itertools.starmap(self._with_constant_weight, parts)
        return self._typeset.vector(sum((Vector.of(text) * weight for weight, text in constant), Vector({})))

    def _with_constant_weight(self, weight: Exact, text: str) -> tuple[Fraction, str]:
        """The same part, with what depends on the time moved into its text."""
        if not isinstance(weight, Ratio):
            return weight, text
        size, above = _primitive(weight.above)
        divisor, below = _primitive(weight.below)
        size /= divisor
        if len(below) == 1:
            factor = self._polynomial(above)
            return size, factor + "·" * (factor[-1].isalpha() and text[0].isalpha()) + text
        top = self._polynomial(above, abs(size.numerator))
        bottom = self._polynomial(below, size.denominator)
        if self.printer.latex:
            top, bottom = (re.sub(r"^\(([^()]*)\)$", r"\1", side) for side in (top, bottom))
            return size / abs(size), rf"\tfrac{{{top}}}{{{bottom}}}{text}"
        if size.denominator > 1 or not re.fullmatch(r"\(.*\)|[tk]²?", bottom):
            bottom = f"({bottom})"
        return size / abs(size), f"({top}/{bottom}){text}"

    def _polynomial(self, coefficients: Sequence[Fraction], factor: int = 1) -> str:
        """As a product of a number, a power of the time, and a sum in brackets."""
        letter = "t" if self.question.is_flow else "k"

        def power(n: int) -> str:
            return {0: "", 1: letter, 2: f"{letter}²"}.get(n, f"{letter}^{{{n}}}")

        lowest = next(n for n, c in enumerate(coefficients) if c)
        parts = [
            (c, power(n)) if n else (c / abs(c), str(abs(c)))
            for n, c in enumerate(coefficients[lowest:])
            if c
        ]
        rest = f"({self.sum(reversed(parts))})" if len(parts) > 1 else ""
        return (str(factor) if factor > 1 else "") + power(lowest) + rest or "1"

    def times(self, weight: Exact, parts: Sequence[Part]) -> str:
        """A multiple of a sum."""
        inside = self.sum(parts)
        if weight != 1 and (len(parts) > 1 or parts[0][0] != 1):
            inside = f"({inside})"
        return self.sum([(weight, inside)])

    def _points(self, phrase: np.ndarray) -> list[Part]:
        parts = []
        for weight, var in zip(phrase, self.book.names, strict=True):
            if var.name == "V":  # that is the Lyapunov function
                var = Var("(V)", var.order, var.shift)
            if weight:
                parts.append((weight, self._point(var)))
        return parts

    def _point(self, var: Var) -> str:
        if var.name == ANCHOR and not self.question.step.results[ANCHOR][self._others].any():
            return self.printer.point(ANCHOR)
        if var.name not in self._images:
            return self.printer.point(var)
        K, inner = self._images[var.name]
        return K + self._point(Var(inner, var.order, var.shift))

    def _bar(self, letter: str) -> str:
        self.used.add(letter)
        if letter in ("ku", "ktv"):
            return _MAPS[letter == "ktv"] + self._bar(letter[-1])
        barred = unicodedata.normalize("NFC", letter[0] + "\u0304")
        if letter[1:]:
            return _with_subscript(barred, letter[1:])
        return barred

    def _at_rest(self, row: np.ndarray) -> list[Part]:
        """A vector at a solution, from its row on the coordinates there."""
        weights = dict(zip(map(str.lower, self.question.solution.coordinates), row, strict=True))
        if self.question.is_shadow and "b" in weights and Var("y") in self.question.step.points:
            x = weights.pop("x")
            y = weights.pop("b") / self.question.scale
            weights = (dict(z=x) if x == y else dict(x=x, y=y)) | weights
        return [(weight, self._bar(letter)) for letter, weight in weights.items() if weight]

    def at_rest(self, row: np.ndarray) -> str:
        return self.sum(self._at_rest(row))

    def _gap_at(self, operator: str, point: str) -> str:
        return f"{_with_subscript('D', operator_symbol(operator, self.printer))}({point})"

    def vector(self, phrase: np.ndarray, rests_at: np.ndarray | int = 0) -> str:
        """A phrase, less its value at a solution, plus another value there."""
        return self.sum(self._points(phrase) + self._at_rest(rests_at - combined(phrase, self.book.at_rest)))

    def square(self, phrase: np.ndarray) -> str:
        return f"‖{self.vector(phrase)}‖²"

    def term(self, term: Term) -> Part:
        """A term on the Gram vectors."""
        weight, left, right = self.book.normal(term)
        if self.book.is_gap(term):
            label = next(label for label, gap in self.program.gaps.items() if (gap == left).all())
            operator, point, _ = self.program.sites[label]
            self.used.add(operator)
            # The phrase moves as the point does, but may rest elsewhere.
            rests_at = self.question.solution.sites[operator].point
            return weight, self._gap_at(operator, self.vector(self.book.spelled(point), rests_at))
        if (left == right).all():
            return weight, self.square(left)
        return weight, f"⟨{self.vector(left)}, {self.vector(right)}⟩"

    def _in_order(self, row: np.ndarray, first: int = 0) -> list[Part]:
        """A row of the method's table, beginning at some column."""
        phrases = np.roll(row[:, None] * self.book.columns(), -first, axis=0)
        return [part for phrase in phrases for part in self._points(phrase)]

    def _use(self, left: list[Part], relation: str, operator: str, at: str, step: Exact = ZERO) -> str:
        lead = abs(leading(np.array([c for c, _ in left])))
        symbol = operator_symbol(operator, self.printer)
        if isinstance(step, Ratio):
            symbol = f"J_{{{self.sum([(step, symbol)])}}}"
            step = ZERO
        right = self._typeset.atom(Applied(symbol, Vector.of(at), Scalar.of(step) if step else None))
        return f"{self.sum((c / lead, text) for c, text in left)} {relation} {self.sum([(1 / lead, right)])}"

    def method(self) -> Iterator[str]:
        """Its lines with exact numbers, each after those that it needs."""
        step = self.question.step
        columns = step.columns
        for operator, point, value in self.question.known:
            if operator != "K":
                yield self._use(self._in_order(value), "∈", operator, self.sum(self._in_order(point)))
            elif [*columns][value.argmax()].name not in self._images:
                K = _MAPS[[*columns][point.nonzero()[0][0]].name in self.question.duals]
                yield self._use(self._in_order(value), "=", K, self.sum(self._in_order(point)))
        waiting = dict(step.results)
        defined: dict[tuple[Fraction, ...], str] = {}
        for done, var in enumerate(columns, 1):
            if (use := step.uses.get(var)) and var.name not in self._images:
                operator = _MAPS[1] if use.adjoint else use.operator
                at = defined.get(tuple(use.argument)) or self.sum(self._in_order(use.argument))
                yield self._use(self._in_order(columns[var]), "=", operator, at, use.step)
            for held, result in [*waiting.items()]:
                if done >= len(step.points) and not result[done:].any():
                    left = self.sum(self._points(self.book.words[step.later(held)]))
                    right = self.sum(self._in_order(waiting.pop(held), first=len(step.points)))
                    if left != right:
                        defined[tuple(result)] = left
                        yield f"{left} = {right}"
        if self.question.is_shadow and step.is_flow and any(var.name == "z" for var in step.points):
            yield "z = x + y"
        for zero in step.zeros:
            moving = zero * [var.order > 0 for var in columns]
            if (moving == zero).all():
                moving = zero * [bool(c) and leading(np.array([c])) > 0 for c in zero]
            if zero[self._others].any():
                yield f"{self.sum(self._in_order(moving))} = {self.sum(self._in_order(moving - zero))}"
        if "answer" in step.watched:
            yield f"χ = {self.sum(self._in_order(step.watched['answer']))}"

    def start(self) -> list[str]:
        """The equations that hold at the start."""
        found = []
        for zero in self.question.start_equations:
            last = zero * (np.arange(len(zero)) == zero.nonzero()[0][-1])
            size = leading(last)
            found.append(
                f"{self.sum(self._in_order(last / size))} = {self.sum(self._in_order((last - zero) / size))}"
            )
        equations = map(self.at_start, found)
        return [equation for equation in equations if equation != "x_{0} = x_0"]  # LaTeX writes the anchor so

    def at_start(self, formula: str) -> str:
        """A scheme's formula with 0 for k."""
        if self.question.is_flow:
            return formula
        return re.sub(r"(?<=[\[{])k\+?(?=([-−]?\d)?[]}])", lambda k: "" if k[1] else "0", formula)

    def _value(self, operator: str) -> list[Part]:
        return self._at_rest(self.question.solution.sites[operator].value)

    def solution(self) -> list[str]:
        """What the barred points that were `used` stand for."""
        found = []
        for name in self.question.present:
            x = self.at_rest(self.question.solution.sites[name].point)
            found.append(self._use(self._value(name), "∈", name, x))
        if "z" in self.used:
            found.append(f"{self._bar('z')} = {x} + {self._bar('y')}")
        return found

    def gap(self, operator: str) -> str:
        """The definition of an operator's D."""
        x = self.at_rest(self.question.solution.sites[operator].point)
        f = function_symbol(operator)
        gap = f"{self._gap_at(operator, 'ξ')} = {f}(ξ) − {f}({x})"
        if value := self._value(operator):
            gap += f" − ⟨{self.sum(value)}, ξ − {x}⟩"
        return gap
