"""Equations that are not linear in their points. Each must state its highest derivative outright."""

import dataclasses
import operator
from collections.abc import Mapping
from dataclasses import dataclass
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array

from dynamics.engine import Number, Points
from dynamics.equations import sides, unknown_names
from dynamics.forms.form import Form
from dynamics.forms.opaque import NotLinear, described
from dynamics.forms.protocols import Acts
from dynamics.forms.reading import Inputs
from dynamics.forms.variables import Var
from dynamics.runs.states import Known, derivative


def why_not_linear(flow: Form) -> str:
    """Why the flow has no formula, without the advice on how to get one."""
    return str(flow.opaque).partition(" It may use only")[0]


def _refusal(flow: Form, error: Exception | None = None) -> NotLinear:
    seen = ""
    if error is not None:
        seen = f" Here it raises {described(error)}."
    return NotLinear(
        f"{why_not_linear(flow)} It can then run only as JAX code with each highest derivative, but that of "
        f"y, alone on the left or behind a matrix there, and nowhere else, as in "
        f"`return ddx, -jnp.linalg.norm(dx) * dx - B(x)`.{seen}"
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


@dataclass(frozen=True, eq=False)
class _Highest:
    """Stands for a highest derivative. A row of it or a matrix times it may be taken, and nothing else."""

    var: Var
    point: Array
    row: int | None = None
    mass: Array | None = None
    __array_ufunc__ = None  # NumPy then defers to `__rmatmul__`

    def __len__(self) -> int:
        return len(self.point)

    def __getitem__(self, row: int) -> "_Highest":
        if self.row is not None or self.mass is not None:
            raise TypeError(f"it indexes {self.var} twice")
        row = range(len(self))[operator.index(row)]
        return _Highest(self.var, self.point[row], row)

    def __rmatmul__(self, matrix: Array) -> "_Highest":
        if self.mass is not None:
            matrix = matrix @ self.mass
        return dataclasses.replace(self, mass=jnp.asarray(matrix))

    def solved(self, flow: Form, right: Array) -> Array:
        """Its value, if this is the right side of its equation."""
        right = shaped(flow, jnp.asarray(right, float), self.var, self.point)
        if self.mass is None:
            return right
        return jax.scipy.linalg.lu_solve(jax.scipy.linalg.lu_factor(self.mass), right)


Stated = list[tuple[_Highest, Array]]


def right_sides(
    flow: Form, operators: Mapping[str, Acts[Array]], t: Number, held: Points
) -> dict[Var, Array]:
    """The value of each highest derivative, from the flow's own code."""
    symbols = {var: _Highest(var, held[var.name]) for var in stated_derivatives(flow)}

    def state_at(t: Number, held: Points) -> Known[Array]:
        return Known(operators, flow.at(t).scale, held)

    def velocity(t: Number, held: Points) -> Points:
        return {name: held.get(Var(name, 1), 0 * point) for name, point in held.items()}

    s = state_at(t, held)
    points: dict[str, Array | _Highest] = dict(symbols.items())
    for point in flow.points:
        if not point.order:
            points[point] = getattr(s, point)
        elif point not in symbols:
            points[point] = derivative(point, state_at, velocity, t, held)
    try:
        pairs = sides(flow.at(t), Inputs(operators, points, jnp.asarray(t, float)))
        if not all(isinstance(left, _Highest) for left, _ in pairs):
            raise TypeError("a left side is more than that")
        solved = [(left, left.solved(flow, right)) for left, right in cast(Stated, pairs)]
    except (TypeError, AttributeError) as error:
        raise _refusal(flow, error) from error
    return {var: _assembled(flow, symbol, solved) for var, symbol in symbols.items()}


def _assembled(flow: Form, whole: _Highest, solved: Stated) -> Array:
    """A derivative's value, from its one equation, or from one for each of its rows."""
    own = [(left.row, value) for left, value in solved if left.var == whole.var]
    rows = dict(own)
    if len(own) == 1 and None in rows:
        return rows[None]
    if len(rows) < len(own) or None in rows:
        raise ValueError(f"{flow.name}.equation has two equations for one derivative; drop one.")
    if not rows or len(rows) < len(whole):
        raise ValueError(
            f"{flow.name}.equation has no equation for {whole.var}, or for a row of it; add a pair."
        )
    return jnp.stack([rows[row] for row in range(len(whole))])


def shaped(flow: Form, value: Array, derivative: Var, point: Array) -> Array:
    """The value of a derivative, which must have the shape of its point unless it is one number."""
    if value.ndim and value.shape != point.shape:
        raise ValueError(
            f"{flow.name}.equation gives {derivative} the shape {value.shape}, but {derivative.name} has "
            f"shape {point.shape}; make the shapes agree."
        )
    return jnp.broadcast_to(value, point.shape)
