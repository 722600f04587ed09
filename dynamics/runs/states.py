"""One moment of a run, and the operators as a formula sees them."""

from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp

from dynamics.engine import foreign, roots, solves
from dynamics.operators.base import Operator
from dynamics.operators.calculus import blocks_of, flatten
from dynamics.problems.saddles import Coupling
from dynamics.runs import status


class State:
    """The points that a method holds at time `t`, and whatever follows from them.

    Always there: `x`, `y`, `z`, `feasible`, `residual`, `lam`, `t`, and the operators `A` and `B`.
    """

    def __init__(self, A: Any, B: Any, lam: Any, held: Mapping[str, Any], t: Any = 0.0, lagged: bool = False):
        vars(self).update({"A": A, "B": B, "lam": lam, "t": t, "_held": held, "_lagged": lagged, **held})
        self._rules = _FOLLOWS

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name not in self._rules:
            known = ", ".join(dict.fromkeys([*self._held, "x", "y", "z", "feasible", "residual", "t"]))
            raise AttributeError(f"The state has no {name!r}; use one of its attributes: {known}")
        vars(self)[name] = value = self._rules[name](self)
        return value


def _halves(s: State) -> list[Any]:
    coupling = getattr(s.B, "operator", None)
    if not isinstance(coupling, Coupling):
        raise AttributeError("The state has u and v only on a Saddle; use x")
    return blocks_of(s.x, coupling.shapes)


_FOLLOWS: dict[str, Callable[[State], Any]] = dict(
    x=lambda s: s.B.resolvent(s.z, s.lam) if "z" in s._held else flatten([s.u, s.v]),
    u=lambda s: _halves(s)[0],
    v=lambda s: _halves(s)[1],
    y=lambda s: s.z - s.x if "z" in s._held else s.lam * s.B(s.x),
    z=lambda s: s.x + (s.y_prev if s._lagged else s.y),
    feasible=lambda s: s.A.resolvent(s.x - s.y, s.lam),
    residual=lambda s: solves.norm(s.x - s.feasible) / s.lam,
    x_prev=lambda s: s.x,
    y_prev=lambda s: s.lam * s.B(s.x_prev) if "x_prev" in s._held else s.y,
    z_prev=lambda s: s.x_prev + s.y_prev if "x_prev" in s._held else s.z,
)


def state_of(A: Operator, B: Operator, method: Any, held: Mapping[str, Any], t: Any = 0.0) -> State:
    """The state of a method, on operators whose use is not counted."""
    tally = Tally(method.name)
    return State(
        Counted(A, "A", tally), Counted(B, "B", tally), method._at(t)._scale, held, t, method._lagged
    )


class Tally:
    """Operator evaluations, counted while a formula is traced."""

    def __init__(self, user: str):
        self.user = user
        self.fixed: Counter[str] = Counter()
        self.looped: dict[str, Any] = {}  # counts that only the run can tell

    def metered(self, function: Callable[..., Any]) -> tuple[Callable[..., Any], Callable[[Any], None]]:
        """For use in a loop: `function` uncounted, and a way to charge for so many calls of it."""
        each: Counter[str] = Counter()

        def uncounted(*args: Any) -> Any:
            outer, self.fixed = self.fixed, Counter()
            try:
                return function(*args)
            finally:
                each.clear()
                each.update(self.fixed)
                self.fixed = outer

        def charge(calls: Any) -> None:
            for name, count in each.items():
                self.looped[name] = self.looped.get(name, 0.0) + count * calls

        return uncounted, charge


class Counted:
    """An operator as `equation` and `step` receive it on arrays."""

    def __init__(self, operator: Operator, name: str, tally: Tally):
        self.operator, self.name, self.tally = operator, name, tally

    @property
    def lipschitz(self) -> Any:
        return self.operator.lipschitz

    def __call__(self, x: Any) -> Any:
        if not self.operator.single_valued:
            raise ValueError(
                f"{self.tally.user} evaluates {self.name}(x), but {self.name} = {self.operator} is "
                "set-valued. Swap A and B, or use a method that needs only resolvents, such as DR."
            )
        self.tally.fixed[self.name] += 1
        return self.operator._apply(jnp.asarray(x))

    def resolvent(self, v: Any, lam: Any = 1.0) -> Any:
        self.tally.fixed[f"resolvent_{self.name}"] += 1
        return self.operator._resolve(jnp.asarray(v), lam)

    def value(self, x: Any) -> Any:
        return self.operator._value(x)

    def root(self, F: Callable[[Any], Any], guess: Any, scale: Any, other: "Counted") -> Any:
        """The w with F(w) = 0, where F uses this operator and the other."""
        F, charge = self.tally.metered(F)
        smooth = not foreign.is_hosted((self.operator, other.operator))
        w, calls = roots.root(F, guess, status.size(scale), differentiable=smooth)
        charge(calls)
        return w


class CountedMap:
    """K as a primal-dual step receives it: `K(u)` and `K.adjoint(v)`."""

    def __init__(self, coupling: Coupling, tally: Tally):
        self.coupling, self.tally = coupling, tally

    def __call__(self, u: Any) -> Any:
        self.tally.fixed["K"] += 1
        return self.coupling.K.apply(u).reshape(self.coupling.shapes[1])

    def adjoint(self, v: Any) -> Any:
        self.tally.fixed["K_adjoint"] += 1
        return self.coupling.K.adjoint(v).reshape(self.coupling.shapes[0])
