"""A grid of runs in one call."""

import math
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, TypedDict

import diffrax
import numpy as np

from discretizations.driver import blocks
from discretizations.schemes import Scheme
from dynamics.accuracy import ACCURACY, SolverOptions, settings_for
from dynamics.engine import checks
from dynamics.engine.staging import is_eager
from dynamics.engine.types import ArrayLike, ScalarLike
from dynamics.flows import Flow
from dynamics.integration import save_times
from dynamics.method import Method
from dynamics.problems.inclusions import Inclusion
from dynamics.runs import cautions, pacing, status
from shadowdr.analysis.stand_ins import SavedMethod
from shadowdr.display.tables import Tabular
from shadowdr.sweeping import chunks, workers
from shadowdr.sweeping.grids import Grid, Numbers, Over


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
    """

    method: Flow | Scheme | SavedMethod
    problem: Inclusion
    axes: dict[str, Any]
    x: np.ndarray
    residual: np.ndarray
    t: np.ndarray
    status: np.ndarray
    rate: np.ndarray
    time_to_tol: np.ndarray
    history: np.ndarray | None
    z: np.ndarray

    def _table(self) -> tuple[str, list[list[str]], list[str]]:
        counts = {name: int((self.status == name).sum()) for name in status.Status}
        title = f"{self.method.name} over {' × '.join(self.axes)}: {' × '.join(map(str, self.t.shape))} runs"
        return title, [["status", "runs"], *([name, f"{n:,}"] for name, n in counts.items() if n)], []


def counts_of(grid: Outcomes) -> dict[str, int]:
    """How many values each of the axes has. Starts may take up several axes of the arrays."""
    size = grid.x.size // grid.t.size
    return {name: np.size(v) // size if name in ("x0", "z0") else len(v) for name, v in grid.axes.items()}


class View(TypedDict, total=False):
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
    executor: Executor | workers.Client | None = None,
    t0: ScalarLike = 0.0,
) -> Outcomes:
    """Run a flow or a scheme at every point of a grid, in bounded memory, on all cores and devices.

    `over` maps names to values: any numeric parameter of the method, "x0" or "z0" for a list of starts, and
    "problem" for a list of problems of one structure. A scheme runs for `steps` or until `t_end`, and a flow
    until `t_end`. Other arguments are those of `iterate` and `integrate`. A member that diverges or has NaN
    in it is flagged and affects no other. Crossing a theorem's bound is the point here, so it does not warn.

    `executor` is a Dask client or a `concurrent.futures.Executor` to do the work. It is left running.

    - Each worker compiles once. Dask sends it the problem once; other pools of processes, with each chunk.
    - JAX can hang in a forked process, so a pool that forks is refused. Give `ProcessPoolExecutor` the
      argument `mp_context=multiprocessing.get_context("spawn")`, or use loky.
    - Your code travels by cloudpickle. JAX code keeps the numbers that it read here, and raises an error if
      it would compute anything else on a worker. An exception of yours comes back as itself.
    - NumPy operators and your own ODE solvers take along the variables of your modules, but not files or the
      state of installed packages. Each worker repeats the first runs of the grid, and raises an error if it
      disagrees with this process. That is a spot check. An operator with fresh noise at each call is refused.

    Starts may have several leading axes, if the problem or `x0` shows a start's shape. Sharding over several
    JAX devices is tested on two CPU devices only.
    """
    checks.instance(method, Method, "method", "a scheme or a flow, such as methods.shadow_dr(0.3)")
    stepped = isinstance(method, Scheme)
    if not is_eager():
        raise TypeError(
            "sweep cannot run under a JAX transformation; use jax.vmap over iterate or integrate."
        )
    if (steps is None) == (t_end is None) or (not stepped and t_end is None):
        raise ValueError("Give steps or t_end for a scheme, not both; and t_end for a flow.")
    if history and stepped and steps is None:
        raise ValueError("history needs the same number of rows for each member; give steps, not t_end.")
    if max_steps is not None and (history or stepped):
        raise ValueError("max_steps limits the ODE solver of a flow without history; leave it out here.")
    workers.check(executor)
    grid = Grid(method, problem, over, x0, z0, x_prev)
    t0 = checks.number(t0, "t0", "non-negative")
    t_end = t0 if t_end is None else save_times(t_end, None, t0)[-1]
    steps = None if steps is None else checks.count(steps, "steps")
    every = checks.count(save_every, "save_every", 1)
    member, first = grid.template.member, grid.numbers(np.array(0))
    typical = member(Numbers({}, {}, None))
    wishes = SolverOptions(accuracy, rtol, atol, solver, None, tol, max_steps)
    settings = settings_for(wishes, typical.problem, math.prod(grid.point_shape), t_end)
    plan = blocks.planned(member, first, typical, steps, settings, every if history else None, jumps, t0)
    rows = (-(-steps // every) + 1 if steps is not None else 501) if history else 0
    total, remedy = math.prod(grid.shape), "use a smaller grid, or a larger save_every"
    checks.room_for(
        total * (math.prod(grid.point_shape) * (2 + rows) + 6), f"A sweep of {total:,} runs", remedy
    )

    shapes = dict(x=grid.point_shape, z=grid.point_shape, residual=(), t=(), rate=())
    if history:
        shapes["history"] = rows, *grid.point_shape
    found = {name: np.full((total, *shape), np.nan) for name, shape in shapes.items()}
    found["code"] = np.full(total, status.MAX_STEPS)
    found["lost"] = np.full(total, False)
    cut, completed = chunks.Cut.of(grid, rows), True
    job = chunks.Job(grid.template, plan, cut.numbers(grid, 0, min(total, cut.block), 1))
    try:
        with workers.crew(executor, job) as crew:
            chunks.fill(found, grid, cut, crew, progress)
    except KeyboardInterrupt:
        completed = False

    found = {name: values.reshape(grid.shape + values.shape[1:]) for name, values in found.items()}
    code, paths, t = found.pop("code"), found.pop("history", None), found["t"]
    lost = found.pop("lost")
    ends = dict(status=status.names(code), time_to_tol=np.where(code == status.CONVERGED, t, np.nan))
    result = Outcomes(method, grid.problem, grid.axes, history=paths, **found, **ends)
    if not completed:
        raise pacing.Interrupted(result)
    if lost.any():
        cautions.lost_residual(f"in {lost.sum():,} of {total:,} runs", settings.tol)
    stalled = (code == status.MAX_STEPS) & (t < t_end) & ~lost if not stepped else False
    if failed := int(((code == status.INNER_SOLVE_FAILED) | stalled).sum()):
        checks.warn(
            f"A solver failed in {failed:,} of {total:,} runs; see .status, and run one alone for the remedy."
        )
    return result
