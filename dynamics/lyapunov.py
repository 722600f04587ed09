"""Lyapunov quantities along a run, and their values along a flow."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from dynamics.engine.rows import map_rows, take
from dynamics.engine.shaking import displaced, shaken
from dynamics.engine.solves import norm
from dynamics.fields import Field
from dynamics.flows import Flow
from dynamics.operators.base import Operator
from dynamics.runs.results import Run
from dynamics.runs.states import State, state_of

Points = dict[str, Array]
_SHAKES = 8
_MARGIN = 3  # a few shakes find the usual error, and not the worst


class NoLyapunov(ValueError):
    """There is no quantity to compute: no theorem covers the method, or no solution was found."""


@dataclass(frozen=True, repr=False, eq=False)
class Lyapunov:
    """A Lyapunov quantity V along a run, and the inequality that it should obey.

    - `t`, `values`: V at each saved row. `terms`: its parts, by name.
    - `slack`: how much room the inequality has; negative where it is violated. A flow has one entry for
      each row, and a scheme one for the step from each row but the last.
    - `dissipation`: the terms by which V must fall, laid out as `slack` is.
    - `allowance`: an estimate of how negative round-off and the solver's error alone could make `slack`.
    - `violations`: the rows where `slack` is below that, or from which V rises.
    - `lemma_slack`: for shadow DR, the room in the paper's lemma, which holds for every λ.
    - `solution`: the x̄ that V measures from. `floor`: the size of V at round-off.
    """

    name: str
    inequality: str
    t: np.ndarray
    values: np.ndarray
    terms: dict[str, np.ndarray]
    slack: np.ndarray
    dissipation: dict[str, np.ndarray]
    allowance: np.ndarray
    violations: np.ndarray
    solution: np.ndarray
    floor: float
    lemma_slack: np.ndarray | None = None

    @property
    def holds(self) -> bool:
        """Whether the inequality holds along this run, up to `allowance`. It is observed, not proved."""
        return not len(self.violations)

    @property
    def first_violation(self) -> int | None:
        """The first row at which it fails, or None. With every step saved, that is the index k."""
        return None if self.holds else int(self.violations[0])

    @property
    def _verdict(self) -> str:
        return "holds" if self.holds else f"fails first at t = {self.t[self.violations[0]]:g}"

    def __repr__(self) -> str:
        return (
            f"{self.name}: V = {' + '.join(self.terms)} goes from {self.values[0]:.3g} "
            f"to {self.values[-1]:.3g}\n"
            f"  {self.inequality}: {self._verdict} on this run"
        )


def named(terms: Any, name: str) -> dict[str, Any]:
    """A number, or a dict of them, as a dict whose keys keep their order under JAX."""
    terms = terms if isinstance(terms, dict) else {name: terms}
    if any(jnp.ndim(term) for term in terms.values()):
        raise ValueError(
            f"Each term of the {name} must be one number; sum it over the entries, with jnp.sum."
        )
    return {f"{i:03}{label}": jnp.asarray(term, float) for i, (label, term) in enumerate(terms.items())}


def measure(V: Callable[[State, State], PyTree], s: State, solution: Points) -> dict[str, PyTree]:
    """The terms of V at a state, their sum, and the size of the state."""
    terms = named(V(s, State(s.A, s.B, s.lam, solution)), "V")
    return dict(terms=terms, value=sum(terms.values()), size=norm(s.x) + norm(s.y))


def flow_row(A: Operator, B: Operator, flow: Flow, t: Array, held: Points, solution: Points) -> PyTree:
    """V and its inequality at one point of a flow, with the velocity taken from the field."""
    velocity = Field(flow, A, B)(t, held)

    def along(read: Any) -> Any:
        return jax.jvp(read, (t, held), (1.0, velocity))[1]

    def bar(s: State) -> State:
        return State(s.A, s.B, s.lam, solution)

    def V(t: Any, held: Any) -> Any:
        s = state_of(A, B, flow, held, t)
        return sum(named(flow._at(t).lyapunov(s, bar(s)), "V").values())

    s = state_of(A, B, flow, held, t)
    s._rules = s._rules | {
        f"d{name}": lambda _, name=name: along(lambda t, held: getattr(state_of(A, B, flow, held, t), name))
        for name in "xyz"
    }
    dissipation = named(flow._at(t).dissipation(s, bar(s)), "dissipation")
    slack = -along(V) / 2 - sum(dissipation.values())
    return measure(flow._at(t).lyapunov, s, solution) | dict(slack=slack, dissipation=dissipation)


def _shaken_row(read: Callable[..., PyTree], fixed: PyTree, solution: Points, row: PyTree) -> PyTree:
    t, points, reach, doubt, shake = row
    moved = displaced(points, reach, shake), displaced(solution, doubt, -shake)
    return shaken(lambda moved: read(*fixed, t, *moved), moved, shake)


def _bend(A: Operator, B: Operator, flow: Flow, dt: float, row: tuple[Array, Points]) -> Array:
    """How much the velocity changes in one of Euler's steps."""
    (t, held), field = row, Field(flow, A, B)
    velocity = field(t, held)
    later = field(t + dt, {name: held[name] + dt * velocity[name] for name in held})
    return jnp.stack([norm(later[name] - velocity[name]) for name in held]).sum()


def _solver_error(result: Run) -> tuple[np.ndarray, np.ndarray]:
    """For a flow: the error of one step near each row, and that gathered on the way to a neighbour."""
    t, settings = np.asarray(result.t), result.settings
    gaps = np.maximum(np.diff(t, prepend=t[0]), np.diff(t, append=t[-1]))
    if dt := settings.get("dt"):  # no tolerance was kept, so allow what a solver of order one would lose
        fixed = (result.problem.A, result.problem.B, result.method, float(dt))
        return 0 * t, np.maximum(gaps, dt) * np.nan_to_num(map_rows(_bend, fixed, (t, result.states)))
    size = sum(np.abs(rows).reshape(len(t), -1).max(1) for rows in result.states.values())
    local = settings.get("atol", 1e-11) + settings.get("rtol", 1e-11) * size
    steps = result.stats["steps"] * gaps / (t[-1] - t[0] or 1.0)
    return local * (t > t[0]), (30 + 3 * steps) * local


def judge(
    result: Run,
    inequality: str,
    read: Callable[..., PyTree],
    fixed: PyTree,
    points: PyTree,
    reference: tuple[Points, float],
    may_rise: bool,
) -> Lyapunov:
    """Decide where the inequality fails by more than numerical error.

    `read(*fixed, t, points, solution)` gives V and the slack at one row. Their errors are estimated by
    reading again, with the points moved as far as they are in doubt, and with other round-off inside V.
    """
    t, (solution, error), steps = np.asarray(result.t), reference, not isinstance(result.method, Flow)
    everywhere = np.arange(len(t))

    def read_at(at: np.ndarray | slice, reach: np.ndarray, doubt: np.ndarray, shake: int) -> PyTree:
        rows = take((t, points, reach, doubt, np.full(len(t), float(shake))), at)
        return map_rows(_shaken_row, (read, fixed, solution), rows)

    rows = read_at(slice(None), 0 * t, 0 * t, 0)
    values, slack = rows["value"], rows["slack"]
    size = rows["size"] + sum(np.linalg.norm(solution[name]) for name in "xy")
    stiffness = 1 + float(np.max(result.lam)) * (result.problem.B.lipschitz or 0.0)
    drift = 2e-14 * stiffness * size + 1e-15 * size[0]  # a point's own round-off, and that of the data
    if steps:
        gaps = np.diff(t, append=t[-1]) / result.method._h
        local, gathered = 0 * t, drift * gaps / 100
    else:
        local, gathered = _solver_error(result)

    def noise(name: str, reach: np.ndarray, wanted: Callable[[np.ndarray, int], np.ndarray]) -> np.ndarray:
        """The error of a quantity, from more and more shakes at the rows that still need them."""
        found = np.full(len(t), 1e-300)
        for shake in range(1, _SHAKES + 1):
            if len(at := everywhere[wanted(found, shake)]):
                # V may be infinite next to the run, as an indicator is. Then only its round-off can be had.
                for scale in (1, 0):
                    again = read_at(at, scale * reach, scale * (drift + 2 * error), shake)[name]
                    change = _MARGIN * np.abs(again - rows[name][at])
                    found[at] = np.maximum(found[at], np.nan_to_num(change, posinf=0))
                    if not len(at := at[~np.isfinite(change)]):
                        break
        return found

    def rises(noise: np.ndarray) -> np.ndarray:
        return np.append(~(np.diff(values) <= noise[:-1] + noise[1:]), False)

    with np.errstate(invalid="ignore", over="ignore"):
        allowance = noise("slack", drift + local, lambda found, shake: (slack < -found) | (shake <= 2))
        failed = ~(slack >= -allowance)
        if not may_rise:
            ends = noise("value", drift + gathered, lambda found, _: rises(found) | np.roll(rises(found), 1))
            failed |= rises(ends)
    end = -1 if steps else None

    def plain(terms: dict[str, np.ndarray], end: int | None = None) -> dict[str, np.ndarray]:
        return {label[3:]: values[:end] for label, values in terms.items()}

    return Lyapunov(
        result.method.name,
        inequality,
        t,
        values,
        plain(rows["terms"]),
        slack[:end],
        plain(rows["dissipation"], end),
        allowance[:end],
        np.flatnonzero(failed[:end]),
        np.asarray(solution["x"]),
        float((4e-16 * max(size[0], np.nanmin(size)) + error) ** 2),
        rows["lemma"][:end] if "lemma" in rows else None,
    )
