"""Symbolic points. Running a formula on them records it as linear combinations of atoms."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from dynamics.scalars import NotLinear, Scalar, is_number


@dataclass(frozen=True)
class Applied:
    """An operator at a point: its resolvent if there is a step, and otherwise its value."""

    operator: str
    argument: "Vector"
    step: Scalar | None = None


Atom = str | Applied


class Vector:
    """A linear combination of named points and operator outputs."""

    __array_ufunc__ = None

    def __init__(self, terms: Mapping[Atom, Scalar]):
        self.terms = {atom: c for atom, c in terms.items() if c.terms}
        self._hash = hash(frozenset(self.terms.items()))

    @staticmethod
    def of(atom: Atom) -> "Vector":
        return Vector({atom: Scalar.of(1)})

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Vector) and self._hash == other._hash and self.terms == other.terms

    def __getitem__(self, atom: Atom) -> Scalar:
        if not isinstance(atom, str | Applied):
            raise NotLinear("it indexes a point")
        return self.terms.get(atom, Scalar({}))

    def __add__(self, other: Any) -> "Vector":
        if is_number(other) and other == 0:
            return self
        if not isinstance(other, Vector):
            raise NotLinear("it adds a constant to a point")
        return Vector({atom: self[atom] + other[atom] for atom in self.terms | other.terms})

    def __mul__(self, factor: Any) -> "Vector":
        if not (isinstance(factor, Scalar) or is_number(factor)):
            raise NotLinear("it multiplies a point by something other than a number")
        return Vector({atom: c * factor for atom, c in self.terms.items()})

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, divisor: Any) -> "Vector":
        if not (isinstance(divisor, Scalar) or is_number(divisor)):
            raise NotLinear("it divides a point by something other than a number")
        return Vector({atom: c / divisor for atom, c in self.terms.items()})

    def __neg__(self) -> "Vector":
        return self * -1

    def __sub__(self, other: Any) -> "Vector":
        return self + -other

    def __rsub__(self, other: Any) -> "Vector":
        return -self + other

    def __bool__(self) -> bool:
        raise NotLinear("it branches on a point")

    def without(self, *atoms: Atom) -> "Vector":
        return Vector({atom: c for atom, c in self.terms.items() if atom not in atoms})

    def atoms(self) -> Iterator[Atom]:
        """Every atom at any depth, the inner before the outer."""
        for atom in self.terms:
            if isinstance(atom, Applied):
                yield from atom.argument.atoms()
            yield atom

    def inside_operators(self) -> set[Atom]:
        """The atoms to which some operator is applied."""
        return {inner for atom in self.terms if isinstance(atom, Applied) for inner in atom.argument.atoms()}


class Symbolic:
    """An operator that only notes how it was used."""

    lipschitz = None

    def __init__(self, name: str, note: Callable[[Applied], Vector] = Vector.of):
        self.name, self.note = name, note

    def _applied(self, x: Any, step: Scalar | None) -> Vector:
        return self.note(Applied(self.name, Vector({}) + x, step))

    def __call__(self, x: Vector) -> Vector:
        return self._applied(x, None)

    def resolvent(self, v: Vector, lam: Any = 1.0) -> Vector:
        return self._applied(v, Scalar.of(lam))

    def adjoint(self, v: Vector) -> Vector:
        return Symbolic(f"{self.name}*", self.note)(v)


class Evaluation:
    """Runs recorded formulas on any kind of point, and applies each operator once to each argument."""

    def __init__(self, points: Mapping[str, Any], operators: Mapping[str, Any], values: Mapping[str, Any]):
        self.known: dict[Atom, Any] = dict(points.items())
        self.operators, self.values = operators, values

    def __call__(self, vector: Vector) -> Any:
        total = None
        for atom, c in vector.terms.items():
            point = self._atom(atom)
            if c.constant == -1:
                total = -point if total is None else total - point
            else:
                term = point if c.constant == 1 else c.evaluate(self.values) * point
                total = term if total is None else total + term
        return 0.0 * next(iter(self.known.values())) if total is None else total

    def _atom(self, atom: Atom) -> Any:
        if atom not in self.known and isinstance(atom, Applied):
            operator, argument = self.operators[atom.operator], self(atom.argument)
            step = atom.step
            self.known[atom] = (
                operator(argument)
                if step is None
                else operator.resolvent(argument, step.evaluate(self.values))
            )
        return self.known[atom]


def linearly(what: str, formula: Callable[[], Any]) -> Any:
    """Run a formula on symbols, and turn any failure into `NotLinear`."""
    try:
        return formula()
    except (TypeError, AttributeError, ValueError) as error:
        cause = (
            str(error) if isinstance(error, NotLinear) else "it does something else to a point or parameter"
        )
        raise NotLinear(
            f"{what} is not linear in its points: {cause}. It may use only +, −, multiplication by a "
            "scalar, B(x) and resolvents; compute any other constant outside, and pass it as a field."
        ) from error
