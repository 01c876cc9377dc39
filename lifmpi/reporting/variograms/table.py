"""The variogram as a table, in the user's own classes of distance and direction."""

from typing import Any

import numpy as np

from lifmpi.data.geometry import corners
from lifmpi.model.fitted import FittedModel
from lifmpi.model.specification import practical_range
from lifmpi.parallel.remote import RemoteTask
from lifmpi.parallel.team import Team
from lifmpi.prediction.conditioning import Conditioning
from lifmpi.prediction.parsing import parse_numbers
from lifmpi.reporting import rules
from lifmpi.reporting.variograms.pairs import at_one_time, pairs_of_level, sample_pairs, summed_over_levels
from lifmpi.system.errors import InputError, check_count

DEFAULT_BINS = 15
_MOST_BINS, _MOST_DIRECTIONS = 1000, 36


def variogram_table(team: Team, whole: FittedModel, bins: Any, directions: Any, seed: int) -> dict[str, np.ndarray]:
    """Collective. A class without pairs has no row. Several variables are numbered from 1."""
    check_count("seed", seed, 0)
    if whole.is_latent:
        raise InputError(
            "a field that is seen through a link or through censoring has no empirical variogram: check this fit by "
            "the residuals of its report, or by its validation"
        )
    labels = range(len(whole.model.nuggets))
    each = [_of_variable(team, whole.alone(label, team.peers), bins, directions, seed) for label in labels]
    table = {name: np.concatenate([one[name] for one in each]) for name in each[0]}
    if len(each) == 1:
        return table
    return {"variable": np.arange(1, 1 + len(each)).repeat([len(one["lag"]) for one in each]), **table}


def _of_variable(team: Team, whole: FittedModel, bins: Any, directions: Any, seed: int) -> dict[str, np.ndarray]:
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


def _angles(directions: Any, fit: FittedModel) -> np.ndarray:
    if directions is None:
        return np.array([np.nan])
    if fit.model.dim < 2:
        raise InputError("directions need a fit of at least two coordinates")
    if np.ndim(directions) == 0:
        check_count("directions, unless it is a list of angles,", directions, 1, _MOST_DIRECTIONS)
        return np.arange(directions) * 180 / directions
    angles = np.atleast_1d(parse_numbers(directions))
    if angles.ndim > 1 or not np.isfinite(angles).all() or not 0 < len(set(angles % 180)) == len(angles):
        raise InputError(f"directions needs different angles in degrees, such as [0, 90], not {directions!r:.60}")
    return angles


def _edges(bins: Any, fit: FittedModel, team: Team) -> np.ndarray:
    """Return the edges of the classes. By default they reach well past the practical range, but only half across."""
    if np.ndim(bins):
        edges = np.atleast_1d(parse_numbers(bins))
        if edges.ndim > 1 or not (1 < len(edges) <= _MOST_BINS and edges[0] >= 0 and (np.diff(edges) > 0).all()):
            raise InputError(f"bins needs a number, or rising edges from 0 or more, not {bins!r:.60}")
        return edges
    check_count("bins", bins, 1, _MOST_BINS)
    low, high = corners(fit.geometry.spatial(fit.observations.points()), team.peers)
    across, covariance = float(np.linalg.norm(high - low)), fit.covariance
    reach = 2.5 * practical_range(covariance.model.structures, covariance.values)
    return np.linspace(0, min(across / 2, max(reach, 10 * across / fit.n ** (1 / fit.model.dim))), int(bins) + 1)


def _level_sums(
    level: int, known: Conditioning, replicates: int, most: int, seed: int, edges: np.ndarray, angles: np.ndarray
) -> RemoteTask[np.ndarray]:
    """Return (directions, bins, 5): sums of 1, lag, empirical and model value, and the number of sampled pairs.

    The sums are weighted up to all pairs of the level, since a class of distance takes pairs from several levels.
    """
    first, second, empirical = yield from sample_pairs(level, known, replicates, most, seed)
    covariance, lags, geometry = known.covariance, first - second, known.covariance.model.geometry
    distances = np.linalg.norm(geometry.spatial(lags), axis=1)
    # A class holds its upper edge, and the first also its lower one.
    bins = np.searchsorted(edges, distances) - 1 + (distances == edges[0])
    is_kept = (bins >= 0) & (bins < len(edges) - 1) & at_one_time(lags, known)
    weight = pairs_of_level(known.tree.count, level) / max(len(lags), 1)
    first, second, empirical, distances, bins = (one[is_kept] for one in (first, second, empirical, distances, bins))
    fitted = covariance.sill + covariance.nugget - covariance.between(first[:, None], second[:, None])[:, 0, 0]
    columns = [np.full(len(bins), weight), weight * distances, weight * empirical, weight * fitted, np.ones(len(bins))]
    chosen = [np.ones(len(bins), dtype=bool)]
    if np.isfinite(angles).all():
        gaps = np.diff(np.sort(angles % 180), append=(angles % 180).min() + 180)
        bearings, tolerance = geometry.bearings(second, first), min(rules.TABLE_TOLERANCE, gaps.min() / 2)
        chosen = [np.abs((bearings - angle + 90) % 180 - 90) <= tolerance for angle in angles]
    sums = [[np.bincount(bins[own], one[own], len(edges) - 1) for one in columns] for own in chosen]
    return np.array(sums, dtype=float).transpose(0, 2, 1)
