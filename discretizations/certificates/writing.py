"""A certificate laid out as in a paper: the method, V, and two identities that a reader can expand."""

from collections.abc import Iterator, Mapping
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from discretizations.certificates import rational, squares
from discretizations.certificates.inequalities import Inequality, Term, form, scaled
from discretizations.certificates.notation import ONE, Notation
from discretizations.certificates.programs import Program
from dynamics.forms.scalars import exact


class Numbers(NamedTuple):
    """What a certificate holds, with V as terms on the rows of `Program.now`."""

    V: list[Term]
    multipliers: Mapping[str, Fraction]
    bound_multipliers: Mapping[str, Fraction]
    growth: Fraction
    decrease: Fraction
    bound: Fraction


class _Line(NamedTuple):
    """A formula at some depth, with the reason for it; or at depth 0, a sentence."""

    depth: int
    text: str
    reason: str = ""


def written_proof(program: Program, numbers: Numbers, latex: bool) -> str:
    """All of it, from the method on."""
    say, is_flow = Notation(program, latex), program.question.is_flow
    body = [*_fall(say, numbers), *_bound(say, numbers)]  # first, since it shows what needs defining
    lines = [
        _Line(0, "The flow is" if is_flow else "The method is"),
        *(_Line(1, formula) for formula in say.method()),
        _Line(0, "At the solution,"),
        *(_Line(1, formula) for formula in say.solution()),
        *body,
    ]
    if not latex:
        return "\n".join("  " * depth + text + (f"    [{why}]" if why else "") for depth, text, why in lines)
    rows = []
    for depth, text, reason in lines:
        row = r"\quad " * depth + text if depth else rf"\text{{{text}}}"
        rows.append(rf"& {row} \qquad \text{{({reason})}}" if reason else f"& {row}")
    return r"\begin{aligned} " + " \\\\\n".join(rows) + r" \end{aligned}"


def _fall(say: Notation, numbers: Numbers) -> Iterator[_Line]:
    program, question, words = say.program, say.question, say.book.words
    V, terms = say.printer.point("V"), say.terms(numbers.V, in_v=True)
    after = say.either("V̇", r"\dot{V}") if question.is_flow else say.printer.point("V_next")
    yield _Line(0, "Take")
    yield _Line(1, f"{V} = {say.sum(terms[:3])}")
    for n in range(3, len(terms), 3):
        yield _Line(2, say.either("", "{}") + say.sum([(ONE, "0"), *terms[n : n + 3]]).removeprefix("0 "))
    yield _Line(
        0, "Expand both sides to check this. Each line is a square, or at least 0 for the reason given."
    )
    yield _Line(1, say.sum([(program.pace(numbers.growth), V), (-ONE, after)]))
    fall = program.fall_of(numbers.growth, form(numbers.V, len(program.now)))
    yield from _identity(say, fall, program.facts, numbers.multipliers, in_v=False)
    if numbers.decrease:
        moves = [words["x", 1]] if question.is_flow else [words[n, 1] - words[n, 0] for n in question.held]
        yield _Line(0, "The squares add up to at least")
        yield _Line(1, say.times(numbers.decrease, [(ONE, say.square(say.vector(move))) for move in moves]))


def _bound(say: Notation, numbers: Numbers) -> Iterator[_Line]:
    distance = say.square(say.vector(say.book.words[say.question.main, 0]))
    V, least = say.printer.point("V"), say.either("≥ ", r"\ge ") + say.sum([(numbers.bound, distance)])
    if numbers.bound_multipliers or len(numbers.V) > 1:
        yield from [_Line(0, "In the same way,"), _Line(1, V)]
        yield from _identity(say, numbers.V, say.program.bounds, numbers.bound_multipliers, in_v=True)
        yield _Line(2, least)
    else:
        yield from [_Line(0, "And plainly"), _Line(1, f"{V} {least}")]


def _identity(
    say: Notation, total: list[Term], known: list[Inequality], weights: Mapping[str, Fraction], in_v: bool
) -> Iterator[_Line]:
    """`total` as weighted inequalities, and squares for what remains."""
    lines, spent = [], []
    for inequality in known:
        if weight := exact(weights.get(inequality.label, 0)):
            size = say.book.size_of(inequality, in_v)
            parts = [(c / size, text) for c, text in say.terms(inequality.terms, in_v)]
            lines.append((say.times(weight * size, parts), _reason(say.program, inequality)))
            spent += scaled(-weight, inequality.terms)
    lines += [(text, "") for text in _remainder(say, total, spent, in_v)]
    for n, (text, reason) in enumerate(lines):
        yield _Line(2, say.either("", "{}") + ("+ " if n else "= ") + text, reason)


def _reason(program: Program, inequality: Inequality) -> str:
    T, kind = inequality.operator, inequality.kind
    region = program.question.regions[T]
    if "convex" in kind or (kind == "cocoercive" and region.symmetric):
        shape = "strongly convex" if region.mu else "convex"
        reason = f"{T}'s function is {shape}" if kind == "convex" else f"{T}'s function is smooth and {shape}"
    else:
        reason = f"{T} is strongly monotone" if kind == "monotone" and region.mu else f"{T} is {kind}"
    return f"{reason}, between near times" if len(inequality.at) == 1 else reason


def _remainder(say: Notation, total: list[Term], spent: list[Term], in_v: bool) -> list[str]:
    """Of the squares that a few choices of vectors give, the shortest."""
    program, size = say.program, len(total[0].left)
    count = len(program.arguments) if in_v else program.count
    matrix = form(total + spent, size)[:count, :count]
    seen = [row for term in (total + spent if in_v else spent) for row in (term.left, term.right)]
    steps = [] if in_v else [*program.step]
    plain = [*(rational.identity(size) if in_v else program.named.values())]

    def spell(row: np.ndarray) -> np.ndarray:
        return say.book.speller(in_v)(np.append(row, rational.zeros(size - count)))

    options = []
    for order in (seen + steps + plain, steps + seen + plain, plain):
        M, basis = squares.in_basis(matrix, [row[:count] for row in order], spell)
        texts = [say.vector(phrase) for phrase in basis]
        options.append((_squares(say, squares.completed(M), texts), _matrix(say, M, texts)))
    as_squares, as_matrix = (min(forms, key=_length) for forms in zip(*options, strict=True))
    # The digits of exact squares grow fast with their number.
    return as_squares if _length(as_squares) < 2 * _length(as_matrix) else as_matrix


def _length(lines: list[str]) -> int:
    return sum(map(len, lines))


def _squares(say: Notation, found: list[tuple[Fraction, np.ndarray]], texts: list[str]) -> list[str]:
    lines = []
    for weight, row in found:
        parts = sorted(((c, text) for c, text in zip(row, texts, strict=True) if c), key=lambda p: p[0] != 1)
        if len(parts) > 1:  # the vectors keep their brackets, so that a reader finds them again
            parts = [(c, f"({text})" if " " in text else text) for c, text in parts]
        lines.append(say.sum([(weight, say.square(say.sum(parts)))]))
    return lines


def _matrix(say: Notation, M: np.ndarray, texts: list[str]) -> list[str]:
    rows = [[say.number(c) for c in row] for row in M]
    if say.latex:
        matrix, column = r" \\ ".join(map(" & ".join, rows)), r" \\ ".join(texts)
        return [
            r"\sum M_{ij} \langle u_i, u_j \rangle, \quad "
            rf"u = \begin{{pmatrix}} {column} \end{{pmatrix}} \\ "
            rf"& \qquad\quad M = \begin{{pmatrix}} {matrix} \end{{pmatrix}} \succ 0"
        ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["Σ M[i][j]·⟨u[i], u[j]⟩, a sum of squares, for this positive definite M and the u beside it:"]
    lines += [f"{'  '.join(map(str.rjust, row, widths))}    {u}" for row, u in zip(rows, texts, strict=True)]
    return ["\n        ".join(lines)]
