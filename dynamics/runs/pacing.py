"""Running a compiled loop in pieces, so that progress shows and Ctrl-C is heard."""

import contextlib
import functools
import signal
import threading
import time
from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager
from contextvars import ContextVar
from types import FrameType
from typing import Generic, NamedTuple, Self

from dynamics.engine import T, foreign, trace_checks

Bar = AbstractContextManager[Callable[[float], None]]  # gives a function to report the position to
Meter = Callable[[float, str, bool], Bar]  # of the total, its unit, and whether to show at once

_PIECE_SECONDS = 0.15
_meter: ContextVar[Meter | None] = ContextVar("meter", default=None)


@contextlib.contextmanager
def metered(meter: Meter) -> Iterator[None]:
    """Show the progress of the runs inside this block on `meter`."""
    with trace_checks.setting(_meter, meter):
        yield


def bar(progress: bool | None, total: float, unit: str) -> Bar:
    """A progress bar on the present meter; or one that shows nothing, if none is wanted."""
    meter = _meter.get()
    if progress is False or meter is None:
        return contextlib.nullcontext(lambda position: None)
    return meter(total, unit, bool(progress))


class Interrupted(KeyboardInterrupt, Generic[T]):
    """Ctrl-C during a run. `.result` is the part already computed."""

    def __init__(self, result: T):
        super().__init__("The part already computed is this exception's .result (sys.last_value.result).")
        self.result = result

    def __reduce__(self) -> tuple[type[Self], tuple[T]]:
        return type(self), (self.result,)


@contextlib.contextmanager
def deferred_interrupt() -> Iterator[list[bool]]:
    """Note a first Ctrl-C in the list, so that no piece is left half recorded. A second acts at once."""
    heard: list[bool] = []

    def note(number: int, frame: FrameType | None) -> None:
        heard.append(True)
        signal.signal(signal.SIGINT, signal.default_int_handler)

    ours = (
        threading.current_thread() is threading.main_thread()
        and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    )
    if ours:
        signal.signal(signal.SIGINT, note)
    try:
        yield heard
    finally:
        if ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)


class Course(NamedTuple):
    """What a progress bar shows of a run."""

    length: float
    unit: str
    progress: bool | None  # the user's option
    start: float = 0


@functools.lru_cache(maxsize=64)
def _speed(key: Hashable) -> list[float]:
    """A place for the steps per second, as last seen for one compiled loop."""
    return [0.0]


def run_in_pieces(advance: Callable[[int], tuple[int, float, bool]], key: Hashable, course: Course) -> bool:
    """Call `advance(budget)`, which gives (steps taken, position, done), until done. False on Ctrl-C."""
    speed = _speed(key)
    with deferred_interrupt() as heard, bar(course.progress, course.length, course.unit) as show:
        while True:
            budget = max(1, int(speed[0] * _PIECE_SECONDS))
            began = time.perf_counter()
            with foreign.host_errors():
                taken, position, done = advance(budget)
            if taken == budget or taken > 16:  # a shorter piece times only the cost of the call
                speed[0] = taken / max(time.perf_counter() - began, 1e-6)
            show(position - course.start)
            if done or heard:
                return done
