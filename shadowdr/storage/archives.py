"""A tree of plain values and arrays as one .npz file, with no pickle. docs/formats.md gives the format."""

import importlib
import json
from collections.abc import Hashable, Mapping, Sequence
from typing import BinaryIO, NamedTuple, TypeAlias, cast

import numpy as np

from dynamics.engine.types import Data

FORMAT_VERSION = 4
# A file has the first version that knew its kind, so that older releases read all they can.
_VERSIONS = dict(result=1, comparison=1, sweep=2, runs=3, curves=4)
_HEADER = "shadowdr"  # the entry that holds the JSON
_LIBRARIES = ("shadowdr", "jax", "diffrax", "equinox", "numpy", "scipy")
_FOREIGN = "was not written by shadowdr.save; read other files with NumPy or pandas."

Content: TypeAlias = "Data | float | str | None | Sequence[Content] | Mapping[str, Content]"


class Archive(NamedTuple):
    """What a file holds."""

    kind: str
    content: dict
    libraries: dict[str, str]  # the versions that wrote it


class UnknownFormat(Exception):
    """A file that is sound, but not for this release to read. The message follows the file's name."""


def library_versions() -> dict[str, str]:
    """The versions of this library and of those that decide its numbers."""
    return {name: importlib.import_module(name).__version__ for name in _LIBRARIES}


def write(file: BinaryIO, kind: str, content: Content) -> None:
    arrays: dict[str, np.ndarray] = {}
    packed = _pack(content, arrays, kind)
    header = dict(version=_VERSIONS[kind], kind=kind, libraries=library_versions(), content=packed)
    np.savez(file, allow_pickle=False, **{_HEADER: np.array(json.dumps(header, default=str))}, **arrays)


def read(file: BinaryIO) -> Archive:
    if not b"PK\x03\x04".startswith(file.read(4)):
        raise UnknownFormat(_FOREIGN)
    file.seek(0)
    with np.lib.npyio.NpzFile(file, allow_pickle=False) as arrays:
        if _HEADER not in arrays:
            raise UnknownFormat(_FOREIGN)
        header = json.loads(str(arrays[_HEADER]))
        if header["version"] > FORMAT_VERSION:
            raise UnknownFormat(
                f"has format version {header['version']}, newer than the {FORMAT_VERSION} that this shadowdr "
                "reads; upgrade shadowdr."
            )
        return Archive(header["kind"], cast(dict, _unpack(header["content"], arrays)), header["libraries"])


def _pack(value: Content, arrays: dict[str, np.ndarray], path: str) -> Content:
    """The tree as JSON, with each array moved to `arrays`. Only plain keys go into an entry's name."""
    if isinstance(value, dict):
        pairs = []
        for i, (key, entry) in enumerate(value.items()):
            plain = isinstance(key, str) and key.isidentifier() and key.isascii()
            pairs.append([key, _pack(entry, arrays, f"{path}/{key if plain else i}")])
        return {"dict": pairs}
    if isinstance(value, list | tuple):
        return [_pack(entry, arrays, f"{path}/{i}") for i, entry in enumerate(value)]
    if hasattr(value, "shape"):
        arrays[path] = np.asarray(value)
        return {"array": path}
    return value


def _unpack(value: object, arrays: Mapping[str, np.ndarray]) -> object:
    if isinstance(value, list):
        return [_unpack(entry, arrays) for entry in value]
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return arrays[value["array"]]
    return {_key(key): _unpack(entry, arrays) for key, entry in value["dict"]}


def _key(key: Hashable | list[Hashable]) -> Hashable:
    """A key as it was: JSON turns a tuple into a list."""
    if isinstance(key, list):
        return tuple(map(_key, key))
    return key
