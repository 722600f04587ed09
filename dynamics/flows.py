"""Flows. Each states its equation once, with the derivatives in it."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from dynamics.engine import Number
from dynamics.equations import Flow
from dynamics.forms.protocols import Acts, P
from dynamics.method import Method, Parameter
from dynamics.operators.counted import is_zero, known_steepness, steepness
from dynamics.problems.splittings import Splitting
from dynamics.runs.energies import given_lipschitz
from dynamics.runs.specs import Schedule, Terms
from dynamics.runs.states import State


class _DouglasRachford(Flow):
    """The Lyapunov inequality that the two forms of the system share."""

    def _inequality(self) -> str | None:
        if isinstance(self.parameters["lam"], Schedule):  # z̄ then moves with λ
            return None
        return "½V̇ + ‖ż‖² + ⟨y − ȳ, x − x̄⟩ ≤ 0"

    def lyapunov(self, s: State, solution: State) -> Terms:
        return {"‖z − z̄‖²": jnp.sum((s.z - solution.z) ** 2)}

    def dissipation(self, s: State, solution: State) -> Terms:
        theta = self.parameters.get("theta", 1.0)
        return {
            "‖ż‖²": jnp.sum(s.dz**2) / jnp.where(theta > 0, theta, 1.0),
            "⟨y − ȳ, x − x̄⟩": theta * jnp.sum((s.y - solution.y) * (s.x - solution.x)),
        }


class DRFlow(_DouglasRachford):
    """The Douglas–Rachford flow  ż = θ·(J_λA(2x − z) − x),  where x = J_λB(z).

    For maximally monotone A and B with a zero of A + B, and constant λ, θ > 0, x(t) converges to one.
    `lam` and the speed `theta` may be functions of t.
    """

    lam: Parameter
    theta: Parameter = eqx.field(default=1.0)
    name: ClassVar[str] = "DR flow"

    def equation(self, A: Acts[P], B: Acts[P], x: P, z: P, dz: P) -> tuple[P, P]:
        return dz, self.theta * (A.resolvent(2 * x - z, self.lam) - x)


class ShadowFlow(_DouglasRachford):
    """The Douglas–Rachford flow seen in its shadow:  ẋ + x = J_λA(x − y) − ẏ,  y ∈ λB(x).

    Where B is differentiable, x is integrated through (I + λDB(x))ẋ = J_λA(x − λB(x)) − x, without B's
    resolvent; otherwise z = x + y is. `lam` may be a function of t: ẏ then includes λ̇B(x), z is continuous
    where λ jumps, and the paper proves nothing.
    """

    lam: Parameter
    name: ClassVar[str] = "shadow flow"

    def equation(self, A: Acts[P], B: Acts[P], x: P, y: P, dx: P, dy: P) -> tuple[P, P]:
        return dx + x, A.resolvent(x - y, self.lam) - dy


class DavisYinFlow(Flow):
    """The three-operator flow  ż = J_λA(2x − z − λC(x)) − x,  where x = J_λB(z).

    With C = 0 it is the DR flow, and with B = 0 the forward-backward flow. For a β-cocoercive C and λ < 4β,
    V = ‖z − z̄‖² does not rise. `lam` may be a function of t.
    """

    lam: Parameter
    name: ClassVar[str] = "Davis–Yin flow"

    def equation(self, A: Acts[P], B: Acts[P], C: Acts[P], x: P, z: P, dz: P) -> tuple[P, P]:
        return dz, A.resolvent(2 * x - z - self.lam * C(x), self.lam) - x

    def _inequality(self) -> str | None:
        return None if isinstance(self.parameters["lam"], Schedule) else "½V̇ + (1 − λ/(4β))‖ż‖² ≤ 0"

    def _unmet(self, problem: Splitting) -> str | None:
        inherited = type(self).dissipation is DavisYinFlow.dissipation
        return not_cocoercive(problem) if inherited else None

    def lyapunov(self, s: State, solution: State) -> Terms:
        return {"‖z − z̄‖²": jnp.sum((s.z - solution.z) ** 2)}

    def dissipation(self, s: State, solution: State) -> Terms:
        return {"(1 − λ/(4β))‖ż‖²": davis_yin_margin(s, 0.0) / 2 * jnp.sum(s.dz**2)}


def davis_yin_margin(s: State, h: Number) -> Array:
    """2 − h − λ/(2β), where C is β-cocoercive. If it is negative, the inequality lets V rise."""
    inverse = steepness(s.C.operator)
    return 2 - h - s.lam * jnp.asarray(jnp.inf if inverse is None else inverse) / 2


def not_cocoercive(problem: Splitting) -> str | None:
    if problem.C is None or known_steepness(problem.C) is not None:
        return None
    return (
        "Davis–Yin has a Lyapunov quantity only for a cocoercive C, and this one is not known to be: that "
        "takes a Lipschitz constant, and a gradient or a strongly monotone C."
    )


class _Proved(Flow):
    """A flow whose V is ‖x − x̄‖², or adds to that. A subclass with another V inherits none of the theorem."""

    def _theorem(self) -> str | None:
        raise NotImplementedError

    def _more(self, s: State, solution: State) -> dict[str, Array]:
        return {}

    def _fall(self, s: State, solution: State) -> Terms:
        raise NotImplementedError

    def _inequality(self) -> str | None:
        inherited = type(self).lyapunov is _Proved.lyapunov and type(self).dissipation is _Proved.dissipation
        return self._theorem() if inherited else Method._inequality(self)

    def lyapunov(self, s: State, solution: State) -> Terms:
        return {"‖x − x̄‖²": jnp.sum((s.x - solution.x) ** 2)} | self._more(s, solution)

    def dissipation(self, *states: State) -> Terms:
        return self._fall(*states) if type(self).lyapunov is _Proved.lyapunov else 0.0


class GradientFlow(_Proved):
    """The flow  ẋ = −B(x),  for a problem whose A is `Zero()`.

    A forward stencil gives gradient descent, and a backward one the proximal point method, with step h.
    """

    name: ClassVar[str] = "gradient flow"

    def equation(self, A: Acts[P], B: Acts[P], x: P, dx: P) -> tuple[P, P]:
        return dx, -B(x)

    def _theorem(self) -> str:
        return "½V̇ + ⟨B(x), x − x̄⟩ ≤ 0"

    def _fall(self, s: State, solution: State) -> Terms:
        return {"⟨B(x), x − x̄⟩": jnp.sum(s.B(s.x) * (s.x - solution.x))}

    def _require(self, problem: Splitting) -> None:
        if not is_zero(problem.A):
            raise ValueError(
                f"The gradient flow has no A in it, but A = {problem.A}. Use ForwardBackwardFlow, or "
                "state the problem as Inclusion(Zero(), A + B)."
            )


class ForwardBackwardFlow(Flow):
    """The flow  ẋ + x = J_λA(x − λB(x)).  It need not converge unless B is cocoercive."""

    lam: Parameter
    name: ClassVar[str] = "forward-backward flow"

    def equation(self, A: Acts[P], B: Acts[P], x: P, y: P, dx: P) -> tuple[P, P]:
        return dx + x, A.resolvent(x - y, self.lam)


class TsengFlow(_Proved):
    """The flow  ẋ + x = p + λ(B(x) − B(p)),  p = J_λA(x − λB(x)).

    For B monotone and L-Lipschitz, and λ ≤ 1/L, V = ‖x − x̄‖² does not rise. `lam` may be a function of t.
    """

    lam: Parameter
    name: ClassVar[str] = "Tseng flow"

    def equation(self, A: Acts[P], B: Acts[P], x: P, y: P, dx: P) -> tuple[P, P]:
        p = A.resolvent(x - y, self.lam)
        return dx + x, p + y - self.lam * B(p)

    def _theorem(self) -> str:
        return "½V̇ + (1 − λL)‖x − p‖² ≤ 0"

    def _fall(self, s: State, solution: State) -> Terms:
        margin = given_lipschitz(s, lambda lam_L: 1 - lam_L)
        return {"(1 − λL)‖x − p‖²": margin * jnp.sum((s.x - s.feasible) ** 2)}


class ReflectedFlow(_Proved):
    """The flow  ẋ + x = J_λA(x − y − ẏ),  y = λB(x),  behind forward-reflected-backward.

    It is implicit in ẋ. For differentiable monotone B, ẋ is the one solution of a strongly monotone
    inclusion, and an inner solve finds it. For every constant λ, V = ‖x − x̄‖² + 2⟨x − x̄, y − ȳ⟩ falls by
    at least 2‖ẋ‖², so x stays bounded and ∫‖ẋ‖² is finite. Nothing is claimed for other B.
    """

    lam: Parameter
    name: ClassVar[str] = "reflected flow"

    def equation(self, A: Acts[P], B: Acts[P], x: P, y: P, dx: P, dy: P) -> tuple[P, P]:
        return dx + x, A.resolvent(x - y - dy, self.lam)

    def _theorem(self) -> str | None:
        if isinstance(self.parameters["lam"], Schedule):  # ȳ then moves with λ
            return None
        return "½V̇ + ‖ẋ‖² + ⟨ẋ, ẏ⟩ + ⟨y − ȳ, x − x̄⟩ ≤ 0"

    def _more(self, s: State, solution: State) -> dict[str, Array]:
        return {"2⟨y − ȳ, x − x̄⟩": 2 * jnp.sum((s.y - solution.y) * (s.x - solution.x))}

    def _fall(self, s: State, solution: State) -> Terms:
        return {
            "‖ẋ‖²": jnp.sum(s.dx**2),
            "⟨ẋ, ẏ⟩": jnp.sum(s.dx * s.dy),
            "⟨y − ȳ, x − x̄⟩": jnp.sum((s.y - solution.y) * (s.x - solution.x)),
        }


class InertialDRFlow(Flow):
    """The damped flow  z̈ + γż = Tz − z,  where Tz − z = J_λA(2x − z) − x and x = J_λB(z).

    It starts at rest, unless `integrate` is given a `velocity`. The paper proves nothing for it; with
    little damping it can diverge.
    """

    lam: Parameter
    gamma: Parameter
    name: ClassVar[str] = "inertial DR flow"

    def equation(self, A: Acts[P], B: Acts[P], x: P, z: P, dz: P, ddz: P) -> tuple[P, P]:
        return ddz + self.gamma * dz, A.resolvent(2 * x - z, self.lam) - x
