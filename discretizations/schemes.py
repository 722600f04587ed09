"""What a scheme is: one step, written so that it runs on any kind of point."""

import contextlib
import dataclasses
import inspect
from collections.abc import Callable, Mapping

from jax import Array

from discretizations.keys import SEED, key_at
from dynamics.engine import Number
from dynamics.forms.conventions import PRIMAL_DUAL, SHADOW
from dynamics.forms.form import Form, Updates
from dynamics.forms.opaque import RANDOM, NotLinear, refuse
from dynamics.forms.overrides import defines, is_users, placeholder
from dynamics.forms.parameters import Schedule
from dynamics.forms.protocols import P, Point
from dynamics.forms.reading import Inputs, call, on_symbols, signature
from dynamics.forms.replay import confirm
from dynamics.forms.symbols import Vector
from dynamics.forms.variables import ANCHOR, KEY, Var
from dynamics.method import Method, once_per_structure
from dynamics.runs.states import Known

_OFFERED = ("k", "t", KEY, "C")


class Scheme(Method):
    """An iteration. Subclass it, give it fields, and write its `step`.

    `step(self, A, B, ...)` names the points that the scheme holds, and returns a dict of their new values,
    or just the new x. A name ending in `_prev` is kept up to date for you. The names x, y = λB(x) and
    z = x + y have those meanings, and start from x0; `start(self, A, B, x, ...)` returns the first value
    of any other. λ is the field `lam`, or 1 without one, and a step takes the time `h`, or 1.

    A step may also ask for its index `k`, the time `t` = t0 + k·h, the start `x0`, and a third operator `C`.
    It does not return those; one that `start` returns is a point of its own.

    `key` is a fresh JAX key at each step, from the run's `seed`, and `start` may ask for one too. A step that
    returns `key` holds it as its own point, as raw key data. A random step has no formula and no proof.

    `answer(self, A, B, ...)` returns x from the points that it names; x, y and z then mean nothing special.

    A step that uses only +, −, multiplication by a scalar, `B(x)` and resolvents also prints as a formula,
    and can be certified. A step that begins `(self, g, f_star, K, u, v, ...)` runs on a `Saddle`.

    A field that is annotated `float` may be given a function of t. A changed global variable or helper
    function is seen, and compiles anew; an earlier result keeps its own. Without `answer`, a step that gives
    x, y or z another meaning is refused.
    """

    @placeholder
    def step(self, *args: Callable[[P], P], **points: P) -> Point | Mapping[str, Point]:
        raise NotImplementedError(f"{self.name} has no step; define step(self, A, B, x, ...).")

    @placeholder
    def start(self, *args: Callable[[P], P], **points: P) -> Mapping[str, Point | Number]:
        """Override to give the first values of points other than x, y and z."""
        return {}

    @once_per_structure
    def _read_code(self) -> Form:
        convention, names = signature(self, "step")
        form = Form(
            self,
            indexed=True,
            convention=convention,
            vectors=tuple(n for n, v in self.parameters.items() if isinstance(v, Schedule) and v.is_vector),
            moving=next((name for name in "zx" if Var(name, shift=-1) in names), None),
            own_start=defines(type(self), "start"),
            is_users=is_users(type(self)),
        )
        asked = [name for name in names if name in _OFFERED and Var(name, shift=-1) not in names]
        if asked:  # one that `start` returns is a point of its own
            started = _started(form)
            asked = [name for name in asked if name not in started]
        points = tuple(Var.read(name) for name in names if name not in asked)
        form = dataclasses.replace(form, points=points, asked=tuple(asked))
        try:
            return dataclasses.replace(form, updates=_updates(form))
        except NotLinear as why:
            return dataclasses.replace(form, opaque=str(why))

    def _exercise(self, form: Form, given: Inputs[Array]) -> None:
        self._advance(form, given)

    def _advance(self, form: Form, given: Inputs[P]) -> dict[str, P]:
        held = given.points
        new = returned(form, given)
        for var in map(Var.read, held):
            if var.shift < 0 and var.later() not in held:
                raise ValueError(f"{self.name}.step takes {var}, so it must take {var.later()} too.")
        fixed = {ANCHOR, SEED} - set(new)
        expected = [name for name in held if Var.read(name).shift >= 0 and name not in fixed]
        if set(new) != set(expected) or any(v is None or isinstance(v, tuple) for v in new.values()):
            wanted = ", ".join(f"{name}=..." for name in expected)
            raise ValueError(f"{self.name}.step must return dict({wanted}); names in _prev are set for you.")
        if "lam" in form.varying:
            return form.convention.rescaled(new, form.at(given.t + form.h).scale / form.at(given.t).scale)
        return new


def advance(scheme: Form, given: Inputs[P]) -> dict[str, P]:
    """The points that one step computes, on any kind of point."""
    assert isinstance(scheme.method, Scheme)
    return scheme.method._advance(scheme, given)


def returned(scheme: Form, given: Inputs[P]) -> dict[str, P]:
    """What a scheme's `step` returns, by name, and unchecked."""
    assert isinstance(scheme.method, Scheme)
    points = dict(given.points)
    if KEY in scheme.asked and KEY not in points:
        if SEED not in points:  # they are symbols
            refuse(RANDOM)
        points[KEY] = key_at(points[SEED], given.k)  # type: ignore[arg-type, assignment]
    try:
        new = call(scheme.at(given.t), type(scheme.method).step, given._replace(points=points))
    except TypeError as error:
        functions = [name for name, value in scheme.method.parameters.items() if inspect.isfunction(value)]
        if functions and "'function'" in str(error):
            error.add_note(f"For a number that varies with t, annotate the field: {functions[0]}: float")
        raise
    if isinstance(new, dict):
        return new
    main = next(name for name in ("x", "z", *given.points) if name in given.points)
    return {main: new}  # type: ignore[dict-item]


def shifted(new: Mapping[str, P], held: Mapping[str, P]) -> dict[str, P]:
    """All that is held after a step, given the points that it computed."""
    after = {}
    for name in held:
        var = Var.read(name)
        if name in new:
            after[name] = new[name]
        elif var.shift < 0:
            after[name] = held[var.later()]
        else:
            after[name] = held[name]
    return after


def _started(scheme: Form) -> set[str]:
    """The names that `start` returns. If it does not run on symbols, only a run will tell them."""

    def names(symbols: Form, given: Inputs[Vector]) -> set[str]:
        assert isinstance(symbols.method, Scheme)
        points = {name: Vector.of(Var(name)) for name in (*SHADOW.points, *PRIMAL_DUAL.points)}
        start = Known(given.operators, symbols.scale, points, given.t)
        return set(symbols.method._start(symbols, given.operators, start))

    with contextlib.suppress(NotLinear):
        return on_symbols(scheme, f"The start of {scheme.name}", names)
    return set()


def _updates(scheme: Form) -> Updates:
    """One step on symbols, if that is the step that runs on arrays; or `NotLinear`."""
    what = f"The step of {scheme.name}"
    new = on_symbols(scheme, what, advance)
    if not all(isinstance(point, Vector) for point in new.values()):
        raise NotLinear(f"{what} is not linear in its points: it returns a constant.")
    confirm(scheme, what, advance, new)
    return Updates(new)
