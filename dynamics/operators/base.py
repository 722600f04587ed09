"""What every operator offers."""

import enum
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dynamics.engine import checks, foreign, roots, solves
from dynamics.engine.single_calls import evaluate
from dynamics.engine.staging import is_eager
from dynamics.engine.trees import Module, fields_of
from dynamics.engine.types import ArrayLike, Data, Number, ScalarLike, Shape
from dynamics.forms.descriptions import call_text
from dynamics.matrices import MatrixLike
from dynamics.matrices.lengths import length
from dynamics.matrices.linear_maps import rounding_in

INNER_SOLVE_REMEDY = (
    "Try a smaller lam, check that the operators are monotone and finite there (check_operator), "
    "or give an exact one with Custom(resolvent=...)."
)
INSIDE = 1e-9  # how far outside a set a point may lie, relative to its size
AT_ORIGIN = 1e-14  # a point that should be 0 has no size to go by, and keeps the round-off of others


class Bending(enum.IntEnum):
    """How an operator and its resolvent bend, which decides how a flow is best integrated."""

    AFFINE = 0
    CURVED = 1  # with a few kinks at most
    KINKED = 2  # perhaps once for each entry


class Operator(Module):
    """An operator T, maximally monotone unless its `.monotone` is False.

    It has `.resolvent(v, lam)` = (I + λT)⁻¹v, a call `T(x)` where it is single-valued, and `.value(x)`
    where it is a set or a function. `2 * T`, `T + S`, `.plus`, `.translated`, `.composed` and `.inverse`
    build others from it. To make your own, use `Custom`.

    Data is widened to float64, but whether it is monotone, symmetric, orthogonal, redundant or consistent is
    judged at the precision that it came in. Flat data, a row or a column may stand for a shaped point. Data
    of shape (3, 2) for a point of shape (2, 3) is refused, and so are masked and missing entries.

    Closed forms hold at any scale. An inner solve may fail beyond 1e150, and takes what is under 1e-150 as 0.
    """

    # Subclasses write the underscored methods. Those assume checked input, and so cost nothing in a loop.
    _pointwise: ClassVar[tuple[str, ...]] = ()  # fields that must broadcast to the point

    def __repr__(self) -> str:
        return call_text(type(self).__name__, fields_of(self))

    @property
    def lipschitz(self) -> Number | None:
        """A Lipschitz constant, or None if none is known."""
        return None

    @property
    def mu(self) -> Number:
        """A constant of strong monotonicity; 0 if none is known."""
        return 0.0

    @property
    def monotone(self) -> bool:
        """False if T is marked as not monotone, or is built on such an operator. No theorem then applies."""
        return True

    @property
    def single_valued(self) -> bool:
        """Whether `T(x)` can be evaluated."""
        return False

    @property
    def is_set(self) -> bool:
        """Whether this is a normal cone, so that its resolvent is a projection."""
        return False

    @property
    def _constrained(self) -> bool:
        """Whether this is known to hold a set, outside which its value is inf."""
        return self.is_set

    def resolvent(self, v: ArrayLike, lam: ScalarLike = 1.0) -> Array:
        """(I + λT)⁻¹v. If an inner solve fails this raises, or gives NaN under a JAX transformation."""
        bound, point = self._at(v, "v")
        x = evaluate(type(bound)._resolve, bound, point, checks.number(lam, "lam", "positive"))
        if not is_eager():
            return x
        if np.isnan(x).any():
            raise ArithmeticError(f"The inner solve for the resolvent of {self} failed. {INNER_SOLVE_REMEDY}")
        if bound.is_set and np.abs(x).max() < 1e-3 * np.abs(point).max():
            x = evaluate(type(bound)._resolve, bound, x, 1.0)  # v's round-off can leave x outside the set
        return x

    def __call__(self, x: ArrayLike) -> Array:
        """T(x)."""
        if not self.single_valued:
            raise TypeError(f"{self} is set-valued, so it has no single value at x; use .resolvent(v, lam).")
        bound, point = self._at(x, "x")
        return evaluate(type(bound)._apply, bound, point)

    def value(self, x: ArrayLike) -> Array:
        """f(x), where T = ∂f. For a set this is 0 inside it, up to round-off, and inf outside.

        A set allows a distance of about 1e-9·‖x‖, and 1e-14 at the origin. A `Box` is judged entry by entry,
        a `Ball` by its radius, and an `AffineSet` equation by equation.
        """
        bound, point = self._at(x, "x")
        if checks.precision(x) == checks.SINGLE:
            return evaluate(value_near, bound, point, 4 * checks.SINGLE * length(point))
        return evaluate(type(bound)._value, bound, point)

    __array_ufunc__ = None  # so that `array + T` reaches `__radd__`

    def __mul__(self, factor: ScalarLike) -> "Operator":
        """c·T for a number c > 0."""
        return calculus.Scaled(self, checks.number(factor, "The factor on an operator", "positive"))

    def __add__(self, other: "Operator | ArrayLike") -> "Operator":
        """T + S for single-valued operators, or T + c for a constant c."""
        if isinstance(other, Operator):
            return calculus.add(self, other)
        return self.plus(constant=other)

    __rmul__ = __mul__
    __radd__ = __add__

    def plus(self, mu: ScalarLike = 0.0, constant: ArrayLike = 0.0) -> "Operator":
        """x ↦ T(x) + μx + constant. A function f becomes f(x) + μ‖x‖²/2 + ⟨constant, x⟩."""
        slope = checks.number(mu, "mu", "non-negative")
        return calculus.Plus(self, slope, checks.parameter(constant, "constant"))

    def translated(self, shift: ArrayLike) -> "Operator":
        """x ↦ T(x − shift). A set moves by `shift`."""
        return calculus.Translated(self, checks.parameter(shift, "shift"))

    def composed(self, Q: MatrixLike) -> "Operator":
        """x ↦ QᵀT(Qx) for an orthogonal Q. A function f becomes f(Qx)."""
        return calculus.Composed(self, Q)

    def inverse(self) -> "Operator":
        """T⁻¹. A function becomes its convex conjugate.

        It always has a resolvent, and a value where a closed form is built in or it is smooth. An operator
        that is neither monotone nor affine is refused, as it is for the `f` of a `Saddle`.
        """
        return calculus.Inverse(self)

    def _at(self, x: ArrayLike, name: str) -> tuple["Operator", Data]:
        """This operator made ready for x, and x as an array."""
        point = checks.real_array(x, name)
        return self._bind(point.shape), point

    def _bind(self, shape: Shape) -> "Operator":
        """This operator, checked and made ready for points of the given shape."""
        for name in self._pointwise:
            checks.fits(getattr(self, name), shape, f"{type(self).__name__}'s {name}")
        return self

    def _apply(self, x: Array) -> Array:
        """T(x)."""
        raise NotImplementedError

    def _resolve(self, v: Array, lam: Number) -> Array:
        """(I + λT)⁻¹v, or NaN."""
        return root_for(self, lambda x: x + lam * self._apply(x) - v, v)

    def _value(self, x: Array) -> Array:
        """f(x), where T = ∂f."""
        raise TypeError(f"{self} is not known to be a subdifferential, so it has no value; use its call.")

    def _resolve_inverse(self, v: Array, lam: Number) -> Array:
        """The resolvent of T⁻¹, by Moreau's identity."""
        return v - lam * self._resolve(v / lam, 1 / lam)

    def _conjugate(self, y: Array) -> Array:
        """f*(y), where T = ∂f."""
        raise TypeError(
            f"The conjugate of {self} has no known closed form, so only its resolvent can be used."
        )

    @property
    def _is_zero(self) -> bool:
        return False

    @property
    def _is_norm(self) -> bool:
        """Whether this is a positively homogeneous function, whose conjugate is a set."""
        return False

    @property
    def _symmetric(self) -> int | Array:
        """Whether this is known to be a monotone gradient, even of a function that is not known."""
        return self._is_gradient

    @property
    def _bending(self) -> Bending:
        return Bending.CURVED if self.single_valued else Bending.KINKED

    @property
    def _differentiable(self) -> bool:
        """Whether JAX can push a tangent through `_apply`."""
        return self.single_valued

    @property
    def _is_gradient(self) -> bool:
        """Whether this is known to be the subdifferential of a convex function."""
        return self.monotone and type(self)._value is not Operator._value

    def _tangent(self, x: Array, v: Array) -> Array:
        """DT(x)v."""
        return jax.jvp(self._apply, (x,), (v,))[1]

    def _solve_tangent(self, x: Array, v: Array, lam: Number) -> Array:
        """(I + λDT(x))⁻¹v."""
        _, tangent = jax.linearize(self._apply, x)
        return solves.solve_linear(
            lambda w: w + lam * tangent(w), v, transposable=not foreign.is_hosted(self)
        )


class Smooth(Operator):
    """A single-valued operator."""

    single_valued = True


class ConvexSet(Operator):
    """The normal cone of a closed convex set, given by the projection on it."""

    is_set = True

    def _project(self, v: Array) -> Array:
        raise NotImplementedError

    def _resolve(self, v: Array, lam: Number) -> Array:
        return self._project(v)

    def _value(self, x: Array) -> Array:
        return by_distance(self, x)


def root_for(T: Operator, F: solves.Map, guess: Array) -> Array:
    """The root of a function that evaluates T, by Newton's method; or NaN."""
    x = roots.newton(F, guess, differentiable=not foreign.is_hosted(T), rounding=rounding_in(T))
    return jnp.where(jnp.isfinite(solves.norm(guess)), x, jnp.nan)  # beside inf, any misfit would pass


def by_distance(T: Operator, x: Array) -> Array:
    """The value of a set at x, judged by the distance to its projection."""
    return indicator(length(x - T._resolve(x, 1.0)) <= INSIDE * length(x) + AT_ORIGIN)


def indicator(inside: Array) -> Array:
    """The value of a set: 0 inside it, and inf outside."""
    return jnp.where(inside, 0.0, jnp.inf)


def value_near(T: Operator, x: Array, error: Number) -> Array:
    """T's value at an x that is known only up to `error`, which may have moved it out of T's domain."""
    if not T._constrained:
        return T._value(x)
    fixed = jax.lax.stop_gradient(x)
    lam = 1.0 if T.is_set else 1e-100  # so short a step only projects on the domain
    nearest = jax.lax.stop_gradient(T._resolve(fixed, lam))
    return T._value(jnp.where(length(nearest - fixed) <= error, nearest + (x - fixed), x))


def require_operator(value: Operator, name: str) -> None:
    """Refuse anything but an operator."""
    example = "an operator, such as Box(-1, 1), Linear(M) or Custom(forward=f)"
    checks.instance(value, Operator, name, example)


from dynamics.operators import calculus  # noqa: E402  (it builds on the classes above)
