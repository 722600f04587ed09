"""What `record=` and continuing a run mean, and how a result is put together, for both drivers."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dynamics.engine import (
    ArrayLike,
    Data,
    Number,
    Points,
    ScalarLike,
    Staged,
    T,
    checks,
    compiled,
    foreign,
    is_eager,
)
from dynamics.engine.rows import take
from dynamics.forms.descriptions import short
from dynamics.problems.inclusions import Inclusion, like, splitting
from dynamics.runs import cautions, energies, pacing, status
from dynamics.runs.run import Ledger, Recorded, Rows, Run, columns, ledger, sample
from dynamics.runs.specs import Binding, Spec, same, spec
from dynamics.runs.states import State

Record = Callable[[State], ArrayLike | Mapping[str, ArrayLike]]
Ends = tuple[Points, Points]  # the first and last states
Recorder = Staged[Array | Points]  # of the time and the held points
WAY_OUT = "It takes the state s, with s.x, s.y, s.z, s.residual and s.t, and must use jax.numpy"


def recorder(record: Record | None, binding: Binding[Spec], held: Points) -> Recorder | None:
    if record is None:
        return None
    checks.instance(record, Callable, "record", "a function of the state, such as lambda s: s.x[0]")

    def read(t: Array, held: Points) -> Any:  # `traced` makes arrays of it
        return record(binding.state(held, t))

    return foreign.traced(read, "record", foreign.SCALAR, held, returns=None, way_out=WAY_OUT)


def row(record: Recorder | None, t: Number, held: Points) -> Array | Points:
    """What is saved at time t."""
    return held if record is None else record(t, held)


_compiled_row = compiled(row)


def saved_row(record: Recorder | None, t: Number, held: Points) -> Array | Points:
    """The same, outside compiled code."""
    return held if record is None else _compiled_row(record, float(t), held)


def first_time(t0: ScalarLike | None, start: ArrayLike | Run | None) -> Number:
    """The time of a run's first row."""
    if not isinstance(start, Run):
        return 0.0 if t0 is None else checks.number(t0, "t0", "non-negative")
    if t0 is not None:
        raise ValueError("x0 is an earlier result, which already fixes the time; drop t0.")
    return float(start.t[0])


def resume(
    earlier: Run, problem: Inclusion, method: Spec, recording: bool, **others: ArrayLike | None
) -> tuple[Inclusion, dict[str, Data]]:
    """The problem, ready to go on from the end of an earlier run, and the points held there."""
    if not is_eager():
        raise TypeError("A run cannot be continued under a JAX transformation; pass arrays as the start.")
    if given := [name for name, value in others.items() if value is not None]:
        raise ValueError(f"x0 is an earlier result, which already fixes the start; drop {given[0]}.")
    problem = like(problem, earlier.problem, earlier.x[0])
    binding = Binding(method.fitted(splitting(problem)), splitting(problem), {})
    anew = "To start anew from its last point, pass result.x[-1]."
    if not same(earlier.method, binding.spec.method, ledger(earlier).text):
        title = spec(earlier.method).title
        raise ValueError(f"x0 is a run of {title}, so it cannot go on as {binding.spec.title}. {anew}")
    if recording != (earlier.recorded is not None):
        raise ValueError("record must be given for both parts of a continued run, or for neither.")
    held, scale = take(earlier.states, -1), 1e-9 * (1 + np.abs(earlier.z[-1]).max())
    now = columns(binding, ("feasible",), *take((earlier.t, earlier.states), slice(-1, None)))["feasible"]
    s = binding.state(jax.device_put(held), earlier.t[-1])
    on_graph = not problem.B.single_valued or np.allclose(s.lam * s.B(s.x), earlier.y[-1], 1e-7, scale)
    if not (on_graph and np.allclose(now[0], earlier.feasible[-1], 1e-7, scale)):
        end = short(earlier.x[-1])
        raise ValueError(f"x0 is a run on another problem or with other parameters, ending at {end}. {anew}")
    return problem, dict(held)


@dataclass(frozen=True)
class Outcome:
    """What a driver's loop leaves. With `record=`, the states are only the first and the last."""

    t: np.ndarray
    states: Rows
    code: status.Code
    stats: dict[str, int]
    recorded: Recorded | None = None
    recorded_t: np.ndarray | None = None
    ledger: Ledger = Ledger()

    @staticmethod
    def of(
        t: np.ndarray, rows: Recorded, ends: Ends | None, code: status.Code, stats: dict[str, int]
    ) -> "Outcome":
        """`ends` is given if the rows are a record."""
        if ends is None and isinstance(rows, dict):
            return Outcome(t, rows, code, stats)
        assert ends is not None
        stack = np.stack if is_eager() else jnp.stack
        times, states = jax.tree.map(lambda *v: stack(v), (t[0], ends[0]), (t[-1], ends[1]))
        return Outcome(times, states, code, stats, rows, t)

    def after(self, earlier: Run, keep_seam: bool) -> "Outcome":
        """The whole of a continued run. The row where its parts meet stays only if asked."""
        seam = None if keep_seam else -1
        ends = seam if self.recorded is None else 1

        def chain(a: T, b: T, end: int | None = ends) -> T:
            return jax.tree.map(lambda u, v: np.concatenate([u[:end], v[1:]]), a, b)

        # An older file may hold a flow in x alone, where it is now integrated in z, or with y.
        states = {n: earlier.states[n] if n in earlier.states else getattr(earlier, n) for n in self.states}
        before, since = ledger(earlier).work, self.ledger.work
        work = None if before is None or since is None else chain(before, since + before[-1], seam)
        return dataclasses.replace(
            self,
            t=chain(earlier.t, self.t),
            states=chain(states, self.states),
            stats={name: earlier.stats.get(name, 0) + count for name, count in self.stats.items()},
            recorded=chain(earlier.recorded, self.recorded, seam),
            recorded_t=chain(earlier.recorded_t, self.recorded_t, seam),
            ledger=dataclasses.replace(self.ledger, work=work, setup=ledger(earlier).setup),
        )


def assemble(
    problem: Inclusion,
    binding: Binding[Spec],
    outcome: Outcome,
    settings: Mapping[str, Number | str | None],
    interrupted: bool,
) -> Run:
    """The result, whole; with a warning of what the caller must not miss."""
    t, states, kept = outcome.t, outcome.states, outcome.ledger
    if binding.spec.is_users:
        pins = energies.with_claims(binding, jax.eval_shape(lambda: take(states, 0)))
        kept = dataclasses.replace(kept, pins=pins, text=repr(binding.spec.method) if is_eager() else None)
    if is_eager() and foreign.is_hosted(binding.problem):
        seen = sample(binding, t, states)
        if np.array_equal(seen, sample(binding, t, states), equal_nan=True):  # or else it is stochastic
            kept = dataclasses.replace(kept, sample=seen)
    run = Run(
        problem,
        binding.spec.method,
        t,
        states,
        outcome.code,
        outcome.stats,
        settings=settings if is_eager() else None,
        recorded=outcome.recorded,
        recorded_t=outcome.recorded_t,
        ledger=kept,
    )
    if interrupted:
        raise pacing.Interrupted(run)
    if is_eager():
        cautions.ending(run)
    return run
