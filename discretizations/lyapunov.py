"""Lyapunov quantities along the iterates, and the one entry point for flows and schemes."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from discretizations import solutions, theorems
from discretizations.certificates.certificate import Certificate
from discretizations.derivation import Derived
from discretizations.driver.stepping import one_step
from discretizations.schemes import Scheme, shifted
from dynamics.engine import checks, foreign
from dynamics.engine.rows import take
from dynamics.engine.staging import is_eager
from dynamics.lyapunov import Lyapunov, NoLyapunov, Points, flow_row, judge, measure, named
from dynamics.methods import same
from dynamics.operators.base import Operator
from dynamics.runs.results import Run
from dynamics.runs.states import State, Tally, state_of


def lyapunov(result: Run, certificate: Certificate | None = None) -> Lyapunov:
    """The Lyapunov quantity V of a run, its terms, and the slack of its inequality.

    | method | V | inequality |
    |---|---|---|
    | DR and shadow flow | ‖z − z̄‖² | ½V̇ + ‖ż‖² + ⟨y − ȳ, x − x̄⟩ ≤ 0 |
    | DR | ‖z − z̄‖² | V⁺ + (2/h − 1)‖z⁺ − z‖² ≤ V |
    | shadow DR, h = 1 | ‖z − z̄‖² + ⅓‖x − x_prev‖² | V⁺ + (⅓ − λL)‖x⁺ − x‖² ≤ V |

    The primal-dual methods have theirs, a method of your own may bring one, and a `certificate` from
    `certify` gives the one that it found. If L is unknown, shadow DR's V is only checked not to rise.
    V measures from the problem's `solution`, refined if it has too few digits, or else from one computed
    to near round-off.

    Raises `ValueError` if no theorem covers the method, or if the problem has no solution.
    """
    checks.instance(result, Run, "result", "a result of integrate or iterate")
    if not is_eager() or np.ndim(result.t) != 1:
        raise TypeError("lyapunov takes one finished run; call it outside jax.jit, vmap and grad.")
    if certificate is not None:
        checks.instance(certificate, Certificate, "certificate", "the .certificate of a proved verdict")
        if not isinstance(result.method, Scheme) or not same(result.method, certificate.scheme):
            raise ValueError(
                f"The certificate is for {certificate.scheme._title}, but the result is not a live run "
                "of it; run iterate(certificate.scheme, ...)."
            )
        return along(result, certificate._claim(), certificate._inequality, certificate.factor > 1)
    if isinstance(result._lyapunov, str):
        raise NoLyapunov(result._lyapunov)
    if result._lyapunov is None:
        try:
            result._lyapunov = along(result, result.method, _inequality(result.method))
        except NoLyapunov as reason:
            result._lyapunov = str(reason)
            raise
    return result._lyapunov


def _inequality(method: Any) -> str:
    if inequality := method._inequality():
        return inequality
    remedy = (
        "certify(scheme, ...) may find one" if isinstance(method, Scheme) else "a subclass may define its own"
    )
    raise NoLyapunov(f"No theorem here gives a Lyapunov quantity for {method._title}; {remedy}.")


def along(result: Run, claim: Any, inequality: str, may_rise: bool = False) -> Lyapunov:
    """Evaluate the `lyapunov` and `dissipation` of `claim` at each row of a run."""
    problem, method, t = result.problem, result.method, np.asarray(result.t)
    reference = solutions.reference(result)
    with foreign.host_errors():
        if not isinstance(method, Scheme):
            fixed = (problem.A, problem.B, method)
            return judge(result, inequality, flow_row, fixed, result.states, reference, may_rise)
        every_step = (np.diff(t) < 1.5 * method._h).all()
        following = take(result.states, np.minimum(np.arange(len(t)) + 1, len(t) - 1)) if every_step else None
        claimed, points = (problem.A, problem.B, method, claim), (result.states, following)
        return judge(result, inequality, _step_row, claimed, points, reference, may_rise)


def _step_row(
    A: Operator, B: Operator, scheme: Scheme, claim: Any, t: Array, points: PyTree, solution: Points
) -> PyTree:
    held, following = points
    if following is None:
        following = shifted(one_step(scheme, A, B, jnp.round(t / scheme._h), held, Tally(scheme.name)), held)
    s, new = state_of(A, B, scheme, held, t), state_of(A, B, scheme, following, t + scheme._h)
    bar = State(s.A, s.B, s.lam, solution)
    now, later = claim._at(t), claim._at(t + scheme._h)
    here = measure(now.lyapunov, s, solution)
    dissipation = named(now.dissipation(s, new, bar), "dissipation")
    fall = here["value"] - sum(named(later.lyapunov(new, bar), "V").values())
    here |= dict(slack=fall - sum(dissipation.values()), dissipation=dissipation)
    if isinstance(claim, Derived) and isinstance(theorem := theorems.of(claim), theorems.ShadowDR):
        here["lemma"] = theorem.lemma_slack(s, new, bar)
    return here
