"""PyProximal's operators, made to mean what ours do."""

from typing import Protocol

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg, gmres

from dynamics.engine.trees import changed

# Those that PyProximal builds from others, which they hold as `ops`, or as `f`.
_LISTS = ("VStack", "Sum")
_WRAPPERS = ("_SumOperator", "_PostcompositionOperator", "_PrecompositionOperator", "_AdjointOperator")


class ProxOperator(Protocol):
    """A PyProximal operator."""

    def __call__(self, x: np.ndarray) -> float: ...
    def prox(self, x: np.ndarray, tau: float) -> np.ndarray: ...
    def proxdual(self, x: np.ndarray, tau: float) -> np.ndarray: ...
    def grad(self, x: np.ndarray) -> np.ndarray: ...


class Adapted:
    """A PyProximal operator with, at any depth, 0 and inf for a set and an exact prox for a quadratic."""

    def __init__(self, operator: ProxOperator):
        self.operator = operator
        self.kind = None  # the name of its class, unless that is a user's
        if type(operator).__module__.startswith("pyproximal."):
            self.kind = type(operator).__name__

    def _parts(self) -> list["Adapted"]:
        """The operators that it is built from, adapted."""
        if self.kind in _LISTS:
            return [Adapted(part) for part in vars(self.operator)["ops"]]
        if self.kind in _WRAPPERS:
            return [Adapted(vars(self.operator)["f"])]
        return []

    def _whole(self) -> ProxOperator:
        """The operator over adapted parts. It is made at each call, so that changes to it are seen."""
        if self.kind in _LISTS:
            return changed(self.operator, ops=self._parts())
        if self.kind in _WRAPPERS:
            return changed(self.operator, f=self._parts()[0])
        return self.operator

    @property
    def has_gradient(self) -> bool:
        """`hasgrad` does not tell: the inherited `grad` is that of the Moreau envelope."""
        if not getattr(self.operator, "hasgrad", False) or self.kind == "_ChainOperator":
            return False
        inherited = getattr(self.operator.grad, "__qualname__", None) == "ProxOperator.grad"
        return not inherited and all(part.has_gradient for part in self._parts())

    @property
    def has_value(self) -> bool:
        """The call of a conjugate or a chain gives the value of another function."""
        if self.kind in ("_AdjointOperator", "_ChainOperator") or not callable(self.operator):
            return False
        inherited = type(self.operator).__call__.__qualname__ == "ProxOperator.__call__"
        return not inherited and all(part.has_value for part in self._parts())

    def __call__(self, x: np.ndarray) -> float:
        out = self._whole()(x.flatten())
        if not isinstance(out, bool | np.bool_) and self.kind != "Hankel":
            return out
        # Some sets deny their own projections over round-off, and some accept points far outside.
        distance = np.linalg.norm(self.prox(x, 1.0) - x) / (1 + np.linalg.norm(x))
        allowed = 1e-3 if out else 1e-7
        return 0.0 if distance <= allowed else np.inf

    def grad(self, x: np.ndarray) -> np.ndarray:
        return _shaped(self._whole().grad(x.flatten()), x)

    def prox(self, x: np.ndarray, tau: float) -> np.ndarray:
        if self._iterates():
            return _shaped(self._solve(x.ravel(), tau), x)
        return _shaped(self._whole().prox(x.flatten(), tau), x)

    def proxdual(self, x: np.ndarray, tau: float) -> np.ndarray:
        if self._iterates():
            return x - tau * self.prox(x / tau, 1 / tau)
        return _shaped(self._whole().proxdual(x.flatten(), tau), x)

    def _iterates(self) -> bool:
        """Whether the prox is a linear system, on which PyProximal would spend only `niter` steps."""
        if self.kind not in ("L2", "Quadratic"):
            return False
        fields = vars(self.operator)
        return fields["Op"] is not None and fields["b"] is not None and not fields["Op"].explicit

    def _solve(self, v: np.ndarray, tau: float) -> np.ndarray:
        """That prox, to full accuracy."""
        fields = vars(self.operator)
        K = fields["Op"]
        b = np.ravel(fields["b"])
        if self.kind == "Quadratic":
            hessian = K
            right = v - tau * b
        else:
            hessian = fields["sigma"] * (K.H @ K)
            right = v + tau * fields["sigma"] * K.rmatvec(b)
            if fields["q"] is not None:
                right = right - tau * fields["alpha"] * fields["q"]
        system = LinearOperator((v.size, v.size), lambda x: x + tau * hessian.matvec(x), dtype=right.dtype)
        for solver, rtol in ((cg, 1e-14), (gmres, 1e-11)):  # the second is for a matrix that is not symmetric
            x, failed = solver(system, right, rtol=rtol, maxiter=100 + 20 * v.size)
            if not failed:
                return x
        raise ArithmeticError(
            f"The linear system in the prox of PyProximal's {self.kind} could not be solved at lam={tau:g}. "
            "Try a smaller lam, and check that its Op has the right adjoint."
        )


def _shaped(out: np.ndarray, x: np.ndarray) -> np.ndarray:
    """An answer in the shape of x. An FFT leaves imaginary round-off, and a constant's gradient is 0.0."""
    out = np.asarray(out)
    if out.dtype.kind == "c" and np.abs(out.imag).max() <= 1e-12 * np.abs(out).max():
        out = out.real
    if out.ndim == 0:
        return np.full(x.shape, out)
    return out.reshape(x.shape)
