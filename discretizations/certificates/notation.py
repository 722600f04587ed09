"""The points, terms and lines of one program's method, as text or as LaTeX."""

import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction

import numpy as np

from discretizations.certificates import rational
from discretizations.certificates.fixed_points import POINT
from discretizations.certificates.inequalities import Term
from discretizations.certificates.phrases import Phrasebook
from discretizations.certificates.programs import Name, Program
from dynamics.forms.printing import Printer
from dynamics.forms.scalars import Scalar, exact, written
from dynamics.forms.symbols import Applied, Atom, Vector

Part = tuple[Fraction, str]  # a weight, and what it multiplies
ONE = Fraction(1)


class _Typeset(Printer):
    """For exact numbers, and sums of things that are already text."""

    def point(self, name: str) -> str:
        return name

    def scalar(self, value: Scalar) -> str:
        text = written(abs(c := exact(value)))
        if c.denominator % 5 or "/" in text or "e" in text:
            return super().scalar(value)
        return self._sum([(c < 0, text)])


class Notation:
    """`used` gathers the letters of the barred points and the operators of the gaps that it has written."""

    def __init__(self, program: Program, latex: bool):
        self.program, self.question, self.latex = program, program.question, latex
        self.book, self.printer = Phrasebook(program), Printer(latex, indexed=not self.question.is_flow)
        self._typeset, self.used = _Typeset(latex, indexed=False), set[str]()

    def either(self, text: str, latex: str) -> str:
        return latex if self.latex else text

    def number(self, c: Fraction) -> str:
        return self._typeset.scalar(Scalar.of(c))

    def sum(self, parts: Iterable[Part]) -> str:
        return self._typeset.vector(sum((Vector.of(text) * c for c, text in parts), Vector({})))

    def times(self, weight: Fraction, parts: Sequence[Part]) -> str:
        """A multiple of a sum."""
        inside = self.sum(parts)
        if weight != 1 and (len(parts) > 1 or parts[0][0] != 1):
            inside = self.either(f"({inside})", rf"\bigl({inside}\bigr)")
        return self.sum([(weight, inside)])

    def square(self, text: str) -> str:
        return self.either(f"‖{text}‖²", rf"\|{text}\|^2")

    def inner(self, left: str, right: str) -> str:
        return self.either(f"⟨{left}, {right}⟩", rf"\langle {left},\, {right} \rangle")

    def _name(self, name: Name) -> str:
        base, k = self.book.shown[name]
        if not self.question.is_flow:
            return self.printer.at_step("(V)" if base == "V" else base, k)  # V[k] is the Lyapunov function
        word = self.printer.point(base)
        dotted = self.printer.point("d" * k + base) if base in ("x", "y", "z") else f"{word}′"
        return self.either(dotted, rf"\{'d' * k}ot{{{word}}}") if k else word

    def _bar(self, letter: str) -> str:
        self.used.add(letter)
        return self.either(unicodedata.normalize("NFC", f"{letter}\u0304"), rf"\bar{{{letter}}}")

    def _points(self, phrase: np.ndarray) -> list[Part]:
        return [(c, self._name(name)) for c, name in zip(phrase, self.book.names, strict=True) if c]

    def _at_rest(self, x: Fraction, b: Fraction, c: Fraction) -> list[Part]:
        """A value at a solution, from its weights on x̄, B(x̄) and C(x̄)."""
        weights, y = dict(x=x, b=b, c=c), b / self.question.scale
        if "y" in self.question.held:
            weights = dict(z=x, c=c) if x == y else dict(x=x, y=y, c=c)
        return [(weight, self._bar(letter)) for letter, weight in weights.items() if weight]

    def vector(self, phrase: np.ndarray) -> str:
        """A phrase, less its value at a solution."""
        return self.sum(self._points(phrase) + self._at_rest(*-(phrase @ self.book.at_rest)))

    def terms(self, terms: Sequence[Term], in_v: bool) -> list[Part]:
        """Terms on the rows of the program's `now`, or else on its Gram vectors."""
        program, parts = self.program, []
        rows = program.now if in_v else rational.identity(program.size)
        for term, plain in zip(terms, self.book.normal(terms, in_v), strict=True):
            if self.book.is_gap(term, in_v):
                parts.append((term.weight, self._gap(term.left @ rows)))
            else:
                left, right = self.vector(plain.left), self.vector(plain.right)
                parts.append((plain.weight, self.square(left) if left == right else self.inner(left, right)))
        return parts

    def _gap(self, row: np.ndarray) -> str:
        sites = ((T, site) for T, graph in self.program.sites.items() for site in graph.values())
        T, site = next((T, site) for T, site in sites if site.gap is not None and (site.gap == row).all())
        self.used.add(T)
        phrase = self.book.spelled(site.point)  # it moves as the point does, but may rest elsewhere than x̄
        return f"D_{T}({self.sum(self._points(phrase) + self._at_rest(*POINT - phrase @ self.book.at_rest))})"

    def _recorded(self, vector: Vector) -> list[Part]:
        """In the order in which the method's author wrote it."""
        phrases = (self.book.of(Vector({atom: c})) for atom, c in vector.terms.items())
        return [part for phrase in phrases for part in self._points(phrase)]

    def _use(self, left: list[Part], relation: str, T: str, at: str, step: Scalar | None = None) -> str:
        lead = abs(left[0][0]) if left else ONE
        right = self._typeset.atom(Applied(T, Vector.of(at), step))
        return f"{self.sum((c / lead, text) for c, text in left)} {relation} {self.sum([(1 / lead, right)])}"

    def _text(self, vector: Vector) -> str:
        return self.sum(self._recorded(vector))

    def method(self) -> Iterator[str]:
        """Its lines with exact numbers, each after those that it needs."""
        book, record, is_flow = self.book, self.book.record, self.question.is_flow
        for T, point, value in self.question.known:
            yield self._use(self._recorded(value), self.either("∈", r"\in"), T, self._text(point))
        waiting = {} if is_flow else dict(record.results)
        done, defined = set[Atom](record.points), dict[Vector, str]()
        for atom in [*book.outputs, "the end"]:
            for name in [name for name, result in waiting.items() if done >= set(result.terms)]:
                left, right = self.sum(self._points(book.words[name, 1])), self._text(waiting[name])
                defined[waiting.pop(name)] = left
                if left != right:
                    yield f"{left} = {right}"
            if isinstance(atom, Applied):
                at = defined.get(atom.argument) or self._text(atom.argument)
                yield self._use(self._recorded(Vector.of(atom)), "=", atom.operator, at, atom.step)
            done.add(atom)
        for root in record.roots:
            yield f"{self._text(root.equation)} = 0"
        for zero in record.results.values() if is_flow else ():
            still = zero.without(*(name for name in record.points if name.startswith("d")))
            yield f"{self._text(zero - still)} = {self._text(-still)}"

    def solution(self) -> Iterator[str]:
        """What the barred points and the gaps that were `used` stand for."""
        question, x = self.question, self._bar("x")
        present = sorted({*question.regions} - {*question.absent})
        values = {T: self._at_rest(*question.values[T]) for T in present}
        found = [self._use(value, self.either("∈", r"\in"), T, x) for T, value in values.items()]
        if "z" in self.used:
            found.append(f"{self._bar('z')} = {x} + {self._bar('y')}")
        yield self.either(", ", r", \quad ").join(found)
        for T in values:
            if (slope := question.regions[T].slope) is not None:
                change = self.sum([(ONE, f"{T}(u)"), (-ONE, f"{T}({x})")])
                yield f"{change} = {self.times(slope, [(ONE, 'u'), (-ONE, x)])}"
        for T, f in zip("ABC", "fgh", strict=True):
            if T in self.used:
                gap = [(ONE, f"{f}(u)"), (-ONE, f"{f}({x})")]
                if values[T]:
                    gap.append((-ONE, self.inner(self.sum(values[T]), self.sum([(ONE, "u"), (-ONE, x)]))))
                where = self.either(f", where {T} = ∂{f}", rf", \quad {T} = \partial {f}")
                yield f"D_{T}(u) = {self.sum(gap)}{where}"
