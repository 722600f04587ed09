"""Primal-dual methods that are not derived from a flow."""

from typing import ClassVar

from discretizations.schemes import Scheme
from dynamics.forms.protocols import Acts, LinearMap, P
from dynamics.primal_dual_flows import PrimalDual


class ArrowHurwicz(PrimalDual, Scheme):
    name: ClassVar[str] = "Arrow–Hurwicz"

    def start(self, g: Acts[P], f_star: Acts[P], K: LinearMap[P], u: P) -> dict[str, P]:
        return dict(Ku=K(u))

    def step(self, g: Acts[P], f_star: Acts[P], K: LinearMap[P], u: P, v: P, Ku: P) -> dict[str, P]:
        u = g.resolvent(u - self.tau * K.adjoint(v), self.tau)
        Ku = K(u)
        return dict(u=u, Ku=Ku, v=f_star.resolvent(v + self.sigma * Ku, self.sigma))
