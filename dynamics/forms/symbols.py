"""Symbolic points. Running a formula on them records it as linear combinations of atoms."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Generic, NoReturn, cast

from dynamics.engine import Number
from dynamics.forms.opaque import Opaque, Symbol, refuse
from dynamics.forms.protocols import Acts, LinearMap, P
from dynamics.forms.scalars import Coefficient, Scalar, is_coefficient, is_number
from dynamics.forms.variables import Var


@dataclass(frozen=True, eq=False)
class Applied:
    """An operator at a point: its resolvent if there is a step, and otherwise its value or its adjoint's."""

    operator: str
    argument: "Vector"
    step: Scalar | None = None
    adjoint: bool = False

    @property
    def structure(self) -> Hashable:
        """How it is written. A formula may not compare the symbols themselves."""
        return self.operator, self.adjoint, self.argument.structure, getattr(self.step, "structure", None)

    def __hash__(self) -> int:
        return hash((self.operator, self.argument.structure))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Applied) and self.structure == other.structure


LISTED = "it takes a list of operators"
Atom = str | Applied


class Vector(Symbol):
    """A linear combination of named points and operator outputs."""

    _kind = "a point"

    def __init__(self, terms: Mapping[Atom, Scalar]):
        self.terms = {atom: c for atom, c in terms.items() if c.terms}
        self._structure = frozenset((atom, c.structure) for atom, c in self.terms.items())

    @staticmethod
    def of(atom: Atom) -> "Vector":
        return Vector({atom: Scalar.of(1)})

    @property
    def structure(self) -> Hashable:
        return self._structure

    def __getitem__(self, atom: Atom) -> Scalar:
        if not isinstance(atom, str | Applied):
            refuse("it indexes a point")
        return self.terms.get(atom, Scalar({}))

    def __add__(self, other: "Vector | int") -> "Vector":
        if is_number(other) and other == 0:
            return self
        if not isinstance(other, Vector):
            refuse("it adds a constant to a point")
        return Vector({atom: self[atom] + other[atom] for atom in self.terms | other.terms})

    def __mul__(self, factor: Coefficient) -> "Vector":
        if not is_coefficient(factor):
            refuse("it multiplies a point by something other than a number")
        return Vector({atom: c * factor for atom, c in self.terms.items()})

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, divisor: Coefficient) -> "Vector":
        if not is_coefficient(divisor):
            refuse("it divides a point by something other than a number")
        return Vector({atom: c / divisor for atom, c in self.terms.items()})

    def __neg__(self) -> "Vector":
        return self * -1

    def __sub__(self, other: "Vector | int") -> "Vector":
        return self + -other

    def __rsub__(self, other: "Vector | int") -> "Vector":
        return -self + other

    def _as_number(self, *others: "Vector | Scalar | float") -> NoReturn:
        refuse("it compares a point, branches on one, or takes one for a number")

    __bool__ = __float__ = __lt__ = __le__ = __gt__ = __ge__ = __pow__ = __rtruediv__ = _as_number

    def without(self, *atoms: Atom | None) -> "Vector":
        return Vector({atom: c for atom, c in self.terms.items() if atom not in atoms})

    def atoms(self) -> list[Atom]:
        """Every atom at any depth, once, the inner before the outer."""
        found: dict[Atom, None] = {}

        def visit(vector: Vector) -> None:
            for atom in vector.terms:
                if isinstance(atom, Applied) and atom not in found:
                    visit(atom.argument)
                found[atom] = None

        visit(self)
        return list(found)

    def variables(self) -> set[Var]:
        """Every named point at any depth."""
        return {Var.read(atom) for atom in self.atoms() if isinstance(atom, str)}


def variables_in(vectors: Iterable[Vector]) -> set[Var]:
    """Every named point in any of them, at any depth."""
    return {var for vector in vectors for var in vector.variables()}


Lines = list[tuple[Vector, Vector]]  # equations, each as its left and right side


class Symbolic(Opaque):
    """An operator that only notes how it was used."""

    _kind = "an operator"

    def __init__(self, name: str):
        self.name = name

    def _applied(self, x: Vector, step: Scalar | None = None, adjoint: bool = False) -> Vector:
        argument = Vector({}) + x  # which refuses whatever is no point
        return Vector.of(Applied(self.name, argument, step, adjoint))

    def __call__(self, x: Vector) -> Vector:
        return self._applied(x)

    def resolvent(self, v: Vector, lam: Coefficient = 1.0) -> Vector:
        return self._applied(v, Scalar.of(lam))

    def adjoint(self, v: Vector) -> Vector:
        return self._applied(v, adjoint=True)

    def _as_list(self, *index: int) -> NoReturn:
        refuse(LISTED)

    __len__ = __iter__ = __getitem__ = _as_list


class Substitution:
    """Rewrites formulas: other vectors for some `points`, and other scalars for some parameters' `values`.

    `use` gives the output for each use of an operator, once its argument is rewritten.
    """

    def __init__(
        self,
        points: Mapping[Var, Vector] | None = None,
        values: Mapping[str, Scalar] | None = None,
        use: Callable[[Applied], Vector] = Vector.of,
    ):
        self._known: dict[Atom, Vector] = dict((points or {}).items())
        self._values = values or {}
        self._use = use

    def __call__(self, vector: Vector) -> Vector:
        total = Vector({})
        for atom, c in vector.terms.items():
            total += self._atom(atom) * c.substituted(self._values)
        return total

    def _atom(self, atom: Atom) -> Vector:
        if atom in self._known:
            return self._known[atom]
        if not isinstance(atom, Applied):
            return Vector.of(atom)
        step = atom.step
        if step is not None:
            step = step.substituted(self._values)
        self._known[atom] = self._use(Applied(atom.operator, self(atom.argument), step, atom.adjoint))
        return self._known[atom]


class Evaluation(Generic[P]):
    """Runs recorded formulas on any kind of point, and applies each operator once to each argument."""

    def __init__(
        self, points: Mapping[str, P], operators: Mapping[str, Acts[P]], values: Mapping[str, Number | Scalar]
    ):
        self.known: dict[Atom, P] = dict(points.items())
        self.operators = operators
        self.values = values

    def given(self, points: Mapping[Var, P]) -> "Evaluation[P]":
        """A copy that also knows these points."""
        copy = Evaluation({}, self.operators, self.values)
        copy.known = self.known | dict(points.items())
        return copy

    def __call__(self, vector: Vector) -> P:
        terms = [self._term(atom, c) for atom, c in vector.terms.items()]
        if not terms:
            return 0.0 * next(iter(self.known.values()))
        return sum(terms[1:], terms[0])

    def number(self, c: Scalar) -> Number:
        """A coefficient's value."""
        # It is a `Scalar` only where the points are symbols, and those take one for a number.
        return c.evaluate(self.values)  # type: ignore[return-value]

    def _term(self, atom: Atom, c: Scalar) -> P:
        if atom not in self.known and isinstance(atom, Applied):
            self.known[atom] = self._output(atom)
        if c.constant == 1:
            return self.known[atom]
        if c.constant == -1:
            return -self.known[atom]
        return self.number(c) * self.known[atom]

    def _output(self, atom: Applied) -> P:
        T = self.operators[atom.operator]
        point = self(atom.argument)
        if atom.adjoint:
            return cast(LinearMap[P], T).adjoint(point)
        if atom.step is None:
            return T(point)
        return T.resolvent(point, self.number(atom.step))
