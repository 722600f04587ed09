"""A proof laid out as in a paper: the method, V, and two identities that a reader can expand."""

import textwrap
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from discretizations.certificates import squares, statements
from discretizations.certificates.exact_check import ExactProof, Multipliers, weighted
from discretizations.certificates.inequalities import Inequality, Term, matrix_of, scaled, square
from discretizations.certificates.notation import Notation
from discretizations.certificates.phrases import leading
from discretizations.certificates.rational import ONE
from dynamics.forms.printing import tex_text
from dynamics.forms.variables import Var


class _Line(NamedTuple):
    """A formula at some depth, with the reason for it; or at depth 0, a sentence."""

    depth: int
    text: str
    reason: str = ""


def as_text(proof: ExactProof) -> str:
    rows = [textwrap.fill(statements.statement(proof), 110), ""]
    for depth, text, reason in _lines(proof, latex=False):
        rows.append("  " * depth + text)
        if reason:
            rows[-1] += f"    [{reason}]"
    return "\n".join(rows)


def as_latex(proof: ExactProof) -> str:
    rows = []
    for depth, text, reason in _lines(proof, latex=True):
        if not depth:
            text = rf"\text{{{text}}}"
        elif depth > 1:
            text = "{}" + text  # so that a leading sign is spaced as a binary one
        if reason:
            text += rf" \qquad \text{{({reason})}}"
        rows.append("& " + r"\quad " * depth + text)
    return r"\begin{aligned} " + " \\\\\n".join(rows) + r" \end{aligned}"


def for_jupyter(proof: ExactProof) -> str:
    title = r" \\ ".join(
        rf"\mathrm{{{tex_text(line)}}}" for line in statements.heading(proof.program.question)
    )
    return rf"$\begin{{array}}{{l}} {title} \\[1ex] {as_latex(proof)} \end{{array}}$"


def _lines(proof: ExactProof, latex: bool) -> list[_Line]:
    say = Notation(proof.program, latex)
    body = [*_fall(say, proof), *_bound(say, proof)]  # first, since it shows what needs defining
    return [
        _Line(0, "The flow is" if say.question.is_flow else "The method is"),
        *(_Line(1, formula) for formula in say.method()),
        _Line(0, "At the solution,"),
        *(_Line(1, formula) for formula in say.solution()),
        *body,
    ]


def _fall(say: Notation, proof: ExactProof) -> Iterator[_Line]:
    program = proof.program
    V = say.printer.point(Var("V"))
    after = say.printer.point(say.question.step.later(Var("V")))
    terms = [say.term(term) for term in program.value_of(proof.V)]
    yield _Line(0, "Take")
    yield _Line(1, f"{V} = {say.sum(terms[:3])}")
    for n in range(3, len(terms), 3):
        yield _Line(2, say.sum([(ONE, "0"), *terms[n : n + 3]]).removeprefix("0 "))
    yield _Line(
        0, "Expand both sides to check this. Each line is a square, or at least 0 for the reason given."
    )
    yield _Line(1, say.sum([(program.pace(proof.growth), V), (-ONE, after)]))
    yield from _identity(say, program.fall_of(proof.V, proof.growth), program.facts, proof.multipliers)
    if proof.decrease:
        yield _Line(0, "The squares add up to at least")
        yield _Line(1, say.times(proof.decrease, [say.term(square(row)) for row in program.moves]))


def _bound(say: Notation, proof: ExactProof) -> Iterator[_Line]:
    V = say.printer.point(Var("V"))
    least = say.sum([(proof.bound, say.square(say.book.words[say.question.main]))])
    if proof.bound_multipliers or len(proof.V) > 1:
        yield _Line(0, "In the same way,")
        yield _Line(1, V)
        value = proof.program.value_of(proof.V)
        yield from _identity(say, value, proof.program.bounds, proof.bound_multipliers)
        yield _Line(2, say.sign("{} ≥ {}", "", least).lstrip())
    else:
        yield _Line(0, "And plainly")
        yield _Line(1, say.sign("{} ≥ {}", V, least))


def _identity(
    say: Notation, total: list[Term], facts: list[Inequality], weights: Multipliers
) -> Iterator[_Line]:
    """`total` as weighted inequalities, and squares for what remains."""
    sign = "= "
    for fact in facts:
        if weights.get(fact.label):
            size = say.book.size_of(fact)
            parts = [say.term(term) for term in scaled(1 / size, fact.terms)]
            yield _Line(
                2, sign + say.times(weights[fact.label] * size, parts), statements.reason(say.question, fact)
            )
            sign = "+ "
    for text in _remainder(say, total, weighted(facts, weights)):
        yield _Line(2, sign + text)
        sign = "+ "


def _remainder(say: Notation, total: list[Term], spent: list[Term]) -> list[str]:
    """What is left of the total, as squares. Of those that a few choices of vectors give, the shortest."""
    program = say.program
    matrix = matrix_of(total + scaled(-ONE, spent), program.size)
    gaps = [square(gap, gap @ matrix @ gap) for gap in program.gaps.values()]  # the search leaves none over
    matrix[program.count :] = 0
    seen = [row for term in spent + total for row in (term.left, term.right)]
    moves = [*program.moves]
    plain = [*program.named.values()]
    as_squares = []
    as_matrices = []
    for preferred in (seen + moves + plain, moves + seen + plain, plain):
        basis = squares.basis_for(matrix, preferred)
        for row in basis:
            row /= leading(say.book.spelled(row))
        M = squares.in_basis(matrix, basis)
        texts = [say.vector(say.book.spelled(row)) for row in basis]
        as_squares.append(_squares(say, M, texts))
        as_matrices.append(_matrix(say, M, texts))
    shortest = min(as_squares, key=_length)
    if _length(shortest) > 2 * min(map(_length, as_matrices)):  # the digits of exact squares grow fast
        shortest = min(as_matrices, key=_length)
    return shortest + [say.sum([say.term(gap)]) for gap in gaps if gap.weight]


def _length(lines: list[str]) -> int:
    return sum(map(len, lines))


def _squares(say: Notation, M: np.ndarray, texts: list[str]) -> list[str]:
    lines = []
    for weight, row in squares.completed(M):
        parts = sorted(((c, text) for c, text in zip(row, texts, strict=True) if c), key=lambda p: p[0] != 1)
        if len(parts) > 1:  # the vectors keep their brackets, so that a reader finds them again
            parts = [(c, f"({text})" if " " in text else text) for c, text in parts]
        lines.append(say.sum([(weight, say.sign("‖{}‖²", say.sum(parts)))]))
    return lines


def _matrix(say: Notation, M: np.ndarray, texts: list[str]) -> list[str]:
    rows = [[say.number(c) for c in row] for row in M]
    if say.latex:
        matrix = r" \\ ".join(map(" & ".join, rows))
        column = r" \\ ".join(texts)
        return [
            r"\sum M_{ij} \langle u_i, u_j \rangle, \quad "
            rf"u = \begin{{pmatrix}} {column} \end{{pmatrix}} \\ "
            rf"& \qquad\quad M = \begin{{pmatrix}} {matrix} \end{{pmatrix}} \succ 0"
        ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["Σ M[i][j]·⟨u[i], u[j]⟩, a sum of squares, for this positive definite M and the u beside it:"]
    lines += [f"{'  '.join(map(str.rjust, row, widths))}    {u}" for row, u in zip(rows, texts, strict=True)]
    return ["\n        ".join(lines)]
