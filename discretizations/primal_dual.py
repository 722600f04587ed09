"""Schemes for a saddle, with a primal and a dual step."""

from typing import ClassVar

from discretizations.derivation import Choice, Derived
from discretizations.schemes import Scheme
from dynamics.equations import Flow
from dynamics.forms.parameters import Timed
from dynamics.forms.protocols import Acts, LinearMap, P
from dynamics.primal_dual_flows import PrimalDual

_FORWARD = (("u", "forward"), ("v", "forward"))


class ArrowHurwicz(PrimalDual, Scheme):
    """PDHG without its reflection."""

    name: ClassVar[str] = "Arrow–Hurwicz"

    def start(self, g: Acts[P], f_star: Acts[P], K: LinearMap[P], u: P) -> dict[str, P]:
        return dict(Ku=K(u))

    def step(self, g: Acts[P], f_star: Acts[P], K: LinearMap[P], u: P, v: P, Ku: P) -> dict[str, P]:
        u = g.resolvent(u - self.tau * K.adjoint(v), self.tau)
        Ku = K(u)
        return dict(u=u, Ku=Ku, v=f_star.resolvent(v + self.sigma * Ku, self.sigma))


class PrimalDualStep(Derived):
    """The forward step of a built-in primal-dual flow. Its `start` and `step` name their arguments."""

    def __init__(
        self, flow: Flow, h: Timed, inertia: Timed = 0.0, choice: Choice = _FORWARD, **fields: Timed
    ):
        """`fields` are what `dataclasses.replace` passes: a new tau or sigma, and the private fields."""
        steps = {name: value for name, value in fields.items() if not name.startswith("_")}
        super().__init__(flow.replace(**steps), h, fields.get("_inertia") or inertia, choice)

    # Its step is no new formula, so it keeps what is known of the derived one.
    name = Derived.name
    lyapunov = Derived.lyapunov
    start = ArrowHurwicz.start

    def step(self, g: Acts[P], f_star: Acts[P], K: Acts[P], u: P, v: P, Ku: P) -> dict[str, P]:  # type: ignore[override]
        return super().step(g, f_star, K, u=u, v=v, Ku=Ku)
