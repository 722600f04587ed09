"""A method, read once. Printing, integrating, deriving and proving all begin from this."""

import dataclasses
import math
import weakref
from collections.abc import Callable, Mapping
from typing import Any, Protocol, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dynamics.engine import Number, Record, checks, is_eager, is_traced
from dynamics.forms.assignments import assignments, shared_resolvents, with_letters
from dynamics.forms.conventions import SHADOW, Convention
from dynamics.forms.opaque import NotLinear
from dynamics.forms.overrides import defines
from dynamics.forms.parameters import SIGNS, Schedule, VectorParameter, singular_start
from dynamics.forms.printing import Printer
from dynamics.forms.rules import Rule
from dynamics.forms.scalars import TIME, Scalar, is_number
from dynamics.forms.symbols import Lines, Substitution, Vector
from dynamics.forms.typesetting import COLUMN
from dynamics.forms.variables import Var


class AnyMethod(Protocol):
    """A flow or a scheme, as a result holds it. Users' fields may have any name, so the rest is private."""

    @property
    def name(self) -> str: ...
    @property
    def parameters(self) -> dict[str, Any]: ...
    @property
    def _title(self) -> str: ...
    def _read(self) -> "Form": ...
    def _with(self, **values: Number | Scalar | Vector | None) -> Self: ...
    def formula(self, latex: bool = False) -> str: ...


@dataclasses.dataclass(frozen=True)
class Updates:
    """A step's new points, in terms of the held ones.

    Compiled code runs the step itself, so they are left out of comparisons, which could take very long.
    """

    points: dict[str, Vector] = dataclasses.field(compare=False)


class Form(Record):
    """What a flow or a scheme says. The `method` holds the numbers; all else is the same for any numbers.

    - `indexed`: whether it goes in steps.
    - `points`: those that a scheme holds, or that a flow's equations take.
    - `asked`: which of k, t, key and C it takes.
    - `vectors`: the parameters that stand in it as points; `forcings`: those that are plain functions of t.
    - `equations`: a flow's, or an implicit scheme's, as pairs of sides. `updates`: an explicit scheme's.
    - `opaque`: why it has neither, if it is not linear in its points.
    - `rule`: how a derived scheme solves for its newest points.
    - `moving`: the point of a scheme whose last step a `velocity` sets.
    - `own_start`: whether it gives first values itself.
    - `zero`: the operators that it runs only without.
    - `is_users`: whether its code is from outside this library, and so must be screened and pinned.
    """

    method: AnyMethod
    indexed: bool = eqx.field(static=True)
    convention: Convention = eqx.field(static=True, default=SHADOW)
    points: tuple[Var, ...] = eqx.field(static=True, default=())
    asked: tuple[str, ...] = eqx.field(static=True, default=())
    vectors: tuple[str, ...] = eqx.field(static=True, default=())
    forcings: tuple[str, ...] = eqx.field(static=True, default=())
    equations: tuple[tuple[Vector, Vector], ...] = eqx.field(static=True, default=())
    updates: Updates | None = eqx.field(static=True, default=None)
    opaque: str | None = eqx.field(static=True, default=None)
    rule: Rule | None = eqx.field(static=True, default=None)
    moving: str | None = eqx.field(static=True, default=None)
    own_start: bool = eqx.field(static=True, default=False)
    zero: tuple[str, ...] = eqx.field(static=True, default=())
    is_users: bool = eqx.field(static=True, default=False)

    @property
    def name(self) -> str:
        return self.method.name

    @property
    def title(self) -> str:
        """Its name and its numbers."""
        return self.method._title

    @property
    def operators(self) -> tuple[str, ...]:
        """The names of all that a formula of its kind may use. It gets C only by asking."""
        return (*self.convention.operators, "C")

    @property
    def scale(self) -> Number:
        """The λ in y = λB(x)."""
        values = self.method.parameters
        steps = [values.get(name) for name in self.convention.steps]
        if len(steps) == 1 or any(step is None for step in steps):
            return values.get("lam", 1.0)
        return math.prod(steps) ** (1 / len(steps))  # type: ignore[arg-type]

    @property
    def h(self) -> Number:
        """The time that a step takes."""
        return self.method.parameters.get("h", 1.0)

    @property
    def second_order(self) -> bool:
        return any(point.order == 2 for point in self.points)

    @property
    def lagged(self) -> bool:
        """Whether z stands for x + y_prev, as it does where a step looks back at y and never resolves B."""
        return "y_prev" in self.points and not (self.rule and self.rule.resolves)

    @property
    def varying(self) -> dict[str, Schedule]:
        return {name: v for name, v in self.method.parameters.items() if isinstance(v, Schedule)}

    @property
    def functions(self) -> dict[str, Callable[[Number], Array]]:
        """The parameters that are functions of t."""
        return {name: self.method.parameters[name] for name in (*self.varying, *self.forcings)}

    @property
    def timed(self) -> bool:
        """Whether what it does depends on when."""
        return bool(self.functions or {"k", "t"} & set(self.asked))

    @property
    def driven(self) -> bool:
        """Whether time or a vector enters its formula, and so may carry it through a solution."""
        return bool(self.vectors or {"k", "t"} & set(self.asked))

    def with_values(self, **values: Number | Scalar | Vector | None) -> Self:
        """The form with other parameters, unchecked: they may be symbols or tracers."""
        if not values:
            return self
        return dataclasses.replace(self, method=self.method._with(**values))

    def at(self, t: Number) -> Self:
        """The form with its parameters as they are at time t."""
        return self.with_values(**{name: schedule(t) for name, schedule in self.varying.items()})

    def values(self, t: Number) -> dict[str, Any]:
        """What the parameters in its formula stand for at time t, and those that vary a step later."""
        values = self.method.parameters
        for name, function in self.functions.items():
            values[name] = jnp.asarray(function(t))
            if self.indexed:
                values[Var(name, shift=1)] = jnp.asarray(function(t + self.h))
        return values | {TIME: t}

    def vectors_among(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Those of its `values` that are points."""
        return {name: value for name, value in values.items() if Var.read(name).name in self.vectors}

    def on_symbols(self, exact: bool = False) -> Self:
        """The form with a symbol for each parameter: its name, or if `exact` its value as a fraction."""
        symbols: dict[str, Scalar | Vector | int] = {}
        for name, value in self.method.parameters.items():
            is_real = is_number(value) and not isinstance(value, int)
            if name in self.vectors:
                symbols[name] = VectorParameter(name)
            elif isinstance(value, np.integer):  # an integer may steer Python, so it stays one
                symbols[name] = int(value)
            elif is_real and exact:
                symbols[name] = Scalar.of(value)
            elif is_real or isinstance(value, Schedule) or name in self.convention.steps:
                symbols[name] = Scalar.named(Var(name))
        return self.with_values(**symbols)

    @property
    def named_scale(self) -> Scalar:
        """λ, as its equations have it."""
        return Scalar.of(self.on_symbols().scale)

    def residuals(self) -> list[Vector]:
        """Left side minus right side of each equation, with one name for each thing."""
        reduced = self.convention.reduced(self.named_scale)
        return [reduced(left - right) for left, right in self.equations]

    def lines(self) -> Lines:
        """Its formula as it is printed, without a relaxation that is 1; or `NotLinear`."""
        if self.opaque:
            raise NotLinear(self.opaque)
        values = self.method.parameters
        plain = Substitution(
            values={name: Scalar.of(1) for name in ("h", "theta") if is_one(values.get(name))}
        )
        names = {point.name for point in self.points}
        if self.updates:
            new = {name: plain(point) for name, point in self.updates.points.items()}
            named = self.convention.by_products(new)
            if self.rule and len(self.rule.equations) > 1:
                named |= shared_resolvents(list(new.values()), names)
            return assignments(new, named)
        lines = with_letters([(plain(left), plain(right)) for left, right in self.equations], names)
        if self.indexed:
            return lines
        return lines + self.convention.definitions(names, self.named_scale)

    def formula(self, latex: bool, width: float = COLUMN, expanded: bool = False) -> str:
        """Its `lines`, as a `Printer` writes them."""
        printer = Printer(latex, self.indexed, frozenset(self.functions), frozenset(self.vectors), expanded)
        try:
            return printer.equations(self.lines(), width)
        except RecursionError:
            raise NotLinear(f"{self.name} nests its operators too deeply to be written out.") from None

    def check_schedules(self, t0: Number, t_end: Number) -> None:
        """Refuse a function of t that leaves the range of its parameter between these times."""
        if not self.varying or not is_eager():
            return
        times = np.linspace(t0, t_end, 1025)
        for name, schedule in self.varying.items():
            values = np.asarray(jax.vmap(schedule.__call__)(times)).reshape(len(times), -1)
            if not np.isfinite(values[0]).all():
                raise singular_start(f"{name}(t)", t0)
            lowest = np.where(np.isfinite(values).all(1), values.min(1), -np.inf)
            checks.number(lowest.min(), f"{name}({times[lowest.argmin()]:g})", SIGNS.get(name))


def is_one(value: Number | Schedule | None) -> bool:
    """Whether a parameter is known to be 1, so that a formula need not show it."""
    return is_number(value) and not is_traced(value) and bool(value == 1)


M = TypeVar("M", bound=AnyMethod)
_kept: dict[int, Form] = {}  # by the identity of the methods that `keeping` has made


def form_of(method: AnyMethod) -> Form:
    """The method's form: as it ran if a result holds it, and otherwise as its code reads now."""
    return _kept.get(id(method)) or method._read()


def has_answer(method: AnyMethod) -> bool:
    """Whether a method says itself which point is x. This does not read its code."""
    if isinstance(scheme := getattr(method, "_scheme", None), Form):  # of a flow from `continuous`
        return scheme.convention.has_answer
    return defines(type(getattr(method, "flow", method)), "answer") or defines(type(method), "answer")


def afresh(method: M) -> M:
    """The method, or a copy of it that keeps no form, and so reads as its code does now."""
    if id(method) in _kept:
        return method._with()
    return method


def keeping(form: Form) -> AnyMethod:
    """A copy of the method that keeps this form, whatever becomes of the variables that its code reads."""
    method = form.method._with()
    _kept[id(method)] = form
    weakref.finalize(method, _kept.pop, id(method))
    return method
