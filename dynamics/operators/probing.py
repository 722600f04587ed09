"""Trying a user's functions on a few points, to warn if they disagree. Passing is evidence, not a proof."""

import contextlib
import functools
from collections.abc import Hashable
from dataclasses import dataclass

import jax
import numpy as np
from numpy.linalg import norm

from dynamics.engine import trace_checks
from dynamics.engine.foreign import Hosted
from dynamics.engine.single_calls import at_once
from dynamics.engine.staging import Staged, is_traced
from dynamics.engine.types import Shape

BoundFunction = Staged | Hosted | None

_TRIALS = ((1.3, 0.7), (0.11, 0.06), (2.9, 2.3), (37.0, 0.4))  # the size of the point's entries, and λ
_TOLERANCE = 1e-6


@dataclass
class _Findings:
    """What probing has shown of some functions. Each part is None until it has been looked for."""

    doubts: list[str] | None = None
    flags: bool | None = None


@functools.lru_cache(maxsize=256)
def _findings(*key: Hashable) -> _Findings:
    """The record for these functions. The key holds none of their arrays, which may be large."""
    return _Findings()


class Probe:
    """The forward map T, resolvent J and value f of one operator, on points of one shape.

    Equal functions are tried only once. Where a function is missing, raises or is not finite it counts as
    NaN, which fails no test: it may be undefined there. `names` are what a warning calls T and f.
    """

    def __init__(
        self,
        shape: Shape,
        forward: BoundFunction,
        resolvent: BoundFunction,
        value: BoundFunction,
        names: tuple[str, str],
    ):
        self.shape = shape
        self.forward_name, self.value_name = names
        self.functions = list(map(_if_callable_now, (forward, resolvent, value)))
        self.forward, self.resolvent, self.value = self.functions
        self.found = _findings(shape, names, *map(_identity, self.functions))
        self.short: dict[str, np.dtype] = {}  # the NumPy functions that returned less than float64

    def examine(self) -> None:
        """Warn of whatever is amiss."""
        if any(isinstance(function, Hosted) for function in self.functions):
            # NumPy code may keep a state, such as a factorization for its first λ.
            trace_checks.postpone(self._warn)
        elif self.resolvent or (self.forward and self.value):
            self._warn()

    def finds_flags(self) -> bool:
        """Whether the resolvent is a projection, and the value flags or counts in place of 0 and inf."""
        if self.resolvent is None or self.value is None:
            return False
        if self.found.flags is None:
            self.found.flags = self._looks_like_flags()
        return self.found.flags

    def T(self, x: np.ndarray) -> np.ndarray:
        return self._call(self.forward, self.shape, x)

    def J(self, v: np.ndarray, lam: float) -> np.ndarray:
        return self._call(self.resolvent, self.shape, v, lam)

    def f(self, x: np.ndarray) -> float:
        return float(self._call(self.value, (), x))

    def _call(self, function: BoundFunction, returns: Shape, x: np.ndarray, *lam: float) -> np.ndarray:
        with contextlib.suppress(Exception):  # if the run meets it too, the run raises it
            if function and np.isfinite(x).all():
                if isinstance(function, Staged):
                    return np.asarray(at_once(function, np.asarray(x), *lam))
                out = np.asarray(function.function(np.array(x), *lam))
                if out.dtype.kind == "f" and out.dtype.itemsize < 8:
                    self.short[function.name] = out.dtype
                return out.astype(float, casting="same_kind").reshape(returns)
        return np.full(returns, np.nan)

    def _trials(self) -> list[tuple[np.ndarray, float]]:
        """Points, each with a λ."""
        rng = np.random.default_rng(0)
        trials = [(size * rng.standard_normal(self.shape), lam) for size, lam in _TRIALS]
        return [*trials, (np.abs(trials[0][0]), 0.9)]  # many functions need positive entries

    def _warn(self) -> None:
        if self.found.doubts is None:
            self.found.doubts = self._doubts()
        for doubt in self.found.doubts:
            trace_checks.voice(doubt)

    @np.errstate(all="ignore")
    def _doubts(self) -> list[str]:
        trials = self._trials()
        v, lam = trials[-1]
        noisy = _apart(self.T(v), self.T(v), 1e-12)  # as a stochastic gradient rightly is
        change = _apart(self.J(v, lam), self.J(v, lam), _TOLERANCE / 10)
        self.f(v)  # for the type of its value
        if self.short:
            return [trace_checks.low_precision(name, dtype) for name, dtype in self.short.items()]
        if any(isinstance(part, Staged) and trace_checks.rounds_to(part) for part in self.functions):
            return []  # that has been said, and explains any mismatch
        if change:
            return [
                f"The resolvent gave two answers for one point, {change:.1g} apart, so it is not exact: it "
                "may be warm-started, random or changing with its count of calls. Solve to full accuracy."
            ]
        tests = []
        if self.forward and self.resolvent and not noisy:
            tests.append(self._agreement)
        tests.append(self._exactness)
        if self.value and self.resolvent and not self.finds_flags():
            tests.append(self._minimum)
        if self.forward and self.value and not (self.resolvent or noisy):
            tests += [self._slope, self._flatness]
        for test in tests:
            for trial in trials:
                if doubt := test(*trial):
                    return [doubt]
        return []

    def _agreement(self, v: np.ndarray, lam: float) -> str | None:
        """J(x + λTx) = x, at a point x that J gave, and which therefore lies in the domain."""
        x = self.J(v, lam)
        z = x + lam * self.T(x)
        gap = _apart(self.J(z, lam), x, _TOLERANCE, 1e-9 * (norm(z) + norm(v)))
        if not gap:
            return None
        return (
            f"forward and resolvent disagree: at λ = {lam:g}, resolvent(x + λ·forward(x), λ) is "
            f"{gap:.1g} away from x. Either the resolvent is inexact, or they belong to different operators, "
            "and the answer depends on the method. Correct one of them, or pass only the one you trust."
        )

    def _exactness(self, v: np.ndarray, lam: float) -> str | None:
        """The resolvent identity, which the exact prox of a nonconvex function obeys too."""
        x = self.J(v, lam)
        gap = _apart(self.J((v + x) / 2, lam / 2), x, _TOLERANCE, 1e-7 * norm(v))
        if not gap:
            return None
        return (
            f"The resolvent is not exact: its answers at λ = {lam:g} and {lam / 2:g} contradict each other "
            f"by {gap:.1g}, and a run may be off by as much even if it converges. If it iterates, give it "
            "more iterations and a tighter tolerance; otherwise check its formula, and how it uses lam."
        )

    def _minimum(self, v: np.ndarray, lam: float) -> str | None:
        """J(v) minimizes f(x) + ‖x − v‖²/2λ, so it beats the points that other steps give."""
        points = [self.J(v, factor * lam) for factor in (1, 0.9, 1.1)]
        own, *others = (self.f(x) + norm(x - v) ** 2 / (2 * lam) for x in points)
        if not any(own - other > _TOLERANCE * (abs(own) + norm(v) ** 2) for other in others):
            return None
        return (
            f"value and resolvent disagree: at λ = {lam:g}, resolvent(v, λ) does not minimize "
            "value(x) + ‖x − v‖²/2λ. Correct one of them; look for a missing factor."
        )

    def _slope(self, v: np.ndarray, lam: float) -> str | None:
        """Along a short segment, f rises at a rate between those that T gives at its ends."""
        step = 1e-5 * v * np.random.default_rng(1).standard_normal(self.shape)
        a = v - step
        b = v + step
        rates = np.array([np.vdot(self.T(x), b - a) for x in (a, v, b)])
        low = self.f(a)
        high = self.f(b)
        slack = 1e-3 * np.abs(rates).max() + np.ptp(rates) + 1e-11 * (1 + abs(low) + abs(high))
        if not abs(high - low - rates[1]) > slack:
            return None
        return (
            f"{self.value_name} does not belong to {self.forward_name}: along a short step it changes by "
            f"{high - low:.3g}, and not by {rates[1]:.3g}. Look for a missing factor, a stop_gradient or a "
            "wrong custom derivative."
        )

    def _flatness(self, v: np.ndarray, lam: float) -> str | None:
        """A function with no slope has one value, unless it is an indicator."""
        points = [0 * v, *(point for point, _ in self._trials())]
        if any(self.T(x).any() for x in points):
            return None
        if len({value for value in map(self.f, points) if not np.isnan(value)}) < 2:
            return None
        return (
            f"{self.value_name} jumps like the indicator of a set, and {self.forward_name} is 0, so a run "
            "ignores the set. Give its projection, as in Custom(resolvent=lambda v, lam: project(v))."
        )

    @np.errstate(all="ignore")
    def _looks_like_flags(self) -> bool:
        points = [v for v, _ in self._trials()]
        points += [1e6 * points[0], -1e6 * points[0]]
        outside = np.array([self.f(v) for v in points])
        if not _are_counts(outside):
            return False
        pairs = [(v, self.J(v, 1e-9)) for v in points]
        if not all(norm(self.J(v, 1e3) - x) <= 1e-9 * norm(v) for v, x in pairs):  # a projection ignores λ
            return False
        inside = np.array([self.f(x) for _, x in pairs])
        moved = [_apart(v, x, _TOLERANCE) > 0 for v, x in pairs]
        is_indicator = np.isfinite(inside).all() and np.isinf(outside[moved]).all()
        return _are_counts(inside) and not is_indicator and bool(inside.any() or outside.any())


def _if_callable_now(function: BoundFunction) -> BoundFunction:
    """None for a function that holds traced values, or whose calls would be seen, as by printing."""
    if isinstance(function, Staged) and (is_traced(function) or function.effectful):
        return None
    return function


def _identity(function: BoundFunction) -> Hashable:
    if isinstance(function, Staged):
        return trace_checks.fingerprint(function)
    # The structure compares as compiled code does, and allows a function that has no hash.
    return jax.tree.structure(function)


def _apart(a: np.ndarray, b: np.ndarray, tolerance: float, noise: float | np.floating = 0.0) -> float:
    """‖a − b‖, or 0 if that is negligible or NaN."""
    distance = float(norm(a - b))
    if distance > tolerance * max(norm(a), norm(b)) + noise:
        return distance
    return 0.0


def _are_counts(values: np.ndarray) -> bool:
    """Whether each value is inf or a modest whole number."""
    whole = (values == values.round()) & (np.abs(values) < 2**31)
    return bool(np.all(whole | (values == np.inf)))
