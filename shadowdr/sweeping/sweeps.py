"""A grid of runs in one call."""

import math
import os
import time
from collections import deque
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, TypedDict

import jax
import numpy as np
from jax.sharding import PartitionSpec

from discretizations.driver import batches, conventions, stepping
from discretizations.schemes import Scheme
from dynamics.engine import checks, entries, foreign
from dynamics.engine.rows import map_first, take
from dynamics.engine.staging import compiled, is_eager
from dynamics.flows import Flow
from dynamics.integration import TOLERANCE, read_settings, save_times
from dynamics.methods import Method
from dynamics.runs import cautions, pacing, status
from dynamics.runs.ode import stepping as flowing
from dynamics.runs.ode import switching
from dynamics.runs.states import state_of
from shadowdr.sweeping.grids import Grid, Template
from shadowdr.tables import Tabular

_CHUNK_SECONDS = 0.2
_BLOCKS = 16  # in one compiled call, at most


@dataclass(frozen=True, repr=False, eq=False)
class Outcomes(Tabular):
    """What `sweep` returns. Each array has the grid's axes first, in the order of `axes`.

    - `x`, `residual`, `t`, `status`: how each member ended. One that diverged is given shortly before.
    - `rate`: the observed factor on the residual, per step for a scheme and per unit of time for a flow. It
      is fitted over the last half to three quarters of the time for which the residual is clear of round-off
      and of the solver's error; NaN if it never is.
    - `time_to_tol`: the time at which `tol` was met, and NaN where it was not.
    - `history`: with `history=True`, x at each saved row, on the axis after the grid's.
    """

    method: Any
    problem: Any
    axes: dict[str, Any]
    x: np.ndarray
    residual: np.ndarray
    t: np.ndarray
    status: np.ndarray
    rate: np.ndarray
    time_to_tol: np.ndarray
    history: np.ndarray | None

    def _table(self) -> tuple[str, list[list[str]], list[str]]:
        counts = {name: int((self.status == name).sum()) for name in status.Status}
        title = f"{self.method.name} over {' × '.join(self.axes)}: {' × '.join(map(str, self.t.shape))} runs"
        return title, [["status", "runs"], *([name, f"{n:,}"] for name, n in counts.items() if n)], []


class View(TypedDict, total=False):
    at: Mapping[str, int] | None
    legend: bool


def sweep(
    method: Any,
    problem: Any,
    x0: Any = None,
    *,
    over: Mapping[str, Any],
    steps: int | None = None,
    t_end: float | None = None,
    z0: Any = None,
    x_prev: Any = None,
    tol: float | None = None,
    history: bool = False,
    save_every: int = 1,
    rtol: float = TOLERANCE,
    atol: float = TOLERANCE,
    solver: Any = None,
    max_steps: int | None = None,
    progress: bool | None = None,
    jumps: Any = None,
) -> Outcomes:
    """Run a flow or a scheme at every point of a grid, in bounded memory, on all cores and devices.

    `over` maps names to values: any numeric parameter of the method, "x0" or "z0" for a list of starts, and
    "problem" for a list of problems of one structure. A scheme runs for `steps` or until `t_end`, and a flow
    until `t_end`. Other arguments are those of `iterate` and `integrate`. A member that diverges or has NaN
    in it is flagged and affects no other. Crossing a theorem's bound is the point here, so it does not warn.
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
    grid = Grid(method, problem, x0, z0, over, x_prev=x_prev)
    t_end = None if t_end is None else checks.number(t_end, "t_end", "non-negative")
    settings = read_settings(t_end, tol, rtol, atol, solver, None, max_steps)
    steps, every = (
        None if steps is None else checks.count(steps, "steps"),
        checks.count(save_every, "save_every", 1),
    )
    method._check_schedules(t_end if steps is None else steps * method._h)
    _screen(method, grid)
    if not stepped:
        stops = switching.stops(method, grid.problem, save_times(t_end, None), jumps, None)
        settings = settings._replace(stops=stops)
    elif jumps is not None:
        raise ValueError("jumps is for the ODE solver of a flow; leave it out for a scheme.")
    rows = (-(-steps // every) + 1 if steps is not None else 501) if history else 0
    total, size = math.prod(grid.shape), math.prod(grid.point_shape)
    checks.room_for(
        total * (size * (1 + rows) + 6),
        f"A sweep of {total:,} runs",
        "use a smaller grid, or a larger save_every",
    )

    found = dict(x=np.full((total, *grid.point_shape), np.nan), code=np.full(total, status.MAX_STEPS))
    found |= {name: np.full(total, np.nan) for name in ("residual", "t", "rate")}
    found |= dict(history=np.full((total, rows, *grid.point_shape), np.nan)) if history else {}
    block = (
        1
        if foreign.is_hosted(grid.problem)
        else 2 ** int(np.clip(np.log2(min(2**12 / size, 2**21 / (size * rows + 1))), 0, 8))
    )
    plan = np.int64(steps) if steps is not None else None, settings, (steps, every) if history else None
    completed = _in_chunks(grid, plan, block, found, progress)

    arrays: dict[str, Any] = {
        name: values.reshape(grid.shape + values.shape[1:]) for name, values in found.items()
    }
    code, arrays["history"] = arrays.pop("code"), arrays.get("history")
    reached = np.where(code == status.CONVERGED, arrays["t"], np.nan)
    result = Outcomes(
        method,
        grid.problem,
        grid.axes,
        status=status.names(code),
        time_to_tol=reached,
        **arrays,
    )
    if not completed:
        raise pacing.Interrupted(result)
    stalled = (code == status.MAX_STEPS) & (arrays["t"] < t_end) if not stepped else False
    if failed := int(((code == status.INNER_SOLVE_FAILED) | stalled).sum()):
        checks.warn(
            f"A solver failed in {failed:,} of {total:,} runs; see .status, and run one alone for the remedy."
        )
    return result


def _screen(method: Any, grid: Grid) -> None:
    """Look for the slips that a user's own method can hold, as a single run does."""
    problem, flow = grid.problem, getattr(method, "flow", method)
    if isinstance(flow, Flow):
        cautions.ignored_operators(method, problem, flow._ignored(), grid.point_shape)
    elif conventions.is_users(method):
        method, given = method._fitted(problem), grid.template.start
        system, start = stepping.prepare(method, problem.A, problem.B, given, None, False)
        conventions.check(method, problem, given, system, start, 0)


def _in_chunks(
    grid: Grid, plan: Any, block: int, found: dict[str, np.ndarray], progress: bool | None
) -> bool:
    """Fill `found`. False on Ctrl-C, which leaves the rest NaN."""
    total, devices = len(found["t"]), len(jax.devices())
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    threads = 1 if devices > 1 or foreign.is_hosted(grid.problem) else cores
    most = _BLOCKS if "history" not in found and found["x"][0].size <= 2**12 else 1

    def run(first: int, blocks: int) -> float:
        began, count = time.perf_counter(), min(total - first, devices * blocks * block)
        places = np.arange(devices * most * block).reshape(most, devices, block).swapaxes(0, 1)
        numbers = grid.numbers(first + np.minimum(places, count - 1))
        out = _chunk(grid.template, plan, numbers, np.int64(blocks), devices)
        for name, values in found.items():
            values[first : first + count] = (
                np.asarray(out[name]).swapaxes(0, 1)[:blocks].reshape(-1, *values.shape[1:])[:count]
            )
        return (time.perf_counter() - began) / blocks

    pool, waiting, first, seconds = ThreadPoolExecutor(threads), deque(), 0, None  # type: ignore[var-annotated]
    try:
        with foreign.host_errors(), pacing.bar(progress, total, "run") as show:
            while first < total or waiting:
                # The first chunk goes alone, so that only one thread compiles.
                while first < total and len(waiting) < (2 * threads if seconds else 1):
                    fair = -(-(total - first) // (devices * block * threads))
                    blocks = int(np.clip(_CHUNK_SECONDS / seconds, 1, min(most, fair))) if seconds else 1
                    waiting.append(
                        (pool.submit(run, first, blocks), first := first + devices * blocks * block)
                    )
                future, reached = waiting.popleft()
                seconds = future.result()
                show(min(reached, total))
    except KeyboardInterrupt:
        return False
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    return True


@compiled
def _chunk(template: Template, plan: Any, numbers: Any, blocks: Any, devices: int) -> Any:
    """Run the first `blocks` blocks on each device. `numbers` has the axes device, block, member."""

    def on_device(template: Template, numbers: Any) -> Any:
        block = jax.jit(lambda numbers: _block(template, plan, numbers))  # so that it is traced only once
        return take(map_first(block, take(numbers, 0), blocks), None)

    if devices == 1:
        return on_device(template, numbers)
    spec, mesh = PartitionSpec("device"), jax.sharding.Mesh(np.array(jax.devices()), ("device",))
    return jax.shard_map(
        lambda n: on_device(template, n), mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False
    )(numbers)


def _block(template: Template, plan: Any, numbers: Any) -> dict[str, Any]:
    steps, settings, history = plan
    tiny = all(point.size <= entries.TINY for point in template.start.values())
    batch = batches.Batch(jax.tree.map(lambda v: jax.numpy.moveaxis(v, 0, -1), numbers), tiny)
    stepped = isinstance(template.method, Scheme)
    if stepped:
        out = batches.run_schemes(template.member, batch, steps, settings.t_end, settings.tol)
    else:
        out = batches.run_flows(template.member, batch, settings)
    out = jax.tree.map(lambda v: jax.numpy.moveaxis(v, -1, 0), out)

    def path(numbers: Any) -> Any:
        method, A, B, start = template.member(numbers)
        stops = settings.tol is not None

        def x(t: Any, held: Any) -> Any:
            return state_of(A, B, method, held, t).x

        if stepped:
            system, carry = stepping.prepare(method, A, B, start, None, stops)
            return stepping.scan(system, x, carry, settings.tol, *history)[2]
        flowed = flowing.prepare(method, A, B, start, settings, 0.0, False)[0]
        ts = settings.t_end * np.linspace(0, 1, 501)
        return flowing.solve(flowed, settings._replace(max_steps=np.inf), x, ts, None)[1]

    return out | (dict(history=jax.vmap(path)(numbers)) if history else {})
