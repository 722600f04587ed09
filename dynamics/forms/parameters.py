"""A method's parameters: numbers, vectors, and functions of time."""

from collections.abc import Callable
from typing import TYPE_CHECKING, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dynamics.engine import Module, Number, ScalarLike, Staged, checks, foreign
from dynamics.forms.opaque import refuse
from dynamics.forms.scalars import TIME, Scalar
from dynamics.forms.symbols import Vector
from dynamics.forms.variables import Var

Timed = ScalarLike | Callable[[Array], ScalarLike]  # a number, or a function of t

SIGNS: dict[str, checks.Sign] = dict(
    lam="positive", h="positive", tau="positive", sigma="positive", theta="non-negative", gamma="non-negative"
)

if TYPE_CHECKING:

    class Parameter:
        """A field that may be given a function of t. In a formula it is a number."""

        def __get__(self, instance: Module | None, owner: type) -> float: ...
        def __set__(self, instance: Module, value: Timed | None) -> None: ...
else:
    Parameter = float


class Schedule(Module):
    """A parameter that is a function of time."""

    function: Staged[Array]
    is_vector: bool = eqx.field(static=True, default=False)

    def __repr__(self) -> str:
        return "<function of t>"

    def __call__(self, t: ScalarLike) -> Array:
        return self.function(jnp.asarray(t, np.float64))


class VectorParameter(Vector):
    """The symbol for a parameter that is a point. If it is a function of t, it may also be called with t."""

    def __init__(self, name: str):
        super().__init__({Var(name): Scalar.of(1)})

    def __call__(self, t: Scalar) -> Vector:
        if not (isinstance(t, Scalar) and t.same(Scalar.named(TIME))):
            refuse("it calls a function in a field with something other than t")
        return self


def read_parameter(name: str, value: Timed) -> Number | Schedule:
    """What a user gave for a numeric field, checked. A function of t is traced now."""
    if isinstance(value, Schedule):
        return value
    if not callable(value):
        return checks.number(value, name, SIGNS.get(name))
    way_out = "Write it with jax.numpy, and jnp.where for a branch"
    shape = None  # it may give a vector
    if name in SIGNS:
        shape = ()
    function = foreign.traced(value, f"{name}(t)", foreign.SCALAR, returns=shape, way_out=way_out)
    return Schedule(
        cast(Staged[Array], function), is_vector=jax.eval_shape(function.__call__, foreign.SCALAR).ndim > 0
    )


def is_array_type(annotation: type | str | None) -> bool:
    return "array" in str(annotation).lower() and "callable" not in str(annotation).lower()


def singular_start(what: str, t0: Number, counts: bool = False) -> ValueError:
    """The refusal of a formula that is not finite at t0. One that `counts` its steps gets a hint on k."""
    index = ""
    if counts:
        index = " The index k starts at 0 whatever t0 is, so write 1/(k + 1)."
    return ValueError(
        f"{what} is not finite at the start, t = {t0:g}, as when it holds 3/t. Start later, with "
        f"t0={t0 + 1:g}, say.{index}"
    )
