"""What is known about some derived schemes: a name, a bound on the step, a Lyapunov inequality.

No update is written here. A scheme that is not listed runs all the same, and its V is left to the prover.
"""

import dataclasses
from collections.abc import Mapping

import jax.numpy as jnp
from jax import Array

from dynamics import flows
from dynamics.engine import Number
from dynamics.equations import Flow
from dynamics.forms.scalars import rounded, written
from dynamics.operators.counted import is_gradient, is_symmetric
from dynamics.problems.splittings import Splitting
from dynamics.runs.energies import Lyapunov, given_lipschitz
from dynamics.runs.specs import Terms
from dynamics.runs.states import State

Values = Mapping[str, float]  # a scheme's parameters


def squared(v: Array) -> Array:
    return jnp.sum(v * v)


def limit(bound: Number, crossed_by: float) -> str:
    """A bound in six digits, never rounded past the value that crosses it."""
    bound = float(bound)
    return f"{bound:.6g}" if float(f"{bound:.6g}") <= crossed_by else rounded(bound)


def beyond(
    name: str, values: Values, problem: Splitting, bound: float, formula: str, step: str = "lam"
) -> str | None:
    """A warning if λL < bound fails."""
    L, value = problem.B.lipschitz, values[step]
    if L is None or value * L < bound * (1 - 1e-14):
        return None
    return (
        f"{step}={written(value)} is past the theorem for {name}, which needs "
        f"{step.replace('lam', 'λ')} < {formula} = {limit(bound / L, value)} "
        f"(L = {rounded(float(L), up=True)}). It runs, but may diverge."
    )


class Theorem:
    """A name, and no claim."""

    def __init__(self, name: str):
        self.name = name

    def caution(self, values: Values, problem: Splitting) -> str | None:
        return None

    def unmet(self, problem: Splitting) -> str | None:
        return None

    def inequality(self, values: Values) -> str | None:
        return None

    def lyapunov(self, values: Values, s: State, solution: State) -> Terms:
        raise NotImplementedError

    def dissipation(self, values: Values, s: State, new: State, solution: State) -> Terms:
        raise NotImplementedError

    def lemma(self, s: State, new: State, solution: State) -> Array | None:
        return None

    def worded(self, values: Values, energy: Lyapunov) -> Lyapunov:
        """V as the theorem states it for these values. Compiled code has one set of labels for them all."""
        return energy


class Bounded(Theorem):
    """A bound on λL at h = 1, or on hL for a flow without λ. Some hold only where B is a gradient."""

    def __init__(self, name: str, bound: float, formula: str, gradients_only: bool = False):
        self.name, self.bound, self.formula, self.gradients_only = name, bound, formula, gradients_only

    def caution(self, values: Values, problem: Splitting) -> str | None:
        step = "lam" if "lam" in values else "h"
        if (self.gradients_only and not is_gradient(problem.B)) or (step == "lam" and values["h"] != 1):
            return None
        return beyond(self.name, values, problem, self.bound, self.formula, step)


class ForwardReflectedBackward(Bounded):
    """Malitsky and Tam's theorem, which is for h = 1."""

    def inequality(self, values: Values) -> str | None:
        return "V[k+1] + (½ − λL)‖x[k+1] − x[k]‖² ≤ V[k]" if values["h"] == 1 else None

    def lyapunov(self, values: Values, s: State, solution: State) -> Terms:
        return {
            "‖x − x̄‖²": squared(s.x - solution.x),
            "2⟨y_prev − y, x − x̄⟩": 2 * jnp.sum((s.y_prev - s.y) * (s.x - solution.x)),
            "½‖x − x_prev‖²": squared(s.x - s.x_prev) / 2,
        }

    def dissipation(self, values: Values, s: State, new: State, solution: State) -> Terms:
        return {"(½ − λL)‖Δx‖²": given_lipschitz(s, lambda lam_L: 1 / 2 - lam_L) * squared(new.x - s.x)}


class Tseng(Theorem):
    """Tseng's theorem. A step h < 1 averages his step with x, and V is convex."""

    def caution(self, values: Values, problem: Splitting) -> str | None:
        return beyond(self.name, values, problem, 1, "1/L") if values["h"] <= 1 else None

    def inequality(self, values: Values) -> str | None:
        h = "" if values["h"] == 1 else "h"
        return f"V[k+1] + {h}(1 − λ²L²)‖x[k] − p[k]‖² ≤ V[k]" if values["h"] <= 1 else None

    def lyapunov(self, values: Values, s: State, solution: State) -> Terms:
        return {"‖x − x̄‖²": squared(s.x - solution.x)}

    def dissipation(self, values: Values, s: State, new: State, solution: State) -> Terms:
        return {"h(1 − λ²L²)‖x − p‖²": values["h"] * corrected_fall(s)}


def corrected_fall(s: State) -> Array:
    """(1 − λ²L²)‖x − p‖², where p is the forward-backward step that Tseng and extragradient correct."""
    return given_lipschitz(s, lambda lam_L: 1 - lam_L**2) * squared(s.x - s.feasible)


class ProximalPoint(Theorem):
    """x moves by a resolvent, which is firmly nonexpansive."""

    def inequality(self, values: Values) -> str:
        return "V[k+1] + ‖x[k+1] − x[k]‖² ≤ V[k]"

    def lyapunov(self, values: Values, s: State, solution: State) -> Terms:
        return {"‖x − x̄‖²": squared(s.x - solution.x)}

    def dissipation(self, values: Values, s: State, new: State, solution: State) -> Terms:
        return {"‖Δx‖²": squared(new.x - s.x)}


class DouglasRachford(Theorem):
    """z moves by a firmly nonexpansive map, relaxed by θh."""

    def _relaxation(self, values: Values) -> float:
        return values["h"] * values.get("theta", 1.0)

    def caution(self, values: Values, problem: Splitting) -> str | None:
        if self._relaxation(values) < 2:
            return None
        given, step = f"h={written(values['h'])}", "h"
        if values.get("theta", 1) != 1:
            given, step = f"{given} with theta={written(values['theta'])}", "θh"
        return (
            f"{given} is past the theorem for {self.name}, which needs {step} < 2. It runs, but may diverge."
        )

    def inequality(self, values: Values) -> str:
        return "V[k+1] + (2/h − 1)‖z[k+1] − z[k]‖² ≤ V[k]"

    def lyapunov(self, values: Values, s: State, solution: State) -> Terms:
        return {"‖z − z̄‖²": squared(s.z - solution.z)}

    def dissipation(self, values: Values, s: State, new: State, solution: State) -> Terms:
        h = self._relaxation(values)
        return {"(2/h − 1)‖Δz‖²": (2 / jnp.where(h > 0, h, 1.0) - 1) * squared(new.z - s.z)}


class ImplicitDR(DouglasRachford):
    """z moves by the resolvent of I − T, where the DR operator T is firmly nonexpansive. Any h will do."""

    def caution(self, values: Values, problem: Splitting) -> str | None:
        return None

    def inequality(self, values: Values) -> str:
        return "V[k+1] + (2/h + 1)‖z[k+1] − z[k]‖² ≤ V[k]"

    def dissipation(self, values: Values, s: State, new: State, solution: State) -> Terms:
        h = self._relaxation(values)
        return {"(2/h + 1)‖Δz‖²": (2 / jnp.where(h > 0, h, 1.0) + 1) * squared(new.z - s.z)}


class DavisYin(DouglasRachford):
    """Where C is β-cocoercive, z moves by a map that is averaged with constant 2β/(4β − λ), relaxed by h."""

    def caution(self, values: Values, problem: Splitting) -> str | None:
        C, lam, h = problem.C, values["lam"], values["h"]
        if h >= 2 or C is None or not C.lipschitz or not is_symmetric(C):
            return super().caution(values, problem)
        if lam * C.lipschitz < 2 * (2 - h) * (1 - 1e-14):
            return None
        return (
            f"lam={written(lam)} is past the theorem for {self.name}, which needs λ < 2(2 − h)/L = "
            f"{limit(2 * (2 - h) / C.lipschitz, lam)}, with C's L. It runs, but may diverge."
        )

    def unmet(self, problem: Splitting) -> str | None:
        return flows.not_cocoercive(problem)

    def inequality(self, values: Values) -> str:
        return "V[k+1] + ((2 − λ/(2β))/h − 1)‖z[k+1] − z[k]‖² ≤ V[k]"

    def dissipation(self, values: Values, s: State, new: State, solution: State) -> Terms:
        margin = flows.davis_yin_margin(s, values["h"]) / values["h"]
        return {"((2 − λ/(2β))/h − 1)‖Δz‖²": margin * squared(new.z - s.z)}


class ShadowDR(Theorem):
    """It converges for λL < q = (2 − h)/(2 + h), and cycles there if λA = R and λB = qR for a rotation R.

    With δ = y − y_prev, monotonicity gives ‖z⁺ − z̄‖² + q‖x⁺ − x‖² ≤ ‖z − z̄‖² + ‖δ‖²/q. At h = 1 the
    inequality is the paper's own, which has the same V.
    """

    def caution(self, values: Values, problem: Splitting) -> str | None:
        h = values["h"]
        if h == 1:
            return beyond(self.name, values, problem, 1 / 3, "1/(3L)")
        if h < 2:
            return beyond(f"{self.name} at h={written(h)}", values, problem, _q(h), "(2 − h)/((2 + h)L)")
        return DouglasRachford(self.name).caution(values, problem)  # which has the same bound on h

    def inequality(self, values: Values) -> str | None:
        if values["h"] == 1:
            return "V[k+1] + (⅓ − λL)‖x[k+1] − x[k]‖² ≤ V[k]"
        general = "V[k+1] + (q − λ²L²/q)‖x[k] − x[k−1]‖² ≤ V[k], with q = (2 − h)/(2 + h)"
        return general if values["h"] < 2 else None

    def lyapunov(self, values: Values, s: State, solution: State) -> Terms:
        lag = _q(values["h"]) * squared(s.x - s.x_prev)
        return {"‖z − z̄‖²": squared(s.z - solution.z), "q‖x − x_prev‖²": lag}

    def dissipation(self, values: Values, s: State, new: State, solution: State) -> Terms:
        q = _q(values["h"])
        papers = given_lipschitz(s, lambda lam_L: q - lam_L) * squared(new.x - s.x)
        general = given_lipschitz(s, lambda lam_L: q - lam_L**2 / q) * squared(s.x - s.x_prev)
        return {"(q − λ²L²/q)‖x − x_prev‖²": jnp.where(values["h"] == 1, papers, general)}

    def worded(self, values: Values, energy: Lyapunov) -> Lyapunov:
        if values["h"] != 1:
            return dataclasses.replace(energy, lemma_slack=None)
        terms = {label.replace("q", "⅓"): term for label, term in energy.terms.items()}
        (fall,) = energy.dissipation.values()
        return dataclasses.replace(energy, terms=terms, dissipation={"(⅓ − λL)‖Δx‖²": fall})

    def lemma(self, s: State, new: State, solution: State) -> Array:
        """The room in the paper's lemma on ‖z − z̄‖², which holds at h = 1 for every λ."""
        dx, dy = new.x - s.x, s.y - s.y_prev
        cross = 2 * jnp.sum((s.y - solution.y) * (s.x - solution.x)) + 4 * jnp.sum(dy * dx)
        return squared(s.z - solution.z) - squared(new.z - solution.z) - cross - squared(dx) - 3 * squared(dy)


def _q(h: float) -> float:
    return (2 - h) / (2 + h)


_KNOWN: dict[tuple[type, str, str], Theorem] = {
    (flow, *choice): theorem
    for flow in (flows.ShadowFlow, flows.DRFlow)
    for choice, theorem in {
        ("forward", "forward"): DouglasRachford("DR"),
        ("backward", "backward"): ImplicitDR("implicit DR"),
    }.items()
} | {
    (flows.ShadowFlow, "forward", "backward"): ShadowDR("shadow DR"),
    (flows.DavisYinFlow, "forward", "forward"): DavisYin("Davis–Yin"),
    (flows.ReflectedFlow, "forward", "backward"): ForwardReflectedBackward(
        "forward-reflected-backward", 1 / 2, "1/(2L)"
    ),
    (flows.TsengFlow, "forward", "forward"): Tseng("Tseng"),
    (flows.ForwardBackwardFlow, "forward", "forward"): Bounded("forward-backward", 2, "2/L", True),
    (flows.GradientFlow, "forward", "forward"): Bounded("gradient descent", 2, "2/L", True),
    (flows.GradientFlow, "backward", "backward"): ProximalPoint("proximal point"),
    (flows.InertialDRFlow, "backward", "backward"): Theorem("inertial DR"),
}


def of(flow: Flow, x: str, y: str, inertial: bool) -> Theorem:
    """What is known about the scheme with these stencils."""
    theorem = _KNOWN.get((type(flow), x, y)) or Theorem(f"{flow.name}, {x if x == y else f'{x}/{y}'}")
    return Theorem(f"{theorem.name} with inertia") if inertial else theorem
