"""Integrating a flow."""

from collections.abc import Callable
from typing import Any

import diffrax
import jax.numpy as jnp
import numpy as np

from dynamics import checks, foreign, pacing, recording, stepping
from dynamics.flows import Flow
from dynamics.problems import require_problem
from dynamics.results import Result
from dynamics.rows import History, block_rows
from dynamics.staging import compiled, is_eager, is_traced
from dynamics.status import MAX_STEPS, RUNNING
from dynamics.stepping import Settings, System

# Projections put kinks in the field, which fool error estimates: 1e-8 here left errors near 1e-5.
TOLERANCE = 1e-11
_POINTS = 501
_DEFAULT_SOLVER = {True: diffrax.Tsit5(scan_kind="lax"), False: diffrax.Tsit5()}  # "lax" has no reverse mode


@foreign.host_errors()
def integrate(
    flow: Flow,
    problem: Any,
    x0: Any = None,
    t_end: Any = None,
    *,
    ts: Any = None,
    z0: Any = None,
    velocity: Any = None,
    tol: Any = None,
    rtol: Any = TOLERANCE,
    atol: Any = TOLERANCE,
    solver: diffrax.AbstractSolver | None = None,
    dt: Any = None,
    max_steps: int | None = None,
    record: Callable[[Any], Any] | None = None,
    adjoint: diffrax.AbstractAdjoint | None = None,
    progress: bool | None = None,
) -> Result:
    """Integrate a flow from t = 0.

    Args:
        x0: The shadow point at the start; or an earlier result, to continue it up to the new end.
        t_end: The end. 501 evenly spaced points are saved.
        ts: Instead of `t_end`, increasing times to save. 0 is put in front if it is missing, unless `ts`
            is traced: its length is then fixed, so include 0 yourself.
        z0: Instead of `x0`, the start x0 + λB(x0). A set-valued B needs it.
        velocity: The initial velocity of a second-order flow; 0 by default.
        tol: Stop at the first solver step whose residual is at most this.
        rtol, atol: The local error allowed in each coordinate.
        solver: Any diffrax solver; Tsit5 by default. One with no error estimate uses step halving.
        dt: A fixed step, in place of error control.
        max_steps: A limit on the solver's steps; none by default.
        record: A JAX function of the state `s`, saved as `.recorded` in place of all but the end states.
        adjoint: How diffrax differentiates the run. `jax.jvp` needs `diffrax.ForwardMode()`.
        progress: Whether to show a bar; by default, in a terminal or notebook once a run takes long.

    Under `jax.jit`, `vmap` and `grad` shapes are static, so a run that stops early repeats its last time
    and state, and nothing warns: read `.status`. Ctrl-C raises a `KeyboardInterrupt` with a `.result`.
    """
    hint = "; a scheme runs under iterate" * hasattr(flow, "step")
    checks.instance(flow, Flow, "flow", f"a flow, such as ShadowFlow(lam=0.3){hint}")
    problem = require_problem(problem)
    flow._require(problem)
    earlier = x0 if isinstance(x0, Result) else None
    t0 = float(earlier.t[-1]) if earlier else 0.0
    ts = save_times(t_end, ts, t0)
    settings = read_settings(ts[-1], tol, rtol, atol, solver, dt, max_steps)
    if earlier:
        problem, given = recording.resume(earlier, problem, flow, record, z0=z0, velocity=velocity)
    else:
        problem, given = problem._begin(x0, z0, velocity=velocity)
    flow._check_schedules(ts[-1])
    point = next(iter(given.values()))
    if record is None:
        checks.room_for(
            len(ts) * point.size, f"Saving {len(ts):,} points", "pass fewer times as ts, or record="
        )

    system, carry = stepping.prepare(flow, problem.A, problem.B, given, settings, t0, bool(earlier))
    record = recording.recorder(record, problem, flow, system.first)
    completed = True
    if is_eager():
        t, rows, last, code, steps, rejected, completed = _in_pieces(
            system, carry, settings, record, ts, progress
        )
    else:
        t, rows, last, code, steps, rejected = stepping.solve(
            system, settings, record, jnp.asarray(ts), adjoint
        )

    stats = _stats(system, settings, steps, rejected)
    if record is None:
        result = Result(problem, flow, t, rows, code, stats)
    else:
        result = recording.with_ends(problem, flow, t, rows, (system.first, last), code, stats)
    if is_eager() and len(t) == 1 and "x" in given:  # x0 stands even if B's resolvent fails there
        result._columns["x"] = given["x"][None]
    result = recording.joined(earlier, result, keep_seam=True) if earlier else result
    options = {name: getattr(settings, name) for name in ("tol", "rtol", "atol", "dt")}
    result._closed(solver=type(settings.solver).__name__, max_steps=max_steps and int(max_steps), **options)
    if not completed:
        raise pacing.Interrupted(result)
    if is_eager() and code == MAX_STEPS and t[-1] < ts[-1]:
        checks.warn(
            f"The ODE solver stopped at t = {t[-1]:g}, short of {ts[-1]:g}. Raise max_steps if you set it, "
            "loosen rtol and atol, or for a stiff problem pass solver=diffrax.Kvaerno5()."
        )
    return result


def save_times(t_end: Any, ts: Any, t0: float = 0.0) -> Any:
    """The times to save, from the start on."""
    if (t_end is None) == (ts is None):
        raise ValueError("Give exactly one of t_end, the final time, and ts, the times to save.")
    if ts is None:
        t_end = checks.number(t_end, "t_end", "non-negative")
        if is_traced(t_end):
            return t_end * np.linspace(0, 1, _POINTS)
        if t_end < t0:
            raise ValueError(f"t_end is {t_end:g}, but the run has reached t = {t0:g}; choose a later end.")
        return np.linspace(t0, t_end, _POINTS if t_end > t0 else 1)
    ts = checks.real_array(ts, "ts")
    if ts.ndim != 1:
        raise ValueError(f"ts must be a list of times, but has shape {ts.shape}; for one time, use t_end.")
    if is_traced(ts):
        return ts
    if ts[0] < t0 or (ts[1:] <= ts[:-1]).any():
        raise ValueError(f"ts must increase from {t0:g} or later; sort it and drop repeats, with np.unique.")
    return ts if ts[0] == t0 else np.concatenate([[t0], ts])


def read_settings(
    t_end: Any, tol: Any, rtol: Any, atol: Any, solver: Any, dt: Any, max_steps: Any
) -> Settings:
    """The solver's options, checked."""
    solver = _DEFAULT_SOLVER[is_eager()] if solver is None else solver
    checks.instance(solver, diffrax.AbstractSolver, "solver", "a diffrax solver, such as diffrax.Dopri8()")
    return Settings(
        solver,
        checks.number(rtol, "rtol", "non-negative"),
        checks.number(atol, "atol", "positive"),
        None if dt is None else checks.number(dt, "dt", "positive"),
        None if tol is None else checks.number(tol, "tol", "non-negative"),
        t_end,
        np.inf if max_steps is None else float(checks.count(max_steps, "max_steps", 1)),
    )


def _in_pieces(
    system: System, carry: Any, settings: Settings, record: Any, ts: np.ndarray, progress: bool | None
) -> Any:
    report = [ts[0], RUNNING, 0, 0]  # the time, the code, and the steps accepted and rejected

    def as_row(t: Any, held: Any) -> Any:
        return held if record is None else _recorded(record, float(t), held)

    def advance(budget: int) -> tuple[int, float, bool]:
        nonlocal carry, report
        times = ahead[history.count : history.count + size + 1]
        carry, block, numbers = stepping.advance(system, settings, record, carry, times, float(budget))
        filled, taken, *report = np.asarray(numbers).tolist()
        history.extend(block, int(filled))
        return int(taken), report[0], report[1] != RUNNING

    first = as_row(ts[0], system.first)
    history, size = History(first, len(ts)), max(16, min(block_rows(first), 1024))
    ahead = np.concatenate([ts, np.full(size + 1, np.inf)])
    history.append(first)
    completed = pacing.run_in_pieces(advance, system.field.program, ts[-1], "t", progress)
    t, code, steps, rejected = report[0], *map(int, report[1:])
    history.count = min(history.count, max(1, int(ts.searchsorted(t, "right"))))
    times = ts[: history.count]
    if t > times[-1]:  # it stopped between two of the times
        times = np.append(times, t)
        history.append(as_row(t, carry.held))
    return times, history.rows(), carry.held, code if completed else MAX_STEPS, steps, rejected, completed


@compiled
def _recorded(record: Any, t: Any, held: Any) -> Any:
    return record(t, held)


def _stats(system: System, settings: Settings, steps: Any, rejected: Any) -> dict[str, Any]:
    stats = dict(steps=steps, rejected_steps=rejected)
    if isinstance(settings.solver, diffrax.AbstractERK) and system.costs:
        tableau: Any = settings.solver.tableau
        uses = (tableau.num_stages - tableau.fsal) * (steps + rejected) + tableau.fsal  # a reused last stage
        once, each = map(dict, system.costs)
        for name in ("B", "resolvent_A", "resolvent_B"):
            stats[name] = once.get(name, 0) + each.get(name, 0) * uses
    return stats
