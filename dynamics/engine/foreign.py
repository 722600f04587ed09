"""Users' functions: JAX ones are traced and frozen, NumPy ones are called back on the host."""

import contextlib
import functools
import itertools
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

from dynamics.engine import checks, trace_checks
from dynamics.engine.jaxprs import array_type
from dynamics.engine.settings import require_float64
from dynamics.engine.staging import Staged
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
    """Freeze a user's JAX function, and explain in plain words if that cannot be done.

    `returns` is the shape that its value must have; with None, any array or dict of arrays will do.
    """
    checked = functools.partial(_real_valued, function, name, returns is None)
    try:
        staged = trace_checks.freeze_and_examine(checked, name, *examples)
    except jax.errors.TracerBoolConversionError:
        raise TypeError(f"JAX cannot trace {name}: it branches on a value. {way_out}.") from None
    except jax.errors.NonConcreteBooleanIndexError:
        raise TypeError(f"JAX cannot trace {name}: it picks entries by their values. {way_out}.") from None
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
        raise TypeError(f"JAX cannot trace {name}: it uses NumPy, math or the like. {way_out}.") from None
    except (TypeError, ValueError, IndexError, AttributeError) as error:
        shapes = " and ".join(str(v.shape) for v in examples if hasattr(v, "shape"))
        given = f" on shape {shapes}" if shapes else ""
        cause = str(error).strip().partition("\n")[0].rstrip(".")
        raise TypeError(f"{name} failed when JAX traced it{given}: {cause}. {way_out}.") from error
    if returns is not None:
        _require_shape(array_type(staged.program.jaxpr.outvars[0]).shape, returns, name)
    return staged


def _real_valued(function: Callable, name: str, may_be_dict: bool, *args: S) -> Array | Points:
    out = function(*args)
    if may_be_dict and isinstance(out, dict):
        return {key: jnp.asarray(value) for key, value in out.items()}
    return jnp.asarray(checks.real_array(out, f"The value of {name}", infinite=True))


def _require_shape(found: Shape, wanted: Shape, name: str) -> None:
    if found != wanted:
        raise ValueError(f"{name} returns shape {found}, but must return shape {wanted}.")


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
        if not out.size == math.prod(shape) == 1:
            _require_shape(out.shape, shape, self.name)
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
    """Stands for the exception of a NumPy function, of which XLA would pass on only the text.

    That text carries a ticket, by which the caller that waits for this computation gets the exception itself.
    """

    def __init__(self, error: Exception):
        ticket = f"[shadowdr error {next(_tickets)}]"
        _errors.append((ticket, error))
        super().__init__(f"{ticket} {type(error).__name__}: {error}")


_tickets = itertools.count()
_errors: deque[tuple[str, Exception]] = deque(maxlen=256)  # under a user's jax.jit, nobody collects them


@contextlib.contextmanager
def host_errors() -> Iterator[None]:
    """Raise, as it was, any exception of a NumPy function that ran for this block."""
    try:
        with trace_checks.postponing():
            yield
    except Exception as failure:
        for ticket, error in _errors.copy():
            if ticket in str(failure):
                with contextlib.suppress(ValueError):  # pushed out meanwhile
                    _errors.remove((ticket, error))
                raise error from error.__cause__
        raise


def is_hosted(tree: T) -> bool:
    """Whether evaluating anything in the tree calls back to the host."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda v: isinstance(v, Hosted | Staged))
    return any(isinstance(v, Hosted) or (isinstance(v, Staged) and v.uses("pure_callback")) for v in nodes)
