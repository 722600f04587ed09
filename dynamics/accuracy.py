"""From the error that is wanted to a solver and its tolerances; and the error that was achieved."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import diffrax
import numpy as np

from dynamics import ode_setup
from dynamics.engine import Data, Number, ScalarLike, checks, foreign, is_eager, is_traced
from dynamics.engine.rows import take
from dynamics.operators.counted import is_kinked
from dynamics.problems.problem import Problem
from dynamics.runs.ode import solvers
from dynamics.runs.ode.control import FlowCarry, FlowSystem, Settings
from dynamics.runs.ode.flow_stepper import FlowStepper
from dynamics.runs.run import Rows, Run, binding_of, columns
from dynamics.runs.states import resumed

ACCURACY = 1e-7
_LARGE = 50  # unknowns, from which kinks set the cost of a flow


def settings_for(
    problem: Problem,
    size: int,
    t_end: Number,
    *,
    accuracy: ScalarLike,
    rtol: ScalarLike | None,
    atol: ScalarLike | None,
    solver: diffrax.AbstractSolver | None,
    tol: ScalarLike | None,
    max_steps: int | None,
    dt: ScalarLike | None = None,
) -> Settings:
    """The user's options for the solver, checked, with the library's choice for whatever was left open."""
    accuracy = checks.number(accuracy, "accuracy", "positive")
    free = all(option is None for option in (rtol, atol, solver, dt)) and not is_traced(accuracy)
    kinked = size >= _LARGE and any(map(is_kinked, problem.operators.values()))
    # With a kink in every step all solvers are of second order, so the cheapest step wins. The mean over
    # the entries then varies smoothly from step to step, where the largest would be rejected half the time.
    averaged = bool(free and kinked and size * accuracy >= 5e-6)
    # Both factors are measured. Kinks fool Tsit5's estimate: 1e-8 left errors near 1e-5.
    kind: type[diffrax.AbstractERK] = diffrax.Tsit5
    tolerance = accuracy / 1e4
    if averaged:
        kind = diffrax.Bosh3
        tolerance = accuracy / 400
    if not is_traced(tolerance):
        tolerance = max(float(f"{tolerance:.6g}"), 1e-15)
    if solver is None:
        solver = kind(scan_kind="lax" if is_eager() else None)  # "lax" compiles faster, with no reverse mode
    solvers.admit(solver, dt is not None)
    most = np.inf
    if max_steps is not None and checks.count(max_steps, "max_steps", 1) < 1e17:  # no run takes more
        most = float(max_steps)
    return Settings(
        solver,
        rtol=checks.number(tolerance if rtol is None else rtol, "rtol", "non-negative"),
        atol=checks.number(tolerance if atol is None else atol, "atol", "positive"),
        dt=checks.optional_number(dt, "dt", "positive"),
        tol=checks.optional_number(tol, "tol", "non-negative"),
        t_end=t_end,
        max_steps=most,
        averaged=averaged,
        may_slide=problem.not_monotone is not None and dt is None and max_steps is None,
    )


class Legs(NamedTuple):
    """How to integrate a flow again: the settings of its first call, and of each that continued it."""

    settings: tuple[Settings, ...]  # each with the end that it really reached

    def rerun(
        self,
        run: Run,
        times: np.ndarray,
        prepare: Callable[..., tuple[FlowSystem, FlowCarry]] = ode_setup.prepare,
    ) -> Rows:
        """The held points at these times after the start, from a new run; or at as many as that reaches."""
        t0 = float(run.t[0])
        held: Mapping[str, Data] = take(run.states, 0)
        parts = []
        for leg in self.settings:
            leg = leg._replace(tol=None, max_steps=np.inf, t_end=float(min(leg.t_end, times[-1])))
            if leg.t_end <= t0:
                continue
            due = times[(t0 < times) & (times <= leg.t_end)]
            system, start = prepare(binding_of(run), resumed(held), leg, t0)
            path = FlowStepper(system, leg).in_pieces(start, np.unique([t0, *due, leg.t_end]), False)
            parts.append(take(path.states(), np.isin(path.marks, due)))
            if path.marks[-1] < leg.t_end:
                break
            t0 = float(leg.t_end)
            held = path.end.held
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    @foreign.host_errors()
    def error(self, run: Run) -> float:
        """The largest error in an entry of x, by a run that is some ten to a hundred times more accurate."""
        later = run.t > run.t[0]
        if not later.any():
            return 0.0
        times = run.t[later]
        states = Legs(tuple(map(_finer, self.settings))).rerun(run, times)
        if any(len(rows) < len(times) for rows in states.values()):
            return np.inf  # the finer run has blown up, or failed
        x = columns(binding_of(run), ("x",), times, states)["x"]
        return float(np.abs(x - run.x[later]).max())


def _finer(settings: Settings) -> Settings:
    factor = 30 if settings.averaged else 100
    rtol = max(settings.rtol / factor, min(settings.rtol, 3e-16))
    return settings._replace(rtol=rtol, atol=settings.atol / factor, dt=settings.dt and settings.dt / 8)
