"""What is known about some derived schemes: a name, a bound on the step, a Lyapunov inequality.

No update is written here. A scheme that is not listed runs all the same, and its V is left to the prover.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import NamedTuple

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

Values = Mapping[str, float]  # a scheme's parameters


class Theorem(NamedTuple):
    """A scheme's name; a warning where its step is past the bound; and its V."""

    name: str
    caution: Callable[[str, Values, Problem], str | None] = lambda name, values, problem: None
    lyapunov: Callable[[Values], LyapunovFunction | None] = lambda values: None


def limit(bound: Number, crossed_by: float) -> str:
    """A bound in six digits, never rounded past the value that crosses it."""
    nearest = f"{float(bound):.6g}"
    if float(nearest) <= crossed_by:
        return nearest
    return rounded(float(bound))


def beyond(
    name: str, values: Values, problem: Problem, bound: float, formula: str, step: str = "lam"
) -> str | None:
    """A warning if λL < bound fails."""
    L = problem.B.lipschitz
    value = values[step]
    if L is None or value * L < bound * (1 - 1e-14):
        return None
    return (
        f"{step}={written(value)} is past the theorem for {name}, which needs "
        f"{step.replace('lam', 'λ')} < {formula} = {limit(bound / L, value)} "
        f"(L = {rounded(float(L), up=True)}). It runs, but may diverge."
    )


def _known_h(values: Values) -> float:
    """h, to choose a theorem's words by. Under a JAX transformation nothing is put in words."""
    return 1.0 if is_traced(values["h"]) else values["h"]


# Gradient descent and forward-backward have a bound where B is a gradient.


def _gradient_descent_bound(name: str, values: Values, problem: Problem) -> str | None:
    if not is_gradient(problem.B):
        return None
    return beyond(name, values, problem, 2, "2/L", step="h")


def _forward_backward_bound(name: str, values: Values, problem: Problem) -> str | None:
    if not is_gradient(problem.B) or values["h"] != 1:
        return None
    return beyond(name, values, problem, 2, "2/L")


# Forward-reflected-backward: Malitsky and Tam's theorem, which is for h = 1.


def _reflected_bound(name: str, values: Values, problem: Problem) -> str | None:
    if values["h"] != 1:
        return None
    return beyond(name, values, problem, 1 / 2, "1/(2L)")


def _reflected_terms(scheme: Method, s: State, solution: State) -> Terms:
    return {
        "‖x − x̄‖²": squared(s.x - solution.x),
        "2⟨y_prev − y, x − x̄⟩": 2 * jnp.sum((s.y_prev - s.y) * (s.x - solution.x)),
        "½‖x − x_prev‖²": squared(s.x - s.x_prev) / 2,
    }


def _reflected_fall(scheme: Method, s: State, new: State, solution: State) -> Terms:
    return {"(½ − λL)‖Δx‖²": given_lipschitz(s, lambda lam_L: 1 / 2 - lam_L) * squared(new.x - s.x)}


def _reflected(values: Values) -> LyapunovFunction | None:
    if _known_h(values) != 1:
        return None
    inequality = "V[k+1] + (½ − λL)‖x[k+1] − x[k]‖² ≤ V[k]"
    return LyapunovFunction(inequality, _reflected_terms, _reflected_fall, needs_L=True)


# Tseng's theorem. A step h < 1 averages his step with x, and V is convex.


def _tseng_bound(name: str, values: Values, problem: Problem) -> str | None:
    if values["h"] > 1:
        return None
    return beyond(name, values, problem, 1, "1/L")


def corrected_fall(s: State) -> Array:
    """(1 − λ²L²)‖x − p‖², where p is the forward-backward step that Tseng and extragradient correct."""
    return given_lipschitz(s, lambda lam_L: 1 - lam_L**2) * squared(s.x - s.feasible)


def _tseng_fall(scheme: Method, s: State, new: State, solution: State) -> Terms:
    return {"h(1 − λ²L²)‖x − p‖²": scheme.parameters["h"] * corrected_fall(s)}


def _tseng(values: Values) -> LyapunovFunction | None:
    if _known_h(values) > 1:
        return None
    h = "" if is_one(values["h"]) else "h"
    inequality = f"V[k+1] + {h}(1 − λ²L²)‖x[k] − p[k]‖² ≤ V[k]"
    return LyapunovFunction(inequality, distance_in_x, _tseng_fall, needs_L=True)


# Proximal point: x moves by a resolvent, which is firmly nonexpansive.


def _proximal_fall(scheme: Method, s: State, new: State, solution: State) -> Terms:
    return {"‖Δx‖²": squared(new.x - s.x)}


def _proximal_point(values: Values) -> LyapunovFunction:
    return LyapunovFunction("V[k+1] + ‖x[k+1] − x[k]‖² ≤ V[k]", distance_in_x, _proximal_fall)


# DR: z moves by a firmly nonexpansive map T, relaxed by θh. In implicit DR it moves by the resolvent of
# I − T, and any h will do.


def _relaxation_bound(name: str, values: Values, problem: Problem) -> str | None:
    theta = values.get("theta", 1.0)
    if values["h"] * theta < 2:
        return None
    given = f"h={written(values['h'])}"
    needs = "h < 2"
    if theta != 1:
        given += f" with theta={written(theta)}"
        needs = "θh < 2"
    return f"{given} is past the theorem for {name}, which needs {needs}. It runs, but may diverge."


def _over_relaxation(scheme: Method) -> Array:
    relaxation = scheme.parameters["h"] * scheme.parameters.get("theta", 1.0)
    return 2 / jnp.where(relaxation > 0, relaxation, 1.0)


def _dr_fall(scheme: Method, s: State, new: State, solution: State) -> Terms:
    return {"(2/(θh) − 1)‖Δz‖²": (_over_relaxation(scheme) - 1) * squared(new.z - s.z)}


def _implicit_dr_fall(scheme: Method, s: State, new: State, solution: State) -> Terms:
    return {"(2/(θh) + 1)‖Δz‖²": (_over_relaxation(scheme) + 1) * squared(new.z - s.z)}


def _relaxed(values: Values, fall: Quantity, sign: str) -> LyapunovFunction:
    step = "h" if is_one(values.get("theta", 1.0)) else "(θh)"
    inequality = f"V[k+1] + (2/{step} {sign} 1)‖z[k+1] − z[k]‖² ≤ V[k]"
    labels = {f"(2/(θh) {sign} 1)‖Δz‖²": f"(2/{step} {sign} 1)‖Δz‖²"}
    return LyapunovFunction(inequality, distance_in_z, fall, labels=labels)


def _dr(values: Values) -> LyapunovFunction:
    return _relaxed(values, _dr_fall, "−")


def _implicit_dr(values: Values) -> LyapunovFunction:
    return _relaxed(values, _implicit_dr_fall, "+")


# Davis–Yin: for a β-cocoercive C, z moves by a map that is averaged with constant 2β/(4β − λ), relaxed by h.


def _davis_yin_bound(name: str, values: Values, problem: Problem) -> str | None:
    C = problem.C
    lam = values["lam"]
    h = values["h"]
    if h >= 2 or C is None or not C.lipschitz or not is_symmetric(C):
        return _relaxation_bound(name, values, problem)
    if lam * C.lipschitz < 2 * (2 - h) * (1 - 1e-14):
        return None
    return (
        f"lam={written(lam)} is past the theorem for {name}, which needs λ < 2(2 − h)/L = "
        f"{limit(2 * (2 - h) / C.lipschitz, lam)}, with C's L. It runs, but may diverge."
    )


def _davis_yin_fall(scheme: Method, s: State, new: State, solution: State) -> Terms:
    h = scheme.parameters["h"]
    return {"((2 − λ/(2β))/h − 1)‖Δz‖²": flows.davis_yin_margin(s, h) / h * squared(new.z - s.z)}


def _davis_yin(values: Values) -> LyapunovFunction:
    inequality = "V[k+1] + ((2 − λ/(2β))/h − 1)‖z[k+1] − z[k]‖² ≤ V[k]"
    return LyapunovFunction(
        inequality, distance_in_z, _davis_yin_fall, unmet=flows.not_cocoercive, has_margin=True
    )


# Shadow DR converges for λL < q = (2 − h)/(2 + h), and cycles there if λA = R and λB = qR for a rotation R.
# With δ = y − y_prev, monotonicity gives ‖z⁺ − z̄‖² + q‖x⁺ − x‖² ≤ ‖z − z̄‖² + ‖δ‖²/q. At h = 1 the
# inequality is the paper's own, which has the same V.


def _q(h: float) -> float:
    return (2 - h) / (2 + h)


def _shadow_bound(name: str, values: Values, problem: Problem) -> str | None:
    h = values["h"]
    if h == 1:
        return beyond(name, values, problem, 1 / 3, "1/(3L)")
    if h < 2:
        return beyond(f"{name} at h={written(h)}", values, problem, _q(h), "(2 − h)/((2 + h)L)")
    return _relaxation_bound(name, values, problem)


def _shadow_terms(scheme: Method, s: State, solution: State) -> Terms:
    lag = _q(scheme.parameters["h"]) * squared(s.x - s.x_prev)
    return {"‖z − z̄‖²": squared(s.z - solution.z), "q‖x − x_prev‖²": lag}


def _shadow_fall(scheme: Method, s: State, new: State, solution: State) -> Terms:
    h = scheme.parameters["h"]
    q = _q(h)
    papers = given_lipschitz(s, lambda lam_L: q - lam_L) * squared(new.x - s.x)
    general = given_lipschitz(s, lambda lam_L: q - lam_L**2 / q) * squared(s.x - s.x_prev)
    return {"(q − λ²L²/q)‖x − x_prev‖²": jnp.where(h == 1, papers, general)}


def _shadow_lemma(scheme: Method, s: State, new: State, solution: State) -> Array:
    """The room in the paper's lemma on ‖z − z̄‖², which holds at h = 1 for every λ. Elsewhere it is NaN."""
    dx = new.x - s.x
    dy = s.y - s.y_prev
    cross = 2 * jnp.sum((s.y - solution.y) * (s.x - solution.x)) + 4 * jnp.sum(dy * dx)
    room = squared(s.z - solution.z) - squared(new.z - solution.z) - cross - squared(dx) - 3 * squared(dy)
    return jnp.where(scheme.parameters["h"] == 1, room, jnp.nan)


def _shadow_dr(values: Values) -> LyapunovFunction | None:
    h = _known_h(values)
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


def _coupling_bound(name: str, values: Values, problem: Problem, room: float = 1.0) -> str | None:
    """A warning if τσ‖K‖² < room fails."""
    norm = problem.B.lipschitz
    product = values["tau"] * values["sigma"]
    if values["h"] >= 2 or norm is None or product * norm**2 < room:
        return _relaxation_bound(name, values, problem)
    formula = "1/‖K‖²" if room == 1 else "(2 − h)²/‖K‖²"
    return (
        f"tau={written(values['tau'])} and sigma={written(values['sigma'])} are past the theorem for {name}, "
        f"which needs τσ < {formula} = {limit(room / norm**2, product)}. It runs, but may diverge."
    )


def _shadow_pd_bound(name: str, values: Values, problem: Problem) -> str | None:
    return _coupling_bound(name, values, problem, (2 - values["h"]) ** 2)


def _shadow_pd_fall(scheme: Method, s: State, new: State, solution: State) -> Terms:
    h = scheme.parameters["h"]
    fall = primal_dual_flows.shadow_pd_fall(scheme, new.u - s.u, new.v - s.v, new.Ku - s.Ku, h)
    return {"((2 − h)(‖Δu‖²/τ + ‖Δw‖²/σ) − 2⟨KΔu, Δw⟩)/h": 2 * fall / h}


def _shadow_pd(values: Values) -> LyapunovFunction:
    inequality = "V[k+1] + ((2 − h)(‖Δu‖²/τ + ‖Δw‖²/σ) − 2⟨KΔu, Δw⟩)/h ≤ V[k], with w = v − σKu"
    return LyapunovFunction(inequality, primal_dual_flows.shadow_pd_terms, _shadow_pd_fall)


def _pdhg(values: Values) -> LyapunovFunction:
    return LyapunovFunction("V[k+1] ≤ V[k]", primal_dual_flows.pdhg_terms, unmet=flows.not_cocoercive)


def _condat_vu_bound(name: str, values: Values, problem: Problem) -> str | None:
    """Condat's theorem, where C is the gradient of a function, with the Lipschitz constant L."""
    C = problem.C
    norm = problem.B.lipschitz
    h = values["h"]
    if h >= 2 or norm is None or C is None or not C.lipschitz or not is_symmetric(C):
        return _coupling_bound(name, values, problem)
    room = 1 / values["tau"] - values["sigma"] * norm**2
    if room > C.lipschitz / (2 * (2 - h)):
        return None
    return (
        f"tau={written(values['tau'])} and sigma={written(values['sigma'])} are past the theorem for {name}, "
        f"which needs 1/τ − σ‖K‖² > L/(2(2 − h)) = {rounded(float(C.lipschitz) / (2 * (2 - h)), up=True)}, "
        f"with C's L, but it is {room:.6g}. It runs, but may diverge."
    )


def _malitsky_tam_bound(name: str, values: Values, problem: Problem) -> str | None:
    if values["h"] < 1:
        return None
    given = f"h={written(values['h'])}"
    return f"{given} is past the theorem for {name}, which needs h < 1. It runs, but may diverge."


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
    choice = stencils[0] if len(set(stencils)) == 1 else "/".join(stencils)
    theorem = _KNOWN.get((type(flow), choice), Theorem(f"{flow.name}, {choice}"))
    if inertial:
        return Theorem(f"{theorem.name} with inertia")
    return theorem
