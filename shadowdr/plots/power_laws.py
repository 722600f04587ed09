"""Fitting a power law to a curve: a line through its values on log-log axes, while they are above noise."""

from typing import NamedTuple

import numpy as np

_CLEAR = 30  # how many times its noise a value must be, to count


class Power(NamedTuple):
    """A line on log-log axes, through its two ends."""

    slope: float
    ends: np.ndarray
    heights: np.ndarray
    steady: bool  # whether the two halves of the stretch have about this slope


def fitted_power(
    x: np.ndarray, values: np.ndarray, noise: np.ndarray | float, span: np.ndarray | None = None
) -> Power | None:
    """The fit over a `span` of x, or over the last decade that is clear of noise. It needs six values."""
    clear = (x > 0) & np.isfinite(values) & (values > _CLEAR * noise)
    if span is None and clear.any():
        # A stray value among the noise must not move the end.
        lead = np.cumsum(np.where(clear, 1, -1)[clear.argmax() :])
        span = x[clear.argmax() + lead.argmax()] * np.array([0.1, 1])
    if span is None:
        return None
    kept = clear & (x >= span[0] * (1 - 1e-12)) & (x <= span[1])
    t, first = np.unique(np.log(x[kept]), return_index=True)
    if len(t) < 6:
        return None
    r = np.log(values[kept][first])
    middle = np.clip(np.searchsorted(t, (t[0] + t[-1]) / 2), 2, len(t) - 3)
    slope, height = _line(t, r)
    early, _ = _line(t[: middle + 1], r[: middle + 1])
    late, _ = _line(t[middle:], r[middle:])
    ends = t[[0, -1]]
    heights = height + slope * (ends - t[0])
    steady = abs(early - late) <= 0.1 + 0.25 * abs(slope)
    return Power(slope, np.exp(ends), np.exp(heights), steady)


def _line(t: np.ndarray, r: np.ndarray) -> list[float]:
    """The slope of the best line, and its height at the first t.

    Each value counts for the stretch of t around it, so it matters little which rows were saved.
    """
    stretches = np.convolve(np.diff(t), [1, 1])
    return np.polyfit(t - t[0], r, 1, w=np.sqrt(stretches)).tolist()
