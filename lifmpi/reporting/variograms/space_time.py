"""The variogram in space and time.

Pairs are binned by distance and by time lag. The fitted variogram is averaged over the same pairs as the empirical one,
so the two can be compared even where no two observations share a time or a place, as along a satellite's track.
"""

import numpy as np

from lifmpi.data.geometry import corners
from lifmpi.model.fitted import FittedModel
from lifmpi.parallel.remote import RemoteTask
from lifmpi.parallel.team import Team
from lifmpi.prediction.conditioning import Conditioning
from lifmpi.reporting import rules
from lifmpi.reporting.variograms.empirical import log_bins, merge_sparse_bins
from lifmpi.reporting.variograms.pairs import sample_pairs, summed_over_levels

_LOWEST, _BINS = -24, 100  # the octave below the data's extent at which the bins begin, and their number


def space_time_sums(team: Team, fit: FittedModel, known: Conditioning, seed: int) -> np.ndarray:
    """Collective: return (distances, lags, 5): the pairs, and the sums of distance, lag, empirical and fitted value."""
    low, high = corners(fit.observations.points(), team.peers)
    extents = float(np.linalg.norm((high - low)[:-1])) or 1.0, float(high[-1] - low[-1]) or 1.0
    return summed_over_levels(team, fit, _level_sums, known, seed, extents)


def _level_sums(
    level: int, known: Conditioning, replicates: int, most: int, seed: int, extents: tuple[float, float]
) -> RemoteTask[np.ndarray]:
    covariance = known.covariance
    pairs = yield from sample_pairs(level, known, replicates, most, seed)
    lags, empirical = pairs.lags, pairs.values
    fitted = covariance.nugget + covariance.sill - covariance.between(lags, np.zeros_like(lags[:1])).ravel()
    lengths = np.linalg.norm(lags[:, :-1], axis=1), np.abs(lags[:, -1])
    across, along = (
        log_bins((one / extent) ** 2, _LOWEST, _BINS) for one, extent in zip(lengths, extents, strict=True)
    )
    sums = [np.bincount(across * _BINS + along, one, _BINS**2) for one in (None, *lengths, empirical, fitted)]
    return np.stack(sums, axis=1).reshape(_BINS, _BINS, -1)


def curves(sums: np.ndarray) -> list[np.ndarray]:
    """Return the means along the first axis of the sums, for a few classes of the second, the shortest first."""
    shares = np.cumsum(sums[..., 0].sum(axis=0)) / sums[..., 0].sum()
    ends = set(shares.searchsorted(rules.LAG_CLASSES) + 1)
    if shares[0] >= rules.ZERO_LAG_SHARE:
        ends.add(1)
    bins = [
        merge_sparse_bins(part.sum(axis=1)) for part in np.split(sums, sorted(ends), axis=1)[:-1] if part[..., 0].any()
    ]
    return [one[:, 1:] / one[:, :1] for one in bins if len(one)]
