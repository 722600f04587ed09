"""Compiling without recompiling, and turning functions into values that compiled code can be handed.

`compiled` is this library's `jax.jit`. A `Staged` is a traced function with its arrays: `hoist` makes one of
the library's own code, and `freeze` of a user's.
"""

import functools
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Generic, NamedTuple, TypeVar, cast

import equinox as eqx
import jax
import jax.extend.core as core
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from dynamics.engine.jaxprs import jaxpr_part, opened, operands, trace, trace_afresh, variables
from dynamics.engine.settings import COMPILER_OPTIONS, require_float64
from dynamics.engine.static_jaxprs import FrozenJaxpr, StaticJaxpr
from dynamics.engine.trees import Record
from dynamics.engine.types import Arguments, Data, S, Shape, T

KEPT_PROGRAMS = 64  # for each compiled function; a program takes some megabytes

T_co = TypeVar("T_co", covariant=True)

with jax.ensure_compile_time_eval():
    _TOP_LEVEL = core.get_opaque_trace_state()
_DYNAMIC = (float, np.ndarray, np.generic, Array, jax.ShapeDtypeStruct)


def is_eager() -> bool:
    """Whether we are outside every JAX transformation.

    Each run, each compiled call and each array bound for the device asks this, so float32 is refused here.
    """
    require_float64()
    return core.get_opaque_trace_state() == _TOP_LEVEL


def current_trace() -> object:
    """What tells the code that JAX is tracing now from that around it, and from a loop or branch inside."""
    return core.get_opaque_trace_state()


def is_traced(tree: T) -> bool:
    """Whether any value in the tree is unknown until JAX runs it."""
    return any(isinstance(v, jax.core.Tracer) for v in jax.tree.leaves(tree))


class Rest(NamedTuple, Generic[T]):
    """A tree with None in place of its floats and arrays."""

    structure: PyTreeDef
    leaves: tuple[Hashable, ...]


def split(tree: T) -> tuple[list[Data | float], Rest[T]]:
    """Separate the floats and arrays of a tree, and stand-ins for arrays, from all else."""
    leaves, structure = jax.tree.flatten(tree)
    others = tuple([None if isinstance(v, _DYNAMIC) else v for v in leaves])
    return [v for v, other in zip(leaves, others, strict=True) if other is None], Rest(structure, others)


def join(numbers: Iterable[Data | float | jax.ShapeDtypeStruct], rest: Rest[T]) -> T:
    """Undo `split`."""
    waiting = iter(numbers)
    return jax.tree.unflatten(rest.structure, [next(waiting) if v is None else v for v in rest.leaves])


def compiled(
    function: Callable[Arguments, T], compiler_options: Mapping[str, int] = COMPILER_OPTIONS
) -> Callable[Arguments, T]:
    """`jax.jit` with floats and arrays traced and all else static. It takes no keyword arguments.

    `equinox.filter_jit` would hold Python floats static, and costs more than a small run takes.
    """
    plain: Callable[..., T] = function

    # JAX keeps a function's programs for as long as the function lives, so each gets a function of its own.
    @functools.lru_cache(maxsize=KEPT_PROGRAMS)
    def jitted(rest: Rest, shapes: tuple[Shape, ...], outermost: bool) -> Callable[..., T]:
        def call(numbers: list[Array]) -> T:
            return plain(*join(numbers, rest))

        call.__name__ = function.__name__
        if outermost:
            return jax.jit(call, compiler_options=dict(compiler_options))
        return jax.jit(call)  # JAX takes no options inside another transformation

    @functools.wraps(function)
    def run(*args: object) -> T:
        numbers, rest = split(args)
        firm = [np.float64(v) if isinstance(v, float) else v for v in numbers]  # a weak type would recompile
        shapes = tuple([v.shape for v in firm])
        return jitted(rest, shapes, is_eager())(firm)

    return cast(Callable[Arguments, T], run)


def firmly_typed(tree: T) -> T:
    """The tree without weak types, which would make a loop's second call compile anew."""
    return jax.tree.map(lambda v: jax.lax.convert_element_type(v, jnp.result_type(v)), tree)


def select(condition: Data | bool, chosen: T, other: T) -> T:
    """`jnp.where` over trees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


class Staged(Record, Generic[T_co]):
    """A traced function, with the arrays that it closed over as its leaves."""

    constants: list[Data]
    program: StaticJaxpr = eqx.field(static=True)

    def __call__(self, *args: S) -> T_co:
        values = jax.core.eval_jaxpr(self.program.jaxpr, [], *self.constants, *jax.tree.leaves(args))
        return jax.tree.unflatten(self.program.outputs, values)

    def uses(self, *primitives: str) -> bool:
        """Whether any of these JAX primitives occurs in the function."""
        return not self.program.primitives.isdisjoint(primitives)

    @property
    def iterative(self) -> bool:
        """Whether the function holds an inner solve, whose failure shows as NaN."""
        return self.uses("while", "linear_solve")

    @property
    def effectful(self) -> bool:
        """Whether the function does something besides return a value, such as print."""
        return bool(self.program.jaxpr.effects)


def hoist(function: Callable[..., T], *examples: S) -> Staged[T]:
    """Evaluate now whatever in `function` does not depend on its arguments, such as a factorization.

    Without this, the benchmark's flow with 10 unknowns takes 3.5 times as long.
    """
    closed, outputs = trace(function, examples)
    jaxpr = closed.jaxpr
    fixed = set(jaxpr.constvars)
    before = []
    inside = []
    for equation in jaxpr.eqns:
        invariant = not equation.effects and fixed.issuperset(variables(equation.invars))
        if invariant:
            before.append(equation)
            fixed.update(equation.outvars)
        if not invariant or equation.primitive.name == "broadcast_in_dim":  # cheaper to redo than to read
            inside.append(equation)
    fixed.difference_update(v for equation in inside for v in equation.outvars)
    passed = dict.fromkeys(v for v in variables(operands(inside, jaxpr.outvars)) if v in fixed)
    constants = jax.core.eval_jaxpr(jaxpr_part(jaxpr, jaxpr.constvars, before, passed), [], *closed.consts)
    body = jaxpr_part(jaxpr, [*passed, *jaxpr.invars], inside, jaxpr.outvars)
    return Staged(list(constants), StaticJaxpr(body, outputs))


hoist_compiled = compiled(hoist)  # for a function that is a pytree, as a `Partial` is


def freeze(function: Callable[..., T], *examples: S) -> Staged[T]:
    """A user's function as it is now. Two that compute alike share compiled code; no others do.

    The result pickles if `function` does, and the copy keeps the arrays and numbers that were read now.
    """
    require_float64()
    closed, outputs = trace_afresh(function, examples)
    shapes = [jax.ShapeDtypeStruct(v.shape, v.dtype, weak_type=v.weak_type) for v in closed.in_avals]
    examples = jax.tree.unflatten(jax.tree.structure(examples), shapes)
    # NumPy arrays are copied, since their owner may write to them later.
    constants = [c if isinstance(c, Array) else np.array(c) for c in closed.consts]
    return Staged(constants, FrozenJaxpr(opened(closed), outputs, function, examples))
