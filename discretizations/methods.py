"""Named methods. Each one that has a flow is derived from it."""

from typing import Any

from discretizations.derivation import discretize
from discretizations.schemes import Scheme
from dynamics import flows


def douglas_rachford(lam: Any, h: Any = 1.0) -> Scheme:
    """Douglas–Rachford:  z⁺ = z + h·(J_λA(2x − z) − x),  x = J_λB(z).

    The shadow flow with both derivatives taken forward. For maximally monotone A and B it converges for
    every λ > 0 and 0 < h < 2.
    """
    return discretize(flows.ShadowFlow(lam), "forward", "forward", h)


def shadow_dr(lam: Any, h: Any = 1.0, inertia: Any = 0.0) -> Scheme:
    """Shadow DR:  x⁺ = (1 − h)x + h·J_λA(x − y + α(x − x_prev)) − (y − y_prev),  y = λB(x).

    The shadow flow with ẋ taken forward and ẏ backward: one evaluation of B and one resolvent of A a
    step. For B monotone and L-Lipschitz, h = 1 and no inertia α, it converges if λ < 1/(3L), and that
    bound is sharp. The paper proves nothing for other h or α; `certify` can decide them.
    """
    return discretize(flows.ShadowFlow(lam), "forward", "backward", h, inertia=inertia)
