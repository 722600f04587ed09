"""The spectrum of a flow or a scheme at a solution."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import jax
import numpy as np
import scipy.linalg
from jax import Array
from jax.flatten_util import ravel_pytree

from discretizations import solutions
from discretizations.driver import stepping
from discretizations.iteration import iterate
from discretizations.known_solution import as_given
from discretizations.schemes import Scheme, shifted
from dynamics import fields, systems
from dynamics.engine import ArrayLike, Points, checks, compiled, foreign
from dynamics.equations import Flow
from dynamics.forms.form import form_of
from dynamics.integration import integrate
from dynamics.operators.counted import Tally
from dynamics.problems.inclusions import Inclusion, problem_of, require_problem
from dynamics.runs.binding import Binding
from dynamics.runs.fitting import fitted

Move = Callable[[Points], Points]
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
        slowest = f"the eigenvalue {self.eigenvalues[0]:.6g} of {len(self.eigenvalues)}"
        doubt = "; unreliable, since the solution is on a kink" if self.on_kink else ""
        return f"local factor {self.rate:.8g} per {self._per}, from {slowest}{doubt}"


def linearize(
    method: Flow | Scheme, problem: Inclusion, x0: ArrayLike | None = None, *, z0: ArrayLike | None = None
) -> Linearization:
    """Linearize a scheme's step, or a flow's field, at the solution.

    If the problem has no `solution`, one is computed from its start, or from `x0` or `z0`. It warns where
    the solution sits on a kink, since no one matrix then predicts the rate.
    """
    checks.instance(method, Flow | Scheme, "method", "a scheme or a flow")
    problem, steps = require_problem(problem), isinstance(method, Scheme)
    if form_of(method).timed or (isinstance(method, Scheme) and "lam" in form_of(method).points):
        raise ValueError(
            f"The parameters of {method.name} change along a run; linearize one with fixed values."
        )
    if x0 is None and z0 is None and problem.solution is not None:
        z0 = problem.solution
    with warnings.catch_warnings(action="ignore"):
        if isinstance(method, Scheme):
            run = iterate(method, problem, x0, 0, z0=z0)
        else:
            run = integrate(method, problem, x0, 0, z0=z0)
    if foreign.is_hosted(run.problem) or run.x.size > _LARGEST:
        raise ValueError(
            f"linearize needs JAX operators and at most {_LARGEST} unknowns, for a dense Jacobian."
        )
    bar, error, note = (
        as_given(run, "linearize") if problem_of(problem).not_monotone else solutions.reference(run)
    )
    if note and problem.solution is None:
        raise ValueError("No solution was found to near round-off, and linearize needs one; pass solution=.")
    given = dict(x=bar["x"], x_prev=bar["x"]) if problem.B.single_valued else dict(z=bar["z"])
    extent = np.linalg.norm(bar["y"]) + np.linalg.norm(run.z[0] - bar["z"])
    size = np.linalg.norm(bar["x"]) + extent or 1.0
    nudge = 1e-7 * extent + 1e-12 * size + 100 * error  # the distance from the origin adds only round-off
    operators, points = problem_of(run.problem), jax.device_put(given)
    if isinstance(method, Scheme):
        scheme = stepping.bind(fitted(method, operators), operators, points, stepping.Origin())
        found = _of_scheme(scheme, points, nudge)
    elif "x0" in form_of(method).points:
        raise _anchored(method.name)
    else:
        found = _of_flow(systems.bind(form_of(method), operators, points), points, nudge)
    starts, drift, (J, *nearby) = map(np.asarray, found)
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
    per = "step" if steps else "unit of time"
    return Linearization(values[np.argsort(-speeds)], float(speeds.max()), bar["x"], on_kink, per)


def _anchored(name: str) -> ValueError:
    return ValueError(f"Where {name} rests depends on its start x0; measure its rate by a run.")


@compiled
def _of_scheme(scheme: Binding, given: Points, nudge: float) -> tuple[Array, Array, Array]:
    def step(held: Points) -> Points:
        new = scheme.call(stepping.one_step, jax.numpy.int64(0), 0.0, held).points
        if "x0" in held and "x0" not in new:
            raise _anchored(scheme.form.name)
        return shifted(new, held)

    return _jacobians(
        lambda given: scheme.call(stepping.first_points, 0.0, given).points, step, given, nudge, True
    )


@compiled
def _of_flow(flow: Binding, given: Points, nudge: float) -> tuple[Array, Array, Array]:
    def start(given: Points) -> Points:
        return fields.Field(flow.form, flow.problem).start(0.0, given, Tally(flow.form.name))

    return _jacobians(start, lambda held: flow.call(fields.velocity, 0.0, held).points, given, nudge, False)


def _jacobians(
    start: Move, move: Move, given: Points, nudge: float, steps: bool
) -> tuple[Array, Array, Array]:
    """The Jacobian of the start; how far the method moves from it; and its Jacobians there and nearby."""
    (flat, as_given), (rest, as_held) = ravel_pytree(given), ravel_pytree(start(given))

    def moved(v: Array) -> Array:
        return ravel_pytree(move(as_held(v)))[0]

    ways = np.random.default_rng(0).standard_normal((2, rest.size))
    points = rest + nudge * np.vstack([0 * ways[0], ways, -ways])
    drift = jax.numpy.linalg.norm(moved(rest) - rest if steps else moved(rest))
    starts = jax.jacfwd(lambda v: ravel_pytree(start(as_given(v)))[0])(flat)
    return starts, drift, jax.lax.map(jax.jacfwd(moved), points)
