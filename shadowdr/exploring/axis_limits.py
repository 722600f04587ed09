"""How much the explorer's panels show. A box is two rows: its lowest corner and its highest."""

import numpy as np

from shadowdr.analysis.series import finite


def bounding_box(*clouds: np.ndarray) -> np.ndarray:
    """The least box around the finite points of some arrays, which have a point in each row."""
    points = finite(np.concatenate(clouds))
    return np.stack([points.min(0), points.max(0)])


def _size(box: np.ndarray) -> float:
    return np.ptp(box, axis=0).max()


def around_paths(paths: dict[str, np.ndarray], diverged: set[str], anchors: np.ndarray) -> np.ndarray:
    """A box around the anchors and the paths. One that goes far beyond the others is seen to leave it."""
    settled = [path for label, path in paths.items() if label not in diverged]
    boxes = [bounding_box(path, anchors) for path in settled or [path[:2] for path in paths.values()]]
    least = min(filter(None, map(_size, boxes)), default=0)
    return bounding_box(*(box for box in boxes if _size(box) <= 3 * least))


def landmarks(anchors: np.ndarray, opening: np.ndarray, outlines: list[np.ndarray]) -> np.ndarray:
    """What the plane always shows: the anchors, and each set that would not dwarf the `opening` box."""
    magnitude = np.abs(opening).max()
    if _size(opening) <= 1e-9 * magnitude:  # it opens at a solution, and nothing moves
        opening = opening + np.array([[-1], [1]]) * (magnitude or 1.0)
        anchors = opening
    near = [outline for outline in outlines if _size(bounding_box(outline, opening)) <= 10 * _size(opening)]
    return bounding_box(anchors, *near)


def with_margins(box: np.ndarray, shape: np.ndarray, before: np.ndarray | None) -> np.ndarray:
    """A larger box with sides in the ratio `shape`. The one from `before` stays for as long as it serves."""
    size = max(_size(box / shape), 1e-9 * np.abs(box).max() / shape[0]) or 1 / shape[0]
    if before is not None:
        is_inside = (before[0] < box[0]).all() and (box[1] < before[1]).all()
        if is_inside and size > 0.6 * _size(before / shape):
            return before
    return box.mean(0) + np.outer([-0.58, 0.58], size * shape)


def decades(values: np.ndarray, start: float, floor: float) -> tuple[float, float]:
    """The ends of a logarithmic axis, in steps so coarse that they seldom change."""
    exponents = np.log10(np.maximum(values, floor))
    top = np.ceil(np.log10(1.5 * max(floor, start)))
    depth = next((d for d in (2, 4, 6, 8, 12, 16, 24) if top - d < exponents.min()), 36)
    rise = next((d for d in (0, 1, 3) if top + d >= exponents.max()), 6)
    return 10 ** max(top - depth, np.floor(np.log10(floor)) - 1), 10 ** min(top + rise, 308)
