"""A method on a list of operators, read for one length: A₁, …, Aₙ, and a name for each row of its points."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from discretizations.derivation import Derived
from discretizations.differences import differenced
from discretizations.schemes import advance
from dynamics.equations import differences, sides
from dynamics.forms.conventions import SHADOW, Convention
from dynamics.forms.form import Form, Updates, form_of
from dynamics.forms.opaque import NotLinear, Opaque
from dynamics.forms.reading import Inputs, on_symbols
from dynamics.forms.replay import confirm
from dynamics.forms.symbols import Vector
from dynamics.forms.variables import Var
from dynamics.operators.counted import CountedList
from dynamics.runs.states import Known

Code = Callable[[Form, Inputs], dict]  # some of a method's code, which gives points by name


@dataclass(frozen=True, kw_only=True)
class ListConvention(Convention):
    """The `lengths` of the points that are lists, and the convention in which the method is `written`."""

    lengths: tuple[tuple[str, int], ...]
    written: Convention

    def rows(self, var: Var) -> list[Var]:
        """The names for a point: one for each row, if it is a list."""
        if length := dict(self.lengths).get(var.name):
            return [Var(f"{var.name}{i}", var.order, var.shift) for i in range(1, length + 1)]
        return [var]

    def whole(self, var: Var) -> Var:
        """The list that a point is a row of, or else that point."""
        lists = (Var(name, var.order, var.shift) for name, _ in self.lengths)
        return next((whole for whole in lists if var in self.rows(whole)), var)


class _Rows(Opaque):
    """A list of symbols. In a run it is an array, so it must not add and multiply as a Python list does."""

    _kind = "a list of points"

    def __init__(self, rows: Sequence[Vector]):
        self._rows = rows

    def __len__(self) -> int:
        return len(self._rows)

    def __iter__(self) -> Iterator[Vector]:
        return iter(self._rows)

    def __getitem__(self, index: int | slice) -> "Vector | _Rows":
        if isinstance(index, slice):
            return _Rows(self._rows[index])
        return self._rows[index]


def _as_written(form: Form, given: Inputs) -> tuple[Form, Inputs]:
    """The form and the inputs, with the operators and the rows put back in their lists."""
    convention = form.convention
    assert isinstance(convention, ListConvention)
    operators = dict(given.operators)
    operators["A"] = CountedList(operators.pop(name) for name in convention.operators[:-1])  # type: ignore[misc]
    points: dict[str, Vector | _Rows | Array] = {}
    for var in dict.fromkeys(map(convention.whole, form.points)):
        rows = [given.points[row] for row in convention.rows(var)]
        if var in form.points:
            points[var] = rows[0]
        elif isinstance(rows[0], Vector):
            points[var] = _Rows(rows)
        else:
            points[var] = jnp.stack(rows)
    written = dataclasses.replace(form, convention=convention.written, points=tuple(map(Var.read, points)))
    return written, given._replace(operators=operators, points=points)


def gathering(code: Code) -> Code:
    """The same code for a form that `spread` has made, or for any other."""

    def by_rows(form: Form, given: Inputs) -> dict:
        convention = form.convention
        if not isinstance(convention, ListConvention):
            return code(form, given)
        found: dict[Var, Vector | Array] = {}
        for name, point in code(*_as_written(form, given)).items():
            rows = convention.rows(Var.read(name))
            found.update(zip(rows, [point] if rows == [name] else point, strict=True))
        return found

    return by_rows


def spread(form: Form, length: int) -> Form:
    """The form of a method whose A is a list of so many operators. It may raise `NotLinear`."""
    method = form.method
    if isinstance(method, Derived):
        flow = spread(form_of(method.flow), length)
        assert isinstance(flow.convention, ListConvention)
        stencils = {
            row.name: stencil for name, stencil in method._choice for row in flow.convention.rows(Var(name))
        }
        return dataclasses.replace(differenced(flow, stencils, ["inertia"]), method=method)
    form = _with_rows(form, length)
    if form.indexed:
        what = f"The step of {form.name}"
        new = on_symbols(form, what, gathering(advance))
        confirm(form, what, gathering(advance), new)
        return dataclasses.replace(form, updates=Updates(new))

    def pairs(form: Form, given: Inputs) -> list[tuple]:
        found: list[tuple] = []
        for left, right in sides(*_as_written(form, given)):
            found += zip(left, right, strict=True) if isinstance(right, list) else [(left, right)]
        return found

    what = f"The equation of {form.name}"
    equations = on_symbols(form, what, lambda form, given: _as_vectors(pairs(form, given)))
    confirm(form, what, lambda form, given: differences(pairs(form, given)), differences(equations))
    return dataclasses.replace(form, equations=equations)


def _as_vectors(pairs: list[tuple[Vector, Vector]]) -> tuple[tuple[Vector, Vector], ...]:
    return tuple((Vector({}) + left, Vector({}) + right) for left, right in pairs)


def _with_rows(form: Form, length: int) -> Form:
    """The form with its names, but no formula yet. Its `start` tells which points are lists."""
    written = form.convention
    if not written.has_answer and any(var.name in SHADOW.points[1:] for var in form.points):
        raise NotLinear("With a list of operators, one that holds y or z must define answer.")
    convention = dataclasses.replace(
        ListConvention(**vars(written), lengths=(), written=written),
        operators=(*(f"A{i}" for i in range(1, length + 1)), "B"),
        points=(),
    )

    def lengths(symbols: Form, given: Inputs[Vector]) -> Mapping[str, int]:
        symbols, given = _as_written(symbols, given)
        known = Known(given.operators, symbols.scale, given.points)
        first = symbols.method._start(symbols, given.operators, known)  # type: ignore[attr-defined]
        return {name: len(rows) for name, rows in first.items() if isinstance(rows, list | tuple)}

    starting = dataclasses.replace(form, convention=convention, points=(Var("x"),))
    found = on_symbols(starting, f"The start of {form.name}", lengths)
    if "x" in found:
        raise NotLinear("It holds a list called x, which in a proof is the start; give it another name.")
    convention = dataclasses.replace(convention, lengths=tuple(found.items()))
    points = [row for var in form.points for row in convention.rows(var)]
    if len({*points}) < len(points):
        raise NotLinear("The rows of a list z are called z1, z2, …; give its other points other names.")
    return dataclasses.replace(form, convention=convention, points=tuple(points), opaque=None)
