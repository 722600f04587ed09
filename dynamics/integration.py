"""Integrating a flow."""

import dataclasses
from typing import cast

import diffrax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dynamics import ode_setup
from dynamics.accuracy import ACCURACY, Legs, settings_for
from dynamics.engine import ArrayLike, Number, ScalarLike, checks, foreign, is_eager, is_traced
from dynamics.equations import Flow
from dynamics.problems.inclusions import Inclusion, problem_of, require_problem
from dynamics.runs import continuing, merging, recording
from dynamics.runs.fitting import fitted
from dynamics.runs.ode import solvers
from dynamics.runs.ode.control import Settings
from dynamics.runs.ode.flow_stepper import FlowStepper, confirmed, effort
from dynamics.runs.run import Run, ledger
from dynamics.runs.states import resumed
from dynamics.runs.status import DIVERGED, MAX_STEPS

_POINTS = 501


@dataclasses.dataclass(frozen=True)
class Elapsed:
    """The `ts` that `compare` passes: t0 + `elapsed`, kept apart since a late t0 would round their sum."""

    t0: float
    elapsed: np.ndarray

    def __array__(self, dtype: None = None, copy: None = None) -> np.ndarray:
        return self.t0 + self.elapsed


@foreign.host_errors()
def integrate(
    flow: Flow,
    problem: Inclusion,
    x0: ArrayLike | Run | None = None,
    t_end: ScalarLike | None = None,
    *,
    ts: ArrayLike | None = None,
    z0: ArrayLike | None = None,
    velocity: ArrayLike | None = None,
    tol: ScalarLike | None = None,
    rtol: ScalarLike | None = None,
    atol: ScalarLike | None = None,
    solver: diffrax.AbstractSolver | None = None,
    dt: ScalarLike | None = None,
    max_steps: int | None = None,
    record: recording.RecordFunction | None = None,
    adjoint: diffrax.AbstractAdjoint | None = None,
    progress: bool | None = None,
    jumps: ArrayLike | None = None,
    accuracy: ScalarLike = ACCURACY,
    t0: ScalarLike | None = None,
) -> Run:
    """Integrate a flow.

    Args:
        x0: The shadow point at the start; or an earlier result, to continue it up to the new end.
        t_end: The end. 501 evenly spaced points are saved.
        t0: The time at the start; 0 by default.
        ts: Instead of `t_end`, increasing times to save. `t0` is put in front if it is missing, unless `ts`
            is traced: its length is then fixed, so include `t0` yourself.
        z0: Instead of `x0`, the start x0 + λB(x0). A set-valued B needs it.
        velocity: The initial velocity of a second-order flow; 0 by default.
        tol: Stop at the first solver step where the residual is at most this and the state is at rest.
        accuracy: The error wanted in each entry of x; relative, where that is larger than 1. The solver and
            its tolerances are chosen to aim at it, and the result's `.error` tells what was achieved.
        rtol, atol: The local error allowed in each coordinate. One that is left out is `accuracy`/10,000.
        solver: A diffrax solver for ODEs. With `rtol`, `atol` or `dt` it is Tsit5 unless given. One with no
            error estimate uses step halving.
        dt: A fixed step, in place of error control. Only the end, or one of `jumps`, cuts a step short.
        max_steps: A limit on the solver's accepted steps; none by default.
        record: A JAX function of the state `s`, saved as `.recorded` in place of all but the end states.
        adjoint: How diffrax differentiates the run. `jax.jvp` needs `diffrax.ForwardMode()`.
        progress: Whether to show a bar; by default, in a terminal or notebook once a run takes long.
        jumps: Times at which a parameter jumps. Those that show on the saved times, or on a sample of
            10,000 others, are found without it.

    Under `jax.jit`, `vmap` and `grad` shapes are static, so a run that stops early repeats its last time
    and state, and nothing warns: read `.status`. Ctrl-C raises a `KeyboardInterrupt` with a `.result`.

    **The solver.** It is Tsit5, with the tolerance on each entry, since kinks mislead its estimate. With 50
    or more unknowns, a kink possible in each, and n·`accuracy` ≥ 5e-6, it is Bosh3, with `accuracy`/400 on
    their root mean square. `.settings` has what was used. Solvers for split or stochastic equations are
    refused. If a run with a fixed `dt` blows up and the same run with error control does not, its status is
    `max_steps`. With a B from NumPy code, the shadow flow is integrated in z.

    **Jumps.** Where λ jumps, z is continuous and x is not. A flow that has ẏ but cannot be written in z keeps
    x continuous there, and warns. A fixed `dt` is cut only at `jumps`, and warns of others. An equation with
    no formula is searched for jumps only if its state has at most 2,000 entries, and only near the start's
    state.

    **Derivatives.** Their error is about 1e-8 on a smooth path, and about 100·√rtol where it crosses a kink
    (up to 18 times that, in 200 starts). Pass `rtol=1e-14, atol=1e-14` for more digits. The derivative in a
    switching time comes out as 0. Traced values are not checked, and NumPy operators have no derivative.
    """
    # Check.
    hint = "; a scheme runs under iterate" if hasattr(flow, "step") else ""
    checks.instance(flow, Flow, "flow", f"a flow, such as ShadowFlow(lam=0.3){hint}")
    require_problem(problem)
    t0 = continuing.first_time(t0, x0)
    if isinstance(x0, Run):
        t0 = float(x0.t[-1])
    times = save_times(t_end, ts, t0)
    problem, given = continuing.start_of(problem, x0, flow, record is not None, z0=z0, velocity=velocity)
    if isinstance(x0, Run):
        given = resumed(given)
    operators = problem_of(problem)
    form = fitted(flow, operators)
    size = next(iter(given.values())).size
    settings = settings_for(
        operators,
        size,
        times[-1],
        accuracy=accuracy,
        rtol=rtol,
        atol=atol,
        solver=solver,
        tol=tol,
        max_steps=max_steps,
        dt=dt,
    )
    form.check_schedules(t0, times[-1])
    if record is None:
        checks.room_for(
            len(times) * size, f"Saving {len(times):,} points", "pass fewer times as ts, or record="
        )

    # Prepare.
    binding = ode_setup.bind(form, operators, given)
    ode_setup.screen(binding, given, times)
    settings = settings._replace(stops=ode_setup.stops(binding, given, times, jumps, settings.dt))
    may_merge = record is None and dt is None
    system, start, setup = merging.prepared(
        ode_setup.prepare, binding, given, settings, t0, may_merge=may_merge
    )
    recorder = recording.recorder(record, binding, system.first)
    stepper = FlowStepper(system, settings, record=recorder, setup=setup)

    # Run.
    work = {}
    if is_eager():
        path = stepper.in_pieces(start, times, progress, ts.elapsed if isinstance(ts, Elapsed) else None)
        work = stepper.evaluations(**path.rows.work)
        if len(path.marks) == 1 and record is None and "x" in given:  # x0 stands, even if B's resolvent fails
            path.rows.columns["x"] = cast(Array, given["x"][None])
    else:
        path = stepper.at_once(times, adjoint)
    may_have_diverged = not is_eager() or path.code == DIVERGED
    if settings.dt is not None and may_have_diverged:
        path = path._replace(code=confirmed(system, settings, path.marks[-1] + settings.dt, path.code))

    # Assemble.
    end = path.end
    stats = dict(steps=end.steps, rejected_steps=end.rejected) | stepper.evaluations(**effort(end))
    used = dict(
        solver=type(settings.solver).__name__,
        max_steps=max_steps and int(max_steps),
        norm="mean" if settings.averaged else "largest",
        tol=settings.tol,
        rtol=settings.rtol,
        atol=settings.atol,
        dt=settings.dt,
    )
    run = recording.result(problem, binding, path.marks, path, system.first, stats, used, work)
    if is_eager():
        ledger(run).legs = _legs(x0, settings._replace(t_end=float(run.t[-1])))
    if isinstance(x0, Run):
        run = continuing.joined(x0, run, keep_seam=True)
    recording.conclude(run, binding, path)
    if is_eager() and path.code == MAX_STEPS and (run.t[-1] < times[-1] or may_have_diverged):
        stopped = f"The ODE solver stopped at t = {run.t[-1]:g}, short of {times[-1]:g}."
        checks.warn(f"{stopped} {_remedy(settings, end.steps)}")
    return run


def save_times(t_end: ScalarLike | None, ts: ArrayLike | None, t0: Number = 0.0) -> np.ndarray:
    """The times to save, from the start on. They are traced if what they come from is."""
    if (t_end is None) == (ts is None):
        raise ValueError("Give exactly one of t_end, the final time, and ts, the times to save.")
    if t_end is not None:
        return _even_times(t0, checks.number(t_end, "t_end", "non-negative"))
    assert ts is not None
    times = cast(np.ndarray, checks.real_array(ts, "ts"))
    if times.ndim != 1:
        raise ValueError(f"ts must be a list of times, but has shape {times.shape}; for one time, use t_end.")
    if is_traced((times, t0)):
        return times
    if (times[1:] <= times[:-1]).any():
        raise ValueError("ts must increase; sort it and drop repeats, with np.unique.")
    if abs(times[0] - t0) <= min(1e-14 * t0, 1e-6 * abs(times[-1] - t0)):  # t0 itself, but for round-off
        times = times[1:]
    if (times <= t0).any():
        raise ValueError(
            f"ts must increase from {t0:.15g} or later, but begins at {times[0]:.15g}; drop the earlier "
            "times, or pass an earlier t0."
        )
    return np.append(t0, times)


def _even_times(t0: Number, t_end: Number) -> np.ndarray:
    if is_traced((t0, t_end)):
        return cast(np.ndarray, jnp.linspace(t0, t_end, _POINTS))
    if t_end < t0:
        raise ValueError(
            f"t_end is {t_end:g}, but the run starts at, or has reached, t = {t0:g}; choose a later end."
        )
    return np.unique(np.linspace(t0, t_end, _POINTS))  # a late clock may not tell them all apart


def _legs(x0: ArrayLike | Run | None, last: Settings) -> Legs | None:
    """Those of the whole run. One that goes on from a loaded run has none."""
    if not isinstance(x0, Run):
        return Legs((last,))
    before = ledger(x0).legs
    if isinstance(before, Legs):
        return Legs((*before.settings, last))
    return None


def _remedy(settings: Settings, steps: Array) -> str:
    if steps >= settings.max_steps:
        return (
            "Raise max_steps, ask for less accuracy, or for a stiff problem pass solver=diffrax.Kvaerno5()."
        )
    if settings.dt is not None:
        return f"dt={settings.dt:g} is too long for {solvers.name_of(settings.solver)} here; leave dt out."
    if settings.may_slide:
        return (
            "Its steps became tiny. The projection on a nonconvex set jumps, and where the field points at a "
            "jump from both sides, the flow has no classical solution; a fixed dt zigzags along the jump. If "
            "the problem is only stiff, pass max_steps= to go on."
        )
    return (
        "Just ahead, the field jumps or is not finite. Pass jumps= if a parameter jumps there; if B does, "
        "give its resolvent and use DRFlow; or step across with a fixed dt."
    )
