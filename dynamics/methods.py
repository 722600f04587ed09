"""What flows and schemes share: parameters, a name, a formula, and perhaps a Lyapunov quantity."""

import contextlib
import dataclasses
import functools
import inspect
import re
from collections.abc import Callable
from fractions import Fraction
from typing import Any, ClassVar, Self

import jax
import numpy as np
from jaxtyping import PyTree

from dynamics.engine import checks, foreign, hollow
from dynamics.engine.staging import Staged, is_eager, is_traced
from dynamics.engine.trees import Module, changed, fields_of
from dynamics.formulas.descriptions import call_text
from dynamics.formulas.printing import Printer, tex_text
from dynamics.formulas.scalars import NotLinear, Scalar, is_number
from dynamics.formulas.symbols import Vector

_SIGNS = dict.fromkeys(("lam", "h", "tau", "sigma"), "positive") | dict(
    theta="non-negative", gamma="non-negative"
)
_NUMBER = re.compile(r"(?<==)-?\d+(/[1-9]\d*|(\.\d+)?(e[-+]\d+)?)")


class Schedule(Module):
    """A parameter that is a function of time."""

    function: Staged

    def __repr__(self) -> str:
        return "<function of t>"

    def __call__(self, t: Any) -> Any:
        return self.function(jax.numpy.asarray(t, np.float64))


@functools.cache
def arguments(function: Callable[..., Any], skip: int) -> tuple[str, ...]:
    """The names of the points that a user's formula asks for."""
    return tuple(inspect.signature(function).parameters)[skip:]


def _read(name: str, value: Any) -> Any:
    if isinstance(value, Schedule):
        return value
    if not callable(value):
        return checks.number(value, name, _SIGNS.get(name))
    way_out = "Write it with jax.numpy, and jnp.where for a branch"
    return Schedule(foreign.traced(value, f"{name}(t)", foreign.SCALAR, returns=(), way_out=way_out))


class Method(Module):
    """A flow or a scheme. Its fields are its parameters, and it holds no problem."""

    name: ClassVar[str]
    _theory: ClassVar[tuple[str, ...]] = ("lyapunov", "dissipation", "_inequality", "_caution")

    def __new__(cls, *args: PyTree, **parameters: PyTree) -> Self:
        return super().__new__(hollow.filled(cls))

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "name" not in vars(cls):
            cls.name = cls.__name__
        # What is proved of a formula is not proved of one that replaces it.
        earlier = [
            getattr(base, n)
            for base in cls.__bases__
            for n in ("equation", "step")
            if n in vars(cls) and hasattr(base, n)
        ]
        if any(formula.__qualname__ not in ("Flow.equation", "Scheme.step") for formula in earlier):
            for claim in set(cls._theory) - set(vars(cls)):
                setattr(cls, claim, vars(Method)[claim])

    def __check_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            numeric = field.name in _SIGNS or field.type in (float, "float") or isinstance(value, float)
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
        new = self._with(**parameters)
        for cls in reversed(type(new).__mro__):
            vars(cls).get("__check_init__", id)(new)
        return new

    def _with(self, **parameters: Any) -> Self:
        return changed(self, **parameters) if parameters else self

    @property
    def _varying(self) -> frozenset[str]:
        return frozenset(name for name, value in self.parameters.items() if isinstance(value, Schedule))

    def _at(self, t: Any) -> Self:
        """The method with its parameters as they are at time t."""
        return self._with(**{name: self.parameters[name](t) for name in sorted(self._varying)})

    def _check_schedules(self, t_end: Any) -> None:
        for name in self._varying if is_eager() else ():
            times = np.linspace(0, t_end, 1025)
            values = np.asarray(jax.vmap(self.parameters[name].__call__)(times))
            worst = np.argmin(np.where(np.isfinite(values), values, -np.inf))
            checks.number(values[worst], f"{name}({times[worst]:g})", _SIGNS.get(name))

    @property
    def _scale(self) -> Any:
        """The λ in y = λB(x)."""
        return self.parameters.get("lam", 1.0)

    @property
    def _lagged(self) -> bool:
        """Whether z stands for x + y_prev."""
        return False

    def _named(self, literal: Callable[[str, Any], bool] = lambda name, value: False) -> Self:
        """The method with a symbol for each number, except those that `literal` picks."""
        symbols = {}
        for name, value in self.parameters.items():
            if isinstance(value, Schedule) or (is_number(value) and not isinstance(value, int)):
                fixed = not isinstance(value, Schedule) and not is_traced(value) and literal(name, value)
                symbols[name] = Scalar.of(value) if fixed else Scalar.named(name)
        return self._with(**symbols)

    def lyapunov(self, s: Any, solution: Any) -> Any:
        """Override to give V at the state `s`: a number, or a dict of named terms that add up to V."""
        raise NotImplementedError

    def dissipation(self, *states: Any) -> Any:
        """Override to claim that V falls by at least this much; by default, V only must not rise.

        A scheme's takes `(s, new, solution)`. A flow's takes `(s, solution)`, and bounds −½V̇.
        """
        return 0.0

    def _inequality(self) -> str | None:
        """The inequality that `lyapunov` and `dissipation` state, or None if there is none."""
        return None if type(self).lyapunov is Method.lyapunov else "V falls by at least its dissipation"

    def _caution(self, problem: Any) -> str | None:
        """A warning, if the parameters are past what a theorem covers."""
        return None

    def _lines(self) -> list[tuple[Vector, Vector]]:
        raise NotImplementedError

    _indexed: ClassVar[bool]

    def formula(self, latex: bool = False) -> str:
        """The equations, as text or as LaTeX. They come from running the method on symbols."""
        return Printer(latex, self._indexed, self._varying).equations(self._lines())

    @property
    def _title(self) -> str:
        plain = dict(theta=1.0, inertia=0.0)
        shown = {k: v for k, v in self.parameters.items() if not (type(v) is float and plain.get(k) == v)}
        return call_text(f"{self.name} ", shown).removesuffix(" ()")

    def __repr__(self) -> str:
        with contextlib.suppress(NotLinear):
            return "\n  ".join([self._title, *self.formula().splitlines()])
        return f"{self._title}\n  (not linear in its points, so it has no formula)"

    def _repr_latex_(self) -> str | None:
        with contextlib.suppress(NotLinear):
            title = rf"\mathrm{{{tex_text(self._title)}}}"
            return rf"$\begin{{array}}{{l}} {title} \\[1ex] {self.formula(latex=True)} \end{{array}}$"
        return None


def same(one: Any, other: Any) -> bool:
    """Whether two methods, live or loaded, have the same name, formula and numbers."""
    numbers = ({k: float(v) for k, v in m.parameters.items() if is_number(v)} for m in (one, other))
    # Files may hold titles whose numbers were rounded to six digits.
    texts = (_NUMBER.sub(lambda n: f"{float(Fraction(n[0])):.6g}", repr(m)) for m in (one, other))
    return next(texts) == next(texts) and next(numbers) == next(numbers)
