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
from shadowdr.sweeping import serialization
from shadowdr.sweeping.chunks import Pending, SweepJob, Workers

_ASSUMED_WORKERS = 32  # an Executor does not tell how many workers it has


class DaskClient(Protocol):
    """What is used of `dask.distributed.Client`."""

    def submit(self, func: Callable[..., T], *args: bytes | Pending[bytes], pure: bool) -> Pending[T]: ...
    def nthreads(self) -> dict[str, int]: ...


def check(executor: Executor | DaskClient | None) -> None:
    """Refuse what is no executor."""
    dask = sys.modules.get("distributed")  # whoever has a client has imported it
    if dask and isinstance(executor, dask.Client):
        if executor.asynchronous:
            raise ValueError("executor is an asynchronous Dask client; make one with asynchronous=False.")
    elif executor is not None:
        checks.instance(executor, Executor, "executor", "a Dask client or a concurrent.futures.Executor")


@contextlib.contextmanager
def hired(executor: Executor | DaskClient | None, job: SweepJob) -> Iterator[Workers]:
    """Workers for the job. A user's executor is left running."""
    devices = len(jax.devices())
    threads = _cores()
    if devices > 1 or job.hosted:
        threads = 1
    with contextlib.ExitStack() as cleanup:
        if executor is None:
            executor = ThreadPoolExecutor(threads)
            cleanup.callback(executor.shutdown, wait=False, cancel_futures=True)
        if isinstance(executor, ThreadPoolExecutor):
            yield Workers(lambda numbers, blocks: executor.submit(job.run, numbers, blocks), threads, devices)
        else:
            yield _in_processes(executor, cleanup.enter_context(serialization.packed(job)))


def _in_processes(executor: Executor | DaskClient, parcel: bytes) -> Workers:
    submit: Callable[..., Pending[bytes]] = executor.submit
    if isinstance(executor, Executor):
        send = functools.partial(submit, serialization.work, parcel)
        threads = _ASSUMED_WORKERS
    else:
        # As a task, the parcel reaches each worker once. Unlike scattered data, it outlives their deaths.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            shared = executor.submit(bytes, parcel, pure=False)
        send = functools.partial(submit, serialization.work, shared, pure=False)
        threads = 2 * sum(executor.nthreads().values())
    return Workers(functools.partial(serialization.RemoteChunk, send), max(threads, 2 * _cores()), devices=1)


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):  # a container may have fewer than the machine
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
