"""Flows for a saddle-point problem. They differ only in where the reflection goes."""

from typing import ClassVar, Protocol, Self, cast

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from dynamics.engine import Number, is_traced
from dynamics.equations import Flow
from dynamics.flows import not_cocoercive
from dynamics.forms.conventions import PRIMAL_DUAL
from dynamics.forms.parameters import Parameter, Schedule
from dynamics.forms.protocols import Acts, LinearMap, P
from dynamics.method import Method
from dynamics.operators.counted import known_steepness
from dynamics.problems.problem import Problem
from dynamics.runs.energies import LyapunovFunction, Terms, squared
from dynamics.runs.states import State

_SAFETY = 0.99


def _room(h: Number) -> Number:
    """The lesser of 1 and 2 − h, by which a relaxation past 1 shrinks the steps. It works on a traced h."""
    if not is_traced(h) and h >= 2:
        raise ValueError(f"No tau and sigma are safe at h={h:g}; choose h below 2, or give both.")
    return (3 - h - cast(Number, abs(1 - h))) / 2


class PrimalDual(Method):
    """A method with a primal step τ and a dual step σ. One that is omitted is chosen once K is known."""

    tau: Parameter = eqx.field(default=None)
    sigma: Parameter = eqx.field(default=None)

    @property
    def _steps_vary(self) -> bool:
        return isinstance(self.tau, Schedule) or isinstance(self.sigma, Schedule)

    def _completed(self, problem: Problem, h: Number = 1.0) -> Self:
        if (self.tau is not None and self.sigma is not None) or not problem.offers(PRIMAL_DUAL):
            return self
        norm = problem.B.lipschitz
        if norm is None or self._steps_vary:
            raise ValueError("tau and sigma must both be given when K is traced or one of them varies.")
        step = _SAFETY * _room(h) / (norm + (norm == 0))
        if self.tau is not None:
            return self.replace(sigma=step**2 / self.tau)
        if self.sigma is not None:
            return self.replace(tau=step**2 / self.sigma)
        return self.replace(tau=step, sigma=step**2 / step)


class HasSteps(Protocol):
    """A primal-dual flow, or a scheme that is derived from one."""

    tau: float
    sigma: float


def image(s: State, y: Array) -> Array:
    """Ku, from the y = λ(K*v, −Ku) of any point (u, v)."""
    return -y[s.u.size :].reshape(s.v.shape) / s.lam


def pdhg_terms(method: HasSteps, s: State, solution: State) -> Terms:
    return {
        "‖u − ū‖²/τ": squared(s.u - solution.u) / method.tau,
        "‖v − v̄‖²/σ": squared(s.v - solution.v) / method.sigma,
        "−2⟨K(u − ū), v − v̄⟩": -2 * jnp.sum(image(s, s.y - solution.y) * (s.v - solution.v)),
    }


def shadow_pd_terms(method: HasSteps, s: State, solution: State) -> Terms:
    w = s.v - solution.v - method.sigma * image(s, s.y - solution.y)
    return {
        "‖u − ū‖²/τ": squared(s.u - solution.u) / method.tau,
        "‖v − v̄ − σK(u − ū)‖²/σ": squared(w) / method.sigma,
    }


def shadow_pd_fall(method: HasSteps, du: Array, dv: Array, Kdu: Array, h: Number) -> Array:
    """(1 − h/2)(‖u̇‖²/τ + ‖ẇ‖²/σ) − ⟨Ku̇, ẇ⟩, where w = v − σKu. It is positive if τσ‖K‖² < (2 − h)²."""
    dw = dv - method.sigma * Kdu
    return (1 - h / 2) * (squared(du) / method.tau + squared(dw) / method.sigma) - jnp.sum(Kdu * dw)


class ShadowPDFlow(PrimalDual, Flow):
    """The flow  u̇ = p − u,  v̇ − σKu̇ = prox_σf*(v + σKp) − v,  where p = prox_τg(u − τK*v).

    For a `Saddle`. With w = v − σKu, V = ‖u − ū‖²/τ + ‖w − w̄‖²/σ falls if τσ‖K‖² < 4. Its forward step is
    `methods.shadow_pd`. An omitted step is chosen to make τσ‖K‖² at most 0.98.
    """

    name: ClassVar[str] = "shadow primal-dual flow"

    def equation(
        self, g: Acts[P], f_star: Acts[P], K: LinearMap[P], u: P, v: P, du: P, dv: P
    ) -> list[tuple[P, P]]:
        p = g.resolvent(u - self.tau * K.adjoint(v), self.tau)
        q = f_star.resolvent(v + self.sigma * K(p), self.sigma)
        return [(du, p - u), (dv - self.sigma * K(du), q - v)]

    lyapunov = shadow_pd_terms

    def dissipation(self, s: State, solution: State) -> Terms:
        return {"‖u̇‖²/τ + ‖ẇ‖²/σ − ⟨Ku̇, ẇ⟩": shadow_pd_fall(self, s.du, s.dv, image(s, s.dy), 0.0)}

    _known_lyapunov = LyapunovFunction(
        "½V̇ + ‖u̇‖²/τ + ‖ẇ‖²/σ − ⟨Ku̇, ẇ⟩ ≤ 0, with w = v − σKu", lyapunov, dissipation, has_margin=True
    )


def _pdhg(
    flow: PrimalDual, g: Acts[P], f_star: Acts[P], K: LinearMap[P], u: P, v: P, du: P, dv: P, descended: P
) -> list[tuple[P, P]]:
    """PDHG's equations, where u has `descended` along any smooth term."""
    p = g.resolvent(descended - flow.tau * K.adjoint(v), flow.tau)
    q = f_star.resolvent(v + flow.sigma * K(2 * p - u), flow.sigma)
    return [(du, p - u), (dv, q - v)]


class PDHGFlow(PrimalDual, Flow):
    """The flow  u̇ = p − u,  v̇ = prox_σf*(v + σK(2p − u)) − v,  where p = prox_τg(u − τK*v).

    For a `Saddle`. V = ‖u − ū‖²/τ + ‖v − v̄‖²/σ − 2⟨K(u − ū), v − v̄⟩ does not rise if τσ‖K‖² ≤ 1. Its forward
    step is `methods.pdhg`. An omitted step is chosen to make τσ‖K‖² at most 0.98. With a smooth term C,
    p also takes the step −τC(u), as in Condat–Vũ.
    """

    name: ClassVar[str] = "PDHG flow"

    def equation(
        self, g: Acts[P], f_star: Acts[P], K: LinearMap[P], u: P, v: P, du: P, dv: P
    ) -> list[tuple[P, P]]:
        return _pdhg(self, g, f_star, K, u, v, du, dv, u)

    lyapunov = pdhg_terms
    _known_lyapunov = LyapunovFunction("V̇ ≤ 0", lyapunov)

    def _completed(self, problem: Problem, h: Number = 1.0) -> Self:
        if type(self) is PDHGFlow and problem.C is not None and problem.offers(PRIMAL_DUAL):
            return cast(Self, CondatVuFlow(self.tau, self.sigma)._completed(problem, h))
        return super()._completed(problem, h)


class CondatVuFlow(PDHGFlow):
    """What `PDHGFlow` becomes on a saddle with a smooth term: p = prox_τg(u − τ(K*v + C(u)))."""

    name: ClassVar[str] = "Condat–Vũ flow"

    def equation(  # type: ignore[override]
        self, g: Acts[P], f_star: Acts[P], K: LinearMap[P], C: Acts[P], u: P, v: P, du: P, dv: P
    ) -> list[tuple[P, P]]:
        return _pdhg(self, g, f_star, K, u, v, du, dv, u - self.tau * C(u))

    lyapunov = pdhg_terms
    _known_lyapunov = LyapunovFunction("V̇ ≤ 0", lyapunov, unmet=not_cocoercive)

    def _completed(self, problem: Problem, h: Number = 1.0) -> Self:
        """An omitted step keeps 1/τ − σ‖K‖² above 1/(2β(2 − h)), for a β-cocoercive C."""
        if (self.tau is not None and self.sigma is not None) or problem.C is None:
            return super()._completed(problem, h)
        norm = problem.B.lipschitz
        steepness = None
        if not is_traced(problem.C):
            steepness = known_steepness(problem.C)
        if norm is None or steepness is None or self._steps_vary:
            raise ValueError(
                "tau and sigma must both be given, unless K's norm and a cocoercive C's are known."
            )
        norm += norm == 0
        pull = steepness / _room(h)
        if self.tau is None:
            sigma = self.sigma
            if sigma is None:
                sigma = _SAFETY / norm
            return self.replace(tau=_SAFETY / (sigma * norm**2 + pull), sigma=sigma)
        if not is_traced(self.tau) and self.tau * pull >= 2:
            raise ValueError(
                f"tau={self.tau:g} leaves no sigma that is safe with this C; choose it below {2 / pull:g}."
            )
        return self.replace(sigma=_SAFETY * (1 / self.tau - pull / 2) / norm**2)
