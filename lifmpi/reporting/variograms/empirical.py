"""The empirical variogram, ½ mean (e(s) - e(t))² of the values e less their fitted mean, and the fitted one.

Any two sites are parted by one split of the k-d tree. Each level of the tree gives the same number of pairs at
most, so short distances are as well represented as long ones, which they are not among thinned sites.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from lifmpi.data.geometry import transformed
from lifmpi.model.covariance import Covariance
from lifmpi.model.fitted import FittedModel
from lifmpi.parallel.assignment import spans
from lifmpi.parallel.remote import RemoteTask
from lifmpi.parallel.team import Team
from lifmpi.prediction.conditioning import Conditioning
from lifmpi.reporting.sampling import stratified
from lifmpi.sites.draws import seed_bits

_PAIRS_A_LEVEL, _DIFFERENCES_A_LEVEL = 1 << 18, 1 << 21
_CONE = np.cos(np.radians(30)) ** 2  # around a direction, with each axis in units of its range
_BINS_AN_OCTAVE, _OCTAVES = 4, 64  # either side of one range; bin 0 is for repeated sites
_BINS = 2 * _OCTAVES * _BINS_AN_OCTAVE
_FEWEST_PAIRS = (8, 100)  # in a bin: a hundredth of all pairs, between these
_LOCAL_MODELS = 1024
_AT_ONE_TIME = 0.01  # the share of time in a squared lag, in the neighbours' metric
Measure = Callable[[np.ndarray, np.ndarray], np.ndarray]  # from the data at the two ends of each pair


@dataclass(frozen=True)
class Variogram:
    """Along one range. Known noise has been taken off."""

    range_name: str
    distances: np.ndarray  # each bin's mean, in the units of that range
    semivariances: np.ndarray
    pairs: np.ndarray


def empirical_variograms(
    team: Team, fit: FittedModel, known: Conditioning, seed: int, measure: Measure | None = None
) -> list[Variogram]:
    """Collective: return one for each range. It ends at half the greatest distance: beyond, few sites take part.

    A `measure` takes the place of the semivariance.
    """
    sums = summed_over_levels(team, fit, _level_sums, known, seed, measure)
    variograms = []
    for name, own in zip(known.covariance.model.most_anisotropic.ranges, sums, strict=True):
        pairs, distances, squares = merged(own).T
        variograms.append(Variogram(name, distances / pairs * fit.estimates[name], squares / pairs, pairs))
    return variograms


def summed_over_levels(
    team: Team, fit: FittedModel, sums_of: Callable[..., RemoteTask[np.ndarray]], known: Conditioning, *given: Any
) -> np.ndarray:
    """Collective: add up `sums_of(level, known, replicates, the most pairs, *given)` over the levels of the tree."""
    most = int(np.clip(_DIFFERENCES_A_LEVEL // fit.replicates, 1024, _PAIRS_A_LEVEL))
    levels = range((fit.n - 1).bit_length())
    by_level: dict[int, np.ndarray] = {}
    for turn in spans(len(levels), team.size):  # one level at a time for each rank, as its pairs are many
        own = turn[team.rank : team.rank + 1]
        by_level |= dict(zip(own, team.map_local(sums_of, own, known, fit.replicates, most, *given), strict=True))
    by_level = {level: one for own in team.peers.allgather(by_level) for level, one in own.items()}
    return np.sum([by_level[level] for level in levels], axis=0)


def structure_variograms(
    covariance: Covariance, range_name: str, distances: np.ndarray, local: np.ndarray | None
) -> np.ndarray:
    """Return each structure's semivariance along a range: with regions, the average over the sites' factors `local`."""
    direction = covariance.model.most_anisotropic.direction(covariance.values, range_name)
    factors = np.ones((1, 2)) if local is None else local[:: -(-len(local) // _LOCAL_MODELS)]
    return (factors[:, :1] * covariance.variograms(direction, distances / factors[:, 1:])).mean(axis=1)


def pairs_of_level(count: int, level: int) -> int:
    size = 1 << level
    return size * (count // (2 * size) * size + max(count % (2 * size) - size, 0))


def level_pairs(count: int, level: int, most: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return up to `most` of the pairs of sites that lie in sibling runs of 2^level."""
    size = 1 << level
    which, partner = np.divmod(stratified(pairs_of_level(count, level), most, seed_bits(seed, 41 + level)), size)
    parent, offset = np.divmod(which, size)
    return parent * 2 * size + partner, parent * 2 * size + size + offset


def measured_pairs(
    level: int, known: Conditioning, replicates: int, most: int, seed: int, measure: Measure | None = None
) -> RemoteTask[tuple[np.ndarray, np.ndarray]]:
    """Return the lags of a level's pairs, and their semivariances."""
    first, second, figures = yield from ends_of_pairs(level, known, replicates, most, seed, measure)
    return first - second, figures


def ends_of_pairs(
    level: int, known: Conditioning, replicates: int, most: int, seed: int, measure: Measure | None = None
) -> RemoteTask[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    pairs = np.concatenate(level_pairs(known.tree.count, level, most, seed))
    points, data, noise = (np.split(part, 2) for part in (yield from known.take(pairs)))
    if measure:
        return points[0], points[1], measure(*data)
    known_noise = (noise[0] + noise[1]) / 2 - known.covariance.nugget
    return points[0], points[1], np.mean((data[0] - data[1])[:, :replicates] ** 2, axis=1) / 2 - known_noise


def at_one_time(lags: np.ndarray, known: Conditioning) -> np.ndarray:
    placed = transformed(lags, known.tree.metric) ** 2
    return placed[:, -1] <= _AT_ONE_TIME * placed.sum(axis=1)


def bins_of(squared: np.ndarray, lowest: int = -_OCTAVES, count: int = _BINS) -> np.ndarray:
    """Bin squared lengths by their logarithm, from the `lowest` octave on."""
    # The shift keeps the edges off the distances of a grid, where rounding would choose the bin.
    octaves = np.log2(np.maximum(squared, 1e-300)) / 2 - lowest + 0.01
    return np.clip(octaves * _BINS_AN_OCTAVE, squared > 0, count - 1).astype(np.intp)


def _level_sums(
    level: int, known: Conditioning, replicates: int, most: int, seed: int, measure: Measure | None
) -> RemoteTask[np.ndarray]:
    """Return (ranges, bins, 3): the number of pairs, and the sums of their distances in ranges and semivariances."""
    structure, values = known.covariance.model.most_anisotropic, known.covariance.values
    lags, figures = yield from measured_pairs(level, known, replicates, most, seed, measure)
    if structure.space_time:
        figures[~at_one_time(lags, known)] = np.nan
    squares = transformed(lags, structure.transform(values)).T[: len(structure.axis_ranges)] ** 2
    squared = squares.sum(axis=0)
    weights, bins = (None, np.sqrt(squared), figures), bins_of(squared)
    sums = []
    for axis, name in enumerate(structure.ranges):
        along = squares[np.array(structure.axis_ranges) == name].sum(axis=0) >= _CONE * squared
        if structure.angle:  # or the cone of the short range would take in nearly every direction
            along &= squares[axis] * values[name] ** 2 >= _CONE * (lags[:, : structure.dim] ** 2).sum(axis=1)
        slots = np.where(along & np.isfinite(figures), bins, _BINS)
        sums.append([np.bincount(slots, weight, _BINS + 1)[:_BINS] for weight in weights])
    return np.array(sums).transpose(0, 2, 1)


def merged(sums: np.ndarray) -> np.ndarray:
    """Join neighbouring bins until each has enough pairs. Repeated sites stay apart, as they show the nugget."""
    fewest = np.clip(sums[:, 0].sum() / 100, *_FEWEST_PAIRS)
    furthest = np.flatnonzero(sums[:, 0]).max(initial=0)
    kept, gather_rows = [sums[0]] * bool(sums[0, 0]), 0 * sums[0]
    for at in range(1, furthest + 1):
        if at > furthest - _BINS_AN_OCTAVE and len(kept) >= 3:
            break
        gather_rows = gather_rows + sums[at]
        if gather_rows[0] >= fewest or (at == furthest and not kept):
            kept, gather_rows = [*kept, gather_rows], 0 * gather_rows
    return np.array(kept).reshape(-1, sums.shape[1])
