"""From a flow's equation to a step: substitute the stencils, and collect the newest point."""

import functools
from dataclasses import dataclass
from typing import Any, Self

import equinox as eqx

from discretizations import stencils, theorems
from discretizations.schemes import Held, Scheme
from dynamics.engine import checks
from dynamics.engine.staging import is_traced, join, split
from dynamics.engine.trees import changed
from dynamics.flows import Collected, Flow
from dynamics.formulas.scalars import Scalar, is_number
from dynamics.formulas.symbols import Applied, Evaluation, Symbolic, Vector
from dynamics.methods import Schedule

_SUFFIX = {-1: "_prev", 0: "", 1: "_next"}


@dataclass(frozen=True, eq=False)
class Rule:
    """A difference equation, and its form  x_next + c·y_next = known,  where y_next ∈ λB(x_next)."""

    equation: Collected
    c: Scalar
    known: Vector
    held: tuple[str, ...]
    ahead: int  # 1 if the flow's equation was taken at the new time, and 0 if at the current one
    zeros: frozenset[str]  # parameters whose terms were left out


def _substitute(flow: Flow, choice: dict[str, str], zeros: frozenset[str]) -> tuple[Vector, int]:
    """The equation with difference quotients in it, shifted so that its newest point is `_next`."""
    residual = flow._named()._residual()
    atoms, h = set(residual.atoms()), Scalar.named("h")
    weights = {f"d{v}": stencils.FIRST[choice[v]] for v in "xy"} | {f"dd{v}": stencils.SECOND for v in "xy"}
    weights = {name: w for name, w in weights.items() if name in atoms}
    if not weights:
        raise ValueError(f"The equation of {flow.name} has no derivative to discretize; use dx or dz in it.")
    ahead = 1 - max(max(w) for w in weights.values())

    def at(name: str, shift: int) -> Vector:
        return Vector.of(name[-1] + _SUFFIX[shift + ahead])

    points = {name: at(name, 0) for name in "xy"}
    for name, stencil in weights.items():
        points[name] = sum(at(name, shift) * w for shift, w in stencil.items()) / h ** (len(name) - 1)
    values = {
        name: Scalar.of(0) if name in zeros else Scalar.named(name) for name in [*flow.parameters, "inertia"]
    }
    push = values["inertia"] * (Vector.of("x") - Vector.of("x_prev"))
    A = Symbolic("A", lambda atom: Vector.of(Applied("A", atom.argument + push, atom.step)))
    if push.terms and not any(isinstance(atom, Applied) and atom.operator == "A" for atom in atoms):
        raise ValueError(f"inertia goes inside the resolvent of A, and {flow.name} has none; leave it out.")
    order = max(len(name) - 1 for name in weights)
    return Evaluation(points, dict(A=A, B=Symbolic("B")), values)(residual) * h**order, ahead


@functools.lru_cache(maxsize=256)
def _derive(structure: Any, numbers: int, x: str, y: str, zeros: frozenset[str]) -> Rule:
    flow = join([1.0] * numbers, structure)
    residual, ahead = _substitute(flow, dict(x=x, y=y), zeros)
    equation = Collected.of(residual, "x_next", "y_next")
    if not equation.a.terms:
        raise ValueError(
            f"With x={x!r} and y={y!r}, the newest point of {flow.name} occurs only as y[k+1] = λB(x[k+1]), "
            "so a step would need the inverse of B. Choose x='forward', or y='backward'."
        )
    atoms = {"x", *residual.atoms()}
    atoms |= {"y"} if {"y_prev", "y_next"} & atoms else set()
    atoms |= {"x_prev"} if "y_prev" in atoms else set()  # Lyapunov quantities look back at x too
    held = tuple(name for name in ("x", "y", "x_prev", "y_prev") if name in atoms)
    return Rule(equation, equation.b / equation.a, -equation.rest / equation.a, held, ahead, zeros)


class Derived(Scheme):
    """The scheme that `discretize` makes."""

    flow: Flow
    h: Any
    _inertia: Any  # None for 0, so that no transformation can change a number that the rule has left out
    stencils: tuple[str, str] = eqx.field(static=True)
    _rule: Any = eqx.field(static=True, default=None)
    _lam_next: Any = None

    def __check_init__(self) -> None:
        if "h" in self._varying or callable(self._inertia):
            raise ValueError(
                "h and inertia must be numbers, not functions; only the flow's parameters may vary."
            )
        inertia = checks.number(self._inertia, "inertia")
        object.__setattr__(self, "_inertia", inertia if is_traced(inertia) or inertia else None)
        values = self.parameters
        known = {name: v for name, v in values.items() if is_number(v) and not is_traced(v)}
        numbers, structure = split(self.flow)
        zeros = frozenset({"inertia"} if self._inertia is None else ())
        rule = _derive(structure, len(numbers), *self.stencils, zeros)
        solvable = len(known) == len(values) and rule.equation.a.evaluate(known) != 0
        if solvable and not rule.equation.implicit and rule.c.terms:
            if rule.c.evaluate(known) == 0:  # a parameter has switched the resolvent of B off
                rule = _derive(
                    structure, len(numbers), *self.stencils, frozenset(n for n in known if known[n] == 0)
                )
            if rule.c.terms and rule.c.evaluate(known) <= 0:
                raise ValueError(
                    f"A step would have to invert I − cλB with c ≥ 0, which is no resolvent. "
                    f"Give dx and dy the same sign in {self.flow.name}, or choose y='backward'."
                )
        object.__setattr__(self, "_rule", rule)

    @property
    def inertia(self) -> Any:
        return 0.0 if self._inertia is None else self._inertia

    def __getattr__(self, name: str) -> Any:
        if name[0] != "_" and "flow" in vars(self) and name in self.flow.parameters:
            return self.flow.parameters[name]
        raise AttributeError(f"The scheme has no attribute {name!r}")

    @property
    def name(self) -> str:  # type: ignore[override]
        return theorems.of(self).name

    @property
    def parameters(self) -> dict[str, Any]:
        return {**self.flow.parameters, "h": self.h, "inertia": self.inertia}

    def replace(self, **parameters: Any) -> Self:
        own = {name: parameters.pop(name) for name in ("h", "inertia") if name in parameters}
        for name in parameters:
            checks.one_of(name, self.parameters, f"parameter of {self.name}:")
        return type(self)(
            self.flow.replace(**parameters),
            own.get("h", self.h),
            own.get("inertia", self.inertia),
            self.stencils,
        )

    def _with(self, **parameters: Any) -> Self:
        own = {
            field: parameters.pop(n)
            for n, field in dict(h="h", inertia="_inertia").items()
            if n in parameters
        }
        return changed(self, flow=self.flow._with(**parameters), **own) if own or parameters else self

    @property
    def _singular(self) -> Any:
        return self._rule.equation.a.evaluate(self._stepping_from(0.0).parameters) == 0

    def _moving(self) -> str:
        if not self.flow._second_order:
            raise ValueError(f"velocity is for a second-order method, and {self.name} is not one; drop it.")
        return "z" if "ddz" in self.flow._points else "x"

    def _stepping_from(self, t: Any) -> Self:
        scheme = self._at(t + self._rule.ahead * self.h)
        lam = self.flow.parameters.get("lam")
        return changed(scheme, _lam_next=lam(t + self.h)) if isinstance(lam, Schedule) else scheme

    def _rescaled(self, new: Held, t: Any) -> Held:
        return new

    def _printed(self) -> Scheme:
        scheme = super()._printed()
        later = Scalar.named("lam_next") if "lam" in self._varying else None
        moved = {name: Scalar.named(f"{name}_next") for name in self._varying if self._rule.ahead}
        return changed(scheme._with(**moved), _lam_next=later)

    @property
    def _held(self) -> tuple[str, ...]:
        return self._rule.held

    @property
    def _lagged(self) -> bool:
        return "y_prev" in self._held and not self._rule.c.terms

    def step(self, A: Any, B: Any, **held: Any) -> Held:
        rule, values = self._rule, self.parameters
        lam = self._scale if self._lam_next is None else self._lam_next
        c = rule.c.evaluate(values)

        def known(**new: Any) -> Any:
            return Evaluation(held | new, dict(A=A, B=B), values)(rule.known)

        def on_graph(w: Any, c: Any) -> Held:  # from w = x + c·y
            x = B.resolvent(w, c * lam)
            return dict(x=x, y=(w - x) / c)

        def misfit(w: Any) -> Any:
            x, y = on_graph(w, 1).values() if "y" in held else (w, 0 * w)
            return x + c * y - known(x_next=x, y_next=y)

        if rule.equation.implicit:
            w = held["x"] + held.get("y", 0)
            w = B.root(misfit, w, list(held.values()), A)
            return on_graph(w, 1) if "y" in held else dict(x=w)
        if rule.c.terms:
            return on_graph(known(), c)
        x = known()
        return dict(x=x, y=lam * B(x)) if "y" in held else dict(x=x)

    def _lines(self) -> list[tuple[Vector, Vector]]:
        if not self._rule.equation.implicit:
            return super()._lines()
        scheme: Any = self._printed()
        points = {name: Vector.of(name) for name in (*self._held, "x_next", "y_next")}
        x, y, B = points["x_next"], points["y_next"], Symbolic("B")
        equation, show = (
            self._rule.equation,
            Evaluation(points, dict(A=Symbolic("A"), B=B), scheme.parameters),
        )
        lam = scheme._scale if scheme._lam_next is None else scheme._lam_next
        lines = [(show(equation.a * x + equation.b * y), show(-equation.rest))]
        return lines + [(y, lam * B(x))] * ("y" in self._held)

    def _check_names(self) -> None:
        pass

    def _fitted(self, problem: Any) -> Scheme:
        self.flow._require(problem)
        return self

    def _caution(self, problem: Any) -> str | None:
        return None if self._varying else theorems.of(self).caution(self, problem)

    def _inequality(self) -> str | None:
        return None if self._varying else theorems.of(self).inequality(self)

    def lyapunov(self, s: Any, solution: Any) -> Any:
        return theorems.of(self).lyapunov(self, s, solution)

    def dissipation(self, s: Any, new: Any, solution: Any) -> Any:
        return theorems.of(self).dissipation(self, s, new, solution)


def discretize(
    flow: Flow,
    x: str | None = None,
    y: str | None = None,
    h: Any = 1.0,
    *,
    z: str | None = None,
    inertia: Any = 0.0,
) -> Scheme:
    """Derive a scheme from a flow, by putting a difference quotient of step h for each derivative.

    `x` and `y` name the stencils for ẋ and ẏ: "forward", "backward" or "central". `x` defaults to
    "forward" and `y` to `x`; `z` sets both. A second derivative is always the central one. `inertia` adds
    α(x[k] − x[k−1]) inside each resolvent of A.

    The newest point then comes out explicitly, from one resolvent of B, or from an inner solve. A choice
    that would need the inverse of B is refused. For `ShadowFlow`, forward/forward is Douglas–Rachford
    and forward/backward is shadow DR.
    """
    checks.instance(flow, Flow, "flow", "a flow, such as ShadowFlow(lam=0.3)")
    if z is not None and (x or y):
        raise ValueError("z sets the stencils of both x and y; give z alone, or x and y.")
    x = checks.one_of(z or x or "forward", stencils.FIRST, f"stencil for {'z' if z else 'x'}:")
    y = checks.one_of(y or x, stencils.FIRST, "stencil for y:")
    if y != x and not {"dy", "dz"} & set(flow._points):
        raise ValueError(f"y={y!r} would have no effect, since ẏ does not occur in {flow.name}; leave y out.")
    if {"h", "inertia"} & set(flow.parameters):
        raise ValueError(
            f"h and inertia belong to the scheme, so {flow.name} needs other names for its fields."
        )
    return Derived(flow, h, inertia, (x, y))
