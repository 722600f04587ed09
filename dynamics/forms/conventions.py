"""What the names in a formula mean, and which point is the answer."""

import dataclasses
from collections.abc import Collection, Mapping
from dataclasses import dataclass

from dynamics.engine import Number
from dynamics.forms.protocols import P
from dynamics.forms.scalars import Scalar
from dynamics.forms.symbols import Applied, Lines, Substitution, Symbolic, Vector
from dynamics.forms.variables import Var


@dataclass(frozen=True)
class Convention:
    """One way to write a method. In this plain one, the names of its points mean nothing more."""

    operators: tuple[str, ...]  # the names of a formula's first arguments
    maps: tuple[str, ...]  # those of them that are linear maps
    steps: tuple[str, ...]  # the parameters whose geometric mean is λ
    answers: tuple[tuple[str, ...], ...]  # a method must hold all the points of one of these
    points: tuple[str, ...]  # those that start from x0, and carry no momentum
    counts: tuple[str, ...]  # the evaluations that `stats` lists even where there are none
    needs: str  # what kind of problem its methods run on
    has_answer: bool = False  # whether the method says itself which point is x

    def unknown(self, name: str) -> str:
        """The unknown that a point belongs to."""
        return name

    def partner(self, var: Var) -> Var | None:
        """The variable that is tied to this one by the graph of an operator."""
        return None

    def reduced(self, scale: Scalar) -> Substitution:
        """A rewriting of formulas that leaves one name for each thing."""
        return Substitution()

    def definitions(self, used: Collection[str], scale: Scalar) -> Lines:
        """The lines that tell a reader what the names that a flow has `used` stand for."""
        return []

    def by_products(self, new: Mapping[str, Vector]) -> dict[Var, Vector]:
        """The points with a name that a step computes on the way to the `new` ones."""
        return {}

    def rescaled(self, new: dict[str, P], ratio: Number) -> dict[str, P]:
        """A step's new points, as they are read with a λ that has since grown by this ratio."""
        return new


class ShadowConvention(Convention):
    """x is the answer, y ∈ λB(x), and z = x + y, so that x = J_λB(z)."""

    def unknown(self, name: str) -> str:
        if name in self.points:
            return "x"
        return name

    def partner(self, var: Var) -> Var | None:
        if var.name != "x":
            return None
        return Var("y", var.order, var.shift)

    def reduced(self, scale: Scalar) -> Substitution:
        x = Vector.of(Var("x"))
        y = Vector.of(Var("y"))
        sums = {Var("z", n): Vector.of(Var("x", n)) + Vector.of(Var("y", n)) for n in range(3)}
        known = {Applied("B", x): y / scale, Applied("B", x + y, scale): x}
        return Substitution(sums, use=lambda atom: known.get(atom, Vector.of(atom)))

    def definitions(self, used: Collection[str], scale: Scalar) -> Lines:
        x, y, z = (Vector.of(Var(name)) for name in "xyz")
        B = Symbolic("B")
        lines = []
        if "x" in used and "z" in used:
            lines.append((x, B.resolvent(z, scale)))
        if "y" in used and "z" in used:
            lines.append((y, z - x))
        elif "y" in used:
            lines.append((y, B(x) * scale))
        return lines

    def by_products(self, new: Mapping[str, Vector]) -> dict[Var, Vector]:
        if "x" not in new or "y" not in new or "z" in new:
            return {}
        z = new["x"] + new["y"]
        if any(isinstance(atom, Applied) and atom.argument == z for atom in new["x"].terms):
            return {Var("z", shift=1): z}
        return {}

    def rescaled(self, new: dict[str, P], ratio: Number) -> dict[str, P]:
        scaled = dict(new)
        if "x" in new and "y" in new:
            scaled["y"] = ratio * new["y"]
        if "x" in new and "z" in new:
            scaled["z"] = new["x"] + ratio * (new["z"] - new["x"])
        return scaled


SHADOW = ShadowConvention(
    operators=("A", "B"),
    maps=(),
    steps=("lam",),
    answers=(("x",), ("z",)),
    points=("x", "y", "z"),
    counts=("B", "resolvent_A", "resolvent_B"),
    needs="is for an inclusion, so problem must be an Inclusion(A, B)",
)
PRIMAL_DUAL = Convention(
    operators=("g", "f_star", "K"),
    maps=("K",),
    steps=("tau", "sigma"),
    answers=(("u", "v"),),
    points=("u", "v", "Ku"),
    counts=(),
    needs="is a primal-dual method, so problem must be a Saddle(g, f_star, K)",
)


def convention_of(arguments: tuple[str, ...], has_answer: bool) -> Convention:
    """That of a formula with these arguments. One for an inclusion may call its operators anything."""
    convention: Convention = SHADOW
    if arguments[: len(PRIMAL_DUAL.operators)] == PRIMAL_DUAL.operators:
        convention = PRIMAL_DUAL
    if not has_answer:
        return convention
    plain = Convention(**vars(convention))
    return dataclasses.replace(plain, answers=((),), points=(), has_answer=True)
