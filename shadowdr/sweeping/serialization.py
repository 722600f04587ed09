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

from dynamics.engine import T
from dynamics.method import Method
from dynamics.runs.batches import Summary
from shadowdr.sweeping.chunks import Done, Job, Pending
from shadowdr.sweeping.grids import Numbers

_OURS = ("shadowdr", "discretizations", "dynamics")
_STEADY = (*_OURS, "builtins", "numpy", "jax", "jaxlib", "diffrax", "equinox", "lineax", "optimistix")
_KEY = 16  # a parcel begins with so many bytes that name it
_KEPT = 2  # jobs in a worker's memory

_sent: dict[bytes, Job] = {}  # unpickling where it was pickled would overwrite the methods of users' classes
_opened: dict[bytes, Job] = {}
_opening = threading.Lock()


class Contents(NamedTuple):
    versions: dict[str, str]
    job: bytes
    expected: Summary | None  # of the job's trial


def _versions() -> dict[str, str]:
    return {name: importlib.import_module(name).__version__ for name in ("shadowdr", "jax", "diffrax")}


def _has_untraced_code(job: Job) -> bool:
    def is_users(node: T) -> bool:
        return type(node).__module__.partition(".")[0] not in _STEADY

    nodes = jax.tree.leaves((job.template, job.plan), is_leaf=is_users)
    return job.hosted or any(is_users(node) and not isinstance(node, Method) for node in nodes)


def _users_modules() -> list[ModuleType]:
    """Those that are imported and not installed."""
    installed = (sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages())
    taken, found = {*_STEADY, *cloudpickle.list_registry_pickle_by_value()}, []
    for name, module in sys.modules.copy().items():
        if type(module) is ModuleType and module.__name__ == name and name.partition(".")[0] not in taken:
            file = getattr(module, "__file__", None) or ""
            if name not in taken and file.endswith(".py") and not file.startswith(installed):
                found.append(module)
    return found


def _agree(one: Summary, other: Summary) -> bool:
    """Up to the round-off of another processor."""
    size = np.abs(one.z[np.isfinite(one.z)]).max(initial=0)
    return np.allclose([one.x, one.z], [other.x, other.z], rtol=1e-12, atol=1e-14 * size, equal_nan=True)


@contextlib.contextmanager
def packed(job: Job) -> Iterator[bytes]:
    """The job as bytes, for `work`."""
    untraced, key = _has_untraced_code(job), uuid.uuid4().bytes
    expected = job.try_out() if untraced else None
    if expected is not None and not _agree(expected, job.try_out()):
        raise ValueError(
            "An operator differs from one call to the next, as when it draws random numbers. Each process of "
            "the executor would repeat the same draws, so sweep it without executor, or with threads."
        )
    with contextlib.ExitStack() as stack:
        for module in _users_modules() if untraced else ():
            cloudpickle.register_pickle_by_value(module)
            stack.callback(cloudpickle.unregister_pickle_by_value, module)
        try:
            pickled = cloudpickle.dumps((job.template, job.plan, job.trial))
        except (TypeError, pickle.PicklingError) as error:
            raise TypeError(
                f"The problem or the method cannot be sent to the executor's processes ({error}). Keep open "
                "files and locks out of what your functions read, or use a ThreadPoolExecutor."
            ) from error
    _sent[key] = job
    try:
        yield key + pickle.dumps(Contents(_versions(), pickled, expected))
    finally:
        del _sent[key]


def _open(parcel: bytes) -> Job:
    if multiprocessing.parent_process() and multiprocessing.get_start_method(allow_none=True) == "fork":
        raise ValueError(
            "executor forks its processes, and JAX can hang in a forked process. Have it spawn them, as in "
            'ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")).'
        )
    key = parcel[:_KEY]
    with _opening:
        if job := _sent.get(key) or _opened.get(key):
            return job
        versions, pickled, expected = pickle.loads(parcel[_KEY:])
        if versions != _versions():
            raise RuntimeError(f"A worker of the executor has {_versions()}; install {versions}, as here.")
        job = Job(*pickle.loads(pickled))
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


class Raised(NamedTuple):
    """An exception in parts, for one whose own pickle would call its class with the wrong arguments."""

    kind: type[Exception]
    args: bytes

    def rebuilt(self) -> Exception:
        error = self.kind.__new__(self.kind)
        error.args, state = pickle.loads(self.args)
        error.__setstate__(state)
        return error


def _pickled(error: Exception) -> bytes:
    error.add_note("On a worker of the executor:\n" + "".join(traceback.format_tb(error.__traceback__)))
    with contextlib.suppress(Exception):
        if str(pickle.loads(whole := cloudpickle.dumps(error))) == str(error):
            return whole
    with contextlib.suppress(Exception):
        return cloudpickle.dumps(Raised(type(error), cloudpickle.dumps((error.args, vars(error)))))
    return pickle.dumps(RuntimeError("".join(traceback.format_exception_only(error))))


def work(parcel: bytes, order: bytes) -> bytes:
    """What a worker does. Exceptions are returned, since a pool's plain pickle fails on a notebook's."""
    try:
        return pickle.dumps(_open(parcel).run(*pickle.loads(order)))
    except Exception as error:
        return _pickled(error)


class Reply:
    """A chunk that is sent to `work`."""

    def __init__(self, send: Callable[[bytes], Pending[bytes]], numbers: Numbers, blocks: int):
        self.future = send(pickle.dumps((numbers, blocks)))

    def cancel(self) -> bool | None:
        return self.future.cancel()

    def result(self) -> Done:
        reply: Done | Raised | Exception = pickle.loads(self.future.result())
        if isinstance(reply, Done):
            return reply
        raise reply.rebuilt() if isinstance(reply, Raised) else reply
