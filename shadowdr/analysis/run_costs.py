"""How far a run has come at each saved row: in time, steps, evaluations or seconds."""

from collections.abc import Iterable

import numpy as np

from discretizations import reruns
from discretizations.reruns import Unavailable
from dynamics.forms.form import form_of
from dynamics.runs.run import Run, ledger, saved_times, step_numbers

LABELS = dict(
    t="$t$",
    steps="step $k$",
    evaluations="operator evaluations",
    seconds="seconds, interpolated between timed runs",
)


def effort(run: Run, against: str, beside: Iterable[Run]) -> tuple[np.ndarray, str | None]:
    """How far a run has come at each saved row, and anything that the label of such an axis must add.

    A flow's steps are those of the schemes `beside` it.
    """
    is_scheme = form_of(run.method).indexed
    if against == "t":
        return saved_times(run), None
    if against == "seconds":
        return _seconds(run), None
    if against == "evaluations":
        if is_scheme and ledger(run).setup is None:
            return _evaluations(run), "spread evenly over the steps"
        return _evaluations(run), None
    if is_scheme:
        return step_numbers(run), None
    clocks = {
        (float(other.t[0]), form_of(other.method).h) for other in beside if form_of(other.method).indexed
    }
    if [t0 for t0, _ in clocks] != [run.t[0]]:
        raise Unavailable(
            f"{run.method.name} takes no steps of its own, and no schemes with one h and its t0 are beside "
            'it to lend theirs. Plot against "t" or "evaluations".'
        )
    t0, h = clocks.pop()
    return (saved_times(run) - t0) / h, f"flows at $t = {'t_0 + ' if t0 else ''}kh$"


def _evaluations(run: Run) -> np.ndarray:
    work = ledger(run).work
    if not form_of(run.method).indexed:
        if work is None:
            raise Unavailable(
                f"{run.method.name} has no count of evaluations at each time. That takes an explicit "
                "Runge–Kutta solver and an equation with no inner solve, outside jax.jit and vmap. Plot "
                'against "t" or "seconds".'
            )
        return work
    ks = step_numbers(run)
    known = np.full(len(ks), ledger(run).setup or 0)
    if work is not None:
        known = known + work
    # Outside inner loops, every step of a scheme costs the same.
    steps = int(run.stats["steps"])
    total = sum(int(count) for name, count in run.stats.items() if name not in ("steps", *ledger(run).free))
    rest = total - known[-1]
    return known + rest / (steps or 1) * ks


def _seconds(run: Run) -> np.ndarray:
    rows, seconds = reruns.timings(run)
    try:
        work = _evaluations(run)
    except Unavailable:
        work = saved_times(run)
    return np.interp(work, work[[0, *rows]], [0, *seconds])
