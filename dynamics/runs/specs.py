"""What a driver may ask of a method.

Users subclass flows and schemes with fields of any name, so none of this can live on the methods themselves.
"""

import dataclasses
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from fractions import Fraction
from typing import Any, ClassVar, Concatenate, Generic, NamedTuple, Protocol, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dynamics.engine import Module, Record, Staged, changed, checks, is_eager, is_traced
from dynamics.engine.pinning import Failed, Pinned, pin
from dynamics.engine.types import Arguments, Number, Points, ScalarLike, T
from dynamics.forms.descriptions import call_text
from dynamics.forms.opaque import refuse
from dynamics.forms.replay import Traced, replay
from dynamics.forms.scalars import COUNT, TIME, Scalar, is_number
from dynamics.forms.symbols import Evaluation, Symbolic, Vector
from dynamics.operators.counted import Tally, is_zero
from dynamics.problems.splittings import Splitting
from dynamics.runs.states import State

S = TypeVar("S", bound="Spec", covariant=True)
Use = Callable[Concatenate[S, Splitting, Arguments], T]  # a function of a method on a problem
Terms = Number | Mapping[str, Number]  # a quantity, or named terms that add up to it
Lines = list[tuple[Vector, Vector]]
Pins = dict[str, Pinned | Failed]

SIGNS: dict[str, checks.Sign] = dict(
    lam="positive", h="positive", tau="positive", sigma="positive", theta="non-negative", gamma="non-negative"
)
_NUMBER = re.compile(r"(?<==)-?\d+(/[1-9]\d*|(\.\d+)?(e[-+]\d+)?)")


class Schedule(Module):
    """A parameter that is a function of time."""

    function: Staged[Array]
    is_vector: bool = eqx.field(static=True, default=False)

    def __repr__(self) -> str:
        return "<function of t>"

    def __call__(self, t: ScalarLike) -> Array:
        return self.function(jnp.asarray(t, np.float64))


class Named(Vector):
    """The symbol for a parameter that is a point. If it is a function of t, it may also be called with t."""

    def __init__(self, name: str):
        super().__init__({name: Scalar.of(1)})

    def __call__(self, t: Scalar) -> Vector:
        if not (isinstance(t, Scalar) and t.same(Scalar.named(TIME))):
            refuse("it calls a function in a field with something other than t")
        return self


def symbols_offered() -> dict[str, Scalar | Symbolic]:
    return dict(k=Scalar.named(COUNT), t=Scalar.named(TIME), C=Symbolic("C"))


def singular_start(what: str, t0: Number, counts: bool = False) -> ValueError:
    index = " The index k starts at 0 whatever t0 is, so write 1/(k + 1)." if counts else ""
    return ValueError(
        f"{what} is not finite at the start, t = {t0:g}, as when it holds 3/t. Start later, with "
        f"t0={t0 + 1:g}, say.{index}"
    )


def is_users_module(name: str) -> bool:
    return not name.startswith(("dynamics.", "discretizations."))


class HasSpec(Protocol[S]):
    def _spec(self) -> S: ...


def spec(method: HasSpec[S]) -> S:
    """All that a driver may ask of a flow or a scheme."""
    return method._spec()


class AnyMethod(HasSpec["Spec"], Protocol):
    """A flow or a scheme, as a result holds it."""

    @property
    def name(self) -> str: ...
    @property
    def parameters(self) -> dict[str, Any]: ...
    def formula(self, latex: bool = False) -> str: ...
    def lyapunov(self, s: State, solution: State) -> Terms: ...
    def _inequality(self) -> str | None: ...
    def _unmet(self, problem: Splitting) -> str | None: ...


class Spec(Record):
    """What flows and schemes have in common."""

    method: AnyMethod
    indexed: ClassVar[bool]  # whether it goes in steps

    @property
    def name(self) -> str:
        return self.method.name

    @property
    def title(self) -> str:
        plain = dict(theta=1.0, inertia=0.0)
        shown = {k: v for k, v in self.method.parameters.items() if type(v) is not float or plain.get(k) != v}
        return call_text(f"{self.name} ", shown).removesuffix(" ()")

    @property
    def is_users(self) -> bool:
        """Whether it runs code that is not this library's."""
        return is_users_module(type(self.method).__module__)

    @property
    def varying(self) -> dict[str, Schedule]:
        return {name: v for name, v in self.method.parameters.items() if isinstance(v, Schedule)}

    @property
    def asked(self) -> tuple[str, ...]:
        """Which of k, t and C its formula takes."""
        return ()

    @property
    def timed(self) -> bool:
        """Whether what it does depends on when."""
        return bool(self.varying or self.forcings or {"k", "t"} & set(self.asked))

    @property
    def driven(self) -> bool:
        """Whether time or a vector enters its formula, and so may carry it through a solution."""
        return bool(self.vectors or {"k", "t"} & set(self.asked))

    @property
    def vectors(self) -> tuple[str, ...]:
        """The parameters that stand in a formula as points."""
        return tuple(name for name, schedule in self.varying.items() if schedule.is_vector)

    @property
    def forcings(self) -> dict[str, Callable[[Number], Array]]:
        """The vector functions of t among them that are held as plain functions."""
        return {}

    def values(self, t: Number) -> dict[str, Any]:
        """What the names in its formula stand for at time t."""
        return self.at(t).method.parameters | {TIME: t}

    def vectors_at(self, t: Number) -> dict[str, Any]:
        """The points among those, for a method that is `at` that time already."""
        values = {name: self.method.parameters[name] for name in self.vectors}
        return values | {name: jnp.asarray(function(t)) for name, function in self.forcings.items()}

    @property
    def scale(self) -> Number:
        """The λ in y = λB(x)."""
        return self.method.parameters.get("lam", 1.0)

    @property
    def h(self) -> Number:
        """The time that a step takes."""
        return self.method.parameters.get("h", 1.0)

    @property
    def lagged(self) -> bool:
        """Whether z stands for x + y_prev."""
        return False

    @property
    def inequality(self) -> str | None:
        """What the method's `lyapunov` and `dissipation` state, or None if it has no V."""
        return self.method._inequality()

    def unmet(self, problem: Splitting) -> str | None:
        """Why `inequality` is not claimed on this problem, if it is not."""
        return self.method._unmet(problem)

    def with_values(self, **values: Number | Scalar | Vector | None) -> Self:
        """The method with other parameters, unchecked: they may be symbols or tracers."""
        return dataclasses.replace(self, method=changed(self.method, **values)) if values else self

    def at(self, t: Number) -> Self:
        """The method with its parameters as they are at time t."""
        return self.with_values(**{name: schedule(t) for name, schedule in self.varying.items()})

    def named(self, literal: Callable[[str, float], bool] = lambda name, value: False) -> Self:
        """The method with a symbol for each number, except those that `literal` picks."""
        symbols: dict[str, Scalar | Vector] = {name: Scalar.named(name) for name in self.varying}
        symbols |= {name: Named(name) for name in self.vectors}
        for name, value in self.method.parameters.items():
            if is_number(value) and not isinstance(value, int):
                fixed = not is_traced(value) and literal(name, float(value))
                symbols[name] = Scalar.of(value) if fixed else Scalar.named(name)
        return self.with_values(**symbols)

    def fitted(self, problem: Splitting) -> Self:
        """The method as it will run on this problem, or an error if it cannot."""
        if problem.C is not None and not is_zero(problem.C) and "C" not in self.asked:
            raise ValueError(
                f"{self.name} does not take the problem's third operator C. DavisYinFlow and "
                "methods.davis_yin do, and so does any method of your own that has an argument C; or, where "
                "B is single-valued, state the problem as Inclusion(A, B + C)."
            )
        return self

    def check_schedules(self, t0: Number, t_end: Number) -> None:
        for name, schedule in self.varying.items() if is_eager() else ():
            times = np.linspace(t0, t_end, 1025)
            values = np.asarray(jax.vmap(schedule.__call__)(times)).reshape(len(times), -1)
            if not np.isfinite(values[0]).all():
                raise singular_start(f"{name}(t)", t0)
            lowest = np.where(np.isfinite(values).all(1), values.min(1), -np.inf)
            checks.number(lowest.min(), f"{name}({times[lowest.argmin()]:g})", SIGNS.get(name))

    def replay(
        self,
        what: str,
        symbols: Self,
        code: Callable[[Self, tuple[Traced, ...], Points, dict[str, Any]], Points],
        read: Callable[[Evaluation[np.ndarray]], Mapping[str, np.ndarray]],
        operators: Sequence[str],
        points: Sequence[str],
    ) -> None:
        """Raise `NotLinear` unless `code`, given k, t and C last, does on arrays what it did as `symbols`."""
        values, stand_ins = {TIME: 1.7, COUNT: 3.0}, dict[str, float | None].fromkeys(self.vectors)
        for i, (name, value) in enumerate(self.method.parameters.items()):
            if isinstance(symbol := symbols.method.parameters[name], Scalar):
                # It may vary, or not be chosen yet; and a flow's formula serves for all values.
                if not is_number(value) or is_traced(value) or (not self.indexed and symbol.constant is None):
                    value = stand_ins[name] = 0.37 + i / 7
                values[name] = values[f"{name}_next"] = float(value)

        def on_arrays(method: Self, traced: tuple[Traced, ...], arrays: Points) -> Points:
            method = method.with_values(**{name: arrays[name] for name in vectors})
            offered = dict(k=np.int64(values[COUNT]), t=np.float64(values[TIME]), C=traced[-1])
            return code(method, traced[:-1], {name: arrays[name] for name in points}, offered)

        numeric, vectors, names = self.with_values(**stand_ins), self.vectors, [*operators, "C"]
        replay(what, numeric, on_arrays, read, operators=names, points=[*points, *vectors], values=values)

    def state(self, problem: Splitting, held: Points, t: Number = 0.0, tally: Tally | None = None) -> State:
        return State(problem, tally or Tally(self.name), self.at(t).scale, held, t, self.lagged)

    def lines(self) -> Lines:
        """The formula, from running the method on symbols."""
        raise NotImplementedError

    def dissipation(
        self, problem: Splitting, t: Number, held: Points, change: Points, solution: State
    ) -> Terms:
        """The method's own. `change` is what a scheme holds next, or a flow's velocity."""
        raise NotImplementedError


def same(one: AnyMethod, other: AnyMethod, text: str | None = None) -> bool:
    """Whether two methods, live or loaded, have the same formula and numbers. `text` is how one once read."""

    def numbers(method: AnyMethod) -> dict[str, float]:
        return {name: float(v) for name, v in method.parameters.items() if is_number(v)}

    for name, value in one.parameters.items():  # a title shows only the size of a long vector
        if isinstance(value, np.ndarray | Array) and not np.array_equal(
            value, other.parameters.get(name, ())
        ):
            return False

    def rounded(text: str) -> str:  # files may hold titles with six digits
        return _NUMBER.sub(lambda n: f"{float(Fraction(n[0])):.6g}", text)

    return rounded(text or repr(one)) == rounded(repr(other)) and numbers(one) == numbers(other)


class Evaluated(Record):
    """Some points, and the operator evaluations that they took."""

    points: Points
    looped: Points  # those in inner loops, which only the run can count
    fixed: tuple[tuple[str, int], ...] = eqx.field(static=True)

    @staticmethod
    def of(points: Points, tally: Tally) -> "Evaluated":
        return Evaluated(points, tally.looped, tuple(tally.fixed.items()))


class Costs(NamedTuple):
    """Operator evaluations at the start, and in each step or each use of a field."""

    once: tuple[tuple[str, int], ...]
    each: tuple[tuple[str, int], ...]

    def total(self, uses: int, names: Iterable[str] = ()) -> dict[str, int]:
        once, each = dict(self.once), dict(self.each)
        return {name: once.get(name, 0) + each.get(name, 0) * uses for name in [*names, *each, *once]}


class Binding(Record, Generic[S]):
    """A method on a problem: what compiled code receives.

    `pins` has the traces of the functions that reach a user's code. They are part of the key of compiled
    code, so a changed variable is seen; and a result keeps them, so it keeps the values that it ran with.
    """

    spec: S
    problem: Splitting
    pins: Pins

    def call(self, use: Use[S, Arguments, T], *args: Arguments.args, **options: Arguments.kwargs) -> T:
        return self.pins.get(use.__name__, use)(self.spec, self.problem, *args, **options)

    def pinning(self, use: Use[S, Arguments, T], *examples: Arguments.args, **_: Arguments.kwargs) -> Self:
        pinned = pin(use, self.spec.name, self.spec, self.problem, *examples)
        return dataclasses.replace(self, pins=self.pins | {use.__name__: pinned})

    def state(self, held: Points, t: Number = 0.0) -> State:
        """The state, on operators whose use is not counted."""
        return self.spec.state(self.problem, held, t)
