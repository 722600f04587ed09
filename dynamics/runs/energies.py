"""A Lyapunov quantity along a run, and a method's own terms of it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from dynamics.engine import Data, Number, Points
from dynamics.engine.jaxprs import trace, variables
from dynamics.engine.pinning import Failed, pin
from dynamics.operators.counted import Tally
from dynamics.problems.splittings import Splitting
from dynamics.runs.specs import Binding, Pins, Spec, Terms
from dynamics.runs.states import State


class NoLyapunov(ValueError):
    """There is no quantity to compute: none is proved for the method, or no solution was found."""


@dataclass(frozen=True, repr=False, eq=False)
class Lyapunov:
    """A Lyapunov quantity V along a run, and the inequality that it should obey.

    - `t`, `values`: V at each saved row. `terms`: its parts, by name.
    - `slack`: how much room the inequality has; negative where it is violated. A flow has one entry for
      each row, and a scheme one for the step from each row but the last.
    - `dissipation`: the terms by which V must fall, laid out as `slack` is.
    - `allowance`: an estimate of how negative round-off, the solver's error and that of x̄ could make `slack`.
      In a large history, it is interpolated at most of the rows whose slack is not negative.
    - `violations`: the rows where `slack` is below that, or from which V rises.
    - `lemma_slack`: for shadow DR at h = 1, the room in the paper's lemma, which holds for every λ.
    - `solution`: the x̄ that V measures from, or None if it uses none.
    - `floor`: the size of V at round-off, or at x̄'s residual.
    - `note`: None, unless x̄ is short of a solution by more than round-off. Then it says by how much.
    - `source`: where V came from: "a theorem", "your own method", "your certificate" or "the prover", and
      after a comma the classes that a proof is for, or what this run lacks of a theorem's hypotheses.
      It is None in a file that does not say.
    """

    name: str
    inequality: str
    t: np.ndarray
    values: np.ndarray
    terms: dict[str, np.ndarray]
    slack: np.ndarray
    dissipation: dict[str, np.ndarray]
    allowance: np.ndarray
    violations: np.ndarray
    solution: np.ndarray | None
    floor: float
    lemma_slack: np.ndarray | None = None
    note: str | None = None
    source: str | None = None

    @property
    def holds(self) -> bool:
        """Whether the inequality holds along this run, up to `allowance`. It is observed, not proved."""
        return not len(self.violations)

    @property
    def first_violation(self) -> int | None:
        """The first row at which it fails, or None. With every step saved, that is the index k."""
        return None if self.holds else int(self.violations[0])

    def __repr__(self) -> str:
        V = "V" if [*self.terms] == ["V"] else "V = " + " + ".join(self.terms).replace(" + −", " − ")
        text = (
            f"{self.name}: {V} goes from {self.values[0]:.3g} to {self.values[-1]:.3g}\n"
            f"  {self.inequality}: {verdict(self)} on this run"
        )
        source = self.source and f"V is from {self.source}."
        return "\n  ".join(filter(None, [text, source, self.note]))


def verdict(energy: Lyapunov) -> str:
    if not energy.holds:
        return f"fails first at t = {energy.t[energy.violations[0]]:g}"
    return "holds" if energy.note is None else "holds up to x̄'s error"


def given_lipschitz(s: State, margin: Callable[[Number], Number]) -> Number:
    """A theorem's margin, as a function of λL. It is 0 if L is unknown, so that V only must not rise."""
    return 0.0 if s.B.lipschitz is None else margin(s.lam * s.B.lipschitz)


def ordered(terms: Terms, name: str) -> Points:
    """A number, or a dict of them, as a dict whose keys keep their order under JAX."""
    terms = terms if isinstance(terms, Mapping) else {name: terms}
    if any(jnp.ndim(term) for term in terms.values()):
        raise ValueError(
            f"Each term of the {name} must be one number; sum it over the entries, with jnp.sum."
        )
    return {f"{i:03}{label}": jnp.asarray(term, float) for i, (label, term) in enumerate(terms.items())}


def at_rest(problem: Splitting, s: State, solution: Points) -> State:
    """The solution, as V receives it beside the state s."""
    return State(problem, Tally("V"), s.lam, solution)


def terms_of_v(spec: Spec, problem: Splitting, t: Number, held: Points, solution: Points) -> Points:
    s = spec.state(problem, held, t)
    return ordered(spec.at(t).method.lyapunov(s, at_rest(problem, s, solution)), "V")


def terms_of_fall(
    spec: Spec, problem: Splitting, t: Number, held: Points, change: Points, solution: Points
) -> Points:
    bar = at_rest(problem, spec.state(problem, held, t), solution)
    return ordered(spec.dissipation(problem, t, held, change, bar), "dissipation")


def _no_fall(
    spec: Spec, problem: Splitting, t: Number, held: Points, change: Points, solution: Points
) -> Points:
    return ordered(0.0, "dissipation")


def without_fall(binding: Binding[Spec], held: Mapping[str, Data], x: np.ndarray) -> Pins:
    """The pins of a run, with no dissipation, so that V only must not rise."""
    examples = binding.spec, binding.problem, 0.0, held, held, dict.fromkeys("xyz", x)
    return binding.pins | {terms_of_fall.__name__: pin(_no_fall, binding.spec.name, *examples)}


def solution_read(binding: Binding[Spec], held: Mapping[str, Data], x: np.ndarray, fall: bool) -> set[str]:
    """Which of the solution's x, y and z the trace of V uses; or with `fall`, that of the dissipation."""

    def terms(solution: Points, t: Number, held: Points) -> Points:
        if fall:
            return binding.call(terms_of_fall, t, held, held, solution)
        return binding.call(terms_of_v, t, held, solution)

    jaxpr = trace(terms, (dict.fromkeys("xyz", x), np.float64(0), held))[0].jaxpr
    used = set(variables([*jaxpr.outvars, *(v for equation in jaxpr.eqns for v in equation.invars)]))
    return {name for name, v in zip("xyz", jaxpr.invars, strict=False) if v in used}


def with_claims(binding: Binding[Spec], held: Points) -> Pins:
    """The pins of a run, and those of a user's V as it is now. A fault in that must not cost the run."""
    if not (binding.spec.is_users and binding.spec.inequality):
        return binding.pins
    solution = dict.fromkeys("xyz", jax.eval_shape(lambda held: binding.state(held).x, held))
    try:
        binding = binding.pinning(terms_of_v, 0.0, held, solution)
        return binding.pinning(terms_of_fall, 0.0, held, held, solution).pins
    except Exception as error:
        return binding.pins | dict.fromkeys([terms_of_v.__name__, terms_of_fall.__name__], Failed.of(error))
