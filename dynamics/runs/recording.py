"""What a run saves, and how that becomes a result, for both drivers."""

from collections.abc import Callable, Mapping
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dynamics.engine import ArrayLike, Number, Points, checks, foreign, is_eager
from dynamics.engine.rows import take
from dynamics.forms.form import keeping
from dynamics.operators.base import INNER_SOLVE_REMEDY, Operator
from dynamics.operators.counted import is_zero
from dynamics.problems.inclusions import Inclusion
from dynamics.runs import cautions, energies, pacing, status
from dynamics.runs.binding import Binding, Count
from dynamics.runs.run import Ledger, Rows, Run, ledger, sample
from dynamics.runs.states import State, as_written
from dynamics.runs.steppers import Recorder, Trajectory

RecordFunction = Callable[[State], ArrayLike | Mapping[str, ArrayLike]]
WAY_OUT = "It takes the state s, with s.x, s.y, s.z, s.residual and s.t, and must use jax.numpy"


def recorder(record: RecordFunction | None, binding: Binding, held: Points) -> Recorder | None:
    """A user's `record`, traced as a function of t and of points like those `held`."""
    if record is None:
        return None
    checks.instance(record, Callable, "record", "a function of the state, such as lambda s: s.x[0]")

    def read(t: Array, held: Points) -> Array | Points:
        return cast(Array, record(as_written(binding.state(held, t), held)))  # `traced` makes arrays of it

    return foreign.traced(read, "record", foreign.SCALAR, held, returns=None, way_out=WAY_OUT)


def result(
    problem: Inclusion,
    binding: Binding,
    t: np.ndarray,
    path: Trajectory,
    first: Points,
    stats: Mapping[str, Count],
    settings: Mapping[str, Number | str | None],
    work: Mapping[str, Count],
) -> Run:
    """What a loop has left, as a result. Beside a record, it keeps only the `first` points and the last.

    `work` has the evaluations of each operator up to each row, where only the run can tell them.
    """
    form = binding.form
    method = form.method
    if form.is_users:
        method = keeping(form)
    kept = Ledger(columns=cast(Rows, path.rows.columns))
    counts = cast(dict[str, int], stats)
    if is_eager():
        counts = {name: int(count) for name, count in stats.items()}
        terms = binding.problem.terms(form.convention, ())
        zeros = [name for name, (operator, _) in terms.items() if is_zero(operator)]
        kept.free = [name for name in stats if name.removeprefix("resolvent_") in zeros]
        if work:
            kept.work = np.asarray(sum(count * (name not in kept.free) for name, count in work.items()))
    else:
        settings = {}
    code = status.public(path.code)
    if path.rows.recorded is None:
        return Run(
            problem, method, t, cast(Rows, path.rows.held), code, counts, settings=settings, ledger=kept
        )
    stack = np.stack if is_eager() else jnp.stack
    times, states = jax.tree.map(lambda *v: stack(v), (t[0], first), (t[-1], path.end.held))
    return Run(
        problem,
        method,
        times,
        states,
        code,
        counts,
        settings=settings,
        recorded=cast(Rows, path.rows.recorded),
        recorded_t=t,
        ledger=kept,
    )


def conclude(run: Run, binding: Binding, path: Trajectory) -> None:
    """Note in a whole result what users' code was when it ran, and tell the user of an odd ending."""
    kept = ledger(run)
    if binding.form.is_users:
        kept.pins = energies.with_claims(binding, jax.eval_shape(lambda: take(run.states, 0)))
    if not is_eager():
        return
    if binding.form.is_users:
        kept.text = repr(run.method)
    if foreign.is_hosted(binding.problem):
        seen = sample(binding, run)
        if np.array_equal(seen, sample(binding, run), equal_nan=True):  # or else it is stochastic
            kept.sample = seen
    if path.interrupted:
        raise pacing.Interrupted(run)
    if len(run.t) == 1 and not all(np.isfinite(rows).all() for rows in run.states.values()):
        raise ValueError(
            "The start cannot be used: B, or its resolvent, is not finite there. Choose another x0 or z0."
        )
    name = run.method.name
    tol = run.settings["tol"]
    if path.code == status.INNER_SOLVE_FAILED:
        checks.warn(f"{name} stopped at t = {run.t[-1]:g}: an inner solve failed. {INNER_SOLVE_REMEDY}")
    if path.code == status.ROUND_OFF:
        cautions.lost_residual(f"at t = {run.t[-1]:g}", tol)
    if path.code == status.MAX_STEPS and tol is not None:
        for field, value in run.method.parameters.items():
            if isinstance(value, Operator):
                checks.warn(
                    f"tol was not met. It tests for a zero of A + B, and knows nothing of the operator "
                    f"{field} that {name} holds. Make {field} a part of the problem, or leave tol out."
                )
