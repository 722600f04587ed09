"""Traces of functions: comparing them, and carrying them to another process."""

import functools
import hashlib
import itertools
import os
import re
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Generic, Self

import jax
import jax.extend.core as core
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef

from dynamics.engine.types import Data, S, T

Atom = core.Var | core.Literal
Trace = tuple[core.ClosedJaxpr, PyTreeDef]

# JAX keeps traces under the value of this context, so under a new value it finds none.
_epoch, _epochs = jax.make_user_context(0), itertools.count(1)
_STEADY_CODE = tuple(os.path.dirname(f) + os.sep for f in (jax.__file__, os.path.dirname(__file__)))


def trace(function: Callable[..., T], examples: Sequence[S]) -> Trace:
    """What `function` does now to arguments like `examples`, and the structure of what it returns."""
    # A fresh lambda, or JAX would reuse a trace made when the function's globals had other values.
    closed, shapes = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*examples)
    return closed, jax.tree.structure(shapes)


def trace_afresh(function: Callable[..., T], examples: Sequence[S]) -> Trace:
    """`trace`, also of the helpers whose first trace JAX has kept: jitted ones, and the bodies of loops."""
    closed, outputs = trace(function, examples)
    parts = (inner for equation in nested(closed.eqns) for inner in core.jaxprs_in_params(equation.params))
    files = {part.debug_info.func_filename for part in parts}
    if all((file or "").startswith(_STEADY_CODE) for file in files):
        return closed, outputs
    with _epoch(next(_epochs)):  # slower, since all of jax.numpy is traced anew too
        return trace(function, examples)


def jaxpr_part(
    jaxpr: core.Jaxpr, inputs: Iterable[core.Var], equations: Iterable[core.JaxprEqn], outputs: Iterable[Atom]
) -> core.Jaxpr:
    """Some equations of a jaxpr, as a function of their own."""
    info = jaxpr.debug_info.with_unknown_names()
    return core.Jaxpr([], list(inputs), list(outputs), list(equations), jaxpr.effects, info)


def opened(closed: core.ClosedJaxpr) -> core.Jaxpr:
    """The trace, with its constants as its first arguments."""
    jaxpr = closed.jaxpr
    return jaxpr_part(jaxpr, [*jaxpr.constvars, *jaxpr.invars], jaxpr.eqns, jaxpr.outvars)


def variables(atoms: Iterable[Atom]) -> list[core.Var]:
    return [v for v in atoms if not isinstance(v, core.Literal)]


def nested(equations: Iterable[core.JaxprEqn]) -> Iterator[core.JaxprEqn]:
    """The equations, and all those inside them."""
    for equation in equations:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from nested(inner.eqns)


def contents(value: Data) -> bytes | None:
    """The bytes of an array, or None if it is traced."""
    if isinstance(value, jax.core.Tracer):
        return None
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        return contents(jax.random.key_data(value))
    return np.asarray(value).tobytes()


def _hidden_values(jaxpr: core.Jaxpr) -> Iterator[Hashable]:
    """What the text of a jaxpr leaves out: exact literals, nested constants and callbacks."""
    values = [v.val for v in jaxpr.outvars if isinstance(v, core.Literal)]
    for equation in nested(jaxpr.eqns):
        values += [v.val for v in equation.invars if isinstance(v, core.Literal)]
        for inner in jax.tree.leaves(list(equation.params.values())):
            values += inner.consts if isinstance(inner, core.ClosedJaxpr) else []
        if equation.primitive.name == "call_hi_primitive":
            yield object()  # it cannot be looked into, so it equals nothing else
        if "callback" in equation.params:
            yield equation.params["callback"]
    for value in map(contents, values):
        yield object() if value is None else value


class Program:
    """A jaxpr, to be held static. This kind equals only itself."""

    def __init__(self, jaxpr: core.Jaxpr, outputs: PyTreeDef):
        self._jaxpr, self.outputs, self.key = jaxpr, outputs, object()

    @property
    def jaxpr(self) -> core.Jaxpr:
        return self._jaxpr

    @functools.cached_property
    def text(self) -> str:
        return str(self.jaxpr)

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self.key == other.key

    def __deepcopy__(self, memo: dict[int, Self]) -> Self:
        return self


class Frozen(Program):
    """The trace of a user's function. Two that compute alike are equal, and so share compiled code.

    JAX cannot pickle a trace, so this pickles as a `Recipe`. For plain pickle, `function` must then be a
    module's function or a `functools.partial` of one.
    """

    def __init__(
        self, jaxpr: core.Jaxpr, outputs: PyTreeDef, function: Callable[..., T], examples: Sequence[S]
    ):
        super().__init__(jaxpr, outputs)
        self.function, self.examples = function, examples
        self.hidden = tuple(_hidden_values(jaxpr))
        self.key = self.text, self.hidden, outputs

    @functools.cached_property
    def digest(self) -> bytes:
        """What it computes, in a form that is the same in every process."""
        text = re.sub(r" at 0x[0-9a-fA-F]+", "", self.text)
        values = [v for v in self.hidden if isinstance(v, bytes)]
        return hashlib.sha256(b"".join([text.encode(), str(self.outputs).encode(), *values])).digest()

    def __reduce__(self) -> tuple[type["Unpickled"], tuple["Recipe", str, PyTreeDef]]:
        atoms = [*(v for equation in self.jaxpr.eqns for v in equation.invars), *self.jaxpr.outvars]
        numbers = [np.asarray(v.val) for v in atoms if isinstance(v, core.Literal)]
        digest = Frozen(_with_numbers(self.jaxpr, numbers), self.outputs, self.function, self.examples).digest
        return Unpickled, (Recipe(self.function, self.examples, numbers, digest), self.text, self.outputs)


def _with_numbers(jaxpr: core.Jaxpr, numbers: list[np.ndarray]) -> core.Jaxpr:
    """The jaxpr with other values for its literals, in the order in which they occur."""
    waiting = iter(numbers)

    def filled(atom: Atom) -> Atom:
        return core.Literal(next(waiting, atom.val), atom.aval) if isinstance(atom, core.Literal) else atom

    equations = [equation.replace(invars=list(map(filled, equation.invars))) for equation in jaxpr.eqns]
    return jaxpr_part(jaxpr, jaxpr.invars, equations, map(filled, jaxpr.outvars))


@dataclass(frozen=True, eq=False)
class Recipe(Generic[T, S]):
    """How to get a trace back: trace the function again, and put in the numbers that it first read."""

    function: Callable[..., T]
    examples: Sequence[S]
    numbers: list[np.ndarray]
    digest: bytes

    def follow(self) -> core.Jaxpr:
        changed = RuntimeError(
            "This is an unpickled copy, and one of your functions in it no longer does what it did in the "
            "original: its code, a variable that it reads, or the version of JAX has changed. Restore that, "
            "or keep results with shadowdr.save, which needs no function."
        )
        try:
            closed, outputs = trace_afresh(self.function, self.examples)
            jaxpr = _with_numbers(opened(closed), self.numbers)
            digest = Frozen(jaxpr, outputs, self.function, self.examples).digest
        except Exception as error:
            raise changed from error
        if digest != self.digest:
            raise changed
        return jaxpr


class Unpickled(Program):
    """A `Frozen` after pickling. It is traced when first run, so that loading never fails on its account."""

    def __init__(self, recipe: Recipe, text: str, outputs: PyTreeDef):
        self.recipe, self.text, self.outputs = recipe, text, outputs
        # Copies of one trace share compiled code, unless they call functions that the digest cannot see.
        self.key = object() if re.search("callback|call_hi_primitive", text) else recipe.digest

    @functools.cached_property
    def jaxpr(self) -> core.Jaxpr:
        return self.recipe.follow()

    def __reduce__(self) -> tuple[type[Self], tuple[Recipe, str, PyTreeDef]]:
        return type(self), (self.recipe, self.text, self.outputs)
