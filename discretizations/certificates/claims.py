"""A certificate's V along a run, from the recorded symbols: the method's own code may have changed since."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from discretizations.certificates import statements
from discretizations.certificates.certificate import Certificate, growth_of, program_of, terms_of
from discretizations.certificates.notation import Notation
from discretizations.certificates.transcripts import OPERATORS, Root
from dynamics import fields
from dynamics.engine import EPS, norm
from dynamics.engine.trees import Module
from dynamics.engine.types import Data, Number, Points
from dynamics.equations import FlowSpec
from dynamics.forms.scalars import Scalar, exact
from dynamics.forms.symbols import Applied, Atom, Evaluation, Vector
from dynamics.operators.base import value_near
from dynamics.operators.counted import Counted, Tally
from dynamics.runs.specs import Binding, Terms
from dynamics.runs.states import State

_MOST_TERMS = 8  # that a legend can list


class Gap(Module):
    """weight·(f(p) − f(x̄) − ⟨T(x̄), p − x̄⟩), where T = ∂f. `point` gives p − x̄, and `slope` gives T(x̄)."""

    weight: float
    point: Data
    slope: Data
    operator: str = eqx.field(static=True)


class Claim(Module):
    """V and its `inequality`. V's arguments are the `symbols`, in the method's `points` and the `roots`.

    The symbols hold names in place of their `numbers`, so that another λ compiles nothing.
    """

    products: Data  # V's terms: each is two rows, for ⟨left·w, right·w⟩ in the arguments w
    at_solution: Data  # the arguments, in terms of x̄, B(x̄) and C(x̄)
    gaps: tuple[Gap, ...]
    growth: float
    decrease: float
    numbers: dict[str, float]
    points: tuple[str, ...] = eqx.field(static=True)
    symbols: tuple[Vector, ...] = eqx.field(static=True)
    roots: tuple[Root, ...] = eqx.field(static=True)
    is_flow: bool = eqx.field(static=True)

    @property
    def inequality(self) -> str:
        return statements.inequality(self.is_flow, self.growth, self.decrease)

    @property
    def may_rise(self) -> bool:
        return self.growth > (0 if self.is_flow else 1)

    def lyapunov(self, s: State, solution: State) -> Points:
        points = {name: getattr(s, name) for name in self.points}
        for root in self.roots:
            points[root.name] = self._solved(root, s, points)
        evaluate, x = self._evaluation(s, points), solution.x
        rest = _rest(solution)
        w = jnp.stack([evaluate(symbol).ravel() for symbol in self.symbols]) - self.at_solution @ rest
        sides = self.products @ w  # all at once: compiling takes longer with each sum
        terms = {str(n): term for n, term in enumerate(jnp.sum(sides[:, 0] * sides[:, 1], axis=1))}
        bar = self._values(solution, x)
        for gap in self.gaps:
            T, step, label = getattr(s, gap.operator), gap.point @ w, f"gaps of {gap.operator}'s function"
            rise = _value(T, x + step.reshape(x.shape)) - bar[gap.operator] - (gap.slope @ rest) @ step
            terms[label] = terms.get(label, 0.0) + gap.weight * rise
        return terms

    def dissipation(self, s: State, new: State, V: Number) -> Terms:
        """The least fall in a step from s, where the value is V."""
        step = sum(jnp.sum((getattr(new, name) - getattr(s, name)) ** 2) for name in self.points)
        return {"promised fall": self.decrease * step + (1 - self.growth**2) * V}

    def flow_dissipation(self, s: State, V: Number) -> Terms:
        """It bounds −½V̇."""
        return {"promised fall": self.decrease / 2 * jnp.sum(s.dx**2) - self.growth * V}

    def floor(self, solution: State, error: Number) -> Array:
        """The round-off of the gaps, if x̄ has this error. At a kink it is of first order in that."""
        rest, total = _rest(solution), jnp.zeros(())
        blur = 4 * EPS * (norm(solution.x) + norm(solution.y)) + error
        at, beside = self._values(solution, solution.x), self._values(solution, solution.x + blur)
        for gap in self.gaps:
            value, moved = at[gap.operator], beside[gap.operator]
            doubt = 4 * EPS * jnp.abs(value) + jnp.abs(moved - value) + blur * norm(gap.slope @ rest)
            total += jnp.abs(gap.weight) * doubt
        return total

    def _values(self, s: State, point: Array) -> dict[str, Number]:
        """The value of each function that V holds."""
        return {name: _value(getattr(s, name), point) for name in sorted({g.operator for g in self.gaps})}

    def _evaluation(self, s: State, points: Points) -> Evaluation[Array]:
        return Evaluation(points, {name: getattr(s, name) for name in OPERATORS}, self.numbers)

    def _solved(self, root: Root, s: State, points: Points) -> Array:
        def misfit(w: Array) -> Array:
            return self._evaluation(s, points | {root.name: w})(root.equation)

        return s.B.root(misfit, self._evaluation(s, points)(root.guess), list(points.values()), s.A)


def _rest(solution: State) -> Array:
    """x̄, B(x̄) and C(x̄), as rows."""
    return jnp.stack([v.ravel() for v in (solution.x, solution.y / solution.lam, solution.C(solution.x))])


def _value(T: Counted, point: Array) -> Number:
    """A function at a point of its graph, which only round-off can have moved out of its domain."""
    return 0.0 if T.operator.is_set else value_near(T.operator, point, jnp.inf)


class Differentiated(State):
    """A state of a flow, with derivatives of any order from its field."""

    def __init__(self, flow: Binding[FlowSpec], held: Points, t: Number):
        super().__init__(flow.problem, Tally("V"), flow.spec.scale, held, t)
        self._flow = flow

    def __getattr__(self, name: str) -> Array:
        if not name.startswith("d"):
            return super().__getattr__(name)

        def lower(held: Points) -> Array:
            return getattr(Differentiated(self._flow, held, self.t), name[1:])

        held = dict(self._held)
        return jax.jvp(lower, (held,), (self._flow.call(fields.velocity, self.t, held).points,))[1]


def _products(certificate: Certificate) -> tuple[np.ndarray, list[str]]:
    """V's terms but the gaps, and their labels. Zeros fill them up, so that their number compiles nothing."""
    say, count = Notation(program_of(certificate), latex=False), len(certificate.P)
    terms = [term for term in terms_of(certificate) if not say.book.is_gap(term, in_v=True)]
    rows = [[weight * left[:count], right[:count]] for weight, left, right in terms]
    labels = [say.sum([part]) for part in say.terms(terms, in_v=True)]
    if len(terms) > _MOST_TERMS:
        rows, labels = (
            [[*pair] for pair in zip(np.eye(count), certificate.P, strict=True)],
            ["⟨w, Pw⟩"] * count,
        )
    return np.pad(np.array(rows, float), [(0, max(_MOST_TERMS, count) - len(rows)), (0, 0), (0, 0)]), labels


def relabelled(terms: dict[str, np.ndarray], labels: list[str]) -> dict[str, np.ndarray]:
    """A claim's terms along a run, under the labels that `claim` gave."""
    found: dict[str, np.ndarray] = {}
    for n, label in enumerate(labels):
        found[label] = found.get(label, 0.0) + terms[str(n)]
    return found | {label: values for label, values in terms.items() if not label.isdigit()}


def claim(certificate: Certificate) -> tuple[Claim, list[str]]:
    """The certificate's V and inequality, to evaluate along a run; and the labels of its numbered terms."""
    program, numbers = program_of(certificate), dict[str, float]()
    question = program.question
    # A flow in z̈ has ẋ and ẏ only in their sum, which it holds.
    renamed = dict(dx=Vector.of("dz"), dy=Vector({})) if "ddz" in question.held else {}

    def number(c: Scalar) -> Scalar:
        numbers[name := f"c{len(numbers)}"] = float(exact(c))
        return Scalar.named(name)

    @functools.cache
    def use(atom: Atom) -> Vector:
        if isinstance(atom, str):
            return renamed.get(atom, Vector.of(atom))
        step = None if atom.step is None else number(atom.step)
        return Vector.of(Applied(atom.operator, unnumbered(atom.argument), step))

    def unnumbered(vector: Vector) -> Vector:
        return sum((use(atom) * number(c) for atom, c in vector.terms.items()), Vector({}))

    symbols = tuple(map(unnumbered, program.symbols))
    roots = tuple(Root(name, unnumbered(F), unnumbered(guess)) for name, F, guess in program.roots)
    used = (atom for symbol in symbols for atom in symbol.atoms() if isinstance(atom, str))
    gaps = [
        Gap(float(weight), gap.point.astype(float), question.values[gap.operator].astype(float), gap.operator)
        for weight, gap in zip(certificate.gaps, program.gaps, strict=True)
        if weight
    ]
    products, labels = _products(certificate)
    proved = Claim(
        products=products,
        at_solution=program.at_solution.astype(float),
        gaps=tuple(gaps),
        growth=float(growth_of(certificate)),
        decrease=float(certificate.decrease),
        numbers=numbers,
        points=tuple(dict.fromkeys(used)) if question.is_flow else question.held,
        symbols=symbols,
        roots=roots,
        is_flow=question.is_flow,
    )
    return proved, labels
