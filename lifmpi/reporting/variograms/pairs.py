"""A sample of pairs of sites, stratified by the levels of the k-d tree.

Any two sites are parted by exactly one split of the tree. Each level gives at most the same number of pairs, so short
distances are as well represented as long ones, which they are not among thinned sites.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from lifmpi.data.geometry import transformed
from lifmpi.model.fitted import FittedModel
from lifmpi.parallel.assignment import spans
from lifmpi.parallel.remote import RemoteTask
from lifmpi.parallel.team import Team
from lifmpi.prediction.conditioning import Conditioning
from lifmpi.reporting import rules
from lifmpi.reporting.sampling import stratified
from lifmpi.sites.draws import seed_bits

Estimator = Callable[[np.ndarray, np.ndarray], np.ndarray]  # a value for each pair, from the data at its two ends


class Pairs(NamedTuple):
    start: np.ndarray  # points
    end: np.ndarray
    values: np.ndarray  # by default semivariances, less the known noise

    @property
    def lags(self) -> np.ndarray:
        return self.start - self.end


def summed_over_levels(
    team: Team, fit: FittedModel, sums_of: Callable[..., RemoteTask[np.ndarray]], known: Conditioning, *given: Any
) -> np.ndarray:
    """Collective: add up `sums_of(level, known, replicates, the most pairs, *given)` over the levels of the tree."""
    most = int(np.clip(rules.DIFFERENCES_A_LEVEL // fit.replicates, 1024, rules.PAIRS_A_LEVEL))
    levels = range((fit.n - 1).bit_length())
    by_level: dict[int, np.ndarray] = {}
    for turn in spans(len(levels), team.size):  # one level at a time for each rank, as its pairs are many
        own = turn[team.rank : team.rank + 1]
        by_level |= dict(zip(own, team.map_local(sums_of, own, known, fit.replicates, most, *given), strict=True))
    by_level = {level: one for own in team.peers.allgather(by_level) for level, one in own.items()}
    return np.sum([by_level[level] for level in levels], axis=0)


def pairs_of_level(count: int, level: int) -> int:
    """Return the number of pairs among `count` sites that lie in sibling runs of 2^level."""
    size = 1 << level
    return size * (count // (2 * size) * size + max(count % (2 * size) - size, 0))


def level_pairs(count: int, level: int, most: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return up to `most` of the pairs of sites that lie in sibling runs of 2^level."""
    size = 1 << level
    which, partner = np.divmod(stratified(pairs_of_level(count, level), most, seed_bits(seed, 41 + level)), size)
    parent, offset = np.divmod(which, size)
    return parent * 2 * size + partner, parent * 2 * size + size + offset


def sample_pairs(
    level: int, known: Conditioning, replicates: int, most: int, seed: int, estimator: Estimator | None = None
) -> RemoteTask[Pairs]:
    sites = np.concatenate(level_pairs(known.tree.count, level, most, seed))
    (start, end), data, noise = (np.split(part, 2) for part in (yield from known.take(sites)))
    if estimator:
        return Pairs(start, end, estimator(*data))
    nuggets = known.covariance.nuggets_at(start) + known.covariance.nuggets_at(end)
    known_noise = (noise[0] + noise[1]) / 2 - nuggets / 2
    return Pairs(start, end, np.mean((data[0] - data[1])[:, :replicates] ** 2, axis=1) / 2 - known_noise)


def at_one_time(lags: np.ndarray, known: Conditioning) -> np.ndarray:
    """Mark the lags that are nearly all space. Without a time, all are."""
    if not known.covariance.model.geometry.has_time:
        return np.ones(len(lags), dtype=bool)
    squares = transformed(lags, known.tree.metric) ** 2
    return squares[:, -1] <= rules.SAME_TIME * squares.sum(axis=1)
