"""The targets that a validation assumes if it is given none."""

import numpy as np

from lifmpi.data.geometry import unwrapped, western_edge
from lifmpi.data.observations import Observations
from lifmpi.data.samples import MOST_PLACES, Sample, sample_of
from lifmpi.parallel.peers import Peers

_FEWEST_EMPTY, _LEAST_EMPTY_SHARE = 30, 1e-3  # fewer are failed readings, and no gaps that anyone means to fill
_DIRECTIONS, _TRIES = 128, 8 * MOST_PLACES
# The roots of x^(d+1) = x + 1.
_PLASTIC = {1: 1.6180339887498949, 2: 1.3247179572447460, 3: 1.2207440846057595, 4: 1.1673039782614187}


def usual_targets(observations: Observations, peers: Peers) -> tuple[Sample, str]:
    """Collective: return the data's own empty cells, or else an even spread over their area; and words for that."""
    empty, count = observations.empty, peers.count(len(observations.coords))
    if empty is not None and empty.total >= max(_FEWEST_EMPTY, _LEAST_EMPTY_SHARE * count):
        return empty, "the data's empty cells"
    spread = _over_the_area(sample_of(observations.coords, peers).coords, observations.lonlat)
    return Sample(spread, len(spread)), "a grid over the sampled area"


def _over_the_area(sites: np.ndarray, lonlat: bool) -> np.ndarray:
    if not lonlat:
        return _in_hull(sites)
    flat = sites.copy()  # a chart of equal areas
    flat[:, 0], flat[:, 1] = unwrapped(sites[:, 0], western_edge(sites[:, 0])), np.sin(np.radians(sites[:, 1]))
    spread = _in_hull(flat)
    spread[:, 1] = np.degrees(np.arcsin(np.clip(spread[:, 1], -1, 1)))
    return spread


def _in_hull(sites: np.ndarray) -> np.ndarray:
    """The frame of the principal axes keeps the box tight, also around sites on a slanting line."""
    centre, scales = sites.mean(axis=0), np.where(np.ptp(sites, axis=0) > 0, np.ptp(sites, axis=0), 1.0)
    scaled = (sites - centre) / scales
    variances, axes = np.linalg.eigh(scaled.T @ scaled)
    axes = axes[:, variances > 1e-14 * variances.max()]
    turned, dim = scaled @ axes, axes.shape[1]
    low, sides = turned.min(axis=0), np.ptp(turned, axis=0)
    spread = (0.5 + np.arange(_TRIES)[:, None] / _PLASTIC[dim] ** np.arange(1, dim + 1)) % 1
    normals = np.random.default_rng(0).standard_normal((dim, _DIRECTIONS))
    inside = (spread @ normals <= ((turned - low) / sides @ normals).max(axis=0)).all(axis=1)
    spread = (low + spread[inside] * sides) @ axes.T
    is_in_box = ((spread >= scaled.min(axis=0) - 1e-9) & (spread <= scaled.max(axis=0) + 1e-9)).all(axis=1)
    return spread[is_in_box][:MOST_PLACES] * scales + centre
