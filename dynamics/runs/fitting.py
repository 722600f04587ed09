"""Whether a method fits a problem."""

from typing import Protocol, Self, cast

from jax import Array

from dynamics.engine import Number
from dynamics.forms.form import AnyMethod, Form, afresh
from dynamics.forms.reading import Inputs
from dynamics.operators.counted import is_zero
from dynamics.problems.problem import Problem


class Runnable(AnyMethod, Protocol):
    """A method that is not merely loaded."""

    def _completed(self, problem: Problem, h: Number = 1.0) -> Self: ...
    def _answer(self, form: Form, given: Inputs[Array]) -> Array: ...
    def _exercise(self, form: Form, given: Inputs[Array]) -> None: ...
    def _caution(self, problem: Problem) -> str | None: ...


def fitted(method: AnyMethod, problem: Problem) -> Form:
    """The method as it will run on this problem, or an error if it would ignore a part of that."""
    form = afresh(cast(Runnable, method))._completed(problem)._read()
    if not problem.offers(form.convention):
        raise TypeError(f"{form.name} {form.convention.needs}.")
    for name, operator in problem.operators.items():
        if is_zero(operator):
            continue
        if name in form.zero:
            raise ValueError(
                f"The {form.name} has no {name} in it, but {name} = {operator}. Use ForwardBackwardFlow, or "
                "state the problem as Inclusion(Zero(), A + B)."
            )
        if name in problem.optional and name not in form.asked:
            raise ValueError(
                f"{form.name} does not take the problem's third operator C. DavisYinFlow and "
                "methods.davis_yin do, PDHG on a Saddle, and any method of your own that has an argument C; "
                "or, where B is single-valued, state the problem as Inclusion(A, B + C)."
            )
    return form


def caution(form: Form, problem: Problem) -> str | None:
    """A warning, if a method's parameters are past what a theorem covers."""
    if form.varying or problem.not_monotone:
        return None
    return cast(Runnable, form.method)._caution(problem)
