"""Running a scheme."""

import dataclasses

import jax

from discretizations.driver import loops, screening, stepping
from discretizations.driver.loops import Plan
from discretizations.driver.stepping import Origin
from discretizations.schemes import Scheme
from dynamics.engine import ArrayLike, ScalarLike, checks, foreign, is_eager, is_traced
from dynamics.engine.rows import row_size
from dynamics.equations import Flow
from dynamics.problems.inclusions import Inclusion, begin, problem_of, require_problem
from dynamics.runs import recording
from dynamics.runs.fitting import caution, fitted
from dynamics.runs.recording import Outcome
from dynamics.runs.run import Ledger, Run, ledger


@foreign.host_errors()
def iterate(
    scheme: Scheme,
    problem: Inclusion,
    x0: ArrayLike | Run | None = None,
    steps: int | None = None,
    *,
    z0: ArrayLike | None = None,
    x_prev: ArrayLike | None = None,
    tol: ScalarLike | None = None,
    save_every: int = 1,
    record: recording.Record | None = None,
    progress: bool | None = None,
    velocity: ArrayLike | None = None,
    t0: ScalarLike | None = None,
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
        t0: The time at the start, so that t = t0 + k·h; 0 by default.

    Divergence gives the finite part of the run and the status `diverged`. Under `jax.jit`, `vmap` and
    `grad` shapes are static, so a run that stops early repeats its last time and state, and a failure
    does not warn: read `.status`. Ctrl-C raises a `KeyboardInterrupt` with a `.result`.

    A history that needs more than half the machine's memory is refused at once. A scheme that never uses A,
    or B, warns where that is not 0.
    """
    # Check.
    hint = "; a flow runs under integrate" if isinstance(scheme, Flow) else ""
    checks.instance(scheme, Scheme, "scheme", f"a scheme, such as methods.shadow_dr(0.3){hint}")
    if steps is None:
        raise ValueError("steps is missing; say how many to take, or with tol, how many at most.")
    if x_prev is not None and velocity is not None:
        raise ValueError("x_prev and velocity both set the step before the start; give one of them.")
    problem = require_problem(problem)
    others = dict(x_prev=x_prev, velocity=velocity)
    plan = Plan(
        first=x0.stats["steps"] if isinstance(x0, Run) else 0,
        steps=loops.step_count(steps, "steps"),
        every=loops.step_count(save_every, "save_every", 1),
        tol=None if tol is None else checks.number(tol, "tol", "non-negative"),
    )
    if isinstance(x0, Run):
        problem, given = recording.resume(x0, problem, scheme, record is not None, z0=z0, **others)
    else:
        problem, given = begin(problem, x0, z0, **others)
    operators = problem_of(problem)
    method, t0 = fitted(scheme, operators), recording.first_time(t0, x0)
    t_end = t0 + (plan.first + plan.steps) * method.h
    method.check_schedules(t0, t_end)
    screening.require_solvable(method, t0, t_end)
    if record is None:
        _require_room(plan, len(method.points) * next(iter(given.values())).size)

    # Prepare.
    origin = Origin(t0, float(plan.first), ledger(x0).limit) if isinstance(x0, Run) else Origin(t0)
    binding = stepping.bind(method, operators, given, origin)
    system, start = stepping.prepare(binding, given, origin, tol is not None)
    screening.screen(binding, system, start)
    if recorder := recording.recorder(record, binding, start.held):
        _require_room(plan, row_size(jax.eval_shape(recorder.__call__, 0.0, start.held)))
    known = is_eager() or not is_traced((method, [T.lipschitz for T in (problem.B, problem.C) if T]))
    if known and (warning := caution(method, operators)):
        checks.warn(warning)

    # Run.
    if is_eager():
        path = loops.in_pieces(system, recorder, start, plan, progress)
    else:
        path = loops.at_once(system, recorder, start, plan)

    # Assemble.
    taken = path.ks[-1] - plan.first
    stats = {"steps": taken} | system.costs.total(taken, method.convention.counts)
    stats |= {name: stats.get(name, 0) + count for name, count in path.end.work.items()}
    stats = {name: int(count) for name, count in stats.items()} if is_eager() else stats
    ends = None if record is None else (start.held, path.end.held)
    outcome = Outcome.of(t0 + path.ks * method.h, path.rows, ends, path.code, stats)
    if is_eager():
        kept = Ledger(work=path.work, setup=sum(system.costs.total(0).values()), limit=float(path.end.limit))
        outcome = dataclasses.replace(outcome, ledger=kept)
    if isinstance(x0, Run):
        outcome = outcome.after(x0, keep_seam=plan.first % plan.every == 0 or len(path.ks) == 1)
    settings = dict(tol=plan.tol, save_every=plan.every)
    return recording.assemble(problem, binding, outcome, settings, path.interrupted)


def _require_room(plan: Plan, floats: int) -> None:
    remedy = "pass a larger save_every, or keep one number a step with record="
    rows = plan.steps // plan.every + 2
    checks.room_for(rows * (floats + 1), f"The history of steps={plan.steps:,}", remedy)
