"""What a user's class reads from outside its fields, such as a notebook's variables and helper functions.

JAX would keep the values that it saw first. With this in the key of compiled code, a change compiles anew.
"""

import contextlib
import functools
import numbers
import sys
import types
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import numpy as np

OURS = ("dynamics", "discretizations", "shadowdr")
_WRAPPERS = functools.partial | property | staticmethod | classmethod | types.MethodType
_WRAPPED = ("func", "args", "keywords", "fget", "__func__", "__self__")

Names = tuple[str, ...]


def surroundings(structure: Any, leaves: tuple[Any, ...]) -> tuple[Any, ...]:
    """A hashable picture of all that users' classes in a flattened tree can be seen to read."""
    nodes = _users_nodes(structure)
    return tuple(_walk((nodes, leaves))) if nodes else ()


@functools.lru_cache(maxsize=1024)
def _users_nodes(structure: Any) -> tuple[Any, ...]:
    node = structure.node_data()
    own = (node,) if node and _is_users_class(node[0]) else ()
    return own + tuple(inner for child in structure.children() for inner in _users_nodes(child))


@functools.cache
def _is_users(module: str | None) -> bool:
    """Installed code is taken not to change."""
    installed = "-packages" in str(getattr(sys.modules.get(module or ""), "__file__", ""))
    return not installed and (module or "").partition(".")[0] not in {*OURS, *sys.stdlib_module_names}


def _is_users_class(cls: type) -> bool:
    # A class made by calling type() takes the module of its metaclass.
    stray = issubclass(cls, eqx.Module) and not hasattr(sys.modules.get(cls.__module__), cls.__name__)
    return stray or _is_users(cls.__module__)


@functools.cache
def _names(code: types.CodeType) -> Names:
    inner = (name for c in code.co_consts if isinstance(c, types.CodeType) for name in _names(c))
    return tuple(dict.fromkeys([*code.co_names, *inner]))


class _Identity:
    """Equal only for the same object, which it keeps alive so that no other can take its address."""

    def __init__(self, value: Any):
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, _Identity) and self.value is other.value


def _walk(root: Any) -> Iterator[Any]:
    waiting: list[tuple[Any, Names]] = [(root, ())]
    seen: dict[Any, int] = {}
    while waiting:
        value, names = waiting.pop()
        if value is None or isinstance(value, numbers.Number | np.generic | str):
            yield repr(value)
        elif isinstance(value, np.ndarray):
            yield value.shape, value.dtype, hash(value.tobytes())
        elif isinstance(value, tuple):
            yield len(value)
            waiting += [(part, names) for part in value]
        elif (key := (_Identity(value), names)) in seen:
            yield "again", seen[key]
        else:
            seen[key] = len(seen)
            label, parts, names = _opened(value, names)
            yield label
            waiting.append((tuple(parts), names))


def _opened(value: Any, names: Names) -> tuple[Any, list[Any], Names]:
    """What an object is, what it holds, and the names that the code at hand may look up in that."""
    if isinstance(value, list | set | dict):
        return type(value), list(value.items() if isinstance(value, dict) else value), names
    if isinstance(value, types.FunctionType) and _is_users(value.__globals__.get("__name__")):
        names = _names(value.__code__)
        parts = [value.__defaults__, value.__kwdefaults__, *map(value.__globals__.get, names)]
        for cell in value.__closure__ or ():
            with contextlib.suppress(ValueError):  # not assigned yet
                parts.append(cell.cell_contents)
        return value.__code__, parts, names
    parts = []
    if isinstance(value, _WRAPPERS):
        parts = [getattr(value, name, None) for name in _WRAPPED]
    elif isinstance(value, type):
        bodies = map(vars, filter(_is_users_class, value.__mro__))
        parts = [v for body in bodies for n, v in body.items() if n[:2] != "__" or n == "__call__"]
    elif _is_users_class(type(value)):
        slots = (getattr(value, name, None) for name in getattr(value, "__slots__", ()))
        parts = [type(value), *getattr(value, "__dict__", {}).values(), *slots]
    elif not isinstance(value, types.ModuleType) or _is_users(value.__name__):
        parts = list(map(getattr(value, "__dict__", {}).get, names))
    return _Identity(value), parts, names
