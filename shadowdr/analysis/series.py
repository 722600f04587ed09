"""Arrays with a row for each saved time: points along a run, and the curves that figures draw."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np


class Curve(NamedTuple):
    """A quantity against time, or against another increasing variable."""

    t: np.ndarray
    values: np.ndarray
    floor: float = 0.0  # below it, values mean nothing; 0 if that is not known
    doubt: str | None = None  # what sets the floor, if round-off does not


def flat(rows: np.ndarray) -> np.ndarray:
    """Each row as a vector."""
    return rows.reshape(len(rows), -1)


def lengths(rows: np.ndarray) -> np.ndarray:
    """The Euclidean length of each row; inf where its square overflows."""
    with np.errstate(over="ignore"):
        return np.linalg.norm(flat(rows), axis=1)


def finite(rows: np.ndarray) -> np.ndarray:
    """The numbers or points that hold no NaN or inf."""
    return rows[np.isfinite(rows).all(tuple(range(1, rows.ndim)))]


def highest_floor(curves: Iterable[Curve]) -> float:
    return max((curve.floor for curve in curves if np.isfinite(curve.floor)), default=0.0)


def is_negative(curve: Curve) -> bool:
    """Whether the curve goes below 0 by more than its floor and its round-off."""
    largest = np.abs(finite(curve.values)).max(initial=0.0)
    return bool((curve.values < -curve.floor - 1e-12 * largest).any())
