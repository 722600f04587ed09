"""A step of a flow that is not linear: on arrays alone, with the flow's own code for its derivatives."""

import dataclasses
import functools
from collections.abc import Mapping

import jax.numpy as jnp
from jax import Array

from discretizations.stencils import Stencils, too_far_ahead, weights
from dynamics.engine import Number, Points
from dynamics.forms import rules
from dynamics.forms.form import Form
from dynamics.forms.reading import Inputs
from dynamics.forms.variables import ANCHOR, Var
from dynamics.nonlinear_equations import right_sides, stated_derivatives, why_not_linear


def _ahead(highest: Var, stencils: Stencils) -> int:
    """1 if this derivative's equation is taken at the new time, and 0 if at the current one."""
    return 1 - max(weights(highest, stencils))


def nonlinear_scheme(flow: Form, stencils: Stencils, inertial: bool) -> Form:
    """The scheme that these stencils make of the flow. It has no formula."""
    partners = [name for name in stencils if stencils[name] != stencils[flow.convention.unknown(name)]]
    if partners or inertial:
        raise ValueError(
            f"{why_not_linear(flow)} So it takes one stencil for all derivatives, and no inertia."
        )
    stated = stated_derivatives(flow)
    ahead = max(_ahead(var, stencils) for var in stated)
    held = [Var(var.name) for var in stated]
    for var in stated:
        if min(weights(var, stencils)) + _ahead(var, stencils) < 0:
            held.append(Var(var.name, shift=-1))
        if var.order == 2 and ahead and stencils[var.name] != "backward":
            raise too_far_ahead(flow.name, Var(var.name, 1))
    if ANCHOR in flow.points:
        held.append(ANCHOR)
    return dataclasses.replace(flow, indexed=True, points=tuple(held))


def _quotient(var: Var, stencils: Stencils, ahead: int, points: Mapping[str, Number]) -> Array:
    """The stencil for a point or its derivative at h = 1, taken so many steps `ahead`."""
    terms = [float(w) * points[Var(var.name, shift=n + ahead)] for n, w in weights(var, stencils).items()]
    return jnp.asarray(sum(terms))


def nonlinear_step(flow: Form, stencils: Stencils, h: Number, given: Inputs[Array]) -> Points:
    """The newest points. Those whose equations hold a newest point are found by an inner solve."""
    held = dict(given.points)
    anchor = {name: held[name] for name in held if name == ANCHOR}
    stated = stated_derivatives(flow)

    def updated(unknowns: list[Var], new: Points) -> list[Array]:
        """What the equations make of these unknowns, if the newest points in their right sides are `new`."""
        newest: Points = {Var(var.name, shift=1): new.get(var.name, held[var.name]) for var in stated}

        @functools.cache
        def derivatives(ahead: int) -> dict[Var, Array]:
            lower = [Var(var.name, order) for var in stated for order in range(var.order)]
            state: Points = {v: _quotient(v, stencils, ahead, held | newest) / h**v.order for v in lower}
            return right_sides(flow, given.operators, given.t + ahead * h, state | anchor)

        points = []
        for var in unknowns:
            ahead = _ahead(var, stencils)
            older = _quotient(var, stencils, ahead, held | dict.fromkeys(newest, 0))
            weight = float(weights(var, stencils)[1 - ahead])
            points.append((h**var.order * derivatives(ahead)[var] - older) / weight)
        return points

    lower = [point for point in flow.points if point.order and point not in stated]
    looks_ahead = any(1 in weights(point, stencils) for point in lower)
    explicit = [var for var in stated if not looks_ahead and not _ahead(var, stencils)]
    implicit = [var for var in stated if var not in explicit]
    new = {var.name: point for var, point in zip(explicit, updated(explicit, {}), strict=True)}
    if not implicit:
        return new

    def with_new(points: list[Array]) -> Points:
        return new | {var.name: point for var, point in zip(implicit, points, strict=True)}

    def misfits(points: list[Array]) -> list[Array]:
        return [a - b for a, b in zip(points, updated(implicit, with_new(points)), strict=True)]

    guesses = [held[var.name] for var in implicit]
    return with_new(rules.root(given.operators.values(), misfits, guesses, list(held.values())))
