"""The targets that a validation assumes if it is given none."""

import numpy as np

from lifmpi.data.observations import Observations
from lifmpi.data.samples import MOST_PLACES, Sample, sample_of
from lifmpi.parallel.peers import Peers
from lifmpi.validation import rules

# The roots φ of x^(d+1) = x + 1. The multiples of (1/φ, ..., 1/φᵈ) modulo 1 fill the unit cube evenly.
_ROOTS = {1: 1.6180339887498949, 2: 1.3247179572447460, 3: 1.2207440846057595, 4: 1.1673039782614187}


def default_targets(observations: Observations, peers: Peers) -> tuple[Sample, str]:
    """Collective: return the data's own empty cells, or else an even spread over their area; and words for that."""
    empty, count = observations.empty, peers.count(len(observations.coords))
    if empty is not None and empty.total >= max(rules.EMPTY_CELLS, rules.EMPTY_SHARE * count):
        return empty, "the data's empty cells"
    geometry, sites = observations.geometry, sample_of(observations.coords, peers).coords
    spread = geometry.from_equal_area(_in_hull(geometry.to_equal_area(sites)))
    return Sample(spread, len(spread)), "a grid over the sampled area"


def _in_hull(sites: np.ndarray, directions: int = 128) -> np.ndarray:
    """Return evenly spread points within the sites' convex hull, as bounded by planes in random `directions`.

    They are drawn in the frame of the principal axes, whose box is tight also around sites on a slanting line.
    """
    centre, scales = sites.mean(axis=0), np.where(np.ptp(sites, axis=0) > 0, np.ptp(sites, axis=0), 1.0)
    scaled = (sites - centre) / scales
    variances, axes = np.linalg.eigh(scaled.T @ scaled)
    axes = axes[:, variances > 1e-14 * variances.max()]
    turned, dim = scaled @ axes, axes.shape[1]
    low, sides = turned.min(axis=0), np.ptp(turned, axis=0)
    spread = (0.5 + np.arange(8 * MOST_PLACES)[:, None] / _ROOTS[dim] ** np.arange(1, dim + 1)) % 1
    normals = np.random.default_rng(0).standard_normal((dim, directions))
    inside = (spread @ normals <= ((turned - low) / sides @ normals).max(axis=0)).all(axis=1)
    spread = (low + spread[inside] * sides) @ axes.T
    is_in_box = ((spread >= scaled.min(axis=0) - 1e-9) & (spread <= scaled.max(axis=0) + 1e-9)).all(axis=1)
    return spread[is_in_box][:MOST_PLACES] * scales + centre
