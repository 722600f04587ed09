"""Flows. Each states its equation once, with the derivatives in it."""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from dynamics.engine import Number
from dynamics.equations import Flow
from dynamics.forms.form import is_one
from dynamics.forms.parameters import Parameter
from dynamics.forms.protocols import Acts, P
from dynamics.method import Method
from dynamics.operators.counted import Counted, is_zero, known_steepness, steepness
from dynamics.problems.problem import Problem
from dynamics.runs.energies import LyapunovFunction, Terms, given_lipschitz, squared
from dynamics.runs.states import State

_KEY_INEQUALITY = "½V̇ + ‖ż‖² + ⟨y − ȳ, x − x̄⟩ ≤ 0"


def distance_in_x(method: Method, s: State, solution: State) -> Terms:
    return {"‖x − x̄‖²": squared(s.x - solution.x)}


def distance_in_z(method: Method, s: State, solution: State) -> Terms:
    return {"‖z − z̄‖²": squared(s.z - solution.z)}


def _monotonicity(s: State, solution: State) -> Array:
    return jnp.sum((s.y - solution.y) * (s.x - solution.x))


class ShadowFlow(Flow):
    """The Douglas–Rachford flow seen in its shadow:  ẋ + x = J_λA(x − y) − ẏ,  y ∈ λB(x).

    Where B is differentiable, x is integrated through (I + λDB(x))ẋ = J_λA(x − λB(x)) − x, without B's
    resolvent; otherwise z = x + y is. `lam` may be a function of t: ẏ then includes λ̇B(x), z is continuous
    where λ jumps, and the paper proves nothing.
    """

    lam: Parameter
    name: ClassVar[str] = "shadow flow"

    def equation(self, A: Acts[P], B: Acts[P], x: P, y: P, dx: P, dy: P) -> tuple[P, P]:
        return dx + x, A.resolvent(x - y, self.lam) - dy

    lyapunov = distance_in_z

    def dissipation(self, s: State, solution: State) -> Terms:
        return {"‖ż‖²": squared(s.dz), "⟨y − ȳ, x − x̄⟩": _monotonicity(s, solution)}

    _known_lyapunov = LyapunovFunction(_KEY_INEQUALITY, lyapunov, dissipation)


class DRFlow(Flow):
    """The Douglas–Rachford flow  ż = θ·(J_λA(2x − z) − x),  where x = J_λB(z).

    For maximally monotone A and B with a zero of A + B, and constant λ, θ > 0, x(t) converges to one.
    `lam` and the speed `theta` may be functions of t.
    """

    lam: Parameter
    theta: Parameter = eqx.field(default=1.0)
    name: ClassVar[str] = "DR flow"

    def equation(self, A: Acts[P], B: Acts[P], x: P, z: P, dz: P) -> tuple[P, P]:
        return dz, self.theta * (A.resolvent(2 * x - z, self.lam) - x)

    lyapunov = distance_in_z

    def dissipation(self, s: State, solution: State) -> Terms:
        return {
            "‖ż‖²/θ": squared(s.dz) / jnp.where(self.theta > 0, self.theta, 1.0),
            "θ⟨y − ȳ, x − x̄⟩": self.theta * _monotonicity(s, solution),
        }

    _known_lyapunov = LyapunovFunction("½V̇ + ‖ż‖²/θ + θ⟨y − ȳ, x − x̄⟩ ≤ 0", lyapunov, dissipation)

    def _theorem(self) -> LyapunovFunction | None:
        V = super()._theorem()
        if V is None or not is_one(self.theta):
            return V
        labels = {"‖ż‖²/θ": "‖ż‖²", "θ⟨y − ȳ, x − x̄⟩": "⟨y − ȳ, x − x̄⟩"}
        return dataclasses.replace(V, inequality=_KEY_INEQUALITY, labels=labels)


def davis_yin_margin(s: State, h: Number) -> Array:
    """2 − h − λ/(2β), where C is β-cocoercive. If it is negative, the inequality lets V rise."""
    inverse = steepness(s.C.operator)
    if inverse is None:
        inverse = jnp.inf
    return 2 - h - s.lam * jnp.asarray(inverse) / 2


def not_cocoercive(problem: Problem) -> str | None:
    """Why a theorem that needs a cocoercive C does not apply, if it does not."""
    if problem.C is None or known_steepness(problem.C) is not None:
        return None
    return (
        "A theorem gives a Lyapunov quantity only for a cocoercive C, and this one is not known to be: that "
        "takes a Lipschitz constant, and a gradient or a strongly monotone C."
    )


class DavisYinFlow(Flow):
    """The three-operator flow  ż = J_λA(2x − z − λC(x)) − x,  where x = J_λB(z).

    With C = 0 it is the DR flow, and with B = 0 the forward-backward flow. For a β-cocoercive C and λ < 4β,
    V = ‖z − z̄‖² does not rise. `lam` may be a function of t.
    """

    lam: Parameter
    name: ClassVar[str] = "Davis–Yin flow"

    def equation(self, A: Acts[P], B: Acts[P], C: Acts[P], x: P, z: P, dz: P) -> tuple[P, P]:
        return dz, A.resolvent(2 * x - z - self.lam * C(x), self.lam) - x

    lyapunov = distance_in_z

    def dissipation(self, s: State, solution: State) -> Terms:
        return {"(1 − λ/(4β))‖ż‖²": davis_yin_margin(s, 0.0) / 2 * squared(s.dz)}

    _known_lyapunov = LyapunovFunction(
        "½V̇ + (1 − λ/(4β))‖ż‖² ≤ 0", lyapunov, dissipation, unmet=not_cocoercive, has_margin=True
    )


class GradientFlow(Flow):
    """The flow  ẋ = −B(x),  for a problem whose A is `Zero()`.

    A forward stencil gives gradient descent, and a backward one the proximal point method, with step h.
    """

    name: ClassVar[str] = "gradient flow"
    _zero: ClassVar[tuple[str, ...]] = ("A",)

    def equation(self, A: Acts[P], B: Acts[P], x: P, dx: P) -> tuple[P, P]:
        return dx, -B(x)

    lyapunov = distance_in_x

    def dissipation(self, s: State, solution: State) -> Terms:
        return {"⟨B(x), x − x̄⟩": jnp.sum(s.B(s.x) * (s.x - solution.x))}

    _known_lyapunov = LyapunovFunction("½V̇ + ⟨B(x), x − x̄⟩ ≤ 0", lyapunov, dissipation)


class ForwardBackwardFlow(Flow):
    """The flow  ẋ + x = J_λA(x − λB(x)).  It need not converge unless B is cocoercive."""

    lam: Parameter
    name: ClassVar[str] = "forward-backward flow"

    def equation(self, A: Acts[P], B: Acts[P], x: P, y: P, dx: P) -> tuple[P, P]:
        return dx + x, A.resolvent(x - y, self.lam)


class TsengFlow(Flow):
    """The flow  ẋ + x = p + λ(B(x) − B(p)),  p = J_λA(x − λB(x)).

    For B monotone and L-Lipschitz, and λ ≤ 1/L, V = ‖x − x̄‖² does not rise. `lam` may be a function of t.
    """

    lam: Parameter
    name: ClassVar[str] = "Tseng flow"

    def equation(self, A: Acts[P], B: Acts[P], x: P, y: P, dx: P) -> tuple[P, P]:
        p = A.resolvent(x - y, self.lam)
        return dx + x, p + y - self.lam * B(p)

    lyapunov = distance_in_x

    def dissipation(self, s: State, solution: State) -> Terms:
        margin = given_lipschitz(s, lambda lam_L: 1 - lam_L)
        return {"(1 − λL)‖x − p‖²": margin * squared(s.x - s.feasible)}

    def _theorem(self) -> LyapunovFunction:
        """It holds for a λ that varies too, since V does not hold ȳ."""
        inequality = "½V̇ + (1 − λL)‖x − p‖² ≤ 0"
        return LyapunovFunction(
            inequality, distance_in_x, TsengFlow.dissipation, needs_L=True, has_margin=True
        )


class ReflectedFlow(Flow):
    """The flow  ẋ + x = J_λA(x − y − ẏ),  y = λB(x),  behind forward-reflected-backward.

    It is implicit in ẋ. For differentiable monotone B, ẋ is the one solution of a strongly monotone
    inclusion, and an inner solve finds it. For every constant λ, V = ‖x − x̄‖² + 2⟨x − x̄, y − ȳ⟩ falls by
    at least 2‖ẋ‖², so x stays bounded and ∫‖ẋ‖² is finite. Nothing is claimed for other B.
    """

    lam: Parameter
    name: ClassVar[str] = "reflected flow"

    def equation(self, A: Acts[P], B: Acts[P], x: P, y: P, dx: P, dy: P) -> tuple[P, P]:
        return dx + x, A.resolvent(x - y - dy, self.lam)

    def lyapunov(self, s: State, solution: State) -> Terms:
        return {"‖x − x̄‖²": squared(s.x - solution.x), "2⟨y − ȳ, x − x̄⟩": 2 * _monotonicity(s, solution)}

    def dissipation(self, s: State, solution: State) -> Terms:
        return {
            "‖ẋ‖²": squared(s.dx),
            "⟨ẋ, ẏ⟩": jnp.sum(s.dx * s.dy),
            "⟨y − ȳ, x − x̄⟩": _monotonicity(s, solution),
        }

    _known_lyapunov = LyapunovFunction("½V̇ + ‖ẋ‖² + ⟨ẋ, ẏ⟩ + ⟨y − ȳ, x − x̄⟩ ≤ 0", lyapunov, dissipation)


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


class MalitskyTamFlow(Flow):
    """The flow  żᵢ = xᵢ₊₁ − xᵢ  of n − 1 points, for a list of n operators with the resolvents Jᵢ.

    Here x₁ = J₁(z₁), xᵢ = Jᵢ(zᵢ − zᵢ₋₁ + xᵢ₋₁) and xₙ = Jₙ(x₁ + xₙ₋₁ − zₙ₋₁), and the answer is x₁.
    Each zᵢ starts at x0. A B that is not 0 joins the end of the list.
    """

    lam: Parameter
    name: ClassVar[str] = "Malitsky–Tam flow"

    def start(self, A: Sequence[Counted], B: Counted, x0: Array) -> dict[str, list[Array]]:
        return dict(z=[x0] * (len(_listed(A, B)) - 1))

    def equation(self, A: Sequence[Counted], B: Counted, z: Array, dz: Array) -> list[tuple[Array, Array]]:
        first, *middle, last = _listed(A, B)
        x = [first.resolvent(z[0], self.lam)]
        for i, T in enumerate(middle, 1):
            x.append(T.resolvent(z[i] - z[i - 1] + x[-1], self.lam))
        x.append(last.resolvent(x[0] + x[-1] - z[-1], self.lam))
        return [(dz[i], x[i + 1] - x[i]) for i in range(len(z))]

    def answer(self, A: Sequence[Counted], B: Counted, z: Array) -> Array:
        return A[0].resolvent(z[0], self.lam)


def _listed(A: Sequence[Counted], B: Counted) -> list[Counted]:
    operators = list(A)
    is_given = isinstance(B, Counted) and not is_zero(B.operator)  # a proof has B's class in the list
    if len(operators) == 1 or is_given:
        operators.append(B)
    return operators
