"""A solution to measure from: the problem's own, or one computed to near round-off."""

import contextlib
import time
import warnings
from typing import Any

import jax
import numpy as np

from discretizations.iteration import iterate
from discretizations.methods import douglas_rachford
from dynamics.engine import foreign
from dynamics.engine.solves import EPS, norm
from dynamics.engine.staging import compiled, hoist
from dynamics.lyapunov import NoLyapunov
from dynamics.runs.results import Run, cause

_SECONDS = 30
_REFINING_SECONDS = 5
_STEP_FACTORS = (1.0, 10.0, 0.1, 1e2, 1e-2, 1e4)


def reference(result: Run) -> tuple[dict[str, Any], float]:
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
            y = np.asarray(_partner(problem.A, problem.B, lam, x, y))
        error = float(_miss(problem.A, problem.B, lam, x, y))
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
            error = float(_miss(problem.A, problem.B, lam, x, y))
    return dict(x=x, y=y, z=x + y), error


@compiled
def _miss(A: Any, B: Any, lam: Any, x: Any, y: Any) -> Any:
    off_graph = 0.0 if B.single_valued else norm(x - B._resolve(x + y, lam))
    return norm(x - A._resolve(x - y, lam)) + off_graph


@compiled
def _partner(A: Any, B: Any, lam: Any, x: Any, y: Any) -> Any:
    """ȳ for a given x̄. Each of the two maps below fixes just the y that suit one operator."""
    if B.single_valued:
        return lam * B._apply(x)

    def both(y: Any) -> Any:
        y = x + y - B._resolve(x + y, lam)
        return A._resolve(x - y, lam) - (x - y)

    improve = hoist(both, y)
    return jax.lax.while_loop(
        lambda c: (c[2] < 100_000) & (norm(c[0] - c[1]) > EPS * (norm(x) + norm(c[0]))),
        lambda c: (improve(c[0]), c[0], c[2] + 1),
        (improve(y), y, 0),
    )[0]


def _search(problem: Any, lam: float, x: Any, y: Any, scale: float, seconds: float) -> tuple[Any, Any]:
    """Run DR in ever longer bursts, each at several λ, and keep whatever lowers the residual."""
    L = problem.B.lipschitz
    natural = 1 / L if L else lam
    probe, g = max(lam, natural), y / lam

    def relative_error(x: Any, g: Any) -> tuple[float, float]:
        miss = float(_miss(problem.A, problem.B, probe, x, probe * g))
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
