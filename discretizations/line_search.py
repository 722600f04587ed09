"""Shadow DR for an unknown L. These are heuristics: each takes the derived step, with a λ of its choice."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from discretizations.derivation import discretize
from discretizations.schemes import Scheme, advance
from dynamics.engine import EPS, Number, Points, checks, is_traced, norm
from dynamics.flows import ShadowFlow
from dynamics.forms.form import form_of
from dynamics.forms.parameters import Parameter
from dynamics.forms.reading import Inputs
from dynamics.operators.counted import Counted

_FIXED_STEP = form_of(discretize(ShadowFlow(1.0), "forward", "backward"))


def _shadow_step(A: Counted, B: Counted, lam: Array, x: Array, Bx: Array, Bx_prev: Array) -> Points:
    held = dict(x=x, y=lam * Bx, y_prev=lam * Bx_prev)
    return advance(_FIXED_STEP.with_values(lam=lam), Inputs(dict(A=A, B=B), held)) | dict(lam=lam)


def _local_product(x: Array, y: Array, x_other: Array, y_other: Array) -> Array:
    """λL between two points, without the round-off that would otherwise shrink λ at a solution."""
    noise = 100 * EPS * (norm(x) + norm(y))
    return norm(y - y_other) / (norm(x - x_other) + 10 * noise + 1e-300)


class _Searching(Scheme):
    """Shadow DR that chooses its own λ. It holds as `lam` the step that led to x, and y = lam·B(x)."""

    lam: Parameter
    delta: Parameter

    def __check_init__(self) -> None:
        for name, value in self.parameters.items():
            if callable(value):
                raise ValueError(f"{name} must be a number, since the search chooses the later steps.")
            value = checks.number(value, name)
            if is_traced(value):
                continue
            if name in ("delta", "shrink") and not 0 < value < 1:
                raise ValueError(f"{name} is {value:g}; choose it between 0 and 1.")
            if name == "grow" and value < 1:
                raise ValueError(f"grow is {value:g}; choose it at least 1.")


class Backtracking(_Searching):
    shrink: Parameter
    grow: Parameter
    name: ClassVar[str] = "shadow DR, backtracking"

    def start(self, A: Counted, B: Counted) -> dict[str, float]:
        return dict(lam=self.lam)

    def step(
        self, A: Counted, B: Counted, x: Array, y: Array, y_prev: Array, lam: Array, lam_prev: Array
    ) -> Points:
        Bx = y / lam
        Bx_prev = y_prev / lam_prev
        attempt, charge = B.tally.metered(lambda step: _shadow_step(A, B, step, x, Bx, Bx_prev))

        def too_long(new: Points) -> Array:
            return ~(_local_product(x, new["lam"] * Bx, new["x"], new["y"]) <= self.delta)

        def search(first: Points) -> tuple[Points, Number]:
            found, shrinks = jax.lax.while_loop(
                lambda c: too_long(c[0]) & (c[0]["lam"] > 1e-100 * self.lam),
                lambda c: (attempt(c[0]["lam"] * self.shrink), c[1] + 1),
                (first, 0.0),
            )
            # Taken once more outside the loop, which has no reverse-mode derivative.
            shrinks = jax.lax.stop_gradient(shrinks)
            return attempt(first["lam"] * self.shrink**shrinks), shrinks + 2

        first = attempt(jnp.minimum(self.lam, self.grow * lam))
        new, attempts = jax.lax.cond(too_long(first), search, lambda first: (first, 1.0), first)
        charge(attempts)
        return new | dict(x=jnp.where(too_long(new), jnp.nan, new["x"]))


class Adaptive(_Searching):
    name: ClassVar[str] = "shadow DR, adaptive"

    def _capped(self, lam: Number, product: Array) -> Array:
        return lam * self.delta / jnp.maximum(product, self.delta)

    def start(self, A: Counted, B: Counted, x: Array, y: Array, y_prev: Array, feasible: Array) -> Points:
        # The step never grows again, so one wild first step would cripple the run. Probe nearby first.
        towards = feasible - x
        near = x + towards * jnp.minimum(1.0, 1e-4 * (1 + norm(x)) / (norm(towards) + 1e-100))
        lam = self._capped(self.lam, _local_product(x, y, near, self.lam * B(near)))
        return dict(lam=lam, y=y * lam / self.lam, y_prev=y_prev * lam / self.lam)

    def step(
        self,
        A: Counted,
        B: Counted,
        x: Array,
        x_prev: Array,
        y: Array,
        y_prev: Array,
        lam: Array,
        lam_prev: Array,
    ) -> Points:
        Bx = y / lam
        Bx_prev = y_prev / lam_prev
        capped = self._capped(lam, _local_product(x, y, x_prev, lam * Bx_prev))
        return _shadow_step(A, B, capped, x, Bx, Bx_prev)
