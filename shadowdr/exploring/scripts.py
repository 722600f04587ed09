"""Python that makes a comparison again. A method or problem is written out only if that rebuilds it."""

import contextlib
import inspect
import json
import textwrap
from collections.abc import Callable, Mapping

import equinox as eqx
import numpy as np

from discretizations.derivation import Derived
from dynamics.engine.types import Data
from dynamics.flows import MalitskyTamFlow
from dynamics.forms.conventions import SHADOW
from dynamics.forms.form import form_of
from dynamics.method import Method
from dynamics.problems.inclusions import Inclusion, problem_of
from shadowdr import methods, problems
from shadowdr.exploring.slider_plans import movable

_MOST_ENTRIES = 50  # of a vector that is written out although it could be named


class PythonCode(str):
    """Text that shows as code, and not in quotes, when it is the value of a notebook's cell."""

    def __repr__(self) -> str:
        return str(self)

    def _repr_markdown_(self) -> str:
        return f"```python\n{self}\n```"


class Script:
    """Writes the code, and notes which `arguments` of explore and which `classes` it only names."""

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

    def point(self, point: Data, problem: Inclusion, name: str | None = None) -> str:
        """A start or a velocity. `name` is that of the argument, if that still holds it."""
        if name and point.size > _MOST_ENTRIES:
            return self.named(name)
        parts = [part.tolist() for part in problem_of(problem).parts(np.asarray(point)).values()]
        text = repr(tuple(parts) or point.tolist())
        return textwrap.fill(text, 90, subsequent_indent=4 * " ", break_on_hyphens=False)

    def method(self, method: Method, origin: str) -> str:
        """`origin` says where among the arguments of explore it came from."""
        if text := self._built(method):
            return text
        if values := _keywords(movable(method)):
            return f"{self.named(origin)}.replace({values})"
        return self.named(origin)

    def _built(self, method: Method) -> str | None:
        """A call that builds the method anew, if there is one."""
        for name in methods.__all__:
            if text := _call(f"sd.methods.{name}", getattr(methods, name), method):
                return text
        if isinstance(method, Derived):
            return self._derived(method)
        if type(method) is MalitskyTamFlow:  # it has no public name
            scheme = self._built(methods.malitsky_tam(method.lam))
            return scheme and f"{scheme}.flow"
        kind = type(method)
        name = kind.__name__
        if kind.__module__.startswith("dynamics."):  # one of our flows
            return _call(f"sd.{name}", kind, method)
        # Two classes of one name, as a cell that is run twice leaves behind, cannot both go by it.
        if not name.isidentifier() or self.classes.get(name, kind) is not kind:
            return None
        if text := _call(name, kind, method):
            self.classes[name] = kind
        return text

    def _derived(self, scheme: Derived) -> str | None:
        stencils = list(dict.fromkeys(scheme.stencils))
        has_x_and_y = form_of(scheme).convention is SHADOW and len(scheme.stencils) == 2
        if len(stencils) > 1 and not has_x_and_y:  # only those two can be given by position
            return None
        flow = self._built(scheme.flow)
        if flow is None:
            return None
        arguments = [flow, *map(quoted, stencils), f"h={scheme.h!r}"]
        if scheme.inertia:
            arguments.append(f"inertia={scheme.inertia!r}")
        return f"sd.discretize({', '.join(arguments)})"

    def text(self, arguments: list[str], panel: str, indices: list[int] | None) -> PythonCode:
        """The whole code, from the arguments of `compare`. `indices` picks two coordinates of many."""
        lines = ["import shadowdr as sd", ""]
        if self.classes:
            lines.append(f"# Not written out, so define first: class {', class '.join(self.classes)}.")
        if self.arguments:
            lines.append(f"# Not written out, so set to what explore was given: {', '.join(self.arguments)}.")
        lines.append("comparison = sd.compare(")
        lines += [textwrap.indent(f"{argument},", "    ") for argument in arguments]
        onto = which = ""
        if indices:
            onto = f", onto={indices}"
            which = f", which={indices}"
        lines += [")", f"sd.plots.phase(comparison{onto})"]
        if panel == "V":
            lines.append("sd.plots.lyapunov(comparison)")
        elif panel == "coordinates":
            lines.append(f"sd.plots.coordinates(comparison{which})")
        else:
            lines.append(f"sd.plots.curve(comparison, {quoted(panel)})")
        return PythonCode("\n".join(lines))


def _keywords(values: Mapping[str, object]) -> str:
    return ", ".join(f"{name}={value!r}" for name, value in values.items())


def quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)


def _call(name: str, make: Callable[..., Method], method: Method) -> str | None:
    """The call of `make` that gives this very method, if there is one with plain arguments."""
    wanted = inspect.signature(make).parameters
    given = {}
    for key, value in method.parameters.items():
        if isinstance(value, Data) and value.size <= _MOST_ENTRIES:
            value = value.tolist()
        elif not isinstance(value, float | int | str | None):
            return None
        if key in wanted and repr(value) != repr(wanted[key].default):
            given[key] = value
    with contextlib.suppress(Exception):  # a constructor of the user's may want anything
        if eqx.tree_equal(make(**given), method):
            return f"{name}({_keywords(given)})"
    return None
