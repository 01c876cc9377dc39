"""One sweep of expectation propagation, which renews the pseudo-data in the store.

A site's *cavity* is the normal distribution of its η, given the other sites' pseudo-data: its mean from all of them,
and its variance from the neighbours. Its own become those that move the cavity's mean and variance as its value does.
All sites are renewed at once, in no order.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lifmpi.data.observations import CENSORING, PSEUDO_SD, PSEUDO_VALUES, Observations
from lifmpi.estimators.latent import rules
from lifmpi.estimators.latent.system import LatentSystem
from lifmpi.linalg.scratch import arena_copy
from lifmpi.model.covariance import Covariance
from lifmpi.model.distributions import Distribution
from lifmpi.model.tilting import Tilted, tilted, truncated
from lifmpi.parallel.distributed import PerRank
from lifmpi.parallel.peers import Peers
from lifmpi.parallel.remote import RemoteTask
from lifmpi.parallel.routing import fetch_rows, place_rows
from lifmpi.parallel.team import Team
from lifmpi.sites.filters.conditional import conditional_rows
from lifmpi.sites.neighbours import all_neighbours
from lifmpi.sites.numbering import renumber
from lifmpi.sites.store import SiteStore, residuals
from lifmpi.sites.tree import Tree

_DIFFERENCE = 1e-5  # on the search scale, for the slopes in the distribution's own parameters
PseudoData = PerRank[np.ndarray]  # a value and its noise variance for each of the tree's own sites


class Measured(NamedTuple):
    """What was seen at some sites."""

    values: np.ndarray
    sizes: np.ndarray
    events: np.ndarray  # see `checks.rare_events`
    is_copy: np.ndarray  # see `checks.find_copies`
    sides: np.ndarray  # see `CENSORING`
    noise: np.ndarray  # its known variance

    @classmethod
    def of(cls, observations: Observations, events: np.ndarray, is_copy: np.ndarray) -> "Measured":
        zeros = np.zeros(len(events))
        noise = zeros if observations.noise_sd is None else observations.noise_sd**2
        return cls(
            observations.values[:, 0],
            observations.sizes,
            events,
            is_copy,
            observations.extras.get(CENSORING, zeros),
            noise,
        )

    def at(self, rows: np.ndarray) -> "Measured":
        return Measured(*(column[rows] for column in self))

    def compacted(self) -> "Measured":
        """Most columns are constant, and then need no memory."""
        return Measured(*(one if (one != one[0]).any() else np.broadcast_to(one[0], len(one)) for one in self))

    def needs_pseudo_data(self, distribution: Distribution | None) -> np.ndarray:
        """A Gaussian value that is not censored is its own."""
        return np.flatnonzero(~self.is_copy if distribution else self.sides)

    def tilted(
        self, distribution: Distribution | None, mean: np.ndarray, variance: np.ndarray, free: tuple[str, ...] = ()
    ) -> tuple[Tilted, np.ndarray]:
        """Return also the slopes of each log integral, which is complete here, in the `free` parameters."""
        if distribution is None:
            return truncated(self.values, self.sides, self.noise, mean, variance), np.empty((0, len(mean)))
        values = self.values + np.sign(self.events) * distribution.value_of_rare_events(np.abs(self.events))
        nearby = tuple(
            replace(
                distribution,
                **{one.name: one.from_search(one.to_search(getattr(distribution, one.name)) + _DIFFERENCE)},
            )
            for one in distribution.parameters
            if one.name in free
        )
        found, expected = tilted(
            distribution, values, self.sizes, mean, variance, (distribution, *nearby) if free else ()
        )
        constants = np.array([one.log_constant(self.values, self.sizes) for one in (distribution, *nearby)])
        slopes = np.empty((0, len(mean)))
        if free:
            slopes = (expected[1:] - expected[0] + (constants[1:] - constants[0])) / _DIFFERENCE
        return found._replace(log_integral=found.log_integral + constants[0]), slopes


@dataclass(frozen=True)
class Neighbourhoods:
    """Those of one group's sites that need pseudo-data."""

    rows: np.ndarray  # among the rank's own
    measured: Measured
    index: np.ndarray  # into `sites`: each row's own, then its neighbours
    sites: np.ndarray
    # Every sweep overwrites these, and the first at any parameters starts them afresh:
    last_mean: np.ndarray  # of each cavity
    last_change: np.ndarray  # of each posterior mean, in its standard deviations
    damping: np.ndarray  # the share of the way that a site's pseudo-data go


class SweepSums(NamedTuple):
    change: float  # see `rules.SETTLED_SHARE`
    corrections: np.ndarray  # from the log-likelihood of the old pseudo-data, and of the new, to that of the values
    gradient: np.ndarray  # of the latter, in the distribution's free parameters
    information: np.ndarray


def find_neighbourhoods(
    team: Team, tree: Tree, measured: PerRank[Measured], distribution: Distribution | None, count: int
) -> PerRank[list[Neighbourhoods]]:
    """Collective. `measured` is in the order of the observations."""
    edges = team.peers.edges(len(measured.local.values))
    in_order = Measured(*fetch_rows(team.peers, edges, tree.order, *map(np.ascontiguousarray, measured.local)))
    return PerRank([one for one in team.map_local(_find, tree.own_groups, tree, in_order, distribution, count) if one])


def _find(
    run: range, tree: Tree, measured: Measured, distribution: Distribution | None, count: int
) -> RemoteTask[Neighbourhoods | None]:
    rows = np.arange(run.start, run.stop) - tree.own.start
    rows = rows[measured.at(rows).needs_pseudo_data(distribution)]
    found = yield from all_neighbours(tree, rows + tree.own.start, count)
    if not rows.size:
        return None
    index, sites, _ = renumber(found)
    narrow = arena_copy(index, np.min_scalar_type(-len(sites)))
    return Neighbourhoods(
        rows.astype(np.int32), measured.at(rows).compacted(), narrow, sites, *np.zeros((3, len(rows)), np.float32)
    )


class SweepInputs(NamedTuple):
    covariance: Covariance
    coefficients: np.ndarray  # relative to the store's offset
    distribution: Distribution | None
    free: tuple[str, ...]  # among the distribution's parameters
    is_first: bool  # at these parameters


def sweep(
    team: Team, groups: PerRank[list[Neighbourhoods]], system: LatentSystem, store: SiteStore, inputs: SweepInputs
) -> tuple[PseudoData, SweepSums]:
    """Collective: return new pseudo-data, and the groups' sums. The `system` has weighed the old."""
    table, free = store.tree.table[:, [store.tree.columns, -1]], len(inputs.free)
    own = team.map_local(_renew, groups.local, system.weights, store, inputs, table)
    sums = np.sum([one for of_rank in team.peers.allgather(own) for one in of_rank], axis=0)
    slopes = sums[3 : 3 + free], sums[3 + free :].reshape(free, free)
    return PerRank(table), SweepSums(float(sums[0]), sums[1:3], *slopes)


def tree_with(tree: Tree, pseudo_data: PseudoData) -> Tree:
    table = tree.table.copy()
    table[:, [tree.columns, -1]] = pseudo_data.local
    return replace(tree, table=table)


def _renew(
    group: Neighbourhoods, weights: np.ndarray, store: SiteStore, inputs: SweepInputs, table: np.ndarray
) -> RemoteTask[np.ndarray]:
    variance = yield from _cavity_variances(group, store, inputs.covariance)
    with np.errstate(all="ignore"):  # a trial far from the maximum may fail, which its sums then show
        return _match(group, variance, weights, inputs, table)


def _match(
    group: Neighbourhoods, variance: np.ndarray, weights: np.ndarray, inputs: SweepInputs, table: np.ndarray
) -> np.ndarray:
    old_values, old_noise = table[group.rows].T
    pull = residuals(weights[group.rows], inputs.coefficients)[:, 0]
    old_mean, reach = old_values - old_noise * pull, rules.LONGEST_MOVE + np.sqrt(variance)
    mean = old_mean - variance * pull
    if not inputs.is_first:
        mean = np.clip(mean, group.last_mean - reach, group.last_mean + reach)
    found, slopes = group.measured.tilted(inputs.distribution, mean, variance, inputs.free)

    moved = (found.mean - old_mean) / np.sqrt(found.variance)
    change = (moved**2).sum() + (np.log(found.variance * (1 / variance + 1 / old_noise)) ** 2).sum() / 2
    if inputs.is_first:
        group.damping[:] = 1.0
    else:  # neighbours that all answer the same change overshoot together, and swing back
        swings = moved * group.last_change < -rules.SWING * group.last_change**2
        group.damping[:] = np.clip(group.damping * np.where(swings, *rules.DAMPING_FACTORS), rules.LEAST_DAMPING, 1.0)
    group.last_mean[:], group.last_change[:] = mean, moved

    kept, added = (1 - group.damping) / old_noise, group.damping * found.precision
    values, noise = (kept * old_values + added * found.pseudo_values) / (kept + added), 1 / (kept + added)
    table[group.rows, 0], table[group.rows, 1] = values, noise
    gaps, spreads = np.array([old_values, values]) - mean, np.array([old_noise, noise]) + variance
    corrections = (found.log_integral + (gaps**2 / spreads + np.log(2 * np.pi * spreads)) / 2).sum(axis=1)
    return np.array([change, *corrections, *slopes.sum(axis=1), *np.einsum("an,bn->ab", slopes, slopes).ravel()])


def _cavity_variances(group: Neighbourhoods, store: SiteStore, covariance: Covariance) -> RemoteTask[np.ndarray]:
    """Each site's η follows the pseudo-data as a target, with no noise but the nugget."""
    points, _, known, _ = yield from store.take(group.sites)
    index, count = group.index.astype(np.int32), len(group.index)
    points, index[:, 0] = np.concatenate([points, points[index[:, 0]]]), len(points) + np.arange(count)
    noise = covariance.noise(np.append(known, np.zeros(count)), points)
    return conditional_rows(covariance, points, noise, index)[:, 0] ** -2.0


def with_pseudo_data(observations: Observations, tree: Tree, peers: Peers) -> Observations:
    """Collective: return the observations with the pseudo-data that the tree holds for them."""
    columns = np.ascontiguousarray(tree.table[:, tree.columns]), np.sqrt(tree.table[:, -1])
    values, sd = place_rows(peers, peers.edges(len(observations.values)), tree.order, *columns)
    return replace(observations, extras={**observations.extras, PSEUDO_VALUES: values, PSEUDO_SD: sd})
