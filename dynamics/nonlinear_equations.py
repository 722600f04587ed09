"""Equations that are not linear in their points. Each must state its highest derivative outright."""

from collections.abc import Mapping

import jax.numpy as jnp
from jax import Array

from dynamics.engine import Number, Points
from dynamics.equations import sides, unknown_names
from dynamics.forms.form import Form
from dynamics.forms.opaque import NotLinear
from dynamics.forms.protocols import Acts
from dynamics.forms.reading import Inputs
from dynamics.forms.symbols import Vector
from dynamics.forms.variables import Var
from dynamics.runs.states import Known, derivative


def why_not_linear(flow: Form) -> str:
    return str(flow.opaque).partition(" It may use only")[0]


def _refusal(flow: Form, error: Exception | None = None) -> NotLinear:
    seen = ""
    if error is not None:
        first_line = str(error).strip().partition("\n")[0]
        seen = f" Here it raises {type(error).__name__} ({first_line})."
    return NotLinear(
        f"{why_not_linear(flow)} It can then run only as JAX code with each highest derivative, but that of "
        f"y, alone on the left and nowhere else, as in `return ddx, -jnp.linalg.norm(dx) * dx - B(x)`.{seen}"
    )


def stated_derivatives(flow: Form) -> list[Var]:
    """The highest derivative of each unknown."""
    stated = []
    for name in unknown_names(flow):
        points = [point for point in flow.points if flow.convention.unknown(point.name) == name]
        order = max(point.order for point in points)
        highest, *others = (point for point in points if point.order == order)
        if others or not order or highest == flow.convention.partner(Var(name, order)):
            raise _refusal(flow)
        stated.append(highest)
    if not stated:
        raise _refusal(flow)
    return stated


def right_sides(
    flow: Form, operators: Mapping[str, Acts[Array]], t: Number, held: Points
) -> dict[Var, Array]:
    """The value of each highest derivative, from the flow's own code."""
    # A symbol stands for each, so that any other use of it is seen.
    symbols = {var: Vector.of(var) for var in stated_derivatives(flow)}

    def state_at(t: Number, held: Points) -> Known[Array]:
        return Known(operators, flow.at(t).scale, held)

    def velocity(t: Number, held: Points) -> Points:
        return {name: held.get(Var(name, 1), 0 * point) for name, point in held.items()}

    s = state_at(t, held)
    points: dict[str, Array | Vector] = dict(symbols.items())
    for point in flow.points:
        if not point.order:
            points[point] = getattr(s, point)
        elif point not in symbols:
            points[point] = derivative(point, state_at, velocity, t, held)
    try:
        pairs = sides(flow.at(t), Inputs(operators, points, jnp.asarray(t, float)))
        values = {id(left): jnp.asarray(right, float) for left, right in pairs}
    except (TypeError, AttributeError) as error:
        raise _refusal(flow, error) from error
    unknown_names(flow, len(pairs))
    if set(values) != set(map(id, symbols.values())):
        raise _refusal(flow)
    return {var: shaped(flow, values[id(symbol)], var, held[var.name]) for var, symbol in symbols.items()}


def shaped(flow: Form, value: Array, derivative: Var, point: Array) -> Array:
    """The value of a derivative, which must have the shape of its point unless it is one number."""
    if value.ndim and value.shape != point.shape:
        raise ValueError(
            f"{flow.name}.equation gives {derivative} the shape {value.shape}, but {derivative.name} has "
            f"shape {point.shape}; make the shapes agree."
        )
    return jnp.broadcast_to(value, point.shape)
