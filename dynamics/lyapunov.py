"""A Lyapunov function and its inequality at one row of a run."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dynamics import velocities
from dynamics.engine import Number, Points, norm
from dynamics.runs.binding import Binding
from dynamics.runs.energies import CONTRACTION, Quantity, terms_of_fall, terms_of_v


class Claimed(NamedTuple):
    """What compiled code needs of a Lyapunov function: none of its words, and the run that it is for."""

    binding: Binding
    t0: Number
    terms: Quantity
    fall: Quantity
    contraction: float | None
    lemma: Callable[..., Array] | None

    def falls(self, t: Array, held: Points, change: Points, solution: Points, value: Number) -> Points:
        """The terms by which V must fall from this value."""
        fall = self.binding.call(terms_of_fall, self.fall, t, held, change, solution)
        if self.contraction is not None:
            fall[CONTRACTION] = jnp.asarray(self.contraction * value)
        return fall


class Row(NamedTuple):
    """V and its inequality at one row of a run."""

    terms: Points
    value: Number
    dissipation: Points
    slack: Number
    size: Array  # of the state
    lemma: Array | None = None


def total(terms: Points) -> Array:
    """In one sum, since each sum that is shaken adds to the time of compiling."""
    return jnp.sum(jnp.array([*terms.values()]))


def flow_row(claim: Claimed, t: Array, held: Points, solution: Points) -> Row:
    """A flow's row. The velocity is taken from the field, so the slack does not depend on the saved times."""
    flow = claim.binding

    def V(t: Array, held: Points) -> tuple[Number, Points]:
        terms = flow.call(terms_of_v, claim.terms, velocities.velocity, t, held, solution)
        return total(terms), terms

    s = flow.state(held, t)
    velocity = flow.call(velocities.velocity, t, held).points
    value, rise, terms = jax.jvp(V, (t, held), (1.0, velocity), has_aux=True)
    fall = claim.falls(t, held, velocity, solution, value)
    return Row(terms, value, fall, -rise / 2 - sum(fall.values()), norm(s.x) + norm(s.y))
