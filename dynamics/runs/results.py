"""The one type that flows and schemes return."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import numpy as np

from dynamics.engine import checks, foreign
from dynamics.engine.rows import map_rows, take
from dynamics.engine.solves import EPS
from dynamics.engine.staging import is_eager, is_traced, join, split
from dynamics.formulas.descriptions import short
from dynamics.operators.base import INNER_SOLVE_REMEDY
from dynamics.operators.calculus import blocks_of
from dynamics.runs import cautions, status
from dynamics.runs.states import State, state_of

COLUMNS = ("x", "y", "z", "feasible", "residual", "lam")


def _column(name: str, meaning: str) -> Any:
    return property(lambda self: self._column(name), doc=meaning)


@jax.tree_util.register_pytree_node_class
class Run:
    """A run of a flow or a scheme. Time is the leading axis of every array, and row 0 is the start.

    - `t`: the times; for a scheme, k·h.
    - `status`: how the run ended; see `Status`.
    - `stats`: a dict of counts: `steps`, evaluations of `B`, `resolvent_A` and `resolvent_B` (or of `K`,
      `K_adjoint`, `resolvent_g` and `resolvent_f_star`). It counts what the method needs, and leaves out
      the stopping test and the arrays computed when first read.
    - `problem`, `method`: what made it.
    - `settings`: the options of the run, such as its tolerances.
    - `states`: the points that the method itself holds, by name.
    - `recorded`, `recorded_t`: the values of `record=`, and their times.
    """

    x = _column("x", "The shadow point.")
    y = _column("y", "y ∈ λB(x).")
    z = _column("z", "x + y; for a scheme that looks back at y, as shadow DR does, x[k] + y[k−1].")
    feasible = _column("feasible", "J_λA(x − y), which lies in the constraint set even where x does not.")
    residual = _column("residual", "‖x − feasible‖/λ, which is 0 exactly at a solution.")
    lam = _column("lam", "The step λ at each row.")

    u = property(lambda self: self._half(0), doc="On a `Saddle`, the primal point.")
    v = property(lambda self: self._half(1), doc="On a `Saddle`, the dual point.")

    # Set by the front door, which alone knows of files and figures.
    to_csv: ClassVar[Callable[..., None]]
    plot: ClassVar[Callable[..., Any]]

    def _half(self, index: int) -> Any:
        if (shapes := self.problem._halves) is None:
            raise AttributeError("A result has u and v only on a Saddle; use x.")
        return self.states["uv"[index]] if "Ku" in self.states else blocks_of(self.x, shapes)[index]

    def __init__(self, problem: Any, method: Any, t: Any, states: dict[str, Any], code: Any, stats: Any):
        self.problem, self.method, self.t, self.states, self.stats = problem, method, t, states, stats
        self.status = status.decode(code)
        self.recorded: Any = None
        self.recorded_t: Any = None
        self._work: Any = None  # evaluations up to each row, where steps differ in cost
        self._limit = -1.0  # the size at which a scheme counts as diverged, once known
        self.settings: dict[str, Any] = {}
        self._columns = {name: states[name] for name in COLUMNS if name in states}
        self._probe: Any = None
        self._lyapunov: Any = None  # once computed; or the reason why there is none

    def _column(self, name: str) -> Any:
        if name not in self._columns:
            if name == "z" and {"x", "y"} <= set(self._columns):
                return State(None, None, None, self.states | self._columns, lagged=self.method._lagged).z
            group = ("x", "y", "z", "lam") if name in ("x", "y", "z", "lam") else ("feasible", "residual")
            if self._probe is not None and not np.array_equal(self._probe, self._sample(), equal_nan=True):
                raise RuntimeError(
                    f".{name} is computed when first read, and a NumPy function of the problem now gives "
                    "other values than during the run. Read it before changing what the function uses."
                )
            self._columns |= self._compute(tuple(n for n in group if n not in self._columns), slice(None))
        return self._columns[name]

    def _compute(self, names: tuple[str, ...], rows: slice) -> dict[str, Any]:
        fixed = (self.problem.A, self.problem.B, self.method, names)
        with foreign.host_errors():
            return map_rows(_read, fixed, take((self.t, self.states), rows))

    def _sample(self) -> Any:
        """The columns at both ends. A projection could hide a change from `feasible` alone."""
        ends = self._compute(("x", "y", "feasible"), slice(None, None, max(1, len(self.t) - 1)))
        return np.stack(list(ends.values()))

    def _closed(self, **settings: Any) -> "Run":
        """Note the settings, and say what the caller must not miss."""
        if not is_eager():
            return self
        self.settings, tol = settings, settings["tol"]
        if len(self.t) == 1 and not all(np.isfinite(rows).all() for rows in self.states.values()):
            raise ValueError(
                "The start cannot be used: B, or its resolvent, is not finite there. Choose another x0 or z0."
            )
        if self.status == "inner_solve_failed":
            checks.warn(
                f"{self.method.name} stopped at t = {self.t[-1]:g}: an inner solve failed. "
                f"{INNER_SOLVE_REMEDY}"
            )
        if self.status == "max_steps" and tol is not None:
            cautions.own_operators(self.method)
        if self.status == "converged":
            last = self._compute(("x", "lam"), slice(-1, None))
            noise = EPS * np.abs(last["x"]).max() / last["lam"][0]
            if noise > max(100 * tol, 1e-9):
                checks.warn(
                    f"tol={tol:g} was met only through round-off: at this λ and size of x, float64 cannot "
                    f"show a residual below {noise:.0e}. Use a larger lam, or rescale the problem."
                )
        if foreign.is_hosted((self.problem.A, self.problem.B)):
            sample = self._sample()  # a stochastic operator has no one value to compare with later
            self._probe = sample if np.array_equal(sample, self._sample(), equal_nan=True) else None
        return self

    def __repr__(self) -> str:
        if is_traced(self.t) or not isinstance(self.status, status.Status):
            return f"Result of {self.method.name} under a JAX transformation"
        parts, notes = [], []
        for name, text in dict(x=lambda v: f"x = {short(v)}", residual="residual {:.3g}".format).items():
            try:
                parts.append(text(getattr(self, name)[-1]))
            except Exception as error:  # a column is computed when first read, and the run stands without it
                notes.append(f"It has no {name}: computing it failed ({cause(error)}).")
        ending = (
            f"{self.method._title}: {self.status} at t = {self.t[-1]:g} after {self.stats['steps']:,} steps"
        )
        return "\n  ".join([ending, ", ".join([*parts, f"{len(self.t):,} rows saved"]), *notes])

    def tree_flatten(self) -> tuple[Any, Any]:
        # Once batched, the columns could no longer be computed, so they all go along.
        columns = {name: self._column(name) for name in COLUMNS}
        numbers, rest = split((self.problem, self.method))
        code = self._code if hasattr(self, "_code") else status.encode(self.status)
        return (numbers, self.t, self.states, code, self.stats, columns, self.recorded, self.recorded_t), rest

    @classmethod
    def tree_unflatten(cls, rest: Any, children: Any) -> "Run":
        numbers, t, states, code, stats, columns, recorded, recorded_t = children
        problem, method = join(numbers, rest)
        result = cls(problem, method, t, states, code if hasattr(code, "dtype") else 0, stats)
        result._columns, result.recorded, result.recorded_t = dict(columns), recorded, recorded_t
        vars(result)["_code"] = code
        return result


def cause(error: Exception) -> str:
    """An exception in one line, for a note."""
    return ": ".join([type(error).__name__, *str(error).strip().splitlines()[:1]]).rstrip(".")


def _read(A: Any, B: Any, method: Any, names: tuple[str, ...], row: Any) -> dict[str, Any]:
    s = state_of(A, B, method, row[1], row[0])
    return {name: jax.numpy.asarray(getattr(s, name), float) for name in names}
