"""Jaxprs as static arguments of `jax.jit`, which compiles once for all those that are equal."""

import functools
from collections.abc import Callable, Sequence
from typing import Self

import jax.extend.core as core
import numpy as np
from jax.tree_util import PyTreeDef

from dynamics.engine import jaxprs
from dynamics.engine.jaxprs import Atom, JaxprDescription
from dynamics.engine.types import S, T


class StaticJaxpr:
    """A jaxpr that equals only itself, with the structure of its outputs and the names of its primitives."""

    def __init__(self, jaxpr: core.Jaxpr, outputs: PyTreeDef):
        self.jaxpr = jaxpr
        self.outputs = outputs
        self.primitives = {equation.primitive.name for equation in jaxprs.nested(jaxpr.eqns)}

    def __deepcopy__(self, memo: dict[int, Self]) -> Self:
        return self


class FrozenJaxpr(StaticJaxpr):
    """The jaxpr of a user's function. Two that compute alike are equal, and so share compiled code.

    JAX cannot pickle a jaxpr, so a pickle holds `function` instead, and the copy traces that when first run.
    For plain pickle it must be a module's function, or a `functools.partial` of one.
    """

    def __init__(
        self, jaxpr: core.Jaxpr, outputs: PyTreeDef, function: Callable[..., T], examples: Sequence[S]
    ):
        super().__init__(jaxpr, outputs)
        self.function = function
        self.examples = examples
        atoms = jaxprs.operands(jaxpr.eqns, jaxpr.outvars)
        self.literals = [np.asarray(v.val) for v in atoms if isinstance(v, core.Literal)]
        description = JaxprDescription(jaxpr)
        self.digest = description.digest()
        self.objects = description.objects

    def __repr__(self) -> str:
        return f"<jaxpr {self.digest} to {self.outputs}>"

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, FrozenJaxpr):
            return False
        return (self.digest, self.outputs, self.objects) == (other.digest, other.outputs, other.objects)

    def __getstate__(self) -> dict[str, object]:
        # Copies of one jaxpr share compiled code, unless they call functions that the digest cannot see.
        unseen = [object() for name in self.primitives if name.endswith(("callback", jaxprs.WRAPPER))]
        state = dict(vars(self), objects=unseen)
        state.pop("jaxpr", None)
        return state

    @functools.cached_property
    def jaxpr(self) -> core.Jaxpr:  # type: ignore[override]
        """For an unpickled copy: a new trace, with the numbers that the function read at first."""
        changed = RuntimeError(
            "This is an unpickled copy, and one of your functions in it no longer does what it did in the "
            "original: its code, a variable that it reads, or the version of JAX has changed. Restore that, "
            "or keep results with shadowdr.save, which needs no function."
        )
        try:
            closed, outputs = jaxprs.trace_afresh(self.function, self.examples)
            jaxpr = _with_literals(jaxprs.opened(closed), self.literals)
        except Exception as error:
            raise changed from error
        if outputs != self.outputs or JaxprDescription(jaxpr).digest() != self.digest:
            raise changed
        return jaxpr


def _with_literals(jaxpr: core.Jaxpr, literals: list[np.ndarray]) -> core.Jaxpr:
    """The jaxpr with other values for its literal numbers, in the order in which they occur."""
    waiting = iter(literals)

    def filled(atom: Atom) -> Atom:
        if isinstance(atom, core.Literal):
            return core.Literal(next(waiting, atom.val), atom.aval)
        return atom

    equations = [equation.replace(invars=list(map(filled, equation.invars))) for equation in jaxpr.eqns]
    return jaxprs.jaxpr_part(jaxpr, jaxpr.invars, equations, map(filled, jaxpr.outvars))
