"""How a run ends."""

import enum
from collections.abc import Iterator, Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array

from dynamics.engine import Record, is_traced


class Status(enum.StrEnum):
    """How a run ended. Each member equals its name as a string.

    - `finished`: it reached its end, and no `tol` was asked for.
    - `converged`: the residual fell to `tol`, and the whole state came to rest.
    - `diverged`: it grew 1e12-fold or stopped being finite; the finite part is kept.
    - `max_steps`: it stopped short, because `tol` was not met or is below round-off, the ODE solver gave
      up, or of Ctrl-C.
    - `inner_solve_failed`: an inner solve gave no answer; the part before it is kept.

    `diverged` is measured against the start and the first step, and is never an ODE solver's doing.

    "At rest" is judged from the next step, or from a flow's speed. A method that depends on time must also be
    at rest there at two later times, within a third of the time so far; a push after those is not seen. With
    momentum, an anchor, forcing or `t`, the motion must be too small to raise the residual past `tol` again
    (3·`tol` for a scheme), going by the largest speed and residual of the run. A step that takes `key`
    must be at rest under 1,000 other keys too; a push in fewer than one step in a hundred may not be seen.
    """

    finished = "finished"
    converged = "converged"
    diverged = "diverged"
    max_steps = "max_steps"
    inner_solve_failed = "inner_solve_failed"


FINISHED, CONVERGED, DIVERGED, MAX_STEPS, INNER_SOLVE_FAILED, RUNNING = range(6)
ROUND_OFF = 6  # `tol` is too small to be shown. Users see max_steps, and a warning.
_MEMBERS = list(Status)
Code = int | np.integer | np.ndarray | Array  # one of those, or an array of them

# A convergent method moves by at most its first step each time, so it cannot grow this much.
GROWTH = 1e12


def size(*states: Mapping[str, Array]) -> Array:
    """A norm of some points, whichever is cheapest for their size. It is NaN or inf if any entry is."""
    points = [v for state in states for v in state.values() if jnp.issubdtype(jnp.result_type(v), float)]
    sizes = [jnp.sum(jnp.abs(v)) if jnp.size(v) < 64 else jnp.sqrt(jnp.vdot(v, v)) for v in points]
    return sum(sizes[1:], sizes[0])


def failure(size: Array, iterative: bool) -> Array:
    """The code for a state that cannot be kept."""
    return jnp.where(jnp.isnan(size) & iterative, INNER_SOLVE_FAILED, DIVERGED)


def public(code: Code) -> Code:
    """The code that users see when a loop has ended with this one. It is sums, to serve traced codes too."""
    return code + (code == RUNNING) * (FINISHED - RUNNING) + (code == ROUND_OFF) * (MAX_STEPS - ROUND_OFF)


def names(codes: Code) -> np.ndarray:
    """An array of codes as an array of statuses."""
    return np.array(_MEMBERS, dtype=object)[np.asarray(codes)]


class Statuses(Record):
    """A status that is traced or batched. Comparing it with a string gives an array."""

    code: Array

    def __eq__(self, other: str) -> Array:  # type: ignore[override]
        return self.code == encode(other)

    def __ne__(self, other: str) -> Array:  # type: ignore[override]
        return ~(self == other)

    def __getitem__(self, index: int | slice | tuple[int | slice, ...]) -> "Status | Statuses":
        return decode(self.code[index])

    def __len__(self) -> int:
        return len(self.code)

    def __iter__(self) -> Iterator["Status | Statuses"]:
        return map(decode, self.code)

    def __repr__(self) -> str:
        if is_traced(self.code):
            return "<traced status>"
        return str(np.array(names(self.code), dtype=str))


def decode(code: Code) -> Status | Statuses:
    """A `Status` if the code is one known number."""
    if isinstance(code, int) or not (is_traced(code) or np.ndim(code)):
        return _MEMBERS[int(code)]
    return Statuses(jnp.asarray(code))


def encode(status: str) -> int:
    """The code of a status."""
    return _MEMBERS.index(Status(status))
