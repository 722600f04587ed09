"""A Lyapunov function, whoever states it, and its terms at one moment of a run."""

import dataclasses
from collections import OrderedDict
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dynamics.engine import Data, Number, Points
from dynamics.engine.jaxprs import operands, trace, variables
from dynamics.engine.pinning import Failed
from dynamics.forms.conventions import SHADOW
from dynamics.forms.form import AnyMethod, Form
from dynamics.forms.overrides import in_force, is_users
from dynamics.operators.counted import Tally
from dynamics.problems.problem import Problem
from dynamics.runs.binding import Binding, Evaluated, Pins
from dynamics.runs.states import Moving, State, as_written, state_of

Terms = Number | Mapping[str, Number]  # a quantity, or named terms that add up to it
Quantity = Callable[..., Terms]  # of the method and some states, as its `lyapunov` and `dissipation` are
Velocity = Callable[[Form, Problem, Number, Points], Evaluated]
OWN = "your own method"
CONTRACTION = "promised fall"  # the label of the share of V by which it must fall


def no_fall(method: AnyMethod, *states: State) -> float:
    return 0.0


@dataclass(frozen=True)
class LyapunovFunction:
    """A function V and the `inequality` that is claimed of it: by a theorem, by a user or by a certificate.

    - `terms(method, s, solution)` gives V. `fall` gives its least fall, as a method's `dissipation` does.
    - `contraction`: the share of V by which it must fall beyond that. It is negative where V may grow.
    - `lemma(method, s, new, solution)`: the room in a second inequality, where a theorem has one.
    - `source`: where it came from.
    - `unmet(problem)`: why it is not claimed on a problem, if it is not.
    - `needs_L`: whether `fall` holds B's Lipschitz constant.
    - `has_margin`: whether `fall` is negative exactly where the step is past its bound.
    - `labels`: other labels for some terms, since compiled code has one set for all numbers. Terms that get
      the same one are added, and None drops a term.
    """

    inequality: str
    terms: Quantity
    fall: Quantity = no_fall
    contraction: float | None = None
    lemma: Callable[..., Array] | None = None
    source: str = "a theorem"
    unmet: Callable[[Problem], str | None] | None = None
    needs_L: bool = False
    has_margin: bool = False
    labels: Mapping[str, str | None] = dataclasses.field(default_factory=dict)

    def labelled(self, terms: Mapping[str, Data]) -> dict[str, np.ndarray]:
        """Terms along a run, under their labels."""
        found: dict[str, np.ndarray] = {}
        for name, values in terms.items():
            if label := self.labels.get(name, name):
                found[label] = found.get(label, 0.0) + np.asarray(values)
        return found


def lyapunov_function(method: AnyMethod) -> LyapunovFunction | None:
    """The V that a method brings: its author's, or else a theorem's, whose fall is for that V alone."""
    terms = in_force(type(method), "lyapunov")
    fall = in_force(type(method), "dissipation")
    if terms is None:
        return None
    if fall is not None and is_users(fall):
        return LyapunovFunction("V falls by at least its dissipation", terms, fall, source=OWN)
    if is_users(terms):
        return LyapunovFunction("V does not rise", terms, source=OWN)
    return method._theorem()  # type: ignore[attr-defined]


def squared(v: Array) -> Array:
    return jnp.sum(v * v)


def given_lipschitz(s: State, margin: Callable[[Number], Number]) -> Number:
    """A theorem's margin, as a function of λL. It is 0 if L is unknown, so that V only must not rise."""
    if s.B.lipschitz is None:
        return 0.0
    return margin(s.lam * s.B.lipschitz)


def _ordered(terms: Terms, name: str) -> Points:
    """A number, or a dict of them, as a dict whose keys keep their order under JAX."""
    if not isinstance(terms, Mapping):
        terms = {name: terms}
    if any(jnp.ndim(term) for term in terms.values()):
        raise ValueError(
            f"Each term of the {name} must be one number; sum it over the entries, with jnp.sum."
        )
    return OrderedDict((label, jnp.asarray(term, float)) for label, term in terms.items())


def at_rest(problem: Problem, s: State, solution: Points) -> State:
    """The solution, as V receives it beside the state s."""
    return State(problem, Tally("V"), s.lam, solution)


def terms_of_v(
    form: Form,
    problem: Problem,
    V: Quantity,
    field: Velocity | None,
    t: Number,
    held: Points,
    solution: Points,
) -> Points:
    """V's terms at a state. Given a flow's `field`, that state has derivatives too."""
    s = as_written(state_of(form, problem, held, t), held)
    if field is not None:
        s = Moving(form, problem, held, t, lambda t, held: field(form, problem, t, held).points)
    return _ordered(V(form.at(t).method, s, at_rest(problem, s, solution)), "V")


def terms_of_fall(
    form: Form, problem: Problem, fall: Quantity, t: Number, held: Points, change: Points, solution: Points
) -> Points:
    """The terms of V's least fall. `change` is what a scheme holds next, or a flow's velocity."""
    if form.indexed:
        moments = [(held, t), (change, t + form.h)]
        states = [as_written(state_of(form, problem, points, time), points) for points, time in moments]
    else:
        states = [Moving(form, problem, held, t, lambda t, held: change)]
    return _ordered(fall(form.at(t).method, *states, at_rest(problem, states[0], solution)), "dissipation")


def solution_read(binding: Binding, V: LyapunovFunction, held: Mapping[str, Data], x: np.ndarray) -> set[str]:
    """Which of the solution's x, y and z the traces of V and its fall use."""

    def terms(solution: Points, t: Number, held: Points) -> tuple[Points, Points]:
        value = binding.call(terms_of_v, V.terms, None, t, held, solution)
        return value, binding.call(terms_of_fall, V.fall, t, held, held, solution)

    jaxpr = trace(terms, (dict.fromkeys(SHADOW.points, x), np.float64(0), held))[0].jaxpr
    used = set(variables(operands(jaxpr.eqns, jaxpr.outvars)))
    return {name for name, v in zip(SHADOW.points, jaxpr.invars, strict=False) if v in used}


_CLAIMS = (terms_of_v.__name__, terms_of_fall.__name__)


def with_claims(binding: Binding, held: Points) -> Pins:
    """The pins of a run, and those of a user's V as it is now. A fault in that must not cost the run."""
    V = lyapunov_function(binding.form.method)
    if V is None or V.source != OWN:
        return binding.pins
    solution = dict.fromkeys(SHADOW.points, jax.eval_shape(lambda held: binding.state(held).x, held))
    try:
        binding = binding.pinning(terms_of_v, V.terms, None, 0.0, held, solution)
        return binding.pinning(terms_of_fall, V.fall, 0.0, held, held, solution).pins
    except Exception as error:
        return binding.pins | dict.fromkeys(_CLAIMS, Failed.of(error))


def without_claims(pins: Pins) -> Pins:
    """The pins of a run, without those of a user's V."""
    return {name: pinned for name, pinned in pins.items() if name not in _CLAIMS}
