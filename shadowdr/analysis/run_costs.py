"""How far a run has come at each saved row: in time, steps, evaluations or seconds."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from discretizations import reruns
from discretizations.reruns import Unavailable
from dynamics.runs.run import Run, ledger, saved_times, step_numbers
from dynamics.runs.specs import spec

LABELS = dict(
    t="$t$",
    steps="step $k$",
    evaluations="operator evaluations",
    seconds="seconds, interpolated between timed runs",
)


class Effort(NamedTuple):
    values: np.ndarray
    caveat: str | None = None  # what the axis must add


def effort(run: Run, against: str, beside: Iterable[Run]) -> Effort:
    """A flow's steps are those of the schemes `beside` it."""
    if against == "t":
        return Effort(saved_times(run))
    if against == "steps":
        return Effort(step_numbers(run)) if spec(run.method).indexed else _in_steps_of(beside, run)
    return _evaluations(run) if against == "evaluations" else _seconds(run)


def _in_steps_of(runs: Iterable[Run], flow: Run) -> Effort:
    clocks = {(float(run.t[0]), spec(run.method).h) for run in runs if spec(run.method).indexed}
    if len(clocks) != 1 or min(clocks)[0] != flow.t[0]:
        raise Unavailable(
            f"{flow.method.name} takes no steps of its own, and no schemes with one h and its t0 are beside "
            'it to lend theirs. Plot against "t" or "evaluations".'
        )
    ((t0, h),) = clocks
    return Effort((saved_times(flow) - t0) / h, f"flows at $t = {'t_0 + ' if t0 else ''}kh$")


def _evaluations(run: Run) -> Effort:
    """Outside inner loops, every step of a scheme costs the same."""
    work, setup, steps = ledger(run).work, ledger(run).setup, int(run.stats["steps"])
    if not spec(run.method).indexed:
        if work is None:
            raise Unavailable(
                f"{run.method.name} has no count of evaluations at each time. That takes an explicit "
                "Runge–Kutta solver and an equation with no inner solve, outside jax.jit and vmap. Plot "
                'against "t" or "seconds".'
            )
        return Effort(work)
    ks = step_numbers(run)
    looped = np.zeros(len(ks)) if work is None else work
    stepped = sum(map(int, run.stats.values())) - steps - looped[-1] - (setup or 0)
    counts = (setup or 0) + looped + stepped / (steps or 1) * ks
    return Effort(counts, "spread evenly over the steps" if setup is None else None)


def _seconds(run: Run) -> Effort:
    rows, seconds = reruns.timings(run)
    counted = spec(run.method).indexed or ledger(run).work is not None
    work = _evaluations(run).values if counted else saved_times(run)
    return Effort(np.interp(work, np.append(work[0], work[rows]), np.append(0.0, seconds)))
