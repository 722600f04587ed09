"""Which of diffrax's solvers can integrate a flow, and how each is made ready."""

from collections.abc import Callable
from typing import cast

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix
from jax import Array

from dynamics.engine import Data, Number, Points, checks, select
from dynamics.runs import status

Time = float | Data
Solver = diffrax.AbstractSolver
Finder = optimistix.AbstractRootFinder
_FINDER: Finder = optimistix.Newton(rtol=0.0, atol=0.0)


def name_of(solver: Solver) -> str:
    """The solver's class, and that of any solver that it wraps."""
    if isinstance(solver, diffrax.AbstractWrappedSolver):
        return f"{type(solver).__name__}({name_of(solver.solver)})"
    return type(solver).__name__


def is_implicit(solver: Solver) -> bool:
    return isinstance(solver, diffrax.AbstractImplicitSolver)


def is_explicit_and_adaptive(solver: Solver) -> bool:
    return isinstance(solver, diffrax.AbstractERK) and isinstance(solver, diffrax.AbstractAdaptiveSolver)


def admit(solver: Solver, fixed_step: bool) -> None:
    """Refuse a solver that is not for an ordinary differential equation."""
    checks.instance(solver, Solver, "solver", "a diffrax solver, such as diffrax.Dopri8()")
    if solver.term_structure not in (diffrax.AbstractTerm, diffrax.ODETerm):
        raise ValueError(
            f"solver={name_of(solver)} is for an equation in two parts, or with noise, and a flow has "
            "neither. Use diffrax.Tsit5(), or diffrax.Kvaerno5() for a stiff problem."
        )
    if isinstance(solver, diffrax.LeapfrogMidpoint) and (not fixed_step or hasattr(solver, "solver")):
        raise ValueError(f"solver={name_of(solver)} needs steps of one length; use it alone, and pass dt.")


def ready(solver: Solver, rtol: Number, atol: Number, fixed_step: bool) -> "Guarded":
    """The solver with an error estimate if it needs one, and with tolerances for its own equations."""

    def is_finder(part: Solver | Finder) -> bool:
        return isinstance(part, Finder)

    def tuned(finder: Finder) -> Finder:
        if not is_finder(finder) or eqx.is_array_like(finder.rtol):  # the user has set it up
            return finder
        if fixed_step:  # the default gives up early, counting on a shorter step
            return optimistix.Newton(cast(float, rtol), cast(float, atol), optimistix.max_norm)
        return eqx.tree_at(lambda f: (f.rtol, f.atol, f.norm), finder, (rtol, atol, optimistix.max_norm))

    solver = jax.tree.map(tuned, solver, is_leaf=is_finder)
    if not fixed_step and not isinstance(solver, diffrax.AbstractAdaptiveSolver):
        solver = diffrax.HalfSolver(solver)
    return Guarded(solver)


class Guarded(diffrax.AbstractWrappedSolver):
    """A solver whose failure to solve its own equations shows as a step in place, with an infinite error."""

    solver: Solver  # type: ignore[misc]

    term_structure = property(lambda self: self.solver.term_structure)
    interpolation_cls = property(lambda self: self.solver.interpolation_cls)
    root_finder = property(lambda self: _FINDER)  # `diffeqsolve` looks here for tolerances still to be set

    def error_order(self, terms: diffrax.ODETerm) -> Time | None:
        return self.solver.error_order(terms)

    def init(self, terms: diffrax.ODETerm, t0: Time, t1: Time, y0: Points, args: None) -> object:
        return self.solver.init(terms, t0, t1, y0, args)

    def func(self, terms: diffrax.ODETerm, t0: Time, y0: Points, args: None) -> Points:
        return self.solver.func(terms, t0, y0, args)

    def step(
        self,
        terms: diffrax.ODETerm,
        t0: Time,
        t1: Time,
        y0: Points,
        args: None,
        state: object,
        jumped: Data | bool,
    ) -> tuple[Points, Points, dict[str, Array], object, diffrax.RESULTS]:
        new, error, dense, state, outcome = self.solver.step(terms, t0, t1, y0, args, state, jumped)
        if error is None:
            error = jax.tree.map(jnp.zeros_like, new)
        if is_implicit(self.solver):
            failed = y0, jax.tree.map(lambda e: jnp.full_like(e, jnp.inf), error)
            new, error = select(outcome == diffrax.RESULTS.successful, (new, error), failed)
        return new, error, dense, state, cast(diffrax.RESULTS, diffrax.RESULTS.successful)


def with_differences(field: Callable[[Array, Points], Points]) -> Callable[[Array, Points], Points]:
    """A field through NumPy code, with the rough derivative that an implicit solver needs."""

    @jax.custom_jvp
    def differenced(t: Array, held: Points) -> Points:
        return field(t, held)

    @differenced.defjvp
    def _(primals: tuple[Array, Points], tangents: tuple[Array, Points]) -> tuple[Points, Points]:
        t, held = primals
        _, way = tangents
        reach = 1e-7 * (1e-3 + status.size(held)) / (status.size(way) + 1e-100)
        here = field(t, held)
        there = field(t, jax.tree.map(lambda v, d: v + reach * d, held, way))
        return here, jax.tree.map(lambda a, b: (b - a) / reach, here, there)

    return differenced
