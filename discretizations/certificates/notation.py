"""The points, terms and lines of one program's method, as text or as LaTeX.

Only points and numbers differ between the two. Signs such as ‖ and ∈ are left for `layout.py` to translate.
"""

import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction

import numpy as np

from discretizations.certificates.inequalities import Term
from discretizations.certificates.phrases import Phrasebook
from discretizations.certificates.programs import Program
from discretizations.certificates.rational import ONE, ZERO, combined
from dynamics.forms.printing import Printer
from dynamics.forms.scalars import Factor, Scalar, written
from dynamics.forms.symbols import Applied, Vector
from dynamics.forms.variables import Var

Part = tuple[Fraction, str]  # a weight, and what it multiplies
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


class _Typeset(Printer):
    """For exact numbers, and sums of things that are already text."""

    def point(self, name: str) -> str:
        return name

    def _product(self, factors: list[tuple[Factor, Fraction]], c: Fraction) -> str:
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
        for operator, point, value in self.question.known + self.question.step.sites:
            if operator == "K" and sorted(filter(None, [*point, *value])) == [1, 1]:
                inner, image = (columns[row.argmax()] for row in (point, value))
                if (inner.order, inner.shift) == (image.order, image.shift):
                    self._images[image.name] = _MAPS[inner.name in self.question.duals], inner.name

    def number(self, value: Fraction) -> str:
        return self._typeset.scalar(Scalar.of(value))

    def sum(self, parts: Iterable[Part]) -> str:
        return self._typeset.vector(sum((Vector.of(text) * weight for weight, text in parts), Vector({})))

    def times(self, weight: Fraction, parts: Sequence[Part]) -> str:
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

    def _use(self, left: list[Part], relation: str, operator: str, at: str, step: Fraction = ZERO) -> str:
        lead = abs(left[0][0]) if left else ONE
        symbol = operator_symbol(operator, self.printer)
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
                moving = zero * (zero > 0)
            yield f"{self.sum(self._in_order(moving))} = {self.sum(self._in_order(moving - zero))}"
        if "answer" in step.watched:
            yield f"χ = {self.sum(self._in_order(step.watched['answer']))}"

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
