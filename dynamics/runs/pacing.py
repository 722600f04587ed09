"""Running a compiled loop in pieces, so that progress shows and Ctrl-C is heard."""

import contextlib
import signal
import threading
import time
from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager
from contextvars import ContextVar
from types import FrameType
from typing import Generic, Self

from dynamics.engine import T, foreign, trace_checks

Bar = AbstractContextManager[Callable[[float], None]]  # gives a function to report the position to
Meter = Callable[[float, str, bool], Bar]  # of the total, its unit, and whether to show at once

_PIECE_SECONDS = 0.15
_speeds: dict[Hashable, float] = {}  # steps per second, as last seen for each compiled loop
_meter: ContextVar[Meter | None] = ContextVar("meter", default=None)


@contextlib.contextmanager
def metered(meter: Meter) -> Iterator[None]:
    """Show the progress of the runs inside this block on `meter`."""
    with trace_checks.setting(_meter, meter):
        yield


def bar(progress: bool | None, total: float, unit: str) -> Bar:
    if progress is False or (meter := _meter.get()) is None:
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


def run_in_pieces(
    advance: Callable[[int], tuple[int, float, bool]],
    key: Hashable,
    total: float,
    unit: str,
    progress: bool | None,
) -> bool:
    """Call `advance(budget)`, which gives (steps taken, position, done), until done. False on Ctrl-C."""
    with deferred_interrupt() as heard, bar(progress, total, unit) as show:
        while not heard:
            budget = max(1, int(_speeds.get(key, 0.0) * _PIECE_SECONDS))
            began = time.perf_counter()
            with foreign.host_errors():
                taken, position, done = advance(budget)
            if taken == budget or taken > 16:  # a shorter piece times only the cost of the call
                _speeds[key] = taken / max(time.perf_counter() - began, 1e-6)
            show(position)
            if done:
                return True
    return False
