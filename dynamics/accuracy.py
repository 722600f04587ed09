"""From the error that is wanted to a solver and its tolerances; and the error that was achieved."""

from dataclasses import dataclass
from typing import NamedTuple, cast

import diffrax
import numpy as np

from dynamics import systems
from dynamics.engine import Number, ScalarLike, checks, foreign, is_eager, is_traced
from dynamics.engine.rows import take
from dynamics.forms.form import form_of
from dynamics.operators.counted import is_kinked
from dynamics.problems.inclusions import problem_of
from dynamics.problems.problem import Problem
from dynamics.runs.binding import Binding
from dynamics.runs.ode import solvers
from dynamics.runs.ode.control import Settings
from dynamics.runs.ode.flow_stepper import FlowStepper
from dynamics.runs.run import Rows, Run, columns, ledger

ACCURACY = 1e-7
LARGE = 50  # unknowns, from which kinks set the cost of a flow
# "lax" compiles faster, but has no reverse mode.
_FIFTH_ORDER = {True: diffrax.Tsit5(scan_kind="lax"), False: diffrax.Tsit5()}
_THIRD_ORDER = {True: diffrax.Bosh3(scan_kind="lax"), False: diffrax.Bosh3()}


class SolverOptions(NamedTuple):
    """What the user has said of the solver, unchecked."""

    accuracy: ScalarLike
    rtol: ScalarLike | None
    atol: ScalarLike | None
    solver: diffrax.AbstractSolver | None
    dt: ScalarLike | None
    tol: ScalarLike | None
    max_steps: int | None


def settings_for(asked: SolverOptions, problem: Problem, size: int, t_end: Number) -> Settings:
    """The solver's options, checked, with the library's choice for whatever was left open."""
    accuracy, rtol, atol, solver, dt, tol, max_steps = asked
    accuracy = checks.number(accuracy, "accuracy", "positive")
    free = all(option is None for option in (rtol, atol, solver, dt)) and not is_traced(accuracy)
    kinked = size >= LARGE and any(map(is_kinked, problem.operators.values()))
    # With a kink in every step all solvers are of second order, so the cheapest step wins. The mean over
    # the entries then varies smoothly from step to step, where the largest would be rejected half the time.
    averaged = bool(free and kinked and size * accuracy >= 5e-6)
    # Both factors are measured. Kinks fool Tsit5's estimate: 1e-8 left errors near 1e-5.
    tolerance = accuracy / (400 if averaged else 1e4)
    if not is_traced(tolerance):
        tolerance = max(float(f"{tolerance:.6g}"), 1e-15)
    if solver is None:
        solver = (_THIRD_ORDER if averaged else _FIFTH_ORDER)[is_eager()]
    solvers.admit(solver, dt is not None)
    most = np.inf if max_steps is None else checks.count(max_steps, "max_steps", 1)
    return Settings(
        solver,
        rtol=tolerance if rtol is None else checks.number(rtol, "rtol", "non-negative"),
        atol=tolerance if atol is None else checks.number(atol, "atol", "positive"),
        dt=None if dt is None else checks.number(dt, "dt", "positive"),
        tol=None if tol is None else checks.number(tol, "tol", "non-negative"),
        t_end=t_end,
        max_steps=float(most) if most < 1e17 else np.inf,
        averaged=averaged,
        may_slide=problem.not_monotone is not None and dt is None and max_steps is None,
    )


@dataclass(frozen=True)
class Refinement:
    """Estimates a run's error by doing it again, some ten to a hundred times more accurately."""

    legs: tuple[Settings, ...]  # one for each time that the run was started or continued, with its true end

    @foreign.host_errors()
    def __call__(self, run: Run) -> float:
        flow = form_of(run.method)
        assert not flow.indexed
        binding = Binding(flow, problem_of(run.problem), ledger(run).pins)
        t0, held = float(run.t[0]), take(run.states, 0)
        error = 0.0
        for leg in self.legs:
            saved = np.flatnonzero((t0 < run.t) & (run.t <= leg.t_end))
            times, finer = np.unique([t0, *run.t[saved], leg.t_end]), _finer(leg)
            system, start = systems.prepare(binding, held, finer, t0)
            path = FlowStepper(system, finer).in_pieces(start, times, None)
            if path.interrupted:
                raise KeyboardInterrupt
            if path.marks[-1] < leg.t_end:
                return np.inf  # the finer run has blown up, or failed
            states = cast(Rows, path.rows.values)
            x = states["x"] if "x" in states else columns(binding, ("x",), path.marks, states)["x"]
            error = max([error, *(np.abs(x[i + 1] - run.x[row]).max() for i, row in enumerate(saved))])
            t0, held = float(leg.t_end), take(states, -1)
        return float(error)


def _finer(settings: Settings) -> Settings:
    factor, dt = 30 if settings.averaged else 100, None if settings.dt is None else settings.dt / 8
    rtol, atol = max(settings.rtol / factor, min(settings.rtol, 3e-16)), settings.atol / factor
    return settings._replace(rtol=rtol, atol=atol, dt=dt, tol=None, max_steps=np.inf)
