"""What a flow is: equations with derivatives in them, which run on symbols and on arrays alike."""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dynamics.engine import Points, checks, split
from dynamics.forms.conventions import Convention
from dynamics.forms.form import Form
from dynamics.forms.opaque import NotLinear
from dynamics.forms.overrides import defines, is_users, placeholder
from dynamics.forms.parameters import Schedule, is_array_type
from dynamics.forms.protocols import Acts, P
from dynamics.forms.reading import Inputs, call, on_symbols, signature
from dynamics.forms.replay import confirm
from dynamics.forms.rules import Unknowns
from dynamics.forms.scalars import is_key
from dynamics.forms.symbols import Evaluation, Vector, variables_in
from dynamics.forms.variables import ANCHOR, Var
from dynamics.method import Method, once_per_structure
from dynamics.runs.states import Known

_OFFERED = ("t", "C")


class Flow(Method):
    """A continuous-time system. Subclass it, give it fields, and write its `equation`.

    `equation(self, A, B, ...)` returns the pair (left side, right side). After the operators it names the
    points that it needs, out of x, y = λB(x) and z = x + y, their derivatives dx, dy and dz, and second
    derivatives ddx and ddz. It may also ask for the time `t`, the start `x0`, and a third operator `C`.
    λ is the field `lam`, or 1 without one. A field may be a number or a vector, or a function of t that
    gives one.

    A system has more unknowns, of any names and shapes. For each `w` it takes `dw` or `ddw`, and it returns a
    list with a pair for each. `start(self, A, B, x, ...)` returns their first values in a dict. An equation
    that begins `(self, g, f_star, K, u, v, ...)` runs on a `Saddle`.

    `answer(self, A, B, ...)` returns x from the unknowns that it names; x, y and z then mean nothing special.

    An equation that is linear in its points has a formula, and may have its derivatives anywhere. Any other
    JAX code runs too, if the highest derivative stands alone on the left, or there with a matrix before it.

    A function of t is read once, when the flow is made. With λ(t), ẏ includes λ̇B(x).
    """

    _zero: ClassVar[tuple[str, ...]] = ()  # the operators that its equation would silently ignore

    def __check_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if isinstance(value, Schedule):
                continue
            listed = isinstance(value, list) or (isinstance(value, tuple) and is_array_type(field.type))
            if (listed or _is_vector(value)) and not field.metadata.get("static"):
                object.__setattr__(self, field.name, checks.real_array(value, field.name))
            elif isinstance(value, tuple | dict) and split(value)[0]:
                raise TypeError(
                    f"{field.name} holds several numbers, which a formula cannot name; give each its own "
                    "field, or for a vector pass a list or an array."
                )

    @placeholder
    def equation(self, *args: Acts[P], **points: P) -> tuple[P, P] | list[tuple[P, P]]:
        raise NotImplementedError(f"{self.name} has no equation; define equation(self, A, B, x, dx, ...).")

    @once_per_structure
    def _read_code(self) -> Form:
        convention, names = signature(self, "equation")
        points = _points(self.name, convention, [name for name in names if name not in _OFFERED])
        has_own_points = any(point.name not in convention.points and point != ANCHOR for point in points)
        forcings = [name for name, value in self.parameters.items() if _gives_vector(value)]
        vectors = [name for name, value in self.parameters.items() if _is_vector(value)]
        form = Form(
            self,
            indexed=False,
            convention=convention,
            points=points,
            asked=tuple(name for name in names if name in _OFFERED),
            vectors=(*vectors, *forcings),
            forcings=tuple(forcings),
            own_start=has_own_points and defines(type(self), "start"),
            zero=self._zero,
            is_users=is_users(type(self)),
        )
        try:
            return dataclasses.replace(form, equations=_equations(form))
        except NotLinear as why:
            return dataclasses.replace(form, opaque=str(why))

    def _exercise(self, form: Form, given: Inputs[Array]) -> None:
        s = Known(given.operators, form.at(given.t).scale, given.points)
        points: Points = {}
        for var in form.points:
            if var.order and var not in given.points:
                points[var] = 0 * getattr(s, var.name)
            else:
                points[var] = getattr(s, var)
        if form.opaque:
            sides(form.at(given.t), given._replace(points=points))
        values = form.values(given.t)
        evaluate = Evaluation(points | form.vectors_among(values), given.operators, values)
        for left, right in form.equations:
            evaluate(left - right)


def _is_vector(value: Any) -> bool:
    if isinstance(value, Schedule):
        return value.is_vector
    return hasattr(value, "__array__") and not is_key(value) and np.ndim(value) > 0


def _gives_vector(value: Any) -> bool:
    """Whether a field is a plain function from a number to a vector."""
    if not callable(value) or isinstance(value, eqx.Module):
        return False
    try:
        return jax.eval_shape(lambda t: jnp.asarray(value(t)), 1.0).ndim > 0
    except Exception:  # it is a helper of some other kind
        return False


def _points(flow: str, convention: Convention, names: list[str]) -> tuple[Var, ...]:
    """The variables that these arguments stand for. A name of the flow's own comes with a derivative."""
    own = [name for name in names if {f"d{name}", f"dd{name}"} & set(names)]
    unknowns = [*convention.points, *own]
    known = [Var(name, order) for order in range(3) for name in unknowns]
    for name in names:
        if name not in (*known, ANCHOR):
            label = f"argument of {flow}.equation (an unknown of your own needs its derivative, d{name}):"
            checks.one_of(name, dict.fromkeys([*known, ANCHOR, *_OFFERED]), label)
    points = tuple(Var.read(name, unknowns) for name in names)
    taken = {convention.unknown(point.name) for point in points}
    if points and not any(taken >= set(names) for names in convention.answers):
        wanted = " and ".join(convention.answers[0])
        raise ValueError(f"{flow}.equation must take {wanted}; or define answer, to say which point that is.")
    return points


def sides(flow: Form, given: Inputs[P]) -> list[tuple[P, P]]:
    """The two sides of each equation, from the flow's own code."""
    returned = call(flow, type(flow.method).equation, given)  # type: ignore[attr-defined]
    if not isinstance(returned, list):
        returned = [returned]
    wanted = "the pair (left side, right side), or a list of such pairs"
    for pair in returned:
        checks.instance(pair, tuple, f"What {flow.name}.equation returns", wanted)
    return [(pair[0], pair[1]) for pair in returned]


def differences(pairs: Sequence[tuple[P, P]]) -> dict[str, P]:
    """Each equation's left side minus its right, under a name for messages."""
    return {f"equation {i}": left - right for i, (left, right) in enumerate(pairs, 1)}


def _equations(flow: Form) -> tuple[tuple[Vector, Vector], ...]:
    """The equations on symbols; or `NotLinear`."""
    what = f"The equation of {flow.name}"

    def vectors(symbols: Form, given: Inputs[Vector]) -> list[tuple[Vector, Vector]]:
        return [(Vector({}) + left, Vector({}) + right) for left, right in sides(symbols, given)]

    equations = on_symbols(flow, what, vectors)
    try:
        confirm(flow, what, lambda form, given: differences(sides(form, given)), differences(equations))
    except NotLinear as error:
        if isinstance(error.__cause__, NotLinear):  # it need not run on arrays: it may hold a Fraction
            raise
    return tuple(equations)


def unknown_names(flow: Form) -> list[str]:
    """The name of each unknown, in the order of the equation's arguments."""
    return list(dict.fromkeys(flow.convention.unknown(var.name) for var in flow.points if var != ANCHOR))


def highest_derivatives(flow: Form, residuals: Sequence[Vector]) -> Unknowns:
    """What the equations must be solved for, each with its partner if that occurs."""
    names = unknown_names(flow)
    if len(residuals) != len(names):
        raise ValueError(
            f"{flow.name}.equation returns {len(residuals)} for the {len(names)} unknowns "
            f"{', '.join(names)}; return a list with one pair (left side, right side) for each."
        )
    variables = variables_in(residuals)
    highest: dict[Var, Var | None] = {}
    for name in names:
        orders = [var.order for var in variables if flow.convention.unknown(var.name) == name]
        derivative = Var(name, max([1, *orders]))
        partner = flow.convention.partner(derivative)
        if partner not in variables:
            partner = None
        highest[derivative] = partner
    return highest
