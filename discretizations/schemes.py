"""What a scheme is: one step, written so that it runs on any kind of point."""

from typing import Any, ClassVar, Self

from discretizations.formulas import checked_lines
from dynamics.formulas.scalars import NotLinear, Scalar
from dynamics.formulas.symbols import Applied, Symbolic, Vector, linearly
from dynamics.methods import Method, arguments
from dynamics.problems.saddles import Saddle
from dynamics.runs.states import Counted, CountedMap, State, Tally

Held = dict[str, Any]


class Scheme(Method):
    """An iteration. Subclass it, give it fields, and write its `step`.

    `step(self, A, B, ...)` names the points that the scheme holds, and returns a dict of their new values,
    or just the new x. A name ending in `_prev` is kept up to date for you. The names x, y = λB(x) and
    z = x + y have those meanings, and start from x0; `start(self, A, B, x, ...)` returns the first value
    of any other. λ is the field `lam`, or 1 without one, and a step takes the time `h`, or 1.

    A step that uses only +, −, multiplication by a scalar, `B(x)` and resolvents also prints as a formula,
    and can be certified. A step that begins `(self, g, f_star, K, u, v, ...)` runs on a `Saddle`.
    """

    _indexed: ClassVar[bool] = True

    def step(self, *args: Any, **points: Any) -> Any:
        raise NotImplementedError(f"{self.name} has no step; define step(self, A, B, x, ...).")

    def start(self, *args: Any, **points: Any) -> Held:
        """Override to give the first values of points other than x, y and z."""
        return {}

    @property
    def _h(self) -> Any:
        return self.parameters.get("h", 1.0)

    @property
    def _primal_dual(self) -> bool:
        return arguments(type(self).step, 1)[:3] == ("g", "f_star", "K")

    @property
    def _operator_names(self) -> tuple[str, ...]:
        return ("g", "f*", "K") if self._primal_dual else ("A", "B")

    @property
    def _scale(self) -> Any:
        values = self.parameters
        paired = self._primal_dual and {"tau", "sigma"} <= set(values)
        return (values["tau"] * values["sigma"]) ** 0.5 if paired else values.get("lam", 1.0)

    @property
    def _held(self) -> tuple[str, ...]:
        if type(self).step is Scheme.step:
            self.step()
        return arguments(type(self).step, 1 + len(self._operator_names))

    @property
    def _main(self) -> str:
        return "x" if "x" in self._held else "z"

    @property
    def _own_start(self) -> bool:
        return type(self).start is not Scheme.start

    @property
    def _lagged(self) -> bool:
        return "y_prev" in self._held

    @property
    def _singular(self) -> Any:
        """Whether the newest point has the coefficient 0, so that no step can be taken."""
        return False

    def _moving(self) -> str:
        """The point, x or z, whose last step a `velocity` sets."""
        for name in "zx":
            if f"{name}_prev" in self._held:
                return name
        raise ValueError(f"velocity is for a second-order method, and {self.name} is not one; drop it.")

    def _stepping_from(self, t: Any) -> Self:
        """The scheme as it takes the step that begins at time t."""
        return self._at(t)

    def _rescaled(self, new: Held, t: Any) -> Held:
        """A step from time t knows only λ(t), but the y that it returns is read with the next λ."""
        if "lam" not in self._varying or "x" not in new:
            return new
        ratio = self._at(t + self._h)._scale / self._at(t)._scale
        return {
            n: ratio * v if n == "y" else new["x"] + ratio * (v - new["x"]) if n == "z" else v
            for n, v in new.items()
        }

    def _fitted(self, problem: Any) -> "Scheme":
        """The scheme as it will run on this problem, or an error if it cannot."""
        if self._primal_dual and not isinstance(problem, Saddle):
            raise TypeError(
                f"{self.name} is a primal-dual method, so problem must be a Saddle(g, f_star, K)."
            )
        return self

    def _operators(self, A: Any, B: Any, tally: Tally) -> tuple[Any, ...]:
        if self._primal_dual:
            return (
                Counted(A.blocks[0], "g", tally),
                Counted(A.blocks[1], "f_star", tally),
                CountedMap(B, tally),
            )
        return Counted(A, "A", tally), Counted(B, "B", tally)

    def _first(self, operators: tuple[Any, ...], given: State) -> Held:
        """The points held at the start."""
        own: Held = {}
        if self._own_start:
            asked = arguments(type(self).start, 1 + len(operators))
            own = dict(self.start(*operators, **{name: getattr(given, name) for name in asked}))

        def first(name: str) -> Any:
            if name in own:
                return own[name]
            if name.removesuffix("_prev") not in own and hasattr(given, name):
                return getattr(given, name)
            if name.endswith("_prev"):
                return first(name.removesuffix("_prev"))
            raise ValueError(
                f"{self.name}.step holds {name!r}, which has no first value; return it from start."
            )

        return {name: first(name) for name in self._held}

    def _new(self, operators: tuple[Any, ...], held: Held) -> Held:
        """The points that one step computes."""
        new = self.step(*operators, **held)
        new = new if isinstance(new, dict) else {"x" if "x" in held else next(iter(held)): new}
        expected = [name for name in held if not name.endswith("_prev")]
        if orphans := [name for name in held if name.removesuffix("_prev") not in held]:
            raise ValueError(f"{self.name}.step takes {orphans[0]}, so it must take {orphans[0][:-5]} too.")
        if set(new) != set(expected) or any(v is None or isinstance(v, tuple) for v in new.values()):
            wanted = ", ".join(f"{name}=..." for name in expected)
            raise ValueError(f"{self.name}.step must return dict({wanted}); names in _prev are set for you.")
        return new

    def _symbolic(self, note: Any = Vector.of) -> Held:
        operators = tuple(Symbolic(name, note) for name in self._operator_names)
        held = {name: Vector.of(name) for name in self._held}
        return linearly(f"The step of {self.name}", lambda: self._new(operators, held))

    def _printed(self) -> "Scheme":
        return self._named(lambda name, value: name in ("h", "theta") and value == 1)

    def _lines(self) -> list[tuple[Vector, Vector]]:
        printed = self._printed()
        return checked_lines(
            self,
            printed.parameters,
            printed._symbolic(),
            lambda scheme, operators, held: scheme._new(operators, held),
            self._operator_names,
            self._held,
        )

    def _check_names(self) -> None:
        """Refuse a y or z that means something else, since the residual would then be wrong."""
        held = set(self._held)
        if not (held >= {"u", "v"} if self._primal_dual else held & {"x", "z"}):
            needed = "u and v" if self._primal_dual else "x, or z"
            raise ValueError(f"{self.name}.step must take {needed}; rename its main point.")
        if not held & {"y", "z"}:
            return
        scheme, used = self._named(), []
        try:
            new = scheme._symbolic(lambda atom: used.append(atom) or Vector.of(atom))  # type: ignore[func-returns-value]
        except NotLinear:
            return
        lam = Scalar.of(scheme._scale)
        if not held & {"x", "y"}:
            if Applied("B", Vector.of("z"), lam) not in used:
                raise ValueError(
                    f"{self.name} holds z, so results take x = J_λB(z), which its step never computes. Call "
                    "its step size lam; or call the point x, if it is the answer itself."
                )
            return
        x = new["x"] if "x" in new else new["z"] - new["y"]
        y = new["y"] if "y" in new else new["z"] - x
        pairs = [graph_pair(atom) for atom in used if atom.operator == "B"]
        if "x" not in new or not any(point == x and value * lam == y for point, value in pairs):
            name = "y" if "y" in held else "z"
            raise ValueError(
                f"{self.name}.step returns a {name} that is not {'λB(x)' if name == 'y' else 'x + λB(x)'} at "
                f"the new x, which is what that name means in results. Call it w, and return it from start."
            )


def shifted(new: Held, held: Held) -> Held:
    """All that is held after a step, given the points that it computed."""
    return {name: new[name] if name in new else held[name.removesuffix("_prev")] for name in held}


def graph_pair(atom: Applied) -> tuple[Vector, Vector]:
    """The point of the operator's graph that one use of it reveals."""
    output = Vector.of(atom)
    return (atom.argument, output) if atom.step is None else (output, (atom.argument - output) / atom.step)
