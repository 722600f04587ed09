"""What flows and schemes share: parameters, a name, a formula, and perhaps a Lyapunov quantity."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Mapping
from typing import Any, ClassVar, Self

from jax import Array

from dynamics.engine import Module, Number, Rest, changed, checks, fields_of, filled, join, split
from dynamics.forms.descriptions import call_text
from dynamics.forms.form import Form, form_of, is_one
from dynamics.forms.opaque import RANDOM, NotLinear
from dynamics.forms.overrides import is_users, placeholder
from dynamics.forms.parameters import SIGNS, is_array_type, read_parameter
from dynamics.forms.protocols import Acts, P
from dynamics.forms.reading import Inputs, arguments, call
from dynamics.forms.scalars import Scalar
from dynamics.forms.symbols import LISTED, Vector
from dynamics.forms.typesetting import CELL, COLUMN, TEXT_COLUMNS, broken, tex_text
from dynamics.problems.problem import Problem
from dynamics.runs.energies import LyapunovFunction, Terms
from dynamics.runs.states import Known, State


def once_per_structure(read: Callable[..., Form]) -> Callable[..., Form]:
    """`read(method, ...)`, done once for all methods that differ only in their numbers.

    A user's code is read anew each time, since it may use a variable that has changed.
    """

    @functools.lru_cache(maxsize=256)
    def without_numbers(structure: Rest[Module], count: int, *options: Hashable) -> Form:
        return read(join([1.0] * count, structure), *options)

    def reading(method: Module, *options: Hashable) -> Form:
        if is_users(type(method)):
            return read(method, *options)
        numbers, structure = split(method)
        return without_numbers(structure, len(numbers), *options)

    return reading


class Method(Module):
    """A flow or a scheme. Its fields are its parameters, and it holds no problem."""

    name: ClassVar[str]
    _why_no_formula: ClassVar[str] = "not linear in its points"
    _known_lyapunov: ClassVar[LyapunovFunction | None] = None  # what a theorem says, at a constant step

    def __new__(cls, *args: Any, **parameters: Any) -> Self:
        return super().__new__(filled(cls))

    def __init_subclass__(cls, **options: bool) -> None:
        super().__init_subclass__(**options)
        if "name" not in vars(cls):
            cls.name = cls.__name__

    def __check_init__(self) -> None:
        # A subclass's own check may see a function of t either as it was given, or as a `Schedule`.
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            numeric = field.name in SIGNS or field.type in (float, "float") or isinstance(value, float)
            numeric |= callable(value) and is_array_type(field.type)
            omitted = value is None and field.default is None
            if numeric and not omitted and not field.metadata.get("static"):
                object.__setattr__(self, field.name, read_parameter(field.name, value))

    @property
    def parameters(self) -> dict[str, Any]:
        """The parameters, by name."""
        return fields_of(self)

    def replace(self, **parameters: Any) -> Self:
        """A copy with other values of some parameters."""
        for name in parameters:
            checks.one_of(name, self.parameters, f"parameter of {self.name}:")
        new = changed(self, **parameters)
        for cls in reversed(type(new).__mro__):
            if check := vars(cls).get("__check_init__"):
                check(new)
        return new

    @placeholder
    def lyapunov(self, s: State, solution: State) -> Terms:
        """Override to give V at the state `s`: a number, or a dict of named terms that add up to V."""
        raise NotImplementedError

    @placeholder
    def dissipation(self, *states: State) -> Terms:
        """Override to claim that V falls by at least this much; by default, V only must not rise.

        A scheme's takes `(s, new, solution)`. A flow's takes `(s, solution)`, and bounds −½V̇.
        """
        return 0.0

    def formula(self, latex: bool = False, width: float = COLUMN) -> str:
        """The equations, as text or as LaTeX. They come from running the method on symbols.

        LaTeX is broken to fit this `width`, in points, in type of 10 points. The default is one column of a
        two-column `article`; the text of a plain one has 345.
        """
        return form_of(self).formula(latex, checks.number(width, "width", "positive"))

    def __repr__(self) -> str:
        try:
            lines = self.formula().splitlines()
        except NotLinear as why:
            reason = next((cause for cause in (LISTED, RANDOM) if cause in str(why)), self._why_no_formula)
            lines = [f"({reason}, so it has no formula)"]
        lines = ["\n      ".join(broken(line, TEXT_COLUMNS - 2, latex=False)) for line in lines]
        return "\n  ".join([self._title, *lines])

    def _repr_latex_(self) -> str | None:
        try:
            formula = self.formula(latex=True, width=CELL)
        except NotLinear:
            return None
        return rf"$\begin{{array}}{{l}} \mathrm{{{tex_text(self._title)}}} \\[1ex] {formula} \end{{array}}$"

    # What follows is for the library. It is private, so that a subclass's fields may have any name.

    @property
    def _title(self) -> str:
        shown = self.parameters
        if is_one(shown.get("theta")):
            del shown["theta"]
        if isinstance(shown.get("inertia"), float) and shown["inertia"] == 0:
            del shown["inertia"]
        return call_text(f"{self.name} ", shown).removesuffix(" ()")

    def _with(self, **values: Number | Scalar | Vector | None) -> Self:
        """A copy with other parameters, unchecked."""
        return changed(self, **values)

    def _read(self) -> Form:
        """Its form, as its code reads now."""
        return dataclasses.replace(self._read_code(), method=self)

    def _read_code(self) -> Form:
        """Its form, perhaps with other numbers."""
        raise NotImplementedError

    def _start(self, form: Form, operators: Mapping[str, Acts[P]], given: Known[P]) -> dict[str, P]:
        """The first values that its own `start` gives."""
        if not form.own_start:
            return {}
        start = type(self).start  # type: ignore[attr-defined]
        leading = [operators[name] for name in form.convention.operators]
        return dict(start(self, *leading, **{n: getattr(given, n) for n in arguments(start)[len(leading) :]}))

    def _answer(self, form: Form, given: Inputs[Array]) -> Array:
        """What its own `answer` returns."""
        return call(form.at(given.t), type(self).answer, given)  # type: ignore[attr-defined]

    def _exercise(self, form: Form, given: Inputs[Array]) -> None:
        """Use the operators as its formula does at these points, with any unknown derivative taken as 0."""
        raise NotImplementedError

    def _completed(self, problem: Problem, h: Number = 1.0) -> Self:
        """The method with the parameters that were left to be chosen, for the problem and the time step."""
        return self

    def _theorem(self) -> LyapunovFunction | None:
        """The V that is known for it. If its step varies, ȳ and z̄ move too, and V claims nothing."""
        form = form_of(self)
        if set(form.varying) & set(form.convention.steps):
            return None
        return self._known_lyapunov

    def _caution(self, problem: Problem) -> str | None:
        """A warning, if the parameters are past what a theorem covers."""
        return None
