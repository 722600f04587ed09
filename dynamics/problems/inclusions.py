"""Problems, and the starts that fit them."""

from typing import Any

import equinox as eqx

from dynamics.engine import checks
from dynamics.engine.trees import Module, changed
from dynamics.formulas.descriptions import short
from dynamics.operators.base import Operator, require_operator


class Inclusion(Module):
    """The problem 0 ∈ A(x) + B(x), for maximally monotone A and B.

    `solution` is a known zero, if any. `x0` or `z0` is a start for runs that give none. `name` titles
    tables and figures.
    """

    A: Operator
    B: Operator
    solution: Any
    x0: Any
    z0: Any
    name: str | None = eqx.field(static=True)

    def __init__(
        self,
        A: Operator,
        B: Operator,
        solution: Any = None,
        *,
        x0: Any = None,
        z0: Any = None,
        name: str | None = None,
    ):
        require_operator(A, "A")
        require_operator(B, "B")
        self.A, self.B, self.name = A, B, None if name is None else str(name)
        self.solution, self.x0, self.z0 = (
            None if value is None else self._point(value, label)
            for label, value in dict(solution=solution, x0=x0, z0=z0).items()
        )

    def __repr__(self) -> str:
        title = f"{self.name}: " if self.name else ""
        known = "" if self.solution is None else f"\n  solution = {short(self.solution)}"
        return f"{title}0 ∈ A(x) + B(x)\n  A = {self.A}\n  B = {self.B}{known}"

    def as_inclusion(self) -> "Inclusion":
        """The problem as 0 ∈ A(x) + B(x). Every problem here already is one, so this is itself."""
        return self

    @property
    def _halves(self) -> Any:
        """The shapes of u and v, if x is such a pair."""
        return None

    def _like(self, earlier: Any) -> "Inclusion":
        """The problem made ready for the points of an earlier run."""
        return self._bind(earlier.x.shape[1:], "x0")

    def _point(self, value: Any, name: str) -> Any:
        return checks.real_array(value, name)

    def _begin(self, x0: Any, z0: Any = None, **others: Any) -> tuple["Inclusion", dict[str, Any]]:
        """The problem made ready for a start, and that start as arrays: x or z, and `others` if given."""
        if x0 is None and z0 is None:
            x0, z0 = self.x0, self.z0
        if (x0 is None) == (z0 is None):
            raise ValueError("Give exactly one start: x0, the shadow point, or z0 = x0 + λB(x0).")
        given = {"x0": x0, "z0": z0, **others}
        points = {name: self._point(value, name) for name, value in given.items() if value is not None}
        first = next(iter(points))
        shape = points[first].shape
        for name, point in (*points.items(), ("solution", self.solution)):
            if point is not None and point.shape != shape:
                raise ValueError(
                    f"{name} has shape {point.shape}, but {first} has shape {shape}; make the shapes agree."
                )
        if not self.B.single_valued and (bad := {"x0", "x_prev"} & set(points)):
            raise ValueError(
                f"B = {self.B} is set-valued, so {min(bad)} does not fix y ∈ λB(x). Give z0= instead; "
                "or, for a method that evaluates B, swap A and B."
            )
        return self._bind(shape, first), {name.rstrip("0"): point for name, point in points.items()}

    def _bind(self, shape: checks.Shape, start: str) -> "Inclusion":
        bound = {}
        for name, operator in (("A", self.A), ("B", self.B)):
            try:
                bound[name] = operator._bind(shape)
            except ValueError as error:
                raise ValueError(f"{name} cannot act on {start}: {error}") from None
        return self if bound["A"] is self.A and bound["B"] is self.B else changed(self, **bound)


def require_problem(problem: Any) -> Inclusion:
    """The problem as an inclusion, or an error."""
    checks.instance(problem, Inclusion, "problem", "a problem, such as Inclusion(A, B) or problems.box()")
    return problem
