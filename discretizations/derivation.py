"""`discretize`, and the schemes that it makes."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Self, cast

import equinox as eqx
from jax import Array

from discretizations import theorems
from discretizations.differences import differenced, solved_step
from discretizations.images import images
from discretizations.nonlinear_steps import nonlinear_scheme, nonlinear_step
from discretizations.schemes import Scheme
from discretizations.stencils import FIRST_DERIVATIVE
from dynamics.engine import Number, ScalarLike, changed, checks, is_traced
from dynamics.equations import Flow, unknown_names
from dynamics.forms.conventions import SHADOW
from dynamics.forms.form import Form, afresh, form_of
from dynamics.forms.opaque import in_formula, refuse
from dynamics.forms.parameters import Timed
from dynamics.forms.protocols import Acts, P
from dynamics.forms.reading import Inputs
from dynamics.forms.scalars import Scalar, is_number
from dynamics.forms.symbols import Vector
from dynamics.forms.variables import Var
from dynamics.method import once_per_structure
from dynamics.problems.problem import Problem
from dynamics.runs.energies import LyapunovFunction, Terms
from dynamics.runs.states import Known, State

Choice = tuple[tuple[str, str], ...]  # the name of each point, with that of its stencil


@once_per_structure
def _scheme_form(flow: Flow, choice: Choice, zeros: frozenset[str]) -> Form:
    """The scheme's form, without the parameters in `zeros`, and without the method that holds its numbers."""
    form = form_of(flow)
    if form.opaque:
        scheme = nonlinear_scheme(form, dict(choice), inertial="inertia" not in zeros)
    else:
        scheme = differenced(form, dict(choice), zeros)
    asked = set(form.asked)
    if form.forcings:
        asked.add("t")
    moving = next((name for name in "zx" if Var(name, 2) in form.points), None)
    return dataclasses.replace(scheme, method=None, asked=tuple(sorted(asked)), moving=moving)  # type: ignore[arg-type]


class Derived(Scheme):
    """The scheme that `discretize` makes. Its flow's parameters are its attributes too."""

    flow: Flow
    h: Number
    _inertia: Number | None  # None for 0, so that no transformation can change what the rule has left out
    _choice: Choice = eqx.field(static=True)
    _form: Form

    def __init__(self, flow: Flow, h: Timed, inertia: Timed, choice: Choice):
        if callable(h) or callable(inertia):
            raise ValueError(
                "h and inertia must be numbers, not functions; only the flow's parameters may vary."
            )
        self.flow = flow
        self.h = checks.number(h, "h", "positive")
        inertia = checks.number(inertia, "inertia")
        self._choice = choice
        if is_traced(inertia) or inertia:
            self._inertia = inertia
            form = _scheme_form(flow, choice, frozenset())
        else:
            self._inertia = None
            form = _scheme_form(flow, choice, frozenset({"inertia"}))
        if 0 in self._resolvent_steps(form):  # a parameter has switched the resolvent of B off
            zeros = frozenset(name for name, value in self.parameters.items() if value == 0)
            form = _scheme_form(flow, choice, zeros)
        if any(c <= 0 for c in self._resolvent_steps(form)):
            raise ValueError(
                f"A step would have to invert I − cλB with c ≥ 0, which is no resolvent. "
                f"Give dx and dy the same sign in {flow.name}, or choose y='backward'."
            )
        self._form = form

    def _resolvent_steps(self, form: Form) -> list[Number]:
        """The c of each  x + c·y  that an explicit step must split, where that is known already."""
        values = self.parameters
        known = all(is_number(value) and not is_traced(value) for value in values.values())
        if not known or "t" in form.asked or not form.rule or form.rule.leading.evaluate(values) == 0:
            return []
        return [equation.c.evaluate(values) for equation in form.rule.explicit if equation.c.terms]

    def __getattr__(self, name: str) -> Number:
        if name[0] != "_" and "flow" in vars(self) and name in self.flow.parameters:
            return self.flow.parameters[name]
        raise AttributeError(f"The scheme has no attribute {name!r}")

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self.flow.parameters]

    @property
    def inertia(self) -> Number:
        if self._inertia is None:
            return 0.0
        return self._inertia

    @property
    def stencils(self) -> tuple[str, ...]:
        """Those of x and y; in a system, of each unknown."""
        stencils = dict(self._choice)
        if self._form.convention is SHADOW:
            del stencils["z"]
            if len(stencils) > 2 and stencils["y"] == stencils["x"]:
                del stencils["y"]
        return tuple(stencils.values())

    @property
    def choices(self) -> tuple[dict[str, str], bool]:
        """The stencil of each point by its name, and whether there is inertia."""
        return dict(self._choice), self._inertia is not None

    @property
    def _known(self) -> theorems.Theorem:
        return theorems.about(self.flow, self.stencils, inertial=self._inertia is not None)

    @property
    def name(self) -> str:  # type: ignore[override]
        return self._known.name

    @property
    def parameters(self) -> dict[str, Any]:
        return {**self.flow.parameters, "h": self.h, "inertia": self.inertia}

    def replace(self, **parameters: Timed) -> Self:
        for name in parameters:
            checks.one_of(name, self.parameters, f"parameter of {self.name}:")
        h = parameters.pop("h", self.h)
        inertia = parameters.pop("inertia", self.inertia)
        return type(self)(self.flow.replace(**parameters), h, inertia, self._choice)

    def step(
        self, A: Acts[P], B: Acts[P], C: Acts[P] | None = None, t: Number = 0.0, **held: P
    ) -> dict[str, P]:
        form = self._read()
        operators = {name: T for name, T in zip(form.operators, (A, B, C), strict=False) if T is not None}
        return self._advance(form, Inputs(operators, held, t))

    def lyapunov(self, s: State, solution: State) -> Terms:
        return self._stated().terms(self, s, solution)

    def dissipation(self, s: State, new: State, solution: State) -> Terms:
        return self._stated().fall(self, s, new, solution)

    def _stated(self) -> LyapunovFunction:
        if (V := self._theorem()) is None:
            raise NotImplementedError(f"No theorem here gives a Lyapunov quantity for {self._title}.")
        return V

    def _with(self, **values: Number | Scalar | Vector | None) -> Self:
        own = dict(h=values.pop("h", self.h))
        inertia = values.pop("inertia", self._inertia)
        if self._inertia is not None:
            own["_inertia"] = inertia
        return changed(self, flow=self.flow._with(**values), **own)

    def _read(self) -> Form:
        return dataclasses.replace(self._form, method=self)

    def _advance(self, form: Form, given: Inputs[P]) -> dict[str, P]:
        if form.rule:
            return solved_step(form, given, form.values(given.t))
        if in_formula():
            refuse("its flow has no formula")
        return nonlinear_step(form_of(self.flow), dict(self._choice), self.h, given)  # type: ignore

    def _answer(self, form: Form, given: Inputs[Array]) -> Array:
        return self.flow._answer(dataclasses.replace(form, method=self.flow), given)

    def _exercise(self, form: Form, given: Inputs[Array]) -> None:
        self.flow._exercise(form_of(self.flow), given)

    def _start(self, form: Form, operators: Mapping[str, Acts[P]], given: Known[P]) -> dict[str, P]:
        """The flow's first values, the points one step before if it gives a velocity, and any images."""
        own = self.flow._start(form, operators, given)

        def first(name: str) -> P:
            if name in own:
                return own[name]
            return getattr(given, name)

        for point in form.points:
            if point.shift and Var(point.name, 1) in own:
                own[point] = first(point.name) - self.h * own[Var(point.name, 1)]
        for name, image in images(form).items():
            if name in form.points:
                own[name] = operators[image.operator](first(*image.argument.variables()))
        return own

    def _completed(self, problem: Problem, h: Number = 1.0) -> Self:
        flow = self.flow._completed(problem, self.h)
        if flow is self.flow:
            return self
        return type(self)(flow, self.h, self.inertia, self._choice)

    def _theorem(self) -> LyapunovFunction | None:
        if self._read().varying:
            return None
        return self._known.lyapunov(cast(theorems.Parametrized, self))

    def _caution(self, problem: Problem) -> str | None:
        return self._known.caution(cast(theorems.Parametrized, self), problem)


def discretize(
    flow: Flow,
    x: str | None = None,
    y: str | None = None,
    h: ScalarLike = 1.0,
    *,
    z: str | None = None,
    inertia: ScalarLike = 0.0,
    **stencils: str,
) -> Scheme:
    """Derive a scheme from a flow, by putting a difference quotient of step h for each derivative.

    `x` and `y` name the stencils for ẋ and ẏ: "forward", "backward" or "central". `x` defaults to
    "forward" and `y` to `x`; `z` sets both. In a system each unknown takes one by its name, and defaults to
    `x`. A second derivative is always the central one. `inertia` adds α(x[k] − x[k−1]) inside each
    resolvent of A.

    The newest point then comes out explicitly, from one resolvent of B, or from an inner solve. A choice
    that would need the inverse of B is refused. For `ShadowFlow`, forward/forward is Douglas–Rachford
    and forward/backward is shadow DR.

    An equation that is not linear takes one stencil for x and y, and gives a step with no formula.
    """
    checks.instance(flow, Flow, "flow", "a flow, such as ShadowFlow(lam=0.3)")
    if {"h", "inertia"} & set(flow.parameters):
        raise ValueError(
            f"h and inertia belong to the scheme, so {flow.name} needs other names for its fields."
        )
    given = {name: stencil for name, stencil in (dict(x=x, y=y, z=z) | stencils).items() if stencil}
    for name, stencil in given.items():
        checks.one_of(stencil, FIRST_DERIVATIVE, f"stencil for {name}:")
    flow = afresh(flow)
    return Derived(flow, h, inertia, _choice(form_of(flow), given))


def _choice(flow: Form, given: dict[str, str]) -> Choice:
    """A stencil for each point of the flow, from those that were given."""
    names = unknown_names(flow)
    if flow.convention is SHADOW:
        names = list(dict.fromkeys([*SHADOW.points, *names]))
        if "z" in given and {"x", "y"} & set(given):
            raise ValueError("z sets the stencils of both x and y; give z alone, or x and y.")
        x = given.get("z", given.get("x", "forward"))
        y = given.get("y", x)
        if y != x and not {Var("y", 1), Var("z", 1)} & set(flow.points):
            raise ValueError(
                f"y={y!r} would have no effect, since ẏ does not occur in {flow.name}; leave y out."
            )
        given = given | dict(x=x, y=y, z=x)
    for name in given.keys() - {"x"}:
        checks.one_of(name, names, f"unknown of {flow.name}:")
    return tuple((name, given.get(name, given.get("x", "forward"))) for name in names)
