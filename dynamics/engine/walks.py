"""Going through a trace one operation at a time, with values of any kind in place of its arrays."""

from collections.abc import Callable, Sequence

import jax
import jax.extend.core as core
from jax import Array

from dynamics.engine.jaxprs import Atom, jaxpr_part, trace
from dynamics.engine.types import Data, Number, S, T, V

_MARK = core.Primitive("mark")
_MARK.def_abstract_eval(lambda like, *others, mark_label: like)


def mark(label: str, like: Array, *others: Number) -> Array:
    """Leave in a trace an operation that only a walk can give a meaning. Its value is shaped as `like`."""
    return _MARK.bind(like, *others, mark_label=label)


class Operation:
    """One line of a trace. `label` is None unless `mark` made it."""

    def __init__(self, equation: core.JaxprEqn, within: core.Jaxpr):
        self._equation = equation
        self._within = within
        self.name = equation.primitive.name
        self.label: str | None = equation.params.get("mark_label")
        self.dtypes = [getattr(v.aval, "dtype", None) for v in equation.outvars]

    def on(self, *operands: Data) -> Array:
        """Do a simple operation on any operands, also where the trace has a literal or one operand twice."""
        return self._equation.primitive.bind(*operands, **self._equation.params)

    def as_traced(self, operands: Sequence[Data]) -> list[Array]:
        """Do any operation, on operands like those that were traced."""
        equation = self._equation
        given = {v: x for v, x in zip(equation.invars, operands, strict=True) if isinstance(v, core.Var)}
        alone = jaxpr_part(self._within, given, [equation], equation.outvars)
        return jax.core.eval_jaxpr(alone, [], *given.values())


Rule = Callable[[Operation, list[V]], Sequence[V]]
Lift = Callable[[Array], V]


def walk(jaxpr: core.Jaxpr, inputs: Sequence[V], rule: Rule[V], lift: Lift[V]) -> list[V]:
    """The outputs, where `rule` does each operation and `lift` makes a value of each constant."""
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(atom: Atom) -> V:
        if isinstance(atom, core.Literal):
            return lift(atom.val)
        return known[atom]

    for equation in jaxpr.eqns:
        operands = [read(atom) for atom in equation.invars]
        if equation.primitive.name == "jit":
            inner = equation.params["jaxpr"]
            outputs: Sequence[V] = walk(inner.jaxpr, [*map(lift, inner.consts), *operands], rule, lift)
        else:
            outputs = rule(Operation(equation, jaxpr), operands)
        known.update(zip(equation.outvars, outputs, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def interpret(
    function: Callable[..., T], examples: Sequence[S], inputs: list[V], rule: Rule[V], lift: Lift[V]
) -> tuple[list[V], jax.tree_util.PyTreeDef]:
    """Trace `function` on the examples and walk it on `inputs`: the leaves and structure of what it gives."""
    closed, outputs = trace(function, examples)
    return walk(closed.jaxpr, [*map(lift, closed.consts), *inputs], rule, lift), outputs
