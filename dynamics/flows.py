"""Flows. Each states its equation once, with the derivatives in it."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp

from dynamics.engine import checks
from dynamics.engine.staging import split
from dynamics.equations import replay_equation
from dynamics.formulas.scalars import Scalar, is_number
from dynamics.formulas.symbols import Applied, Symbolic, Vector, linearly
from dynamics.methods import Method, arguments

_POINTS = [d + name for d in ("", "d", "dd") for name in "xyz"]


class Flow(Method):
    """A continuous-time system. Subclass it, give it fields, and write its `equation`.

    `equation(self, A, B, ...)` returns the pair (left side, right side). After the operators it names the
    points that it needs, out of x, y = λB(x) and z = x + y, their derivatives dx, dy and dz, and second
    derivatives ddx and ddz. λ is the field `lam`, or 1 without one. A field may be a function of t.
    """

    _indexed: ClassVar[bool] = False

    def __check_init__(self) -> None:
        for name, value in self.parameters.items():
            if not (is_number(value) or name in (*self._varying, "lam")) and split(value)[0]:
                raise TypeError(
                    f"{name} holds several numbers, which a formula cannot name; give each its own field."
                )

    def equation(self, *args: Any, **points: Any) -> Any:
        raise NotImplementedError(f"{self.name} has no equation; define equation(self, A, B, x, dx, ...).")

    def _require(self, problem: Any) -> None:
        """Refuse a problem that the equation would silently ignore a part of."""

    @property
    def _second_order(self) -> bool:
        return any(name.startswith("dd") for name in self._points)

    def _ignored(self) -> set[str]:
        """Which of A and B the equation does not depend on."""
        if type(self).equation.__module__ == __name__:
            return set()
        atoms = set(self._named()._residual().atoms())
        used = {atom.operator for atom in atoms if isinstance(atom, Applied)}
        return {"A", "B"} - used - ({"B"} if {"y", "dy", "ddy"} & atoms else set())

    @property
    def _points(self) -> tuple[str, ...]:
        if type(self).equation is Flow.equation:
            self.equation()
        names = arguments(type(self).equation, 3)
        return tuple(checks.one_of(name, _POINTS, f"argument of {self.name}.equation:") for name in names)

    def _sides(self, A: Any, B: Any, points: dict[str, Vector]) -> tuple[Vector, Vector]:
        asked = {name: points[name] for name in self._points}
        sides = linearly(f"The equation of {self.name}", lambda: self.equation(A, B, **asked))
        checks.instance(
            sides, tuple, f"What {self.name}.equation returns", "the pair (left side, right side)"
        )
        if type(self).equation.__module__ != __name__:
            replay_equation(self, type(self).equation, self._points)
        return Vector({}) + sides[0], Vector({}) + sides[1]

    def _lines(self) -> list[tuple[Vector, Vector]]:
        flow = self._named(lambda name, value: name == "theta" and value == 1)
        points = {name: Vector.of(name) for name in _POINTS}
        A, B = Symbolic("A"), Symbolic("B")
        lines = [flow._sides(A, B, points)]
        used = {name[-1] for name in self._points}
        if "z" in used:
            lines += [(points["x"], B.resolvent(points["z"], flow._scale))] * ("x" in used)
            return lines + [(points["y"], points["z"] - points["x"])] * ("y" in used)
        return lines + [(points["y"], flow._scale * B(points["x"]))] * ("y" in used)

    def _residual(self) -> Vector:
        """Left side minus right side, in x and y alone, for a flow whose parameters are symbols."""
        points = {name: Vector.of(name) for name in _POINTS}
        points |= {f"{d}z": points[f"{d}x"] + points[f"{d}y"] for d in ("", "d", "dd")}
        lam = Scalar.of(self._scale)
        known = {Applied("B", points["x"]): points["y"] / lam, Applied("B", points["z"], lam): points["x"]}
        B = Symbolic("B", lambda atom: known.get(atom, Vector.of(atom)))
        left, right = self._sides(Symbolic("A"), B, points)
        return left - right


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


class _DouglasRachford(Flow):
    """The Lyapunov inequality that the two forms of the system share."""

    def _inequality(self) -> str | None:
        if "lam" in self._varying:  # z̄ then moves with λ
            return None
        return "½V̇ + ‖ż‖² + ⟨y − ȳ, x − x̄⟩ ≤ 0"

    def lyapunov(self, s: Any, solution: Any) -> Any:
        return {"‖z − z̄‖²": jnp.sum((s.z - solution.z) ** 2)}

    def dissipation(self, s: Any, solution: Any) -> Any:
        theta = self.parameters.get("theta", 1.0)
        return {
            "‖ż‖²": jnp.sum(s.dz**2) / jnp.where(theta > 0, theta, 1.0),
            "⟨y − ȳ, x − x̄⟩": theta * jnp.sum((s.y - solution.y) * (s.x - solution.x)),
        }


class DRFlow(_DouglasRachford):
    """The Douglas–Rachford flow  ż = θ·(J_λA(2x − z) − x),  where x = J_λB(z).

    For maximally monotone A and B with a zero of A + B, and constant λ, θ > 0, x(t) converges to one.
    `lam` and the speed `theta` may be functions of t.
    """

    lam: Any
    theta: Any = 1.0
    name: ClassVar[str] = "DR flow"

    def equation(self, A: Any, B: Any, x: Any, z: Any, dz: Any) -> Any:
        return dz, self.theta * (A.resolvent(2 * x - z, self.lam) - x)


class ShadowFlow(_DouglasRachford):
    """The Douglas–Rachford flow seen in its shadow:  ẋ + x = J_λA(x − y) − ẏ,  y ∈ λB(x).

    Where B is differentiable, x is integrated through (I + λDB(x))ẋ = J_λA(x − λB(x)) − x, without B's
    resolvent; otherwise z = x + y is. `lam` may be a function of t: ẏ then includes λ̇B(x), z is continuous
    where λ jumps, and the paper proves nothing.
    """

    lam: Any
    name: ClassVar[str] = "shadow flow"

    def equation(self, A: Any, B: Any, x: Any, y: Any, dx: Any, dy: Any) -> Any:
        return dx + x, A.resolvent(x - y, self.lam) - dy


class GradientFlow(Flow):
    """The flow  ẋ = −B(x),  for a problem whose A is `Zero()`.

    A forward stencil gives gradient descent, and a backward one the proximal point method, with step h.
    """

    name: ClassVar[str] = "gradient flow"

    def equation(self, A: Any, B: Any, x: Any, dx: Any) -> Any:
        return dx, -B(x)

    def _require(self, problem: Any) -> None:
        if not problem.A._is_zero:
            raise ValueError(
                f"The gradient flow has no A in it, but A = {problem.A}. Use ForwardBackwardFlow, or "
                "state the problem as Inclusion(Zero(), A + B)."
            )


class ForwardBackwardFlow(Flow):
    """The flow  ẋ + x = J_λA(x − λB(x)).  It need not converge unless B is cocoercive."""

    lam: Any
    name: ClassVar[str] = "forward-backward flow"

    def equation(self, A: Any, B: Any, x: Any, y: Any, dx: Any) -> Any:
        return dx + x, A.resolvent(x - y, self.lam)


class TsengFlow(Flow):
    """The flow  ẋ + x = p + λ(B(x) − B(p)),  p = J_λA(x − λB(x)).  `lam` may be a function of t."""

    lam: Any
    name: ClassVar[str] = "Tseng flow"

    def equation(self, A: Any, B: Any, x: Any, y: Any, dx: Any) -> Any:
        p = A.resolvent(x - y, self.lam)
        return dx + x, p + y - self.lam * B(p)


class ReflectedFlow(Flow):
    """The flow  ẋ + x = J_λA(x − y − ẏ),  y = λB(x),  behind forward-reflected-backward.

    It is implicit in ẋ. For differentiable monotone B, ẋ is the one solution of a strongly monotone
    inclusion, and an inner solve finds it. Nothing is claimed for other B, nor about convergence.
    """

    lam: Any
    name: ClassVar[str] = "reflected flow"

    def equation(self, A: Any, B: Any, x: Any, y: Any, dx: Any, dy: Any) -> Any:
        return dx + x, A.resolvent(x - y - dy, self.lam)


class InertialDRFlow(Flow):
    """The damped flow  z̈ + γż = Tz − z,  where Tz − z = J_λA(2x − z) − x and x = J_λB(z).

    It starts at rest, unless `integrate` is given a `velocity`. The paper proves nothing for it; with
    little damping it can diverge.
    """

    lam: Any
    gamma: Any
    name: ClassVar[str] = "inertial DR flow"

    def equation(self, A: Any, B: Any, x: Any, z: Any, dz: Any, ddz: Any) -> Any:
        return ddz + self.gamma * dz, A.resolvent(2 * x - z, self.lam) - x
