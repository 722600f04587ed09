"""One moment of a run."""

from collections.abc import Mapping
from functools import cached_property
from typing import Generic

from jax import Array

from dynamics.engine import Number, norm
from dynamics.forms.protocols import Acts, P
from dynamics.operators.counted import Counted, Tally
from dynamics.problems.splittings import Splitting


class Known(Generic[P]):
    """Some held points, of any kind, and the others that follow from them."""

    def __init__(
        self, operators: Mapping[str, Acts[P]], lam: Number, held: Mapping[str, P], lagged: bool = False
    ):
        self.A, self.B, self.lam, self._held, self._lagged = operators["A"], operators["B"], lam, held, lagged
        self._third = operators.get("C")
        self.__dict__.update(held)  # a point that is held is never computed

    def __getattr__(self, name: str) -> P:
        if name.startswith("_"):
            raise AttributeError(name)
        known = ", ".join(dict.fromkeys([*self._held, "x", "y", "z", "feasible", "residual", "t"]))
        if name in ("dx", "dy", "dz"):
            known += ". For a velocity that is not among them, write out the equation's right side"
        raise AttributeError(f"The state has no {name!r}; use one of its attributes: {known}")

    @cached_property
    def x(self) -> P:
        return self.B.resolvent(self._held["z"], self.lam)

    @cached_property
    def y(self) -> P:
        return self.z - self.x if "z" in self._held else self.lam * self.B(self.x)

    @cached_property
    def z(self) -> P:
        return self.x + (self.y_prev if self._lagged else self.y)

    @cached_property
    def feasible(self) -> P:
        pulled = self.x - self.y
        if self._third is not None:
            pulled = pulled - self.lam * self._third(self.x)
        return self.A.resolvent(pulled, self.lam)

    @cached_property
    def x0(self) -> P:
        """The start, for a method that holds it; and at the start, for any."""
        return self.x

    @cached_property
    def x_prev(self) -> P:
        return self.x

    @cached_property
    def y_prev(self) -> P:
        return self.lam * self.B(self.x_prev) if "x_prev" in self._held else self.y

    @cached_property
    def z_prev(self) -> P:
        return self.x_prev + self.y_prev if "x_prev" in self._held else self.z


class State(Known[Array]):
    """The arrays that a method holds at time `t`, and whatever follows from them.

    Always there: `x`, `y`, `z`, `feasible`, `residual`, `lam`, `t`, and the operators `A`, `B` and `C`, each
    with a call, `resolvent`, `value` and `lipschitz`. A point that the method holds is there by its name, as
    `x_prev` or a second-order flow's `dx`. In a flow's `dissipation`, so are `dx`, `dy` and `dz`.
    """

    A: Counted
    B: Counted

    def __init__(
        self,
        problem: Splitting,
        tally: Tally,
        lam: Number,
        held: Mapping[str, Array],
        t: Number = 0.0,
        lagged: bool = False,
    ):
        self._problem, self.t, self.C = problem, t, problem.third(tally)
        if "x" not in held and "z" not in held:
            held = dict(held, x=problem.joined(dict(held)))
        super().__init__(problem.counted(tally), lam, held, lagged)

    def __getattr__(self, name: str) -> Array:
        if not name.startswith("_") and name in self._problem.part_shapes:
            return self._problem.parts(self.x)[name]
        return super().__getattr__(name)

    @cached_property
    def residual(self) -> Array:
        return norm(self.x - self.feasible) / self.lam
