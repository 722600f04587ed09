"""Three primal-dual methods that differ only in where the reflection goes."""

from typing import ClassVar, Protocol, Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from discretizations.schemes import Scheme, SchemeSpec
from discretizations.theorems import limit, squared
from dynamics.forms.protocols import Acts, P
from dynamics.forms.scalars import Scalar, written
from dynamics.method import Omissible
from dynamics.problems.splittings import Splitting
from dynamics.runs.specs import Terms
from dynamics.runs.states import State

_SAFETY = 0.99


class Map(Protocol[P]):
    def __call__(self, u: P, /) -> P: ...
    def adjoint(self, v: P, /) -> P: ...


class PrimalDual(Scheme):
    """Holds Ku, so that a step applies K and its adjoint once each."""

    tau: Omissible = eqx.field(default=None)
    sigma: Omissible = eqx.field(default=None)

    def start(self, g: Acts[P], f_star: Acts[P], K: Map[P], u: P) -> dict[str, P]:
        return dict(Ku=K(u))

    def _primal(self, g: Acts[P], K: Map[P], u: P, v: P) -> dict[str, P]:
        u = g.resolvent(u - self.tau * K.adjoint(v), self.tau)
        return dict(u=u, Ku=K(u))

    def _spec(self) -> SchemeSpec:
        return _ChoosingSteps(self)


class _ChoosingSteps(SchemeSpec):
    """A step that was omitted is chosen once K is known."""

    def printed(self) -> Self:
        return self.with_values(tau=Scalar.named("tau"), sigma=Scalar.named("sigma"))

    def fitted(self, problem: Splitting) -> Self:
        super().fitted(problem)
        tau, sigma, norm = self.method.parameters["tau"], self.method.parameters["sigma"], problem.B.lipschitz
        if tau is not None and sigma is not None:
            return self
        if norm is None or self.varying:
            raise ValueError("tau and sigma must both be given when K is traced or one of them varies.")
        step = _SAFETY / (norm + (norm == 0))
        if tau is None:
            tau = step if sigma is None else step**2 / sigma
        return self.with_values(tau=tau, sigma=step**2 / tau if sigma is None else sigma)


class _Reflected(PrimalDual):
    def _caution(self, problem: Splitting) -> str | None:
        norm = problem.B.lipschitz
        if norm is None or self.tau * self.sigma * norm**2 < 1:
            return None
        return (
            f"tau={written(self.tau)} and sigma={written(self.sigma)} are past the theorem for {self.name}, "
            f"which needs τσ < 1/‖K‖² = {limit(norm**-2, self.tau * self.sigma)}. It runs, but may diverge."
        )

    def _inequality(self) -> str | None:
        return None if self._spec().varying else "V[k+1] ≤ V[k]"

    def _errors(self, s: State, solution: State) -> tuple[Array, Array, Array]:
        """u − ū, v − v̄ and K(u − ū). The lower half of ȳ is −λKū."""
        minus_Ku = solution.y[s.u.size :].reshape(s.v.shape) / s.lam
        return s.u - solution.u, s.v - solution.v, s.Ku + minus_Ku


class ArrowHurwicz(PrimalDual):
    name: ClassVar[str] = "Arrow–Hurwicz"

    def step(self, g: Acts[P], f_star: Acts[P], K: Map[P], u: P, v: P, Ku: P) -> dict[str, P]:
        new = self._primal(g, K, u, v)
        return new | dict(v=f_star.resolvent(v + self.sigma * new["Ku"], self.sigma))


class PDHG(_Reflected):
    def step(self, g: Acts[P], f_star: Acts[P], K: Map[P], u: P, v: P, Ku: P) -> dict[str, P]:
        new = self._primal(g, K, u, v)
        return new | dict(v=f_star.resolvent(v + self.sigma * (2 * new["Ku"] - Ku), self.sigma))

    def lyapunov(self, s: State, solution: State) -> Terms:
        du, dv, Kdu = self._errors(s, solution)
        return {
            "‖u − ū‖²/τ": squared(du) / self.tau,
            "‖v − v̄‖²/σ": squared(dv) / self.sigma,
            "−2⟨K(u − ū), v − v̄⟩": -2 * jnp.sum(Kdu * dv),
        }


class ShadowPD(_Reflected):
    name: ClassVar[str] = "shadow primal-dual"

    def step(self, g: Acts[P], f_star: Acts[P], K: Map[P], u: P, v: P, Ku: P) -> dict[str, P]:
        new = self._primal(g, K, u, v)
        v = f_star.resolvent(v + self.sigma * new["Ku"], self.sigma)
        return new | dict(v=v + self.sigma * (new["Ku"] - Ku))

    def lyapunov(self, s: State, solution: State) -> Terms:
        du, dv, Kdu = self._errors(s, solution)
        return {
            "‖u − ū‖²/τ": squared(du) / self.tau,
            "‖v − v̄ − σK(u − ū)‖²/σ": squared(dv - self.sigma * Kdu) / self.sigma,
        }
