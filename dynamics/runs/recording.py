"""What `record=` and continuing a run mean, for both drivers."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from dynamics.engine import checks, foreign
from dynamics.engine.rows import row_size, take
from dynamics.engine.staging import Staged, is_eager
from dynamics.formulas.descriptions import short
from dynamics.methods import same
from dynamics.runs.results import Run
from dynamics.runs.states import state_of


def recorder(record: Any, problem: Any, method: Any, held: Any) -> Staged | None:
    """`record` as a function of the time and the held points."""
    if record is None:
        return None
    checks.instance(record, Callable, "record", "a function of the state, such as lambda s: s.x[0]")
    way_out = "It takes the state s, with s.x, s.y, s.z, s.residual and s.t, and must use jax.numpy"
    return foreign.traced(
        lambda t, held: record(state_of(problem.A, problem.B, method, held, t)),
        "record",
        foreign.SCALAR,
        held,
        returns=None,
        way_out=way_out,
    )


def recorded_size(record: Staged, held: Any) -> int:
    """The floats in one recorded row."""
    return row_size(jax.eval_shape(record.__call__, 0.0, held))


def with_ends(problem: Any, method: Any, t: Any, recorded: Any, ends: Any, code: Any, stats: Any) -> Run:
    """A result that has the recorded values, and of the states only the first and the last."""
    stack: Any = np.stack if is_eager() else jax.numpy.stack
    times, states = jax.tree.map(lambda *v: stack(v), (t[0], ends[0]), (t[-1], ends[1]))
    result = Run(problem, method, times, states, code, stats)
    result.recorded, result.recorded_t = recorded, t
    return result


def resume(earlier: Run, problem: Any, method: Any, record: Any, **others: Any) -> tuple[Any, Any]:
    """The problem, ready to go on from the end of an earlier run, and the points held there."""
    if not is_eager():
        raise TypeError("A run cannot be continued under a JAX transformation; pass arrays as the start.")
    if given := [name for name, value in others.items() if value is not None]:
        raise ValueError(f"x0 is an earlier result, which already fixes the start; drop {given[0]}.")
    if not same(earlier.method, method):
        raise ValueError(
            f"x0 is a run of {earlier.method._title}, so it cannot go on as {method._title}. "
            "To start anew from its last point, pass result.x[-1]."
        )
    if (record is None) != (earlier.recorded is None):
        raise ValueError("record must be given for both parts of a continued run, or for neither.")
    problem = problem._like(earlier)
    held = take(earlier.states, -1)
    now = Run(problem, method, earlier.t[-1:], take(earlier.states, slice(-1, None)), 0, {})
    s = state_of(problem.A, problem.B, method, held, earlier.t[-1])
    then, scale = earlier.feasible[-1], 1e-9 * (1 + np.abs(earlier.z[-1]).max())
    on_graph = not problem.B.single_valued or np.allclose(s.lam * s.B(s.x), earlier.y[-1], 1e-7, scale)
    if not (on_graph and np.allclose(now.feasible[0], then, 1e-7, scale)):
        raise ValueError(
            f"x0 is a run on another problem or with other parameters, ending at {short(earlier.x[-1])}. "
            "To start anew from its last point, pass result.x[-1]."
        )
    return problem, held


def joined(earlier: Run, later: Run, keep_seam: bool) -> Run:
    """One result from a run and its continuation. The row where they meet stays only if asked."""
    seam = None if keep_seam else -1

    def chain(a: Any, b: Any, end: int | None = seam) -> Any:
        return jax.tree.map(lambda u, v: np.concatenate([u[:end], v[1:]]), a, b)

    ends = seam if later.recorded is None else 1  # a recorded run keeps only its first and last states
    stats = {name: earlier.stats.get(name, 0) + count for name, count in later.stats.items()}
    # A flow whose λ varies is integrated in z, and an older file may hold it in x.
    before = earlier.states if set(earlier.states) == set(later.states) else dict(z=earlier.z)
    whole = Run(
        later.problem,
        later.method,
        chain(earlier.t, later.t, ends),
        chain(before, later.states, ends),
        0,
        stats,
    )
    whole.status, whole._limit = later.status, later._limit
    whole.recorded, whole.recorded_t = chain(
        (earlier.recorded, earlier.recorded_t), (later.recorded, later.recorded_t)
    )
    if earlier._work is not None and later._work is not None:
        whole._work = chain(earlier._work, later._work + earlier._work[-1], ends)
    return whole
