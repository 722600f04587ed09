"""What a problem minimizes, where its operators are subdifferentials."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dynamics.engine import EPS, norm
from dynamics.forms.conventions import SHADOW
from dynamics.operators.base import Operator
from dynamics.operators.counted import Counted, Tally
from dynamics.problems.problem import Problem
from dynamics.problems.saddles import SaddleProblem


class Value(NamedTuple):
    """A sum of functions, at the point nearest to x in their domains."""

    total: Array
    size: Array  # of its terms, which sets its round-off
    moved: Array  # how far that point is from x


def _value(T: Operator, x: Array) -> Array:
    return Counted(T, "T", Tally("objective")).value(x)


def _inside(T: Operator, x: Array) -> Array:
    """The nearest point where T's function is finite. A resolvent tends to it as its step shrinks."""
    if T.single_valued:
        return x
    resolvent = Counted(T, "T", Tally("objective")).resolvent
    if T.is_set:
        return resolvent(x, 1.0)
    return jnp.where(jnp.isfinite(_value(T, x)), x, resolvent(x, 1e-100))


def _shortening(ball: Operator, w: Array) -> Array:
    """The largest factor up to 1 that takes w into a set around 0. It is 1 if only 0 would do."""

    def fits(factor: Array | float) -> Array:
        return norm(_inside(ball, factor * w) - factor * w) <= 16 * EPS * factor * norm(w)

    def refine(i: Array, factor: Array) -> Array:
        longer = factor + 0.5 ** (i + 1)
        return jnp.where(fits(longer), longer, factor)

    factor = jax.lax.fori_loop(0, 52, refine, jnp.zeros(()))
    return jnp.where(fits(1.0) | (factor < 1e-12), 1.0, factor)


def _summed(terms: list[Array], moved: Array) -> Value:
    stacked = jnp.stack(terms)
    return Value(stacked.sum(), jnp.abs(stacked).sum(), moved)


def objective(problem: Problem, x: Array) -> Value:
    """The sum of the functions of A, B and C; on a saddle, g(u) + f(Ku)."""
    if isinstance(problem, SaddleProblem):
        g, f_star = problem.A.blocks
        given = problem.parts(x)["u"]
        u = _inside(g, given)
        image = problem.B.K.apply(u).reshape(problem.B.shapes[1])
        return _summed(
            [_value(g, u), _value(problem.smooth, u), _value(f_star.inverse(), image)], norm(u - given)
        )
    terms = [T for T, _ in problem.terms(SHADOW, x.shape).values()]
    point = x
    for T in reversed(terms):
        point = _inside(T, point)
    return _summed([_value(T, point) for T in terms], norm(point - x))


def duality_gap(problem: SaddleProblem, x: Array) -> Value:
    """g(u) + f(Ku) + f*(v) + g*(−Kᵀv), which is 0 exactly at a saddle point."""
    if problem.C is not None:
        raise TypeError(
            "The duality gap with a smooth term needs the conjugate of a sum; plot the objective."
        )
    g, f_star = problem.A.blocks
    given = problem.parts(x)["v"]
    primal = objective(problem, x)
    v = _inside(f_star, given)
    image = problem.B.K.adjoint(v).reshape(problem.B.shapes[0])
    if g.inverse().is_set:  # as in a lasso, whose dual iterates are feasible only in the limit
        factor = _shortening(g.inverse(), -image)
        v = factor * v
        image = factor * image
    dual = _summed([_value(f_star, v), _value(g.inverse(), -image)], norm(v - given))
    return Value(primal.total + dual.total, primal.size + dual.size, jnp.hypot(primal.moved, dual.moved))
