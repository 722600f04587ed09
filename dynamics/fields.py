"""The right-hand side of a flow, found by solving its equation for the highest derivative."""

import jax
import jax.numpy as jnp
from jax import Array

from dynamics.engine import Number, Points, checks
from dynamics.equations import Collected, FlowSpec, Stated
from dynamics.forms.opaque import NotLinear
from dynamics.forms.scalars import Scalar
from dynamics.forms.symbols import Evaluation, Vector
from dynamics.operators.counted import Tally, is_affine, is_differentiable, is_zero
from dynamics.problems.splittings import Splitting
from dynamics.runs.specs import Evaluated

_CARRIED = 16  # up to so many unknowns, a product with B costs less than a second point


class Field:
    """A flow on a problem as an ODE. Its state holds x, x and y, or z; and at second order the velocity."""

    def __init__(self, flow: FlowSpec, problem: Splitting):
        self.flow, self.problem = flow, problem
        self.equation: Collected | Stated
        try:
            residual = flow.residual()
        except NotLinear as why:
            self.equation = stated = flow.stated(why)
            self.highest, self.leading, self.variable = stated.highest, Scalar.of(1), stated.highest[-1]
            self.second_order, self.needs_dy, self.can_carry_y = flow.second_order, "dy" in flow.points, False
        else:
            self._solve(residual)

    def _solve(self, residual: Vector) -> None:
        flow, problem, atoms = self.flow, self.problem, set(residual.atoms())
        smooth, self.second_order = is_differentiable(problem.B), bool({"ddx", "ddy"} & atoms)
        self.highest, partner = ("ddx", "ddy") if self.second_order else ("dx", "dy")
        self.equation = equation = Collected.of(residual, self.highest, partner)
        self.leading = equation.a
        self.needs_y, self.needs_dy = "y" in atoms, "dy" in atoms
        if not equation.a.terms:
            raise ValueError(
                f"The equation of {flow.name} cannot be solved for {self.highest} without the inverse "
                "of B; it needs a derivative of x or z outside every operator."
            )
        derivatives = {name[-1] for name in flow.points if name[0] == "d"}
        splits = equation.a == equation.b and not equation.implicit and not self.second_order
        # Where λ jumps, so does x, and only z is continuous.
        on_z = derivatives == {"z"} or (splits and (not smooth or "lam" in flow.varying))
        self.variable = "z" if on_z else "x"
        # Then ẏ follows from ẋ, which saves a product with B. The solver keeps y = λB(x), as it is linear.
        self.can_carry_y = splits and not on_z and is_affine(problem.B) and not is_zero(problem.B)
        if on_z and equation.implicit or (not on_z and self.second_order and "ddy" in atoms):
            raise ValueError(
                f"{flow.name} cannot be integrated; write its highest derivative as ddx or dz alone."
            )
        if self.needs_dy and not on_z and not smooth:
            raise ValueError(
                f"{flow.name} needs the derivative of B, but B = {problem.B} has none. "
                "Write B with jax.numpy, or use ShadowFlow or DRFlow, which do without."
            )

    def start(self, t: Number, given: Points, tally: Tally) -> Points:
        """The state at the start. A second-order flow starts at rest, unless given a velocity."""
        s = self.flow.state(self.problem, given, t, tally)
        held = {self.variable: (point := getattr(s, self.variable))}
        for name, vector in (
            self.flow.at(t).vectors_at(t).items() if isinstance(self.equation, Collected) else ()
        ):
            checks.fits(vector, point.shape, f"{self.flow.name}'s {name}")
        if self.second_order:
            speed = f"d{self.variable}"
            held[speed] = given.get(speed, given.get("velocity", jnp.zeros_like(point)))
        elif "velocity" in given:
            raise ValueError(
                f"velocity is for a second-order flow, and {self.flow.name} is not one; drop it."
            )
        if self.can_carry_y and point.size > _CARRIED:
            held["y"] = s.y
        return held | dict(x0=s.x0) if "x0" in self.flow.points else held

    def used(self, t: Number, held: Points) -> set[str]:
        """The evaluations that the equation depends on, as a tally names them."""
        tally = Tally(self.flow.name)
        jax.eval_shape(lambda: self(t, held, tally))
        used = {*tally.fixed, *tally.looped}
        return used | {"B"} if self.needs_dy else used

    def __call__(self, t: Number, held: Points, tally: Tally) -> Points:
        """The time derivative of the state."""
        change = {name: jnp.zeros_like(point) for name, point in held.items()}  # x0 stays
        if isinstance(self.equation, Collected):
            return change | self._solved(self.equation, t, held, tally)
        highest, v = self.flow.right_side(self.equation, self.problem, t, held, tally), self.variable
        return change | ({v: held[f"d{v}"], f"d{v}": highest} if self.second_order else {v: highest})

    def _solved(self, equation: Collected, t: Number, held: Points, tally: Tally) -> Points:
        s, values = self.flow.state(self.problem, held, t, tally), self.flow.values(t)
        a, b = equation.a.evaluate(values), equation.b.evaluate(values)
        points = dict(x=s.x, x0=s.x0) | (dict(y=s.y) if self.needs_y else {}) | self.flow.at(t).vectors_at(t)

        def rest(**more: Array) -> Array:
            total = Evaluation(points | more, dict(A=s.A, B=s.B, C=s.C), values)(equation.rest)
            return jnp.broadcast_to(total, s.x.shape)

        if self.variable == "z":  # the equation sees only dx + dy, so all of dz may stand as dx
            if self.second_order:
                return dict(z=s.dz, dz=-rest(dx=s.dz, dy=0 * s.dz) / a)
            return dict(z=-rest() / a)

        drift: Number = 0.0  # the part of ẏ that comes from λ̇
        if "lam" in self.flow.varying and self.needs_dy:
            drift = jax.jvp(self.flow.varying["lam"], (jnp.asarray(t, float),), (1.0,))[1] / s.lam * s.y
        if self.second_order:
            lower = dict(dy=s.lam * s.B.tangent(s.x, s.dx) + drift) if self.needs_dy else {}
            return dict(x=s.dx, dx=-rest(dx=s.dx, **lower) / a)
        if not equation.implicit:
            velocity = -(rest() + b * drift) / a
            dx = s.B.solve_tangent(s.x, velocity, b / a * s.lam) if self.needs_dy else velocity
            return dict(x=dx, y=velocity - dx) if "y" in held else dict(x=dx)

        def share(w: Array) -> Array:  # ẋ, from w = ẋ + λDB(x)ẋ
            return s.B.solve_tangent(s.x, w, s.lam) if self.needs_dy else w

        def misfit(w: Array) -> Array:
            dx = share(w)
            return dx + (b * (w - dx + drift) + rest(dx=dx, dy=w - dx + drift)) / a

        return dict(x=share(s.B.root(misfit, jnp.zeros_like(s.x), [s.x, s.y], s.A)))


def velocity(flow: FlowSpec, problem: Splitting, t: Number, held: Points) -> Evaluated:
    tally = Tally(flow.name)
    return Evaluated.of(Field(flow, problem)(t, held, tally), tally)
