"""Cutting a sweep into chunks that leave Ctrl-C heard, and putting their numbers in place."""

import contextlib
import math
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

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

T_co = TypeVar("T_co", covariant=True)


class Pending(Protocol[T_co]):
    def result(self) -> T_co: ...
    def cancel(self) -> bool | None: ...


class Done(NamedTuple):
    summary: Summary  # with one axis for the members
    seconds: float  # for each block


class Crew(NamedTuple):
    submit: Callable[[Numbers, int], Pending[Done]]  # has `Job.run` called
    hands: int  # how many chunks may run at once
    devices: int


class Cut(NamedTuple):
    """A block's members run in step. Blocks are the same whoever runs them, and so are the numbers."""

    block: int
    most: int  # blocks in a chunk, on each device

    @staticmethod
    def of(grid: Grid, rows: int) -> "Cut":
        """For `rows` of each history."""
        size = math.prod(grid.point_shape)
        block = 2 ** int(np.clip(np.log2(min(2**12 / size, 2**21 / (size * rows + 1))), 0, 8))
        most = _BLOCKS if not rows and size <= 2**12 else 1
        return Cut(1 if foreign.is_hosted(grid.problem) else block, most)

    def numbers(self, grid: Grid, first: int, count: int, devices: int) -> Numbers:
        """Those of some members, with the axes device, block, member. The last fills what is left."""
        places = np.arange(devices * self.most * self.block).reshape(self.most, devices, self.block)
        return grid.numbers(first + np.minimum(places.swapaxes(0, 1), count - 1))


class Job:
    """What all chunks share. `trial` is the first block, for one device."""

    def __init__(self, template: Template, plan: Plan, trial: Numbers):
        self.template, self.plan, self.trial = template, plan, trial
        self.hosted = foreign.is_hosted((template.problem, plan.pins))
        self._alone, self._compiled = threading.Lock(), False

    def run(self, numbers: Numbers, blocks: int) -> Done:
        if self._compiled and not self.hosted:
            return self._run(numbers, blocks)
        with self._alone:  # one thread compiles, and users' NumPy code need not be safe for threads
            if self.hosted or not self._compiled:
                done, self._compiled = self._run(numbers, blocks), True
                return done
        return self._run(numbers, blocks)

    def try_out(self) -> Summary:
        return self.run(self.trial, 1).summary

    def _run(self, numbers: Numbers, blocks: int) -> Done:
        def in_order(values: jax.Array) -> np.ndarray:
            return np.asarray(values).swapaxes(0, 1)[:blocks].reshape(-1, *values.shape[3:])

        began, devices = time.perf_counter(), len(jax.tree.leaves(numbers)[0])
        with foreign.host_errors():
            out = jax.tree.map(in_order, _chunk(self.template, self.plan, numbers, np.array(blocks), devices))
        return Done(out, (time.perf_counter() - began) / blocks)


def fill(found: dict[str, np.ndarray], grid: Grid, cut: Cut, crew: Crew, progress: bool | None) -> None:
    """Run the grid. Ctrl-C leaves the rest of `found` as it was."""
    total, least, first, seconds = math.prod(grid.shape), crew.devices * cut.block, 0, None
    waiting: deque[tuple[Pending[Done], int, int]] = deque()
    try:
        with pacing.bar(progress, total, "run") as show:
            while first < total or waiting:
                while first < total and len(waiting) < (2 * crew.hands if seconds else crew.hands):
                    fair = -(-(total - first) // (least * crew.hands))
                    blocks = int(np.clip(_CHUNK_SECONDS / seconds, 1, min(cut.most, fair))) if seconds else 1
                    count = min(total - first, blocks * least)
                    numbers = cut.numbers(grid, first, count, crew.devices)
                    waiting.append((crew.submit(numbers, blocks), first, count))
                    first += count
                pending, at, count = waiting[0]
                summary, seconds = pending.result()
                for name, values in found.items():
                    values[at : at + count] = getattr(summary, name)[:count]
                waiting.popleft()
                show(at + count)
    finally:
        for pending, _, _ in waiting:
            with contextlib.suppress(Exception):  # a broken executor must not hide the first error
                pending.cancel()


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
