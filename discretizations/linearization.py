"""The spectrum of a flow or a scheme at a solution."""

import warnings
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array
from jax.flatten_util import ravel_pytree

from discretizations import keys, solutions
from discretizations.driver import stepping
from discretizations.iteration import iterate
from discretizations.known_solution import as_given
from discretizations.schemes import Scheme, shifted
from dynamics import velocities
from dynamics.engine import ArrayLike, Points, checks, compiled, foreign
from dynamics.equations import Flow
from dynamics.forms.form import form_of
from dynamics.integration import integrate
from dynamics.operators.counted import Tally
from dynamics.problems.inclusions import Inclusion, require_problem
from dynamics.runs.binding import Binding
from dynamics.runs.run import binding_of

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
    require_problem(problem)
    form = form_of(method)
    if form.timed or (form.indexed and "lam" in form.points):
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
    if keys.sources(run.states):
        raise ValueError(f"{method.name} is random, so no one matrix gives its rate; measure that by runs.")
    if foreign.is_hosted(run.problem) or run.x.size > _LARGEST:
        raise ValueError(
            f"linearize needs JAX operators and at most {_LARGEST} unknowns, for a dense Jacobian."
        )
    binding = binding_of(run)
    if binding.problem.not_monotone:
        bar, error, note = as_given(run, "linearize")
    else:
        bar, error, note = solutions.reference(run)
    if note and problem.solution is None:
        raise ValueError("No solution was found to near round-off, and linearize needs one; pass solution=.")
    given = dict(z=bar["z"])
    if problem.B.single_valued:
        given = dict(x=bar["x"], x_prev=bar["x"])
    extent = np.linalg.norm(bar["y"]) + np.linalg.norm(run.z[0] - bar["z"])
    size = np.linalg.norm(bar["x"]) + extent or 1.0
    nudge = 1e-7 * extent + 1e-12 * size + 100 * error  # the distance from the origin adds only round-off
    if form.indexed:
        binding = stepping.bind(binding.form, binding.problem, given, stepping.Origin())
    starts, drift, (J, *nearby) = map(np.asarray, _jacobians(binding, jax.device_put(given), nudge))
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
    if form.indexed:
        speeds = np.abs(values)
        per = "step"
    else:
        speeds = np.exp(values.real)
        per = "unit of time"
    return Linearization(values[np.argsort(-speeds)], float(speeds.max()), bar["x"], on_kink, per)


@compiled
def _jacobians(binding: Binding, given: Points, nudge: float) -> tuple[Array, Array, Array]:
    """The Jacobian of the start; how far the method moves from it; and its Jacobians there and nearby."""
    form = binding.form
    flat, unflatten_given = ravel_pytree(given)

    def start(flat: Array) -> Points:
        if form.indexed:
            return binding.call(stepping.first_points, 0.0, unflatten_given(flat)).points
        return velocities.field_of(form, binding.problem).start(0.0, unflatten_given(flat), Tally(form.name))

    rest, unflatten_held = ravel_pytree(start(flat))

    def move(v: Array) -> Array:
        """A scheme's next points, or a flow's velocity."""
        held = unflatten_held(v)
        if form.indexed:
            new = binding.call(stepping.one_step, jnp.int64(0), 0.0, held).points
        else:
            new = binding.call(velocities.velocity, 0.0, held).points
        if "x0" in held and not (form.indexed and "x0" in new):
            raise ValueError(f"Where {form.name} rests depends on its start x0; measure its rate by a run.")
        return ravel_pytree(shifted(new, held))[0]

    ways = np.random.default_rng(0).standard_normal((2, rest.size))
    points = rest + nudge * np.vstack([0 * ways[0], ways, -ways])
    drift = move(rest)
    if form.indexed:
        drift -= rest
    starts = jax.jacfwd(lambda flat: ravel_pytree(start(flat))[0])(flat)
    return starts, jnp.linalg.norm(drift), jax.lax.map(jax.jacfwd(move), points)
