"""A progress bar for long runs, where someone is watching."""

import contextlib
import importlib.util
import sys
import time
from collections.abc import Callable, Iterator

from tqdm import tqdm

from dynamics.runs import pacing

_DELAY = 0.5  # seconds of running, after compiling, before a bar appears


def _in_notebook() -> bool:
    return "IPython" in sys.modules and hasattr(sys.modules["IPython"].get_ipython(), "kernel")


def _is_watched() -> bool:
    return _in_notebook() or bool(sys.stderr and sys.stderr.isatty())


def _open(total: float, unit: str, position: float) -> tqdm:
    options = dict(total=total, initial=position, unit=unit, unit_scale=True, leave=False)
    if _in_notebook() and importlib.util.find_spec("ipywidgets"):
        return importlib.import_module("tqdm.notebook").tqdm(**options)
    return tqdm(**options)


@contextlib.contextmanager
def bar(total: float, unit: str, forced: bool) -> Iterator[Callable[[float], None]]:
    """A bar that appears once a run has proved long, or at once if `forced`. Call it with each position."""
    shown: tqdm | None = None
    due: float | None = None

    def show(position: float) -> None:
        nonlocal shown, due
        due = due or time.monotonic() + _DELAY
        if shown is not None:
            shown.update(position - shown.n)
        elif forced or (time.monotonic() > due and _is_watched()):
            shown = _open(total, unit, position)

    try:
        yield show
    finally:
        if shown is not None:
            shown.close()


def shown() -> contextlib.AbstractContextManager[None]:
    """A context in which runs report to the bar."""
    return pacing.metered(bar)
