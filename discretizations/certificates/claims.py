"""A proof's V along a run, from its tables: the method's own code may have changed since."""

from collections.abc import Mapping

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from discretizations.certificates import statements
from discretizations.certificates.exact_check import ExactProof
from discretizations.certificates.inequalities import matrix_of
from discretizations.certificates.notation import Notation
from discretizations.certificates.tables import Root
from dynamics.engine import EPS, norm
from dynamics.engine.trees import Module
from dynamics.engine.types import Data, Number, Points
from dynamics.forms.form import AnyMethod
from dynamics.operators.base import value_near
from dynamics.operators.counted import Counted
from dynamics.runs.energies import CONTRACTION, LyapunovFunction, Terms
from dynamics.runs.states import State

_MOST_TERMS = 8  # that a legend can list


class Definition(Module):
    """A later point: a sum of others; or an `operator`'s value there, or with a `step` its resolvent.

    With an `equation`, it is the point that makes that 0, and the sum is a guess.
    """

    weights: dict[str, float]
    operator: str | None = eqx.field(static=True, default=None)
    step: float | None = None
    equation: dict[str, float] | None = None


class Gap(Module):
    """weight·(f(p) − f(x̄) − ⟨T(x̄), p − x̄⟩), where T = ∂f. `point` gives p − x̄, and `slope` gives T(x̄)."""

    weight: float
    point: Data
    slope: Data
    operator: str = eqx.field(static=True)


class Claim(Module):
    """V on the points called `arguments`. Its numbers are data, so that another λ compiles nothing."""

    products: Data  # V's terms: each is two rows, for ⟨left·w, right·w⟩ in the arguments w
    at_solution: Data  # the arguments, as rows on the `coordinates` of a solution
    gaps: tuple[Gap, ...]
    decrease: float
    definitions: dict[str, Definition]
    arguments: tuple[str, ...] = eqx.field(static=True)
    coordinates: tuple[str, ...] = eqx.field(static=True)
    held: tuple[str, ...] = eqx.field(static=True)

    def terms(self, method: AnyMethod, s: State, solution: State) -> Terms:
        known: Points = {}
        rest = self._rest(solution)
        w = (
            jnp.stack([self._point(name, s, known).ravel() for name in self.arguments])
            - self.at_solution @ rest
        )
        sides = self.products @ w  # all at once: compiling takes longer with each sum
        terms = {str(n): term for n, term in enumerate(jnp.sum(sides[:, 0] * sides[:, 1], axis=1))}
        for gap in self.gaps:
            T = getattr(s, gap.operator)
            step = gap.point @ w
            rise = _value(T, solution.x + step.reshape(s.x.shape)) - _value(T, solution.x)
            label = f"gaps of {gap.operator}'s function"
            terms[label] = terms.get(label, 0.0) + gap.weight * (rise - gap.slope @ rest @ step)
        return terms

    def fall(self, method: AnyMethod, s: State, *others: State) -> Terms:
        """The least fall in a step to the next state; for a flow, that of ½V."""
        if len(others) == 1:
            return {"by the step": self.decrease / 2 * jnp.sum(s.dx**2)}
        step = sum(jnp.sum((getattr(others[0], name) - getattr(s, name)) ** 2) for name in self.held)
        return {"by the step": self.decrease * step}

    def floor(self, solution: State, error: Number) -> Array:
        """The round-off of the gaps, if x̄ has this error. At a kink it is of first order in that."""
        blur = 4 * EPS * (norm(solution.x) + norm(solution.y)) + error
        total = jnp.zeros(())
        for gap in self.gaps:
            T = getattr(solution, gap.operator)
            value = _value(T, solution.x)
            moved = _value(T, solution.x + blur)
            doubt = (
                4 * EPS * jnp.abs(value)
                + jnp.abs(moved - value)
                + blur * norm(gap.slope @ self._rest(solution))
            )
            total += abs(gap.weight) * doubt
        return total

    def _rest(self, solution: State) -> Array:
        values: Points = dict(x=solution.x, B=solution.y / solution.lam, C=solution.C(solution.x))
        return jnp.stack([values[name].ravel() for name in self.coordinates])

    def _point(self, name: str, s: State, known: Points) -> Array:
        """A point of the state, or a later one, which joins those that are `known`."""
        if name not in self.definitions:
            return getattr(s, name)
        if name not in known:
            known[name] = self._defined(name, s, known)
        return known[name]

    def _defined(self, name: str, s: State, known: Points) -> Array:
        def total(weights: Mapping[str, float], known: Points) -> Array:
            return sum((c * self._point(other, s, known) for other, c in weights.items()), 0 * s.x)

        line = self.definitions[name]
        point = total(line.weights, known)
        if equation := line.equation:
            return s.B.root(lambda w: total(equation, known | {name: w}), point, [s.x, point], s.A)
        if line.operator is None:
            return point
        if line.step is None:
            return getattr(s, line.operator)(point)
        return getattr(s, line.operator).resolvent(point, line.step)


def _value(T: Counted, point: Array) -> Number:
    """A function at a point of its graph, which only round-off can have moved out of its domain."""
    return 0.0 if T.operator.is_set else value_near(T.operator, point, jnp.inf)


def _definitions(proof: ExactProof) -> dict[str, Definition]:
    """The outputs over V's window, and the points of a scheme's next steps."""
    step = proof.program.question.step

    def weights(row: np.ndarray, k: int) -> dict[str, float]:
        return {str(var.later(k)): float(c) for var, c in zip(step.columns, row, strict=True) if c}

    found = {}
    for k in range(proof.program.window):
        for var, output in step.outputs.items():
            if isinstance(output, Root):
                line = Definition(weights(output.guess, k), equation=weights(output.equation, k))
            else:
                line = Definition(weights(output.argument, k), output.operator, float(output.step) or None)
            found[str(var.later(k))] = line
        for var, result in step.results.items():
            if not var.shift:
                found[str(var.later(k + 1))] = Definition(weights(result, k))
    return found


def claim(proof: ExactProof) -> tuple[Claim, LyapunovFunction]:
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
        pairs = [*zip(np.eye(count, len(program.now)), matrix_of(terms, len(program.now)), strict=False)]
    products = np.zeros((max(_MOST_TERMS, count), 2, count))  # so that their number compiles nothing
    products[: len(pairs)] = np.array(pairs)[..., :count]
    gaps = []
    for label, weight in proof.gaps.items():
        if weight:
            operator, point, _ = program.sites[label]
            slope = question.solution.sites[operator].value
            gaps.append(
                Gap(
                    float(weight), np.array(program.in_arguments(point), float), slope.astype(float), operator
                )
            )
    proved = Claim(
        products,
        question.at_rest(program.arguments).astype(float),
        tuple(gaps),
        float(proof.decrease),
        _definitions(proof),
        tuple(program.arguments),
        tuple(question.solution.coordinates),
        question.step.points,
    )
    contraction = -proof.growth if question.is_flow else 1 - proof.growth**2
    names = dict.fromkeys(map(str, range(len(products)))) | {str(n): label for n, label in enumerate(labels)}
    return proved, LyapunovFunction(
        statements.inequality(proof),
        Partial(Claim.terms, proved),
        Partial(Claim.fall, proved),
        contraction=float(contraction) or None,
        labels=names | {"by the step": CONTRACTION},
    )
