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
from dynamics.engine import EPS, norm
from dynamics.engine.trees import Module
from dynamics.engine.types import Data, Number, Points
from dynamics.forms.form import AnyMethod
from dynamics.forms.scalars import Scalar, exact
from dynamics.forms.symbols import Applied, Atom, Evaluation, Vector
from dynamics.operators.base import value_near
from dynamics.operators.counted import Counted
from dynamics.runs.energies import CONTRACTION, LyapunovFunction, Terms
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
    decrease: float
    numbers: dict[str, float]
    points: tuple[str, ...] = eqx.field(static=True)
    symbols: tuple[Vector, ...] = eqx.field(static=True)
    roots: tuple[Root, ...] = eqx.field(static=True)
    is_flow: bool = eqx.field(static=True)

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


def _terms(proved: Claim, method: AnyMethod, s: State, solution: State) -> Terms:
    return proved.lyapunov(s, solution)


def _fall(proved: Claim, method: AnyMethod, s: State, *others: State) -> Terms:
    """The least fall in a step to the next state; for a flow, that of ½V."""
    if proved.is_flow:
        return {"by the step": proved.decrease / 2 * jnp.sum(s.dx**2)}
    step = sum(jnp.sum((getattr(others[0], name) - getattr(s, name)) ** 2) for name in proved.points)
    return {"by the step": proved.decrease * step}


def claim(certificate: Certificate) -> tuple[Claim, LyapunovFunction]:
    """The certificate's V as numbers, and as a function to evaluate along a run."""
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
        decrease=float(certificate.decrease),
        numbers=numbers,
        points=tuple(dict.fromkeys(used)) if question.is_flow else question.held,
        symbols=symbols,
        roots=roots,
        is_flow=question.is_flow,
    )
    growth = float(growth_of(certificate))
    contraction = -growth if question.is_flow else 1 - growth**2
    padding = dict.fromkeys(map(str, range(len(products))))
    return proved, LyapunovFunction(
        statements.inequality(question.is_flow, growth, proved.decrease),
        jax.tree_util.Partial(_terms, proved),
        jax.tree_util.Partial(_fall, proved),
        contraction=contraction or None,
        labels=padding | {str(n): label for n, label in enumerate(labels)} | {"by the step": CONTRACTION},
    )
