"""What the loops need of a flow or a scheme, and the loop that runs one in pieces that can pause.

A `Stepper` has the one function that takes a step. `in_pieces` repeats it for one run, `run_batch` for
many, and each kind of stepper's `at_once` where JAX transforms the run.
"""

import dataclasses
from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, TypeVar, cast

import equinox as eqx
import jax
import numpy as np
from jax import Array

from dynamics.engine import Data, Number, Points, Record, Staged, compiled, hoist, select
from dynamics.engine.rows import History, blank_rows, block_rows, set_row
from dynamics.runs import pacing
from dynamics.runs.merging import Setup
from dynamics.runs.run import Rows, missing_columns
from dynamics.runs.status import MAX_STEPS, RUNNING, Code

Recorder = Staged[Array | Points]  # `record=`, as a function of t and the held points
_MOST_ROWS = 2**15  # in one piece; a larger block takes longer to clear than it saves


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

    held: Points  # none, if there is a record
    work: Points  # counts up to then
    columns: Points  # those of the result that are computed along the way
    recorded: Array | Points | None = None


class Piece(NamedTuple, Generic[C]):
    """What one call of the compiled loop leaves."""

    carry: C
    block: SavedRow  # a fixed number of rows
    filled: Array  # how many rows of the block count
    taken: Array
    undone: Array | bool = False  # whether the steps ran past a failure, and so were taken back


class Stepper(Record, Generic[S, C]):
    """A method on a problem, with the options of a run.

    Its `system` is all that is constant along the run, and a *carry* is all that changes from step to step.
    With a `setup`, the compiled loop computes the system and the `columns` itself; see `merging.py`.
    """

    system: S
    record: Recorder | None = eqx.field(default=None, kw_only=True)
    setup: Setup[S, C] | None = eqx.field(default=None, kw_only=True)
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
        if self.record is not None:
            return SavedRow({}, work, {}, self.record(t, held))
        if self.columns is not None:
            return SavedRow(held, work, self.columns(t, held))
        return SavedRow(held, work, {})

    def row_at(self, c: C) -> SavedRow:
        """What to save where the run stands."""
        raise NotImplementedError

    def fill(self, c: C, block: SavedRow, plan: Data, budget: Data) -> Piece[C]:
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


class Trajectory(NamedTuple, Generic[C]):
    """What the loop of a whole run leaves."""

    marks: np.ndarray  # each row's t for a flow, and its k for a scheme
    rows: SavedRow
    end: C
    code: Code
    interrupted: bool = False

    def states(self) -> Rows:
        """The held points at each row, of a run that has no record and must not be cut short."""
        if self.interrupted:
            raise KeyboardInterrupt
        return cast(Rows, self.rows.held)


@compiled
def _take_piece(
    stepper: Stepper[S, C], carry: C, plan: Data, budget: Data, is_first: Data
) -> tuple[Piece[C], Array, Array]:
    """A piece, with one more row for where it ends; and the run's age and time there."""
    setup = stepper.setup
    if setup is not None:
        system, start = setup()
        carry = select(is_first, start, carry)
        columns = hoist(lambda t, held: missing_columns(setup.binding, t, held), 0.0, start.held)
        stepper = dataclasses.replace(stepper, system=system, columns=columns)
    example = jax.eval_shape(stepper.row_at, carry)
    piece = stepper.fill(carry, blank_rows(example, stepper.block_size(example) + 1), plan, budget)
    end = piece.carry
    block = set_row(piece.block, piece.filled, stepper.row_at(end))
    return piece._replace(block=block), stepper.age(end), stepper.time(end)


def in_pieces(
    stepper: Stepper[S, C], carry: C, plan: Callable[[int], np.ndarray], capacity: int, course: pacing.Course
) -> tuple[History[SavedRow], Trajectory[C]]:
    """Run to the end, with a bar and an ear for Ctrl-C. `plan(n)` says what to save after n rows.

    The history has a spare row on top, and at the bottom the row where the run stopped. The trajectory has
    that one alone. Both are in NumPy.
    """
    if stepper.setup is not None:  # then the system and the carry are mere shapes
        stepper = dataclasses.replace(stepper, system=None)  # type: ignore[arg-type]
        carry = jax.tree.map(lambda v: np.zeros(v.shape, v.dtype), carry)
    history: History[SavedRow] | None = None
    count = 0  # of the rows that are final
    most_steps = 2**62
    time = 0.0

    def advance(budget: int) -> tuple[int, float, bool]:
        nonlocal carry, history, count, most_steps, time
        budget = min(budget, most_steps)
        piece, *clock = _take_piece(stepper, carry, plan(count), np.array(budget), np.array(history is None))
        carry = piece.carry
        numbers = [piece.filled, piece.taken, piece.undone, carry.code, *clock]
        filled, taken, undone, code, age, time = (np.asarray(v).item() for v in numbers)  # quicker than int()
        if undone:  # close in on the step that failed
            most_steps = taken // 2
        history = history or History(piece.block, capacity + 2)
        history.count = 1 + count  # the row at which the last piece paused is overwritten
        history.extend(piece.block, filled + 1)
        count += filled
        return taken, age, code != RUNNING

    completed = pacing.run_in_pieces(advance, jax.tree.structure(stepper), course)
    assert history is not None
    end = jax.tree.map(np.asarray, carry)
    path = Trajectory(np.array([time]), history.rows(history.count - 1), end, int(end.code))
    if not completed:
        path = path._replace(code=MAX_STEPS, interrupted=True)
    return history, path
