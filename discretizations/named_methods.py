"""Named methods. Each one that has a flow is derived from it."""

from typing import ClassVar

from discretizations.admm import ADMM
from discretizations.derivation import discretize
from discretizations.line_search import Adaptive, Backtracking
from discretizations.primal_dual import ArrowHurwicz, PrimalDualStep
from discretizations.schemes import Scheme
from discretizations.theorems import beyond, corrected_fall
from dynamics import flows
from dynamics.engine import ScalarLike
from dynamics.forms.parameters import Parameter, Timed
from dynamics.forms.protocols import Acts, P
from dynamics.operators.counted import is_gradient
from dynamics.primal_dual_flows import PDHGFlow, ShadowPDFlow
from dynamics.problems.problem import Problem
from dynamics.runs.energies import LyapunovFunction, Terms
from dynamics.runs.states import State


def douglas_rachford(lam: Timed, h: ScalarLike = 1.0) -> Scheme:
    """Douglas–Rachford:  z⁺ = z + h·(J_λA(2x − z) − x),  x = J_λB(z).

    The shadow flow with both derivatives taken forward. For maximally monotone A and B it converges for
    every λ > 0 and 0 < h < 2.
    """
    return discretize(flows.ShadowFlow(lam), "forward", "forward", h)


def shadow_dr(lam: Timed, h: ScalarLike = 1.0, inertia: ScalarLike = 0.0) -> Scheme:
    """Shadow DR:  x⁺ = (1 − h)x + h·J_λA(x − y + α(x − x_prev)) − (y − y_prev),  y = λB(x).

    The shadow flow with ẋ taken forward and ẏ backward: one evaluation of B and one resolvent of A a
    step. For B monotone and L-Lipschitz, 0 < h < 2 and no inertia α, it converges if λL < (2 − h)/(2 + h),
    and that bound is sharp. At h = 1 it is the paper's λ < 1/(3L). With inertia, `certify` can decide it.
    """
    return discretize(flows.ShadowFlow(lam), "forward", "backward", h, inertia=inertia)


def davis_yin(lam: Timed, h: ScalarLike = 1.0) -> Scheme:
    """Davis–Yin:  z⁺ = z + h·(J_λA(2x − z − λC(x)) − x),  x = J_λB(z).

    `DavisYinFlow` with ż taken forward. For a β-cocoercive C it converges if λ < 2β(2 − h). With C = 0 it is
    Douglas–Rachford, and with B = 0 forward-backward.

    The library takes β = 1/L for a dense symmetric matrix or a gradient, which a `Custom` is if it has a
    `value`, and β = μ/L² for any other strongly monotone C. `iterate` warns past the bound only in the first
    case, since μ/L² may be far too small. `compare` takes λ = β, or (2 − h)β for h above 1. Where no β is
    known, it needs `lam`, and this theorem gives no V.
    """
    return discretize(flows.DavisYinFlow(lam), z="forward", h=h)


def forward_backward(lam: Timed, h: ScalarLike = 1.0) -> Scheme:
    """Forward-backward:  x⁺ = (1 − h)x + h·J_λA(x − λB(x)).  For a set A, projected gradient.

    At h = 1 it converges if B is β-cocoercive and λ < 2β. For B only monotone, no λ is safe.
    """
    return discretize(flows.ForwardBackwardFlow(lam), h=h)


def tseng(lam: Timed, h: ScalarLike = 1.0) -> Scheme:
    """Tseng's method:  p = J_λA(x − λB(x)),  x⁺ = (1 − h)x + h·(p + λB(x) − λB(p)).

    For h ≤ 1 it converges for B monotone and L-Lipschitz if λ < 1/L.
    """
    return discretize(flows.TsengFlow(lam), h=h)


def forward_reflected_backward(lam: Timed, h: ScalarLike = 1.0) -> Scheme:
    """Forward-reflected-backward:  x⁺ = (1 − h)x + h·J_λA(x − y − (y − y_prev)/h),  y = λB(x).

    At h = 1 it converges for B monotone and L-Lipschitz if λ < 1/(2L) (Malitsky and Tam).
    """
    return discretize(flows.ReflectedFlow(lam), "forward", "backward", h)


def inertial_dr(lam: Timed, gamma: Timed, h: ScalarLike = 1.0) -> Scheme:
    """Inertial DR:  z⁺ = z + (1 − γh)(z − z_prev) + h²(Tz − z),  with T the DR operator.

    `InertialDRFlow` with ż taken backward. The paper proves nothing for it; `certify` can decide it.
    """
    return discretize(flows.InertialDRFlow(lam, gamma), z="backward", h=h)


class _ProjectedReflectedGradient(Scheme):
    lam: Parameter
    name: ClassVar[str] = "projected reflected gradient"

    def step(self, A: Acts[P], B: Acts[P], x: P, x_prev: P) -> P:
        return A.resolvent(x - self.lam * B(2 * x - x_prev), self.lam)

    def _caution(self, problem: Problem) -> str | None:
        return beyond(self, problem, 2**0.5 - 1, "(√2 − 1)/L")


def _not_a_function(problem: Problem) -> str | None:
    if is_gradient(problem.A):
        return None
    return "No theorem here covers extragradient for an A that is not known to be a set or a function."


class _Extragradient(Scheme):
    lam: Parameter
    name: ClassVar[str] = "extragradient"

    def step(self, A: Acts[P], B: Acts[P], x: P) -> P:
        p = A.resolvent(x - self.lam * B(x), self.lam)
        return A.resolvent(x - self.lam * B(p), self.lam)

    def _caution(self, problem: Problem) -> str | None:
        return beyond(self, problem, 1.0, "1/L")

    lyapunov = flows.distance_in_x

    def dissipation(self, s: State, new: State, solution: State) -> Terms:
        return {"(1 − λ²L²)‖x − p‖²": corrected_fall(s)}

    _known_lyapunov = LyapunovFunction(
        "V[k+1] + (1 − λ²L²)‖x[k] − p[k]‖² ≤ V[k]", lyapunov, dissipation, unmet=_not_a_function, needs_L=True
    )


def projected_reflected_gradient(lam: Timed) -> Scheme:
    """Projected reflected gradient:  x⁺ = J_λA(x − λB(2x − x_prev)).

    For a set A, and B monotone and L-Lipschitz, it converges if λ < (√2 − 1)/L (Malitsky).
    """
    return _ProjectedReflectedGradient(lam)


def extragradient(lam: Timed) -> Scheme:
    """Extragradient:  p = J_λA(x − λB(x)),  x⁺ = J_λA(x − λB(p)).

    For A a set or a function, and B monotone and L-Lipschitz, it converges if λ < 1/L.
    """
    return _Extragradient(lam)


def shadow_dr_backtracking(
    lam: ScalarLike = 1.0, delta: ScalarLike = 0.3, shrink: ScalarLike = 0.7, grow: ScalarLike = 1.05
) -> Scheme:
    """Shadow DR for an unknown L, by backtracking. A heuristic: the paper proves nothing for it.

    Each step tries `grow` times the last λ, at most `lam`, and multiplies it by `shrink` until
    λ‖B(x⁺) − B(x)‖ ≤ δ‖x⁺ − x‖. `result.lam[k]` is the step that led to row k.
    """
    return Backtracking(lam, delta, shrink, grow)


def shadow_dr_adaptive(lam: ScalarLike = 1.0, delta: ScalarLike = 0.3) -> Scheme:
    """Shadow DR for an unknown L; λ never grows. A heuristic: the paper proves nothing for it.

    Each step takes λ ← min(λ, δ‖x − x_prev‖/‖B(x) − B(x_prev)‖), from `lam` or the ratio near the start if
    that is less. It costs no extra evaluation of B. `result.lam[k]` is the step that led to row k.
    """
    return Adaptive(lam, delta)


def pdhg(tau: Timed | None = None, sigma: Timed | None = None, h: ScalarLike = 1.0) -> Scheme:
    """PDHG:  u⁺ = prox_τg(u − τKᵀv),  v⁺ = prox_σf*(v + σK(2u⁺ − u)),  relaxed by h.

    The forward step of `PDHGFlow`, for a `Saddle`. It converges if τσ‖K‖² < 1 and 0 < h < 2; an omitted step
    is chosen to make τσ‖K‖² at most 0.98. V = ‖u − ū‖²/τ + ‖v − v̄‖²/σ − 2⟨K(u − ū), v − v̄⟩ does not rise.

    On a saddle with a smooth term C it is Condat–Vũ, whose u-step also takes −τC(u). For the gradient of an
    L-smooth function that converges if 1/τ − σ‖K‖² > L/(2(2 − h)), and an omitted step is chosen within that.
    """
    return PrimalDualStep(PDHGFlow(tau, sigma), h)


def shadow_pd(tau: Timed | None = None, sigma: Timed | None = None, h: ScalarLike = 1.0) -> Scheme:
    """Shadow primal-dual:  u⁺ = prox_τg(u − τKᵀv),  v⁺ = prox_σf*(v + σKu⁺) + σK(u⁺ − u),  relaxed by h.

    The forward step of `ShadowPDFlow`, for a `Saddle`. It converges if τσ‖K‖² < (2 − h)², and an omitted step
    is chosen within that. V = ‖u − ū‖²/τ + ‖v − v̄ − σK(u − ū)‖²/σ does not rise.
    """
    return PrimalDualStep(ShadowPDFlow(tau, sigma), h)


def arrow_hurwicz(tau: Timed | None = None, sigma: Timed | None = None) -> Scheme:
    """Arrow–Hurwicz:  u⁺ = prox_τg(u − τKᵀv),  v⁺ = prox_σf*(v + σKu⁺).

    For a `Saddle`. It has no reflection, and can fail to converge. Omitted steps are as in `pdhg`.
    """
    return ArrowHurwicz(tau, sigma)


def admm(rho: Timed) -> Scheme:
    """ADMM:  u⁺ = argmin g(u) + (ρ/2)‖Ku − w + v/ρ‖²,  w⁺ = prox_{f/ρ}(Ku⁺ + v/ρ),  v⁺ = v + ρ(Ku⁺ − w⁺).

    For a `Saddle`, from w = Ku. It converges for every ρ > 0. The u-step is a resolvent of g where K*K is a
    multiple of the identity. Otherwise g must be quadratic or 0, and the step takes one factorization: of K
    if g is a multiple of ‖u − c‖², and else of a dense matrix, for at most 5,000 unknowns.
    """
    return ADMM(rho)


def malitsky_tam(lam: Timed, h: ScalarLike = 0.5) -> Scheme:
    """Malitsky and Tam's splitting of n operators, which holds n − 1 points:  zᵢ⁺ = zᵢ + h·(xᵢ₊₁ − xᵢ).

    For `Inclusion([A1, ..., An])`, with one resolvent of each a step. Its `.flow` defines the xᵢ. It
    converges for maximally monotone operators, every λ > 0 and 0 < h < 1.
    """
    return discretize(flows.MalitskyTamFlow(lam), h=h)
