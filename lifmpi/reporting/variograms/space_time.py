"""The variogram in space and time, and its picture.

Pairs are binned by distance and by time lag. The fitted variogram is averaged over the same pairs as the empirical one,
so the two can be compared even where no two observations share a time or a place, as along a satellite's track.
"""

from typing import TYPE_CHECKING

import numpy as np

from lifmpi.data.geometry import corners
from lifmpi.model.fitted import FittedModel
from lifmpi.parallel.remote import RemoteTask
from lifmpi.parallel.team import Team
from lifmpi.prediction.conditioning import Conditioning
from lifmpi.reporting.variograms.empirical import bins_of, measured_pairs, merged, summed_over_levels

if TYPE_CHECKING:
    pass

_LOWEST, _BINS = -24, 100  # the octave below the data's extent at which the bins begin, and their number
_SHARES = (0.1, 0.3, 0.55, 0.8)  # of the pairs, at which the curves' classes end
_OWN_CLASS = 0.005  # of the pairs, from which those at one time, or one place, have a curve of their own


def space_time_sums(team: Team, fit: FittedModel, known: Conditioning, seed: int) -> np.ndarray:
    """Collective: return (distances, lags, 5): the pairs, and the sums of distance, lag, empirical and fitted value."""
    low, high = corners(fit.observations.points(), team.peers)
    extents = float(np.linalg.norm((high - low)[:-1])) or 1.0, float(high[-1] - low[-1]) or 1.0
    return summed_over_levels(team, fit, _level_sums, known, seed, extents)


def _level_sums(
    level: int, known: Conditioning, replicates: int, most: int, seed: int, extents: tuple[float, float]
) -> RemoteTask[np.ndarray]:
    covariance = known.covariance
    lags, empirical = yield from measured_pairs(level, known, replicates, most, seed)
    fitted = covariance.nugget + covariance.sill - covariance.between(lags, 0 * lags[:1]).ravel()
    lengths = np.linalg.norm(lags[:, :-1], axis=1), np.abs(lags[:, -1])
    across, along = (bins_of((one / extent) ** 2, _LOWEST, _BINS) for one, extent in zip(lengths, extents, strict=True))
    sums = [np.bincount(across * _BINS + along, one, _BINS**2) for one in (None, *lengths, empirical, fitted)]
    return np.stack(sums, axis=1).reshape(_BINS, _BINS, -1)


def curves(sums: np.ndarray) -> list[np.ndarray]:
    """Return the means along the first axis of the sums, for a few classes of the second, the shortest first."""
    shares = np.cumsum(sums[..., 0].sum(axis=0)) / sums[..., 0].sum()
    ends = sorted({*[1] * int(shares[0] >= _OWN_CLASS), *(shares.searchsorted(_SHARES) + 1)})
    bins = [merged(part.sum(axis=1)) for part in np.split(sums, ends, axis=1)[:-1] if part[..., 0].any()]
    return [one[:, 1:] / one[:, :1] for one in bins if len(one)]
