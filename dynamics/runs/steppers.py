"""What the loops need of a flow or a scheme, and the loop that runs one in pieces that can pause.

A `Stepper` has the one function that takes a step. `in_pieces` repeats it for one run, `run_batch` for
many, and each kind of stepper's `at_once` where JAX transforms the run.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Mapping
from contextvars import ContextVar
from typing import Generic, NamedTuple, Protocol, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dynamics.engine import Data, Number, Points, Record, Staged, compiled, foreign, hoist, is_eager, select
from dynamics.engine.rows import History, blank_rows, block_rows, row_size, set_row, take
from dynamics.runs import pacing
from dynamics.runs.binding import Binding
from dynamics.runs.run import Rows, missing_columns
from dynamics.runs.status import MAX_STEPS, RUNNING, Code

Recorder = Staged[Array | Points]  # `record=`, as a function of t and the held points
_SMALL = 16  # entries in a start
_MOST_ROWS = 2**15  # in one piece; a larger block takes longer to clear than it saves
_merging = ContextVar("merging", default=False)


class HasPoints(Protocol):
    """All that changes from one step to the next."""

    @property
    def held(self) -> Points: ...
    @property
    def code(self) -> Array: ...


C = TypeVar("C", bound=HasPoints)
S = TypeVar("S")


class SavedRow(NamedTuple):
    """What is saved at one time; or many of those, stacked."""

    values: Array | Points  # the record, or else the held points
    work: Points  # counts up to then
    columns: Points  # any of the result's columns that are computed along the way


class Piece(NamedTuple, Generic[C]):
    """What some steps leave."""

    carry: C
    block: SavedRow
    filled: Array  # how many rows of the block count
    taken: Array
    undone: Array | bool = False  # whether the steps ran past a failure, and so were taken back


class Stepper(Record, Generic[S, C]):
    """A method on a problem, with the options of a run. C is what it carries from step to step."""

    system: S
    record: Recorder | None = eqx.field(default=None, kw_only=True)
    columns: Staged[Points] | None = eqx.field(default=None, kw_only=True)

    def step(self, c: C) -> C:
        """Take a step, or for a flow try one. A run that has ended stays where it is, once `checked`."""
        raise NotImplementedError

    def checked(self, before: C, after: C) -> C:
        """The carry to go on from after some steps, for a stepper that does not check each one."""
        return after

    def age(self, c: C) -> Array:
        """How far the run has come: in steps for a scheme, and in time for a flow."""
        raise NotImplementedError

    def time(self, c: C) -> Array:
        raise NotImplementedError

    def row(self, t: Number, held: Points, work: Points) -> SavedRow:
        """What to save of the points at time t."""
        values = held if self.record is None else self.record(t, held)
        return SavedRow(values, work, {} if self.columns is None else self.columns(t, held))

    def row_at(self, c: C) -> SavedRow:
        """What to save where the run stands."""
        raise NotImplementedError

    def fill(self, c: C, block: SavedRow, plan: Data, budget: Array) -> Piece[C]:
        """Take up to `budget` steps, and save the rows that `plan` asks for in all but the block's last."""
        raise NotImplementedError

    def block_size(self, row: SavedRow) -> int:
        """How many rows one piece may save."""
        return min(block_rows(row), _MOST_ROWS)

    def noise(self, c: C) -> tuple[Points, Array | bool]:
        """The error that each held entry may have, and whether the run surely moves by more than that."""
        raise NotImplementedError

    @property
    def step_length(self) -> Number:
        """A scheme's h. The shorter it is, the sooner round-off halts the state."""
        return 1.0


class Setup(Record, Generic[S, C]):
    """A call that computes a run's system and first carry. Its first argument is the `binding`.

    If it is `merged`, it is not compiled apart, but repeated inside each piece of the run, and the result's
    columns are computed there too. For a small run that costs nothing, and one program does the work of six.
    """

    prepare: Callable[..., tuple[S, C]] = eqx.field(static=True)
    binding: Binding
    arguments: tuple[object, ...]
    merged: bool = eqx.field(static=True)

    def __call__(self) -> tuple[S, C]:
        return self.prepare(self.binding, *self.arguments)

    def begin(self) -> tuple[S, C]:
        """The system and the carry; but only their shapes if they are to be computed inside the run."""
        return jax.eval_shape(self.__call__) if self.merged else self()


@contextlib.contextmanager
def merging_setups() -> Iterator[None]:
    """The runs in this block will be printed or drawn, so each small one is to compile a single program."""
    token = _merging.set(True)
    try:
        yield
    finally:
        _merging.reset(token)


def may_merge(binding: Binding, start: Mapping[str, Data]) -> bool:
    """Whether a run's `Setup` may be merged. Users' methods need checks between the setup and the loop."""
    if not (_merging.get() and is_eager()) or binding.form.is_users:
        return False
    return row_size(start) <= _SMALL and not foreign.is_hosted(binding.problem)


class Trajectory(NamedTuple, Generic[C]):
    """What a loop leaves."""

    marks: np.ndarray  # each row's t for a flow, and its k for a scheme
    rows: SavedRow
    end: C
    code: Code
    interrupted: bool = False

    def states(self) -> Rows:
        """The held points at each row, of a run that has no record and must not be cut short."""
        if self.interrupted:
            raise KeyboardInterrupt
        return cast(Rows, self.rows.values)


@compiled
def _take_piece(
    stepper: Stepper[S, C], setup: Setup[S, C] | None, carry: C, plan: Data, progress: Data
) -> tuple[C, SavedRow, Array]:
    budget, begun = progress
    if setup is not None:
        system, start = setup()
        carry = select(begun > 0, carry, start)
        columns = hoist(lambda t, held: missing_columns(setup.binding, t, held), 0.0, start.held)
        stepper = dataclasses.replace(stepper, system=system, columns=columns)
    example = jax.eval_shape(stepper.row_at, carry)
    piece = stepper.fill(carry, blank_rows(example, stepper.block_size(example) + 1), plan, budget)
    end = piece.carry
    block = set_row(piece.block, piece.filled, stepper.row_at(end))
    # The numbers travel as one array, since each costs a transfer.
    report = [piece.filled, piece.taken, piece.undone, end.code, stepper.age(end), stepper.time(end)]
    return end, block, jnp.array(report, float)


def in_pieces(
    stepper: Stepper[S, C],
    carry: C,
    plan: Callable[[int], np.ndarray],
    capacity: int,
    course: pacing.Course,
    setup: Setup[S, C] | None,
) -> tuple[History[SavedRow], Trajectory[C]]:
    """Run to the end, with a bar and an ear for Ctrl-C. `plan(n)` says what to save after n rows.

    The history has a spare row on top, and at the bottom the row where the run stopped. The path has that one
    alone.
    """
    key = jax.tree.structure(stepper)
    if setup is not None and setup.merged:
        stepper = dataclasses.replace(stepper, system=None)  # type: ignore[arg-type]
        carry = jax.device_put(jax.tree.map(lambda v: np.zeros(v.shape, v.dtype), carry))
    else:
        setup = None
    history: History[SavedRow] | None = None
    count = 0
    most = 2**62
    time = 0.0
    code = RUNNING

    def advance(budget: int) -> tuple[int, float, bool]:
        nonlocal carry, history, count, most, time, code
        progress = np.array([min(budget, most), history is not None])
        carry, block, report = _take_piece(stepper, setup, carry, plan(count), progress)
        filled, taken, undone, code, age, time = np.asarray(report).tolist()
        if undone:  # close in on the step that failed
            most = int(taken) // 2
        block = jax.tree.map(np.asarray, block)
        history = history or History(take(block, 0), capacity + 2)
        history.count = 1 + count  # the row at which the last piece paused is overwritten
        history.extend(block, int(filled) + 1)
        count += int(filled)
        return int(taken), age, code != RUNNING

    completed = pacing.run_in_pieces(advance, key, course)
    if not completed:
        code = MAX_STEPS
    assert history is not None
    last = history.rows(history.count - 1)
    return history, Trajectory(np.array([time]), last, carry, int(code), not completed)
