"""The spectrum of a flow or a scheme at a solution."""

import warnings
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import scipy.linalg
from jax.flatten_util import ravel_pytree

from discretizations import solutions
from discretizations.driver.stepping import first_points, one_step
from discretizations.iteration import iterate
from discretizations.schemes import Scheme, shifted
from dynamics.engine import checks, foreign
from dynamics.engine.staging import compiled
from dynamics.fields import Field
from dynamics.integration import integrate
from dynamics.methods import Method
from dynamics.problems.inclusions import require_problem
from dynamics.runs.states import Tally

_LARGEST = 1000


@dataclass(frozen=True, repr=False, eq=False)
class Linearization:
    """The `eigenvalues` at a `solution`, slowest mode first, and the local `rate` that they predict.

    `rate` is the factor on the distance per step for a scheme, max|μ|, and per unit of time for a flow,
    exp(max Re μ). If `on_kink`, it describes only one side of the solution.
    """

    eigenvalues: np.ndarray
    rate: float
    solution: np.ndarray
    on_kink: bool
    _per: str

    def __repr__(self) -> str:
        return (
            f"local factor {self.rate:.8g} per {self._per}, from the eigenvalue {self.eigenvalues[0]:.6g} "
            f"of {len(self.eigenvalues)}{'; unreliable, since the solution is on a kink' * self.on_kink}"
        )


def linearize(method: Any, problem: Any, x0: Any = None, *, z0: Any = None) -> Linearization:
    """Linearize a scheme's step, or a flow's field, at the solution.

    If the problem has no `solution`, one is computed from its start, or from `x0` or `z0`. It warns where
    the solution sits on a kink, since no one matrix then predicts the rate.
    """
    checks.instance(method, Method, "method", "a scheme or a flow")
    problem, steps = require_problem(problem), isinstance(method, Scheme)
    if method._varying or (steps and "lam" in method._held):
        raise ValueError(
            f"The parameters of {method.name} change along a run; linearize one with fixed values."
        )
    if x0 is None and z0 is None and problem.solution is not None:
        z0 = problem.solution
    with warnings.catch_warnings(action="ignore"):
        run = (iterate if steps else integrate)(method, problem, x0, 0, z0=z0)
    if foreign.is_hosted(run.problem) or run.x.size > _LARGEST:
        raise ValueError(
            f"linearize needs JAX operators and at most {_LARGEST} unknowns, for a dense Jacobian."
        )
    bar, error = solutions.reference(run)
    given = dict(x=bar["x"], x_prev=bar["x"]) if problem.B.single_valued else dict(z=bar["z"])
    size = np.linalg.norm(bar["x"]) + np.linalg.norm(bar["y"]) + np.linalg.norm(run.z[0] - bar["z"]) or 1.0
    nudge = 1e-7 * size + 100 * error
    starts, drift, (J, *nearby) = map(
        np.asarray, _jacobians(run.method, run.problem.A, run.problem.B, given, nudge)
    )
    if not np.isfinite(J).all() or drift > 1e-6 * size + 1e3 * error:
        raise ValueError(f"{method.name} does not rest at the solution, or has no derivative there.")
    on_kink = not all(np.abs(other - J).max() <= 1e-3 * (1 + np.abs(J).max()) for other in nearby)
    if on_kink:
        checks.warn(
            "The solution sits on a kink, so the spectrum holds on one side only; measure the rate by a run."
        )
    # Held points are tied, as y is to x. Directions that break the ties would only add zeros.
    basis = scipy.linalg.orth(starts)
    if np.allclose(basis @ (basis.T @ J @ basis), J @ basis, rtol=0, atol=1e-11):
        J = basis.T @ J @ basis
    values = np.linalg.eigvals(J)
    speeds = np.abs(values) if steps else np.exp(values.real)
    return Linearization(
        values[np.argsort(-speeds)],
        float(speeds.max()),
        bar["x"],
        on_kink,
        "step" if steps else "unit of time",
    )


@compiled
def _jacobians(method: Any, A: Any, B: Any, given: Any, nudge: Any) -> Any:
    """The Jacobian of the start; how far the method moves from it; and its Jacobians there and nearby."""
    tally, steps = Tally(method.name), isinstance(method, Scheme)
    flat, as_given = ravel_pytree(given)

    def start(v: Any) -> Any:
        return (
            first_points(method, A, B, as_given(v), tally)
            if steps
            else Field(method, A, B).start(as_given(v), tally)
        )

    rest, as_held = ravel_pytree(start(flat))

    def move(v: Any) -> Any:
        held = as_held(v)
        new = (
            shifted(one_step(method, A, B, 0, held, tally), held) if steps else Field(method, A, B)(0.0, held)
        )
        return ravel_pytree(new)[0]

    ways = np.random.default_rng(0).standard_normal((2, rest.size))
    points = rest + nudge * np.vstack([0 * ways[0], ways, -ways])
    drift = jax.numpy.linalg.norm(move(rest) - steps * rest)
    return jax.jacfwd(lambda v: ravel_pytree(start(v))[0])(flat), drift, jax.lax.map(jax.jacfwd(move), points)
