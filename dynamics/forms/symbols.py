"""Symbolic points. Running a formula on them records it as linear combinations of atoms."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Generic, NoReturn

from dynamics.engine import Number
from dynamics.forms.opaque import Opaque, Symbol, refuse, watching
from dynamics.forms.opaque import linearly as linearly
from dynamics.forms.protocols import Acts, P
from dynamics.forms.scalars import Coefficient, Scalar, is_number


@dataclass(frozen=True, eq=False)
class Applied:
    """An operator at a point: its resolvent if there is a step, and otherwise its value."""

    operator: str
    argument: "Vector"
    step: Scalar | None = None

    def __hash__(self) -> int:
        return hash((self.operator, self.argument.digest, self.step is None))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Applied) or self.operator != other.operator:
            return False
        if self.step is None or other.step is None:
            return self.step is other.step and self.argument.same(other.argument)
        return self.step.same(other.step) and self.argument.same(other.argument)


Atom = str | Applied


class Vector(Symbol):
    """A linear combination of named points and operator outputs."""

    _kind = "a point"

    def __init__(self, terms: Mapping[Atom, Scalar]):
        self.terms = {atom: c for atom, c in terms.items() if c.terms}
        self._hash = hash(frozenset((atom, c.digest) for atom, c in self.terms.items()))

    @staticmethod
    def of(atom: Atom) -> "Vector":
        return Vector({atom: Scalar.of(1)})

    @property
    def digest(self) -> int:
        return self._hash

    def same(self, other: "Vector") -> bool:
        if self.digest != other.digest or len(self.terms) != len(other.terms):
            return False
        return all(c.same(other[atom]) for atom, c in self.terms.items())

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
        if not (isinstance(factor, Scalar) or is_number(factor)):
            refuse("it multiplies a point by something other than a number")
        return Vector({atom: c * factor for atom, c in self.terms.items()})

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, divisor: Coefficient) -> "Vector":
        if not (isinstance(divisor, Scalar) or is_number(divisor)):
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

    def without(self, *atoms: Atom) -> "Vector":
        return Vector({atom: c for atom, c in self.terms.items() if atom not in atoms})

    def atoms(self) -> Iterator[Atom]:
        """Every atom at any depth, once, the inner before the outer."""
        found: dict[Atom, None] = {}

        def visit(vector: Vector) -> None:
            for atom in vector.terms:
                if isinstance(atom, Applied) and atom not in found:
                    visit(atom.argument)
                found[atom] = None

        visit(self)
        return iter(found)

    def inside_operators(self) -> set[Atom]:
        """The atoms to which some operator is applied."""
        return {inner for atom in self.terms if isinstance(atom, Applied) for inner in atom.argument.atoms()}


class Symbolic(Opaque):
    """An operator that only notes how it was used."""

    _kind = "an operator"

    def __init__(self, name: str, note: Callable[[Applied], Vector] = Vector.of):
        self.name, self.note = name, note

    def _applied(self, x: Vector, step: Scalar | None) -> Vector:
        atom = Applied(self.name, Vector({}) + x, step)
        with watching(None):
            return self.note(atom)

    def __call__(self, x: Vector) -> Vector:
        return self._applied(x, None)

    def resolvent(self, v: Vector, lam: Coefficient = 1.0) -> Vector:
        return self._applied(v, Scalar.of(lam))

    def adjoint(self, v: Vector) -> Vector:
        return Symbolic(f"{self.name}*", self.note)(v)


class Evaluation(Generic[P]):
    """Runs recorded formulas on any kind of point, and applies each operator once to each argument."""

    def __init__(
        self, points: Mapping[str, P], operators: Mapping[str, Acts[P]], values: Mapping[str, Number | Scalar]
    ):
        self.known: dict[Atom, P] = dict(points.items())
        self.operators, self.values = operators, values

    def __call__(self, vector: Vector) -> P:
        total: P | None = None
        for atom, c in vector.terms.items():
            point = self._atom(atom)
            if c.constant == -1:
                total = -point if total is None else total - point
            else:
                term = point if c.constant == 1 else self._number(c) * point
                total = term if total is None else total + term
        return 0.0 * next(iter(self.known.values())) if total is None else total

    def _number(self, c: Scalar) -> Number:
        # It is a `Scalar` only where the points are symbols, and those take one for a number.
        return c.evaluate(self.values)  # type: ignore[return-value]

    def _atom(self, atom: Atom) -> P:
        if atom not in self.known and isinstance(atom, Applied):
            T, v = self.operators[atom.operator], self(atom.argument)
            self.known[atom] = T(v) if atom.step is None else T.resolvent(v, self._number(atom.step))
        return self.known[atom]
