"""What a flow is: an equation, read by running it on symbols."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dynamics.engine import Number, Points, checks, split
from dynamics.forms.opaque import NotLinear, Symbol, linearly
from dynamics.forms.protocols import Acts, P
from dynamics.forms.replay import Traced
from dynamics.forms.scalars import Scalar
from dynamics.forms.symbols import Applied, Evaluation, Symbolic, Vector
from dynamics.method import Method, arguments, is_array_type, overridable
from dynamics.operators.counted import Tally
from dynamics.problems.splittings import Splitting
from dynamics.runs.specs import Lines, Named, Spec, Terms, symbols_offered
from dynamics.runs.states import State

_POINTS = {d + name: Vector.of(d + name) for d in ("", "d", "dd") for name in "xyz"} | dict(
    x0=Vector.of("x0")
)


def _is_vector(value: Any) -> bool:
    return not isinstance(value, Symbol) and hasattr(value, "__array__") and np.ndim(value) > 0


def _gives_vector(value: Any) -> bool:
    """Whether a field is a plain function from a number to a vector."""
    if not callable(value) or isinstance(value, eqx.Module | Symbol):
        return False
    try:
        return jax.eval_shape(lambda t: jnp.asarray(value(t)), 1.0).ndim > 0
    except Exception:  # it is a helper of some other kind
        return False


class Flow(Method):
    """A continuous-time system. Subclass it, give it fields, and write its `equation`.

    `equation(self, A, B, ...)` returns the pair (left side, right side). After the operators it names the
    points that it needs, out of x, y = λB(x) and z = x + y, their derivatives dx, dy and dz, and second
    derivatives ddx and ddz. It may also ask for the time `t`, the start `x0`, and a third operator `C`.
    λ is the field `lam`, or 1 without one. A field may be a number or a vector, or a function of t that
    gives one.

    An equation that is linear in its points has a formula, and may have its derivatives anywhere. Any other
    JAX code runs too, if the highest derivative stands alone on the left.

    A function of t is read once, when the flow is made. With λ(t), ẏ includes λ̇B(x).
    """

    def __check_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            listed = isinstance(value, list) or (isinstance(value, tuple) and is_array_type(field.type))
            if (listed or _is_vector(value)) and not field.metadata.get("static"):
                object.__setattr__(self, field.name, checks.real_array(value, field.name))
            elif isinstance(value, tuple | dict) and split(value)[0]:
                raise TypeError(
                    f"{field.name} holds several numbers, which a formula cannot name; give each its own "
                    "field, or for a vector pass a list or an array."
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
    def _arguments(self) -> tuple[str, ...]:
        if type(self.method).equation is Flow.equation:
            self.method.equation()
        names, known = arguments(type(self.method).equation)[2:], [*_POINTS, "t", "C"]
        return tuple(checks.one_of(name, known, f"argument of {self.name}.equation:") for name in names)

    @property
    def points(self) -> tuple[str, ...]:
        """The points that the equation asks for."""
        return tuple(name for name in self._arguments if name in _POINTS)

    @property
    def asked(self) -> tuple[str, ...]:
        return tuple(name for name in self._arguments if name not in _POINTS)

    @property
    def forcings(self) -> dict[str, Callable[[Number], Array]]:
        return {name: v for name, v in self.method.parameters.items() if _gives_vector(v)}

    @property
    def vectors(self) -> tuple[str, ...]:
        fixed = [name for name, v in self.method.parameters.items() if isinstance(v, Named) or _is_vector(v)]
        return (*super().vectors, *self.forcings, *fixed)

    @property
    def second_order(self) -> bool:
        return any(name.startswith("dd") for name in self.points)

    def fitted(self, problem: Splitting) -> Self:
        self.method._require(problem)
        return super().fitted(problem)

    def _call(
        self, A: Acts[P], B: Acts[P], points: Mapping[str, Any], offered: Mapping[str, Any]
    ) -> tuple[P, P]:
        given = {name: points[name] for name in self.points} | {name: offered[name] for name in self.asked}
        sides: tuple[P, P] = self.method.equation(A, B, **given)
        checks.instance(
            sides, tuple, f"What {self.name}.equation returns", "the pair (left side, right side)"
        )
        return sides

    def _sides(self, B: Symbolic, points: dict[str, Vector]) -> tuple[Vector, Vector]:
        def run() -> tuple[Vector, Vector]:
            left, right = self._call(Symbolic("A"), B, points, symbols_offered())
            return Vector({}) + left, Vector({}) + right

        return linearly(f"The equation of {self.name}", run)

    def _replay(self, symbols: Self) -> None:
        """Refuse a user's equation that means something else on arrays than it did as `symbols`."""
        if not self.is_users:
            return
        left, right = symbols._sides(Symbolic("B"), _POINTS)

        def difference(
            flow: Self, operators: tuple[Traced, ...], arrays: Points, offered: dict[str, Any]
        ) -> Points:
            sides = flow._call(operators[0], operators[1], arrays, offered)
            return dict(equation=sides[0] - sides[1])

        def read(evaluate: Evaluation[np.ndarray]) -> dict[str, np.ndarray]:
            return dict(equation=evaluate(left - right))

        try:
            self.replay(f"The equation of {self.name}", symbols, difference, read, "AB", self.points)
        except NotLinear as error:
            if isinstance(error.__cause__, NotLinear):  # it need not run on arrays: it may hold a Fraction
                raise

    def lines(self) -> Lines:
        flow = self.named(lambda name, value: name == "theta" and value == 1)
        B, (x, y, z) = Symbolic("B"), (_POINTS[name] for name in "xyz")
        lines, used = [flow._sides(B, _POINTS)], {name[-1] for name in self.points}
        self._replay(flow)
        if {"x", "z"} <= used:
            lines.append((x, B.resolvent(z, flow.scale)))
        if "y" in used:
            lines.append((y, z - x if "z" in used else flow.scale * B(x)))
        return lines

    def residual(self) -> Vector:
        """Left side minus right side, in x and y alone, with a symbol for each parameter; or `NotLinear`."""
        flow = self.named()
        points = _POINTS | {f"{d}z": _POINTS[f"{d}x"] + _POINTS[f"{d}y"] for d in ("", "d", "dd")}
        lam = Scalar.of(flow.scale)
        known = {Applied("B", points["x"]): points["y"] / lam, Applied("B", points["z"], lam): points["x"]}
        left, right = flow._sides(Symbolic("B", lambda atom: known.get(atom, Vector.of(atom))), points)
        self._replay(flow)
        return left - right

    def stated(self, why: NotLinear) -> "Stated":
        """The equation as one that is not linear, for the reason given."""
        order = max(name.count("d") for name in self.points) if self.points else 0
        highest = [name for name in self.points if name.count("d") == order]
        stated = Stated(highest[0] if highest else "", str(why).partition(" It may use only")[0])
        if not order or len(highest) > 1 or highest[0][-1] == "y":
            raise stated.refusal() from why
        return stated

    def right_side(
        self, stated: "Stated", problem: Splitting, t: Number, held: Points, tally: Tally
    ) -> Array:
        """The highest derivative, from an equation that is not linear."""
        variable, unknown = stated.highest[-1], Vector.of(stated.highest)
        velocity = {name: jnp.zeros_like(point) for name, point in held.items()}
        velocity[variable] = held.get(f"d{variable}", velocity[variable])
        s = _Moving(self, problem, held, t, velocity, tally)
        points = {name: unknown if name == stated.highest else getattr(s, name) for name in self.points}
        try:  # a symbol stands for the unknown, so that any other use of it is seen
            sides = self.at(t)._call(s.A, s.B, points, dict(t=jnp.asarray(t, float), C=problem.third(tally)))
            right = jnp.asarray(sides[1], float)
        except (TypeError, AttributeError) as error:
            raise stated.refusal(error) from error
        if sides[0] is not unknown:
            raise stated.refusal()
        if right.shape != held[variable].shape and right.ndim:
            shapes = f"shape {right.shape}, but {variable} has shape {held[variable].shape}"
            raise ValueError(f"The right side of {self.name}.equation has {shapes}; make the shapes agree.")
        return jnp.broadcast_to(right, held[variable].shape)

    def dissipation(
        self, problem: Splitting, t: Number, held: Points, change: Points, solution: State
    ) -> Terms:
        return self.at(t).method.dissipation(
            _Moving(self, problem, held, t, change, Tally(self.name)), solution
        )


class _Moving(State):
    """A state of a flow, which also has dx, dy and dz."""

    def __init__(
        self, flow: FlowSpec, problem: Splitting, held: Points, t: Number, velocity: Points, tally: Tally
    ):
        super().__init__(problem, tally, flow.at(t).scale, held, t)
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


@dataclass(frozen=True)
class Stated:
    """An equation that is not linear, and so must give its `highest` derivative outright."""

    highest: str
    why: str

    def refusal(self, error: Exception | None = None) -> NotLinear:
        first_line = str(error).strip().partition("\n")[0]
        seen = "" if error is None else f" Here it raises {type(error).__name__} ({first_line})."
        return NotLinear(
            f"{self.why} It can then run only as JAX code with its highest derivative, of x or of z, alone "
            f"on the left and nowhere else, as in `return ddx, -jnp.linalg.norm(dx) * dx - B(x)`.{seen}"
        )
