"""Random frequencies ω, in radians a range, for which a family's correlation is E cos(ω · lag)."""

from functools import lru_cache

import numpy as np

from lifmpi.model.families import FAMILIES
from lifmpi.model.kernels.lookup import NODES

_LENGTHS = 2.0 ** np.concatenate([np.arange(-12, 8, 1 / 32), np.arange(8, 40, 1 / 4)])  # of ω; the tail is a power law


def draw_frequencies(
    family: str, smoothness: float, dim: int, axes: int, count: int, generator: np.random.Generator
) -> np.ndarray:
    """Return (axes, count). On the sphere the points have more `axes` than there are coordinates, `dim`."""
    mixture = FAMILIES[family].mixture
    if mixture:
        scales = np.sqrt(2 * np.minimum(mixture(smoothness, dim, generator, count), 1e24))
        return generator.standard_normal((axes, count)) * scales
    # A field in space, seen on a plane or a line, has the same correlation.
    logs = np.interp(-np.log1p(-generator.random(count)), _log_rarity(family, smoothness, dim), np.log(_LENGTHS))
    directions = generator.standard_normal((3, count))
    return (directions * np.exp(logs) / np.linalg.norm(directions, axis=0))[:axes]


@lru_cache(maxsize=2)
def _log_rarity(family: str, smoothness: float, dim: int) -> np.ndarray:
    """Return -log P(‖ω‖ > k) in three dimensions, for k in `_LENGTHS`.

    P = 2/π ∫ (π/2 - Si(kr) + sin kr) dγ(r), which has a closed form where γ is linear between the nodes.
    """
    from scipy.special import sici

    rises = np.diff(FAMILIES[family].variogram(smoothness, dim)[0], prepend=0.0)
    used = np.flatnonzero(rises)[-1] + 1
    distances, beyond = np.append(0.0, np.sqrt(NODES[:used])), []
    for length in _LENGTHS:
        u = length * distances
        integral = u * (np.pi / 2 - sici(u)[0]) + 4 * np.sin(u / 2) ** 2
        beyond.append(2 / np.pi * (rises[:used] * np.diff(integral) / np.diff(u)).sum())
    return -np.log(np.minimum.accumulate(np.clip(beyond, 1e-300, 1.0)))
