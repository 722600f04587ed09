"""Compiling without recompiling, and doing once what does not change inside a loop."""

import functools
import re
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.extend.core as core
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from dynamics.engine.jaxprs import Frozen, Program, jaxpr_part, opened, trace, trace_afresh, variables
from dynamics.engine.settings import COMPILER_OPTIONS, require_float64
from dynamics.engine.types import Arguments, Data, Number, S, T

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


def is_tracer(value: T) -> bool:
    """Whether this is an array that is unknown until JAX runs it."""
    return isinstance(value, jax.core.Tracer)


def is_traced(tree: T) -> bool:
    """Whether any value in the tree is a tracer."""
    return any(map(is_tracer, jax.tree.leaves(tree)))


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


def compiled(function: Callable[Arguments, T]) -> Callable[Arguments, T]:
    """`jax.jit` with floats and arrays traced and all else static. Keyword arguments are overwritten.

    `equinox.filter_jit` would hold Python floats static, and costs more than a small run takes.
    """
    plain: Callable[..., T] = function

    def call(numbers: list[Array], rest: Rest, donated: dict[str, S]) -> T:
        return plain(*join(numbers, rest), **donated)

    @functools.wraps(function)
    def run(*args: Arguments.args, **donated: Arguments.kwargs) -> T:
        numbers, rest = split(args)
        firm = [np.float64(v) if type(v) is float else v for v in numbers]  # a weak type would compile anew
        return (outermost if is_eager() else nested)(firm, rest, donated)

    call.__name__ = function.__name__
    nested = jax.jit(call, static_argnums=1, donate_argnums=2)
    outermost = jax.jit(call, static_argnums=1, donate_argnums=2, compiler_options=COMPILER_OPTIONS)
    return run


def firmly_typed(tree: T) -> T:
    """The tree without weak types, which would make a loop's second call compile anew."""
    return jax.tree.map(lambda v: jax.lax.convert_element_type(v, jnp.result_type(v)), tree)


def paired_loop(to_go: Callable[[T], Number], step: Callable[[T], T], value: T) -> T:
    """Step while `to_go(value)` is positive. In pairs, points trade places instead of being copied.

    Without this, the benchmark's sweep of runs takes 1.8 times as long.
    """
    value = jax.lax.while_loop(lambda v: to_go(v) > 1, lambda v: step(step(v)), value)
    return jax.lax.while_loop(lambda v: to_go(v) > 0, step, value)


def select(condition: Data | bool, chosen: T, other: T) -> T:
    """`jnp.where` over trees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


@functools.partial(jax.tree_util.register_dataclass, data_fields=["constants"], meta_fields=["program"])
@dataclass(frozen=True)
class Staged(Generic[T_co]):
    """A traced function, with the arrays that it closed over as its leaves."""

    constants: list[Data]
    program: Program

    def __call__(self, *args: S) -> T_co:
        values = jax.core.eval_jaxpr(self.program.jaxpr, [], *self.constants, *jax.tree.leaves(args))
        return jax.tree.unflatten(self.program.outputs, values)

    def uses(self, *primitives: str) -> bool:
        """Whether any of these JAX primitives occurs in the function."""
        # The text shows the insides of every primitive, which a walk of the jaxpr does not in jax 0.12.
        return re.search(rf"= ({'|'.join(primitives)})\b", self.program.text) is not None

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
    fixed, before, inside = set(jaxpr.constvars), [], []
    for equation in jaxpr.eqns:
        invariant = not equation.effects and all(v in fixed for v in variables(equation.invars))
        if invariant:
            before.append(equation)
            fixed.update(equation.outvars)
        if not invariant or equation.primitive.name == "broadcast_in_dim":  # cheaper to redo than to read
            inside.append(equation)
    redone = {v for equation in inside for v in equation.outvars}
    read = variables([v for equation in inside for v in equation.invars] + list(jaxpr.outvars))
    passed = list(dict.fromkeys(v for v in read if v in fixed and v not in redone))
    constants = jax.core.eval_jaxpr(jaxpr_part(jaxpr, jaxpr.constvars, before, passed), [], *closed.consts)
    body = jaxpr_part(jaxpr, [*passed, *jaxpr.invars], inside, jaxpr.outvars)
    return Staged(list(constants), Program(body, outputs))


def freeze(function: Callable[..., T], *examples: S) -> Staged[T]:
    """A user's function as it is now. Two that compute alike share compiled code; no others do.

    The result pickles if `function` does, and the copy keeps the arrays and numbers that were read now.
    """
    require_float64()
    closed, outputs = trace_afresh(function, examples)
    shapes = [jax.ShapeDtypeStruct(v.shape, v.dtype, weak_type=v.weak_type) for v in closed.in_avals]
    examples = jax.tree.unflatten(jax.tree.structure(examples), shapes)
    program = Frozen(opened(closed), outputs, function, examples)
    return Staged([np.array(c) if not isinstance(c, Array) else c for c in closed.consts], program)
