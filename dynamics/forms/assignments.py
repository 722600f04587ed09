"""A step as lines to read from the top, with a name for whatever is used twice."""

import dataclasses
import itertools
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence

from dynamics.forms.scalars import Scalar
from dynamics.forms.symbols import Applied, Atom, Lines, Vector
from dynamics.forms.variables import Var

_LONG = 40  # atoms in a line, beyond which an operator's repeated value gets a name too


def _spare_letters(taken: Collection[str]) -> Iterator[Var]:
    letters = itertools.chain("pwqrs", (f"p{i}" for i in itertools.count(2)))
    return (Var(letter) for letter in letters if letter not in taken)


def assignments(new: Mapping[str, Vector], named: Mapping[Var, Vector]) -> Lines:
    """The lines that give the `new` points. They begin with those that are `named` already."""
    spare = _spare_letters([*new, *named])
    lines = dict(named)
    for name, vector in new.items():
        vector = abbreviated(vector, lines)
        while repeated := _repeated(vector):
            letter = next(spare)
            lines[letter] = Vector.of(repeated)
            vector = _abbreviated(vector, letter, lines[letter], {})
        lines[Var(name, shift=1)] = vector
    return [(Vector.of(name), vector) for name, vector in lines.items()]


def with_letters(equations: Lines, taken: Collection[str]) -> Lines:
    """The equations, after a line that defines a letter for each resolvent that they share."""
    named = shared_resolvents([left - right for left, right in equations], taken)
    lines = [(Vector.of(letter), meaning) for letter, meaning in named.items()]
    return lines + [(abbreviated(left, named), abbreviated(right, named)) for left, right in equations]


def shared_resolvents(vectors: Sequence[Vector], taken: Collection[str]) -> dict[Var, Vector]:
    """A letter for each resolvent that occurs in several of the vectors, and is not the whole of one."""
    uses = Counter(atom for vector in vectors for atom in vector.atoms())
    spare = _spare_letters(taken)
    named: dict[Var, Vector] = {}
    for atom, count in uses.items():
        if (
            isinstance(atom, Applied)
            and atom.step is not None
            and count > 1
            and Vector.of(atom) not in vectors
        ):
            named[next(spare)] = abbreviated(Vector.of(atom), named)
    return named


def abbreviated(vector: Vector, named: Mapping[Var, Vector]) -> Vector:
    """The vector with these names in place of their meanings, earliest first."""
    for name, meaning in named.items():
        vector = _abbreviated(vector, name, meaning, {})
    return vector


def _abbreviated(vector: Vector, name: Var, meaning: Vector, done: dict[Atom, Atom]) -> Vector:
    """The vector, with `name` for each multiple of `meaning` in it, wherever that makes it shorter."""
    terms: dict[Atom, Scalar] = {}
    for atom, c in vector.terms.items():
        if isinstance(atom, Applied) and atom not in done:
            done[atom] = dataclasses.replace(atom, argument=_abbreviated(atom.argument, name, meaning, done))
        new = done.get(atom, atom)
        terms[new] = terms.get(new, 0) + c
    total = Vector(terms)
    outputs = [atom for atom in meaning.terms if isinstance(atom, Applied)]
    is_plain = not outputs and len(meaning.terms) <= 1
    if is_plain or not set(meaning.terms) <= set(total.terms):
        return total
    # Operator outputs fix the multiple best: plain points may also occur outside the combination.
    pivot = [*outputs, *meaning.terms][0]
    multiple = total[pivot] / meaning[pivot]
    left = total - meaning * multiple
    shorter: dict[Atom, Scalar] = {}
    for atom in total.terms:
        if atom == pivot:
            shorter[name] = multiple
        elif atom in left.terms:
            shorter[atom] = left[atom]
    if len(meaning.terms) == 1 or len(shorter) < len(total.terms):
        return Vector(shorter)
    return total


def _repeated(vector: Vector) -> Applied | None:
    """The innermost resolvent that would be written out twice; in a long line, any use of an operator."""
    applied = [atom for atom in vector.atoms() if isinstance(atom, Applied)]
    uses = Counter(iter(vector.terms))
    for atom in reversed(applied):
        uses.update(dict.fromkeys(atom.argument.terms, uses[atom]))
    long = uses.total() > _LONG
    return next((atom for atom in applied if uses[atom] > 1 and (long or atom.step is not None)), None)
