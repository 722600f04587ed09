"""Three primal-dual methods that differ only in where the reflection goes."""

from typing import Any, ClassVar

import jax.numpy as jnp

from discretizations.schemes import Held, Scheme
from discretizations.theorems import squared
from dynamics.formulas.scalars import Scalar, rounded, written
from dynamics.operators.calculus import blocks_of

_SAFETY = 0.99


class PrimalDual(Scheme):
    """Holds Ku, so that a step applies K and its adjoint once each."""

    tau: Any = None
    sigma: Any = None

    def start(self, g: Any, f_star: Any, K: Any, u: Any) -> Held:
        return dict(Ku=K(u))

    def _primal(self, g: Any, K: Any, u: Any, v: Any) -> Held:
        u = g.resolvent(u - self.tau * K.adjoint(v), self.tau)
        return dict(u=u, Ku=K(u))

    def _printed(self) -> Scheme:
        return self._with(tau=Scalar.named("tau"), sigma=Scalar.named("sigma"))

    def _fitted(self, problem: Any) -> Scheme:
        super()._fitted(problem)
        if self.tau is not None and self.sigma is not None:
            return self
        if problem.B.lipschitz is None or self._varying:
            raise ValueError("tau and sigma must both be given when K is traced or one of them varies.")
        step = _SAFETY / (problem.B.lipschitz + (problem.B.lipschitz == 0))
        tau = self.tau if self.tau is not None else step if self.sigma is None else step**2 / self.sigma
        return self._with(tau=tau, sigma=step**2 / tau if self.sigma is None else self.sigma)


class _Reflected(PrimalDual):
    def _caution(self, problem: Any) -> str | None:
        norm = problem.B.lipschitz
        if norm is None or self._varying or self.tau * self.sigma * norm**2 < 1:
            return None
        return (
            f"tau={written(self.tau)} and sigma={written(self.sigma)} are past the theorem for {self.name}, "
            f"which needs τσ < 1/‖K‖² = {rounded(norm**-2)}. It runs, but may diverge."
        )

    def _inequality(self) -> str | None:
        return None if self._varying else "V[k+1] ≤ V[k]"

    def _errors(self, s: Any, solution: Any) -> tuple[Any, Any, Any]:
        """u − ū, v − v̄ and K(u − ū). The lower half of ȳ is −λKū."""
        minus_Ku = blocks_of(solution.y, s.B.operator.shapes)[1] / s.lam
        return s.u - solution.u, s.v - solution.v, s.Ku + minus_Ku


class ArrowHurwicz(PrimalDual):
    name: ClassVar[str] = "Arrow–Hurwicz"

    def step(self, g: Any, f_star: Any, K: Any, u: Any, v: Any, Ku: Any) -> Held:
        new = self._primal(g, K, u, v)
        return new | dict(v=f_star.resolvent(v + self.sigma * new["Ku"], self.sigma))


class PDHG(_Reflected):
    def step(self, g: Any, f_star: Any, K: Any, u: Any, v: Any, Ku: Any) -> Held:
        new = self._primal(g, K, u, v)
        return new | dict(v=f_star.resolvent(v + self.sigma * (2 * new["Ku"] - Ku), self.sigma))

    def lyapunov(self, s: Any, solution: Any) -> Any:
        du, dv, Kdu = self._errors(s, solution)
        return {
            "‖u − ū‖²/τ": squared(du) / self.tau,
            "‖v − v̄‖²/σ": squared(dv) / self.sigma,
            "−2⟨K(u − ū), v − v̄⟩": -2 * jnp.sum(Kdu * dv),
        }


class ShadowPD(_Reflected):
    name: ClassVar[str] = "shadow primal-dual"

    def step(self, g: Any, f_star: Any, K: Any, u: Any, v: Any, Ku: Any) -> Held:
        new = self._primal(g, K, u, v)
        return new | dict(
            v=f_star.resolvent(v + self.sigma * new["Ku"], self.sigma) + self.sigma * (new["Ku"] - Ku)
        )

    def lyapunov(self, s: Any, solution: Any) -> Any:
        du, dv, Kdu = self._errors(s, solution)
        return {
            "‖u − ū‖²/τ": squared(du) / self.tau,
            "‖v − v̄ − σK(u − ū)‖²/σ": squared(dv - self.sigma * Kdu) / self.sigma,
        }
