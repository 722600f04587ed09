"""Sharing the members of a sweep among cores and devices, in chunks that leave Ctrl-C heard."""

import math
import os
import time
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from discretizations.driver.blocks import Plan, run_block
from discretizations.schemes import Scheme
from dynamics.engine import foreign
from dynamics.engine.rows import map_first, take
from dynamics.engine.staging import compiled
from dynamics.runs import pacing
from dynamics.runs.batches import Summary
from shadowdr.sweeping.grids import Grid, Numbers, Template

_CHUNK_SECONDS = 0.2
_BLOCKS = 16  # in one compiled call, at most


def fill(found: dict[str, np.ndarray], grid: Grid, plan: Plan, rows: int, progress: bool | None) -> bool:
    """Run the grid, keeping `rows` of each history. False on Ctrl-C, which leaves the rest as it was."""
    total, size, devices = math.prod(grid.shape), math.prod(grid.point_shape), len(jax.devices())
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    hosted = foreign.is_hosted(grid.problem)
    threads = 1 if devices > 1 or hosted else cores
    block = 1 if hosted else 2 ** int(np.clip(np.log2(min(2**12 / size, 2**21 / (size * rows + 1))), 0, 8))
    most = _BLOCKS if not rows and size <= 2**12 else 1

    def run(first: int, blocks: int) -> float:
        began, count = time.perf_counter(), min(total - first, devices * blocks * block)
        places = np.arange(devices * most * block).reshape(most, devices, block).swapaxes(0, 1)
        numbers = grid.numbers(first + np.minimum(places, count - 1))
        out = _chunk(grid.template, plan, numbers, np.array(blocks), devices)
        for name, values in found.items():
            in_order = np.asarray(getattr(out, name)).swapaxes(0, 1)[:blocks]
            values[first : first + count] = in_order.reshape(-1, *values.shape[1:])[:count]
        return (time.perf_counter() - began) / blocks

    pool, first, seconds = ThreadPoolExecutor(threads), 0, None
    waiting: deque[tuple[Future[float], int]] = deque()
    try:
        with foreign.host_errors(), pacing.bar(progress, total, "run") as show:
            while first < total or waiting:
                # The first chunk goes alone, so that only one thread compiles.
                while first < total and len(waiting) < (2 * threads if seconds else 1):
                    fair = -(-(total - first) // (devices * block * threads))
                    blocks = int(np.clip(_CHUNK_SECONDS / seconds, 1, min(most, fair))) if seconds else 1
                    future = pool.submit(run, first, blocks)
                    first += devices * blocks * block
                    waiting.append((future, first))
                future, reached = waiting.popleft()
                seconds = future.result()
                show(min(reached, total))
    except KeyboardInterrupt:
        return False
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    return True


@compiled
def _chunk(template: Template, plan: Plan, numbers: Numbers, blocks: np.ndarray, devices: int) -> Summary:
    """Run the first `blocks` blocks on each device. `numbers` has the axes device, block, member."""
    size, stepped = next(iter(template.start.values())).size, isinstance(template.method, Scheme)
    block = jax.jit(lambda n: run_block(template.member, n, plan, size, stepped))  # so it is traced only once

    def on_device(numbers: Numbers) -> Summary:
        return take(map_first(block, take(numbers, 0), blocks), None)

    if devices == 1:
        return on_device(numbers)
    axis, mesh = PartitionSpec("device"), Mesh(np.array(jax.devices()), ("device",))
    return jax.shard_map(on_device, mesh=mesh, in_specs=axis, out_specs=axis, check_vma=False)(numbers)
