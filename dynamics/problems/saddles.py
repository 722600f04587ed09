"""Bilinear saddle-point problems, as inclusions in the pair (u, v)."""

import math
from collections.abc import Sequence
from typing import Self, TypeGuard, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from dynamics.engine import ArrayLike, Data, Points, Shape, changed, checks
from dynamics.forms.conventions import Convention
from dynamics.forms.descriptions import short
from dynamics.forms.protocols import Acts
from dynamics.matrices import MatrixLike, as_matrix
from dynamics.operators.base import Operator, require_operator
from dynamics.operators.calculus import Product, blocks_of, flatten
from dynamics.operators.counted import Counted, Tally
from dynamics.operators.coupling import CountedMap, Coupling
from dynamics.operators.linear import Zero
from dynamics.operators.sets import Simplex
from dynamics.problems.inclusions import Inclusion, require_third
from dynamics.problems.problem import D, Problem


def _is_pair(value: ArrayLike | None) -> TypeGuard[Sequence[ArrayLike]]:
    """Whether a user's point is given as (u, v), rather than as one vector."""
    if isinstance(value, tuple | list):
        return len(value) == 2
    shape: Shape = getattr(value, "shape", ())
    return len(shape) > 1 and shape[0] == 2


def _halves(pair: Sequence[ArrayLike], name: str, nan: bool = False) -> list[Data]:
    return [checks.real_array(pair[i], f"{letter} in {name}", nan=nan) for i, letter in enumerate("uv")]


class SaddleProblem(Problem):
    """A saddle's operators. x holds u and then v, flattened. Until a start is seen, the shapes may be ()."""

    A: Product
    B: Coupling
    C: Product | None = eqx.field(default=None, kw_only=True)

    @property
    def smooth(self) -> Operator:
        """C as it acts on u alone."""
        if self.C is None:
            return Zero()
        return self.C.blocks[0]

    def offers(self, convention: Convention) -> bool:
        return True

    def terms(self, convention: Convention, shape: Shape) -> dict[str, tuple[Operator, Shape]]:
        if super().offers(convention):
            return super().terms(convention, shape)
        g, f_star = zip(self.A.blocks, self.B.shapes, strict=True)
        return dict(g=g, f_star=f_star, C=(self.smooth, self.B.shapes[0]))

    def operands(self, convention: Convention, tally: Tally) -> dict[str, Acts[Array]]:
        if super().offers(convention):
            return super().operands(convention, tally)
        g, f_star = self.A.blocks
        return dict(
            g=Counted(g, "g", tally),
            f_star=Counted(f_star, "f_star", tally),
            K=cast(Acts[Array], CountedMap(self.B, tally)),
            C=Counted(self.smooth, "C", tally),
        )

    @property
    def part_shapes(self) -> dict[str, Shape]:
        return dict(zip("uv", self.B.shapes, strict=False))

    def parts(self, x: D) -> dict[str, D]:
        return dict(zip("uv", blocks_of(x, self.B.shapes), strict=True))

    def joined(self, parts: Points) -> Array:
        return flatten([parts["u"], parts["v"]])

    def point(self, answer: Array | Sequence[Array]) -> Array:
        if not isinstance(answer, tuple | list) or len(answer) != 2:
            raise ValueError("On a Saddle, answer must return the pair (u, v).")
        return flatten([jnp.asarray(part, float) for part in answer])

    def read(self, value: ArrayLike, name: str) -> Data:
        if not _is_pair(value):
            return super().read(value, name)
        parts = _halves(value, name)
        for part, (letter, shape) in zip(parts, self.part_shapes.items(), strict=True):
            if part.size != math.prod(shape):
                raise ValueError(
                    f"{letter} in {name} has shape {part.shape}, but must have shape {shape}; reshape it."
                )
            checks.same_layout(part.shape, shape, f"{letter} in {name}", f"the problem's {letter}")
        return flatten(parts)

    def shaped(self, pair: Sequence[ArrayLike], name: str, committed: bool = False) -> Self:
        """The problem for u and v of these shapes."""
        u, v = _halves(pair, name, nan=True)
        K = self.B.K.bind(u.shape, "K")
        if K.shape and v.size != K.shape[0]:
            raise ValueError(
                f"v in {name} has shape {v.shape}, but Ku has {K.shape[0]} entries; make the sizes agree."
            )
        checks.same_layout(v.shape, K.image_shape, f"v in {name}", "Ku")
        shapes = u.shape, v.shape
        if committed:
            for new, (letter, old) in zip(shapes, self.part_shapes.items(), strict=True):
                checks.same_layout(new, old, f"{letter} in {name}", f"the problem's {letter}")
        C = self.C and changed(self.C, shapes=shapes)
        return type(self)(changed(self.A, shapes=shapes), Coupling(K, shapes), C=C)

    def for_start(self, start: ArrayLike | None, committed: bool) -> Self:
        if _is_pair(start):
            return self.shaped(start, "the start", committed)
        if not self.B.shapes:
            raise ValueError("The start must be a pair (u0, v0), since K does not tell their sizes.")
        size = sum(map(math.prod, self.B.shapes))
        if start is not None and checks.real_array(start, "The start").shape != (size,):
            raise ValueError(
                f"The start must be a pair (u0, v0), or the {size} entries of both in one vector."
            )
        return self


class Saddle(Inclusion):
    """The problem  min_u max_v  g(u) + ⟨Ku, v⟩ − f*(v),  which is min_u g(u) + f(Ku).

    Give `f_star` or `f`; an omitted function is 0. A start or `solution` is a pair (u, v), and results have
    `.u` and `.v`. It is the inclusion with A = ∂g × ∂f* and B(u, v) = (Kᵀv, −Ku), in the point x that holds
    u and then v, flattened; so every flow and scheme runs on it, as do the primal-dual methods.

    `C` is the gradient of a smooth term in u, which methods evaluate. With it, PDHG is Condat–Vũ.
    """

    A: Product
    B: Coupling
    C: Product | None

    def __init__(
        self,
        g: Operator | None = None,
        f_star: Operator | None = None,
        K: MatrixLike | None = None,
        *,
        f: Operator | None = None,
        solution: ArrayLike | None = None,
        x0: ArrayLike | None = None,
        name: str | None = None,
        C: Operator | None = None,
    ):
        require_third(C)
        if K is None:
            raise ValueError("K is missing; pass the matrix or linear function that couples u and v.")
        if f is not None and f_star is not None:
            raise ValueError("f and f_star are both given; pass one, and the other follows from it.")
        for label, function in dict(g=g, f=f, f_star=f_star).items():
            require_operator(function or Zero(), label)
        matrix = as_matrix(K, "K")
        if not matrix.has_adjoint:
            raise ValueError("K has no adjoint, which is needed here; define its rmatvec.")
        shapes: tuple[Shape, ...] = ()
        if matrix.shape:
            shapes = (matrix.shape[1:], matrix.shape[:1])
        if f:
            f_star = f.inverse()

        def product(on_u: Operator | None, on_v: Operator | None) -> Product:
            return changed(Product([on_u or Zero(), on_v or Zero()], [1, 1]), shapes=shapes)

        smooth = None
        if C is not None:
            smooth = product(C, None)
        paired = SaddleProblem(product(g, f_star), Coupling(matrix, shapes), C=smooth)
        if _is_pair(x0):
            paired = paired.shaped(x0, "x0")
        elif _is_pair(solution):
            paired = paired.shaped(solution, "solution")
        self.A = paired.A
        self.B = paired.B
        self.C = paired.C
        self.solution = self.x0 = self.z0 = None
        self.name = name and str(name)
        if solution is not None:
            self.solution = paired.read(solution, "solution")
        if x0 is not None:
            self.x0 = paired.read(x0, "x0")

    @property
    def g(self) -> Operator:
        """The function of u."""
        return self.A.blocks[0]

    @property
    def f_star(self) -> Operator:
        """The function of v."""
        return self.A.blocks[1]

    def _lines(self) -> list[str]:
        parts = [f"g = {self.g}", f"f_star = {self.f_star}", f"K = {short(self.B.K)}"]
        if self.C is None:
            return ["min_u max_v g(u) + ⟨Ku, v⟩ − f*(v)", *parts]
        return ["min_u max_v g(u) + c(u) + ⟨Ku, v⟩ − f*(v)", *parts, f"∇c = {self.C.blocks[0]}"]

    def _problem(self) -> SaddleProblem:
        return SaddleProblem(self.A, self.B, C=self.C)


class MatrixGame(Saddle):
    """The zero-sum game  min_u max_v uᵀPv  over mixed strategies. The row player u pays P to v.

    Runs start from uniform strategies unless given others.
    """

    def __init__(self, payoff: MatrixLike, *, solution: ArrayLike | None = None, name: str | None = None):
        P = as_matrix(payoff, "payoff")
        if P.shape is None:
            raise ValueError("payoff must have a known size; pass a matrix or a linear operator.")
        uniform = tuple(np.full(n, 1 / n) for n in P.shape)
        super().__init__(Simplex(), Simplex(), P.transposed(), solution=solution, x0=uniform, name=name)

    def bounds(self, u: ArrayLike, v: ArrayLike) -> tuple[Array, Array]:
        """A lower and an upper bound on the game's value, from the strategies nearest to u and v."""
        paired = self._problem().shaped((u, v), "the strategies", committed=True)
        nearest = paired.parts(paired.A.resolvent(paired.read((u, v), "the strategies")))
        return jnp.min(paired.B.K.adjoint(nearest["v"])), jnp.max(paired.B.K.apply(nearest["u"]))

    def gap(self, u: ArrayLike, v: ArrayLike) -> Array:
        """The duality gap max(Pᵀu) − min(Pv) at the strategies nearest to u and v; 0 at an equilibrium."""
        lower, upper = self.bounds(u, v)
        return upper - lower
