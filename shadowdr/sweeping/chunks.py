"""Running a sweep in chunks, and putting their numbers in place.

A block is some members that run in step. A chunk is the blocks of one compiled call: as many as take a fifth
of a second, so that Ctrl-C is heard. Blocks are the same whoever runs them, and so are the numbers.
"""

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
from dynamics.engine import foreign
from dynamics.engine.rows import map_first, row_count, take
from dynamics.engine.staging import compiled
from dynamics.runs import pacing
from dynamics.runs.batches import Summary
from shadowdr.sweeping.grids import Grid, MemberNumbers, MemberTemplate

_CHUNK_SECONDS = 0.2
_BLOCKS = 16  # in one compiled call, at most

T_co = TypeVar("T_co", covariant=True)


class Pending(Protocol[T_co]):
    """What is used of a future."""

    def result(self) -> T_co: ...
    def cancel(self) -> bool | None: ...


class ChunkResult(NamedTuple):
    summary: Summary  # with one axis for the members
    seconds: float  # for each block


class Workers(NamedTuple):
    """Threads or processes that run chunks."""

    submit: Callable[[MemberNumbers, int], Pending[ChunkResult]]  # has `SweepJob.run` called
    threads: int  # how many chunks may run at once
    devices: int


class Chunking(NamedTuple):
    """How a grid is cut up."""

    block: int  # members in a block
    most: int  # blocks in a chunk, on each device

    @staticmethod
    def of(grid: Grid, saved: int) -> "Chunking":
        """Blocks that fit in the cache, and chunks that fit in memory with so many numbers saved by each."""
        size = math.prod(grid.point_shape)
        fitting = min(2**12 / size, 2**21 / (saved + 1))
        block = 2 ** int(np.clip(np.log2(fitting), 0, 8))
        if foreign.is_hosted(grid.problem):
            block = 1
        if saved or size > 2**12:
            return Chunking(block, 1)
        return Chunking(block, _BLOCKS)

    def numbers(self, grid: Grid, first: int, count: int, devices: int) -> MemberNumbers:
        """The numbers of some members, with the axes device, block, member. The last fills what is left."""
        places = np.arange(devices * self.most * self.block).reshape(self.most, devices, self.block)
        return grid.numbers(first + np.minimum(places.swapaxes(0, 1), count - 1))


class SweepJob:
    """What all chunks of a sweep share. `trial` is its first block, by which a worker is checked."""

    def __init__(self, template: MemberTemplate, plan: Plan, trial: MemberNumbers):
        self.template = template
        self.plan = plan
        self.trial = trial
        self.hosted = foreign.is_hosted((template.problem, plan.pins))
        self._alone = threading.Lock()
        self._compiled = False

    def run(self, numbers: MemberNumbers, blocks: int) -> ChunkResult:
        """Run the first `blocks` blocks of a chunk, from any thread."""
        with self._alone:  # one thread compiles, and users' NumPy code need not be safe for threads
            if self.hosted or not self._compiled:
                self._compiled = True
                return self._run(numbers, blocks)
        return self._run(numbers, blocks)

    def try_out(self) -> Summary:
        return self.run(self.trial, 1).summary

    def _run(self, numbers: MemberNumbers, blocks: int) -> ChunkResult:
        def in_order(values: jax.Array) -> np.ndarray:
            return np.asarray(values).swapaxes(0, 1)[:blocks].reshape(-1, *values.shape[3:])

        began = time.perf_counter()
        with foreign.host_errors():
            summary = jax.tree.map(in_order, _chunk(self.template, self.plan, numbers, np.array(blocks)))
        return ChunkResult(summary, (time.perf_counter() - began) / blocks)


def fill(found: Summary, grid: Grid, chunking: Chunking, workers: Workers, progress: bool | None) -> None:
    """Run the grid, and write each member's ends into `found`. Ctrl-C leaves the rest as it was."""
    total = grid.size
    least = workers.devices * chunking.block  # members in the smallest chunk
    sent = 0
    seconds = math.inf  # for a block; until one is timed, chunks are as small as can be
    waiting: deque[tuple[Pending[ChunkResult], int, int]] = deque()
    try:
        with pacing.bar(progress, total, "run") as show:
            while sent < total or waiting:
                while sent < total and len(waiting) < 2 * workers.threads:
                    fair_share = math.ceil((total - sent) / (least * workers.threads))
                    blocks = int(np.clip(_CHUNK_SECONDS / seconds, 1, min(chunking.most, fair_share)))
                    count = min(total - sent, blocks * least)
                    numbers = chunking.numbers(grid, sent, count, workers.devices)
                    waiting.append((workers.submit(numbers, blocks), sent, count))
                    sent += count
                pending, first, count = waiting[0]
                summary, seconds = pending.result()
                for values, new in zip(jax.tree.leaves(found), jax.tree.leaves(summary), strict=True):
                    values[first : first + count] = new[:count]
                waiting.popleft()  # only now, so that Ctrl-C cancels it too
                show(first + count)
    finally:
        for pending, _, _ in waiting:
            with contextlib.suppress(Exception):  # a broken executor must not hide the first error
                pending.cancel()


@compiled
def _chunk(template: MemberTemplate, plan: Plan, numbers: MemberNumbers, blocks: np.ndarray) -> Summary:
    """Run the first `blocks` blocks on each device. `numbers` has the axes device, block, member."""
    block = jax.jit(lambda n: run_block(template.member, n, plan))  # so it is traced only once

    def on_device(numbers: MemberNumbers) -> Summary:
        return take(map_first(block, take(numbers, 0), blocks), None)

    if row_count(numbers) == 1:
        return on_device(numbers)
    axis = PartitionSpec("device")
    mesh = Mesh(np.array(jax.devices()), ("device",))
    return jax.shard_map(on_device, mesh=mesh, in_specs=axis, out_specs=axis, check_vma=False)(numbers)
