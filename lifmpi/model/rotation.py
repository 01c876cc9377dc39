"""The axes of an ellipsoid in three dimensions, and their angles in degrees. `docs/time.md` draws them."""

from collections.abc import Sequence

import numpy as np


def axes_of(angles: Sequence[float]) -> np.ndarray:
    """Return the three axes as rows, for an angle, a dip and a roll."""
    first, second, third = (_turn(*plane, degrees) for plane, degrees in zip(_PLANES, angles, strict=True))
    return third @ second @ first


def spin(angles: Sequence[float], which: int) -> np.ndarray:
    """Return the S for which the axes change by S · axes with each radian of one of the angles."""
    generator, (a, b) = np.zeros((3, 3)), _PLANES[which]
    generator[a, b], generator[b, a] = 1.0, -1.0
    later = axes_of([degrees * (at > which) for at, degrees in enumerate(angles)])
    return later @ generator @ later.T


def angles_of(axes: np.ndarray) -> list[float]:
    """Undo `axes_of`, for axes that may point either way: an angle in [0, 180), and a dip and a roll within ±90."""
    angle = np.degrees(np.arctan2(axes[0, 1], axes[0, 0])) % 180 % 180
    along = axes[0] * (1 if axes_of([angle, 0, 0])[0] @ axes[0] >= 0 else -1)
    dip = np.degrees(np.arctan2(along[2], np.hypot(*along[:2])))
    _, level, upwards = axes_of([angle, dip, 0]) @ axes[1]
    return [float(angle), float(dip), float((np.degrees(np.arctan2(upwards, level)) + 90) % 180 - 90)]


_PLANES = (0, 1), (0, 2), (1, 2)


def _turn(a: int, b: int, degrees: float) -> np.ndarray:
    matrix, cos, sin = np.eye(3), np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    matrix[np.ix_([a, b], [a, b])] = [[cos, sin], [-sin, cos]]
    return matrix
