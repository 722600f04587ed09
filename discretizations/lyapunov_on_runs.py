"""Lyapunov quantities along the iterates, and the one entry point for flows and schemes."""

import dataclasses
import weakref
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from discretizations import proofs_for_runs, solutions
from discretizations.certificates.certificate import Certificate
from discretizations.certificates.claims import Claim, claim
from discretizations.certificates.exact_check import ExactProof
from discretizations.driver.stepping import one_step
from discretizations.known_solution import as_given
from discretizations.schemes import shifted
from dynamics.engine import Data, Number, Points, checks, foreign, is_eager, norm
from dynamics.engine.rows import take
from dynamics.engine.staging import compiled
from dynamics.forms.form import form_of
from dynamics.lyapunov import Claimed, Row, flow_row, total
from dynamics.operators.counted import Tally
from dynamics.problems.inclusions import problem_of
from dynamics.problems.problem import Problem
from dynamics.runs import energies
from dynamics.runs.energies import OWN, LyapunovFunction, lyapunov_function, terms_of_v
from dynamics.runs.fitting import caution
from dynamics.runs.lyapunov_values import Lyapunov, NoLyapunov
from dynamics.runs.run import Run, binding_of, ledger
from dynamics.runs.states import State
from dynamics.violations import Reference, judge

Pair = tuple[Points, Points | None]  # a row, and the next if every step was saved
_found: weakref.WeakKeyDictionary[Run, Lyapunov | str] = weakref.WeakKeyDictionary()  # or why there is none


def lyapunov(result: Run, certificate: Certificate | None = None) -> Lyapunov:
    """The Lyapunov quantity V of a run, its terms, and the slack of its inequality.

    V is the first of these, and `.source` says which:

    1. that of a `certificate` from `certify`, `rate` or `decay`;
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
    that is not 0, or if your formula has changed since the run, or ran under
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
        proof = proofs_for_runs.proof_in(certificate, result)
        _require_monotone(result)
        return _certified(result, proof, "your certificate")
    if (energy := known_lyapunov(result)) is None:
        try:
            energy = _found_anew(result)
        except NoLyapunov as reason:
            _found[result] = str(reason)
            raise
        _found[result] = energy
    if isinstance(energy, str):
        raise NoLyapunov(energy)
    return energy


def proved_bound(result: Run, certificate: Certificate) -> tuple[np.ndarray, bool]:
    """The bound that a certificate of `decay` gives at each row, and whether it is constant·d²/tᵖ.

    If the run does not start as the proof does, its own first V may have to stand for constant·d².
    """
    energy = lyapunov(result, certificate)
    proof = proofs_for_runs.proof_in(certificate, result)
    assert proof.decay
    if name := proofs_for_runs.ignored_operator(result, proof.program.question):
        raise ValueError(f"The bound is proved only for {name} = 0; draw it on a problem with {name}=Zero().")
    if not energy.holds:
        raise ValueError(
            f"The certificate's V rises along this run of {result.method.name}, so the problem is not in its "
            f"classes, {proofs_for_runs.classes_in(proof)}; ask decay with those of the problem."
        )
    solution = solutions.reference(result).points
    offset = result.x[0] - solution["x"]
    if proof.program.question.in_z:
        offset = offset + result.y[0] - solution["y"]
    height = float(proof.decay.constant) * np.sum(offset**2)
    is_stated = energy.values[0] <= (1 + 1e-9) * height + energy.floor
    origin, unit = proofs_for_runs.clock_of(proof, result)
    times = (np.asarray(result.t[1:]) - origin) / unit
    bound = (height if is_stated else energy.values[0]) / times**proof.decay.power
    return np.append(np.nan, bound), bool(is_stated)


def needs_prover(result: Run) -> bool:
    """Whether a live run's V is yet to be found, and would be left to the prover."""
    monotone = not problem_of(result.problem).not_monotone
    return known_lyapunov(result) is None and monotone and isinstance(_brought(result), str)


def known_lyapunov(result: Run) -> Lyapunov | str | None:
    """A run's Lyapunov quantity, or why it has none, if that takes no computing."""
    return ledger(result).energy or _found.get(result)


def _require_monotone(result: Run) -> None:
    if name := problem_of(result.problem).not_monotone:
        raise NoLyapunov(
            f"{name} is not monotone, so no theorem here gives a Lyapunov quantity; a method of your own may "
            "define one."
        )


def _brought(result: Run) -> LyapunovFunction | str:
    """The V that the method brings for this run, or why it brings none."""
    V = lyapunov_function(result.method)
    if V is None:
        return f"No theorem here gives a Lyapunov quantity for {form_of(result.method).title}."
    if V.unmet and (reason := V.unmet(problem_of(result.problem))):
        return reason
    return V


@foreign.host_errors()
def _found_anew(result: Run) -> Lyapunov:
    V = _brought(result)
    if not isinstance(V, str) and V.source == OWN:
        return _along(result, V, _reference_for(result, V))
    _require_monotone(result)
    if not isinstance(V, str):
        return _by_theorem(result, V)
    try:
        proof = proofs_for_runs.proof_for(result)
    except proofs_for_runs.Unproved as why:
        raise NoLyapunov(f"{V} {why}") from None
    return _certified(result, proof, "the prover")


def _reference_for(result: Run, V: LyapunovFunction) -> Reference | None:
    """The solution for a user's V, if that reads one."""
    reads = energies.solution_read(binding_of(result), V, take(result.states, 0), result.x[0])
    if not reads:
        return None
    if problem_of(result.problem).not_monotone:
        return as_given(result, f"The V of {result.method.name}", needs_y=reads != {"x"})
    return solutions.reference(result)


def _by_theorem(result: Run, V: LyapunovFunction) -> Lyapunov:
    problem = problem_of(result.problem)
    if V.needs_L and problem.B.lipschitz is None:
        source = f"{V.source}, but L is unknown, so V is only checked not to rise"
        V = dataclasses.replace(V, inequality="V does not rise", fall=energies.no_fall, source=source)
    energy = _along(result, V, solutions.reference(result))
    lacks_margin = V.has_margin and any((fall < 0).any() for fall in energy.dissipation.values())
    if lacks_margin or caution(form_of(result.method), problem):
        return dataclasses.replace(energy, source=f"{V.source}, but the step is past its bound")
    return energy


@foreign.host_errors()
def _certified(result: Run, proof: ExactProof, source: str) -> Lyapunov:
    clock = proofs_for_runs.clock_of(proof, result)
    proved, V = claim(proof, clock)
    source += f", for {proofs_for_runs.classes_in(proof)}"
    if result.t[0] > clock[0]:
        source += (
            f", but the run starts at t = {result.t[0]:g}, later than the proof does. So V must not rise, "
            "but it may start above the proof's constant"
        )
    V = dataclasses.replace(V, source=source)
    problem = problem_of(result.problem)
    reference = solutions.reference(result)
    try:
        energy = _along(result, V, reference)
    except ValueError as error:
        if proof.program.question.is_flow and foreign.is_hosted(problem) and "JVP" in str(error):
            raise NoLyapunov(
                f"The V that is proved for {result.method.name} cannot be differentiated through NumPy code; "
                "write the operators with jax.numpy."
            ) from None
        raise
    if not proved.gaps:
        return energy
    lam = form_of(result.method).scale
    floor = _floor(proved, problem, lam, result.t[-1], reference.points, reference.error)
    return dataclasses.replace(energy, floor=energy.floor + float(floor))


@compiled
def _floor(
    proved: Claim, problem: Problem, lam: Number, t: Number, solution: Mapping[str, Data], error: float
) -> Array:
    return proved.floor(State(problem, Tally("V"), lam, jax.tree.map(jnp.asarray, solution), t), error)


def _along(result: Run, V: LyapunovFunction, reference: Reference | None) -> Lyapunov:
    binding = binding_of(result)
    if V.source != OWN:
        binding = dataclasses.replace(binding, pins=energies.without_claims(binding.pins))
    t = np.asarray(result.t)
    claimed = Claimed(binding, t[0], V.terms, V.fall, V.contraction, V.lemma)
    if not binding.form.indexed:
        return judge(result, V, claimed, flow_row, result.states, reference)
    following = None
    if (np.diff(t) < 1.5 * binding.form.h).all():
        following = take(result.states, np.minimum(np.arange(len(t)) + 1, len(t) - 1))
    return judge(result, V, claimed, _step_row, (result.states, following), reference)


def _step_row(claim: Claimed, t: Array, points: Pair, solution: Points) -> Row:
    """A scheme's row. If the next one was not saved, the step is taken again."""
    scheme = claim.binding
    h = scheme.form.h
    held, following = points
    if following is None:
        k = jnp.round((t - claim.t0) / h).astype(int)
        following = shifted(scheme.call(one_step, k, t, held).points, held)
    now = scheme.call(terms_of_v, claim.terms, None, t, held, solution)
    later = scheme.call(terms_of_v, claim.terms, None, t + h, following, solution)
    value = total(now)
    fall = claim.falls(t, held, following, solution, value)
    s = scheme.state(held, t)
    lemma = None
    if claim.lemma:
        bar = energies.at_rest(scheme.problem, s, solution)
        lemma = claim.lemma(scheme.form.method, s, scheme.state(following, t + h), bar)
    return Row(now, value, fall, value - total(later) - sum(fall.values()), norm(s.x) + norm(s.y), lemma)
