"""How fast a quantity must fall, like 1/t or 1/t², for all time."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from fractions import Fraction

import numpy as np

from discretizations.certificates import rational, ratios
from discretizations.certificates.answers import Decay
from discretizations.certificates.classes import Class, Monotone
from discretizations.certificates.exact_check import DecayClaim, ExactProof
from discretizations.certificates.faces import Block, Column, Face, Found, blocks_for, plain_fraction
from discretizations.certificates.fixed_points import NotStationary
from discretizations.certificates.growing import GrowingProgram
from discretizations.certificates.inequalities import Term, scaled, square
from discretizations.certificates.programs import WINDOWS
from discretizations.certificates.quantities import QUANTITIES
from discretizations.certificates.questions import Question
from discretizations.certificates.rational import ONE, ZERO
from discretizations.certificates.ratios import TIME, Exact
from discretizations.certificates.verdicts import searching
from discretizations.schemes import Scheme
from dynamics.engine import checks
from dynamics.equations import Flow

_ANY = Monotone()
_SHARE = 0  # the unknown that multiplies the quantity. The others are found as multiples of it
_CONSTANT = 1
_SAMPLES = 12  # more times than the degree of any square


@searching()
def decay(
    method: Scheme | Flow, quantity: str, A: Class = _ANY, B: Class = _ANY, C: Class | None = None
) -> Decay:
    """Prove that a quantity is at most `constant`·d²/tᵖ for all t > 0, or `constant`·d²/kᵖ for all k ≥ 1.

    `quantity` is "objective_gap", the sum of the functions at x less its least value, for which each class
    must be `Convex`; or "squared_residual", the square of a run's `residual`. d is the start's distance from
    any solution: in z if the method holds z or both of its parts, as Douglas–Rachford does, and else in x.

    The powers 2 and 1 are tried, and the result has the first that is proved, in exact arithmetic. If neither
    is, its `power` is None, which says nothing either way. The method may take t, k and x0, with coefficients
    that are ratios of polynomials. It starts at t = 0, as `iterate` and `integrate` start it by default.
    """
    checks.one_of(quantity, QUANTITIES, "quantity")
    question = Question(method, dict(A=A, B=B, C=C), quantity)
    programs = []
    causes = []
    for window in WINDOWS if question.is_flow else WINDOWS[:2]:
        try:
            programs.append(GrowingProgram(question, window))
        except NotStationary as cause:
            causes.append(cause)
    if not programs:
        return Decay(None, f"{method.name} cannot be proved, because {causes[-1]}.")
    for power in (2, 1):
        searches = [DecaySearch(program, power) for program in programs]
        # A longer window gives a longer proof, so it must give a better constant.
        for search in sorted(searches, key=lambda search: search.least * (1 + 0.01 * search.program.window)):
            if proof := search.proof():
                return Decay(proof)
    return Decay(None, "No Lyapunov function with polynomial weights was found for the power 2 or 1.")


class DecaySearch:
    """The search for one power. `least` is the least constant in floats, in the search's units, or inf.

    The unknowns are the share, the constant, and a weight for each term of V and each fact, times each power
    of the time up to that one. In the search's units, time and each Gram vector are about 1, and each vector
    is divided by its denominators, so that all rows are polynomials.
    """

    def __init__(self, program: GrowingProgram, power: int):
        self.program = program
        self.power = power
        question = program.question
        clock = TIME * question.speed
        ticks = [clock**a for a in range(power + 1)]
        self.unit = question.unit ** (1 + (question.quantity == "squared_residual")) / question.speed**power
        self.shapes = [entry._replace(weight=tick) for entry in program.entries() for tick in ticks]
        self.facts = [
            (identity, fact, tick)
            for identity, facts in enumerate(program.usable)
            for fact in facts
            for tick in (ticks if identity < 2 else [ONE])
        ]
        sums = [program.totals([], power, ONE, ZERO), program.totals([], power, ZERO, self.unit)]
        sums += [program.totals([shape], power, ZERO, ZERO) for shape in self.shapes]
        for identity, fact, tick in self.facts:
            sums.append([scaled(-tick, fact.terms) if n == identity else [] for n in range(3)])
        self._lengths = [self._in_units([terms[n] for terms in sums]) for n in range(3)]
        self._paces = [self.unit * question.speed, self.unit, self.unit]
        columns = [*map(self._column, sums)]
        self.sizes = [max(map(abs, column.values()), default=ONE) for column in columns]
        self.sizes[:2] = ONE, ONE
        kept = {
            n: {place: c / self.sizes[n] for place, c in column.items()}
            for n, column in enumerate(columns)
            if column
        }
        weights = {_SHARE, _CONSTANT, *range(2 + len(self.shapes), len(sums))}
        self.face = None
        self.least = math.inf
        blocks = [*map(self._at_rest, blocks_for(columns, program.count))]
        if found := Face(kept, weights, blocks).interior(_SHARE):
            self.face = found[0]
            self.least = self.face.least({_CONSTANT: 1.0}, _SHARE)[_CONSTANT]

    def _in_units(self, sums: Sequence[list[Term]]) -> np.ndarray:
        """What each Gram vector is, as a multiple of the search's."""
        program = self.program
        lengths = np.array([*map(program.question.size, program.gram), *[ONE] * len(program.gaps)], object)
        for term in itertools.chain(*sums):
            for row in (term.left, term.right):
                for i in np.flatnonzero(row):
                    below = ratios.parts(row[i] * lengths[i])[1]
                    lengths[i] *= ratios.ratio(below) / next(filter(None, below))
        return lengths

    def _at_rest(self, block: Block) -> Block:
        """The squares that a run at another solution allows. The solver would find them less surely.

        There V is a polynomial that never rises and is at least 0. So it is constant, and its fall is 0.
        """
        if block.identity == 2 or not block.monomials:
            return block
        speed = self.program.question.speed
        lengths = self._lengths[block.identity]
        directions = []
        for rest in self.program.resting.T:
            along = np.array([(TIME * speed) ** a * rest[i] / lengths[i] for i, a in block.monomials])
            samples = np.array([ratios.row_at(along, n / speed) for n in range(1, _SAMPLES)])
            if (block.identity, block.power) == (1, 0):
                samples -= samples[0].copy()
            directions += [*samples]
        return block._replace(
            basis=rational.null_space(rational.stacked(directions, len(block.monomials)))[0].T
        )

    def _monomials(self, value: Exact) -> list[tuple[int, Fraction]]:
        speed = self.program.question.speed
        return [(a, c / speed**a) for a, c in enumerate(ratios.parts(value)[0]) if c]

    def _column(self, sums: Sequence[list[Term]]) -> Column:
        column: Column = defaultdict(Fraction)
        for identity, terms in enumerate(sums):
            lengths = self._lengths[identity]
            for weight, *pair in terms:
                left, right = (
                    [
                        (int(i), *part)
                        for i in np.flatnonzero(row)
                        for part in self._monomials(row[i] * lengths[i])
                    ]
                    for row in pair
                )
                factors = self._monomials(weight / self._paces[identity])
                for (m, w), (i, a, u), (j, b, v) in itertools.product(factors, left, right):
                    gap_size = self.program.question.unit if i >= self.program.count else ONE
                    column[identity, min(i, j), max(i, j), m + a + b] += w * u * v * gap_size
        return {place: c for place, c in column.items() if c}

    def _constants(self) -> Iterator[Fraction]:
        """The least, if it is a plain fraction; and then short decimals that leave more and more room."""
        if plain := plain_fraction(self.least, 1e-4 * self.least):
            yield plain
        for room, digits in ((1.002, 3), (1.05, 2), (2, 1)):
            value = max(room * self.least, 1e-3) * float(self.unit)
            step = Fraction(10) ** (math.floor(math.log10(value)) + 1 - digits)
            yield math.ceil(value / step) * step / self.unit

    def proof(self) -> ExactProof | None:
        """A proof that has passed the exact check, or None."""
        if self.face is None:
            return None
        for constant in self._constants():
            fixed = {_CONSTANT: constant}
            if inside := self.face.fixing(fixed, _SHARE).interior(_SHARE):
                for face, u, more in self._shortened(*inside):
                    if (found := face.rounded(u, _SHARE)) and (
                        proof := self._exact(found, fixed | more)
                    ).holds():
                        return proof
        return None

    def _with_values(self) -> Iterator[int]:
        """The unknowns of V that hold an operator's value, or a gap away from x. Most proofs need none."""
        program = self.program
        evaluated = {"y", *(var.name for var, use in program.question.step.uses.items() if not use.step)}
        spare = [var.name in evaluated for var in program.arguments]
        x = program.watched("x")
        spare += [(program.sites[label].point != x).any() for label in program.held_gaps]
        return (n for n, (_, left, right) in enumerate(self.shapes, 2) if (left + right)[spare].any())

    def _shortened(self, face: Face, u: np.ndarray) -> Iterator[tuple[Face, np.ndarray, dict[int, Fraction]]]:
        """Faces with a point inside, and the unknowns that they fix. The shortest proofs come first."""
        if inside := face.without(self._with_values()).interior(_SHARE):
            face, u = inside
        # Reweighted ℓ1 makes most unknowns 0. A weight of V has either sign, so it is split in two.
        opposites = {
            -n: {place: -c for place, c in column.items()}
            for n, column in face.columns.items()
            if n not in face.weights
        }
        split = Face(face.columns | opposites, {*face.columns, *opposites}, face.blocks)
        cheapest = dict.fromkeys(face.columns, 1.0)
        for _ in range(3):
            costs = {n: (1 + abs(n) / len(self.sizes)) / (abs(cheapest[abs(n)]) + 0.1) for n in split.columns}
            found = split.least(costs, _SHARE)
            cheapest = {n: found[n] - (found[-n] if -n in opposites else 0) for n in face.columns}
        del cheapest[_SHARE]
        plain = {
            n: near for n, value in cheapest.items() if (near := plain_fraction(value, 1e-4)) is not None
        }
        zeros = {n: value for n, value in plain.items() if not value}
        for fixed in (plain, zeros):
            if inside := face.fixing(fixed, _SHARE).interior(_SHARE):
                yield *inside, fixed
        yield face, u, {}

    def _exact(self, found: Found, fixed: dict[int, Fraction]) -> ExactProof:
        """The solution in the program's own units. It is not yet checked."""
        program = self.program
        known = found.values | fixed
        _, constant, *values = (known.get(n, ZERO) / size for n, size in enumerate(self.sizes))
        weights = iter(values)
        V = []
        for entry in program.entries():
            if weight := sum((next(weights) * shape.weight for shape in self.shapes[: self.power + 1]), ZERO):
                V.append(entry._replace(weight=weight))
        multipliers: list[dict[str, Exact]] = [{}, {}, {}]
        for (identity, fact, tick), value in zip(self.facts, weights, strict=True):
            if value:
                multipliers[identity][fact.label] = multipliers[identity].get(fact.label, ZERO) + value * tick
        clock = TIME * program.question.speed
        left_over: list[list[Term]] = [[], [], []]
        for block, squares in found.squares:
            for weight, lifted in squares:
                row = rational.zeros(program.size)
                for (i, a), c in zip(block.monomials, lifted, strict=True):
                    row[i] += c * clock**a
                weight *= self._paces[block.identity] * clock**block.power
                left_over[block.identity].append(square(row / self._lengths[block.identity], weight))
        fall, bound, start = multipliers
        claim = DecayClaim(self.power, constant * self.unit, start, left_over)
        return ExactProof(program, V, fall, bound, program.question.neutral, ZERO, ONE, claim)
