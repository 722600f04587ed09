"""Trying a user's operator on a few points, once. Passing is evidence, not a proof."""

import contextlib
import functools
import math
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from dynamics.engine import trace_checks
from dynamics.engine.foreign import Hosted
from dynamics.engine.staging import Staged, compiled, is_eager, is_traced
from dynamics.engine.types import Shape

Part = Staged | Hosted | None

_TRIALS = ((1.3, 0.7), (0.11, 0.06), (2.9, 2.3), (37.0, 0.4))  # the size of the point's entries, and λ
_TOLERANCE = 1e-6


class _Trial(NamedTuple):
    v: np.ndarray
    lam: float


@dataclass
class _Findings:
    doubts: list[str] | None = None
    flags: bool | None = None


@functools.lru_cache(maxsize=256)
def _findings(*key: Hashable) -> _Findings:
    """What is known of some functions. The key holds none of their arrays, which may be large."""
    return _Findings()


class Probe:
    """The functions of one operator, on points of one shape. Equal functions are tried only once.

    Where a function raises or is not finite it counts as NaN, which fails no test: it may be undefined there.
    """

    def __init__(self, shape: Shape, forward: Part, resolvent: Part, value: Part, names: tuple[str, str]):
        self.shape, self.names = shape, names
        self.forward, self.resolvent, self.value = map(_if_callable_now, (forward, resolvent, value))
        self.parts = [part for part in (self.forward, self.resolvent, self.value) if part is not None]
        self.short: dict[str, np.dtype] = {}  # the NumPy functions that returned less than float64

    @functools.cached_property
    def known(self) -> _Findings:
        return _findings(self.shape, self.names, *map(_identity, (self.forward, self.resolvent, self.value)))

    def examine(self) -> None:
        """Warn of whatever is amiss."""

        def tell() -> None:
            if self.known.doubts is None:
                self.known.doubts = _doubts(self)
            for doubt in self.known.doubts:
                trace_checks.voice(doubt)

        if any(isinstance(part, Hosted) for part in self.parts):
            trace_checks.postpone(
                tell
            )  # NumPy code may keep a state, such as a factorization for its first λ
        elif self.resolvent or len(self.parts) > 1:
            tell()

    def finds_flags(self) -> bool:
        """Whether the resolvent is a projection, and the value flags or counts in place of 0 and inf."""
        if self.resolvent is None or self.value is None:
            return False
        if self.known.flags is None:
            self.known.flags = _finds_flags(self)
        return self.known.flags

    def trials(self) -> list[_Trial]:
        rng = np.random.default_rng(0)
        trials = [_Trial(size * np.asarray(rng.standard_normal(self.shape)), lam) for size, lam in _TRIALS]
        return [*trials, _Trial(np.abs(trials[0].v), 0.9)]  # many functions need positive entries

    def T(self, x: np.ndarray) -> np.ndarray:
        return self._call(self.forward, self.shape, x)

    def J(self, v: np.ndarray, lam: float) -> np.ndarray:
        return self._call(self.resolvent, self.shape, v, np.float64(lam))

    def f(self, x: np.ndarray) -> float:
        return float(self._call(self.value, (), x))

    def _call(self, part: Part, returns: Shape, x: np.ndarray, *scalars: np.float64) -> np.ndarray:
        if part is None or not np.isfinite(x).all():
            return np.full(returns, np.nan)
        try:
            if isinstance(part, Staged):
                with contextlib.nullcontext() if is_eager() else jax.ensure_compile_time_eval():
                    return np.asarray(_probed(part, np.asarray(x), *scalars))
            out = np.asarray(part.function(np.array(x), *map(float, scalars)))
            if out.dtype.kind == "f" and out.dtype.itemsize < 8:
                self.short[part.name] = out.dtype
            return out.astype(float, casting="same_kind").reshape(returns)
        except Exception:  # if the run meets it too, the run raises it
            return np.full(returns, np.nan)


@compiled
def _probed(function: Staged, *args: np.ndarray | np.float64) -> Array:
    return function(*args)


def _if_callable_now(part: Part) -> Part:
    """None for a function that holds traced values, or whose calls would be seen, as by printing."""
    if isinstance(part, Staged) and (is_traced(part) or part.program.jaxpr.effects):
        return None
    return part


def _identity(part: Part) -> Hashable:
    if isinstance(part, Staged):
        return trace_checks.fingerprint(part)
    # The structure compares as compiled code does, and allows a function that has no hash.
    return jax.tree.structure(part)


def _doubts(probe: Probe) -> list[str]:
    tests: list[Callable[[Probe, _Trial], Iterator[str]]] = [_agreement, _exactness, _minimum, _slope]
    with np.errstate(all="ignore"):
        trials = probe.trials()
        v, lam = trials[-1]
        noisy = _apart(probe.T(v), probe.T(v), 1e-12) > 0  # as a stochastic gradient rightly is
        change = _apart(probe.J(v, lam), probe.J(v, lam), _TOLERANCE / 10)
        probe.f(v)
        if probe.short:
            return [trace_checks.low_precision(name, dtype) for name, dtype in probe.short.items()]
        if any(isinstance(part, Staged) and trace_checks.rounds_to(part) for part in probe.parts):
            return []  # that has been said, and explains any mismatch
        if change:
            return [
                f"The resolvent gave two answers for one point, {change:.1g} apart, so it is not exact: it "
                "may be warm-started, random or changing with its count of calls. Solve to full accuracy."
            ]
        for test in (_exactness, _minimum) if noisy else tests:
            for trial in trials:
                for doubt in test(probe, trial):
                    return [doubt]
        return [] if noisy else list(_flatness(probe, trials))


def _apart(a: np.ndarray, b: np.ndarray, tolerance: float, noise: float = 0.0) -> float:
    """‖a − b‖, or 0 if that is negligible or NaN."""
    distance = _norm(a - b)
    return distance if distance > tolerance * max(_norm(a), _norm(b)) + noise else 0.0


def _norm(x: np.ndarray) -> float:
    return float(np.linalg.norm(np.ravel(x)))


def _agreement(probe: Probe, trial: _Trial) -> Iterator[str]:
    """J(x + λTx) = x, at a point x that J gave, and which therefore lies in the domain."""
    if probe.forward is None:
        return
    x = probe.J(*trial)
    v = x + trial.lam * probe.T(x)
    if gap := _apart(probe.J(v, trial.lam), x, _TOLERANCE, 1e-9 * (_norm(v) + _norm(trial.v))):
        yield (
            f"forward and resolvent disagree: at λ = {trial.lam:g}, resolvent(x + λ·forward(x), λ) is "
            f"{gap:.1g} away from x. Either the resolvent is inexact, or they belong to different operators, "
            "and the answer depends on the method. Correct one of them, or pass only the one you trust."
        )


def _exactness(probe: Probe, trial: _Trial) -> Iterator[str]:
    """The resolvent identity, which the exact prox of a nonconvex function obeys too."""
    v, lam = trial
    x = probe.J(v, lam)
    if gap := _apart(probe.J((v + x) / 2, lam / 2), x, _TOLERANCE, 1e-7 * _norm(v)):
        yield (
            f"The resolvent is not exact: its answers at λ = {lam:g} and {lam / 2:g} contradict each other "
            f"by {gap:.1g}, and a run may be off by as much even if it converges. If it iterates, give it "
            "more iterations and a tighter tolerance; otherwise check its formula, and how it uses lam."
        )


def _minimum(probe: Probe, trial: _Trial) -> Iterator[str]:
    """J(v) minimizes f(x) + ‖x − v‖²/2λ, so it beats the points that other steps give."""
    if probe.value is None or probe.resolvent is None or probe.finds_flags():
        return
    v, lam = trial
    points = [probe.J(v, factor * lam) for factor in (1, 0.9, 1.1)]
    own, *others = (probe.f(x) + _norm(x - v) ** 2 / (2 * lam) for x in points)
    if math.isfinite(own) and any(own - other > _TOLERANCE * (abs(own) + _norm(v) ** 2) for other in others):
        yield (
            f"value and resolvent disagree: at λ = {lam:g}, resolvent(v, λ) does not minimize "
            "value(x) + ‖x − v‖²/2λ. Correct one of them; look for a missing factor."
        )


def _slope(probe: Probe, trial: _Trial) -> Iterator[str]:
    """Along a short segment, f rises at a rate between those that T gives at its ends."""
    if probe.forward is None or probe.value is None or probe.resolvent is not None:
        return
    step = 1e-5 * trial.v * np.random.default_rng(1).standard_normal(probe.shape)
    a, b = trial.v - step, trial.v + step
    rates = np.array([np.vdot(probe.T(x), b - a) for x in (a, trial.v, b)])
    low, high = probe.f(a), probe.f(b)
    slack = 1e-3 * np.abs(rates).max() + np.ptp(rates) + 1e-11 * (1 + abs(low) + abs(high))
    if abs(high - low - rates[1]) > slack:
        gradient, value = probe.names
        yield (
            f"{value} does not belong to {gradient}: along a short step it changes by {high - low:.3g}, and "
            f"not by {rates[1]:.3g}. Look for a missing factor, a stop_gradient or a wrong custom derivative."
        )


def _flatness(probe: Probe, trials: list[_Trial]) -> Iterator[str]:
    """A function with no slope has one value, unless it is an indicator."""
    if probe.forward is None or probe.value is None or probe.resolvent is not None:
        return
    points = [*(trial.v for trial in trials), np.zeros(probe.shape)]
    values = {value for value in map(probe.f, points) if not math.isnan(value)}
    if len(values) > 1 and not any(probe.T(x).any() for x in points):
        gradient, value = probe.names
        yield (
            f"{value} jumps like the indicator of a set, and {gradient} is 0, so a run ignores the set. "
            "Give its projection, as in Custom(resolvent=lambda v, lam: project(v))."
        )


def _finds_flags(probe: Probe) -> bool:
    def whole(values: np.ndarray) -> bool:
        return bool(np.all((values == np.inf) | ((values == values.round()) & (np.abs(values) < 2**31))))

    with np.errstate(all="ignore"):
        far = probe.trials()[0].v * 1e6
        points = [*(trial.v for trial in probe.trials()), far, -far]
        if not whole(outside := np.array([probe.f(v) for v in points])):
            return False
        images = [probe.J(v, 1e-9) for v in points]
        pairs = list(zip(points, images, strict=True))
        if not all(_norm(probe.J(v, 1e3) - x) <= 1e-9 * _norm(v) for v, x in pairs):
            return False
        inside = np.array([probe.f(x) for x in images])
    moved = np.array([_apart(v, x, _TOLERANCE) > 0 for v, x in pairs])
    right = np.isfinite(inside).all() and np.isinf(outside[moved]).all()
    return whole(inside) and not right and bool(inside.any() or outside.any())
