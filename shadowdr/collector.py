"""Python's collector of cycles, which searches in vain among all that importing and tracing make."""

import atexit
import contextlib
import gc
from collections.abc import Iterator


@contextlib.contextmanager
def seldom() -> Iterator[None]:
    """Collect only after each million new objects, and count those that are left at the end as old."""
    young, *others = gc.get_threshold()
    gc.set_threshold(young and max(young, 1_000_000), *others)  # 0 means never
    try:
        yield
    finally:
        if not gc.get_freeze_count():  # or else this would thaw what the user froze
            gc.freeze()
            gc.unfreeze()
        gc.set_threshold(young, *others)


def skip_at_exit() -> None:
    """Leave the cycles to the operating system when the process ends."""
    atexit.register(gc.freeze)
