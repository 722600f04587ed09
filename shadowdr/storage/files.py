"""Writing a file whole or not at all."""

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from dynamics.engine import checks

PathLike = str | os.PathLike[str]


def destination(path: PathLike, name: str = "path") -> Path:
    """The file that a user's path names, or an error if none can be written there."""
    checks.instance(path, str | os.PathLike, name, "a file name")
    target = Path(path).expanduser()
    if target.is_dir():
        raise IsADirectoryError(f"{name} {path} is a folder; give a file name.")
    if not target.resolve().parent.is_dir():
        folder = Path(path).parent
        raise FileNotFoundError(f"{name} is in {folder}, which does not exist; create that folder first.")
    return target


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` once it is complete. A pipe or a device is written as it is."""
    target = destination(path)
    if target.exists() and not target.is_file():
        with open(target, "wb") as file:
            yield file
        return
    target = target.resolve()  # a link stays a link
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
