"""What only a second run can tell: the running mean between saved rows, and the time that a run takes."""

import dataclasses
import weakref
from time import perf_counter
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from discretizations.driver import stepping
from discretizations.driver.scheme_stepper import SchemeStepper, Span
from discretizations.driver.stepping import Origin, Step
from discretizations.schemes import shifted
from dynamics import systems
from dynamics.accuracy import Refinement
from dynamics.engine import Number, Points, checks, compiled, foreign, hoist
from dynamics.engine.rows import row_size, take
from dynamics.forms.form import form_of
from dynamics.runs.binding import Binding
from dynamics.runs.ode import control
from dynamics.runs.ode.flow_stepper import FlowStepper
from dynamics.runs.run import Rows, Run, binding_of, ledger, saved_times, step_numbers
from dynamics.runs.steppers import Path

_SUM = "Σx"  # no point of a method can have this name
_sums: weakref.WeakKeyDictionary[Run, np.ndarray] = weakref.WeakKeyDictionary()
_timings: weakref.WeakKeyDictionary[Run, tuple[np.ndarray, np.ndarray]] = weakref.WeakKeyDictionary()


class Unavailable(ValueError):
    """A run does not hold what is asked of it."""


def _own(held: Points) -> Points:
    return {name: point for name, point in held.items() if name != _SUM}


@compiled
def _summing(scheme: Binding, held: Points, origin: Origin) -> tuple[stepping.System, stepping.Carry]:
    """The scheme, with one more point that adds up its iterates."""
    system, start = stepping.system_of(scheme, held, origin, False)

    def step(k: Array, held: Points) -> Step:
        new = system.step(k, _own(held)).new
        x = scheme.state(shifted(new.points, _own(held)), system.time(k + 1)).x
        return Step(dataclasses.replace(new, points=new.points | {_SUM: held[_SUM] + x}), None)

    first = start.held | {_SUM: jnp.zeros_like(scheme.state(start.held, system.t0).x)}
    return dataclasses.replace(system, step=hoist(step, start.k, first)), start._replace(held=first)


@compiled
def _integrating(
    flow: Binding, held: Points, settings: control.Settings, t0: Number
) -> tuple[control.FlowSystem, control.FlowCarry]:
    """The flow, with one more point whose velocity is x."""
    system, _ = systems.system_of(flow, held, settings, t0)

    def field(t: Number, held: Points) -> Points:
        return system.field(t, _own(held)) | {_SUM: flow.state(_own(held), t).x}

    first = system.first | {_SUM: jnp.zeros_like(flow.state(system.first, t0).x)}
    longer = dataclasses.replace(system, field=hoist(field, t0, first), first=first)
    return longer, control.begin(longer, settings)


def _points(rows: Rows, index: int) -> Points:
    return jax.device_put(take(rows, index))


def _rows(path: Path) -> Rows:
    if path.interrupted:
        raise KeyboardInterrupt
    return cast(Rows, path.rows.values)


@foreign.host_errors()
def _again(run: Run, rows: np.ndarray, summed: bool) -> Rows:
    """The held points at some saved rows after the first, from a new run that ends at the last of them."""
    method, legs, old = form_of(run.method), ledger(run).estimate, binding_of(run)
    t0, held = float(run.t[0]), _points(run.states, 0)
    if method.indexed:
        scheme, origin = Binding(method, old.problem, old.pins), Origin(t0, 0.0, np.inf)
        ks = step_numbers(run)[rows].astype(int)
        span = Span(0, int(ks[-1]), int(np.gcd.reduce(ks[:-1]) or ks[-1]))
        system, start = (
            _summing(scheme, held, origin) if summed else stepping.prepare(scheme, held, origin, False)
        )
        path = SchemeStepper(system, np.int64(span.last), None).in_pieces(start, span, False)
        return take(_rows(path), np.searchsorted(path.marks, ks[ks <= path.marks[-1]]))
    assert not method.indexed and isinstance(legs, Refinement)
    flow, wanted = Binding(method, old.problem, old.pins), saved_times(run)[rows]
    parts, before = list[Rows](), 0.0
    for leg in legs.legs:  # a continued run may have changed its solver
        leg = leg._replace(tol=None, max_steps=np.inf, t_end=float(min(leg.t_end, wanted[-1])))
        if leg.t_end <= t0:
            continue
        due = wanted[(t0 < wanted) & (wanted <= leg.t_end)]
        system, start = (_integrating if summed else systems.prepare)(flow, held, leg, t0)
        found = _rows(FlowStepper(system, leg).in_pieces(start, np.unique([t0, *due, leg.t_end]), False))
        if summed:
            found[_SUM] += before
            before = found[_SUM][-1]
        parts.append(take(found, slice(1, len(due) + 1)))
        t0, held = float(leg.t_end), _own(_points(found, -1))
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _can_repeat(run: Run) -> bool:
    return form_of(run.method).indexed or isinstance(ledger(run).estimate, Refinement)


def means(run: Run) -> np.ndarray:
    """At each saved time, (x₁ + … + x_k)/k, or a flow's average of x since its start. Row 0 is the start."""
    t, indexed = saved_times(run), form_of(run.method).indexed
    if len(t) == 1:
        return run.x[:1]
    if indexed and run.recorded is None and len(t) == run.stats["steps"] + 1:
        sums = np.cumsum(run.x[1:], axis=0)
    else:
        sums = _sums[run] = _sums[run] if run in _sums else _summed_again(run)
    weights = step_numbers(run) if indexed else t - t[0]
    return np.concatenate([run.x[:1], (sums.T / weights[1:]).T])


def _summed_again(run: Run) -> np.ndarray:
    name, count = run.method.name, len(saved_times(run))
    every_step = "Run it with save_every=1 and without record=."
    if not _can_repeat(run):
        remedy = every_step if form_of(run.method).indexed else "Integrate it anew, outside jax.jit and vmap."
        raise Unavailable(
            f"The mean of {name} needs x between saved rows, and this result cannot be run again. {remedy}"
        )
    first = take(run.states, 0)
    checks.room_for(count * (row_size(first) + run.x[0].size), f"The mean of {name}", "save fewer rows")
    found = _again(run, np.arange(1, count), summed=True)
    # A flow takes other steps now, so it agrees only as far as it is accurate.
    allowed = (1e-6 if form_of(run.method).indexed else 1e-3) * max(
        np.abs(v).max() for v in run.states.values()
    )
    if len(found[_SUM]) < count - 1 or any(
        np.abs(found[n][-1] - run.states[n][-1]).max() > allowed for n in first
    ):
        remedy = every_step if form_of(run.method).indexed else "Integrate it more accurately, or less far."
        raise Unavailable(
            f"{name} was run again for its mean, and ended elsewhere: it may be random or chaotic. {remedy}"
        )
    return found[_SUM]


def timings(run: Run) -> tuple[np.ndarray, np.ndarray]:
    """Some saved rows after the first, each about three times as far as the last, and the seconds to each.

    Each is timed by a compiled run from the start that keeps nothing on the way. Other work on the machine
    only adds time, so a short run is repeated, and the least time counts.
    """
    if not _can_repeat(run):
        raise Unavailable(
            f"Seconds are measured by running {run.method.name} again, which this result cannot do. Run it "
            "anew, outside jax.jit and vmap."
        )
    if run not in _timings:
        elapsed = saved_times(run) - run.t[0]
        rows = np.unique(np.searchsorted(elapsed, elapsed[-1] / 3.0 ** np.arange(20)))
        rows = rows[rows > 0]
        seconds = np.array([_timed(run, row) for row in rows])
        sound = seconds <= np.minimum.accumulate(seconds[::-1])[::-1]  # or a longer run took less time
        _timings[run] = rows[sound], seconds[sound]
    return _timings[run]


def _timed(run: Run, row: int) -> float:
    """The least of a few timings, after a run to the first row has compiled all that they need."""
    seconds = list[float]()
    for rows in [1, row, row, row, row, row]:
        began = perf_counter()
        _again(run, np.array([rows]), summed=False)
        seconds.append(perf_counter() - began)
        if sum(seconds[1:]) > 0.2:
            break
    return min(seconds[1:])
