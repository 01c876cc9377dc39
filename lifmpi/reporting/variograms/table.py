"""The variogram as a table, in the user's own classes of distance and direction."""

from typing import Any

import numpy as np

from lifmpi.data.geometry import corners
from lifmpi.model.fitted import FittedModel
from lifmpi.model.specification import practical_range
from lifmpi.parallel.remote import RemoteTask
from lifmpi.parallel.team import Team
from lifmpi.prediction.conditioning import Conditioning
from lifmpi.reporting.variograms.empirical import at_one_time, ends_of_pairs, pairs_of_level, summed_over_levels
from lifmpi.system.errors import InputError, check_count

USUAL_BINS = 15
_MOST_BINS, _MOST_DIRECTIONS = 1000, 36
_TOLERANCE = 22.5  # degrees


def variogram_table(team: Team, whole: FittedModel, bins: Any, directions: Any, seed: int) -> dict[str, np.ndarray]:
    """Collective. A class without pairs has no row. Several variables are numbered from 1."""
    if whole.variables:
        each = [
            variogram_table(team, whole.alone(at, team.peers), bins, directions, seed)
            for at in range(len(whole.variables))
        ]
        labels = np.arange(1, 1 + len(each)).repeat([len(one["lag"]) for one in each])
        return {"variable": labels} | {name: np.concatenate([one[name] for one in each]) for name in each[0]}
    check_count("seed", seed, 0)
    angles, edges = _angles(directions, whole), _edges(bins, whole, team)
    sums = sum(
        part.replicates
        * np.array([1, 1, 1, 1, 1 / part.replicates])
        * summed_over_levels(team, part, _level_sums, Conditioning.of(team, part), seed, edges, angles)
        for _, _, part in whole.complete_parts(team.peers)
    )
    weights, lags, empirical, model, pairs = np.reshape(sums, (-1, 5)).T
    kept = np.flatnonzero(pairs)
    return {
        "lag": lags[kept] / weights[kept],
        "direction": angles.repeat(len(edges) - 1)[kept],
        "pairs": np.rint(pairs[kept]).astype(np.int64),
        "empirical": empirical[kept] / weights[kept],
        "model": model[kept] / weights[kept],
    }


def _vector(given: Any) -> np.ndarray:
    try:
        return np.array(given, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        return np.array([np.nan])


def _angles(directions: Any, fit: FittedModel) -> np.ndarray:
    if directions is None:
        return np.array([np.nan])
    if fit.model.dim < 2:
        raise InputError("directions need a fit of at least two coordinates")
    if np.ndim(directions) == 0:
        check_count("directions, unless it is a list of angles,", directions, 1, _MOST_DIRECTIONS)
        return np.arange(directions) * 180 / directions
    angles = _vector(directions)
    if angles.ndim > 1 or not np.isfinite(angles).all() or not 0 < len(set(angles % 180)) == len(angles):
        raise InputError(f"directions needs different angles in degrees, such as [0, 90], not {directions!r:.60}")
    return angles


def _edges(bins: Any, fit: FittedModel, team: Team) -> np.ndarray:
    if np.ndim(bins):
        edges = _vector(bins)
        if edges.ndim > 1 or not (1 < len(edges) <= _MOST_BINS and edges[0] >= 0 and (np.diff(edges) > 0).all()):
            raise InputError(f"bins needs a number, or rising edges from 0 or more, not {bins!r:.60}")
        return edges
    check_count("bins", bins, 1, _MOST_BINS)
    low, high = corners(fit.geometry.points(fit.observations.without_time().coords), team.peers)
    across, covariance = float(np.linalg.norm(high - low)), fit.covariance
    reach = 2.5 * practical_range(covariance.model.structures, covariance.values)
    return np.linspace(0, min(across / 2, max(reach, 10 * across / fit.n ** (1 / fit.model.dim))), int(bins) + 1)


def _level_sums(
    level: int, known: Conditioning, replicates: int, most: int, seed: int, edges: np.ndarray, angles: np.ndarray
) -> RemoteTask[np.ndarray]:
    """Return (directions, bins, 5): sums of 1, lag, empirical and model over all the level's pairs, and those seen."""
    first, second, figures = yield from ends_of_pairs(level, known, replicates, most, seed)
    covariance, lags, model = known.covariance, first - second, known.covariance.model
    distances = np.linalg.norm(lags[:, : -1 if model.space_time else None], axis=1)
    # A class holds its upper edge, and the first also its lower one.
    bins = np.searchsorted(edges, distances) - 1 + (distances == edges[0])
    is_kept = (bins >= 0) & (bins < len(edges) - 1) & (at_one_time(lags, known) if model.space_time else True)
    weight = pairs_of_level(known.tree.count, level) / max(len(lags), 1)
    first, second, figures, distances, bins = (one[is_kept] for one in (first, second, figures, distances, bins))
    fitted = covariance.sill + covariance.nugget - covariance.between(first[:, None], second[:, None])[:, 0, 0]
    columns = [np.full(len(bins), weight), weight * distances, weight * figures, weight * fitted, np.ones(len(bins))]
    chosen = [np.ones(len(bins), dtype=bool)]
    if np.isfinite(angles).all():
        gaps = np.diff(np.sort(angles % 180), append=(angles % 180).min() + 180)
        bearings, tolerance = _bearings(first, second, model.lonlat), min(_TOLERANCE, gaps.min() / 2)
        chosen = [np.abs((bearings - angle + 90) % 180 - 90) <= tolerance for angle in angles]
    sums = [[np.bincount(bins[own], one[own], len(edges) - 1) for one in columns] for own in chosen]
    return np.array(sums, dtype=float).transpose(0, 2, 1)


def _bearings(first: np.ndarray, second: np.ndarray, lonlat: bool) -> np.ndarray:
    """In degrees anticlockwise from the first coordinate, or from the east halfway between. NaN at one place."""
    across, up = (first - second).T[:2]
    if lonlat:
        (x, y, z), lags = (first + second).T[:3], (first - second).T
        across = (x * lags[1] - y * lags[0]) * np.sqrt(x * x + y * y + z * z)
        up = (x * x + y * y) * lags[2] - z * (x * lags[0] + y * lags[1])
    return np.where((across == 0) & (up == 0), np.nan, np.degrees(np.arctan2(up, across)))
