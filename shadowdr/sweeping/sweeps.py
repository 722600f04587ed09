"""A grid of runs in one call."""

import math
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import TypedDict

import diffrax
import jax
import numpy as np

from discretizations.driver import blocks
from discretizations.schemes import Scheme
from dynamics.accuracy import ACCURACY, settings_for
from dynamics.engine import checks
from dynamics.engine.rows import row_size
from dynamics.engine.staging import is_eager
from dynamics.engine.types import ArrayLike, ScalarLike
from dynamics.flows import Flow
from dynamics.integration import save_times
from dynamics.method import Method
from dynamics.problems.inclusions import Inclusion
from dynamics.runs import cautions, pacing, status
from dynamics.runs.batches import Summary
from dynamics.runs.recording import RecordFunction
from dynamics.runs.run import Recorded
from shadowdr.analysis.stand_ins import SavedMethod
from shadowdr.display.text_tables import Tabular
from shadowdr.sweeping import chunks, workers
from shadowdr.sweeping.grids import Grid, MemberNumbers, Over, axis_lengths


@dataclass(frozen=True, repr=False, eq=False)
class Outcomes(Tabular):
    """What `sweep` returns. Each array has the grid's axes first, in the order of `axes`.

    - `x`, `z`, `residual`, `t`, `status`: how each member ended. Without `tol`, one that diverged is given
      up to 128 steps earlier.
    - `rate`: the observed factor on the residual, per step for a scheme and per unit of time for a flow. It
      is fitted over the last half to three quarters of the time for which the residual is clear of round-off
      and of the solver's error; NaN if it never is, and then tighter `rtol` and `atol` may help.
    - `time_to_tol`: the `t` at which `tol` was met, which includes `t0`; NaN where it was not.
    - `history`: with `history=True`, x at each saved row, on the axis after the grid's.
    - `recorded`, `recorded_t`: the values of `record=` at those rows, as floats, and their times. A member
      that met `tol` keeps its last value from then on, and one that failed has NaN.
    """

    method: Flow | Scheme | SavedMethod
    problem: Inclusion
    axes: dict
    x: np.ndarray
    residual: np.ndarray
    t: np.ndarray
    status: np.ndarray
    rate: np.ndarray
    time_to_tol: np.ndarray
    history: np.ndarray | None
    z: np.ndarray
    recorded: Recorded | None = None
    recorded_t: np.ndarray | None = None

    def _table(self) -> tuple[str, list[list[str]], list[str]]:
        counts = {name: int((self.status == name).sum()) for name in status.Status}
        title = f"{self.method.name} over {' × '.join(self.axes)}: {' × '.join(map(str, self.t.shape))} runs"
        rows = [[name, f"{count:,}"] for name, count in counts.items() if count]
        return title, [["status", "runs"], *rows], []


def counts_of(grid: Outcomes) -> dict[str, int]:
    """How many values each of the axes has. Starts may take up several axes of the arrays."""
    return axis_lengths(grid.axes, grid.x.size // grid.t.size)


class SweepPlotOptions(TypedDict, total=False):
    """The options of `plots.sweep`."""

    at: Mapping[str, int] | None
    legend: bool


def sweep(
    method: Flow | Scheme,
    problem: Inclusion | Sequence[Inclusion] | None,
    x0: ArrayLike | None = None,
    *,
    over: Over,
    steps: int | None = None,
    t_end: ScalarLike | None = None,
    z0: ArrayLike | None = None,
    x_prev: ArrayLike | None = None,
    tol: ScalarLike | None = None,
    history: bool = False,
    save_every: int = 1,
    rtol: ScalarLike | None = None,
    atol: ScalarLike | None = None,
    solver: diffrax.AbstractSolver | None = None,
    max_steps: int | None = None,
    progress: bool | None = None,
    jumps: ArrayLike | None = None,
    accuracy: ScalarLike = ACCURACY,
    executor: Executor | workers.DaskClient | None = None,
    t0: ScalarLike = 0.0,
    record: RecordFunction | None = None,
) -> Outcomes:
    """Run a flow or a scheme at every point of a grid, in bounded memory, on all cores and devices.

    `over` maps names to values: any numeric parameter of the method, "x0" or "z0" for a list of starts,
    "problem" for a list of problems of one structure, and "seed" for a scheme's seeds. A scheme runs for
    `steps` or until `t_end`, and a flow until `t_end`. Other arguments are those of `iterate` and
    `integrate`. A member that diverges or has NaN in it is flagged and affects no other. Crossing a theorem's
    bound is the point here, so it does not warn.

    `executor` is a Dask client or a `concurrent.futures.Executor` to do the work. It is left running.

    - Each worker compiles once. Dask sends it the problem once; other pools of processes, with each chunk.
    - JAX can hang in a forked process, so a pool that forks after JAX has started is refused. Give
      `ProcessPoolExecutor` the argument `mp_context=multiprocessing.get_context("spawn")`, or use loky.
    - Your code travels by cloudpickle. JAX code keeps the numbers that it read here, and raises an error if
      it would compute anything else on a worker. An exception of yours comes back as itself.
    - NumPy operators and your own ODE solvers take along the variables of your modules, but not files or the
      state of installed packages. Each worker repeats the first runs of the grid, and raises an error if it
      disagrees with this process. That is a spot check. An operator with fresh noise at each call is refused.

    Starts may have several leading axes, if the problem or `x0` shows a start's shape. Sharding over several
    JAX devices is tested on two CPU devices only.
    """
    checks.instance(method, Method, "method", "a scheme or a flow, such as methods.shadow_dr(0.3)")
    if not is_eager():
        raise TypeError(
            "sweep cannot run under a JAX transformation; use jax.vmap over iterate or integrate."
        )
    stepped = isinstance(method, Scheme)
    if (steps is None) == (t_end is None) or (not stepped and t_end is None):
        raise ValueError("Give steps or t_end for a scheme, not both; and t_end for a flow.")
    saves = history or record is not None
    if saves and stepped and steps is None:
        raise ValueError("history and record need the same rows for each member; give steps, not t_end.")
    if max_steps is not None and (saves or stepped):
        raise ValueError("max_steps limits the ODE solver of a flow without history or record; leave it out.")
    workers.check(executor)
    grid = Grid(method, problem, over, x0, z0, x_prev)
    t0 = checks.number(t0, "t0", "non-negative")
    t_end = t0 if t_end is None else save_times(t_end, None, t0)[-1]
    if steps is not None:
        steps = checks.count(steps, "steps")
    every = checks.count(save_every, "save_every", 1)

    member = grid.template.member
    typical = member(MemberNumbers({}, {}, None))
    settings = settings_for(
        typical.problem,
        math.prod(grid.point_shape),
        t_end,
        accuracy=accuracy,
        rtol=rtol,
        atol=atol,
        solver=solver,
        tol=tol,
        max_steps=max_steps,
    )
    first = grid.numbers(np.array(0))
    plan = blocks.planned(member, first, typical, steps, settings, every if saves else None, jumps, t0)
    plan = plan._replace(history=bool(history))
    if record is not None:
        plan = blocks.with_record(plan, member, first, record)
    saved = blocks.SavedRows()
    if saves:
        saved = jax.eval_shape(lambda own: blocks.saved_rows(member(own), plan), first)

    found = _blank_ends(grid, saved)
    chunking = chunks.Chunking.of(grid, row_size(saved))
    trial = chunking.numbers(grid, 0, min(grid.size, chunking.block), devices=1)
    try:
        with workers.hired(executor, chunks.SweepJob(grid.template, plan, trial)) as hired:
            chunks.fill(found, grid, chunking, hired, progress)
    except KeyboardInterrupt:
        raise pacing.Interrupted(_outcomes(method, grid, found)) from None

    if found.lost.any():
        cautions.lost_residual(f"in {found.lost.sum():,} of {grid.size:,} runs", settings.tol)
    failed = np.equal(found.code, status.INNER_SOLVE_FAILED)
    if not stepped:
        failed |= (found.code == status.MAX_STEPS) & (found.t < t_end) & ~found.lost
    if failed.any():
        checks.warn(
            f"A solver failed in {failed.sum():,} of {grid.size:,} runs; see .status, and run one alone for "
            "the remedy."
        )
    return _outcomes(method, grid, found)


def _blank_ends(grid: Grid, saved: blocks.SavedRows) -> Summary:
    """Arrays with a row for each member, as of one that never ran. `saved` has the shapes of its rows."""
    point = jax.ShapeDtypeStruct(grid.point_shape, float)
    number = jax.ShapeDtypeStruct((), float)
    shapes = dict(saved, x=point, z=point, residual=number, t=number, rate=number)
    floats = grid.size * row_size(shapes)
    checks.room_for(floats, f"A sweep of {grid.size:,} runs", "use a smaller grid, or a larger save_every")
    ends = jax.tree.map(lambda v: np.full((grid.size, *v.shape), np.nan), shapes)
    return Summary(**ends, code=np.full(grid.size, status.MAX_STEPS), lost=np.full(grid.size, False))


def _outcomes(method: Flow | Scheme, grid: Grid, found: Summary) -> Outcomes:
    ends = jax.tree.map(lambda values: values.reshape(grid.shape + values.shape[1:]), found)._asdict()
    del ends["lost"]
    code = ends.pop("code")
    return Outcomes(
        method,
        grid.problem,
        grid.axes,
        status=status.names(code),
        time_to_tol=np.where(code == status.CONVERGED, ends["t"], np.nan),
        **ends,
    )
