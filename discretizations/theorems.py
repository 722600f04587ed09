"""What is known about some derived schemes: a name, a bound on the step, a Lyapunov inequality.

No update is written here. A scheme that is not listed runs all the same, and claims nothing.
"""

from typing import Any

import jax.numpy as jnp

from dynamics import flows
from dynamics.formulas.scalars import rounded, written


def squared(v: Any) -> Any:
    return jnp.sum(v * v)


def beyond(scheme: Any, problem: Any, bound: float, formula: str, step: str = "lam") -> str | None:
    """A warning if λL < bound fails."""
    L, value = problem.B.lipschitz, scheme.parameters[step]
    if L is None or scheme._varying or value * L < bound * (1 - 1e-14):
        return None
    return (
        f"{step}={written(value)} is past the theorem for {scheme.name}, which needs "
        f"{step.replace('lam', 'λ')} < {formula} = {rounded(bound / L)} (L = {rounded(L, up=True)}). "
        "It runs, but may diverge."
    )


class Theorem:
    """A name, and no claim."""

    def __init__(self, name: str):
        self.name = name

    def caution(self, scheme: Any, problem: Any) -> str | None:
        return None

    def inequality(self, scheme: Any) -> str | None:
        return None

    def lyapunov(self, scheme: Any, s: Any, solution: Any) -> Any:
        raise NotImplementedError

    def dissipation(self, scheme: Any, s: Any, new: Any, solution: Any) -> Any:
        raise NotImplementedError


class Bounded(Theorem):
    """A bound on λL at h = 1, or on hL for a flow without λ. Some hold only where B is a gradient."""

    def __init__(self, name: str, bound: float, formula: str, gradients_only: bool = False):
        self.name, self.bound, self.formula, self.gradients_only = name, bound, formula, gradients_only

    def caution(self, scheme: Any, problem: Any) -> str | None:
        step = "lam" if "lam" in scheme.parameters else "h"
        if (self.gradients_only and not problem.B._is_gradient) or (step == "lam" and scheme.h != 1):
            return None
        return beyond(scheme, problem, self.bound, self.formula, step)


class DouglasRachford(Theorem):
    """z moves by a firmly nonexpansive map, relaxed by θh."""

    def _relaxation(self, scheme: Any) -> Any:
        return scheme.h * scheme.parameters.get("theta", 1.0)

    def caution(self, scheme: Any, problem: Any) -> str | None:
        if self._relaxation(scheme) < 2:
            return None
        given, step = f"h={written(scheme.h)}", "h"
        if scheme.parameters.get("theta", 1) != 1:
            given, step = f"{given} with theta={written(scheme.theta)}", "θh"
        return f"{given} is past the theorem for DR, which needs {step} < 2. It runs, but may diverge."

    def inequality(self, scheme: Any) -> str:
        return "V[k+1] + (2/h − 1)‖z[k+1] − z[k]‖² ≤ V[k]"

    def lyapunov(self, scheme: Any, s: Any, solution: Any) -> Any:
        return {"‖z − z̄‖²": squared(s.z - solution.z)}

    def dissipation(self, scheme: Any, s: Any, new: Any, solution: Any) -> Any:
        h = self._relaxation(scheme)
        return {"(2/h − 1)‖Δz‖²": (2 / jnp.where(h > 0, h, 1.0) - 1) * squared(new.z - s.z)}


class ShadowDR(Theorem):
    """The paper's theorem, which is for h = 1."""

    def caution(self, scheme: Any, problem: Any) -> str | None:
        L, h = problem.B.lipschitz, scheme.h
        if h == 1:
            return beyond(scheme, problem, 1 / 3, "1/(3L)")
        if h < 2 and (L is None or scheme.lam * L < (2 - h) / (2 + h)):
            return None
        bound = f"λ < (2 − h)/((2 + h)L) = {rounded((2 - h) / (2 + h) / L)}" if h < 2 else "h < 2"
        return (
            f"With lam={written(scheme.lam)} and h={written(h)}, shadow DR fails on some linear problems; "
            f"it needs {bound}."
        )

    def inequality(self, scheme: Any) -> str | None:
        return "V[k+1] + (⅓ − λL)‖x[k+1] − x[k]‖² ≤ V[k]" if scheme.h == 1 else None

    def lyapunov(self, scheme: Any, s: Any, solution: Any) -> Any:
        return {"‖z − z̄‖²": squared(s.z - solution.z), "⅓‖x − x_prev‖²": squared(s.x - s.x_prev) / 3}

    def dissipation(self, scheme: Any, s: Any, new: Any, solution: Any) -> Any:
        L = s.B.lipschitz
        margin = 0.0 if L is None else 1 / 3 - scheme.lam * L
        return {"(⅓ − λL)‖Δx‖²": margin * squared(new.x - s.x)}

    def lemma_slack(self, s: Any, new: Any, solution: Any) -> Any:
        """The room in the paper's lemma on ‖z − z̄‖², which holds for every λ."""
        dx, dy = new.x - s.x, s.y - s.y_prev
        cross = 2 * jnp.sum((s.y - solution.y) * (s.x - solution.x)) + 4 * jnp.sum(dy * dx)
        return squared(s.z - solution.z) - squared(new.z - solution.z) - cross - squared(dx) - 3 * squared(dy)


_KNOWN: dict[tuple[type, str, str], Theorem] = {
    (flow, *choice): theorem
    for flow in (flows.ShadowFlow, flows.DRFlow)
    for choice, theorem in {
        ("forward", "forward"): DouglasRachford("DR"),
        ("backward", "backward"): Theorem("implicit DR"),
    }.items()
} | {
    (flows.ShadowFlow, "forward", "backward"): ShadowDR("shadow DR"),
    (flows.ReflectedFlow, "forward", "backward"): Bounded("forward-reflected-backward", 1 / 2, "1/(2L)"),
    (flows.TsengFlow, "forward", "forward"): Bounded("Tseng", 1, "1/L"),
    (flows.ForwardBackwardFlow, "forward", "forward"): Bounded("forward-backward", 2, "2/L", True),
    (flows.GradientFlow, "forward", "forward"): Bounded("gradient descent", 2, "2/L", True),
    (flows.GradientFlow, "backward", "backward"): Theorem("proximal point"),
    (flows.InertialDRFlow, "backward", "backward"): Theorem("inertial DR"),
}


def of(scheme: Any) -> Theorem:
    """What is known about a derived scheme."""
    x, y = scheme.stencils
    theorem = _KNOWN.get((type(scheme.flow), x, y)) or Theorem(
        f"{scheme.flow.name}, {x}" + f"/{y}" * (x != y)
    )
    inertial = "inertia" not in scheme._rule.zeros
    return Theorem(f"{theorem.name} with inertia") if inertial else theorem
