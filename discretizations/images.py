"""Holding a point's image under a linear map beside it, so that a step need not apply the map again."""

import dataclasses
from collections.abc import Iterable

from dynamics.forms import rules
from dynamics.forms.form import Form, Updates
from dynamics.forms.scalars import Scalar
from dynamics.forms.symbols import Applied, Atom, Substitution, Vector
from dynamics.forms.variables import Var


def images(scheme: Form) -> dict[Var, Applied]:
    """Each image that a scheme might hold, under a name such as Ku."""
    points = [point for point in scheme.points if not point.shift]
    pairs = [(name, point) for name in scheme.convention.maps for point in points]
    return {Var(name + point): Applied(name, Vector.of(point)) for name, point in pairs}


def with_images(scheme: Form) -> Form:
    """An explicit scheme, holding each image that it uses and that costs no further use of the map."""
    assert scheme.rule is not None
    if scheme.rule.leading.constant is None:  # it must be kept, to tell when it is 0
        return scheme
    for name, image in images(scheme).items():
        assert scheme.updates is not None
        old = scheme.updates.points
        new = _expanded(old, name, image)
        is_used = any(name in new[point].variables() for point in old)
        if is_used and name not in scheme.points and _uses(new.values(), image) <= _uses(old.values(), image):
            residuals = [Vector.of(Var(point, shift=1)) - new[point] for point in new]
            rule = rules.collect(residuals, dict.fromkeys(Var(point, shift=1) for point in new))
            scheme = dataclasses.replace(
                scheme, points=(*scheme.points, name), rule=rule, updates=Updates(new)
            )
    return scheme


def _expanded(updates: dict[str, Vector], name: Var, image: Applied) -> dict[str, Vector]:
    """The updates and the image's own, with the map taken term by term and `name` in place of the image."""

    def by_terms(atom: Applied) -> Vector:
        if atom.operator != image.operator or atom.adjoint:
            return Vector.of(atom)
        terms = {Applied(atom.operator, Vector.of(inner)): c for inner, c in atom.argument.terms.items()}
        return Vector({name if term == image else term: c for term, c in terms.items()})

    def place(term: tuple[Atom, Scalar]) -> tuple[bool, bool]:
        """Images come last, as one writes them, and the held one after the others."""
        atom, _ = term
        return atom == name, isinstance(atom, Applied) and atom.operator == image.operator

    expand = Substitution(use=by_terms)
    new = {}
    for point, update in updates.items():
        new[point] = Vector(dict(sorted(expand(update).terms.items(), key=place)))
        if point in image.argument.terms:
            new[name] = by_terms(Applied(image.operator, new[point]))
    return new


def _uses(updates: Iterable[Vector], image: Applied) -> int:
    atoms = {atom for update in updates for atom in update.atoms()}
    return sum(isinstance(atom, Applied) and atom.operator == image.operator for atom in atoms)
