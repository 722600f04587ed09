"""What `record=` and continuing a run mean, and how a result is put together, for both drivers."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, cast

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
    T,
    changed,
    checks,
    foreign,
    is_eager,
    split,
)
from dynamics.engine.rows import row_size, take
from dynamics.forms.form import AnyMethod, Form, form_of, keeping
from dynamics.operators.base import INNER_SOLVE_REMEDY, Operator
from dynamics.problems.inclusions import Inclusion, like, problem_of
from dynamics.runs import cautions, energies, pacing, status
from dynamics.runs.binding import Binding
from dynamics.runs.fitting import fitted
from dynamics.runs.run import Ledger, Recorded, Rows, Run, columns, ledger, sample
from dynamics.runs.sameness import same
from dynamics.runs.states import State
from dynamics.runs.steppers import Path, Recorder

Record = Callable[[State], ArrayLike | Mapping[str, ArrayLike]]
_SMALL = 16  # entries in a start
_compiling_little = ContextVar("compiling_little", default=False)
WAY_OUT = "It takes the state s, with s.x, s.y, s.z, s.residual and s.t, and must use jax.numpy"


def recorder(record: Record | None, binding: Binding, held: Points) -> Recorder | None:
    if record is None:
        return None
    checks.instance(record, Callable, "record", "a function of the state, such as lambda s: s.x[0]")

    def read(t: Array, held: Points) -> Any:  # `traced` makes arrays of it
        return record(binding.state(held, t))

    return foreign.traced(read, "record", foreign.SCALAR, held, returns=None, way_out=WAY_OUT)


@contextlib.contextmanager
def compiling_little() -> Iterator[None]:
    """Runs in this block are about to be printed or drawn, so a small one is compiled as a single program."""
    token = _compiling_little.set(True)
    try:
        yield
    finally:
        _compiling_little.reset(token)


def is_merged(binding: Binding, start: Mapping[str, Data], record: Record | None) -> bool:
    """Whether a run's `Setup` is merged into its loop. Users' code needs checks that come between the two."""
    if not (_compiling_little.get() and is_eager()) or record is not None or binding.form.is_users:
        return False
    return row_size(start) <= _SMALL and not foreign.is_hosted(binding.problem)


def first_time(t0: ScalarLike | None, start: ArrayLike | Run | None) -> Number:
    """The time of a run's first row."""
    if not isinstance(start, Run):
        return 0.0 if t0 is None else checks.number(t0, "t0", "non-negative")
    if t0 is not None:
        raise ValueError("x0 is an earlier result, which already fixes the time; drop t0.")
    return float(start.t[0])


def resume(
    earlier: Run, problem: Inclusion, method: AnyMethod, recording: bool, **others: ArrayLike | None
) -> tuple[Inclusion, dict[str, Data]]:
    """The problem, ready to go on from the end of an earlier run, and the points held there."""
    if not is_eager():
        raise TypeError("A run cannot be continued under a JAX transformation; pass arrays as the start.")
    if given := [name for name, value in others.items() if value is not None]:
        raise ValueError(f"x0 is an earlier result, which already fixes the start; drop {given[0]}.")
    problem = like(problem, earlier.problem, earlier.x[0])
    binding = Binding(fitted(method, problem_of(problem)), problem_of(problem), {})
    anew = "To start anew from its last point, pass result.x[-1]."
    if not same(earlier.method, binding.form.method, ledger(earlier).text):
        title = form_of(earlier.method).title
        raise ValueError(f"x0 is a run of {title}, so it cannot go on as {binding.form.title}. {anew}")
    if recording != (earlier.recorded is not None):
        raise ValueError("record must be given for both parts of a continued run, or for neither.")
    if not _has_same_schedules(earlier, binding.form):
        raise ValueError(f"x0 is a run with another function of t as a parameter. {anew}")
    if not (_has_same_numbers(earlier, binding) and _has_same_columns(earlier, binding)):
        raise ValueError(f"x0 is a run on another problem or with other parameters. {anew}")
    return problem, dict(take(earlier.states, -1))


def _has_same_schedules(earlier: Run, method: Form) -> bool:
    """Whether the functions of t agree over the time so far. A loaded run has none to compare."""
    old = form_of(earlier.method)
    functions = method.functions
    times = np.linspace(earlier.t[0], earlier.t[-1], 1025)
    for name, function in old.functions.items():
        before = jax.vmap(functools.partial(function))(times)
        if name not in functions or not _agree(jax.vmap(functools.partial(functions[name]))(times), before):
            return False
    return True


def _has_same_numbers(earlier: Run, binding: Binding) -> bool:
    """Whether the operators hold the same numbers. If they are built otherwise, this cannot tell."""
    old, old_structure = split(problem_of(earlier.problem))
    new, new_structure = split(binding.problem)
    return old_structure != new_structure or all(map(_agree, new, old))


def _agree(new: Data | float, old: Data | float) -> bool:
    return np.shape(new) == np.shape(old) and np.allclose(new, old, rtol=1e-13, atol=0, equal_nan=True)


def _has_same_columns(earlier: Run, binding: Binding) -> bool:
    """Whether the problem and the method give what they gave, at rows from all along the run."""
    rows = np.unique(np.linspace(0, len(earlier.t) - 1, 64).astype(int))
    now = columns(binding, ("feasible", "lam"), earlier.t[rows], take(earlier.states, rows))
    feasible = earlier.feasible[rows]
    size = np.abs(earlier.z[rows]).max()
    allowed = 1e-7 * np.abs(earlier.x[rows] - feasible).max() + 1e-13 * size
    if np.abs(now["feasible"] - feasible).max() > allowed or not _agree(now["lam"], earlier.lam[rows]):
        return False
    if not binding.problem.B.single_valued:
        return True
    s = binding.state(jax.device_put(take(earlier.states, -1)), earlier.t[-1])  # a y that is held hides B
    return np.allclose(s.lam * s.B(s.x), earlier.y[-1], rtol=1e-7, atol=1e-9 * size)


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
    def of(t: np.ndarray, path: Path, stats: dict[str, int], first: Points | None) -> "Outcome":
        """If the path's rows are a record, the `first` points are given."""
        values, _, found = path.rows
        kept = Ledger(columns=found)
        if first is None:
            return Outcome(t, cast(Rows, values), path.code, stats, ledger=kept)
        stack = np.stack if is_eager() else jnp.stack
        times, states = jax.tree.map(lambda *v: stack(v), (t[0], first), (t[-1], path.end.held))
        return Outcome(times, states, path.code, stats, cast(Recorded, values), t, kept)

    def keeping(self, **entries: object) -> "Outcome":
        """The outcome with these entries in its ledger."""
        return dataclasses.replace(self, ledger=changed(self.ledger, **entries))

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


def total_work(counts: Mapping[str, Data]) -> np.ndarray | None:
    """The evaluations of all operators together, if any were counted."""
    return np.sum([*counts.values()], axis=0) if counts else None


def assemble(
    problem: Inclusion,
    binding: Binding,
    outcome: Outcome,
    settings: Mapping[str, Number | str | None],
    interrupted: bool,
) -> Run:
    """The result, whole; with a warning of what the caller must not miss."""
    t, states, kept = outcome.t, outcome.states, outcome.ledger
    if binding.form.is_users:
        pins = energies.with_claims(binding, jax.eval_shape(lambda: take(states, 0)))
        kept = dataclasses.replace(kept, pins=pins, text=repr(keeping(binding.form)) if is_eager() else None)
    if is_eager() and foreign.is_hosted(binding.problem):
        seen = sample(binding, t, states)
        if np.array_equal(seen, sample(binding, t, states), equal_nan=True):  # or else it is stochastic
            kept = dataclasses.replace(kept, sample=seen)
    stats = outcome.stats
    if is_eager():
        stats = {name: int(count) for name, count in stats.items()}
    run = Run(
        problem,
        keeping(binding.form) if binding.form.is_users else binding.form.method,
        t,
        states,
        status.public(outcome.code),
        stats,
        settings=settings if is_eager() else None,
        recorded=outcome.recorded,
        recorded_t=outcome.recorded_t,
        ledger=kept,
    )
    if interrupted:
        raise pacing.Interrupted(run)
    if is_eager():
        _warn_of_ending(run, outcome.code)
    return run


def _warn_of_ending(run: Run, code: status.Code) -> None:
    name = run.method.name
    tol = run.settings["tol"]
    if len(run.t) == 1 and not all(np.isfinite(rows).all() for rows in run.states.values()):
        raise ValueError(
            "The start cannot be used: B, or its resolvent, is not finite there. Choose another x0 or z0."
        )
    if code == status.INNER_SOLVE_FAILED:
        checks.warn(f"{name} stopped at t = {run.t[-1]:g}: an inner solve failed. {INNER_SOLVE_REMEDY}")
    if code == status.ROUND_OFF:
        cautions.lost_residual(f"at t = {run.t[-1]:g}", tol)
    if code == status.MAX_STEPS and tol is not None:
        for field, value in run.method.parameters.items():
            if isinstance(value, Operator):
                checks.warn(
                    f"tol was not met. It tests for a zero of A + B, and knows nothing of the operator "
                    f"{field} that {name} holds. Make {field} a part of the problem, or leave tol out."
                )
