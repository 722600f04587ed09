"""Running a scheme."""

import jax
import numpy as np

from discretizations.driver import screening, stepping
from discretizations.driver.scheme_stepper import SchemeStepper, Span, step_count
from discretizations.driver.stepping import Memory, Origin
from discretizations.keys import SEED, read_seed
from discretizations.schemes import Scheme
from dynamics.engine import ArrayLike, Points, ScalarLike, checks, foreign, is_eager, is_traced
from dynamics.engine.rows import row_size
from dynamics.equations import Flow
from dynamics.problems.inclusions import Inclusion, problem_of, require_problem
from dynamics.runs import continuing, merging, recording
from dynamics.runs.fitting import caution, fitted
from dynamics.runs.run import Run, ledger
from dynamics.runs.steppers import Recorder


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
    record: recording.RecordFunction | None = None,
    progress: bool | None = None,
    velocity: ArrayLike | None = None,
    t0: ScalarLike | None = None,
    seed: ScalarLike | None = None,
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
        seed: For a scheme that asks for `key`; 0 by default, and a continued run keeps its own. Step k gets
            `jax.random.fold_in(jax.random.key(seed), k)`. Other schemes ignore it.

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
    memory = Memory({})
    if isinstance(x_prev, Memory):  # from `compare`, to start the scheme on a flow
        memory = x_prev
        x_prev = None
    if x_prev is not None and velocity is not None:
        raise ValueError("x_prev and velocity both set the step before the start; give one of them.")
    require_problem(problem)
    span = Span(0, step_count(steps, "steps"), step_count(save_every, "save_every", 1))
    tol = checks.optional_number(tol, "tol", "non-negative")
    problem, given = continuing.start_of(
        problem, x0, scheme, record is not None, z0=z0, x_prev=x_prev, velocity=velocity
    )
    if seed is not None and not isinstance(x0, Run):
        given[SEED] = read_seed(seed, "seed")
    elif seed is not None and read_seed(seed, "seed") != given.get(SEED, seed):
        raise ValueError(f"x0 is a run with seed={given[SEED]}, which it keeps; drop seed.")
    given = memory.among(given)
    operators = problem_of(problem)
    form = fitted(scheme, operators)
    t0 = continuing.first_time(t0, x0)
    origin = Origin(t0)
    if isinstance(x0, Run):
        span = span._replace(first=x0.stats["steps"])
        origin = Origin(t0, float(span.first), ledger(x0).limit)
    t_end = t0 + span.last * form.h
    form.check_schedules(t0, t_end)
    screening.require_solvable(form, t0, t_end)

    # Prepare.
    binding = stepping.bind(form, operators, given, origin)
    system, start, setup = merging.prepared(
        stepping.prepare, binding, given, origin, tol is not None, may_merge=record is None
    )
    screening.screen(binding, system, start)
    recorder = recording.recorder(record, binding, start.held)
    _require_room(span, start.held, recorder)
    bound_is_known = is_eager() or not is_traced((form, [T.lipschitz for T in (problem.B, problem.C) if T]))
    if bound_is_known and (warning := caution(form, operators)):
        checks.warn(warning)

    # Run.
    stepper = SchemeStepper(system, np.int64(span.last), tol, record=recorder, setup=setup)
    if is_eager():
        path = stepper.in_pieces(start, span, progress)
    else:
        path = stepper.at_once(start, span)

    # Assemble.
    taken = path.marks[-1] - span.first
    stats = {"steps": taken} | system.costs.total(taken, form.convention.counts)
    for name, count in path.end.work.items():
        stats[name] = stats.get(name, 0) + count
    t = t0 + path.marks * form.h
    used = dict(tol=tol, save_every=span.every)
    if SEED in start.held and is_eager():
        used["seed"] = int(start.held[SEED])
    run = recording.result(problem, binding, t, path, start.held, stats, used, path.rows.work)
    if is_eager():
        kept = ledger(run)
        kept.setup = sum(count for name, count in system.costs.once if name not in kept.free)
        kept.limit = float(path.end.limit)
    if isinstance(x0, Run):
        run = continuing.joined(x0, run, keep_seam=span.first % span.every == 0 or len(t) == 1)
    recording.conclude(run, binding, path)
    return run


def _require_room(span: Span, held: Points, recorder: Recorder | None) -> None:
    floats = row_size(held)
    if recorder:
        floats = row_size(jax.eval_shape(recorder.__call__, 0.0, held))
    remedy = "pass a larger save_every, or keep one number a step with record="
    rows = span.steps // span.every + 2
    checks.room_for(rows * (floats + 1), f"The history of steps={span.steps:,}", remedy)
