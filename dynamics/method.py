"""What flows and schemes share: parameters, a name, a formula, and perhaps a Lyapunov quantity."""

import contextlib
import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax
from jax import Array

from dynamics.engine import Module, Number, ScalarLike, T, changed, checks, fields_of, filled, foreign
from dynamics.forms.opaque import NotLinear
from dynamics.forms.printing import Printer, tex_text
from dynamics.problems.splittings import Splitting
from dynamics.runs.specs import SIGNS, Schedule, Spec, Terms
from dynamics.runs.states import State

Timed = ScalarLike | Callable[[Array], ScalarLike]  # a number, or a function of t

if TYPE_CHECKING:

    class Parameter:
        """A field that may be given a function of t. In a formula it is a number."""

        def __get__(self, instance: Module | None, owner: type) -> float: ...
        def __set__(self, instance: Module, value: Timed) -> None: ...

    class Omissible(Parameter):
        """One that may be None until the problem is known."""

        def __set__(self, instance: Module, value: Timed | None) -> None: ...
else:
    Parameter = Omissible = float


def overridable(function: Callable[..., T]) -> Callable[..., T]:
    """Mark a method whose overrides choose their own arguments."""
    return function


@functools.cache
def arguments(function: Callable[..., T]) -> tuple[str, ...]:
    """The names that a user's formula asks for, after `self`."""
    return tuple(inspect.signature(function).parameters)[1:]


def is_array_type(annotation: type | str | None) -> bool:
    return "array" in str(annotation).lower() and "callable" not in str(annotation).lower()


def _read(name: str, value: Timed) -> Number | Schedule:
    if isinstance(value, Schedule):
        return value
    if not callable(value):
        return checks.number(value, name, SIGNS.get(name))
    way_out = "Write it with jax.numpy, and jnp.where for a branch"
    shape: Any = () if name in SIGNS else None  # any other may be a vector
    function = foreign.traced(value, f"{name}(t)", foreign.SCALAR, returns=shape, way_out=way_out)
    return Schedule(function, is_vector=jax.eval_shape(function.__call__, foreign.SCALAR).ndim > 0)


class Method(Module):
    """A flow or a scheme. Its fields are its parameters, and it holds no problem."""

    name: ClassVar[str]

    def __new__(cls, *args: Any, **parameters: Any) -> Self:
        return super().__new__(filled(cls))

    def __init_subclass__(cls, **options: bool) -> None:
        super().__init_subclass__(**options)
        if "name" not in vars(cls):
            cls.name = cls.__name__
        # What is proved of a formula is not proved of one that replaces it.
        formulas = {"equation", "step"} & set(vars(cls))
        replaced = [getattr(base, name) for base in cls.__bases__ for name in formulas if hasattr(base, name)]
        if any(formula.__qualname__ not in ("Flow.equation", "Scheme.step") for formula in replaced):
            for claim in {"lyapunov", "dissipation", "_inequality", "_caution"} - set(vars(cls)):
                setattr(cls, claim, getattr(Method, claim))

    def __check_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            numeric = field.name in SIGNS or field.type in (float, "float") or isinstance(value, float)
            numeric |= callable(value) and is_array_type(field.type)
            optional = value is None and field.default is None
            if numeric and not optional and not field.metadata.get("static"):
                object.__setattr__(self, field.name, _read(field.name, value))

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

    def lyapunov(self, s: State, solution: State) -> Terms:
        """Override to give V at the state `s`: a number, or a dict of named terms that add up to V."""
        raise NotImplementedError

    @overridable
    def dissipation(self, *states: State) -> Terms:
        """Override to claim that V falls by at least this much; by default, V only must not rise.

        A scheme's takes `(s, new, solution)`. A flow's takes `(s, solution)`, and bounds −½V̇.
        """
        return 0.0

    def _inequality(self) -> str | None:
        if type(self).lyapunov is Method.lyapunov:
            return None
        claims_fall = type(self).dissipation is not Method.dissipation
        return "V falls by at least its dissipation" if claims_fall else "V does not rise"

    def _unmet(self, problem: Splitting) -> str | None:
        """Why that inequality is not claimed on this problem, if it is not."""
        return None

    def _caution(self, problem: Splitting) -> str | None:
        """A warning, if the parameters are past what a theorem covers."""
        return None

    def _spec(self) -> Spec:
        raise NotImplementedError

    def formula(self, latex: bool = False) -> str:
        """The equations, as text or as LaTeX. They come from running the method on symbols."""
        spec = self._spec()
        printer = Printer(
            latex, spec.indexed, frozenset([*spec.varying, *spec.forcings]), frozenset(spec.vectors)
        )
        return printer.equations(spec.lines())

    def __repr__(self) -> str:
        with contextlib.suppress(NotLinear):
            return "\n  ".join([self._spec().title, *self.formula().splitlines()])
        return f"{self._spec().title}\n  (not linear in its points, so it has no formula)"

    def _repr_latex_(self) -> str | None:
        with contextlib.suppress(NotLinear):
            title = rf"\mathrm{{{tex_text(self._spec().title)}}}"
            return rf"$\begin{{array}}{{l}} {title} \\[1ex] {self.formula(latex=True)} \end{{array}}$"
        return None
