"""A proof as a paper has it: the theorem, V, identities that a reader can expand, and the conclusion.

Each part gives `Line`s, which `layout.py` sets. What depends on the kind of claim is in `statements.py`.
"""

import re
from collections.abc import Iterator

import numpy as np

from discretizations.certificates import squares, statements
from discretizations.certificates.exact_check import ExactProof, Multipliers
from discretizations.certificates.growing import GrowingProgram
from discretizations.certificates.inequalities import Inequality, Term, matrix_of, scaled, square
from discretizations.certificates.layout import Line
from discretizations.certificates.notation import Notation, function_symbol, operator_symbol
from discretizations.certificates.phrases import leading
from discretizations.certificates.rational import ONE, combined
from discretizations.certificates.ratios import TIME
from dynamics.forms.variables import Var

_EXPAND = "Expand both sides to check this. Each term is a square, or at least 0 for the reason given."
_VELOCITIES = "An inequality between near times holds for the velocities, as a limit."


def lines(proof: ExactProof, latex: bool) -> list[Line]:
    """The theorem and its proof."""
    say = Notation(proof.program, latex)
    claim = statements.conclusion(proof)
    body = [*_lyapunov(say, proof)]  # it shows what needs defining
    body += _growth(say, proof) if proof.decay else [*_fall(say, proof), *_bound(say, proof)]
    return [
        Line(0, statements.hypotheses(say.question, say.printer), heading="Theorem."),
        *(Line(1, formula) for formula in say.method()),
        Line(0, " ".join([*statements.legend(proof, say.printer), f"Then {claim.outcome}"])),
        *_definitions(say),
        *body,
        Line(0, claim.argument),
    ]


def _definitions(say: Notation) -> Iterator[Line]:
    """What the barred points and the gaps stand for."""
    question = say.question
    barred = statements.listed([f"${formula}$" for formula in say.solution()])
    yield Line(
        0,
        f"Since ${statements.answer(question, barred=True)}$ is a solution, we can write {barred}.",
        heading="Proof.",
    )
    for name in question.present:
        slope = question.regions[name].slope
        T = operator_symbol(name, say.printer)
        if slope is not None:
            x = say.at_rest(question.solution.sites[name].point)
            yield Line(0, f"The class of ${T}$ leaves no choice but that, for all $ξ$,")
            yield Line(1, f"{T}(ξ) − {T}({x}) = {say.times(slope, [(ONE, 'ξ'), (-ONE, x)])}")
        if name in say.used:
            f = function_symbol(name)
            yield Line(0, f"Write ${T} = ∂{f}$. Its gap, which by convexity is never negative, is")
            yield Line(1, say.gap(name))


def _lyapunov(say: Notation, proof: ExactProof) -> Iterator[Line]:
    """V; and for a flow, the derivative of each gap in it."""
    program = proof.program
    yield Line(0, "Take")
    yield Line(1, f"{say.printer.point(Var('V'))} = {say.sum(map(say.term, program.value_of(proof.V)))}")
    held = [label for label, weight in proof.gaps.items() if weight]
    if held and say.question.is_flow:
        yield Line(0, "By the chain rule, which holds almost everywhere for any subgradient,")
        for label in held:
            _, point, value = program.sites[label]
            weights = program.in_arguments(point)
            assert weights is not None
            velocity = combined(weights, program.rows(program.arguments, later=1))
            _, gap = say.term(square(program.gaps[label]))
            yield Line(1, f"d/dt {gap} = {say.sum([say.term(Term(ONE, value, velocity))])}")


def _fall(say: Notation, proof: ExactProof) -> Iterator[Line]:
    program = proof.program
    V = say.printer.point(Var("V"))
    after = say.printer.point(say.question.step.later(Var("V")))
    yield Line(0, _EXPAND)
    yield Line(1, say.sum([(program.pace(proof.growth), V), (-ONE, after)]))
    yield from _identity(say, program.fall_of(proof.V, proof.growth), program.facts, proof.multipliers)
    if any(len(fact.at) == 1 and proof.multipliers.get(fact.label) for fact in program.facts):
        yield Line(0, _VELOCITIES)
    if proof.decrease:
        yield Line(0, "The squares add up to at least")
        yield Line(1, say.times(proof.decrease, [say.term(square(row)) for row in program.moves]))


def _bound(say: Notation, proof: ExactProof) -> Iterator[Line]:
    V = say.printer.point(Var("V"))
    least = say.sum((proof.bound, say.square(say.book.words[main])) for main in say.question.mains)
    if proof.bound_multipliers or len(proof.V) > 1:
        yield Line(0, "In the same way,")
        yield Line(1, V)
        value = proof.program.value_of(proof.V)
        yield from _identity(say, value, proof.program.bounds, proof.bound_multipliers)
        yield Line(0, "and therefore")
    else:
        yield Line(0, "And plainly")
    yield Line(1, f"{V} ≥ {least}")


def _growth(say: Notation, proof: ExactProof) -> Iterator[Line]:
    """The three identities of a V that grows with time."""
    program = proof.program
    question = say.question
    assert proof.decay and isinstance(program, GrowingProgram)
    V = say.printer.point(Var("V"))
    after = say.printer.point(question.step.later(Var("V")))
    quantity = say.sum(map(say.term, program.quantity))
    growth = say.times((TIME + question.lag) ** proof.decay.power, [*map(say.term, program.quantity)])
    if question.quantity == "objective_gap":
        at = " a step later" * question.lag
        yield Line(0, f"The gaps' linear parts add up to 0, so the objective's gap{at} is ${quantity}$.")
    start = "At $t = 0$," if question.is_flow else "At $k = 0$,"
    if question.is_flow:
        start += " where $V$ is continuous,"
    introductions = [_EXPAND, "In the same way,", start]
    totals = [
        say.sum([(program.pace(proof.growth), V), (-ONE, after)]),
        f"{V} − {growth}",
        say.sum([(proof.decay.constant, "d²"), (-ONE, V)]),
    ]
    for n, identity in enumerate(proof.identities()):
        found = [Line(1, totals[n]), *_identity(say, *identity)]
        if len(found) == 1:
            found = [Line(1, f"{totals[n]} = 0")]
        yield Line(0, introductions[n])
        yield from (line._replace(text=say.at_start(line.text)) if n == 2 else line for line in found)
        if any(len(fact.at) == 1 and fact.label in identity[2] for fact in program.facts):
            yield Line(0, _VELOCITIES)


def _identity(
    say: Notation,
    total: list[Term],
    facts: list[Inequality],
    weights: Multipliers,
    left_over: list[Term] | None = None,
) -> Iterator[Line]:
    """`total` as weighted inequalities, and squares for what remains, if those are not given."""
    sign = "= "
    spent = []
    for weight, fact in squares.as_used(facts, weights):
        size = say.book.size_of(fact)
        parts = [say.term(term) for term in scaled(1 / size, fact.terms)]
        reason = statements.reason(say.question, fact, say.printer)
        text = say.times(weight * size, parts)
        yield Line(2, sign + (f"({text})" if text[0] in "-−" else text), reason)
        sign = "+ "
        spent += scaled(weight, fact.terms)
    if left_over is None:
        rest = _remainder(say, total, spent)
    else:
        rest = [Line(2, say.sum([say.term(term)])) for term in left_over]
    for line in rest:
        if line.depth == 2:
            line = Line(2, sign + line.text)
        yield line
        sign = "+ "


def _remainder(say: Notation, total: list[Term], spent: list[Term]) -> list[Line]:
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
    as_matrix = min(as_matrices, key=_length)
    is_too_wide = any(re.search(r"\d{25}", line.text) for line in shortest)  # no line ends in a number
    if is_too_wide or _length(shortest) > 2 * _length(as_matrix):  # the digits of exact squares grow fast
        shortest = as_matrix
    return [Line(2, say.sum([say.term(gap)])) for gap in gaps if gap.weight] + shortest


def _length(found: list[Line]) -> int:
    return sum(len(line.text) for line in found if line.depth)


def _squares(say: Notation, M: np.ndarray, texts: list[str]) -> list[Line]:
    found = []
    for weight, row in squares.completed(M):
        parts = sorted(((c, text) for c, text in zip(row, texts, strict=True) if c), key=lambda p: p[0] != 1)
        if len(parts) > 1:  # the vectors keep their brackets, so that a reader finds them again
            parts = [(c, f"({text})" if " " in text else text) for c, text in parts]
        found.append(Line(2, say.sum([(weight, f"‖{say.sum(parts)}‖²")])))
    return found


def _matrix(say: Notation, M: np.ndarray, texts: list[str]) -> list[Line]:
    """The sum as a quadratic form. Its matrix is listed by rows, since a table could not be broken."""
    return [
        Line(2, "∑ M_{ij}⟨ξ_i, ξ_j⟩"),
        Line(0, "The last is a sum of squares, of the vectors"),
        *(Line(1, f"ξ_{{{i}}} = {text}") for i, text in enumerate(texts, 1)),
        Line(0, "since the symmetric matrix $M$ is positive definite. From the diagonal on, its rows are"),
        *(Line(1, f"M_{{{i + 1}}} = ({', '.join(map(say.number, row[i:]))})") for i, row in enumerate(M)),
    ]
