"""Carrying a sweep to other processes and its numbers back, so that they are the same as here.

A user's JAX code travels as its trace, which checks itself. NumPy operators and a user's ODE solver have no
trace: their modules travel whole, variables included, and each worker repeats a block that was run here.
"""

import contextlib
import importlib
import multiprocessing
import pickle
import site
import sys
import sysconfig
import threading
import traceback
import uuid
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import NamedTuple

import cloudpickle
import jax
import numpy as np

from dynamics.engine import T, settings
from dynamics.method import Method
from dynamics.runs.batches import Summary
from shadowdr.sweeping.chunks import ChunkResult, Pending, SweepJob
from shadowdr.sweeping.grids import MemberNumbers

_LIBRARIES = {
    "shadowdr", "discretizations", "dynamics",
    "builtins", "numpy", "jax", "jaxlib", "diffrax", "equinox", "lineax", "optimistix",
}  # fmt: skip
_KEY = 16  # a parcel begins with so many bytes that name it
_KEPT = 2  # jobs in a worker's memory

# Unpickling a job where it was pickled would overwrite the methods of users' classes, so it is looked up.
_sent: dict[bytes, SweepJob] = {}
_opened: dict[bytes, SweepJob] = {}
_opening = threading.Lock()


def _versions() -> dict[str, str]:
    return {name: importlib.import_module(name).__version__ for name in ("shadowdr", "jax", "diffrax")}


def _has_untraced_code(job: SweepJob) -> bool:
    def is_users(node: T) -> bool:
        return type(node).__module__.partition(".")[0] not in _LIBRARIES

    nodes = jax.tree.leaves((job.template, job.plan), is_leaf=is_users)
    return job.hosted or any(is_users(node) and not isinstance(node, Method) for node in nodes)


def _users_modules() -> Iterator[ModuleType]:
    """The modules that are imported and not installed, and that cloudpickle would send by name."""
    installed = (sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages())
    skipped = _LIBRARIES | cloudpickle.list_registry_pickle_by_value()
    for name, module in sys.modules.copy().items():
        if type(module) is not ModuleType or module.__name__ != name:
            continue
        file = getattr(module, "__file__", None) or ""
        is_users = file.endswith(".py") and not file.startswith(installed)
        if is_users and skipped.isdisjoint([name, name.partition(".")[0]]):
            yield module


def _agree(one: Summary, other: Summary) -> bool:
    """Whether two blocks ended alike, up to the round-off of another processor."""
    size = np.abs(one.z[np.isfinite(one.z)]).max(initial=0)
    return np.allclose([one.x, one.z], [other.x, other.z], rtol=1e-12, atol=1e-14 * size, equal_nan=True)


@contextlib.contextmanager
def packed(job: SweepJob) -> Iterator[bytes]:
    """The job as bytes, for `work`."""
    expected = None
    with contextlib.ExitStack() as stack:
        if _has_untraced_code(job):
            expected = job.try_out()
            if not _agree(expected, job.try_out()):
                raise ValueError(
                    "An operator differs from one call to the next, as when it draws random numbers. Each "
                    "process of the executor would repeat the same draws, so sweep it without executor, or "
                    "with threads."
                )
            for module in _users_modules():
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        try:
            pickled = cloudpickle.dumps((job.template, job.plan, job.trial))
        except (TypeError, pickle.PicklingError) as error:
            raise TypeError(
                f"The problem or the method cannot be sent to the executor's processes ({error}). Keep open "
                "files and locks out of what your functions read, or use a ThreadPoolExecutor."
            ) from error
    key = uuid.uuid4().bytes
    _sent[key] = job
    try:
        yield key + pickle.dumps((_versions(), pickled, expected))
    finally:
        del _sent[key]


def _open(parcel: bytes) -> SweepJob:
    """The job in a parcel, unpickled and checked once in each process."""
    forked = multiprocessing.parent_process() and multiprocessing.get_start_method(allow_none=True) == "fork"
    if forked or settings.forked_from_running_jax.is_set():
        raise ValueError(
            "executor forks its processes, and JAX can hang in a forked process. Have it spawn them, as in "
            'ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")).'
        )
    key = parcel[:_KEY]
    with _opening:
        job = _sent.get(key) or _opened.get(key)
        if job:
            return job
        versions, pickled, expected = pickle.loads(parcel[_KEY:])
        if versions != _versions():
            raise RuntimeError(f"A worker of the executor has {_versions()}; install {versions}, as here.")
        job = SweepJob(*pickle.loads(pickled))
        if expected is not None and not _agree(expected, job.try_out()):
            raise RuntimeError(
                "A worker of the executor gets other numbers than this process from your operators or "
                "solver. They read something that differs there, such as a file or a variable of an "
                "installed package; read it beforehand, and let the function hold the value."
            )
        if len(_opened) >= _KEPT:
            del _opened[next(iter(_opened))]
        _opened[key] = job
        return job


class _ExceptionInParts(NamedTuple):
    """Unpickles as the exception, for one whose own pickle would call its class with the wrong arguments."""

    error: Exception

    def __reduce__(self) -> tuple[Callable[..., Exception], tuple, dict[str, object]]:
        return _blank_exception, (type(self.error),), dict(vars(self.error), args=self.error.args)


def _blank_exception(kind: type[Exception]) -> Exception:
    return kind.__new__(kind)


def _pickled(error: Exception) -> bytes:
    """An exception as bytes, in the fullest form that can be unpickled."""
    error.add_note("On a worker of the executor:\n" + "".join(traceback.format_tb(error.__traceback__)))
    with contextlib.suppress(Exception):
        whole = cloudpickle.dumps(error)
        if str(pickle.loads(whole)) == str(error):
            return whole
    with contextlib.suppress(Exception):
        return cloudpickle.dumps(_ExceptionInParts(error))
    return pickle.dumps(RuntimeError("".join(traceback.format_exception_only(error))))


def work(parcel: bytes, order: bytes) -> bytes:
    """What a worker does. Exceptions are returned, since a pool's plain pickle fails on a notebook's."""
    try:
        return pickle.dumps(_open(parcel).run(*pickle.loads(order)))
    except Exception as error:
        return _pickled(error)


class RemoteChunk:
    """A chunk that has been sent to `work` in another process."""

    def __init__(self, send: Callable[[bytes], Pending[bytes]], numbers: MemberNumbers, blocks: int):
        self.future = send(pickle.dumps((numbers, blocks)))

    def cancel(self) -> bool | None:
        return self.future.cancel()

    def result(self) -> ChunkResult:
        reply: ChunkResult | Exception = pickle.loads(self.future.result())
        if isinstance(reply, Exception):
            raise reply
        return reply
