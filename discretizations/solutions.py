"""A solution to measure from: the problem's own, or one computed to near round-off."""

import contextlib
import time
import warnings

import jax
import numpy as np
from jax import Array

from discretizations.iteration import iterate
from discretizations.methods import douglas_rachford
from dynamics.engine import foreign
from dynamics.engine.solves import EPS, norm
from dynamics.engine.staging import compiled, hoist
from dynamics.engine.types import Data, Number
from dynamics.lyapunov import Reference
from dynamics.operators.counted import Tally
from dynamics.problems.inclusions import Inclusion, splitting
from dynamics.problems.splittings import Splitting
from dynamics.runs.energies import NoLyapunov
from dynamics.runs.results import Run, cause
from dynamics.runs.states import State

_SECONDS = 30
_REFINING_SECONDS = 5
_STEP_FACTORS = (1.0, 10.0, 0.1, 1e2, 1e-2, 1e4)


def reference(result: Run) -> Reference:
    """x̄, ȳ ∈ λB(x̄) ∩ −λA(x̄) and z̄ for this run, and by how much they miss being a fixed point."""
    problem, lam = result.problem, float(result.lam[-1])
    near = 0 if result.status == "diverged" else -1
    x, y = np.asarray(result.x[near]), np.asarray(result.y[near]) * lam / float(result.lam[near])
    scale = float(np.linalg.norm(result.x[0]) + np.linalg.norm(result.y[0]))
    if problem.solution is None:
        try:
            with foreign.host_errors():
                x, y = _search(problem, lam, x, y, scale, _SECONDS)
        except NoLyapunov:
            raise
        except Exception as failure:
            raise NoLyapunov(
                f"No solution was found, as the search for one failed ({cause(failure)}), and V measures "
                "the distance to one. If you know one, pass it as solution=."
            ) from failure
    with foreign.host_errors():
        if problem.solution is not None:
            x = np.asarray(problem.solution)
            y = np.asarray(_partner(splitting(problem), lam, x, y))
        error = float(_miss(splitting(problem), lam, x, y))
    size = scale + np.linalg.norm(x) + np.linalg.norm(y)
    if not error <= 1e-6 * size:
        raise NoLyapunov(
            f"The problem's solution= is not one: its residual is {error / lam:.3g}. "
            "Correct it, or leave it out to have one computed."
        )
    if problem.solution is not None and error > 100 * EPS * size:
        # Allowing for its error would hide violations of that size. If this fails, it stands as given.
        with contextlib.suppress(Exception), foreign.host_errors():
            x, y = _search(problem, lam, x, y, scale, _REFINING_SECONDS)
            error = float(_miss(splitting(problem), lam, x, y))
    return Reference(dict(x=x, y=y, z=x + y), error)


@compiled
def _miss(problem: Splitting, lam: Number, x: Data, y: Data) -> Array:
    s = State(problem, Tally("DR"), lam, jax.device_put(dict(x=x, y=y)))
    off_graph = 0.0 if problem.B.single_valued else norm(x - s.B.resolvent(s.z, lam))
    return norm(x - s.feasible) + off_graph


@compiled
def _partner(problem: Splitting, lam: Number, x: Data, y: Data) -> Array:
    """ȳ for a given x̄. Each of the two maps below fixes just the y that suit one operator."""
    s = State(problem, Tally("DR"), lam, jax.device_put(dict(x=x)))
    if problem.B.single_valued:
        return s.y

    def both(y: Array) -> Array:
        y = s.x + y - s.B.resolvent(s.x + y, lam)
        return s.A.resolvent(s.x - y, lam) - (s.x - y)

    improve = hoist(both, y)
    return jax.lax.while_loop(
        lambda c: (c[2] < 100_000) & (norm(c[0] - c[1]) > EPS * (norm(x) + norm(c[0]))),
        lambda c: (improve(c[0]), c[0], c[2] + 1),
        (improve(y), y, 0),
    )[0]


def _search(
    problem: Inclusion, lam: float, x: np.ndarray, y: np.ndarray, scale: float, seconds: float
) -> tuple[np.ndarray, np.ndarray]:
    """Run DR in ever longer bursts, each at several λ, and keep whatever lowers the residual."""
    L = problem.B.lipschitz
    natural = 1 / L if L else lam
    probe, g = max(lam, natural), y / lam

    def relative_error(x: np.ndarray, g: np.ndarray) -> tuple[float, float]:
        miss = float(_miss(splitting(problem), probe, x, probe * g))
        return miss, miss / (scale + np.linalg.norm(x) + probe * np.linalg.norm(g) + 1e-300)

    error, relative = relative_error(x, g)
    obstacle: Exception | None = None
    longest = 300 if foreign.is_hosted(problem) else np.clip(3e7 / x.size, 200, 1e5)
    burst, rounds_at_longest = int(np.clip(1e5 / x.size, 2, 200)), 0
    factors = _STEP_FACTORS if x.size <= 2000 else _STEP_FACTORS[:3]  # a long step makes a Krylov solve slow
    deadline, before = time.monotonic() + seconds, np.inf
    while relative > 2 * EPS and rounds_at_longest < 3 and time.monotonic() < deadline:
        before = error
        for step in (lam, *(natural * factor for factor in factors)):
            try:
                with warnings.catch_warnings(action="ignore"):
                    dr = douglas_rachford(step)
                    run = iterate(dr, problem, z0=x + step * g, steps=burst, save_every=burst)
                found = relative_error(run.x[-1], run.y[-1] / step)
            except (ValueError, ArithmeticError) as refusal:  # B may have a resolvent only at other steps
                obstacle = refusal
                continue
            if found[0] < 0.99 * error or np.isnan(error):
                x, g, (error, relative) = run.x[-1], run.y[-1] / step, found
            if relative <= 2 * EPS or time.monotonic() > deadline:
                break
        if error > before / 2 and relative < 1e-13:
            break
        rounds_at_longest += (burst >= longest) * (1 if error < before else 3)
        burst = int(min(5 * burst, np.ceil(longest)))
    if not relative <= 1e-11:
        reason = (
            f"The problem seems to have no solution: DR's step length settles at {error:.3g}, not at 0"
            if error >= before and rounds_at_longest >= 3 and obstacle is None
            else f"No solution was found to near round-off (the residual is still {error / probe:.3g})"
        )
        raise NoLyapunov(
            f"{reason}, and V measures the distance to one. If you know one, pass it as solution=."
        ) from obstacle
    return x, lam * g
