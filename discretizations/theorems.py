"""What is known about some derived schemes: a name, a bound on the step, a Lyapunov inequality.

No update is written here. A scheme that is not listed runs all the same, and its V is left to the prover.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from dynamics import flows, primal_dual_flows
from dynamics.engine import Number, is_traced
from dynamics.equations import Flow
from dynamics.flows import distance_in_x, distance_in_z
from dynamics.forms.form import is_one
from dynamics.forms.scalars import rounded, written
from dynamics.method import Method
from dynamics.operators.counted import is_gradient, is_symmetric
from dynamics.problems.problem import Problem
from dynamics.runs.energies import LyapunovFunction, Quantity, Terms, given_lipschitz, squared
from dynamics.runs.states import State


class Parametrized(Protocol):
    """A scheme from `discretize`, as a theorem sees it. It has those of these parameters in its flow."""

    name: str
    h: float
    lam: float
    tau: float
    sigma: float


class Theorem(NamedTuple):
    """A scheme's name; a warning where its step is past the bound; and its V."""

    name: str
    caution: Callable[[Parametrized, Problem], str | None] = lambda scheme, problem: None
    lyapunov: Callable[[Parametrized], LyapunovFunction | None] = lambda scheme: None


def _limit(bound: Number, crossed_by: float) -> str:
    """A bound in six digits, never rounded past the value that crosses it."""
    nearest = f"{float(bound):.6g}"
    if float(nearest) <= crossed_by:
        return nearest
    return rounded(bound)


def _past(given: str, name: str, needs: str) -> str:
    """The warning that what is `given` is past the theorem for the scheme of this name."""
    return f"{given} past the theorem for {name}, which needs {needs}. It runs, but may diverge."


def beyond(
    scheme: Method | Parametrized,
    problem: Problem,
    bound: float,
    formula: str,
    step: str = "lam",
    at: str = "",
) -> str | None:
    """A warning if λL < bound fails, or the same for another `step`. `at` follows the scheme's name."""
    L = problem.B.lipschitz
    value = getattr(scheme, step)
    if L is None or value * L < bound * (1 - 1e-14):
        return None
    needs = f"{step.replace('lam', 'λ')} < {formula} = {_limit(bound / L, value)} (L = {rounded(L, up=True)})"
    return _past(f"{step}={written(value)} is", scheme.name + at, needs)


def _known_h(scheme: Parametrized) -> float:
    """h, to choose a theorem's words by. Under a JAX transformation nothing is put in words."""
    if is_traced(scheme.h):
        return 1.0
    return scheme.h


# Gradient descent and forward-backward have a bound where B is a gradient.


def _gradient_descent_bound(scheme: Parametrized, problem: Problem) -> str | None:
    if not is_gradient(problem.B):
        return None
    return beyond(scheme, problem, 2, "2/L", step="h")


def _forward_backward_bound(scheme: Parametrized, problem: Problem) -> str | None:
    if not is_gradient(problem.B) or scheme.h != 1:
        return None
    return beyond(scheme, problem, 2, "2/L")


# Forward-reflected-backward: Malitsky and Tam's theorem, which is for h = 1.


def _reflected_bound(scheme: Parametrized, problem: Problem) -> str | None:
    if scheme.h != 1:
        return None
    return beyond(scheme, problem, 1 / 2, "1/(2L)")


def _reflected_terms(scheme: Parametrized, s: State, solution: State) -> Terms:
    return {
        "‖x − x̄‖²": squared(s.x - solution.x),
        "2⟨y_prev − y, x − x̄⟩": 2 * jnp.sum((s.y_prev - s.y) * (s.x - solution.x)),
        "½‖x − x_prev‖²": squared(s.x - s.x_prev) / 2,
    }


def _reflected_fall(scheme: Parametrized, s: State, new: State, solution: State) -> Terms:
    return {"(½ − λL)‖Δx‖²": given_lipschitz(s, lambda lam_L: 1 / 2 - lam_L) * squared(new.x - s.x)}


def _reflected(scheme: Parametrized) -> LyapunovFunction | None:
    if _known_h(scheme) != 1:
        return None
    inequality = "V[k+1] + (½ − λL)‖x[k+1] − x[k]‖² ≤ V[k]"
    return LyapunovFunction(inequality, _reflected_terms, _reflected_fall, needs_L=True)


# Tseng's theorem. A step h < 1 averages his step with x, and V is convex.


def _tseng_bound(scheme: Parametrized, problem: Problem) -> str | None:
    if scheme.h > 1:
        return None
    return beyond(scheme, problem, 1, "1/L")


def corrected_fall(s: State) -> Array:
    """(1 − λ²L²)‖x − p‖², where p is the forward-backward step that Tseng and extragradient correct."""
    return given_lipschitz(s, lambda lam_L: 1 - lam_L**2) * squared(s.x - s.feasible)


def _tseng_fall(scheme: Parametrized, s: State, new: State, solution: State) -> Terms:
    return {"h(1 − λ²L²)‖x − p‖²": scheme.h * corrected_fall(s)}


def _tseng(scheme: Parametrized) -> LyapunovFunction | None:
    if _known_h(scheme) > 1:
        return None
    h = "h"
    if is_one(scheme.h):
        h = ""
    inequality = f"V[k+1] + {h}(1 − λ²L²)‖x[k] − p[k]‖² ≤ V[k]"
    return LyapunovFunction(inequality, distance_in_x, _tseng_fall, needs_L=True)


# Proximal point: x moves by a resolvent, which is firmly nonexpansive.


def _proximal_fall(scheme: Parametrized, s: State, new: State, solution: State) -> Terms:
    return {"‖Δx‖²": squared(new.x - s.x)}


def _proximal_point(scheme: Parametrized) -> LyapunovFunction:
    return LyapunovFunction("V[k+1] + ‖x[k+1] − x[k]‖² ≤ V[k]", distance_in_x, _proximal_fall)


# DR: z moves by a firmly nonexpansive map T, relaxed by θh. In implicit DR it moves by the resolvent of
# I − T, and any h will do.


def _theta(scheme: Parametrized) -> float:
    return getattr(scheme, "theta", 1.0)


def _relaxation_bound(scheme: Parametrized, problem: Problem) -> str | None:
    if scheme.h * _theta(scheme) < 2:
        return None
    if _theta(scheme) == 1:
        return _past(f"h={written(scheme.h)} is", scheme.name, "h < 2")
    return _past(f"h={written(scheme.h)} with theta={written(_theta(scheme))} is", scheme.name, "θh < 2")


def _over_relaxation(scheme: Parametrized) -> Array:
    relaxation = scheme.h * _theta(scheme)
    return 2 / jnp.where(relaxation > 0, relaxation, 1.0)


def _dr_fall(scheme: Parametrized, s: State, new: State, solution: State) -> Terms:
    return {"(2/(θh) − 1)‖Δz‖²": (_over_relaxation(scheme) - 1) * squared(new.z - s.z)}


def _implicit_dr_fall(scheme: Parametrized, s: State, new: State, solution: State) -> Terms:
    return {"(2/(θh) + 1)‖Δz‖²": (_over_relaxation(scheme) + 1) * squared(new.z - s.z)}


def _relaxed(scheme: Parametrized, fall: Quantity, sign: str) -> LyapunovFunction:
    step = "(θh)"
    if is_one(_theta(scheme)):
        step = "h"
    inequality = f"V[k+1] + (2/{step} {sign} 1)‖z[k+1] − z[k]‖² ≤ V[k]"
    labels = {f"(2/(θh) {sign} 1)‖Δz‖²": f"(2/{step} {sign} 1)‖Δz‖²"}
    return LyapunovFunction(inequality, distance_in_z, fall, labels=labels)


def _dr(scheme: Parametrized) -> LyapunovFunction:
    return _relaxed(scheme, _dr_fall, "−")


def _implicit_dr(scheme: Parametrized) -> LyapunovFunction:
    return _relaxed(scheme, _implicit_dr_fall, "+")


# Davis–Yin: for a β-cocoercive C, z moves by a map that is averaged with constant 2β/(4β − λ), relaxed by h.


def _smoothness(problem: Problem) -> Number | None:
    """The Lipschitz constant of a C that is known to be a gradient."""
    if problem.C is None or not problem.C.lipschitz or not is_symmetric(problem.C):
        return None
    return problem.C.lipschitz


def _davis_yin_bound(scheme: Parametrized, problem: Problem) -> str | None:
    L = _smoothness(problem)
    room = 2 * (2 - scheme.h)
    if room <= 0 or not L or scheme.lam * L < room * (1 - 1e-14):
        return _relaxation_bound(scheme, problem)
    needs = f"λ < 2(2 − h)/L = {_limit(room / L, scheme.lam)}, with C's L"
    return _past(f"lam={written(scheme.lam)} is", scheme.name, needs)


def _davis_yin_fall(scheme: Parametrized, s: State, new: State, solution: State) -> Terms:
    h = scheme.h
    return {"((2 − λ/(2β))/h − 1)‖Δz‖²": flows.davis_yin_margin(s, h) / h * squared(new.z - s.z)}


def _davis_yin(scheme: Parametrized) -> LyapunovFunction:
    inequality = "V[k+1] + ((2 − λ/(2β))/h − 1)‖z[k+1] − z[k]‖² ≤ V[k]"
    return LyapunovFunction(
        inequality, distance_in_z, _davis_yin_fall, unmet=flows.not_cocoercive, has_margin=True
    )


# Shadow DR converges for λL < q = (2 − h)/(2 + h), and cycles there if λA = R and λB = qR for a rotation R.
# With δ = y − y_prev, monotonicity gives ‖z⁺ − z̄‖² + q‖x⁺ − x‖² ≤ ‖z − z̄‖² + ‖δ‖²/q. At h = 1 the
# inequality is the paper's own, which has the same V.


def _q(h: float) -> float:
    return (2 - h) / (2 + h)


def _shadow_bound(scheme: Parametrized, problem: Problem) -> str | None:
    h = scheme.h
    if h == 1:
        return beyond(scheme, problem, 1 / 3, "1/(3L)")
    if h < 2:
        return beyond(scheme, problem, _q(h), "(2 − h)/((2 + h)L)", at=f" at h={written(h)}")
    return _relaxation_bound(scheme, problem)


def _shadow_terms(scheme: Parametrized, s: State, solution: State) -> Terms:
    lag = _q(scheme.h) * squared(s.x - s.x_prev)
    return {"‖z − z̄‖²": squared(s.z - solution.z), "q‖x − x_prev‖²": lag}


def _shadow_fall(scheme: Parametrized, s: State, new: State, solution: State) -> Terms:
    h = scheme.h
    q = _q(h)
    papers = given_lipschitz(s, lambda lam_L: q - lam_L) * squared(new.x - s.x)
    general = given_lipschitz(s, lambda lam_L: q - lam_L**2 / q) * squared(s.x - s.x_prev)
    return {"(q − λ²L²/q)‖x − x_prev‖²": jnp.where(h == 1, papers, general)}


def _shadow_lemma(scheme: Parametrized, s: State, new: State, solution: State) -> Array:
    """The room in the paper's lemma on ‖z − z̄‖², which holds at h = 1 for every λ. Elsewhere it is NaN."""
    dx = new.x - s.x
    dy = s.y - s.y_prev
    cross = 2 * jnp.sum((s.y - solution.y) * (s.x - solution.x)) + 4 * jnp.sum(dy * dx)
    room = squared(s.z - solution.z) - squared(new.z - solution.z) - cross - squared(dx) - 3 * squared(dy)
    return jnp.where(scheme.h == 1, room, jnp.nan)


def _shadow_dr(scheme: Parametrized) -> LyapunovFunction | None:
    h = _known_h(scheme)
    if h >= 2:
        return None
    inequality = "V[k+1] + (q − λ²L²/q)‖x[k] − x[k−1]‖² ≤ V[k], with q = (2 − h)/(2 + h)"
    V = LyapunovFunction(inequality, _shadow_terms, _shadow_fall, lemma=_shadow_lemma, needs_L=True)
    if h != 1:
        return V
    labels = {"(q − λ²L²/q)‖x − x_prev‖²": "(⅓ − λL)‖Δx‖²", "q‖x − x_prev‖²": "⅓‖x − x_prev‖²"}
    return dataclasses.replace(V, inequality="V[k+1] + (⅓ − λL)‖x[k+1] − x[k]‖² ≤ V[k]", labels=labels)


# The primal-dual methods. Shadow primal-dual at h = 1 is the paper's Theorem 4. PDHG is the proximal point
# method in the norm that its V is the square of, relaxed by h.


def _steps_past(scheme: Parametrized, needs: str) -> str:
    return _past(f"tau={written(scheme.tau)} and sigma={written(scheme.sigma)} are", scheme.name, needs)


def _coupling_bound(scheme: Parametrized, problem: Problem, room: float = 1.0) -> str | None:
    """A warning if τσ‖K‖² < room fails."""
    norm = problem.B.lipschitz
    product = scheme.tau * scheme.sigma
    if scheme.h >= 2 or norm is None or product * norm**2 < room:
        return _relaxation_bound(scheme, problem)
    formula = "(2 − h)²/‖K‖²"
    if room == 1:
        formula = "1/‖K‖²"
    return _steps_past(scheme, f"τσ < {formula} = {_limit(room / norm**2, product)}")


def _shadow_pd_bound(scheme: Parametrized, problem: Problem) -> str | None:
    return _coupling_bound(scheme, problem, (2 - scheme.h) ** 2)


def _shadow_pd_fall(scheme: Parametrized, s: State, new: State, solution: State) -> Terms:
    h = scheme.h
    fall = primal_dual_flows.shadow_pd_fall(scheme, new.u - s.u, new.v - s.v, new.Ku - s.Ku, h)
    return {"((2 − h)(‖Δu‖²/τ + ‖Δw‖²/σ) − 2⟨KΔu, Δw⟩)/h": 2 * fall / h}


def _shadow_pd(scheme: Parametrized) -> LyapunovFunction:
    inequality = "V[k+1] + ((2 − h)(‖Δu‖²/τ + ‖Δw‖²/σ) − 2⟨KΔu, Δw⟩)/h ≤ V[k], with w = v − σKu"
    return LyapunovFunction(inequality, primal_dual_flows.shadow_pd_terms, _shadow_pd_fall)


def _pdhg(scheme: Parametrized) -> LyapunovFunction:
    return LyapunovFunction("V[k+1] ≤ V[k]", primal_dual_flows.pdhg_terms, unmet=flows.not_cocoercive)


def _condat_vu_bound(scheme: Parametrized, problem: Problem) -> str | None:
    """Condat's theorem, where C is the gradient of a function, with the Lipschitz constant L."""
    L = _smoothness(problem)
    norm = problem.B.lipschitz
    if scheme.h >= 2 or norm is None or not L:
        return _coupling_bound(scheme, problem)
    room = 1 / scheme.tau - scheme.sigma * norm**2
    least = L / (2 * (2 - scheme.h))
    if room > least:
        return None
    needs = f"1/τ − σ‖K‖² > L/(2(2 − h)) = {rounded(least, up=True)}, with C's L, but it is {room:.6g}"
    return _steps_past(scheme, needs)


def _malitsky_tam_bound(scheme: Parametrized, problem: Problem) -> str | None:
    if scheme.h < 1:
        return None
    return _past(f"h={written(scheme.h)} is", scheme.name, "h < 1")


_DR = Theorem("DR", _relaxation_bound, _dr)
_IMPLICIT_DR = Theorem("implicit DR", lyapunov=_implicit_dr)
_KNOWN: dict[tuple[type[Flow], str], Theorem] = {
    (flows.ShadowFlow, "forward"): _DR,
    (flows.DRFlow, "forward"): _DR,
    (flows.ShadowFlow, "backward"): _IMPLICIT_DR,
    (flows.DRFlow, "backward"): _IMPLICIT_DR,
    (flows.ShadowFlow, "forward/backward"): Theorem("shadow DR", _shadow_bound, _shadow_dr),
    (flows.DavisYinFlow, "forward"): Theorem("Davis–Yin", _davis_yin_bound, _davis_yin),
    (flows.ReflectedFlow, "forward/backward"): Theorem(
        "forward-reflected-backward", _reflected_bound, _reflected
    ),
    (flows.TsengFlow, "forward"): Theorem("Tseng", _tseng_bound, _tseng),
    (flows.ForwardBackwardFlow, "forward"): Theorem("forward-backward", _forward_backward_bound),
    (flows.GradientFlow, "forward"): Theorem("gradient descent", _gradient_descent_bound),
    (flows.GradientFlow, "backward"): Theorem("proximal point", lyapunov=_proximal_point),
    (flows.InertialDRFlow, "backward"): Theorem("inertial DR"),
    (flows.MalitskyTamFlow, "forward"): Theorem("Malitsky–Tam", _malitsky_tam_bound),
    (primal_dual_flows.ShadowPDFlow, "forward"): Theorem("shadow primal-dual", _shadow_pd_bound, _shadow_pd),
    (primal_dual_flows.PDHGFlow, "forward"): Theorem("PDHG", _coupling_bound, _pdhg),
    (primal_dual_flows.CondatVuFlow, "forward"): Theorem("Condat–Vũ", _condat_vu_bound, _pdhg),
}


def about(flow: Flow, stencils: tuple[str, ...], inertial: bool) -> Theorem:
    """What is known about the scheme with these stencils."""
    choice = "/".join(stencils)
    if len(set(stencils)) == 1:
        choice = stencils[0]
    theorem = _KNOWN.get((type(flow), choice), Theorem(f"{flow.name}, {choice}"))
    if inertial:
        return Theorem(f"{theorem.name} with inertia")
    return theorem
