"""A method on a problem, as compiled code receives it."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Concatenate, NamedTuple, Self

import equinox as eqx

from dynamics.engine import Record
from dynamics.engine.pinning import Failed, Pinned, pin
from dynamics.engine.types import Arguments, Data, Number, Points, T
from dynamics.forms.form import Form
from dynamics.operators.counted import Tally
from dynamics.problems.problem import Problem
from dynamics.runs.own_answers import answer, needs_answer
from dynamics.runs.states import State, named_state

Use = Callable[Concatenate[Form, Problem, Arguments], T]  # a function of a method on a problem
Count = int | Data  # an array if it is traced, or is one for each row
Pins = dict[str, Pinned | Failed]


class Evaluated(Record):
    """Some points, and the operator evaluations that they took."""

    points: Points
    looped: Points  # those in inner loops, which only the run can count
    fixed: tuple[tuple[str, int], ...] = eqx.field(static=True)

    @staticmethod
    def of(points: Points, tally: Tally) -> "Evaluated":
        plain = {str(name): point for name, point in points.items()}
        return Evaluated(plain, tally.looped, tuple(tally.fixed.items()))


class Costs(NamedTuple):
    """Operator evaluations at the start, and in each step or each use of a field."""

    once: tuple[tuple[str, int], ...]
    each: tuple[tuple[str, int], ...]

    def total(self, uses: Count, names: Iterable[str]) -> dict[str, Count]:
        once = dict(self.once)
        each = dict(self.each)
        return {name: once.get(name, 0) + each.get(name, 0) * uses for name in [*names, *each, *once]}


class Binding(Record):
    """A method's form, and the problem that it runs on.

    `pins` has a trace of each function that reaches a user's code, and `call` runs that in its place. They
    are part of the key of compiled code, so a changed variable is seen; and a result keeps them, so it keeps
    the values that it ran with. A method of the library's has none.
    """

    form: Form
    problem: Problem
    pins: Pins

    def call(self, use: Use[Arguments, T], *args: Arguments.args, **options: Arguments.kwargs) -> T:
        """`use(form, problem, ...)`, from its trace if that is pinned."""
        return self.pins.get(use.__name__, use)(self.form, self.problem, *args, **options)

    def pinning(self, use: Use[Arguments, T], *examples: Arguments.args, **_: Arguments.kwargs) -> Self:
        """The binding with `use` traced now, on arguments like these."""
        pinned = pin(use, self.form.name, self.form, self.problem, *examples)
        return dataclasses.replace(self, pins=self.pins | {use.__name__: pinned})

    def state(self, held: Points, t: Number = 0.0) -> State:
        """The state, on operators whose use is not counted."""
        if needs_answer(self.form, self.problem, held):
            held = held | self.call(answer, t, held)
        return named_state(self.form, self.problem, held, t)

    def for_states(self) -> Self:
        """The binding without the pins that `state` does not use, which would only cause recompiling."""
        pins = {name: pinned for name, pinned in self.pins.items() if name == answer.__name__}
        return dataclasses.replace(self, pins=pins)

    def pinning_answer(self, held: Points) -> Self:
        """The binding with the code that tells its answer traced now, if it has any."""
        if needs_answer(self.form, self.problem, held):
            return self.pinning(answer, 0.0, held)
        return self
