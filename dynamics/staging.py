"""Compiling without recompiling, and doing once what does not change inside a loop."""

import functools
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.extend.core as core
import jax.numpy as jnp
import numpy as np

from dynamics.settings import COMPILER_OPTIONS
from dynamics.surroundings import surroundings

with jax.ensure_compile_time_eval():
    _TOP_LEVEL = core.get_opaque_trace_state()
_DYNAMIC = (float, np.ndarray, np.generic, jax.Array)


def is_eager() -> bool:
    """Whether we are outside every JAX transformation."""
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


@dataclass(frozen=True)
class _Program:
    jaxpr: Any = field(compare=False, repr=False)
    outputs: Any
    key: Any = field(repr=False)

    @functools.cached_property
    def text(self) -> str:
        return self.key[0] if isinstance(self.key, tuple) else str(self.jaxpr)


@functools.partial(jax.tree_util.register_dataclass, data_fields=["constants"], meta_fields=["program"])
@dataclass(frozen=True)
class Staged:
    """A traced function, with the arrays that it closed over as its leaves."""

    constants: list[Any]
    program: _Program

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


def _trace(function: Callable[..., Any], examples: Any) -> tuple[Any, Any]:
    # A fresh lambda, or JAX would reuse a trace made when the function's globals had other values.
    closed, shapes = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*examples)
    return closed, jax.tree.structure(shapes)


def jaxpr_part(jaxpr: Any, inputs: Any, equations: Any, outputs: Any) -> Any:
    """Some equations of a jaxpr, as a function of their own."""
    info = jaxpr.debug_info.with_unknown_names()
    return core.Jaxpr([], list(inputs), list(outputs), list(equations), jaxpr.effects, info)


def hoist(function: Callable[..., Any], *examples: Any) -> Staged:
    """Evaluate now whatever in `function` does not depend on its arguments, such as a factorization."""
    closed, outputs = _trace(function, examples)
    jaxpr = closed.jaxpr
    fixed, before, inside = set(jaxpr.constvars), [], []
    for equation in jaxpr.eqns:
        invariant = not equation.effects and all(v in fixed for v in _variables(equation.invars))
        if invariant:
            before.append(equation)
            fixed.update(equation.outvars)
        if not invariant or equation.primitive.name == "broadcast_in_dim":  # cheaper to redo than to read
            inside.append(equation)
    redone = {v for equation in inside for v in equation.outvars}
    read = _variables([v for equation in inside for v in equation.invars] + list(jaxpr.outvars))
    passed = list(dict.fromkeys(v for v in read if v in fixed and v not in redone))
    constants = jax.core.eval_jaxpr(jaxpr_part(jaxpr, jaxpr.constvars, before, passed), [], *closed.consts)
    body = jaxpr_part(jaxpr, [*passed, *jaxpr.invars], inside, jaxpr.outvars)
    return Staged(list(constants), _Program(body, outputs, key=object()))


def freeze(function: Callable[..., Any], *examples: Any) -> Staged:
    """A user's function as it is now. Two that compute alike share compiled code; no others do."""
    closed, outputs = _trace(function, examples)
    jaxpr = closed.jaxpr
    body = jaxpr_part(jaxpr, [*jaxpr.constvars, *jaxpr.invars], jaxpr.eqns, jaxpr.outvars)
    key = (str(body), tuple(_hidden_values(body)))
    constants = [np.array(c) if not isinstance(c, jax.Array) else c for c in closed.consts]
    return Staged(constants, _Program(body, outputs, key))


def _variables(atoms: Any) -> list[Any]:
    return [v for v in atoms if not isinstance(v, core.Literal)]


def _equations(jaxpr: Any) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from _equations(inner)


def _hidden_values(jaxpr: Any) -> Iterator[Any]:
    """What the text of a jaxpr leaves out: exact literals, nested constants and callbacks."""
    values = [v.val for v in jaxpr.outvars if isinstance(v, core.Literal)]
    for equation in _equations(jaxpr):
        values += [v.val for v in equation.invars if isinstance(v, core.Literal)]
        for inner in jax.tree.leaves(list(equation.params.values())):
            values += inner.consts if isinstance(inner, core.ClosedJaxpr) else []
        if equation.primitive.name == "call_hi_primitive":  # it cannot be looked into, so it equals nothing
            yield object()
        if "callback" in equation.params:
            yield equation.params["callback"]
    for value in values:
        if isinstance(value, jax.Array) and not jnp.issubdtype(value.dtype, jnp.number):
            yield object()  # a random key has no bytes to compare
        else:
            yield object() if is_traced(value) else np.asarray(value).tobytes()
