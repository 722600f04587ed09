"""What only a second run can tell: the running mean between saved rows, and the time that a run takes."""

import dataclasses
import weakref
from time import perf_counter

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from discretizations.driver import stepping
from discretizations.driver.scheme_stepper import SchemeStepper, Span
from discretizations.driver.stepping import Origin, SchemeCarry, SchemeSystem, Step
from discretizations.schemes import shifted
from dynamics import ode_setup
from dynamics.accuracy import Legs
from dynamics.engine import Number, Points, checks, compiled, foreign, hoist
from dynamics.engine.rows import row_size, take
from dynamics.forms.form import form_of
from dynamics.runs.binding import Binding
from dynamics.runs.ode import control
from dynamics.runs.ode.control import FlowCarry, FlowSystem, Settings
from dynamics.runs.run import Rows, Run, binding_of, is_loaded, ledger, saved_times, step_numbers

_SUM = "Σx"  # no point of a method can have this name
_sums: weakref.WeakKeyDictionary[Run, np.ndarray] = weakref.WeakKeyDictionary()
_timings: weakref.WeakKeyDictionary[Run, tuple[np.ndarray, np.ndarray]] = weakref.WeakKeyDictionary()


class Unavailable(ValueError):
    """A run does not hold what is asked of it."""


def _own(held: Points) -> Points:
    return {name: point for name, point in held.items() if name != _SUM}


@compiled
def _summing(
    scheme: Binding, held: Points, origin: Origin, has_tol: bool
) -> tuple[SchemeSystem, SchemeCarry]:
    """The scheme, with one more point that adds up its iterates."""
    system, start = stepping.system_of(scheme, held, origin, has_tol)

    def step(k: Array, held: Points) -> Step:
        new = system.step(k, _own(held)).new
        x = scheme.state(shifted(new.points, _own(held)), system.time(k + 1)).x
        return Step(dataclasses.replace(new, points=new.points | {_SUM: held[_SUM] + x}), None)

    first = start.held | {_SUM: jnp.zeros_like(scheme.state(start.held, system.t0).x)}
    return dataclasses.replace(system, step=hoist(step, start.k, first)), start._replace(held=first)


@compiled
def _integrating(flow: Binding, held: Points, settings: Settings, t0: Number) -> tuple[FlowSystem, FlowCarry]:
    """The flow, with one more point whose velocity is x."""
    system, _ = ode_setup.system_of(flow, _own(held), settings, t0)

    def field(t: Number, held: Points) -> Points:
        return system.field(t, _own(held)) | {_SUM: flow.state(_own(held), t).x}

    first = system.first | {_SUM: held.get(_SUM, 0.0) + jnp.zeros_like(flow.state(system.first, t0).x)}
    longer = dataclasses.replace(system, field=hoist(field, t0, first), first=first)
    return longer, control.begin(longer, settings)


@foreign.host_errors()
def _again(run: Run, rows: np.ndarray, summed: bool) -> Rows:
    """The held points at some saved rows after the first, from a new run that ends at the last of them."""
    legs = ledger(run).legs
    if isinstance(legs, Legs):
        return legs.rerun(run, saved_times(run)[rows], _integrating if summed else ode_setup.prepare)
    ks = step_numbers(run)[rows].astype(int)
    span = Span(0, int(ks[-1]), int(np.gcd.reduce(ks[:-1]) or ks[-1]))
    prepare = _summing if summed else stepping.prepare
    held = jax.device_put(take(run.states, 0))
    system, start = prepare(binding_of(run), held, Origin(float(run.t[0]), 0.0, np.inf), False)
    path = SchemeStepper(system, np.int64(span.last), None).in_pieces(start, span, False)
    return take(path.states(), np.isin(path.marks, ks))


def _can_repeat(run: Run) -> bool:
    if form_of(run.method).indexed:
        return not is_loaded(run)
    return ledger(run).legs is not None


def means(run: Run) -> np.ndarray:
    """At each saved time, (x₁ + … + x_k)/k, or a flow's average of x since its start. Row 0 is the start."""
    t = saved_times(run)
    if len(t) == 1:
        return run.x[:1]
    indexed = form_of(run.method).indexed
    weights = t - t[0]
    if indexed:
        weights = step_numbers(run)
    if indexed and run.recorded is None and len(t) == run.stats["steps"] + 1:
        sums = np.cumsum(run.x[1:], axis=0)
    else:
        if run not in _sums:
            _sums[run] = _summed_again(run, indexed)
        sums = _sums[run]
    return np.concatenate([run.x[:1], (sums.T / weights[1:]).T])


def _summed_again(run: Run, indexed: bool) -> np.ndarray:
    """The sum or the integral of x up to each saved row after the first."""
    if indexed:
        agreement = 1e-6
        to_repeat = to_agree = "Run it with save_every=1 and without record=."
    else:
        agreement = 1e-3  # a flow takes other steps now, so it agrees only as far as it is accurate
        to_repeat = "Integrate it anew, outside jax.jit and vmap."
        to_agree = "Integrate it more accurately, or less far."
    name = run.method.name
    if not _can_repeat(run):
        raise Unavailable(
            f"The mean of {name} needs x between saved rows, and this result cannot be run again. {to_repeat}"
        )
    count = len(saved_times(run))
    last = take(run.states, -1)
    checks.room_for(count * (row_size(last) + run.x[0].size), f"The mean of {name}", "save fewer rows")
    found = _again(run, np.arange(1, count), summed=True)
    allowed = agreement * max(np.abs(rows).max() for rows in run.states.values() if rows.dtype == float)
    if len(found[_SUM]) < count - 1 or any(np.abs(found[n][-1] - last[n]).max() > allowed for n in last):
        raise Unavailable(
            f"{name} was run again for its mean, and ended elsewhere: it may be random or chaotic. {to_agree}"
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
