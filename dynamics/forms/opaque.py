"""Keeping a user's formula from looking inside a symbol, where it would find something else than in a run."""

from collections.abc import Callable, Hashable
from contextvars import ContextVar
from typing import NoReturn, Self

from dynamics.engine import ArrayLike, T
from dynamics.engine.trace_checks import setting

# While a user's formula runs: all that it was refused. It may have caught the exceptions.
_refused: ContextVar[list[str] | None] = ContextVar("refused", default=None)
RANDOM = "it asks for a random key"


class NotLinear(TypeError):
    """A formula did something other than add, scale and apply its operators."""


def refuse(cause: str) -> NoReturn:
    if (refused := _refused.get()) is not None:
        refused.append(cause)
    raise NotLinear(cause)


def in_formula() -> bool:
    return _refused.get() is not None


def described(error: Exception) -> str:
    """An error's type and its first line."""
    first_line = str(error).strip().partition("\n")[0]
    return f"{type(error).__name__} ({first_line})"


def linearly(what: str, formula: Callable[[], T]) -> T:
    """Run a formula on symbols, and turn any failure into `NotLinear`, even one that it catches."""
    refused: list[str] = []
    try:
        with setting(_refused, refused):
            result = formula()
        if refused:
            raise NotLinear(refused[0])
    except Exception as error:
        if refused:
            cause = refused[0]
        elif isinstance(error, NotLinear):
            cause = str(error)
        else:
            cause = f"on symbols it raises {described(error)}"
        raise NotLinear(
            f"{what} is not linear in its points: {cause}. It may use only +, −, multiplication by a "
            "scalar, B(x) and resolvents; compute any other constant outside, and pass it as a field."
        ) from error
    return result


class Opaque:
    """A stand-in of which a formula may not ask what only the real thing knows."""

    _kind: str

    def __getattr__(self, name: str) -> NoReturn:
        if in_formula() and not name.startswith("_"):
            refuse(f"it looks at .{name} of {self._kind}")
        raise AttributeError(f"A symbol for {self._kind} has no {name!r}")


class Symbol(Opaque):
    """A stand-in for an array. To the library `==` compares structure; to a formula it is refused."""

    __array_ufunc__ = None  # NumPy scalars then defer to the reflected methods

    @property
    def structure(self) -> Hashable:
        """How it is written, as a value that even a formula may hash and compare."""
        raise NotImplementedError

    def same(self, other: "Symbol") -> bool:
        """Whether the two are written alike."""
        return self.structure == other.structure

    def __pos__(self) -> Self:
        return self

    def __hash__(self) -> int:
        if in_formula():
            refuse(f"it looks {self._kind} up in a set or dict")
        return hash(self.structure)

    def __eq__(self, other: object) -> bool:
        if in_formula():
            refuse(f"it compares {self._kind}")
        return isinstance(other, type(self)) and self.same(other)

    def _as_array(self, *args: "Symbol | ArrayLike", **options: ArrayLike) -> NoReturn:
        refuse(f"it applies an array function to {self._kind}")

    __array__ = __array_function__ = __len__ = __iter__ = __abs__ = __round__ = _as_array
    __matmul__ = __rmatmul__ = __rpow__ = __mod__ = __floordiv__ = _as_array
