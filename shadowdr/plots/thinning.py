"""Which points of a long curve to draw. An axis may be made logarithmic later, so serve both scales."""

import numpy as np


def _stretches(t: np.ndarray, count: int) -> np.ndarray:
    """Where stretches begin, of `count` that are equally long and as many that are so on a log axis."""
    edges = np.linspace(t[0], t[-1], count, endpoint=False)
    positive = t[t > 0]
    if len(positive):
        edges = np.append(edges, np.geomspace(positive[0], positive[-1], count, endpoint=False))
    return np.unique(np.minimum(np.searchsorted(t, edges), len(t) - 1))


def extremes(t: np.ndarray, values: np.ndarray, stretches: int = 1000) -> np.ndarray:
    """Rows that keep the ends of a curve, and in each stretch its highest and lowest point and any hole."""
    if len(t) <= 4 * stretches:
        return np.arange(len(t))
    starts = _stretches(t, stretches)
    kept = [0, len(t) - 1]
    for start, part in zip(starts, np.split(values, starts[1:]), strict=True):
        finite = np.isfinite(part)
        kept.append(start + np.where(finite, part, np.inf).argmin())
        kept.append(start + np.where(finite, part, -np.inf).argmax())
        if not finite.all():
            kept.append(start + finite.argmin())
    return np.unique(kept)


def spread(t: np.ndarray, most: int) -> np.ndarray:
    """At most so many of the rows at increasing times t, with the first and the last."""
    if len(t) <= most:
        return np.arange(len(t))
    return np.union1d(_stretches(t, (most - 1) // 2), [len(t) - 1])
