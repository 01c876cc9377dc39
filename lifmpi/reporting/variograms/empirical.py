"""The empirical variogram along each range, γ(h) = ½ mean (e(s) - e(s + h))² of the residuals e, in log bins."""

from dataclasses import dataclass

import numpy as np

from lifmpi.data.geometry import transformed
from lifmpi.model.covariance import Covariance
from lifmpi.model.fitted import FittedModel
from lifmpi.parallel.remote import RemoteTask
from lifmpi.parallel.team import Team
from lifmpi.prediction.conditioning import Conditioning
from lifmpi.reporting import rules
from lifmpi.reporting.variograms.pairs import Estimator, at_one_time, sample_pairs, summed_over_levels

_BINS_AN_OCTAVE, _OCTAVES = 4, 64  # either side of one range; bin 0 is for repeated sites
_BINS = 2 * _OCTAVES * _BINS_AN_OCTAVE


@dataclass(frozen=True)
class Variogram:
    """Along one range. Known noise has been taken off."""

    range_name: str
    distances: np.ndarray  # each bin's mean, in the units of that range
    semivariances: np.ndarray
    pairs: np.ndarray


def empirical_variograms(
    team: Team, fit: FittedModel, known: Conditioning, seed: int, estimator: Estimator | None = None
) -> list[Variogram]:
    """Collective: return one for each range. It ends at half the greatest distance: beyond, few sites take part.

    An `estimator` takes the place of the semivariance.
    """
    sums = summed_over_levels(team, fit, _level_sums, known, seed, estimator)
    variograms = []
    for name, own in zip(known.covariance.model.most_anisotropic.ranges, sums, strict=True):
        pairs, distances, squares = merge_sparse_bins(own).T
        variograms.append(Variogram(name, distances / pairs * fit.estimates[name], squares / pairs, pairs))
    return variograms


def fitted_variograms(fit: FittedModel, range_name: str, distances: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the nugget, and each structure's semivariance along a range. With regions they are averages."""
    typical = fit.covariance
    direction = typical.model.most_anisotropic.direction(typical.values, range_name)
    each = [Covariance(typical.model, region["estimates"]) for region in fit.regions or ()] or [typical]
    parts = [one.variograms(direction, distances) for one in each]
    return float(np.mean([one.nugget for one in each])), np.mean(parts, axis=0)


def log_bins(squared: np.ndarray, lowest: int = -_OCTAVES, count: int = _BINS) -> np.ndarray:
    """Bin squared lengths by their logarithm, from the `lowest` octave on."""
    # The shift keeps the edges off the distances of a grid, where rounding would choose the bin.
    octaves = np.log2(np.maximum(squared, 1e-300)) / 2 - lowest + 0.01
    return np.clip(octaves * _BINS_AN_OCTAVE, squared > 0, count - 1).astype(np.intp)


def _level_sums(
    level: int, known: Conditioning, replicates: int, most: int, seed: int, estimator: Estimator | None
) -> RemoteTask[np.ndarray]:
    """Return (ranges, bins, 3): the number of pairs, and the sums of their distances in ranges and semivariances."""
    structure, values = known.covariance.model.most_anisotropic, known.covariance.values
    pairs = yield from sample_pairs(level, known, replicates, most, seed, estimator)
    lags, least_share = pairs.lags, np.cos(np.radians(rules.PLOT_TOLERANCE)) ** 2
    is_usable = np.isfinite(pairs.values) & at_one_time(lags, known)
    squares = transformed(lags, structure.transform(values)).T[: len(structure.axis_ranges)] ** 2
    squared = squares.sum(axis=0)
    weights, bins = (None, np.sqrt(squared), pairs.values), log_bins(squared)
    sums = []
    for axis, name in enumerate(structure.ranges):
        along = squares[np.array(structure.axis_ranges) == name].sum(axis=0) >= least_share * squared
        if structure.angle:  # or the sector of the short range would take in nearly every direction
            along &= squares[axis] * values[name] ** 2 >= least_share * (lags[:, : structure.dim] ** 2).sum(axis=1)
        slots = np.where(along & is_usable, bins, _BINS)
        sums.append([np.bincount(slots, weight, _BINS + 1)[:_BINS] for weight in weights])
    return np.array(sums).transpose(0, 2, 1)


def merge_sparse_bins(sums: np.ndarray) -> np.ndarray:
    """Join neighbouring rows of sums until each has enough pairs, which the first column counts.

    Bin 0 stays apart, since repeated sites show the nugget. The last octave is dropped, unless little else is left.
    """
    fewest = np.clip(sums[:, 0].sum() / 100, *rules.FEWEST_PAIRS)
    furthest = np.flatnonzero(sums[:, 0]).max(initial=0)
    kept, pending = [sums[0]] if sums[0, 0] else [], np.zeros_like(sums[0])
    for at in range(1, furthest + 1):
        if at > furthest - _BINS_AN_OCTAVE and len(kept) >= 3:
            break
        pending += sums[at]
        if pending[0] >= fewest or (at == furthest and not kept):
            kept.append(pending)
            pending = np.zeros_like(pending)
    return np.array(kept).reshape(-1, sums.shape[1])
