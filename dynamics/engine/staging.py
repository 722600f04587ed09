"""Compiling without recompiling, and doing once what does not change inside a loop."""

import functools
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.extend.core as core
import jax.numpy as jnp
import numpy as np

from dynamics.engine.programs import Frozen, Program, jaxpr_part, opened, trace, variables
from dynamics.engine.settings import COMPILER_OPTIONS, require_float64
from dynamics.engine.surroundings import surroundings

with jax.ensure_compile_time_eval():
    _TOP_LEVEL = core.get_opaque_trace_state()
_DYNAMIC = (float, np.ndarray, np.generic, jax.Array)


def is_eager() -> bool:
    """Whether we are outside every JAX transformation.

    Each run, each compiled call and each array bound for the device asks this, so float32 is refused here.
    """
    require_float64()
    return core.get_opaque_trace_state() == _TOP_LEVEL


def is_traced(tree: Any) -> bool:
    """Whether any value in the tree is unknown until JAX runs it."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def split(tree: Any) -> tuple[list[Any], Any]:
    """Separate the floats and arrays of a tree from all else, which is hashable."""
    leaves, structure = jax.tree.flatten(tree)
    numbers = [v for v in leaves if isinstance(v, _DYNAMIC)]
    others = tuple([None if isinstance(v, _DYNAMIC) else v for v in leaves])
    return numbers, (structure, others, surroundings(structure, others))


def join(numbers: Any, rest: Any) -> Any:
    """Undo `split`."""
    numbers = iter(numbers)
    return jax.tree.unflatten(rest[0], [next(numbers) if v is None else v for v in rest[1]])


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit` with floats and arrays traced and all else static. Keyword arguments are overwritten.

    `equinox.filter_jit` would hold Python floats static, and costs more than a small run takes.
    """

    def call(numbers: Any, floats: Any, rest: Any, donated: Any) -> Any:
        floats = iter(() if floats is None else floats)
        return function(*join((next(floats) if v is None else v for v in numbers), rest), **donated)

    def run(*args: Any, **donated: Any) -> Any:
        numbers, rest = split(args)
        # Floats travel as one array, since each argument costs a transfer.
        floats = [v for v in numbers if isinstance(v, float)]
        return (outermost if is_eager() else nested)(
            [None if isinstance(v, float) else v for v in numbers],
            np.array(floats) if floats else None,
            rest,
            donated,
        )

    call.__name__ = function.__name__
    nested, outermost = (
        jax.jit(call, static_argnums=2, donate_argnums=3, compiler_options=o)
        for o in (None, COMPILER_OPTIONS)
    )
    return functools.wraps(function)(run)


def firmly_typed(tree: Any) -> Any:
    """The tree without weak types, which would make a loop's second call compile anew."""
    return jax.tree.map(lambda v: jax.lax.convert_element_type(v, jnp.result_type(v)), tree)


def paired_loop(to_go: Callable[[Any], Any], step: Callable[[Any], Any], value: Any) -> Any:
    """Step while `to_go(value)` is positive. In pairs, points trade places instead of being copied."""
    value = jax.lax.while_loop(lambda v: to_go(v) > 1, lambda v: step(step(v)), value)
    return jax.lax.while_loop(lambda v: to_go(v) > 0, step, value)


def select(condition: Any, chosen: Any, other: Any) -> Any:
    """`jnp.where` over trees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


@functools.partial(jax.tree_util.register_dataclass, data_fields=["constants"], meta_fields=["program"])
@dataclass(frozen=True)
class Staged:
    """A traced function, with the arrays that it closed over as its leaves."""

    constants: list[Any]
    program: Program

    def __call__(self, *args: Any) -> Any:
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


def hoist(function: Callable[..., Any], *examples: Any) -> Staged:
    """Evaluate now whatever in `function` does not depend on its arguments, such as a factorization."""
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


def freeze(function: Callable[..., Any], *examples: Any) -> Staged:
    """A user's function as it is now. Two that compute alike share compiled code; no others do.

    The result pickles if `function` does, and the copy keeps the arrays and numbers that were read now.
    """
    require_float64()
    closed, outputs = trace(function, examples)
    shapes = [jax.ShapeDtypeStruct(v.shape, v.dtype, weak_type=v.weak_type) for v in closed.in_avals]
    examples = jax.tree.unflatten(jax.tree.structure(examples), shapes)
    program = Frozen(opened(closed), outputs, function, examples)
    return Staged([np.array(c) if not isinstance(c, jax.Array) else c for c in closed.consts], program)
