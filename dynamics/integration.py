"""Integrating a flow."""

from collections.abc import Callable
from typing import Any

import diffrax
import jax.numpy as jnp
import numpy as np

from dynamics.engine import checks, foreign
from dynamics.engine.rows import History, block_rows
from dynamics.engine.staging import compiled, is_eager, is_traced
from dynamics.fields import Field
from dynamics.flows import Flow
from dynamics.problems.inclusions import require_problem
from dynamics.runs import cautions, pacing, recording
from dynamics.runs.ode import solvers, stepping, switching
from dynamics.runs.ode.control import Settings, System
from dynamics.runs.results import Run
from dynamics.runs.status import DIVERGED, MAX_STEPS, RUNNING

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
    jumps: Any = None,
) -> Run:
    """Integrate a flow from t = 0.

    Args:
        x0: The shadow point at the start; or an earlier result, to continue it up to the new end.
        t_end: The end. 501 evenly spaced points are saved.
        ts: Instead of `t_end`, increasing times to save. 0 is put in front if it is missing, unless `ts`
            is traced: its length is then fixed, so include 0 yourself.
        z0: Instead of `x0`, the start x0 + λB(x0). A set-valued B needs it.
        velocity: The initial velocity of a second-order flow; 0 by default.
        tol: Stop at the first solver step where the residual is at most this and the state is at rest.
        rtol, atol: The local error allowed in each coordinate.
        solver: A diffrax solver for ODEs; Tsit5 by default. One with no error estimate uses step halving.
        dt: A fixed step, in place of error control. Only the end, or one of `jumps`, cuts a step short.
        max_steps: A limit on the solver's accepted steps; none by default.
        record: A JAX function of the state `s`, saved as `.recorded` in place of all but the end states.
        adjoint: How diffrax differentiates the run. `jax.jvp` needs `diffrax.ForwardMode()`.
        progress: Whether to show a bar; by default, in a terminal or notebook once a run takes long.
        jumps: Times at which a parameter jumps. Those that show on the saved times, or on a sample of
            10,000 others, are found without it.

    Under `jax.jit`, `vmap` and `grad` shapes are static, so a run that stops early repeats its last time
    and state, and nothing warns: read `.status`. Ctrl-C raises a `KeyboardInterrupt` with a `.result`.
    """
    hint = "; a scheme runs under iterate" * hasattr(flow, "step")
    checks.instance(flow, Flow, "flow", f"a flow, such as ShadowFlow(lam=0.3){hint}")
    problem = require_problem(problem)
    flow._require(problem)
    earlier = x0 if isinstance(x0, Run) else None
    t0 = float(earlier.t[-1]) if earlier else 0.0
    ts = save_times(t_end, ts, t0)
    settings = read_settings(ts[-1], tol, rtol, atol, solver, dt, max_steps)
    if earlier:
        problem, given = recording.resume(earlier, problem, flow, record, z0=z0, velocity=velocity)
    else:
        problem, given = problem._begin(x0, z0, velocity=velocity)
    flow._check_schedules(ts[-1])
    point = next(iter(given.values()))
    _screen(flow, problem, point.shape, ts)
    settings = settings._replace(stops=switching.stops(flow, problem, ts, jumps, settings.dt))
    if record is None:
        checks.room_for(
            len(ts) * point.size, f"Saving {len(ts):,} points", "pass fewer times as ts, or record="
        )

    system, carry = stepping.prepare(flow, problem.A, problem.B, given, settings, t0, bool(earlier))
    record = recording.recorder(record, problem, flow, system.first)
    completed = True
    if is_eager():
        t, rows, end, completed = _in_pieces(system, carry, settings, record, ts, progress)
    else:
        t, rows, end = stepping.solve(system, settings, record, jnp.asarray(ts), adjoint)
    code = end.code
    if dt is not None and (not is_eager() or code == DIVERGED):
        code = stepping.confirmed(system, settings, end.t, code)

    stats = _stats(system, settings, end)
    if record is None:
        result = Run(problem, flow, t, rows, code, stats)
    else:
        result = recording.with_ends(problem, flow, t, rows, (system.first, end.held), code, stats)
    if is_eager() and len(t) == 1 and "x" in given:  # x0 stands even if B's resolvent fails there
        result._columns["x"] = given["x"][None]
    result = recording.joined(earlier, result, keep_seam=True) if earlier else result
    options = {name: getattr(settings, name) for name in ("tol", "rtol", "atol", "dt")}
    result._closed(solver=type(settings.solver).__name__, max_steps=max_steps and int(max_steps), **options)
    if not completed:
        raise pacing.Interrupted(result)
    if is_eager() and code == MAX_STEPS and (t[-1] < ts[-1] or end.code == DIVERGED):
        checks.warn(f"The ODE solver stopped at t = {t[-1]:g}, short of {ts[-1]:g}. {_remedy(settings, end)}")
    return result


def _remedy(settings: Settings, end: Any) -> str:
    if end.steps >= settings.max_steps:
        return "Raise max_steps, loosen rtol and atol, or for a stiff problem pass solver=diffrax.Kvaerno5()."
    if settings.dt is not None:
        return f"dt={settings.dt:g} is too long for {solvers.name_of(settings.solver)} here; leave dt out."
    return (
        "Just ahead, the field jumps or is not finite. Pass jumps= if a parameter jumps there; if B does, "
        "give its resolvent and use DRFlow; or step across with a fixed dt."
    )


def _screen(flow: Flow, problem: Any, shape: checks.Shape, ts: Any) -> None:
    """Look for the slips that a user's own equation can hold."""
    if type(flow).equation.__module__ == Flow.__module__:
        return
    cautions.ignored_operators(flow, problem, flow._ignored(), shape)
    if is_eager():
        field = Field(flow, problem.A, problem.B)
        times = np.linspace(ts[0], ts[-1], 1025)
        cautions.require_coefficient(flow, field.equation.a, field.unknowns[0], times)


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
    solvers.admit(solver, dt is not None)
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
    report = [ts[0], RUNNING, 0, 0, 0]  # the time, the code, and the steps accepted, rejected and restarted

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
    t, code, steps, rejected, restarts = report[0], *map(int, report[1:])
    history.count = min(history.count, max(1, int(ts.searchsorted(t, "right"))))
    times = ts[: history.count]
    if t > times[-1]:  # it stopped between two of the times
        times = np.append(times, t)
        history.append(as_row(t, carry.held))
    code = code if completed else MAX_STEPS
    end = carry._replace(t=t, code=code, steps=steps, rejected=rejected, restarts=restarts)
    return times, history.rows(), end, completed


@compiled
def _recorded(record: Any, t: Any, held: Any) -> Any:
    return record(t, held)


def _stats(system: System, settings: Settings, end: Any) -> dict[str, Any]:
    stats = dict(steps=end.steps, rejected_steps=end.rejected)
    tableau: Any = getattr(settings.solver, "tableau", None)
    if isinstance(settings.solver, diffrax.AbstractERK) and tableau and system.costs:
        uses = (tableau.num_stages - tableau.fsal) * (end.steps + end.rejected)
        uses += tableau.fsal * (1 + end.restarts)  # the last stage is reused, except after a stop
        once, each = map(dict, system.costs)
        for name in ("B", "resolvent_A", "resolvent_B"):
            stats[name] = once.get(name, 0) + each.get(name, 0) * uses
    return stats
