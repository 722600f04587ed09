"""What a flow is: an equation, read by running it on symbols."""

from dataclasses import dataclass
from typing import ClassVar, Self

import jax
import numpy as np
from jax import Array

from dynamics.engine import Number, Points, checks, split
from dynamics.formulas.opaque import NotLinear, linearly
from dynamics.formulas.protocols import Acts, P
from dynamics.formulas.replay import Traced, replay
from dynamics.formulas.scalars import Scalar, is_number
from dynamics.formulas.symbols import Applied, Evaluation, Symbolic, Vector
from dynamics.methods import Method, arguments, overridable
from dynamics.operators.counted import Tally
from dynamics.problems.splittings import Splitting
from dynamics.runs.specs import Lines, Schedule, Spec, Terms
from dynamics.runs.states import State

_POINTS = {d + name: Vector.of(d + name) for d in ("", "d", "dd") for name in "xyz"}


class Flow(Method):
    """A continuous-time system. Subclass it, give it fields, and write its `equation`.

    `equation(self, A, B, ...)` returns the pair (left side, right side). After the operators it names the
    points that it needs, out of x, y = λB(x) and z = x + y, their derivatives dx, dy and dz, and second
    derivatives ddx and ddz. λ is the field `lam`, or 1 without one. A field may be a function of t.
    """

    def __check_init__(self) -> None:
        for name, value in self.parameters.items():
            if not (is_number(value) or isinstance(value, Schedule) or name == "lam") and split(value)[0]:
                raise TypeError(
                    f"{name} holds several numbers, which a formula cannot name; give each its own field."
                )

    @overridable
    def equation(self, *args: Acts[P], **points: P) -> tuple[P, P]:
        raise NotImplementedError(f"{self.name} has no equation; define equation(self, A, B, x, dx, ...).")

    def _require(self, problem: Splitting) -> None:
        """Refuse a problem that the equation would silently ignore a part of."""

    def _spec(self) -> "FlowSpec":
        return FlowSpec(self)


class FlowSpec(Spec):
    """What a driver, or a derivation, may ask of a flow."""

    method: Flow
    indexed: ClassVar[bool] = False

    @property
    def points(self) -> tuple[str, ...]:
        """The names that the equation asks for."""
        if type(self.method).equation is Flow.equation:
            self.method.equation()
        names = arguments(type(self.method).equation)[2:]
        return tuple(checks.one_of(name, _POINTS, f"argument of {self.name}.equation:") for name in names)

    @property
    def second_order(self) -> bool:
        return any(name.startswith("dd") for name in self.points)

    def fitted(self, problem: Splitting) -> Self:
        self.method._require(problem)
        return self

    def _sides(self, B: Symbolic, points: dict[str, Vector]) -> tuple[Vector, Vector]:
        asked = {name: points[name] for name in self.points}
        sides: tuple[Vector, Vector] = linearly(
            f"The equation of {self.name}", lambda: self.method.equation(Symbolic("A"), B, **asked)
        )
        checks.instance(
            sides, tuple, f"What {self.name}.equation returns", "the pair (left side, right side)"
        )
        return Vector({}) + sides[0], Vector({}) + sides[1]

    def _replay(self) -> None:
        """Refuse a user's equation that means something else on arrays. The parameters are symbols."""
        if not self.is_users:
            return
        left, right = self._sides(Symbolic("B"), _POINTS)
        values = {
            name: 0.37 + i / 7 if value.constant is None else float(value)
            for i, (name, value) in enumerate(self.method.parameters.items())
            if isinstance(value, Scalar)
        }

        def difference(flow: Flow, operators: tuple[Traced, ...], arrays: Points) -> Points:
            sides: tuple[Array, Array] = flow.equation(*operators, **arrays)
            return dict(equation=sides[0] - sides[1])

        def read(evaluate: Evaluation[np.ndarray]) -> dict[str, np.ndarray]:
            return dict(equation=evaluate(left - right))

        what, flow = f"The equation of {self.name}", self.with_values(**values).method
        try:
            replay(what, flow, difference, read, operators="AB", points=self.points, values=values)
        except NotLinear as error:
            if isinstance(error.__cause__, NotLinear):  # it need not run on arrays: it may hold a Fraction
                raise

    def lines(self) -> Lines:
        flow = self.named(lambda name, value: name == "theta" and value == 1)
        B, (x, y, z) = Symbolic("B"), (_POINTS[name] for name in "xyz")
        lines, used = [flow._sides(B, _POINTS)], {name[-1] for name in self.points}
        flow._replay()
        if {"x", "z"} <= used:
            lines.append((x, B.resolvent(z, flow.scale)))
        if "y" in used:
            lines.append((y, z - x if "z" in used else flow.scale * B(x)))
        return lines

    def residual(self) -> Vector:
        """Left side minus right side, in x and y alone, with a symbol for each parameter."""
        flow = self.named()
        points = _POINTS | {f"{d}z": _POINTS[f"{d}x"] + _POINTS[f"{d}y"] for d in ("", "d", "dd")}
        lam = Scalar.of(flow.scale)
        known = {Applied("B", points["x"]): points["y"] / lam, Applied("B", points["z"], lam): points["x"]}
        left, right = flow._sides(Symbolic("B", lambda atom: known.get(atom, Vector.of(atom))), points)
        flow._replay()
        return left - right

    def used(self) -> set[str]:
        """The operators that the equation depends on."""
        atoms = set(self.residual().atoms())
        used = {atom.operator for atom in atoms if isinstance(atom, Applied)}
        return used | {"B"} if {"y", "dy", "ddy"} & atoms else used

    def dissipation(
        self, problem: Splitting, t: Number, held: Points, change: Points, solution: State
    ) -> Terms:
        return self.at(t).method.dissipation(_Moving(self, problem, held, t, change), solution)


class _Moving(State):
    """A state of a flow, which also has dx, dy and dz."""

    def __init__(self, flow: FlowSpec, problem: Splitting, held: Points, t: Number, velocity: Points):
        super().__init__(problem, Tally(flow.name), flow.at(t).scale, held, t)
        self._flow, self._time, self._velocity = flow, t, velocity

    def __getattr__(self, name: str) -> Array:
        if name not in ("dx", "dy", "dz"):
            return super().__getattr__(name)

        def point(t: Number, held: Points) -> Array:
            return getattr(self._flow.state(self._problem, held, t), name[1])

        return jax.jvp(point, (self._time, self._held), (1.0, self._velocity))[1]


@dataclass(frozen=True)
class Collected:
    """An equation a·u + b·w + rest = 0, where u is an unknown point and w its partner on the graph of λB."""

    a: Scalar
    b: Scalar
    rest: Vector
    implicit: bool  # whether `rest` holds u or w too, inside an operator

    @staticmethod
    def of(residual: Vector, u: str, w: str) -> "Collected":
        implicit = bool({u, w} & residual.inside_operators())
        return Collected(residual[u], residual[w], residual.without(u, w), implicit)
