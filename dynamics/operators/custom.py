"""Operators made from users' functions."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct

from dynamics.engine import checks, foreign
from dynamics.engine.foreign import Hosted
from dynamics.engine.staging import Staged, is_traced
from dynamics.engine.trees import changed
from dynamics.engine.types import ArrayLike, Data, Number, ScalarLike, Shape
from dynamics.forms.descriptions import call_text
from dynamics.matrices.lengths import length
from dynamics.operators.base import INSIDE, Operator, Smooth, indicator
from dynamics.operators.calculus.products import blocks_of, flatten, read_shapes, require_flat
from dynamics.operators.probing import BoundFunction, Probe
from dynamics.operators.pyproximal_adapter import Adapted, ProxOperator

UserFunction = Callable[..., ArrayLike]  # as a user writes it


class UserOperator(Operator):
    """An operator from a user's functions. Its constants are taken on trust."""

    _forward: UserFunction | None  # T(x); where JAX derives it, None until the point's shape is known
    _lipschitz: Number | None
    _monotone: bool = eqx.field(static=True)

    def __init__(self, forward: UserFunction | None, lipschitz: ScalarLike | None, monotone: bool):
        checks.instance(monotone, bool | np.bool_, "monotone", "True or False")
        if lipschitz is not None:
            lipschitz = checks.number(lipschitz, "lipschitz", "non-negative")
        self._forward = foreign.held(forward, "forward")
        self._lipschitz = lipschitz
        self._monotone = bool(monotone)

    @property
    def monotone(self) -> bool:
        return self._monotone

    @property
    def lipschitz(self) -> Number | None:
        return self._lipschitz

    def _apply(self, x: Array) -> Array:
        return _evaluate(self._forward, x.shape, x)


class Custom(UserOperator):
    """An operator from JAX functions: `forward(x)` = T(x), `resolvent(v, lam)` = (I + λT)⁻¹v, or both.

    Without `resolvent`, Newton's method finds it, and reports a failure. Without `forward`, T counts as
    set-valued. `lipschitz` and `mu` are taken on trust; `check_operator` samples them. `value(x)` is the
    function f, if T = ∂f. The functions are read anew at each run, so they may use global variables.
    They are tried on a few points, and a warning says if they disagree or are inexact.

    Pass `monotone=False` for a nonconvex set or function, so that no theorem is claimed. x + λT(x) = v may
    then have several roots: `resolvent` chooses one, and Newton's method takes the one that it reaches.

    At its first use it is tried on five points, where a function may be undefined. It also warns if the
    resolvent is inexact by more than about 1e-6, misuses `lam`, or gives two answers for one point; if a
    function rounds to float32; or if a JAX function draws NumPy random numbers, which would be drawn once for
    the whole run. For fresh noise at each call, use `from_numpy`.

    A `value` that returns True or False stands for 0 or inf, and so do flags and counts beside a resolvent
    that is a projection. A changed global array costs no compiling, and a changed Python number does.
    """

    _resolvent: UserFunction | None
    _function: UserFunction | None
    _mu: Number
    _flags: bool | None = eqx.field(static=True)  # whether `value` only tells what lies in a set, once known

    def __init__(
        self,
        forward: UserFunction | None = None,
        resolvent: UserFunction | None = None,
        lipschitz: ScalarLike | None = None,
        *,
        mu: ScalarLike = 0.0,
        value: UserFunction | None = None,
        monotone: bool = True,
    ):
        if forward is None and resolvent is None:
            raise ValueError("Custom has no function; pass forward=, resolvent= or both.")
        super().__init__(forward, lipschitz, monotone)
        self._resolvent = foreign.held(resolvent, "resolvent")
        self._function = foreign.held(value, "value")
        self._mu = checks.number(0.0 if mu is None else mu, "mu", "non-negative")
        self._flags = None
        if not monotone and (is_traced(self._mu) or self._mu > 0):
            raise ValueError("mu claims strong monotonicity, but monotone is False; drop one of them.")

    @classmethod
    def from_numpy(
        cls,
        forward: UserFunction | None = None,
        resolvent: UserFunction | None = None,
        lipschitz: ScalarLike | None = None,
        *,
        mu: ScalarLike = 0.0,
        value: UserFunction | None = None,
        monotone: bool = True,
    ) -> "Custom":
        """As `Custom`, from plain NumPy functions. Each call leaves compiled code, and has no derivative."""
        if callable(value):
            value = _AsNumber(value)
        return cls(
            _hosted(forward, "forward"),
            _hosted(resolvent, "resolvent"),
            lipschitz,
            mu=mu,
            value=_hosted(value, "value"),
            monotone=monotone,
        )

    @classmethod
    def from_pyproximal(
        cls, operator: ProxOperator, lipschitz: ScalarLike | None = None, *, monotone: bool = True
    ) -> "Custom":
        """A PyProximal operator, called on the host with the flattened point, as in `from_numpy`.

        Its `prox` is the resolvent, its call the value, and its `grad` the forward map, where that is the
        function's own gradient and not its Moreau envelope's.

        So `TV`, or a `VStack` with a nonsmooth part, is set-valued. The prox of `L2` and of `Quadratic` is
        solved to full accuracy, whatever their `niter`. Sets are 0 or inf at any depth of nesting. A
        conjugate (`.H`) or a chain has no value.
        """
        if not callable(getattr(operator, "prox", None)):
            raise TypeError(
                f"operator is a {type(operator).__name__}, with no prox; pass a PyProximal operator."
            )
        adapted = Adapted(operator)
        forward = adapted.grad if adapted.has_gradient else None
        value = adapted if adapted.has_value else None
        made = cls.from_numpy(forward, adapted.prox, lipschitz, value=value, monotone=monotone)
        if adapted.kind:  # PyProximal's own sets are already adapted
            return changed(made, _flags=False)
        return made

    def __repr__(self) -> str:
        given = dict(forward=self._forward, resolvent=self._resolvent, lipschitz=self._lipschitz)
        if not self.monotone:
            given["monotone"] = False
        return call_text("Custom", given)

    @property
    def mu(self) -> Number:
        return self._mu

    @property
    def single_valued(self) -> bool:
        return self._forward is not None

    @property
    def _differentiable(self) -> bool:
        return self.single_valued and not foreign.is_hosted(self._forward)

    @property
    def _is_gradient(self) -> bool:
        return self.monotone and self._function is not None

    def _bind(self, shape: Shape) -> Operator:
        def ready(
            function: UserFunction | None, name: str, returns: Shape, *extra: ShapeDtypeStruct
        ) -> BoundFunction:
            if isinstance(function, BoundFunction):
                return function
            if name == "value":
                function = _AsNumber(function)
            return foreign.traced(function, name, foreign.like(shape), *extra, returns=returns)

        forward = ready(self._forward, "forward", shape)
        resolvent = ready(self._resolvent, "resolvent", shape, foreign.SCALAR)
        value = ready(self._function, "value", ())
        # Without convexity, a right root of x + λTx = v need not minimize anything.
        minimized = value
        if not self.monotone and forward and resolvent:
            minimized = None
        probe = Probe(shape, forward, resolvent, minimized, ("forward", "value"))
        probe.examine()
        flags = self._flags
        if flags is None:
            flags = probe.finds_flags()
        return changed(self, _forward=forward, _resolvent=resolvent, _function=value, _flags=flags)

    def _resolve(self, v: Array, lam: Number) -> Array:
        if self._resolvent is None:
            return super()._resolve(v, lam)
        return _evaluate(self._resolvent, v.shape, v, jnp.asarray(lam, np.float64))

    def _value(self, x: Array) -> Array:
        if self._flags:
            return indicator(length(x - self._resolve(x, 1.0)) <= INSIDE * (1 + length(x)))
        if self._function is None:
            return super()._value(x)
        return _evaluate(self._function, (), x)


def _hosted(function: UserFunction | None, name: str) -> Hosted | None:
    if function is None:
        return None
    checks.instance(function, Callable, name, "a function")
    return Hosted(function, name)


@dataclass(frozen=True)
class _AsNumber:
    """A user's `value`, whose True and False say whether x lies in a set. Equal functions make equal ones."""

    value: UserFunction

    def __call__(self, x: Data) -> ArrayLike:
        out = self.value(x)
        xp = x.__array_namespace__()
        if xp.asarray(out).dtype == bool:
            return xp.where(out, 0.0, np.inf)
        return out


def _evaluate(function: UserFunction | None, returns: Shape, *args: Array) -> Array:
    """Call one of a bound operator's functions, whose value has the shape `returns`."""
    if isinstance(function, Hosted):
        return function(returns, *args)
    assert isinstance(function, Staged), "the operator must be bound first"
    return function(*args)


class Gradient(UserOperator, Smooth):
    """T = ∇f for a smooth convex JAX function f, by automatic differentiation.

    The resolvent comes from Newton's method, which reports a failure. If f is not convex, pass
    `monotone=False`, as to `Custom`.
    """

    f: UserFunction

    def __init__(self, f: UserFunction, lipschitz: ScalarLike | None = None, *, monotone: bool = True):
        checks.instance(f, Callable, "f", "a function")
        super().__init__(None, lipschitz, monotone)
        self.f = foreign.held(f, "f")

    def _bind(self, shape: Shape) -> Operator:
        if self._forward is not None:
            return self
        x = foreign.like(shape)
        f = foreign.traced(self.f, "f", x, returns=())
        gradient = foreign.traced(functools.partial(_gradient, self.f), "∇f", x, returns=shape)
        Probe(shape, gradient, None, f, names=("the gradient that JAX finds", "f")).examine()
        return changed(self, f=f, _forward=gradient)

    def _value(self, x: Array) -> Array:
        return _evaluate(self.f, (), x)


def _gradient(f: UserFunction, x: Array) -> Array:
    """∇f(x). Unlike `jax.grad(f)`, a partial of this can be pickled."""
    return jax.grad(f)(x)


def _saddle_field(phi: UserFunction, shapes: tuple[Shape, ...], x: Array) -> Array:
    down, up = jax.grad(phi, (0, 1))(*blocks_of(x, shapes))
    return flatten([down, -up])


class SaddleField(UserOperator, Smooth):
    """T(u, v) = (∇ᵤΦ, −∇ᵥΦ) for a smooth JAX function Φ(u, v), convex in u and concave in v.

    The point holds u and then v, flattened; `shapes` gives their sizes or shapes. For any other Φ, pass
    `monotone=False`, as to `Custom`.
    """

    phi: UserFunction
    shapes: tuple[Shape, ...] = eqx.field(static=True)

    def __init__(
        self,
        phi: UserFunction,
        shapes: Sequence[int | Shape],
        lipschitz: ScalarLike | None = None,
        *,
        monotone: bool = True,
    ):
        checks.instance(phi, Callable, "phi", "a function of u and v")
        super().__init__(None, lipschitz, monotone)
        self.phi = foreign.held(phi, "phi")
        self.shapes = read_shapes(shapes, 2)

    def _bind(self, shape: Shape) -> Operator:
        require_flat(shape, self.shapes)
        if self._forward is not None:
            return self
        phi = foreign.traced(self.phi, "phi", *map(foreign.like, self.shapes), returns=())
        field = functools.partial(_saddle_field, self.phi, self.shapes)
        forward = foreign.traced(field, "∇phi", foreign.like(shape), returns=shape)
        return changed(self, phi=phi, _forward=forward)
