"""The answer and the residual of a method whose points do not tell x and y by their names."""

from typing import cast

import jax.numpy as jnp
from jax import Array

from dynamics.engine import Number, Points, total_norm
from dynamics.forms.conventions import SHADOW
from dynamics.forms.form import Form
from dynamics.forms.reading import Inputs
from dynamics.operators.counted import Counted, Tally
from dynamics.problems.problem import Problem
from dynamics.runs.fitting import Runnable


def needs_answer(form: Form, problem: Problem, held: Points) -> bool:
    """Whether these points, held by this method, leave open x or an operator's value there."""
    if form.convention.has_answer or problem.is_list:
        return True
    return not problem.B.single_valued and "y" not in held and "z" not in held


def answer(form: Form, problem: Problem, t: Number, held: Points) -> Points:
    """x, y, z, `feasible` and the `residual`, which is 0 only where x solves the whole problem.

    Each use of a resolvent gives a point and an element of the operator there. For all set-valued operators
    but the last A, those points must be x; and that A must hold minus the sum of the others' elements at x.
    """
    method = cast(Runnable, form.method)
    lam = held.get("lam", form.at(t).scale)
    tally = Tally(form.name)
    given = Inputs(problem.operands(form.convention, tally), held, t, jnp.round(t / form.h).astype(int))
    x = held.get("x")
    if form.convention.has_answer:
        x = problem.point(method._answer(form, given))
    elif x is None:
        x = Counted(problem.B, "B", tally).resolvent(held["z"], lam)
    terms = {name: Counted(T, name, tally) for name, (T, _) in problem.terms(SHADOW, x.shape).items()}
    closing = terms.pop(problem.last_of_a)
    if not all(T.operator.single_valued for T in terms.values()):
        method._exercise(form, given)
    pairs = {name: _pair(T, x, lam) for name, T in terms.items()}
    feasible = closing.resolvent(x - lam * sum(element for _, element in pairs.values()), lam)
    misses = [x - feasible, *(x - point for point, _ in pairs.values())]
    y = lam * pairs["B"][1]
    return dict(x=x, y=y, z=x + y, feasible=feasible, residual=total_norm(misses) / lam)


def _pair(T: Counted, x: Array, lam: Number) -> tuple[Array, Array]:
    """A point and an element of T there: at x if T has a value, and else from its last resolvent."""
    if T.operator.single_valued:
        return x, T(x)
    if not T.uses():
        T.resolvent(x, lam)
    argument, step, point = T.uses()[-1]
    return point, (argument - point) / step
