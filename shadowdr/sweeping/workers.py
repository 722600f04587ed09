"""Who runs the chunks of a sweep: this machine's threads, or a user's executor or Dask cluster."""

import contextlib
import functools
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Protocol

import jax

from dynamics.engine import T, checks
from shadowdr.sweeping.chunks import Crew, Job, Pending

_UNKNOWN_HANDS = 32  # an Executor does not tell how many workers it has


class Client(Protocol):
    """What is used of `dask.distributed.Client`."""

    def submit(self, func: Callable[..., T], *args: bytes | Pending[bytes], pure: bool) -> Pending[T]: ...
    def nthreads(self) -> dict[str, int]: ...


def check(executor: Executor | Client | None) -> None:
    dask = sys.modules.get("distributed")  # whoever has a client has imported it
    if dask and isinstance(executor, dask.Client):
        if executor.asynchronous:
            raise ValueError("executor is an asynchronous Dask client; make one with asynchronous=False.")
    elif executor is not None:
        checks.instance(executor, Executor, "executor", "a Dask client or a concurrent.futures.Executor")


@contextlib.contextmanager
def crew(executor: Executor | Client | None, job: Job) -> Iterator[Crew]:
    """A crew for the job. A user's executor is left running."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    devices = len(jax.devices())
    hands = 1 if devices > 1 or job.hosted else cores
    if isinstance(executor, ThreadPoolExecutor):
        yield Crew(lambda numbers, blocks: executor.submit(job.run, numbers, blocks), hands, devices)
    elif executor is None:
        pool = ThreadPoolExecutor(hands)
        try:
            yield Crew(lambda numbers, blocks: pool.submit(job.run, numbers, blocks), hands, devices)
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
    else:
        from shadowdr.sweeping import (
            serialization,  # most sweeps need neither cloudpickle nor multiprocessing
        )

        with serialization.packed(job) as parcel:
            if isinstance(executor, Executor):
                reply = functools.partial(
                    serialization.Reply, lambda v: executor.submit(serialization.work, parcel, v)
                )
                yield Crew(reply, max(cores, _UNKNOWN_HANDS), 1)
                return
            # As a task, it reaches each worker once. Unlike scattered data, it outlives their deaths.
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                shared = executor.submit(bytes, parcel, pure=False)
            to_dask = functools.partial(executor.submit, serialization.work, shared, pure=False)
            hands = max(cores, sum(executor.nthreads().values()))
            yield Crew(functools.partial(serialization.Reply, to_dask), 2 * hands, 1)
