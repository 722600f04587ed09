"""ADMM on a saddle, and the ways to take its u-step."""

from collections.abc import Callable
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from discretizations.schemes import Scheme
from dynamics.engine import Number, Points, changed, checks, foreign, is_traced, norm
from dynamics.forms.opaque import refuse
from dynamics.forms.parameters import Parameter
from dynamics.matrices.dense import Multiple
from dynamics.operators.base import Operator
from dynamics.operators.counted import Counted, is_affine
from dynamics.operators.coupling import CountedMap, Coupling
from dynamics.problems.problem import Problem
from dynamics.problems.saddles import SaddleProblem

_DENSE = 5000  # unknowns, up to which ADMM factors a dense matrix
_INSTEAD = "Use methods.pdhg, which needs only K and its adjoint."


class ADMM(Scheme):
    """ADMM on a saddle. `_solve` takes its u-step, and is chosen once the problem is known."""

    rho: Parameter
    _solve: Callable[..., Array] | None = eqx.field(static=True, default=None)
    _why_no_formula: ClassVar[str] = "its u-step solves with K*K"

    def __check_init__(self) -> None:
        if not callable(self.rho):
            checks.number(self.rho, "rho", "positive")

    def start(self, g: Counted, f_star: Counted, K: CountedMap, u: Array) -> Points:
        return dict(w=K(u))

    def step(self, g: Counted, f_star: Counted, K: CountedMap, u: Array, w: Array, v: Array) -> Points:
        if self._solve is None:  # it has met no problem yet
            refuse("its u-step is a minimization, which depends on g and K together")
        u = self._solve(g, K, w - v / self.rho, self.rho)
        Ku = K(u)
        new_v = f_star.resolvent(v + self.rho * Ku, self.rho)  # by Moreau's identity, f itself is not needed
        return dict(u=u, w=Ku + (v - new_v) / self.rho, v=new_v)

    def _completed(self, problem: Problem, h: Number = 1.0) -> Self:
        if not isinstance(problem, SaddleProblem):
            return self
        return changed(self, _solve=_u_step_for(problem.A.blocks[0], problem.B))


def _u_step_for(g: Operator, coupling: Coupling) -> Callable[..., Array]:
    """The quickest way to the u that minimises g(u) + (ρ/2)‖Ku − target‖²."""
    is_quadratic = is_affine(g) and g.single_valued
    if isinstance(coupling.K, Multiple):
        return _by_resolvent
    if is_traced((g, coupling)):  # nothing can be seen of their numbers
        if is_quadratic:
            return _by_dense_inverse
        return _by_resolvent
    with jax.ensure_compile_time_eval(), foreign.host_errors():
        if np.isfinite(_gram_multiple(coupling)):
            return _by_resolvent
    if not is_quadratic:
        raise ValueError(
            f"ADMM's u-step needs a g that is quadratic or 0, or a K*K that is a multiple of the identity; "
            f"but g = {g} is not, nor is K*K. {_INSTEAD}"
        )
    if g.mu and g.mu == g.lipschitz:
        return _by_ridge
    return _by_dense_inverse


def _gram_multiple(coupling: Coupling) -> Array:
    """The c > 0 with K*K = cI, or NaN. If it holds for a random point, it holds for all."""
    probe = jnp.asarray(np.random.default_rng(0).standard_normal(coupling.shapes[0]))
    image = coupling.K.adjoint(coupling.K.apply(probe)).reshape(probe.shape)
    c = jnp.vdot(probe, image) / jnp.vdot(probe, probe)
    return jnp.where(norm(image - c * probe) < 100 * coupling.K.precision * c * norm(probe), c, jnp.nan)


def _by_resolvent(g: Counted, K: CountedMap, target: Array, rho: Number) -> Array:
    c = _gram_multiple(K.coupling)
    return g.resolvent(K.adjoint(target) / c, 1 / (rho * c))


def _by_ridge(g: Counted, K: CountedMap, target: Array, rho: Number) -> Array:
    """For g = (μ/2)‖u − centre‖², by the matrix's own solve, which suits a sparse or matrix-free K."""
    shape = K.coupling.shapes[0]
    centre = -g(jnp.zeros(shape)) / g.operator.mu
    return K.coupling.K.fit(centre.ravel(), target.ravel(), rho / g.operator.mu).reshape(shape)


def _by_dense_inverse(g: Counted, K: CountedMap, target: Array, rho: Number) -> Array:
    """By a pseudo-inverse, as the minimiser need not be unique. A run computes it once."""
    zero = jnp.zeros(K.coupling.shapes[0])
    if zero.size > _DENSE:
        raise ValueError(f"ADMM would factor a dense matrix of {zero.size:,} unknowns here. {_INSTEAD}")

    def column(e: Array) -> Array:
        u = e.reshape(zero.shape)
        return g.tangent(zero, u).ravel() + rho * K.coupling.K.adjoint(K.coupling.K.apply(u)).ravel()

    matrix = jax.vmap(column)(jnp.eye(zero.size))
    diagonal = jnp.diag(matrix)
    weights = jnp.where(diagonal > 0, diagonal, 1.0) ** -0.5  # so that the units of u do not decide its rank
    inverse = jnp.linalg.pinv(weights[:, None] * matrix * weights, hermitian=True)
    right = rho * K.adjoint(target) - g(zero)
    return (weights * (inverse @ (weights * right.ravel()))).reshape(zero.shape)
