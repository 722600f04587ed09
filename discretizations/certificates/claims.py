"""A proof's V along a run, from its tables: the method's own code may have changed since."""

from collections.abc import Mapping
from typing import cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from discretizations.certificates import rational, ratios, statements
from discretizations.certificates.exact_check import ExactProof
from discretizations.certificates.inequalities import matrix_of
from discretizations.certificates.notation import Notation
from discretizations.certificates.ratios import TIME, Exact
from discretizations.certificates.tables import Root
from dynamics.engine import EPS, norm
from dynamics.engine.trees import Module
from dynamics.engine.types import Data, Number, Points
from dynamics.forms.conventions import PRIMAL_DUAL, SHADOW
from dynamics.forms.form import AnyMethod
from dynamics.forms.protocols import LinearMap
from dynamics.operators.base import value_near
from dynamics.operators.counted import Counted, Tally
from dynamics.runs.energies import CONTRACTION, LyapunovFunction, Terms
from dynamics.runs.states import State

_MOST_TERMS = 8  # that a legend can list
_ON_A_SADDLE = (("u", 1, "x", "g"), ("v", 1, "x", "f_star"), ("Ku", -1, "B", "f_star"), ("Ktv", 1, "B", "g"))


class InTime(Module):
    """An array of ratios of polynomials. The first axis of each part is for the powers, from the highest."""

    above: Data
    below: Data

    def __call__(self, time: Number) -> Array:
        return jnp.polyval(self.above, time) / jnp.polyval(self.below, time)


Numbers = Data | float | InTime


def _floats(values: np.ndarray | Exact) -> Numbers:
    values = np.array(values, object)
    if not ratios.varies(values.flat):
        return values.astype(float)
    pairs = [*map(ratios.parts, values.flat)]
    length = max(len(part) for pair in pairs for part in pair)
    padded = [[(*part, *[0] * (length - len(part)))[::-1] for part in pair] for pair in pairs]
    return InTime(*np.array(padded, float).transpose(1, 2, 0).reshape(2, length, *values.shape))


class Definition(Module):
    """A later point: a sum of others; or an `operator`'s value there, or with a `step` its resolvent.

    With an `equation`, it is the point that makes that 0, and the sum is a guess.
    """

    weights: dict[str, Numbers]
    operator: str | None = eqx.field(static=True, default=None)
    step: Numbers | None = None
    equation: dict[str, Numbers] | None = None
    adjoint: bool = eqx.field(static=True, default=False)


class Gap(Module):
    """weight·(f(p) − f(x̄) − ⟨T(x̄), p − x̄⟩), where T = ∂f. `point` gives p − x̄, and `slope` gives T(x̄)."""

    weight: Numbers
    point: Numbers
    slope: Data
    operator: str = eqx.field(static=True)


class Claim(Module):
    """V on the points called `arguments`. Its numbers are data, so that another λ compiles nothing.

    On a saddle, each point stands in the space of (u, v), with 0 for the other part.
    """

    products: Numbers  # V's terms: each is two rows, for ⟨left·w, right·w⟩ in the arguments w
    at_solution: Data  # the arguments, as rows on the `coordinates` of a solution
    gaps: tuple[Gap, ...]
    decrease: float
    definitions: dict[str, Definition]
    clock: tuple[float, float]  # the run's time at which the proof's is 0, and how long its unit is
    arguments: tuple[str, ...] = eqx.field(static=True)
    coordinates: tuple[str, ...] = eqx.field(static=True)
    moving: tuple[str, ...] = eqx.field(static=True)  # a scheme's held points, or a flow's velocities
    duals: frozenset[str] = eqx.field(static=True)

    def _now(self, s: State, numbers: Numbers) -> Array:
        if isinstance(numbers, InTime):
            return numbers((s.t - self.clock[0]) / self.clock[1])
        return jnp.asarray(numbers)

    def _operator(self, s: State, name: str) -> Counted:
        convention = PRIMAL_DUAL if self.duals else SHADOW
        return cast(Counted, s._problem.operands(convention, Tally("V"))[name])

    def _whole(self, s: State, point: Array, is_dual: bool) -> Array:
        """A point, flat and as long as x."""
        missing = s.x.size - point.size
        return jnp.pad(point.ravel(), (missing, 0) if is_dual else (0, missing))

    def _part(self, s: State, whole: Array, operator: str) -> Array:
        """What an operator takes of such a point."""
        if self.duals:
            return s._problem.parts(whole)["v" if operator == "f_star" else "u"]
        return whole.reshape(s.x.shape)

    def terms(self, method: AnyMethod, s: State, solution: State) -> Terms:
        known: Points = {}
        rest = self._rest(solution)
        points = [self._whole(s, self._point(name, s, known), name in self.duals) for name in self.arguments]
        w = jnp.stack(points) - self.at_solution @ rest
        sides = self._now(s, self.products) @ w  # all at once: compiling takes longer with each sum
        terms = {str(n): term for n, term in enumerate(jnp.sum(sides[:, 0] * sides[:, 1], axis=1))}
        for gap in self.gaps:
            T = self._operator(s, gap.operator)
            step = self._now(s, gap.point) @ w
            start = self._part(s, solution.x, gap.operator)
            rise = _value(T, start + self._part(s, step, gap.operator)) - _value(T, start)
            label = f"gaps of {gap.operator}'s function"
            terms[label] = terms.get(label, 0.0) + self._now(s, gap.weight) * (rise - gap.slope @ rest @ step)
        return terms

    def fall(self, method: AnyMethod, s: State, *others: State) -> Terms:
        """The least fall in a step to the next state; for a flow, that of ½V."""
        if len(others) == 1:
            return {
                "by the step": self.decrease / 2 * sum(jnp.sum(getattr(s, name) ** 2) for name in self.moving)
            }
        step = sum(jnp.sum((getattr(others[0], name) - getattr(s, name)) ** 2) for name in self.moving)
        return {"by the step": self.decrease * step}

    def floor(self, solution: State, error: Number) -> Array:
        """The round-off of the gaps, if x̄ has this error. At a kink it is of first order in that.

        Weights that grow with time are taken at that of `solution`.
        """
        blur = 4 * EPS * (norm(solution.x) + norm(solution.y)) + error
        total = jnp.zeros(())
        for gap in self.gaps:
            T = self._operator(solution, gap.operator)
            start = self._part(solution, solution.x, gap.operator)
            value = _value(T, start)
            moved = _value(T, start + blur)
            doubt = (
                4 * EPS * jnp.abs(value)
                + jnp.abs(moved - value)
                + blur * norm(gap.slope @ self._rest(solution))
            )
            total += abs(self._now(solution, gap.weight)) * doubt
        return total

    def _rest(self, solution: State) -> Array:
        values: Points = dict(x=solution.x, B=solution.y / solution.lam, C=solution.C(solution.x))
        if self.duals:  # B is (K*v, −Ku)
            for name, sign, whole, operator in _ON_A_SADDLE:
                part = sign * self._part(solution, values[whole], operator)
                values[name] = self._whole(solution, part, operator == "f_star")
        return jnp.stack([values[name].ravel() for name in self.coordinates])

    def _point(self, name: str, s: State, known: Points) -> Array:
        """A point of the state, or a later one, which joins those that are `known`."""
        if name not in self.definitions:
            return getattr(s, name)
        if name not in known:
            known[name] = self._defined(name, s, known)
        return known[name]

    def _defined(self, name: str, s: State, known: Points) -> Array:
        def total(weights: Mapping[str, Numbers], known: Points) -> Array:
            terms = [self._now(s, c) * self._point(other, s, known) for other, c in weights.items()]
            return sum(terms[1:], terms[0]) if terms else 0 * s.x

        line = self.definitions[name]
        point = total(line.weights, known)
        if equation := line.equation:
            return s.B.root(lambda w: total(equation, known | {name: w}), point, [s.x, point])
        if line.operator is None:
            return point
        T = self._operator(s, line.operator)
        if line.adjoint:
            return cast(LinearMap[Array], T).adjoint(point)
        if line.step is None:
            return T(point)
        return T.resolvent(point, self._now(s, line.step))


def _value(T: Counted, point: Array) -> Number:
    """A function at a point of its graph, which only round-off can have moved out of its domain."""
    return 0.0 if T.operator.is_set else value_near(T.operator, point, jnp.inf)


def _definitions(proof: ExactProof) -> dict[str, Definition]:
    """The outputs over V's window, and the points of a scheme's next steps."""
    step = proof.program.question.step

    def weights(row: np.ndarray, k: int) -> dict[str, Numbers]:
        row = ratios.row_at(row, TIME + k)
        return {str(var.later(k)): _floats(c) for var, c in zip(step.columns, row, strict=True) if c}

    found = {}
    for k in range(1 if step.is_flow else proof.program.window):
        for var, output in step.outputs.items():
            if isinstance(output, Root):
                line = Definition(weights(output.guess, k), equation=weights(output.equation, k))
            else:
                at = weights(output.argument, k)
                size = _floats(ratios.at(output.step, TIME + k)) if output.step else None
                line = Definition(at, output.operator, size, adjoint=output.adjoint)
            found[str(var.later(k))] = line
        for var, result in step.results.items():
            if not var.shift:
                found[str(var.later(k + 1))] = Definition(weights(result, k))
    return found


def claim(proof: ExactProof, clock: tuple[float, float] = (0.0, 1.0)) -> tuple[Claim, LyapunovFunction]:
    """The proof's V as numbers, and as a function to evaluate along a run."""
    program = proof.program
    question = program.question
    count = len(program.arguments)
    terms = [term for term in proof.V if term.left[:count].any()]
    say = Notation(program, latex=False)
    labels = [say.sum([say.term(term)]) for term in program.value_of(terms)]
    pairs = [(weight * left, right) for weight, left, right in terms]
    if len(terms) > _MOST_TERMS:
        labels = ["⟨w, Pw⟩"] * count
        pairs = [
            *zip(
                rational.identity(len(program.now))[:count], matrix_of(terms, len(program.now)), strict=False
            )
        ]
    products = rational.zeros(max(_MOST_TERMS, count), 2, count)  # so that their number compiles nothing
    for n, pair in enumerate(pairs):
        products[n] = np.array(pair)[:, :count]
    gaps = []
    for label, weight in proof.gaps.items():
        if weight:
            operator, point, _ = program.sites[label]
            slope = question.solution.sites[operator].value
            at = cast(np.ndarray, program.in_arguments(point))
            gaps.append(Gap(_floats(weight), _floats(at), slope.astype(float), operator))
    proved = Claim(
        _floats(products),
        question.at_rest(program.arguments).astype(float),
        tuple(gaps),
        float(proof.decrease),
        _definitions(proof),
        clock,
        tuple(program.arguments),
        tuple(question.solution.coordinates),
        tuple(main.derivative() for main in question.mains) if question.is_flow else question.step.points,
        frozenset(var for var in program.arguments if var.name in question.duals),
    )
    contraction = -proof.growth if question.is_flow else 1 - proof.growth**2
    names = dict.fromkeys(map(str, range(len(products)))) | {str(n): label for n, label in enumerate(labels)}
    return proved, LyapunovFunction(
        statements.inequality(proof),
        Partial(Claim.terms, proved),
        Partial(Claim.fall, proved),
        contraction=float(contraction) or None,
        labels=names | {"by the step": None if proof.decay else CONTRACTION},
    )
