"""Running a scheme."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from discretizations.driver import conventions, stepping
from discretizations.driver.stepping import Carry, System
from discretizations.schemes import Scheme
from dynamics.engine import checks, foreign
from dynamics.engine.rows import History, block_rows, spare_block
from dynamics.engine.staging import compiled, is_eager, is_traced
from dynamics.flows import Flow
from dynamics.problems.inclusions import require_problem
from dynamics.runs import pacing, recording
from dynamics.runs.results import Run
from dynamics.runs.status import FINISHED, MAX_STEPS, RUNNING


@foreign.host_errors()
def iterate(
    scheme: Scheme,
    problem: Any,
    x0: Any = None,
    steps: int | None = None,
    *,
    z0: Any = None,
    x_prev: Any = None,
    tol: Any = None,
    save_every: int = 1,
    record: Callable[[Any], Any] | None = None,
    progress: bool | None = None,
    velocity: Any = None,
) -> Run:
    """Run a scheme.

    Args:
        x0: The shadow point at the start, or (u0, v0) for a `Saddle`. An earlier result is continued for
            `steps` more steps, and the whole run is returned.
        steps: How many steps to take; with `tol`, at most.
        z0: Instead of `x0`, the start x0 + λB(x0). A set-valued B needs it.
        x_prev: The point before the start, for a scheme that looks back; x0 by default.
        tol: Stop at the first iterate where the residual is at most this and the state is at rest. If there
            is none, the status is `max_steps`.
        save_every: Keep the iterates whose index is a multiple of this, and the last one.
        record: A JAX function of the state `s`, saved as `.recorded` in place of all but the end states.
        progress: Whether to show a bar; by default, in a terminal or notebook once a run takes long.
        velocity: Instead of `x_prev`, the initial velocity of a second-order scheme, as in `integrate`.

    Divergence gives the finite part of the run and the status `diverged`. Under `jax.jit`, `vmap` and
    `grad` shapes are static, so a run that stops early repeats its last time and state, and a failure
    does not warn: read `.status`. Ctrl-C raises a `KeyboardInterrupt` with a `.result`.
    """
    hint = "; a flow runs under integrate" * isinstance(scheme, Flow)
    checks.instance(scheme, Scheme, "scheme", f"a scheme, such as methods.shadow_dr(0.3){hint}")
    if steps is None:
        raise ValueError("steps is missing; say how many to take, or with tol, how many at most.")
    problem = require_problem(problem)
    steps, every = checks.count(steps, "steps"), checks.count(save_every, "save_every", 1)
    tol = None if tol is None else checks.number(tol, "tol", "non-negative")
    if x_prev is not None and velocity is not None:
        raise ValueError("x_prev and velocity both set the step before the start; give one of them.")
    earlier, resumed = x0 if isinstance(x0, Run) else None, None
    if earlier:
        scheme = scheme._fitted(problem._like(earlier))
        problem, given = recording.resume(
            earlier, problem, scheme, record, z0=z0, x_prev=x_prev, velocity=velocity
        )
        resumed = np.int64(earlier.stats["steps"]), np.float64(earlier._limit)
    else:
        problem, given = problem._begin(x0, z0, x_prev=x_prev, velocity=velocity)
        scheme = scheme._fitted(problem)
    first = int(resumed[0]) if resumed else 0
    if scheme._varying and is_eager():
        scheme._check_schedules((first + steps) * scheme._h)
    if record is None:
        _require_room(steps, every, len(scheme._held) * next(iter(given.values())).size)

    system, start = stepping.prepare(scheme, problem.A, problem.B, given, resumed, tol is not None)
    conventions.check(scheme, problem, given, system, start, first + steps)
    record = recording.recorder(record, problem, scheme, start.held)
    if record is not None:
        _require_room(steps, every, recording.recorded_size(record, start.held))
    if (is_eager() or not is_traced((scheme, problem.B.lipschitz))) and (caution := scheme._caution(problem)):
        checks.warn(caution)
    completed, work = True, None
    if is_eager():
        end, code, ks, (rows, work), completed = _in_pieces(
            system, record, start, tol, first, steps, every, progress
        )
    else:
        end, ks, rows = stepping.scan(system, record, start, tol, steps, every)
        code = jnp.where(end.code == RUNNING, FINISHED, end.code)

    t, stats = ks * scheme._h, _stats(system, ks[-1] - first, end.work)
    if record is None:
        result = Run(problem, scheme, t, rows, code, stats)
    else:
        result = recording.with_ends(problem, scheme, t, rows, (start.held, end.held), code, stats)
    if is_eager():
        result._limit, result._work = end.limit, sum(work.values()) if work else None
    if earlier:
        result = recording.joined(earlier, result, keep_seam=first % every == 0 or len(ks) == 1)
    result._closed(tol=tol, save_every=every)
    if not completed:
        raise pacing.Interrupted(result)
    return result


def _require_room(steps: int, every: int, floats: int) -> None:
    remedy = "pass a larger save_every, or keep one number a step with record="
    checks.room_for((steps // every + 2) * (floats + 1), f"The history of steps={steps:,}", remedy)


_row = compiled(stepping.row)


def _in_pieces(
    system: System,
    record: Any,
    start: Carry,
    tol: Any,
    first: int,
    steps: int,
    every: int,
    progress: bool | None,
) -> Any:
    every_step, last = every == 1, first + steps
    carry, k, code, most = start, first, RUNNING, steps
    as_row = stepping.row if record is None else _row

    def advance(budget: int) -> tuple[int, float, bool]:
        nonlocal carry, k, code, most
        stop = min(last, k + min(budget, most), (k // every + size) * every)
        after, slot[0], report = stepping.advance(
            system, record, carry, tol, np.array([stop, last, every]), every_step, block=slot[0]
        )
        before, (reached, outcome) = k, np.asarray(report).tolist()
        if system.bare and outcome != RUNNING:  # close in on the step that failed
            most = (stop - k) // 2
            code = RUNNING if most else outcome
        else:
            carry, k, code = after, reached, outcome
            history.extend(slot[0], k // every - before // every)
        return reached - before, k - first, code != RUNNING or k == last

    row = as_row(system, record, start, every_step)
    history, size = History(row, steps // every + 4), block_rows(row)
    history.count = 1  # a spare row on top lets a previous point be a view of the same memory
    history.append(row)
    with spare_block(row, size + 1) as slot:
        completed = pacing.run_in_pieces(advance, system.step.program, steps, "step", progress)
    ks = np.arange(first // every * every, k + 1, every, dtype=float)
    ks[0] = first
    if ks[-1] != k:
        ks = np.append(ks, k)
        history.append(as_row(system, record, carry, every_step))
    rows, work = history.rows(1)
    for name in filter(stepping.is_copy, start.held) if every_step and record is None else ():
        source = history.rows()[0][name.removesuffix("_prev")]
        source[0] = np.asarray(start.held[name])
        rows[name] = source[:-1]
    code = MAX_STEPS if not completed else FINISHED if code == RUNNING else code
    return carry, code, ks, (rows, work), completed


def _stats(system: System, steps: Any, work: dict[str, Any]) -> dict[str, Any]:
    once, each = map(dict, system.costs)
    names = dict.fromkeys(["B", "resolvent_A", "resolvent_B"] if "K" not in each else []) | each | once | work
    stats = {"steps": steps} | {n: once.get(n, 0) + each.get(n, 0) * steps + work.get(n, 0) for n in names}
    return {name: int(count) for name, count in stats.items()} if is_eager() else stats
