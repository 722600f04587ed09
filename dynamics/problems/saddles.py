"""Bilinear saddle-point problems, as inclusions in the pair (u, v)."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dynamics.engine import checks
from dynamics.engine.trees import changed
from dynamics.formulas.descriptions import short
from dynamics.matrices import Matrix, as_matrix
from dynamics.operators.base import Operator, Smooth, require_operator
from dynamics.operators.calculus import Product, blocks_of, flatten
from dynamics.operators.linear import Zero
from dynamics.operators.sets import Simplex
from dynamics.problems.inclusions import Inclusion


class Coupling(Smooth):
    """(u, v) ↦ (Kᵀv, −Ku)."""

    K: Matrix
    shapes: Any = eqx.field(static=True)

    @property
    def lipschitz(self) -> Any:
        return self.K.norm

    def _apply(self, x: Array) -> Array:
        u, v = blocks_of(x, self.shapes)
        return flatten([self.K.adjoint(v), -self.K.apply(u)])

    def _tangent(self, x: Array, v: Array) -> Array:
        return self._apply(v)

    def _resolve(self, v: Array, lam: Any) -> Array:
        a, b = (block.ravel() for block in blocks_of(v, self.shapes))
        return flatten(self.K.solve_coupled(a, b, lam))

    def _solve_tangent(self, x: Array, v: Array, lam: Any) -> Array:
        return self._resolve(v, lam)


class Saddle(Inclusion):
    """The problem  min_u max_v  g(u) + ⟨Ku, v⟩ − f*(v),  which is min_u g(u) + f(Ku).

    Give `f_star` or `f`; an omitted function is 0. A start or `solution` is a pair (u, v), and results have
    `.u` and `.v`. It is the inclusion with A = ∂g × ∂f* and B(u, v) = (Kᵀv, −Ku), in the point x that holds
    u and then v, flattened; so every flow and scheme runs on it, as do the primal-dual methods.
    """

    def __init__(
        self,
        g: Operator | None = None,
        f_star: Operator | None = None,
        K: Any = None,
        *,
        f: Operator | None = None,
        solution: Any = None,
        x0: Any = None,
        name: str | None = None,
    ):
        if K is None:
            raise ValueError("K is missing; pass the matrix or linear function that couples u and v.")
        if f is not None and f_star is not None:
            raise ValueError("f and f_star are both given; pass one, and the other follows from it.")
        for label, function in dict(g=g, f=f, f_star=f_star).items():
            require_operator(function or Zero(), label)
        matrix = as_matrix(K, "K")
        if not matrix.has_adjoint:
            raise ValueError("K has no adjoint, which is needed here; define its rmatvec.")
        shapes: Any = matrix.shape and (matrix.shape[1:], matrix.shape[:1])
        A = changed(Product([g or Zero(), f.inverse() if f else f_star or Zero()], [1, 1]), shapes=shapes)
        self.A, self.B, self.z0, self.name = A, Coupling(matrix, shapes), None, name and str(name)
        self.x0 = self.solution = None
        if (pair := next((p for p in (x0, solution) if _is_pair(p)), None)) is not None:
            shaped = self._shaped(pair, "x0" if pair is x0 else "solution")
            self.A, self.B = shaped.A, shaped.B
        self.solution = None if solution is None else self._point(solution, "solution")
        self.x0 = None if x0 is None else self._point(x0, "x0")

    A: Any
    B: Any

    g = property(lambda self: self.A.blocks[0], doc="The function of u.")
    f_star = property(lambda self: self.A.blocks[1], doc="The function of v.")

    _halves = property(lambda self: self.A.shapes)

    def __repr__(self) -> str:
        title = f"{self.name}: " if self.name else ""
        parts = dict(g=self.g, f_star=self.f_star, K=self.B.K)
        return "\n  ".join(
            [f"{title}min_u max_v g(u) + ⟨Ku, v⟩ − f*(v)", *(f"{k} = {short(v)}" for k, v in parts.items())]
        )

    def _point(self, value: Any, name: str) -> Any:
        if _is_pair(value):
            parts = [
                checks.real_array(p, f"{letter} in {name}") for letter, p in zip("uv", value, strict=True)
            ]
            for letter, part, shape in zip("uv", parts, self._halves, strict=True):
                if part.size != math.prod(shape):
                    raise ValueError(
                        f"{letter} in {name} has shape {part.shape}, but must have shape {shape}; reshape it."
                    )
                checks.same_layout(part.shape, shape, f"{letter} in {name}", f"the problem's {letter}")
            return flatten(parts)
        return super()._point(value, name)

    def _shaped(self, pair: Any, name: str) -> Any:
        """The problem for u and v of these shapes."""
        u, v = (
            checks.real_array(part, f"{letter} in {name}", nan=True)
            for letter, part in zip("uv", pair, strict=True)
        )
        K = self.B.K.bind(u.shape, "K")
        if v.size != K.shape[0]:
            raise ValueError(
                f"v in {name} has shape {v.shape}, but Ku has {K.shape[0]} entries; make the sizes agree."
            )
        checks.same_layout(v.shape, K.image_shape, f"v in {name}", "Ku")
        shapes = u.shape, v.shape
        if self.x0 is not None or self.solution is not None:  # these are kept flat, in the earlier layout
            for letter, new, old in zip("uv", shapes, self._halves, strict=True):
                checks.same_layout(new, old, f"{letter} in {name}", f"the problem's {letter}")
        return changed(self, A=changed(self.A, shapes=shapes), B=Coupling(K, shapes))

    def _begin(self, x0: Any, z0: Any = None, **others: Any) -> tuple[Inclusion, dict[str, Any]]:
        start = z0 if x0 is None else x0
        problem = self._shaped(start, "the start") if _is_pair(start) else self
        if problem._halves is None:
            raise ValueError("The start must be a pair (u0, v0), since K does not tell their sizes.")
        size = sum(map(math.prod, problem._halves))
        if start is not None and not _is_pair(start) and np.shape(start) != (size,):
            raise ValueError(
                f"The start must be a pair (u0, v0), or the {size} entries of both in one vector."
            )
        return Inclusion._begin(problem, x0, z0, **others)

    def _like(self, earlier: Any) -> Inclusion:
        return self._shaped((earlier.u[0], earlier.v[0]), "x0")._bind(earlier.x.shape[1:], "x0")


def _is_pair(value: Any) -> bool:
    return (isinstance(value, tuple | list) or np.ndim(value) > 1) and len(value) == 2


class MatrixGame(Saddle):
    """The zero-sum game  min_u max_v uᵀPv  over mixed strategies. The row player u pays P to v.

    Runs start from uniform strategies unless given others.
    """

    def __init__(self, payoff: Any, *, solution: Any = None, name: str | None = None):
        P = as_matrix(payoff, "payoff")
        if P.shape is None:
            raise ValueError("payoff must have a known size; pass a matrix or a linear operator.")
        uniform = tuple(np.full(n, 1 / n) for n in P.shape)
        super().__init__(Simplex(), Simplex(), P.transposed(), solution=solution, x0=uniform, name=name)

    def bounds(self, u: Any, v: Any) -> tuple[Array, Array]:
        """A lower and an upper bound on the game's value, from the strategies nearest to u and v."""
        pair = self._shaped((u, v), "the strategies")
        u, v = blocks_of(pair.A._resolve(self._point((u, v), "the strategies"), 1.0), pair.A.shapes)
        return jnp.min(pair.B.K.adjoint(v)), jnp.max(pair.B.K.apply(u))

    def gap(self, u: Any, v: Any) -> Array:
        """The duality gap max(Pᵀu) − min(Pv) at the strategies nearest to u and v; 0 at an equilibrium."""
        lower, upper = self.bounds(u, v)
        return upper - lower
