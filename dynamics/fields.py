"""The right-hand side of a flow, found by solving its equation for the highest derivative."""

from typing import Any

import jax
import jax.numpy as jnp

from dynamics.flows import Collected, Flow
from dynamics.formulas.symbols import Evaluation
from dynamics.operators.base import Operator
from dynamics.runs.states import Counted, State, Tally


class Field:
    """A flow on a problem as an ODE. Its state holds x or z, and at second order the velocity too."""

    def __init__(self, flow: Flow, A: Operator, B: Operator):
        self.flow, self.A, self.B = flow, A, B
        residual = flow._named()._residual()
        atoms = set(residual.atoms())
        self.second_order = bool({"ddx", "ddy"} & atoms)
        self.unknowns = ("ddx", "ddy") if self.second_order else ("dx", "dy")
        self.equation = equation = Collected.of(residual, *self.unknowns)
        self.needs_y, self.needs_dy = "y" in atoms, "dy" in atoms
        if not equation.a.terms:
            raise ValueError(
                f"The equation of {flow.name} cannot be solved for {self.unknowns[0]} without the inverse "
                "of B; it needs a derivative of x or z outside every operator."
            )
        derivatives = {name[-1] for name in flow._points if name[0] == "d"}
        splits = equation.a == equation.b and not equation.implicit and not self.second_order
        # Where λ jumps, so does x, and only z is continuous.
        on_z = derivatives == {"z"} or (splits and (not B._differentiable or "lam" in flow._varying))
        self.variable = "z" if on_z else "x"
        if on_z and equation.implicit or (not on_z and self.second_order and "ddy" in atoms):
            raise ValueError(
                f"{flow.name} cannot be integrated; write its highest derivative as ddx or dz alone."
            )
        if self.needs_dy and not on_z and not B._differentiable:
            raise ValueError(
                f"{flow.name} needs the derivative of B, but B = {B} has none. "
                "Write B with jax.numpy, or use ShadowFlow or DRFlow, which do without."
            )

    def _state(self, t: Any, held: dict[str, Any], tally: Tally) -> State:
        A, B = Counted(self.A, "A", tally), Counted(self.B, "B", tally)
        return State(A, B, self.flow._at(t)._scale, held, t)

    def start(self, given: dict[str, Any], tally: Tally, t0: Any = 0.0) -> dict[str, Any]:
        """The state at the start. A second-order flow starts at rest, unless given a velocity."""
        if "velocity" in given and not self.second_order:
            raise ValueError(
                f"velocity is for a second-order flow, and {self.flow.name} is not one; drop it."
            )
        point = getattr(self._state(t0, given, tally), self.variable)
        velocity = {f"d{self.variable}": given.get("velocity", jnp.zeros_like(point))}
        return {self.variable: point, **(velocity if self.second_order else {})}

    def __call__(self, t: Any, held: dict[str, Any], tally: Tally | None = None) -> dict[str, Any]:
        """The time derivative of the state."""
        s = self._state(t, held, tally or Tally(self.flow.name))
        values = self.flow._at(t).parameters
        equation, B = self.equation, self.B
        a, b = equation.a.evaluate(values), equation.b.evaluate(values)
        points = dict(x=s.x, y=s.y) if self.needs_y else dict(x=s.x)

        def rest(**more: Any) -> Any:
            return Evaluation(points | more, dict(A=s.A, B=s.B), values)(equation.rest)

        if self.variable == "z":  # the equation sees only dx + dy, so all of dz may stand as dx
            if self.second_order:
                return dict(z=s.dz, dz=-rest(dx=s.dz, dy=0 * s.dz) / a)
            return dict(z=-rest() / a)

        drift = 0.0  # the part of ẏ that comes from λ̇
        if "lam" in self.flow._varying and self.needs_dy:
            drift = jax.jvp(self.flow.parameters["lam"], (jnp.asarray(t, float),), (1.0,))[1] / s.lam * s.y
        if self.second_order:
            lower = dict(dy=s.lam * B._tangent(s.x, s.dx) + drift) if self.needs_dy else {}
            return dict(x=s.dx, dx=-rest(dx=s.dx, **lower) / a)
        if not equation.implicit:
            velocity = -(rest() + b * drift) / a
            return dict(x=B._solve_tangent(s.x, velocity, b / a * s.lam) if self.needs_dy else velocity)

        def share(w: Any) -> Any:  # ẋ, from w = ẋ + λDB(x)ẋ
            return B._solve_tangent(s.x, w, s.lam) if self.needs_dy else w

        def misfit(w: Any) -> Any:
            dx = share(w)
            return dx + (b * (w - dx + drift) + rest(dx=dx, dy=w - dx + drift)) / a

        return dict(x=share(s.B.root(misfit, jnp.zeros_like(s.x), (s.x, s.y), s.A)))
