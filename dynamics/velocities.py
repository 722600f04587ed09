"""A flow on a problem as an ODE: its equations, solved for the highest derivatives."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jax import Array

from dynamics.engine import Data, Number, Points, checks
from dynamics.equations import Flow, highest_derivatives
from dynamics.forms import rules
from dynamics.forms.conventions import SHADOW
from dynamics.forms.form import Form
from dynamics.forms.scalars import Scalar
from dynamics.forms.symbols import Evaluation, Substitution, Vector, variables_in
from dynamics.forms.variables import ANCHOR, Var
from dynamics.nonlinear_equations import right_sides, shaped, stated_derivatives
from dynamics.operators.counted import Tally, is_affine, is_differentiable, is_zero
from dynamics.problems.problem import Problem
from dynamics.runs.binding import Binding, Evaluated
from dynamics.runs.states import RESUMED, State, first_values, named_state, naming_shapes, real_point

_CARRIED = 16  # up to so many unknowns, a product with B costs less than a second point
_DX = Var("x", 1)
_DY = Var("y", 1)


class Tangent:
    """The tie  ẏ = λDB(x)ẋ + λ̇B(x)  at one state, by which `rules.solve` tells ẋ from ẏ."""

    def __init__(self, flow: Form, s: State):
        self.s = s
        self.lam = flow.varying.get("lam")

    def _drift(self) -> Number:
        """λ̇B(x)."""
        if self.lam is None:
            return 0.0
        return jax.jvp(self.lam, (jnp.asarray(self.s.t, float),), (1.0,))[1] / self.s.lam * self.s.y

    def partner(self, dx: Array) -> Array:
        return self.s.lam * self.s.B.tangent(self.s.x, dx) + self._drift()

    def split(self, total: Array, c: Number) -> tuple[Array, Array]:
        dx = self.s.B.solve_tangent(self.s.x, total - c * self._drift(), c * self.s.lam)
        return dx, (total - dx) / c


class Field:
    """A flow on a problem as an ODE. Its state holds each unknown, and at second order its velocity.

    `highest` lists the derivatives that it solves for, by a `rule` unless the flow is not linear.
    """

    def __init__(self, flow: Form, problem: Problem):
        self.flow = flow
        self.problem = problem
        self.rule = None
        if flow.opaque:
            self.highest = stated_derivatives(flow)
            self.variables = set(flow.points)
        else:
            residuals = flow.residuals()
            unknowns = highest_derivatives(flow, residuals)
            if self._integrates_z(residuals):
                residuals, unknowns = _in_z(residuals, unknowns)
            self.rule = rules.collect(residuals, unknowns)
            self.highest = list(unknowns)
            self.variables = variables_in(residuals)
            self._require_solvable(self.rule)

    @property
    def variable(self) -> str:
        """The name of its first unknown."""
        return self.highest[0].name

    @property
    def second_order(self) -> bool:
        return any(var.order == 2 for var in self.highest)

    @property
    def time_scale(self) -> Number:
        """The time in which a resolvent in the field takes effect."""
        return 1.0

    @property
    def sliding_time(self) -> Number | None:
        """If the field has jumps along which a trajectory may slide, the time over which it does."""
        return None

    @property
    def needs_dy(self) -> bool:
        """Whether it differentiates B."""
        return self.flow.convention is SHADOW and _DY in self.variables

    @property
    def leading(self) -> Scalar:
        """The coefficient of the highest derivatives."""
        if self.rule is None:
            return Scalar.of(1)
        return self.rule.leading

    def _integrates_z(self, residuals: list[Vector]) -> bool:
        """Whether to hold z in place of x, which does without the derivative of B."""
        if self.flow.convention is not SHADOW:
            return False
        if {point.name for point in self.flow.points if point.order} & set(SHADOW.points) == {"z"}:
            return True
        # Where λ jumps, so does x, and only z is continuous.
        wanted = not is_differentiable(self.problem.B) or "lam" in self.flow.varying
        return wanted and _only_dz(residuals)

    def _require_solvable(self, rule: rules.Rule) -> None:
        name = self.flow.name
        if unknown := rule.unsolvable(self.flow.convention.maps):
            raise ValueError(
                f"The equation of {name} cannot be solved for {unknown} without the inverse of B; it needs "
                f"a derivative of {unknown.name} outside every operator."
            )
        if any(equation.partner and equation.partner.order == 2 for equation in rule.equations):
            raise ValueError(f"{name} cannot be integrated; write its highest derivative as ddx or dz alone.")
        if self.needs_dy and not is_differentiable(self.problem.B):
            raise ValueError(
                f"{name} needs the derivative of B, but B = {self.problem.B} has none. "
                "Write B with jax.numpy, or use ShadowFlow or DRFlow, which do without."
            )

    def start(self, t: Number, given: Points, tally: Tally) -> Points:
        """The state at the start. A second-order flow starts at rest, unless given a velocity."""
        flow = self.flow
        if "velocity" in given and not self.second_order:
            raise ValueError(f"velocity is for a second-order flow, and {flow.name} is not one; drop it.")
        s = named_state(flow, self.problem, given, t, tally)
        names = [var.name for var in self.highest]
        velocities = [Var(var.name, 1) for var in self.highest if var.order == 2]
        if RESUMED in given:
            held = {name: getattr(s, name) for name in names}
        else:
            held = first_values(
                flow.at(t), self.problem.operands(flow.convention, tally), s, names, velocities
            )
        held = {name: real_point(flow, name, point).astype(float) for name, point in held.items()}
        for var in velocities:
            held.setdefault(var, given.get(var, given.get("velocity", jnp.zeros_like(held[var.name]))))
        if self.rule and len(names) == 1:
            for name, vector in flow.vectors_among(flow.values(t)).items():
                checks.fits(vector, held[self.variable].shape, f"{flow.name}'s {name}")
        if self._carries_y(s):
            held["y"] = s.y
        if ANCHOR in flow.points:
            held["x0"] = s.x0
        return held

    def _carries_y(self, s: State) -> bool:
        """Whether to hold y too, which saves a product with B. A solver keeps a linear y = λB(x)."""
        B = self.problem.B
        if not self.needs_dy or self.flow.opaque or not is_affine(B) or is_zero(B):
            return False
        return s.x.size > _CARRIED and _only_dz(self.flow.residuals())

    def used(self, t: Number, held: Points) -> set[str]:
        """The evaluations that the equations depend on, as a tally names them."""
        tally = Tally(self.flow.name)
        jax.eval_shape(lambda: self(t, held, tally))
        used = {*tally.fixed, *tally.looped}
        if self.needs_dy:
            used.add("B")
        return used

    def __call__(self, t: Number, held: Points, tally: Tally) -> Points:
        """The time derivative of the state."""
        if self.rule is None:
            found = right_sides(self.flow, self.problem.operands(self.flow.convention, tally), t, held)
        else:
            found = self._solved(self.rule, t, held, tally)
        known = held | dict(found.items())
        return {name: known.get(Var(name, 1), jnp.zeros_like(point)) for name, point in held.items()}

    def _solved(self, rule: rules.Rule, t: Number, held: Points, tally: Tally) -> dict[Var, Array]:
        flow = self.flow
        s = named_state(flow, self.problem, held, t, tally)
        tangent = Tangent(flow, s)
        # As arrays, so that a coefficient of 0 gives a status and not an exception.
        values = {n: jnp.asarray(v) if isinstance(v, float) else v for n, v in flow.values(t).items()}
        points = held | flow.vectors_among(values)
        for var in sorted(self.variables - set(points)):
            if not var.order:
                points[var] = getattr(s, var)
        if self.needs_dy and _DX in held:
            points[_DY] = tangent.partner(held[_DX])
        evaluate = Evaluation(points, self.problem.operands(flow.convention, tally), values)
        zeros = {var: jnp.zeros_like(held[var.name]) for var in self.highest}
        with naming_shapes(flow, held):
            found = rules.solve(rule, evaluate, tangent, zeros, list(points.values()))
        return found | {var: shaped(flow, found[var], var, held[var.name]) for var in self.highest}


class ComputedFlow(Flow):
    """A flow that has no equation, and supplies its field itself."""

    def field_for(self, flow: Form, problem: Problem) -> Field:
        raise NotImplementedError

    def screen(self, binding: Binding, start: Mapping[str, Data], t0: Number) -> None:
        """Refuse a problem or a start for which it has no field."""
        raise NotImplementedError


def field_of(flow: Form, problem: Problem) -> Field:
    """Any flow on a problem, as an ODE."""
    if isinstance(flow.method, ComputedFlow):
        return flow.method.field_for(flow, problem)
    return Field(flow, problem)


def _only_dz(residuals: list[Vector]) -> bool:
    """Whether the equations are of first order in x and y, and hold ẋ and ẏ only in their sum, ż."""
    variables = variables_in(residuals)
    if _DY not in variables or Var("x", 2) in variables:
        return False
    without_dx = Substitution({_DX: Vector.of(Var("z", 1)) - Vector.of(_DY)})
    return _DY not in variables_in(map(without_dx, residuals))


def _in_z(residuals: list[Vector], unknowns: rules.Unknowns) -> tuple[list[Vector], rules.Unknowns]:
    """Equations that see the derivatives of x and y only in sums, and their unknowns, with z for x."""
    points = {Var("x", order): Vector.of(Var("z", order)) for order in (1, 2)}
    points |= {Var("y", order): Vector({}) for order in (1, 2)}
    renamed = [Var("z", var.order) if var.name == "x" else var for var in unknowns]
    return list(map(Substitution(points), residuals)), dict.fromkeys(renamed)


def first_state(flow: Form, problem: Problem, t: Number, given: Points) -> Evaluated:
    """A flow's state at the start, and the evaluations that it took."""
    tally = Tally(flow.name)
    return Evaluated.of(field_of(flow, problem).start(t, given, tally), tally)


def velocity(flow: Form, problem: Problem, t: Number, held: Points) -> Evaluated:
    """The time derivative of a flow's state, and the evaluations that it took."""
    tally = Tally(flow.name)
    return Evaluated.of(field_of(flow, problem)(t, held, tally), tally)
