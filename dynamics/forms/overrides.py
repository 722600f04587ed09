"""What a user's subclass has written itself, and what it may inherit."""

from collections.abc import Callable
from typing import Any

from dynamics.engine import T

_FORMULAS = ("equation", "step")
_placeholders: set[Callable[..., Any]] = set()


def placeholder(function: Callable[..., T]) -> Callable[..., T]:
    """Mark a function that only waits to be overridden, by one with arguments of its own choice."""
    _placeholders.add(function)
    return function


def is_users(code: type | Callable[..., T]) -> bool:
    """Whether a class or a function is from outside this library."""
    return not code.__module__.startswith(("dynamics.", "discretizations."))


def defines(cls: type, name: str) -> bool:
    """Whether a class has a function of this name, other than a placeholder."""
    function = getattr(cls, name, None)
    return callable(function) and function not in _placeholders


def in_force(cls: type, name: str) -> Callable[..., Any] | None:
    """The class's function of this name, unless it was written for a formula that has been replaced since."""
    if not defines(cls, name):
        return None
    for owner in cls.__mro__:
        if name in vars(owner):
            break
        for formula in set(_FORMULAS) & set(vars(owner)):
            if any(defines(base, formula) for base in owner.__bases__):
                return None
    return getattr(cls, name)
