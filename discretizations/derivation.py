"""From a flow's equation to a step: substitute the stencils, and collect the newest point."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, Protocol, Self

import equinox as eqx
from jax import Array

from discretizations import theorems
from discretizations.schemes import Scheme, SchemeSpec
from dynamics.engine import Number, Points, Rest, ScalarLike, changed, checks, is_traced, join, split
from dynamics.equations import Collected, Flow, FlowSpec, Stated
from dynamics.forms.opaque import NotLinear, refuse
from dynamics.forms.printing import assignments
from dynamics.forms.protocols import Acts, P
from dynamics.forms.scalars import TIME, Scalar, is_number
from dynamics.forms.symbols import Applied, Evaluation, Symbolic, Vector
from dynamics.method import Timed
from dynamics.operators.counted import Counted
from dynamics.problems.splittings import Splitting
from dynamics.runs.specs import Lines, Named, Spec, Terms, spec
from dynamics.runs.states import State

# Difference quotients, as weights on the points before, at and after the current one.
_FIRST = {
    "forward": {1: Fraction(1), 0: Fraction(-1)},
    "backward": {0: Fraction(1), -1: Fraction(-1)},
    "central": {1: Fraction(1, 2), -1: Fraction(-1, 2)},
}
_SECOND = {1: Fraction(1), 0: Fraction(-2), -1: Fraction(1)}
_SUFFIX = {-1: "_prev", 0: "", 1: "_next"}


class Solves(Acts[P], Protocol[P]):
    """An operator that can also find the w with F(w) = 0, for an implicit step."""

    def root(self, F: Callable[[P], P], guess: P, scale: list[P], other: Self, /) -> P: ...


@dataclass(frozen=True)
class Rule:
    """A difference equation, and its form  x_next + c·y_next = known,  where y_next ∈ λB(x_next)."""

    equation: Collected
    c: Scalar
    known: Vector
    held: tuple[str, ...]
    ahead: int  # 1 if the flow's equation was taken at the new time, and 0 if at the current one
    zeros: frozenset[str]  # parameters whose terms were left out
    stated: Stated | None = None  # for an equation that is not linear, which leaves the others trivial


def _substitute(
    flow: FlowSpec, residual: Vector, choice: dict[str, str], zeros: frozenset[str]
) -> tuple[Vector, int]:
    """The equation with difference quotients in it, shifted so that its newest point is `_next`."""
    atoms, h = set(residual.atoms()), Scalar.named("h")
    weights = {f"d{v}": _FIRST[choice[v]] for v in "xy"} | {f"dd{v}": _SECOND for v in "xy"}
    weights = {name: w for name, w in weights.items() if name in atoms}
    if not weights:
        raise ValueError(f"The equation of {flow.name} has no derivative to discretize; use dx or dz in it.")
    ahead = 1 - max(max(w) for w in weights.values())

    def at(name: str, shift: int) -> Vector:
        return Vector.of(name[-1] + _SUFFIX[shift + ahead])

    points = {name: at(name, 0) for name in "xy"} | {name: Vector.of(name) for name in ("x0", *flow.vectors)}
    for name, stencil in weights.items():
        difference = sum((at(name, shift) * w for shift, w in stencil.items()), Vector({}))
        points[name] = difference / h ** (len(name) - 1)
    names = [*flow.method.parameters, "inertia", TIME]
    values = {name: Scalar.of(0) if name in zeros else Scalar.named(name) for name in names}
    push = values["inertia"] * (Vector.of("x") - Vector.of("x_prev"))
    A = Symbolic("A", lambda atom: Vector.of(Applied("A", atom.argument + push, atom.step)))
    if push.terms and not any(isinstance(atom, Applied) and atom.operator == "A" for atom in atoms):
        raise ValueError(f"inertia goes inside the resolvent of A, and {flow.name} has none; leave it out.")
    order = max(len(name) - 1 for name in weights)
    return Evaluation(points, dict(A=A, B=Symbolic("B"), C=Symbolic("C")), values)(residual) * h**order, ahead


def _keep_stated(flow: FlowSpec, stated: Stated, x: str, y: str, zeros: frozenset[str]) -> Rule:
    if y != x or "inertia" not in zeros:
        raise ValueError(f"{stated.why} So it takes one stencil for all derivatives, and no inertia.")
    v, stencil = stated.highest[-1], _SECOND if flow.second_order else _FIRST[x]
    ahead, none = 1 - max(stencil), Scalar.of(0)
    held = [v, f"{v}_prev"] if min(stencil) + ahead < 0 else [v]
    lower = any(name in ("dx", "dy", "dz") for name in flow.points)
    implicit = bool(ahead) or (flow.second_order and lower and 1 in _FIRST[x])
    equation, anchor = (
        Collected(Scalar.of(1), none, Vector({}), implicit),
        ["x0"] if "x0" in flow.points else [],
    )
    return Rule(equation, none, Vector({}), (*held, *anchor), ahead, zeros, stated)


def _derive(flow: FlowSpec, x: str, y: str, zeros: frozenset[str]) -> Rule:
    try:
        residual = flow.residual()
    except NotLinear as why:
        return _keep_stated(flow, flow.stated(why), x, y, zeros)
    residual, ahead = _substitute(flow, residual, dict(x=x, y=y), zeros)
    equation = Collected.of(residual, "x_next", "y_next")
    if not equation.a.terms:
        raise ValueError(
            f"With x={x!r} and y={y!r}, the newest point of {flow.name} occurs only as y[k+1] = λB(x[k+1]), "
            "so a step would need the inverse of B. Choose x='forward', or y='backward'."
        )
    atoms = {"x", *residual.atoms()}
    atoms |= {"y"} if {"y_prev", "y_next"} & atoms else set()
    atoms |= {"x_prev"} if "y_prev" in atoms else set()  # Lyapunov quantities look back at x too
    held = tuple(name for name in ("x", "y", "x_prev", "y_prev", "x0") if name in atoms)
    return Rule(equation, equation.b / equation.a, -equation.rest / equation.a, held, ahead, zeros)


@functools.lru_cache(maxsize=256)
def _derive_built_in(flow: Rest[FlowSpec], numbers: int, x: str, y: str, zeros: frozenset[str]) -> Rule:
    return _derive(join([1.0] * numbers, flow), x, y, zeros)


def _rule_of(flow: FlowSpec, x: str, y: str, zeros: frozenset[str]) -> Rule:
    if flow.is_users:  # it may read a variable that has changed
        return _derive(flow, x, y, zeros)
    numbers, rest = split(flow)
    return _derive_built_in(rest, len(numbers), x, y, zeros)


class Derived(Scheme):
    """The scheme that `discretize` makes."""

    flow: Flow
    h: Number
    _inertia: Number | None  # None for 0, so that no transformation can change what the rule has left out
    stencils: tuple[str, str] = eqx.field(static=True)
    _rule: Rule = eqx.field(static=True)
    _lam_next: Number | None

    def __init__(self, flow: Flow, h: Timed, inertia: Timed, stencils: tuple[str, str]):
        if callable(h) or callable(inertia):
            raise ValueError(
                "h and inertia must be numbers, not functions; only the flow's parameters may vary."
            )
        self.flow, self.stencils, self._lam_next = flow, stencils, None
        self.h, inertia = checks.number(h, "h", "positive"), checks.number(inertia, "inertia")
        self._inertia = inertia if is_traced(inertia) or inertia else None
        rule = _rule_of(spec(flow), *stencils, frozenset({"inertia"} if self._inertia is None else ()))
        values = self.parameters
        known = all(is_number(v) and not is_traced(v) for v in values.values()) and not spec(flow).timed
        if known and rule.c.terms and not rule.equation.implicit and rule.equation.a.evaluate(values) != 0:
            if rule.c.evaluate(values) == 0:  # a parameter has switched the resolvent of B off
                rule = _rule_of(spec(flow), *stencils, frozenset(n for n in values if values[n] == 0))
            if rule.c.terms and rule.c.evaluate(values) <= 0:
                raise ValueError(
                    f"A step would have to invert I − cλB with c ≥ 0, which is no resolvent. "
                    f"Give dx and dy the same sign in {flow.name}, or choose y='backward'."
                )
        self._rule = rule

    @property
    def inertia(self) -> Number:
        return 0.0 if self._inertia is None else self._inertia

    def __getattr__(self, name: str) -> Number:
        if name[0] != "_" and "flow" in vars(self) and name in self.flow.parameters:
            return self.flow.parameters[name]
        raise AttributeError(f"The scheme has no attribute {name!r}")

    @property
    def _theorem(self) -> theorems.Theorem:
        return theorems.of(self.flow, *self.stencils, inertial="inertia" not in self._rule.zeros)

    @property
    def name(self) -> str:  # type: ignore[override]
        return self._theorem.name

    @property
    def parameters(self) -> dict[str, Any]:
        return {**self.flow.parameters, "h": self.h, "inertia": self.inertia}

    def replace(self, **parameters: Timed) -> Self:
        for name in parameters:
            checks.one_of(name, self.parameters, f"parameter of {self.name}:")
        h, inertia = parameters.pop("h", self.h), parameters.pop("inertia", self.inertia)
        return type(self)(self.flow.replace(**parameters), h, inertia, self.stencils)

    @property
    def _next_scale(self) -> Number:
        return self.parameters.get("lam", 1.0) if self._lam_next is None else self._lam_next

    def step(
        self, A: Solves[P], B: Solves[P], C: Acts[P] | None = None, t: Number = 0.0, **held: P
    ) -> dict[str, P]:
        rule, lam, flow = self._rule, self._next_scale, spec(self.flow)
        t = t + rule.ahead * self.h
        if rule.stated:
            return self._stated_step(rule.stated, A, B, C, t, held)
        values = self.parameters | {TIME: t}
        operators, c = dict(A=A, B=B) | ({} if C is None else dict(C=C)), rule.c.evaluate(values)

        def known(**new: P) -> P:
            return Evaluation(held | new | flow.vectors_at(t), operators, values)(rule.known)

        def on_graph(w: P, c: Number) -> dict[str, P]:  # from w = x + c·y
            x = B.resolvent(w, c * lam)
            return dict(x=x, y=(w - x) / c)

        def misfit(w: P) -> P:
            x, y = on_graph(w, 1).values() if "y" in held else (w, 0 * w)
            return x + c * y - known(x_next=x, y_next=y)

        if rule.equation.implicit:
            w = B.root(misfit, held["x"] + held["y"] if "y" in held else held["x"], list(held.values()), A)
            return on_graph(w, 1) if "y" in held else dict(x=w)
        if rule.c.terms:
            return on_graph(known(), c)
        x = known()
        return dict(x=x, y=lam * B(x)) if "y" in held else dict(x=x)

    def _stated_step(
        self, stated: Stated, A: Any, B: Any, C: Any, t: Number, held: dict[str, Any]
    ) -> dict[str, Any]:
        """The same on arrays alone, with the flow's own code for its highest derivative."""
        if not isinstance(B, Counted):
            refuse("its flow has no formula")
        flow, v, rule = spec(self.flow), stated.highest[-1], self._rule
        problem = Splitting(A.operator, B.operator, C=C and C.operator)
        stencil, order = (_SECOND, 2) if flow.second_order else (_FIRST[self.stencils[0]], 1)

        def update(new: Array) -> Array:
            def combined(weights: Mapping[int, Fraction]) -> Array:
                around = held | {f"{v}_next": new}
                terms = (float(w) * around[v + _SUFFIX[shift + rule.ahead]] for shift, w in weights.items())
                return sum(terms, 0 * new)

            state = {v: combined({0: Fraction(1)})} | {name: held[name] for name in held if name == "x0"}
            if flow.second_order:
                state[f"d{v}"] = combined(_FIRST[self.stencils[0]]) / self.h
            highest, top = flow.right_side(stated, problem, t, state, B.tally), max(stencil)
            others = combined({shift: w for shift, w in stencil.items() if shift != top})
            return (self.h**order * highest - others) / float(stencil[top])

        if rule.equation.implicit:
            return {v: B.root(lambda new: new - update(new), held[v], list(held.values()), A)}
        return {v: update(held[v])}

    def _caution(self, problem: Splitting) -> str | None:
        return self._theorem.caution(self.parameters, problem)

    def _unmet(self, problem: Splitting) -> str | None:
        return self._theorem.unmet(problem)

    def _inequality(self) -> str | None:
        return None if self._spec().varying else self._theorem.inequality(self.parameters)

    def lyapunov(self, s: State, solution: State) -> Terms:
        return self._theorem.lyapunov(self.parameters, s, solution)

    def dissipation(self, s: State, new: State, solution: State) -> Terms:
        return self._theorem.dissipation(self.parameters, s, new, solution)

    def _spec(self) -> "DerivedSpec":
        return DerivedSpec(self, self._rule)


class DerivedSpec(SchemeSpec):
    """A derived scheme has its parameters in its flow, and its points in its rule."""

    method: Derived
    rule: Rule = eqx.field(static=True)

    @property
    def flow(self) -> FlowSpec:
        return spec(self.method.flow)

    @property
    def theorem(self) -> theorems.Theorem:
        return self.method._theorem

    @property
    def is_users(self) -> bool:
        return self.flow.is_users

    @property
    def asked(self) -> tuple[str, ...]:
        flow = self.flow
        return tuple(dict.fromkeys([*flow.asked, "t"])) if flow.forcings else flow.asked

    @property
    def arguments(self) -> tuple[str, ...]:
        return (*self.rule.held, *self.asked)

    @property
    def forcings(self) -> dict[str, Callable[[Number], Array]]:
        return self.flow.forcings

    @property
    def vectors(self) -> tuple[str, ...]:
        return self.flow.vectors

    @property
    def lagged(self) -> bool:
        return "y_prev" in self.held and not self.resolves_b

    @property
    def leading(self) -> Scalar:
        return self.rule.equation.a

    @property
    def ahead(self) -> int:
        return self.rule.ahead

    @property
    def resolves_b(self) -> bool:
        return bool(self.rule.c.terms)

    @property
    def moving(self) -> str | None:
        return next((name for name in "zx" if f"dd{name}" in self.flow.points), None)

    def with_values(self, **values: Number | Scalar | Vector | None) -> Self:
        if not values:
            return self
        fields = dict(h="h", inertia="_inertia", lam_next="_lam_next")
        own = {field: values.pop(name) for name, field in fields.items() if name in values}
        flow = self.flow.with_values(**values).method
        return dataclasses.replace(self, method=changed(self.method, flow=flow, **own))

    def fitted(self, problem: Splitting) -> Self:
        Spec.fitted(self, problem)
        self.flow.fitted(problem)
        return self

    def stepping_from(self, t: Number) -> Self:
        scheme, lam = self.at(t + self.rule.ahead * self.h), self.varying.get("lam")
        return scheme if lam is None else scheme.with_values(lam_next=lam(t + self.h))

    def rescaled(self, new: Points, t: Number) -> Points:
        return new

    def printed(self) -> Self:
        timed = [*self.varying, *self.forcings]
        later = {n: Named(f"{n}_next") if n in self.vectors else Scalar.named(f"{n}_next") for n in timed}
        scheme = super().printed().with_values(**later if self.rule.ahead else {})
        return scheme.with_values(lam_next=later["lam"]) if "lam" in later else scheme

    def lines(self) -> Lines:
        """The flow's equation has been replayed, and the rest is this library's doing."""
        printed = self.printed()
        if not (equation := self.rule.equation).implicit or self.rule.stated:
            return assignments(printed.symbolic())
        scheme, B = printed.method, Symbolic("B")
        points = {name: Vector.of(name) for name in (*self.held, "x_next", "y_next")}
        x, y, time = points["x_next"], points["y_next"], Scalar.named(TIME) + self.rule.ahead * scheme.h
        operators = dict(A=Symbolic("A"), B=B, C=Symbolic("C"))
        show = Evaluation(points | printed.vectors_at(0.0), operators, scheme.parameters | {TIME: time})
        lines = [(show(equation.a * x + equation.b * y), show(-equation.rest))]
        return [*lines, (y, scheme._next_scale * B(x))] if "y" in self.held else lines

    def lemma(self, s: State, new: State, solution: State) -> Array | None:
        return self.theorem.lemma(s, new, solution)

    def check_names(self) -> None:
        """The derivation gives each its meaning."""


def discretize(
    flow: Flow,
    x: str | None = None,
    y: str | None = None,
    h: ScalarLike = 1.0,
    *,
    z: str | None = None,
    inertia: ScalarLike = 0.0,
) -> Scheme:
    """Derive a scheme from a flow, by putting a difference quotient of step h for each derivative.

    `x` and `y` name the stencils for ẋ and ẏ: "forward", "backward" or "central". `x` defaults to
    "forward" and `y` to `x`; `z` sets both. A second derivative is always the central one. `inertia` adds
    α(x[k] − x[k−1]) inside each resolvent of A.

    The newest point then comes out explicitly, from one resolvent of B, or from an inner solve. A choice
    that would need the inverse of B is refused. For `ShadowFlow`, forward/forward is Douglas–Rachford
    and forward/backward is shadow DR.

    An equation that is not linear takes one stencil for all derivatives, and gives a step with no formula.
    """
    checks.instance(flow, Flow, "flow", "a flow, such as ShadowFlow(lam=0.3)")
    if z is not None and (x or y):
        raise ValueError("z sets the stencils of both x and y; give z alone, or x and y.")
    x = checks.one_of(z or x or "forward", _FIRST, f"stencil for {'z' if z else 'x'}:")
    y = checks.one_of(y or x, _FIRST, "stencil for y:")
    if y != x and not {"dy", "dz"} & set(spec(flow).points):
        raise ValueError(f"y={y!r} would have no effect, since ẏ does not occur in {flow.name}; leave y out.")
    if {"h", "inertia"} & set(flow.parameters):
        raise ValueError(
            f"h and inertia belong to the scheme, so {flow.name} needs other names for its fields."
        )
    return Derived(flow, h, inertia, (x, y))
