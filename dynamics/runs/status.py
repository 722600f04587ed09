"""How a run ends."""

import enum
import functools
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dynamics.engine.staging import is_traced


class Status(enum.StrEnum):
    """How a run ended. Each member equals its name as a string.

    - `finished`: it reached its end, and no `tol` was asked for.
    - `converged`: the residual fell to `tol`, and the whole state came to rest.
    - `diverged`: it grew 1e12-fold or stopped being finite; the finite part is kept.
    - `max_steps`: it stopped short, because `tol` was not met, the ODE solver gave up, or of Ctrl-C.
    - `inner_solve_failed`: an inner solve gave no answer; the part before it is kept.
    """

    finished = "finished"
    converged = "converged"
    diverged = "diverged"
    max_steps = "max_steps"
    inner_solve_failed = "inner_solve_failed"


FINISHED, CONVERGED, DIVERGED, MAX_STEPS, INNER_SOLVE_FAILED, RUNNING = range(6)
_MEMBERS = list(Status)

# A convergent method moves by at most its first step each time, so it cannot grow this much.
GROWTH = 1e12


def size(points: Any) -> Any:
    """A norm of a state, whichever is cheapest for its size. It is NaN or inf if any entry is."""
    return sum(
        jnp.sum(jnp.abs(v)) if jnp.size(v) < 64 else jnp.sqrt(jnp.vdot(v, v)) for v in jax.tree.leaves(points)
    )


def failure(size: Any, iterative: bool) -> Any:
    """The code for a state that cannot be kept."""
    return jnp.where(jnp.isnan(size) & iterative, INNER_SOLVE_FAILED, DIVERGED)


def names(codes: Any) -> np.ndarray:
    """An array of codes as an array of statuses."""
    return np.array(_MEMBERS, dtype=object)[np.asarray(codes)]


@functools.partial(jax.tree_util.register_dataclass, data_fields=["code"], meta_fields=[])
@dataclass(frozen=True, eq=False)
class Statuses:
    """A status that is traced or batched. Comparing it with a string gives an array."""

    code: Any

    def __eq__(self, other: object) -> Any:
        return self.code == _MEMBERS.index(Status(other))  # type: ignore[arg-type]

    def __ne__(self, other: object) -> Any:
        return ~(self == other)

    def __getitem__(self, index: Any) -> Any:
        return decode(self.code[index])

    def __len__(self) -> int:
        return len(self.code)

    def __iter__(self) -> Any:
        return map(decode, self.code)

    def __repr__(self) -> str:
        return "<traced status>" if is_traced(self.code) else str(np.array(names(self.code), dtype=str))


def decode(code: Any) -> Any:
    """A `Status` if the code is one known number."""
    return Statuses(code) if is_traced(code) or np.ndim(code) else _MEMBERS[int(code)]


def encode(status: Any) -> Any:
    return status.code if isinstance(status, Statuses) else np.int64(_MEMBERS.index(status))
