"""The one type that flows and schemes return.

A run keeps the points that its method held. Its *columns*, such as x and the residual, follow from those.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dynamics.engine import Points, Rest, foreign, is_traced, join, split
from dynamics.engine.rows import map_rows, take
from dynamics.forms.descriptions import short
from dynamics.forms.form import AnyMethod, form_of, has_answer
from dynamics.problems.inclusions import Inclusion, problem_of
from dynamics.runs import cautions, status, stopping
from dynamics.runs.binding import Binding, Pins
from dynamics.runs.lyapunov_values import Lyapunov
from dynamics.runs.status import Code, Status, Statuses

COLUMNS = ("x", "y", "z", "feasible", "residual", "lam")
# Columns are computed in two groups, so that the points do not wait for a resolvent, or fail with it.
_OF_POINT = ("x", "y", "z", "lam")
_OF_RESIDUAL = ("feasible", "residual", "resolution")
Rows = dict[str, np.ndarray]
Used = Mapping[str, Any]  # the options that a run used, as in `Run.settings`
Recorded = np.ndarray | Rows


class Repeatable(Protocol):
    """What can integrate a flow again."""

    def error(self, run: "Run") -> float: ...


@dataclass(eq=False)
class Ledger:
    """What drivers and files keep with a run, beyond what users read."""

    pins: Pins = field(default_factory=dict)
    text: str | None = None  # how a user's method read when it ran
    columns: Rows = field(default_factory=dict)  # those known so far
    sample: np.ndarray | None = None  # of what the problem's NumPy functions gave, to notice a change
    work: np.ndarray | None = None  # evaluations up to each saved time: a flow's, or those in inner loops
    setup: int | None = None  # a scheme's evaluations before its first step
    free: Sequence[str] = ()  # the stats that count uses of Zero(), which `work` and `setup` leave out
    limit: float = -1.0  # the size at which a scheme counts as diverged, once known
    energy: Lyapunov | str | None = None  # from a file: its Lyapunov quantity, or why it has none
    earlier: Sequence[tuple[float, Used]] = ()  # each time at which it went on with new settings, and the old
    legs: Repeatable | None = None  # for a flow that can be integrated again


@jax.tree_util.register_pytree_node_class
class Run:
    """A run of a flow or a scheme. Time is the leading axis of every array, and row 0 is the start.

    - `t`: the times; for a scheme, t0 + k·h.
    - `status`: how the run ended; see `Status`.
    - `stats`: a dict of counts: `steps`, evaluations of `B`, `resolvent_A` and `resolvent_B` (or of `K`,
      `K_adjoint`, `resolvent_g` and `resolvent_f_star`), and of `C` for a method that takes it. It counts
      what the method needs, and leaves out the stopping test and the arrays computed when first read.
    - `problem`, `method`: what made it.
    - `settings`: the options of the run, such as its tolerances; if it was continued, of its last part.
    - `states`: the points that the method itself holds, by name.
    - `recorded`, `recorded_t`: the values of `record=`, and their times.

    A flow counts evaluations only with an explicit Runge–Kutta solver and no inner solve.

    V, its solution, the outlines of sets and columns such as the residual are computed only when they are
    needed. If one fails, the rest still comes out: a table has a note, a figure leaves it out, and writing a
    file warns and has `nan` for it. To see the full error, call `lyapunov` or read the column.

    A result survives `copy.deepcopy` and cloudpickle, and plain `pickle` if your functions do. Unpickled, it
    traces them again when it must, and raises if they now compute anything else. To keep it for long, use
    `save`. Runs may go on in several threads at once.
    """

    def __init__(
        self,
        problem: Inclusion,
        method: AnyMethod,
        t: np.ndarray,
        states: Rows,
        code: Code,
        stats: dict[str, int],
        *,
        settings: Used | None = None,
        recorded: Recorded | None = None,
        recorded_t: np.ndarray | None = None,
        ledger: Ledger | None = None,
    ):
        self.problem = problem
        self.method = method
        self.t = t
        self.states = states
        self.stats = stats
        self.settings = dict(settings or {})
        self.recorded = recorded
        self.recorded_t = recorded_t
        self._code = code
        self._ledger = ledger or Ledger()
        if not has_answer(method):  # or else a held x or y may mean anything
            held = {name: states[name] for name in COLUMNS if name in states}
            self._ledger.columns = held | self._ledger.columns

    @classmethod
    def of(cls, run: "Run") -> Self:
        """The same run, as one of this class."""
        new = cls.__new__(cls)
        new.__dict__.update(run.__dict__)
        return new

    @property
    def status(self) -> Status | Statuses:
        return status.decode(self._code)

    @property
    def x(self) -> np.ndarray:
        """The shadow point."""
        return self._column("x")

    @property
    def y(self) -> np.ndarray:
        """y ∈ λB(x)."""
        return self._column("y")

    @property
    def z(self) -> np.ndarray:
        """x + y; for a scheme that looks back at y, as shadow DR does, x[k] + y[k−1]."""
        return self._column("z")

    @property
    def feasible(self) -> np.ndarray:
        """J_λA(x − y), or J_λA(x − y − λC(x)), which lies in the constraint set even where x does not."""
        return self._column("feasible")

    @property
    def residual(self) -> np.ndarray:
        """‖x − feasible‖/λ, which is 0 exactly at a solution. It warns if it is lost in round-off."""
        return self._column("residual")

    @property
    def lam(self) -> np.ndarray:
        """The step λ at each row: 1 for a method without one, and √(τσ) for a primal-dual one."""
        return self._column("lam")

    @property
    def u(self) -> np.ndarray:
        """On a `Saddle`, the primal point."""
        return self._part("u")

    @property
    def v(self) -> np.ndarray:
        """On a `Saddle`, the dual point."""
        return self._part("v")

    @functools.cached_property
    def error(self) -> float | None:
        """For a flow, an estimate of the largest error in an entry of x, over the saved times.

        It is found when first read, by a finer run that takes a few times as long. It is None for a scheme,
        for a loaded result, and for one that a JAX transformation has made.
        """
        if self._ledger.legs is None:
            return None
        return self._ledger.legs.error(self)

    def _part(self, name: str) -> np.ndarray:
        problem = problem_of(self.problem)
        if name not in problem.part_shapes:
            raise AttributeError("A result has u and v only on a Saddle; use x.")
        if "x" in self._ledger.columns or "z" in self.states or has_answer(self.method):
            return problem.parts(self.x)[name]
        return self.states[name]  # the method holds u and v themselves

    def _column(self, name: str) -> np.ndarray:
        known = self._ledger.columns
        if name not in known:
            if name == "z" and {"x", "y"} <= set(known):  # a sum needs neither compiling nor keeping
                return known["x"] + (self.states["y_prev"] if form_of(self.method).lagged else known["y"])
            known |= self._computed_with(name)
        if name == "residual" and "resolution" in known:
            self._warn_if_lost(known["residual"], known.pop("resolution"))
        return known[name]

    def _computed_with(self, name: str) -> Rows:
        """This column, and the others of its group that are not yet known."""
        binding = binding_of(self)
        then = self._ledger.sample
        if then is not None and not np.array_equal(then, sample(binding, self), equal_nan=True):
            raise RuntimeError(
                f".{name} is computed when first read, and a NumPy function of the problem now gives "
                "other values than during the run. Read it before changing what the function uses."
            )
        group = _OF_RESIDUAL if name in _OF_RESIDUAL else _OF_POINT
        missing = tuple(other for other in group if other not in self._ledger.columns)
        return columns(binding, missing, self.t, self.states)

    def _warn_if_lost(self, residual: np.ndarray, resolution: np.ndarray) -> None:
        if is_traced(residual) or self.settings.get("tol") is not None:  # the run has judged that itself
            return
        lost = stopping.is_lost(residual, resolution, residual[0], None)
        if lost.any():
            cautions.lost_residual(f"from t = {self.t[lost.argmax()]:g}", None)

    def __repr__(self) -> str:
        if is_traced(self.t) or not isinstance(self.status, status.Status):
            return f"Result of {self.method.name} under a JAX transformation"
        parts = []
        notes = []
        for name, text in dict(x=lambda v: f"x = {short(v)}", residual="residual {:.3g}".format).items():
            try:
                parts.append(text(getattr(self, name)[-1]))
            except Exception as error:  # a column is computed when first read, and the run stands without it
                notes.append(f"It has no {name}: computing it failed ({cause(error)}).")
        title = form_of(self.method).title
        ending = f"{title}: {self.status} at t = {self.t[-1]:g} after {self.stats['steps']:,} steps"
        return "\n  ".join([ending, ", ".join([*parts, f"{len(self.t):,} rows saved"]), *notes])

    def tree_flatten(self) -> tuple[tuple[Any, ...], Rest[tuple[Inclusion, AnyMethod, Pins]]]:
        # Once batched, the columns could no longer be computed, so they all go along.
        known = {name: self._column(name) for name in COLUMNS}
        numbers, rest = split((self.problem, self.method, self._ledger.pins))
        code = self._code
        if isinstance(code, int):
            code = np.int64(code)
        return (numbers, known, self.recorded, self.recorded_t, self.t, self.states, code, self.stats), rest

    @classmethod
    def tree_unflatten(cls, rest: Rest[tuple[Inclusion, AnyMethod, Pins]], children: tuple[Any, ...]) -> Self:
        numbers, known, recorded, recorded_t, *others = children
        problem, method, pins = join(numbers, rest)
        kept = Ledger(pins, columns=known)
        return cls(problem, method, *others, recorded=recorded, recorded_t=recorded_t, ledger=kept)


def ledger(run: Run) -> Ledger:
    """What drivers and files keep with the run."""
    return run._ledger


def is_loaded(run: Run) -> bool:
    """Whether the run is from a file, and so only describes its method and problem."""
    return ledger(run).energy is not None


def saved_times(run: Run) -> np.ndarray:
    """The times of the record, if there is one, and else of the states."""
    if run.recorded_t is None:
        return np.asarray(run.t)
    return np.asarray(run.recorded_t)


def step_numbers(run: Run) -> np.ndarray:
    """A scheme's k at each of those."""
    elapsed = saved_times(run) - run.t[0]
    return np.rint(int(run.stats["steps"]) * (elapsed / (elapsed[-1] or 1.0)))


def by_part(run: Run, quantity: Callable[[Used], np.ndarray]) -> np.ndarray:
    """`quantity(settings)` at each row, under the settings of the part of the run that has that row."""
    values = quantity(run.settings)
    for end, settings in reversed(ledger(run).earlier):
        values = np.where(run.t <= end, quantity(settings), values)
    return values


def binding_of(run: Run) -> Binding:
    """The run's method on its problem, with any user's code as it was then."""
    return Binding(form_of(run.method), problem_of(run.problem), ledger(run).pins)


def columns(binding: Binding, names: tuple[str, ...], t: np.ndarray, states: Rows) -> Rows:
    """Compute these columns at each row. They are NumPy arrays, unless they are traced."""
    with foreign.host_errors():
        return cast(Rows, map_rows(_read, (binding.for_states(), names), (t, states)))


def sample(binding: Binding, run: Run) -> np.ndarray:
    """Some columns at both ends. A projection could hide a change from `feasible` alone."""
    ends = take((run.t, run.states), slice(None, None, max(1, len(run.t) - 1)))
    return np.stack(list(columns(binding, ("x", "y", "feasible"), *ends).values()))


def missing_columns(binding: Binding, t: Array, held: Points) -> Points:
    """At one row, each column that is not among the held points."""
    named = () if binding.form.convention.has_answer else held
    return _read(binding, tuple(name for name in (*_OF_POINT, *_OF_RESIDUAL) if name not in named), (t, held))


def _read(binding: Binding, names: tuple[str, ...], row: tuple[Array, Points]) -> Points:
    t, held = row
    s = binding.state(held, t)
    found = {name: jnp.asarray(getattr(s, name), float) for name in names if name != "resolution"}
    if "resolution" in names:
        found["resolution"] = stopping.resolution(s)
    return found


def cause(error: Exception) -> str:
    """An exception in one line, for a note."""
    return ": ".join([type(error).__name__, *str(error).strip().splitlines()[:1]]).rstrip(".")
