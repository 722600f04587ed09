"""`continuous`, and the flows that it makes."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from discretizations.derivation import Derived
from discretizations.driver import screening, stepping
from discretizations.expansions import (
    Expansion,
    H,
    NoFlow,
    SchemeField,
    StencilField,
    StepField,
    expanded_residuals,
)
from discretizations.schemes import Scheme
from dynamics import ode_setup
from dynamics.engine import Data, Number, Points, changed, checks, compiled, foreign, is_eager, is_traced
from dynamics.equations import Flow
from dynamics.forms.conventions import SHADOW
from dynamics.forms.form import Form, afresh, form_of
from dynamics.forms.opaque import NotLinear
from dynamics.forms.parameters import Timed
from dynamics.forms.reading import Inputs
from dynamics.forms.scalars import Scalar, is_number
from dynamics.forms.symbols import Applied, Atom, Vector
from dynamics.forms.typesetting import COLUMN
from dynamics.forms.variables import KEY, Var
from dynamics.operators.linear import Linear
from dynamics.problems.problem import Problem
from dynamics.runs.binding import Binding
from dynamics.velocities import ComputedFlow, field_of

_FAULTS = dict(
    set_valued="takes the resolvent of a set-valued operator with a step that goes to 0 with {step}, so it "
    "does not become the identity smoothly, and follows no differential equation. Keep that step fixed, and "
    "relax the update by h.",
    undefined="is not finite at {step} = 0, so it cannot be expanded there. If it divides by {step}, write "
    "its flow, and derive it with discretize.",
    moves="does not become the identity as {step} → 0, so it follows no flow. Name another parameter with "
    "step=; or, if x is only computed from other points, return it from answer.",
    memory="has a memory that does not die out as {step} → 0, so it follows no flow of first order. That "
    "takes a momentum that stays below 1, and for a reflection λL < 1.",
)


class Continuous(ComputedFlow):
    """The flow that `continuous` makes. Its parameters are those of its scheme."""

    _scheme: Form
    step_name: str = eqx.field(static=True)
    order: int = eqx.field(static=True)

    @property
    def scheme(self) -> Scheme:
        assert isinstance(self._scheme.method, Scheme)
        return self._scheme.method

    @property
    def name(self) -> str:  # type: ignore[override]
        if self.order == 1:
            return f"flow of {self.scheme.name}"
        return f"corrected flow of {self.scheme.name}"

    @property
    def parameters(self) -> dict[str, Any]:
        return self.scheme.parameters

    def replace(self, **parameters: Timed) -> Self:
        return changed(self, _scheme=form_of(self.scheme.replace(**parameters)))

    @property
    def _derived(self) -> Derived | None:
        """The scheme, if its stencils can be expanded on symbols."""
        if isinstance(self.scheme, Derived) and self._scheme.rule and self.step_name == "h":
            return self.scheme
        return None

    def formula(self, latex: bool = False, width: float = COLUMN) -> str:
        if self._derived is None:
            raise NotLinear(f"The {self.name} is computed from a step, so it has no formula.")
        if self.order == 1:
            return self._derived.flow.formula(latex, width)
        flow = dataclasses.replace(form_of(self._derived.flow), method=self)
        residuals = expanded_residuals(flow, *self._derived.choices, named=lambda var: var)
        points = tuple(var for residual in residuals for var in residual.variables())
        corrected = dataclasses.replace(flow, equations=tuple(map(_sides, residuals)), points=points)
        return corrected.formula(latex, checks.number(width, "width", "positive"))

    def __repr__(self) -> str:
        if self._derived is not None:
            return super().__repr__()
        _, *step = repr(self.scheme).splitlines()
        return "\n".join([self._title, f"  expanded to order {self.order} in {self.step_name} from", *step])

    def field_for(self, flow: Form, problem: Problem) -> SchemeField:
        if foreign.is_hosted(problem):
            raise NoFlow(f"The {self.name} needs derivatives of the operators; write them with jax.numpy.")
        expansion = Expansion(self._scheme, self.step_name, self.order)
        if self._derived is None:
            return StepField(flow, problem, expansion)
        plain = dataclasses.replace(form_of(self._derived.flow), method=self)
        return StencilField(plain, problem, expansion, *self._derived.choices)

    def screen(self, binding: Binding, start: Mapping[str, Data], t0: Number) -> None:
        if self._scheme.is_users and self._scheme.opaque:  # it may mean something else by y or z
            origin = stepping.Origin(t0)
            stepped = stepping.bind(self._scheme, binding.problem, start, origin)
            screening.screen(stepped, *stepping.prepare(stepped, start, origin, False))
        faults = _faults(binding, start, float(t0))
        for fault in _FAULTS:
            if faults.get(fault, False):
                raise _no_flow(self.scheme, self.step_name, fault)

    def _with(self, **values: Number | Scalar | Vector | None) -> Self:
        return changed(self, _scheme=self._scheme.with_values(**values))

    def _read(self) -> Form:
        scheme = self._scheme
        return Form(
            self,
            indexed=False,
            convention=scheme.convention,
            points=tuple(point for point in scheme.points if not point.shift),
            asked=scheme.asked,
            vectors=scheme.vectors,
            forcings=scheme.forcings,
            opaque=f"The {self.name} is not linear in its points: it is computed from a step.",
            own_start=scheme.own_start,
            zero=scheme.zero,
            is_users=scheme.is_users,
        )

    def _completed(self, problem: Problem, h: Number = 1.0) -> Self:
        return changed(self, _scheme=form_of(self.scheme._completed(problem)))

    def _start(self, form: Form, *given: Any) -> Points:  # type: ignore[override]
        return self.scheme._start(self._scheme, *given)

    def _answer(self, form: Form, given: Inputs[Array]) -> Array:
        return self.scheme._answer(self._scheme, given)

    def _exercise(self, form: Form, given: Inputs[Array]) -> None:
        held = given.points
        previous = {str(point): held[point.name] for point in self._scheme.points if point.name in held}
        self.scheme._exercise(self._scheme, given._replace(points={**held, **previous}))


def _sides(residual: Vector) -> tuple[Vector, Vector]:
    """An equation with its derivatives on the left, and the second ones in one bracket."""

    def order(atom: Atom) -> int:
        if isinstance(atom, Applied) and atom.step is not None:
            return 0
        return max((var.order for var in Vector.of(atom).variables()), default=0)

    left = Vector({atom: c for atom, c in residual.terms.items() if order(atom)})
    right = left - residual
    second = [atom for atom in left.terms if isinstance(atom, Var) and atom.order == 2]
    if len(second) > 1:
        first = left.without(*second)
        left = first + Vector.of(Applied("", (left - first) * 2 / H)) * H / 2
    return left, right


@compiled
def _faults(flow: Binding, start: Mapping[str, Data], t0: Number) -> Points:
    field = field_of(flow.form, flow.problem)
    assert isinstance(field, SchemeField)
    return field.examined(t0, jax.tree.map(jnp.asarray, start))[1]


def _no_flow(scheme: Scheme, step: str, fault: str) -> NoFlow:
    return NoFlow(f"The step of {scheme.name} {_FAULTS[fault].format(step=step)}")


def continuous(scheme: Scheme, order: int = 1, *, step: str = "h") -> Flow:
    """The flow that a scheme follows, which is known as its modified equation or its high-resolution ODE.

    At `order=1` it is the limit as the step goes to 0, and the iterates keep within O(h) of it. At `order=2`
    it has the first correction, and they keep within O(h²). That holds where the operators are smooth; at a
    kink, as on a box, the order may drop to 1. The operators must be JAX code, since it differentiates them.

    The corrected field jumps at a kink, and a trajectory may slide along one. So that the run finishes, the
    solver's step is at least 10·h·√rtol, which by default is h/10,000. A kink may then cost more than the
    `accuracy` asked for, as `.error` tells.

    `step` names the small parameter. The flow's time is always the scheme's, t = k·h, so with `step="lam"`
    its field carries a factor λ. It has the scheme's parameters, for `replace` and `sweep`.

    The scheme may hold `_prev` points and momenta. Under `compare` with this flow they start on the flow,
    unless `x_prev` is given. For a scheme from `discretize`, the flow prints its equation; ẍ and ÿ in it
    are taken along the plain flow.

    A step that does not become the identity is refused, and so is one whose memory does not die out or takes
    over 20,000 steps to. Where that depends on the problem, it is judged at the start of each run; under a
    JAX transformation or in a sweep, such a run fails at once. So is a step that takes `k` or `key`, holds
    integers, or lets the step of a set-valued operator's resolvent go to 0. One that clips its points is
    followed only until the clip acts.
    """
    checks.instance(scheme, Scheme, "scheme", "a scheme, such as methods.shadow_dr(0.3, h=0.1)")
    if order not in (1, 2):
        raise ValueError(f"order must be 1, for the limit, or 2, for the corrected flow; it is {order!r}.")
    form = form_of(afresh(scheme))
    numbers = {name: value for name, value in scheme.parameters.items() if is_number(value)}
    if step not in numbers:
        raise NoFlow(
            f"{scheme.name} has no constant parameter {step}; name the one that goes to 0 with step=. "
            f"It has: {', '.join(numbers) or 'none'}."
        )
    if KEY in form.asked:
        raise NoFlow(f"{scheme.name} is random, so it follows no ODE. Pass the scheme with its mean step.")
    if "k" in form.asked or (form.timed and step != "h"):
        raise NoFlow(
            f"{scheme.name} changes from one step to the next, however small {step} is, so it follows no "
            "flow. Let it depend on t, not on k, and let h be the small parameter."
        )
    if isinstance(scheme, Derived) and step == "h" and form_of(scheme.flow).second_order:
        raise NoFlow(
            f"{scheme.name} has a memory that does not die out as h → 0, so it follows no flow of first "
            "order. Its limit is its .flow, of second order."
        )
    flow = Continuous(form, step, int(order))
    is_plain = form.convention is SHADOW and not (form.opaque or form.own_start or form.timed or form.vectors)
    if is_plain and is_eager() and not is_traced(form):
        _try_out(flow, math.prod(max(1.0, abs(float(value))) for value in numbers.values()))
    return flow


def _try_out(flow: Continuous, size: float) -> None:
    """Refuse now what fails on a line, with operators that are mild beside parameters of this size."""
    mild = Linear(np.array([[0.01 / size]]))
    start = dict(x=np.ones(1))
    binding = ode_setup.bind(form_of(flow), Problem(mild, mild).bound((1,), "x0"), start)
    flow.screen(binding, start, 0.0)
