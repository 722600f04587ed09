"""One moment of a run."""

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cached_property
from typing import Generic

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dynamics.engine import ArrayLike, Number, Points, T, norm
from dynamics.forms.conventions import SHADOW
from dynamics.forms.form import Form
from dynamics.forms.protocols import Acts, P
from dynamics.forms.variables import KEY, Var
from dynamics.operators.counted import Counted, Tally
from dynamics.problems.problem import Problem
from dynamics.runs.own_answers import answer, needs_answer

RESUMED = "resumed"  # a key among the points of a start: they are all that an earlier run held
Velocities = Callable[[Number, Points], Points]  # the velocity of the held points, at a time


class Known(Generic[P]):
    """Some held points, of any kind, and the others that follow from them and the operators."""

    A: Acts[P]
    B: Acts[P]

    def __init__(
        self,
        operators: Mapping[str, Acts[P]],
        lam: Number,
        held: Mapping[str, P],
        t: Number = 0.0,
        lagged: bool = False,
    ):
        self.lam = lam
        self.t = t
        self._operators = operators
        self._held = held
        self._lagged = lagged
        self.__dict__.update(operators)
        self.__dict__.update(held)  # a point that is held is never computed

    def __getattr__(self, name: str) -> P:
        if name.startswith("_"):
            raise AttributeError(name)
        known = ", ".join(dict.fromkeys([*self._held, *SHADOW.points, "feasible", "residual", "t"]))
        if Var.read(name, SHADOW.points).order:
            known += ". For a velocity that is not among them, write out the equation's right side"
        raise AttributeError(f"The state has no {name!r}; use one of its attributes: {known}")

    @cached_property
    def x(self) -> P:
        return self.B.resolvent(self._held["z"], self.lam)

    @cached_property
    def y(self) -> P:
        if "z" in self._held:
            return self.z - self.x
        return self.lam * self.B(self.x)

    @cached_property
    def z(self) -> P:
        if self._lagged:
            return self.x + self.y_prev
        return self.x + self.y

    @cached_property
    def feasible(self) -> P:
        pulled = self.x - self.y
        if "C" in self._operators:
            pulled = pulled - self.lam * self._operators["C"](self.x)
        return self.A.resolvent(pulled, self.lam)

    @cached_property
    def x0(self) -> P:
        """The start, for a method that holds it; and at the start, for any."""
        return self.x

    @cached_property
    def x_prev(self) -> P:
        return self.x

    @cached_property
    def y_prev(self) -> P:
        if "x_prev" in self._held:
            return self.lam * self.B(self.x_prev)
        return self.y

    @cached_property
    def z_prev(self) -> P:
        if "x_prev" in self._held:
            return self.x_prev + self.y_prev
        return self.z


class State(Known[Array]):
    """The arrays that a method holds at time `t`, and whatever follows from them.

    Always there: `x`, `y`, `z`, `feasible`, `residual`, `lam`, `t`, and the operators `A`, `B` and `C`, each
    with a call, `resolvent`, `value` and `lipschitz`. A point that the method holds is there by its name, as
    `x_prev` or a second-order flow's `dx`. In a flow's `dissipation`, so are `dx`, `dy` and `dz`.
    """

    A: Counted
    B: Counted
    C: Counted

    def __init__(
        self,
        problem: Problem,
        tally: Tally,
        lam: Number,
        held: Mapping[str, Array],
        t: Number = 0.0,
        lagged: bool = False,
    ):
        self._problem = problem
        self.__dict__.update(problem.operands(SHADOW, tally))  # with 0 for any that it lacks
        super().__init__({name: getattr(self, name) for name in problem.operators}, lam, held, t, lagged)

    def __getattr__(self, name: str) -> Array:
        if not name.startswith("_") and name in self._problem.part_shapes:
            return self._problem.parts(self.x)[name]
        return super().__getattr__(name)

    @cached_property
    def x(self) -> Array:
        if "z" in self._held:
            return super().x
        return self._problem.joined(dict(self._held))

    @cached_property
    def y(self) -> Array:
        if "z" not in self._held and not self._problem.B.single_valued:
            raise ValueError(
                f"B = {self._problem.B} is set-valued, so x0 does not fix y ∈ λB(x). Give z0= instead; "
                "or, for a method that evaluates B, swap A and B."
            )
        return super().y

    @cached_property
    def residual(self) -> Array:
        return norm(self.x - self.feasible) / self.lam


def state_of(form: Form, problem: Problem, held: Points, t: Number = 0.0) -> State:
    """A method's state at time t."""
    if needs_answer(form, problem, held):
        held = held | answer(form, problem, t, held)
    return named_state(form, problem, held, t)


def named_state(form: Form, problem: Problem, held: Points, t: Number, tally: Tally | None = None) -> State:
    """The state as the names of the held points tell it. The `tally` counts the evaluations that it takes."""
    return State(problem, tally or Tally(form.name), form.at(t).scale, held, t, form.lagged)


def as_written(s: State, held: Points) -> State:
    """The state for a method's author: its y and z are the held ones, whatever they mean."""
    vars(s).update({name: point for name, point in held.items() if name != "x"})
    return s


def resumed(held: Mapping[str, T]) -> dict[str, T | np.ndarray]:
    """A start from all that an earlier run of a flow held."""
    return {**held, RESUMED: np.zeros(())}


def derivative(
    var: Var, state_at: Callable[[Number, Points], Known[Array]], field: Velocities, t: Number, held: Points
) -> Array:
    """A derivative in time, of any order, of a point of the state."""
    if var in held or not var.order:
        return getattr(state_at(t, held), var)
    lower = functools.partial(derivative, var.derivative(-1), state_at, field)
    return jax.jvp(lower, (t, held), (1.0, field(t, held)))[1]


class Moving(State):
    """A state of a flow, which also has the derivatives of its points, such as dx, dy and dz."""

    def __init__(self, flow: Form, problem: Problem, held: Points, t: Number, field: Velocities):
        def state_at(t: Number, held: Points) -> State:
            return as_written(state_of(flow, problem, held, t), held)

        vars(self).update(vars(state_at(t, held)))
        self._names = [*held, *SHADOW.points, *problem.part_shapes]
        self._derivative = lambda var: derivative(var, state_at, field, t, held)

    def __getattr__(self, name: str) -> Array:
        if not name.startswith("_") and (var := Var.read(name, self._names)).order:
            return self._derivative(var)
        return super().__getattr__(name)


def first_values(
    form: Form,
    operators: Mapping[str, Acts[P]],
    given: Known[P],
    names: Iterable[str],
    optional: Iterable[str],
) -> dict[str, P]:
    """The points that a method holds at first, from its `start` or the `given` start of the run.

    Those that are `optional` are held only if `start` returns them.
    """
    own = form.method._start(form, operators, given)  # type: ignore[attr-defined]

    def first(var: Var) -> P:
        if var in own:
            return own[var]
        if var.name not in own and hasattr(given, var):
            return getattr(given, var)
        if var.shift < 0:
            return first(var.later())
        raise ValueError(f"{form.name} holds {var!r}, which has no first value; return it from start.")

    held = [*names, *(name for name in optional if name in own)]
    return {str(name): first(Var.read(name)) for name in held}


def real_point(form: Form, name: str, value: ArrayLike) -> Array:
    """A point that a method holds, as an array of its own type. A list of points becomes its rows."""
    point = jnp.asarray(value)
    if jnp.issubdtype(point.dtype, jax.dtypes.prng_key):
        if name == KEY and point.dtype == jax.random.key(0).dtype:  # JAX reads its data as the same key
            return jax.random.key_data(point)
        raise TypeError(f"{form.name} holds {name}, a typed key; hold jax.random.key_data({name}) instead.")
    if jnp.iscomplexobj(point):
        raise TypeError(f"{form.name} holds {name}, which is complex; hold its real and imaginary parts.")
    if jnp.issubdtype(point.dtype, jnp.floating):
        return point.astype(float)
    return point


@contextlib.contextmanager
def naming_shapes(form: Form, held: Mapping[str, Array]) -> Iterator[None]:
    """Turn JAX's complaint of shapes into one that names the method and its points."""
    try:
        yield
    except TypeError as error:
        if "shape" not in str(error):
            raise
        shapes = ", ".join(f"{name} has shape {point.shape}" for name, point in held.items())
        raise TypeError(
            f"{form.name} combines points whose shapes do not fit ({error}): {shapes}."
        ) from error
