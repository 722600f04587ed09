"""Making jaxprs, which are JAX's traces of functions, and looking into them.

Nothing here reads the printed form of a jaxpr, which JAX colours in a terminal and in a notebook.
"""

import hashlib
import itertools
import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import cast

import jax
import jax.extend.core as core
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef

from dynamics.engine.types import Data, S, T

Atom = core.Var | core.Literal
Trace = tuple[core.ClosedJaxpr, PyTreeDef]

# JAX keeps traces under the value of this context, so under a new value it finds none.
_epoch = jax.make_user_context(0)
_epochs = itertools.count(1)
_LIBRARY_CODE = tuple(os.path.dirname(f) + os.sep for f in (jax.__file__, os.path.dirname(__file__)))
# These parameters serve derivatives or bookkeeping, and are new objects in each trace.
_MADE_ANEW = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees", "flatten"}
# From jax 0.12 on, this primitive stands for an object that has the real parameters.
WRAPPER = "call_hi_primitive"


def trace(function: Callable[..., T], examples: Sequence[S]) -> Trace:
    """What `function` does now to arguments like `examples`, and the structure of what it returns."""
    # A fresh lambda, or JAX would reuse a trace made when the function's globals had other values.
    closed, shapes = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*examples)
    return closed, jax.tree.structure(shapes)


def trace_afresh(function: Callable[..., T], examples: Sequence[S]) -> Trace:
    """`trace`, also of the helpers whose first trace JAX has kept: jitted ones, and the bodies of loops."""
    closed, outputs = trace(function, examples)
    helpers = (inner for equation in nested(closed.eqns) for inner in _inner_jaxprs(equation))
    if all((helper.debug_info.func_filename or "").startswith(_LIBRARY_CODE) for helper in helpers):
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
    """The jaxpr, with its constants as its first arguments."""
    jaxpr = closed.jaxpr
    return jaxpr_part(jaxpr, [*jaxpr.constvars, *jaxpr.invars], jaxpr.eqns, jaxpr.outvars)


def variables(atoms: Iterable[Atom]) -> list[core.Var]:
    """The operands that are not literal numbers."""
    return [v for v in atoms if not isinstance(v, core.Literal)]


def array_type(atom: Atom) -> jax.core.ShapedArray:
    """The shape and dtype of an operand."""
    return cast(jax.core.ShapedArray, atom.aval)


def operands(equations: Iterable[core.JaxprEqn], outputs: Iterable[Atom]) -> list[Atom]:
    """All that some equations read, in order, and then the outputs."""
    return [*(atom for equation in equations for atom in equation.invars), *outputs]


def nested(equations: Iterable[core.JaxprEqn]) -> Iterator[core.JaxprEqn]:
    """The equations, and all those inside them."""
    for equation in equations:
        yield equation
        for inner in _inner_jaxprs(equation):
            yield from nested(inner.eqns)


def has_float_seed(closed: core.ClosedJaxpr) -> bool:
    """Whether a random key is made from a number that is not an integer."""
    seeds = [eqn.invars[0] for eqn in nested(closed.jaxpr.eqns) if eqn.primitive.name == "random_seed"]
    return not all(jnp.issubdtype(array_type(seed).dtype, jnp.integer) for seed in seeds)


def has_integer_power(closed: core.ClosedJaxpr) -> bool:
    """Whether a power is taken in signed integers."""
    names = ("integer_pow", "shift_left", "shift_right_logical")
    powers = [eqn.outvars[0] for eqn in nested(closed.jaxpr.eqns) if eqn.primitive.name in names]
    return any(jnp.issubdtype(array_type(power).dtype, jnp.signedinteger) for power in powers)


def _inner_jaxprs(equation: core.JaxprEqn) -> Iterator[core.Jaxpr]:
    return core.jaxprs_in_params(_parameters(equation))


def _parameters(equation: core.JaxprEqn) -> dict[str, object]:
    if equation.primitive.name != WRAPPER:
        return equation.params
    [wrapped] = equation.params.values()
    # Its own code has not been traced yet, so the new object keeps it from being equal to another.
    return dict(wrapped.params, wrapped=(type(wrapped), object()))


def contents(array: Data) -> np.ndarray:
    """The entries of an array or a random key, in NumPy. A traced one shows none."""
    if isinstance(array, jax.core.Tracer):
        return np.empty(0)
    if isinstance(array, jax.Array) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    return np.ascontiguousarray(array)


class JaxprDescription:
    """What a jaxpr computes, in three parts that can be compared.

    `form` is the operations and their order, and `numbers` the constants in them. Both are the same in every
    process. `objects` is the operations' parameters, such as callbacks, which only this process can compare.
    """

    def __init__(self, jaxpr: core.Jaxpr):
        self.numbers: list[np.ndarray] = []
        self.objects: list[object] = []
        self.form = re.sub(" at 0x[0-9a-fA-F]+", "", repr(self._jaxpr(jaxpr)))

    def digest(self) -> str:
        """A hash of the form and the numbers."""
        numbers = b"".join(array.tobytes() for array in self.numbers)
        return hashlib.sha256(self.form.encode() + numbers).hexdigest()

    def _jaxpr(self, jaxpr: core.Jaxpr) -> list[object]:
        inputs = [*jaxpr.constvars, *jaxpr.invars]
        results = [v for equation in jaxpr.eqns for v in equation.outvars]
        places = {v: i for i, v in enumerate(inputs + results)}
        form: list[object] = [v.aval for v in inputs]
        for equation in jaxpr.eqns:
            form += [equation.primitive.name, len(equation.invars)]
            for name, value in sorted(_parameters(equation).items()):
                if name not in _MADE_ANEW:
                    form.append((name, self._parameter(value)))
                elif info := getattr(value, "debug_info", None):
                    self.objects.append(info.func_src_info)  # a rule is known by where it is written
        for atom in operands(jaxpr.eqns, jaxpr.outvars):
            if isinstance(atom, core.Literal):
                self.numbers.append(np.asarray(atom.val, array_type(atom).dtype))
                form.append(atom.aval)
            else:
                form.append(places[atom])
        return form

    def _parameter(self, value: object) -> object:
        if isinstance(value, core.ClosedJaxpr):
            return self._jaxpr(value.jaxpr), self._parameter(value.consts)
        if isinstance(value, core.Jaxpr):
            return self._jaxpr(value)
        if isinstance(value, tuple | list):
            return [self._parameter(entry) for entry in value]
        if isinstance(value, jax.core.Tracer):
            value = object()  # its value is unknown, so it equals nothing
        elif isinstance(value, np.ndarray | jax.Array):
            self.numbers.append(contents(value))
            return value.shape, value.dtype
        self.objects.append(value)
        return value
