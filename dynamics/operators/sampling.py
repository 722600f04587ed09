"""Sampling an operator for a violated assumption."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from dynamics.engine import checks, foreign, trace_checks
from dynamics.engine.rows import map_rows
from dynamics.engine.solves import norm
from dynamics.engine.types import ArrayLike, ScalarLike, Shape
from dynamics.forms.descriptions import short
from dynamics.operators.base import Operator, require_operator

_CLAIMS = {
    "finite": "T(x) is NaN or inf at a or b",
    "monotone": "T is not monotone with the stated mu: ⟨Ta − Tb, a − b⟩ < μ‖a − b‖²",
    "lipschitz": "T exceeds its Lipschitz constant: ‖Ta − Tb‖ > L‖a − b‖",
    "resolvent": "the resolvent is NaN or inf at a or b",
    "firmly nonexpansive": "the resolvent J is not firmly nonexpansive: ‖Ja − Jb‖² > ⟨Ja − Jb, a − b⟩",
    "consistent": "the resolvent J does not belong to T: J(a + λTa) ≠ a",
    "root": "the resolvent J does not belong to T: Ja + λT(Ja) ≠ a",
    "exact": "the resolvent J is inexact, or misuses λ: J_{λ/2}((a + J_λa)/2) ≠ J_λa",
}


@dataclass(frozen=True, repr=False, eq=False)
class Report:
    """What `check_operator` saw: `ok`; or the `violated` assumption, at the `pair` (a, b) and step `lam`."""

    samples: int
    violated: str | None = None
    pair: tuple[np.ndarray, np.ndarray] | None = None
    lam: float | None = None

    @property
    def ok(self) -> bool:
        return self.violated is None

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        if self.violated is None or self.pair is None:
            return f"No violation in {self.samples} random pairs. That is evidence, not a proof."
        a, b = map(short, self.pair)
        text = f"Violated: {_CLAIMS[self.violated]}\n  a = {a}, b = {b}"
        if "resolvent" in _CLAIMS[self.violated]:
            text += f", λ = {self.lam:.6g}"
        return text


def _excess(T: Operator, row: tuple[Array, Array, Array]) -> dict[str, Array]:
    """For each assumption, how far this pair violates it beyond round-off, relative to its distance."""
    a, b, lam = row
    d = norm(a - b)
    size = norm(a) + norm(b)
    Ja = T._resolve(a, lam)
    Jb = T._resolve(b, lam)
    excess = {"resolvent": 1.0 * ~jnp.isfinite(norm(Ja) + norm(Jb))}
    if T.monotone:
        excess["firmly nonexpansive"] = (norm(2 * (Ja - Jb) - (a - b)) - d - 1e-9 * (size + norm(Ja))) / d
    if T.monotone or not T.single_valued:
        excess["exact"] = norm(T._resolve((a + Ja) / 2, lam / 2) - Ja) - 1e-6 * (size + norm(Ja))
    else:  # J may choose any root of x + λTx = a, and another at another λ
        step = lam * T._apply(Ja)
        excess["root"] = norm(Ja + step - a) - 1e-8 * (size + norm(step))
    if not T.single_valued:
        return excess
    Ta = T._apply(a)
    Tb = T._apply(b)
    L = 1.0 if T.lipschitz is None else T.lipschitz
    noise = 1e-12 * (norm(Ta) + norm(Tb) + L * size)
    excess["finite"] = 1.0 * ~jnp.isfinite(noise)
    if T.lipschitz is not None:
        excess["lipschitz"] = (norm(Ta - Tb) - L * d * (1 + 1e-9) - noise) / d
    if T.monotone:
        excess["monotone"] = (T.mu * d - jnp.sum((Ta - Tb) * (a - b)) / d - noise) / d
        excess["consistent"] = norm(T._resolve(a + lam * Ta, lam) - a) - 1e-8 * (size + lam * norm(Ta))
    return excess


def check_operator(
    operator: Operator,
    shape: int | Shape,
    *,
    samples: int = 500,
    center: ArrayLike = 0.0,
    scale: ScalarLike = 1.0,
    seed: int = 0,
) -> Report:
    """Look for a pair of points at which an operator breaks what the methods assume.

    It tests that T is monotone, obeys its `lipschitz` and `mu`, and agrees with its resolvent, and that the
    resolvent is exact and firmly nonexpansive. Points of the given `shape` are drawn around `center`, from
    0.01 to 10 times `scale` away. The report is true if nothing was found, or else shows the worst pair.

    An operator marked `monotone=False` is spared the two tests of monotonicity, and is tried at λ < 1/L.
    """
    require_operator(operator, "operator")
    shape = tuple(checks.count(n, "Each size in shape", 1) for n in np.ravel(shape))
    samples = checks.count(samples, "samples", 1)
    scale = checks.number(scale, "scale", "positive")
    center = np.asarray(checks.real_array(center, "center"))
    checks.fits(center, shape, "center")
    checks.room_for(4 * samples * int(np.prod(shape)), f"samples={samples}", "take fewer samples")
    rng = np.random.default_rng(seed)

    def spread(low: float, high: float) -> np.ndarray:
        sizes = float(scale) * 10 ** rng.uniform(low, high, (samples, *[1] * len(shape)))
        return sizes * rng.standard_normal((samples, *shape))

    a = center + spread(-2, 1)
    steps = spread(-3, 1)
    lam = 10 ** rng.uniform(-2, 2, samples)
    if not operator.monotone and operator.lipschitz:  # beyond, there may be no resolvent
        lam = np.minimum(lam, 0.9 / float(operator.lipschitz))
    # A fault in one coordinate hides in a random direction, so half of the pairs differ in just one.
    single = steps.reshape(samples, -1)[::2]
    single *= np.arange(single.shape[1]) == rng.integers(single.shape[1], size=(len(single), 1))
    b = a + steps
    with trace_checks.withheld() as found, foreign.host_errors():
        excess = map_rows(_excess, (operator._bind(shape),), (a, b, lam))
    for name in _CLAIMS:
        if name in excess and (excess[name] > 0).any():
            worst = np.nanargmax(excess[name])
            return Report(samples, name, (a[worst], b[worst]), float(lam[worst]))
    for doubt in found:  # they matter only if the report has nothing to show
        checks.warn(doubt)
    return Report(samples)
