"""Users' functions: JAX ones are traced and frozen, NumPy ones are called back on the host."""

import contextlib
import functools
import itertools
import logging
import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import overload

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from dynamics.engine import checks, trace_checks
from dynamics.engine.settings import require_float64
from dynamics.engine.staging import Staged, freeze
from dynamics.engine.trees import Module
from dynamics.engine.types import ArrayLike, Data, Number, Points, S, Shape, T

NUMPY_WAY_OUT = "Write it with jax.numpy, or pass NumPy code to Custom.from_numpy(...)"
SCALAR = jax.ShapeDtypeStruct((), np.float64)


def like(shape: Shape) -> jax.ShapeDtypeStruct:
    """A stand-in for a float64 array."""
    return jax.ShapeDtypeStruct(shape, np.float64)


@overload
def held(function: Callable[..., T], name: str) -> Callable[..., T]: ...
@overload
def held(function: None, name: str) -> None: ...
def held(function: Callable[..., T] | None, name: str) -> Callable[..., T] | None:
    """A function as a pytree, so that what holds it can be an argument of `jax.jit`."""
    if function is None or isinstance(function, eqx.Module | Staged | jax.tree_util.Partial):
        return function
    checks.instance(function, Callable, name, "a function")
    return jax.tree_util.Partial(function)


@overload
def traced(
    function: Callable[..., T], name: str, *examples: S, returns: Shape, way_out: str = ...
) -> Staged[Array]: ...
@overload
def traced(
    function: Callable[..., T], name: str, *examples: S, returns: None, way_out: str = ...
) -> Staged[T]: ...
def traced(
    function: Callable[..., T], name: str, *examples: S, returns: Shape | None, way_out: str = NUMPY_WAY_OUT
) -> Staged:
    """Trace a user's JAX function, and explain in plain words if that cannot be done."""
    checked = functools.partial(_checked, function, name, returns)
    try:
        staged = freeze(checked, *examples)
    except _WrongShape as error:
        raise ValueError(str(error)) from None
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        cause = "branches on a value" if "Bool" in type(error).__name__ else "uses NumPy, math or the like"
        raise TypeError(f"JAX cannot trace {name}: it {cause}. {way_out}.") from None
    except (TypeError, ValueError, IndexError, AttributeError) as error:
        shapes = " and ".join(str(v.shape) for v in examples if hasattr(v, "shape"))
        first = str(error).strip().splitlines()[0].rstrip(".")
        given = f" on shape {shapes}" if shapes else ""
        raise TypeError(f"{name} failed when JAX traced it{given}: {first}. {way_out}.") from error
    trace_checks.examine_trace(staged, name, functools.partial(freeze, checked, *examples))
    return staged


def _checked(function: Callable, name: str, returns: Shape | None, *args: S) -> Array | Points:
    out = function(*args)
    if returns is None and isinstance(out, dict):
        return {key: jnp.asarray(value) for key, value in out.items()}
    out = jnp.asarray(checks.real_array(out, f"The value of {name}", infinite=True))
    if returns is not None and out.shape != returns:
        raise _WrongShape(f"{name} returns shape {out.shape}, but must return shape {returns}.")
    return out


class _WrongShape(Exception):
    pass


class Hosted(Module):
    """A NumPy function, called from compiled code."""

    function: Callable[..., ArrayLike] = eqx.field(static=True)
    name: str = eqx.field(static=True)

    def __repr__(self) -> str:
        return f"<NumPy {getattr(self.function, '__name__', 'function')}>"

    def on_host(self, shape: Shape, x: Data, *scalars: Data | float) -> np.ndarray:
        """Call it at once. It gets a copy, because NumPy code often writes in place."""
        out = np.asarray(self.function(np.array(x), *map(float, scalars)))
        if out.dtype.kind not in "fiub":
            raise TypeError(f"{self.name} must return real numbers, but returned dtype {out.dtype}.")
        if out.shape != shape and not out.size == math.prod(shape) == 1:
            raise ValueError(f"{self.name} returns shape {out.shape}, but must return shape {shape}.")
        return out.astype(float).reshape(shape)

    def __call__(self, shape: Shape, x: Data, *scalars: Number) -> Array:
        callback = _Callback(self, id(self.function), self.name, shape)
        return jax.pure_callback(callback, like(shape), x, *scalars, vmap_method="sequential")


@dataclass(frozen=True)
class _Callback:
    """Two that call the very same function are equal, so the traces that hold them share compiled code."""

    hosted: Hosted = field(compare=False)
    identity: int = field(repr=False)
    name: str
    shape: Shape

    def __call__(self, *args: Data) -> np.ndarray:
        try:
            require_float64()  # this thread may have other settings than the caller's
            return self.hosted.on_host(self.shape, *args)
        except Exception as error:
            raise _SetAside(error) from error


class _SetAside(Exception):
    """XLA passes on only the text of a callback's exception, to whoever waits for that very computation.

    So the text carries a ticket, by which that caller and no other gets the exception itself.
    """

    def __init__(self, error: Exception):
        ticket = f"[shadowdr error {next(_tickets)}]"
        _errors.append((ticket, error))
        super().__init__(f"{ticket} {type(error).__name__}: {error}")


_tickets = itertools.count()
_errors: deque[tuple[str, Exception]] = deque(maxlen=256)  # under a user's jax.jit, nobody collects them
# JAX would also log it, with a traceback.
logging.getLogger("jax._src.callback").addFilter(
    lambda record: not (record.exc_info and isinstance(record.exc_info[1], _SetAside))
)


@contextlib.contextmanager
def host_errors() -> Iterator[None]:
    """Raise, as it was, any exception of a NumPy function that ran for this block."""
    try:
        with trace_checks.postponing():
            yield
    except Exception as failure:
        for entry in _errors.copy():
            if entry[0] in str(failure):
                with contextlib.suppress(ValueError):  # pushed out meanwhile
                    _errors.remove(entry)
                raise entry[1] from entry[1].__cause__
        raise


def is_hosted(tree: T) -> bool:
    """Whether evaluating anything in the tree calls back to the host."""
    return _calls_back(jax.tree.structure(tree))


@functools.lru_cache(maxsize=256)
def _calls_back(structure: PyTreeDef) -> bool:
    tree = structure.unflatten([None] * structure.num_leaves)
    nodes = jax.tree.leaves(tree, is_leaf=lambda v: isinstance(v, Hosted | Staged))
    return any(isinstance(v, Hosted) or (isinstance(v, Staged) and v.uses("pure_callback")) for v in nodes)
