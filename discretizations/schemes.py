"""What a scheme is: one step, written so that it runs on any kind of point."""

import contextlib
import inspect
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Self, cast

import numpy as np
from jax import Array

from dynamics.engine import Number, Points
from dynamics.forms.opaque import NotLinear, linearly
from dynamics.forms.printing import assignments
from dynamics.forms.protocols import P, Point
from dynamics.forms.scalars import Scalar
from dynamics.forms.symbols import Applied, Evaluation, Symbolic, Vector
from dynamics.method import Method, arguments, overridable
from dynamics.problems import signature_of
from dynamics.problems.splittings import Signature, Splitting
from dynamics.runs.specs import Lines, Spec, Terms, symbols_offered
from dynamics.runs.states import Known, State

_OFFERED = ("k", "t", "C")
Operands = Sequence[Callable[[P], P]]


class Scheme(Method):
    """An iteration. Subclass it, give it fields, and write its `step`.

    `step(self, A, B, ...)` names the points that the scheme holds, and returns a dict of their new values,
    or just the new x. A name ending in `_prev` is kept up to date for you. The names x, y = λB(x) and
    z = x + y have those meanings, and start from x0; `start(self, A, B, x, ...)` returns the first value
    of any other. λ is the field `lam`, or 1 without one, and a step takes the time `h`, or 1.

    A step may also ask for its index `k`, the time `t` = t0 + k·h, the start `x0`, and a third operator `C`.
    It does not return those; one that it does return is a point of its own.

    A step that uses only +, −, multiplication by a scalar, `B(x)` and resolvents also prints as a formula,
    and can be certified. A step that begins `(self, g, f_star, K, u, v, ...)` runs on a `Saddle`.

    A field that is annotated `float` may be given a function of t. A changed global variable or helper
    function is seen, and compiles anew; an earlier result keeps its own. A step that gives x, y or z another
    meaning is refused.
    """

    @overridable
    def step(self, *args: Callable[[P], P], **points: P) -> Point | Mapping[str, Point]:
        raise NotImplementedError(f"{self.name} has no step; define step(self, A, B, x, ...).")

    @overridable
    def start(self, *args: Callable[[P], P], **points: P) -> Mapping[str, Point | Number]:
        """Override to give the first values of points other than x, y and z."""
        return {}

    def _spec(self) -> "SchemeSpec":
        return SchemeSpec(self)


class SchemeSpec(Spec):
    """What a driver, or a prover, may ask of a scheme."""

    method: Scheme
    indexed: ClassVar[bool] = True

    @property
    def signature(self) -> Signature:
        return signature_of(arguments(type(self.method).step))

    @property
    def arguments(self) -> tuple[str, ...]:
        """The names that its step takes after the operators."""
        if type(self.method).step is Scheme.step:
            self.method.step()
        return arguments(type(self.method).step)[len(self.signature.operators) :]

    @property
    def asked(self) -> tuple[str, ...]:
        """Those that it does not return. Where the step is not linear, only `first` can settle that."""
        names = [name for name in self.arguments if name in _OFFERED and f"{name}_prev" not in self.arguments]
        choices = [c for count in range(len(names), -1, -1) for c in itertools.combinations(names, count)]
        for asked in choices if names else ():
            with contextlib.suppress(NotLinear):
                self.named()._on_symbols(asked, Vector.of)
                return asked
        return tuple(names)

    @property
    def held(self) -> tuple[str, ...]:
        """The names of the points that it holds."""
        asked = self.asked
        return tuple(name for name in self.arguments if name not in asked)

    @property
    def main(self) -> str:
        return "x" if "x" in self.arguments else "z"

    @property
    def own_start(self) -> bool:
        return type(self.method).start is not Scheme.start

    @property
    def scale(self) -> Number:
        values, steps = self.method.parameters, self.signature.steps
        if len(steps) == 1 or not set(steps) <= set(values):
            return super().scale
        return math.prod(values[name] for name in steps) ** (1 / len(steps))

    @property
    def lagged(self) -> bool:
        return "y_prev" in self.arguments

    @property
    def leading(self) -> Scalar:
        """The coefficient of the newest point, in the equation that a step solves."""
        return Scalar.of(1)

    @property
    def ahead(self) -> int:
        """1 if that equation is taken at the new time, and 0 if at the current one."""
        return 0

    @property
    def resolves_b(self) -> bool:
        """Whether that equation has B's value at the newest point in it."""
        return False

    @property
    def moving(self) -> str | None:
        """The point, x or z, whose last step a `velocity` sets."""
        return next((name for name in "zx" if f"{name}_prev" in self.arguments), None)

    def fitted(self, problem: Splitting) -> Self:
        if not problem.offers(self.signature):
            raise TypeError(f"{self.name} {self.signature.needs}.")
        return super().fitted(problem)

    def caution(self, problem: Splitting) -> str | None:
        """A warning, if the parameters are past what a theorem covers."""
        return None if self.varying or problem.not_monotone else self.method._caution(problem)

    def stepping_from(self, t: Number) -> Self:
        """The scheme as it takes the step that begins at time t."""
        return self.at(t)

    def rescaled(self, new: Points, t: Number) -> Points:
        """A step from time t knows only λ(t), but the y that it returns is read with the next λ."""
        if "lam" not in self.varying or "x" not in new:
            return new
        ratio, scaled = self.at(t + self.h).scale / self.at(t).scale, dict(new)
        if "y" in new:
            scaled["y"] = ratio * new["y"]
        if "z" in new:
            scaled["z"] = new["x"] + ratio * (new["z"] - new["x"])
        return scaled

    def first(self, operators: Operands[P], given: Known[P]) -> dict[str, P]:
        """The points held at the start."""
        own: dict[str, Any] = {}
        if self.own_start:
            asked = arguments(type(self.method).start)[len(operators) :]
            own = dict(self.method.start(*operators, **{name: getattr(given, name) for name in asked}))

        def first(name: str) -> P:
            if name in own:
                return own[name]
            if name.removesuffix("_prev") not in own and hasattr(given, name):
                return getattr(given, name)
            if name.endswith("_prev"):
                return first(name.removesuffix("_prev"))
            raise ValueError(
                f"{self.name}.step holds {name!r}, which has no first value; return it from start."
            )

        return {name: first(name) for name in dict.fromkeys([*self.held, *own]) if name in self.arguments}

    def returned(
        self, operators: Operands[P], held: Mapping[str, P], offered: Mapping[str, Any]
    ) -> dict[str, P]:
        """What one step returns. `offered` has k, t and C, for a step that asks and does not hold them."""
        asked = {name: offered[name] for name in _OFFERED if name in self.arguments and name not in held}
        try:
            returned = cast("P | dict[str, P]", self.method.step(*operators, **held, **asked))
        except TypeError as error:
            functions = [name for name, value in self.method.parameters.items() if inspect.isfunction(value)]
            if functions and "'function'" in str(error):
                error.add_note(f"For a number that varies with t, annotate the field: {functions[0]}: float")
            raise
        main = next(name for name in ("x", "z", *held) if name in held)
        return returned if isinstance(returned, dict) else {main: returned}

    def new(
        self, operators: Operands[P], held: Mapping[str, P], offered: Mapping[str, Any] | None = None
    ) -> dict[str, P]:
        """The points that one step computes."""
        new = self.returned(operators, held, offered or {})
        expected = [name for name in held if not name.endswith("_prev") and (name != "x0" or name in new)]
        if orphans := [name for name in held if name.removesuffix("_prev") not in held]:
            raise ValueError(f"{self.name}.step takes {orphans[0]}, so it must take {orphans[0][:-5]} too.")
        if set(new) != set(expected) or any(v is None or isinstance(v, tuple) for v in new.values()):
            wanted = ", ".join(f"{name}=..." for name in expected)
            raise ValueError(f"{self.name}.step must return dict({wanted}); names in _prev are set for you.")
        return new

    def symbolic(self, note: Callable[[Applied], Vector] = Vector.of) -> dict[str, Vector]:
        """One step on symbols, for a scheme whose parameters are symbols."""
        return self._on_symbols(self.asked, note)

    def _on_symbols(self, asked: tuple[str, ...], note: Callable[[Applied], Vector]) -> dict[str, Vector]:
        operators = [Symbolic(name, note) for name in self.signature.symbols]
        held = {name: Vector.of(name) for name in self.arguments if name not in asked}
        return linearly(f"The step of {self.name}", lambda: self.new(operators, held, symbols_offered()))

    def printed(self) -> Self:
        return self.named(lambda name, value: name in ("h", "theta") and value == 1)

    def lines(self) -> Lines:
        """They are given only if they are the step that runs."""
        printed, what = self.printed(), f"The step of {self.name}"
        new = printed.symbolic()
        if not all(isinstance(point, Vector) for point in new.values()):
            raise NotLinear(f"{what} is not linear in its points: it returns a constant.")
        try:
            lines = assignments(new)
        except RecursionError:
            raise NotLinear(f"{what} nests its operators too deeply to be written out.") from None

        def read(evaluate: Evaluation[np.ndarray]) -> dict[str, np.ndarray]:
            for left, right in lines:
                evaluate.known[next(iter(left.terms))] = evaluate(right)
            return {name: evaluate.known[f"{name}_next"] for name in new}

        self.replay(what, printed, SchemeSpec.new, read, self.signature.symbols, self.held)
        return lines

    def dissipation(
        self, problem: Splitting, t: Number, held: Points, change: Points, solution: State
    ) -> Terms:
        s, new = self.state(problem, held, t), self.state(problem, change, t + self.h)
        return self.at(t).method.dissipation(s, new, solution)

    def lemma(self, s: State, new: State, solution: State) -> Array | None:
        """The room in a second inequality, where a theorem has one."""
        return None

    def check_names(self) -> None:
        """Refuse a y or z that a linear step gives another meaning, since the residual would be wrong."""
        held, needed = set(self.arguments), self.signature.needed
        if not any(held >= set(names) for names in needed):
            wanted = ", or ".join(" and ".join(names) for names in needed)
            raise ValueError(f"{self.name}.step must take {wanted}; rename its main point.")
        if not held & {"y", "z"}:
            return
        scheme, used = self.named(), list[Applied]()

        def note(atom: Applied) -> Vector:
            used.append(atom)
            return Vector.of(atom)

        try:
            new = scheme.symbolic(note)
        except NotLinear:
            return
        lam = Scalar.of(scheme.scale)
        if not held & {"x", "y"}:
            if Applied("B", Vector.of("z"), lam) not in used:
                raise misnamed(self.name, None)
            return
        x = new["x"] if "x" in new else new["z"] - new["y"]
        y = new["y"] if "y" in new else new["z"] - x
        pairs = [graph_pair(atom) for atom in used if atom.operator == "B"]
        if "x" not in new or not any(point == x and value * lam == y for point, value in pairs):
            raise misnamed(self.name, "y" if "y" in held else "z")


def misnamed(scheme: str, beside_x: str | None) -> ValueError:
    """The refusal of a y or z that is held beside x, or of a z alone, and has another meaning."""
    if beside_x is None:
        return ValueError(
            f"{scheme} holds z, so results take x = J_λB(z), which its step never computes. Call "
            "its step size lam; or call the point x, if it is the answer itself."
        )
    return ValueError(
        f"{scheme}.step returns a {beside_x} that is not {'λB(x)' if beside_x == 'y' else 'x + λB(x)'} at "
        "the new x, which is what that name means in results. Call it w, and return it from start."
    )


def shifted(new: dict[str, P], held: dict[str, P]) -> dict[str, P]:
    """All that is held after a step, given the points that it computed."""
    return {name: new[name] if name in new else held[name.removesuffix("_prev")] for name in held}


def graph_pair(atom: Applied) -> tuple[Vector, Vector]:
    """The point of the operator's graph that one use of it reveals."""
    output = Vector.of(atom)
    return (atom.argument, output) if atom.step is None else (output, (atom.argument - output) / atom.step)
