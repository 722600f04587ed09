"""The quantities that `decay` bounds, as formulas in a method's points."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

from dynamics.forms.form import Form
from dynamics.forms.scalars import Coefficient, exact
from dynamics.forms.symbols import Symbolic, Vector
from dynamics.forms.variables import Var
from dynamics.runs.states import Known

QUANTITIES = ("objective_gap", "squared_residual")


class _Absent(Symbolic):
    def __call__(self, x: Vector) -> Vector:
        return Vector({})

    def resolvent(self, v: Vector, lam: Coefficient = 1.0) -> Vector:
        return v


@dataclass(frozen=True)
class Probe:
    """What a table must watch: the "distance", and `lag` steps later "x", with the "residual" or some values.

    The `smooth` operators are evaluated at x, so that their functions' gaps are known there.
    """

    quantity: str
    lag: int
    in_z: bool
    present: Collection[str]
    smooth: Collection[str]

    def _state(self, form: Form, points: Mapping[str, Vector], shift: int) -> Known[Vector]:
        operators = {name: (Symbolic if name in self.present else _Absent)(name) for name in form.operators}
        held = {
            var.name: points[var] for var in map(Var.read, points) if (var.order, var.shift) == (0, shift)
        }
        if not form.indexed and "B" in self.present:
            held["y"] = Vector.of(Var("y"))
        return Known(operators, exact(form.scale), held)  # type: ignore[arg-type]

    def __call__(self, form: Form, points: Mapping[str, Vector]) -> dict[str, Vector]:
        first = self._state(form, points, 0)
        s = self._state(form, points, self.lag)
        watched = dict(distance=first.z if self.in_z else first.x, x=s.x)
        if self.quantity == "squared_residual":
            return watched | dict(residual=(s.x - s.feasible) / s.lam)
        return watched | {name: s.y if name == "B" else getattr(s, name)(s.x) for name in self.smooth}
