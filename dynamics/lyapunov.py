"""Lyapunov quantities along a run, and their values along a flow."""

import copy
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dynamics.fields import Field
from dynamics.solves import norm
from dynamics.states import State, state_of


class NoLyapunov(ValueError):
    """There is no quantity to compute: no theorem covers the method, or no solution was found."""


@dataclass(frozen=True, repr=False, eq=False)
class Lyapunov:
    """A Lyapunov quantity V along a run, and the inequality that it should obey.

    - `t`, `values`: V at each saved row. `terms`: its parts, by name.
    - `slack`: how much room the inequality has; negative where it is violated. A flow has one entry for
      each row, and a scheme one for the step from each row but the last.
    - `dissipation`: the terms by which V must fall, laid out as `slack` is.
    - `allowance`: how negative round-off alone could make `slack`.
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
        """Whether the inequality holds along this run, up to round-off. It is observed, not proved."""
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


def measure(V: Any, s: State, solution: dict[str, Any]) -> dict[str, Any]:
    """The terms of V at a state, and what is needed to tell how round-off moves their sum."""

    def total(solution: dict[str, Any]) -> Any:
        terms = named(V(copy.copy(s), State(s.A, s.B, s.lam, solution)), "V")
        return sum(terms.values()), terms

    size = norm(s.x) + norm(s.y)
    gradient, terms = jax.grad(total, has_aux=True)(solution)
    return dict(terms=terms, slope=sum(norm(jnp.nan_to_num(g)) for g in gradient.values()), size=size)


def flow_row(A: Any, B: Any, flow: Any, solution: dict[str, Any], row: Any) -> dict[str, Any]:
    """V and its inequality at one point of a flow, with the velocity taken from the field."""
    t, held = row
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


def judge(
    result: Any,
    inequality: str,
    rows: dict[str, Any],
    solution: Any,
    error: float,
    steps: bool,
    may_rise: bool,
) -> Lyapunov:
    """Decide, from the values at each row, where the inequality fails by more than round-off."""

    def plain(terms: dict[str, Any], end: int | None = None) -> dict[str, Any]:
        return {label[3:]: values[:end] for label, values in terms.items()}

    values, slope = np.sum([*rows["terms"].values()], axis=0), rows["slope"]
    size = rows["size"] + sum(np.linalg.norm(solution[name]) for name in "xy")
    stiffness = 1 + float(np.max(result.lam)) * (result.problem.B.lipschitz or 0.0)
    # How far off a point may be: its own round-off, that of the data, and the error of the solution.
    drift = 1e-13 * stiffness * size + 1e-15 * size[0] + 4 * error
    relative = 1e-13 * sum(np.abs(v) for v in [*rows["terms"].values(), *rows["dissipation"].values()])

    def noise(drift: np.ndarray) -> np.ndarray:
        return drift * (slope + drift) + relative

    allowance = noise(drift)
    solver_error = 100 * (result.settings.get("atol", 1e-11) + result.settings.get("rtol", 1e-11) * size)
    between = noise(drift if steps else drift + solver_error)
    end = -1 if steps else None
    allowance = allowance[:-1] + allowance[1:] if steps else allowance
    slack = rows["slack"][:end]
    failed = ~(slack >= -allowance)
    if not may_rise:
        failed[: len(values) - 1] |= ~(np.diff(values) <= between[:-1] + between[1:])
    return Lyapunov(
        result.method.name,
        inequality,
        np.asarray(result.t),
        values,
        plain(rows["terms"]),
        slack,
        plain(rows["dissipation"], end),
        allowance,
        np.flatnonzero(failed),
        np.asarray(solution["x"]),
        float((4e-16 * max(size[0], size.min()) + error) ** 2),
        rows["lemma"][:end] if "lemma" in rows else None,
    )
