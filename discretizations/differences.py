"""From a flow's equations to a step: substitute the stencils, and collect the newest points."""

import dataclasses
from collections.abc import Collection, Mapping
from typing import Generic, cast

from discretizations.images import with_images
from discretizations.stencils import Stencils, too_far_ahead, weights
from dynamics.engine import Number
from dynamics.equations import highest_derivatives
from dynamics.forms import rules
from dynamics.forms.form import Form, Updates
from dynamics.forms.protocols import Acts, P
from dynamics.forms.reading import Inputs
from dynamics.forms.rules import Equation, Rule
from dynamics.forms.scalars import TIME, Scalar
from dynamics.forms.symbols import Applied, Evaluation, Lines, Substitution, Symbolic, Vector, variables_in
from dynamics.forms.variables import ANCHOR, Var

_H = Scalar.named(Var("h"))


def differenced(flow: Form, stencils: Stencils, zeros: Collection[str]) -> Form:
    """The scheme that these stencils make of a linear flow. The parameters in `zeros` are left out."""
    residuals = flow.residuals()
    if not any(var.order for var in variables_in(residuals)):
        raise ValueError(f"The equation of {flow.name} has no derivative to discretize; use dx or dz in it.")
    velocities = rules.collect(residuals, highest_derivatives(flow, residuals))
    differences = [_difference(flow, velocities, equation, stencils) for equation in velocities.equations]
    if "inertia" not in zeros:
        differences = with_inertia(flow, differences)
    differences = list(map(Substitution(values=dict.fromkeys(zeros, Scalar.of(0))), differences))

    names = [equation.unknown.name for equation in velocities.equations]
    held = _held(flow, names, differences)
    unknowns: dict[Var, Var | None] = {}
    for point in map(Var, names):
        unknowns[point.later()] = None
        if flow.convention.partner(point) in held:
            unknowns[point.later()] = flow.convention.partner(point.later())
    rule = rules.collect(differences, unknowns)
    if unknown := rule.unsolvable(flow.convention.maps):
        raise ValueError(
            f"With {', '.join(f'{name}={stencil!r}' for name, stencil in stencils.items() if name != 'z')}, "
            f"the newest {unknown.name} of {flow.name} occurs only inside an operator, as in y[k+1] = "
            "λB(x[k+1]), so a step would need the inverse of B. Choose x='forward', or y='backward'."
        )
    scheme = dataclasses.replace(flow, indexed=True, points=held, equations=(), rule=rule)
    if rule.implicit:
        return dataclasses.replace(scheme, equations=tuple(_implicit_lines(flow, rule)))
    return with_images(dataclasses.replace(scheme, updates=Updates(_updates(scheme))))


def _later(flow: Form) -> dict[str, Scalar]:
    """What the parameters that depend on time are one step later."""
    later = {name: Scalar.named(Var(name, shift=1)) for name in flow.varying}
    return later | {TIME: Scalar.named(TIME) + _H}


def _difference(flow: Form, velocities: Rule, equation: Equation, stencils: Stencils) -> Vector:
    """An equation with difference quotients in it, taken at the time that makes its newest point the next."""
    residual = equation.residual
    own = [v for v in residual.variables() if flow.convention.unknown(v.name) == equation.unknown.name]
    ahead = 1 - max((shift for var in own for shift in weights(var, stencils)), default=1)
    if ahead:  # another unknown's forward quotient would reach too far, but its own equation tells its value
        for other in reversed(velocities.explicit):
            if other is not equation and not other.partner and 1 in weights(other.unknown, stencils):
                residual = Substitution({other.unknown: other.known})(residual)
    points = {}
    for var in residual.variables():
        if var in flow.functions:
            points[var] = Vector.of(var.later(ahead))
        elif var != ANCHOR and var not in flow.vectors:
            quotient = {Var(var.name, shift=n + ahead): w for n, w in weights(var, stencils).items()}
            if any(point.shift > 1 for point in quotient):
                raise too_far_ahead(flow.name, var)
            points[var] = Vector({point: Scalar.of(w) for point, w in quotient.items()}) / _H**var.order
    values = {}
    if ahead:
        values = _later(flow)
    return Substitution(points, values)(residual) * _H**equation.unknown.order


def with_inertia(flow: Form, differences: list[Vector]) -> list[Vector]:
    """The equations with α(x − x_prev) added inside each use of A."""
    push = Scalar.named(Var("inertia")) * (Vector.of(Var("x")) - Vector.of(Var("x", shift=-1)))

    def pushed(atom: Applied) -> Vector:
        if atom.operator == "A":
            atom = dataclasses.replace(atom, argument=atom.argument + push)
        return Vector.of(atom)

    changed = list(map(Substitution(use=pushed), differences))
    if changed == differences:
        raise ValueError(f"inertia goes inside the resolvent of A, and {flow.name} has none; leave it out.")
    return changed


def _held(flow: Form, unknowns: list[str], differences: list[Vector]) -> tuple[Var, ...]:
    """The points that a step needs: the current ones, then the previous ones, then the anchor."""
    used = {var for var in variables_in(differences) if var.name not in flow.vectors}
    names = sorted({*unknowns, *(var.name for var in used if var != ANCHOR)})
    previous = {var.name for var in used if var.shift < 0}
    previous |= {flow.convention.unknown(name) for name in previous}  # V looks back at x wherever y does
    return (*map(Var, names), *(Var(name, shift=-1) for name in sorted(previous)), *used & {ANCHOR})


class _GraphOfB(Generic[P]):
    """The tie  y ∈ λB(x),  by which `rules.solve` tells x from y."""

    def __init__(self, operators: Mapping[str, Acts[P]], lam: Number):
        self.operators = operators
        self.lam = lam

    def partner(self, x: P) -> P:
        return self.lam * self.operators["B"](x)

    def split(self, total: P, c: Number) -> tuple[P, P]:
        x = self.operators["B"].resolvent(total, c * self.lam)
        return x, (total - x) / c


def solved_step(scheme: Form, given: Inputs[P], values: Mapping[str, Number]) -> dict[str, P]:
    """The newest points, by the scheme's rule, where its parameters have these `values`."""
    assert scheme.rule is not None
    held = given.points
    guesses = {}
    for equation in scheme.rule.equations:
        guesses[equation.unknown] = held[equation.unknown.name]
        if equation.partner and scheme.rule.implicit:
            guesses[equation.unknown] = guesses[equation.unknown] + held[equation.partner.name]
    evaluate = Evaluation({**held, **scheme.vectors_among(values)}, given.operators, values)
    graph = _GraphOfB(given.operators, values.get(Var("lam", shift=1), values.get("lam", 1.0)))
    new = rules.solve(scheme.rule, evaluate, graph, guesses, list(held.values()))
    return {var.name: point for var, point in new.items()}


def _updates(scheme: Form) -> dict[str, Vector]:
    """The newest points of an explicit step, on symbols."""
    names = [*map(Var, [*scheme.method.parameters, "h", "inertia", TIME])]
    names += [Var(name, shift=1) for name in scheme.functions]
    values: dict[str, Vector | Scalar] = {var: Scalar.named(var) for var in names}
    values |= {var: Vector.of(var) for var in names if var.name in scheme.vectors}
    operators = {name: Symbolic(name) for name in scheme.operators}
    given = Inputs(operators, {point: Vector.of(point) for point in scheme.points})
    return solved_step(scheme, given, cast(Mapping[str, Number], values))


def _implicit_lines(flow: Form, rule: Rule) -> Lines:
    """Each equation with its newest points on the left, and then what each partner is."""
    lines = []
    for equation in rule.equations:
        rest = equation.residual.without(equation.unknown, equation.partner)
        lines.append((equation.residual - rest, -rest))
    graph = _GraphOfB(dict(B=Symbolic("B")), cast(Number, flow.named_scale.substituted(_later(flow))))
    for equation in rule.equations:
        if equation.partner:
            lines.append((Vector.of(equation.partner), graph.partner(Vector.of(equation.unknown))))
    return lines
