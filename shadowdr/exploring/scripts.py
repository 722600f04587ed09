"""Python that makes a comparison again. A method or problem is written out only if that rebuilds it."""

import contextlib
import inspect
import json
import textwrap
from collections.abc import Callable

import equinox as eqx
import numpy as np

from discretizations.derivation import Derived
from dynamics import flows
from dynamics.engine.types import Data
from dynamics.method import Method
from dynamics.problems.inclusions import Inclusion, splitting
from shadowdr import methods, problems
from shadowdr.exploring.tuning import movable

_MOST_ENTRIES = 50  # of a vector that is written out although it could be named


class Script:
    """Collects what the code leaves to its reader: the `arguments` of explore, and a user's `classes`."""

    def __init__(self) -> None:
        self.arguments: dict[str, None] = {}
        self.classes: dict[str, type[Method]] = {}

    def named(self, expression: str) -> str:
        self.arguments[expression.partition("[")[0]] = None
        return expression

    def problem(self, problem: Inclusion) -> str:
        for name in problems.__all__:
            known = getattr(problems, name)()
            if known.name == problem.name and eqx.tree_equal(known, problem):
                return f"sd.problems.{name}()"
        return self.named("problem")

    def point(self, point: Data, problem: Inclusion, name: str | None) -> str:
        """A start or a velocity. `name` is that of the argument, if that still holds it."""
        if name and point.size > _MOST_ENTRIES:
            return self.named(name)
        parts = [part.tolist() for part in splitting(problem).parts(np.asarray(point)).values()]
        text = repr(tuple(parts) if parts else np.asarray(point).tolist())
        return textwrap.fill(text, 90, subsequent_indent=4 * " ", break_on_hyphens=False)

    def method(self, method: Method, origin: str) -> str:
        """`origin` says where among the arguments of explore it came from."""
        if text := self._built(method):
            return text
        values = ", ".join(f"{name}={value!r}" for name, value in movable(method).items())
        return self.named(origin) + (f".replace({values})" if values else "")

    def _built(self, method: Method) -> str | None:
        for name in methods.__all__:
            if text := _call(f"sd.methods.{name}", getattr(methods, name), method):
                return text
        if isinstance(method, Derived):
            x, y = method.stencils
            stencils = f'"{x}"' if x == y else f'"{x}", "{y}"'
            inertia = f", inertia={method.inertia!r}" if method.inertia else ""
            flow = self._built(method.flow)
            return flow and f"sd.discretize({flow}, {stencils}, h={method.h!r}{inertia})"
        kind, name = type(method), type(method).__name__
        if getattr(flows, name, None) is kind:
            return _call(f"sd.{name}", kind, method)
        # Two classes of one name, as a cell that is run twice leaves behind, cannot both go by it.
        if not name.isidentifier() or self.classes.get(name, kind) is not kind:
            return None
        if text := _call(name, kind, method):
            self.classes[name] = kind
        return text

    def text(self, arguments: list[str], panel: str, coordinates: list[int] | None) -> str:
        """The whole, from the arguments of `compare`. `coordinates` picks two, of more than two."""
        onto, which = (f", {name}={coordinates}" if coordinates else "" for name in ("onto", "which"))
        history = dict(V="lyapunov(comparison)", coordinates=f"coordinates(comparison{which})")
        plots = [f"phase(comparison{onto})", history.get(panel, f"curve(comparison, {quoted(panel)})")]
        lines = ["import shadowdr as sd", ""]
        if self.classes:
            lines.append(
                f"# Not written out, so define first: {', '.join(f'class {c}' for c in self.classes)}."
            )
        if self.arguments:
            lines.append(f"# Not written out, so set to what explore was given: {', '.join(self.arguments)}.")
        call = textwrap.indent("".join(f"{argument},\n" for argument in arguments), 4 * " ")
        lines.append(f"comparison = sd.compare(\n{call})")
        return "\n".join(lines + [f"sd.plots.{plot}" for plot in plots])


def quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)


def _call(name: str, make: Callable[..., Method], method: Method) -> str | None:
    """The call of `make` that gives this very method, if there is one with plain arguments."""
    wanted, given = inspect.signature(make).parameters, {}
    for key, value in method.parameters.items():
        if isinstance(value, Data) and value.size <= _MOST_ENTRIES:
            value = value.tolist()
        elif not isinstance(value, float | int | str | None):
            return None
        if key in wanted and repr(value) != repr(wanted[key].default):
            given[key] = value
    with contextlib.suppress(Exception):  # a constructor of the user's may want anything
        if eqx.tree_equal(make(**given), method):
            return f"{name}({', '.join(f'{key}={value!r}' for key, value in given.items())})"
    return None
