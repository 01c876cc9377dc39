"""What searches of a tree share. A *key* holds a distance and a site in one number, and so orders the sites."""

import numpy as np

from lifmpi.linalg.kernel import inlined
from lifmpi.linalg.lanes import float_at

# A distance is the bits of its square in single precision.
ANYWHERE, SAME_PLACE = 0x7F800000, 0
NORMAL = 1 << 52  # added to every key, so that none is a subnormal double


@inlined
def key_of(squared_distance: float) -> int:
    """Single precision ties the distances on a grid that differ by rounding. The site's number settles ties."""
    return (np.int64(np.float32(squared_distance).view(np.int32)) << 32) + NORMAL  # type: ignore[return-value]


@inlined
def squared_distance_of(key: int) -> float:
    return np.float64(np.int32((key - NORMAL) >> 32).view(np.float32))


@inlined
def box_key(boxes: np.ndarray, node: int, places: np.ndarray, row: int, dim: int, stretch: float) -> int:
    squared = 0.0
    for axis in range(dim):
        place = float_at(places, row * dim + axis)
        low, high = float_at(boxes, 2 * node * dim + axis), float_at(boxes, (2 * node + 1) * dim + axis)
        gap = max(max(low - place, place - high), 0.0) * (stretch if axis == dim - 1 else 1.0)
        squared = squared + gap * gap if axis else gap * gap
    return key_of(squared)


@inlined
def is_behind(half_spaces: np.ndarray, places: np.ndarray, row: int, corners: np.ndarray, low: int, high: int) -> bool:
    """Say whether the box with its corners at these two places in `corners` lies wholly behind a wall."""
    for wall in range(half_spaces.shape[1]):
        furthest = 0.0
        for axis in range(places.shape[1]):
            normal = half_spaces[row, wall, axis]
            furthest += normal * (float_at(corners, (high if normal > 0 else low) + axis) - places[row, axis])
        if furthest < 0:
            return True
    return False
