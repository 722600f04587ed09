"""Lyapunov quantities along the iterates, and the one entry point for flows and schemes."""

import dataclasses
import weakref
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from discretizations import proofs, solutions
from discretizations.certificates.certificate import Certificate
from discretizations.certificates.claims import Claim, Differentiated, claim, relabelled
from discretizations.derivation import DerivedSpec
from discretizations.driver.stepping import one_step
from discretizations.known_solution import as_given
from discretizations.schemes import SchemeSpec, shifted
from dynamics.engine import Data, Number, Points, checks, foreign, is_eager, norm
from dynamics.engine.rows import take
from dynamics.engine.staging import compiled
from dynamics.equations import FlowSpec
from dynamics.lyapunov import Reference, Row, flow_row, judge, moving_row, total
from dynamics.operators.counted import Tally
from dynamics.problems.inclusions import splitting
from dynamics.problems.splittings import Splitting
from dynamics.runs.energies import (
    Lyapunov,
    NoLyapunov,
    at_rest,
    ordered,
    solution_read,
    terms_of_fall,
    terms_of_v,
    without_fall,
)
from dynamics.runs.run import Run, binding_of, ledger
from dynamics.runs.specs import Binding, Pins, Spec, is_users_module, spec
from dynamics.runs.states import State

Pair = tuple[Points, Points | None]  # a row, and the next if every step was saved
_found: weakref.WeakKeyDictionary[Run, Lyapunov | str] = weakref.WeakKeyDictionary()  # or why there is none


def lyapunov(result: Run, certificate: Certificate | None = None) -> Lyapunov:
    """The Lyapunov quantity V of a run, its terms, and the slack of its inequality.

    V is the first of these, and `.source` says which:

    1. that of a `certificate` from `certify` or `rate`;
    2. the one that a method of your own defines;
    3. that of a theorem, as listed in docs/lyapunov.md. If L is unknown, it is only checked not to rise;
    4. one that the prover finds, for the classes that the problem's operators are known to lie in.

    V measures from the problem's `solution`, refined if it has too few digits, or else from one that is
    searched for once for each problem. If that ends short of round-off, `.note` says so.

    A V of your own that never reads `solution` needs none. If an operator is marked as not monotone, only a V
    of your own is computed, and its `solution` is the problem's, as given.

    Raises `ValueError` if there is no V, or if V needs a solution and there is none.

    **The prover's classes** are `Convex` for a set or a function with a value, and otherwise `Monotone`, with
    `.lipschitz` rounded up and `.mu` down to five digits. It gives no V if the method ignores an operator
    that is not 0; if a matrix has `check=False`; or if your formula has changed since the run, or ran under
    `jax.jit`. In its inequality, s is all the held points.

    **The search** for a solution uses only resolvents, so it needs no constants. It takes about as many steps
    as the run made evaluations, or more on a small problem; a far longer run resumes it, and the last 16 are
    remembered. "Seems to have no solution" is a heuristic, from DR's step length settling above 0.
    """
    checks.instance(result, Run, "result", "a result of integrate or iterate")
    if not is_eager() or np.ndim(result.t) != 1:
        raise TypeError("lyapunov takes one finished run; call it outside jax.jit, vmap and grad.")
    if certificate is not None:
        checks.instance(certificate, Certificate, "certificate", "the .certificate of a proved verdict")
        proofs.require_run_of(certificate, result)
        _require_monotone(result)
        return _certified(result, certificate, "your certificate")
    if (energy := known_lyapunov(result)) is None:
        try:
            lacking = _lacking(result)
            energy = _stated(result) if lacking is None else _proved(result, lacking)
        except NoLyapunov as reason:
            _found[result] = str(reason)
            raise
        _found[result] = energy
    if isinstance(energy, str):
        raise NoLyapunov(energy)
    return energy


def needs_prover(result: Run) -> bool:
    """Whether a live run's V is yet to be found, and would be left to the prover."""
    monotone = not splitting(result.problem).not_monotone
    return known_lyapunov(result) is None and monotone and _lacking(result) is not None


def known_lyapunov(result: Run) -> Lyapunov | str | None:
    """A run's Lyapunov quantity, or why it has none, if that takes no computing."""
    return ledger(result).energy or _found.get(result)


def _is_own(result: Run, claim: str) -> bool:
    """Whether a user wrote this function of the run's method."""
    return is_users_module(getattr(result.method, claim).__module__)


def _require_monotone(result: Run) -> None:
    if name := splitting(result.problem).not_monotone:
        raise NoLyapunov(
            f"{name} is not monotone, so no theorem here gives a Lyapunov quantity; a method of your own may "
            "define one."
        )


def _lacking(result: Run) -> str | None:
    """Why the method brings no V for this run, or None if it does."""
    if not (own := _is_own(result, "lyapunov")):
        _require_monotone(result)
    if not (method := spec(result.method)).inequality:
        return f"No theorem here gives a Lyapunov quantity for {method.title}."
    return None if own else method.unmet(splitting(result.problem))


def _proved(result: Run, lacking: str) -> Lyapunov:
    try:
        certificate = proofs.certificate_for(result)
    except proofs.Unproved as why:
        raise NoLyapunov(f"{lacking} {why}") from None
    return _certified(result, certificate, "the prover")


@foreign.host_errors()
def _certified(result: Run, certificate: Certificate, source: str) -> Lyapunov:
    proved, labels = claim(certificate)
    problem, reference = splitting(result.problem), solutions.reference(result)
    try:
        energy = _along(result, proved.inequality, ledger(result).pins, reference, proved)
    except ValueError as error:
        if proved.is_flow and foreign.is_hosted(problem) and "JVP" in str(error):
            raise NoLyapunov(
                f"The V that is proved for {result.method.name} cannot be differentiated through NumPy code; "
                "write the operators with jax.numpy."
            ) from None
        raise
    terms, floor = relabelled(energy.terms, labels), energy.floor
    if proved.gaps:
        floor += float(_floor(proved, problem, spec(result.method).scale, reference.points, reference.error))
    source = f"{source}, for {proofs.classes_in(certificate)}"
    return dataclasses.replace(energy, terms=terms, floor=floor, source=source)


@compiled
def _floor(
    proved: Claim, problem: Splitting, lam: Number, solution: Mapping[str, Data], error: float
) -> Array:
    return proved.floor(State(problem, Tally("V"), lam, jax.tree.map(jnp.asarray, solution)), error)


@foreign.host_errors()
def _stated(result: Run) -> Lyapunov:
    """The V that the method brings, from a theorem or from its author."""
    method, problem, pins = spec(result.method), splitting(result.problem), ledger(result).pins
    inequality, reads = str(method.inequality), set("xyz")
    if own := _is_own(result, "lyapunov"):
        binding, held = binding_of(result), take(result.states, 0)
        reads = solution_read(binding, held, result.x[0], fall=False)
        if _is_own(result, "dissipation") or (
            reads and not problem.not_monotone and not method.unmet(problem)
        ):
            reads |= solution_read(binding, held, result.x[0], fall=True)
        else:  # a dissipation that is inherited belongs to a theorem, and to its V
            pins, inequality = without_fall(binding, held, result.x[0]), "V does not rise"
    reference = None
    if reads and problem.not_monotone:
        reference = as_given(result, f"The V of {method.name}", needs_y=reads != {"x"})
    elif reads:
        reference = solutions.reference(result)
    energy = _along(result, inequality, pins, reference)
    if own:
        return dataclasses.replace(energy, source="your own method")
    if isinstance(method, DerivedSpec):
        energy = method.theorem.worded(result.method.parameters, energy)
    source = "a theorem"
    if "L" in energy.inequality and problem.B.lipschitz is None:
        source += ", but L is unknown, so V is only checked not to rise"
    elif _is_past(method, problem, energy):
        source += ", but the step is past its bound"
    return dataclasses.replace(energy, source=source)


def _is_past(method: Spec, problem: Splitting, energy: Lyapunov) -> bool:
    if isinstance(method, SchemeSpec) and method.caution(problem):
        return True
    # A flow gives no warning. Past its bound, the margin that stands in brackets before a square is negative.
    return any((fall < 0).any() for label, fall in energy.dissipation.items() if label.startswith("("))


def _along(
    result: Run, inequality: str, pins: Pins, reference: Reference | None, proved: Claim | None = None
) -> Lyapunov:
    method, problem, t = spec(result.method), splitting(result.problem), np.asarray(result.t)
    may_rise = proved is not None and proved.may_rise
    if isinstance(method, FlowSpec) and proved is not None:
        flow = Binding(method, problem, pins), proved
        return judge(result, inequality, _proved_row, flow, result.states, reference, may_rise)
    if isinstance(method, FlowSpec):
        return judge(result, inequality, flow_row, Binding(method, problem, pins), result.states, reference)
    assert isinstance(method, SchemeSpec)
    every_step = (np.diff(t) < 1.5 * method.h).all()
    following = take(result.states, np.minimum(np.arange(len(t)) + 1, len(t) - 1)) if every_step else None
    fixed = Binding(method, problem, pins), proved, t[0]
    return judge(result, inequality, _step_row, fixed, (result.states, following), reference, may_rise)


def _proved_row(fixed: tuple[Binding[FlowSpec], Claim], t: Array, held: Points, solution: Points) -> Row:
    flow, proved = fixed
    bar = at_rest(flow.problem, flow.state(held, t), solution)

    def terms(t: Array, held: Points) -> Points:
        return ordered(proved.lyapunov(Differentiated(flow, held, t), bar), "V")

    def fall(velocity: Points, V: Number) -> Points:
        return ordered(proved.flow_dissipation(Differentiated(flow, held, t), V), "dissipation")

    return moving_row(flow, t, held, terms, fall)


def _step_row(
    fixed: tuple[Binding[SchemeSpec], Claim | None, Array], t: Array, points: Pair, solution: Points
) -> Row:
    (scheme, proved, t0), (held, following), h = fixed, points, fixed[0].spec.h
    if following is None:
        following = shifted(scheme.call(one_step, jnp.round((t - t0) / h).astype(int), t, held).points, held)
    s, new = scheme.state(held, t), scheme.state(following, t + h)
    bar, lemma = at_rest(scheme.problem, s, solution), None
    if proved is None:
        now = scheme.call(terms_of_v, t, held, solution)
        later = scheme.call(terms_of_v, t + h, following, solution)
        fall, lemma = scheme.call(terms_of_fall, t, held, following, solution), scheme.spec.lemma(s, new, bar)
    else:
        now, later = ordered(proved.lyapunov(s, bar), "V"), ordered(proved.lyapunov(new, bar), "V")
        fall = ordered(proved.dissipation(s, new, total(now)), "dissipation")
    value = total(now)
    slack = value - total(later) - sum(fall.values())
    return Row(now, value, fall, slack, norm(s.x) + norm(s.y), lemma)
