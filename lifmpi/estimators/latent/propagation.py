"""One sweep of expectation propagation, which renews the pseudo-data in the store.

A site's *cavity* is the normal distribution of its η, kriged from its neighbours' pseudo-data. Its own become those
that move the cavity's mean and variance as its value does. All sites are renewed at once, in no order.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lifmpi.data.observations import CENSORING, PSEUDO_SD, PSEUDO_VALUES, Observations
from lifmpi.estimators.latent import rules
from lifmpi.linalg.scratch import arena_copy
from lifmpi.model.covariance import Covariance
from lifmpi.model.distributions import Distribution
from lifmpi.model.tilting import Tilted, tilted, truncated
from lifmpi.model.trend import combination
from lifmpi.parallel.distributed import PerRank
from lifmpi.parallel.peers import Peers
from lifmpi.parallel.remote import RemoteTask
from lifmpi.parallel.routing import fetch_rows, place_rows
from lifmpi.parallel.team import Team
from lifmpi.sites.filters.conditional import standardised_errors
from lifmpi.sites.neighbours import all_neighbours
from lifmpi.sites.numbering import renumber
from lifmpi.sites.store import SiteStore, residuals
from lifmpi.sites.tree import Tree

_DIFFERENCE = 1e-5  # on the search scale, for the slopes in the distribution's own parameters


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
    # Every sweep overwrites these:
    last_change: np.ndarray  # of each posterior mean, in its standard deviations
    damping: np.ndarray  # the share of the way that a site's pseudo-data go


class SweepSums(NamedTuple):
    change: float  # see `rules.SETTLED_SHARE`
    correction: float  # from the log-likelihood of the pseudo-data to that of the values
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
    return Neighbourhoods(rows, measured.at(rows), narrow, sites, np.zeros(len(rows)), np.ones(len(rows)))


class SweepInputs(NamedTuple):
    covariance: Covariance
    coefficients: np.ndarray  # relative to the store's offset
    distribution: Distribution | None
    free: tuple[str, ...]  # among the distribution's parameters
    is_first: bool  # at these parameters


def sweep(
    team: Team, groups: PerRank[list[Neighbourhoods]], store: SiteStore, inputs: SweepInputs
) -> tuple[Tree, Tree, SweepSums]:
    """Collective: return the tree with the new pseudo-data, that for `level_step`, and the groups' sums in order."""
    table, free = store.tree.table.copy(), len(inputs.free)
    rest = np.tile([0.0, 1.0, 0.0, rules.NOISE_OF_A_COPY], (len(table), 1))
    posterior = np.hstack([table[:, : store.tree.columns], rest])
    own = team.map_local(_renew, groups.local, store, inputs, table, posterior)
    sums = np.sum([one for of_rank in team.peers.allgather(own) for one in of_rank], axis=0)
    change, correction = sums[:2].tolist()
    slopes = sums[2 : 2 + free], sums[2 + free :].reshape(free, free)
    return (
        replace(store.tree, table=table),
        replace(store.tree, table=posterior),
        SweepSums(change, correction, *slopes),
    )


def _renew(
    group: Neighbourhoods, store: SiteStore, inputs: SweepInputs, table: np.ndarray, posterior: np.ndarray
) -> RemoteTask[np.ndarray]:
    points, data, known, _ = yield from store.take(group.sites)
    covariance, index, column = inputs.covariance, group.index.astype(np.int32), store.tree.columns
    own, departures = index[:, 0].copy(), residuals(data, inputs.coefficients)
    # Each site's η follows the pseudo-data as a target, with no noise but the nugget.
    index[:, 0], points, zeros = (
        len(points) + np.arange(len(own)),
        np.concatenate([points, points[own]]),
        np.zeros(len(own)),
    )
    noise = covariance.noise(np.append(known, zeros), points)
    kriged = np.zeros((len(points), 2))
    kriged[: len(data), 0], kriged[: len(data), 1] = departures[:, 0], 1.0
    errors, scale = standardised_errors(covariance, points, noise, index, kriged)
    mean, variance = combination(data[own, 1:], store.offset + inputs.coefficients) - errors[:, 0] / scale, scale**-2
    found, slopes = group.measured.tilted(inputs.distribution, mean, variance, inputs.free)
    posterior[group.rows, column] = found.mean - mean - errors[:, 0] / scale
    posterior[group.rows, -2] = found.variance * (found.precision - errors[:, 1] * scale)
    posterior[group.rows, -1] = rules.LEVEL_NOISE * covariance.sill

    old_values, old_precision = table[group.rows, column], 1 / known[own]
    old_variance = 1 / (1 / variance + old_precision)
    moved = (found.mean - mean - old_variance * old_precision * (old_values - mean)) / np.sqrt(found.variance)
    change = (moved**2).sum() + (np.log(found.variance / old_variance) ** 2).sum() / 2
    if not inputs.is_first:  # neighbours that all answer the same change overshoot together, and swing back
        swings = moved * group.last_change < -rules.SWING * group.last_change**2
        group.damping[:] = np.clip(group.damping * np.where(swings, *rules.DAMPING_FACTORS), rules.LEAST_DAMPING, 1.0)
    group.last_change[:] = moved

    kept, added = (1 - group.damping) * old_precision, group.damping * found.precision
    values, noise = (kept * old_values + added * found.pseudo_values) / (kept + added), 1 / (kept + added)
    table[group.rows, column], table[group.rows, -1] = values, noise
    as_gaussian = -((values - mean) ** 2 / (variance + noise) + np.log(2 * np.pi * (variance + noise))) / 2
    correction, information = (found.log_integral - as_gaussian).sum(), np.einsum("an,bn->ab", slopes, slopes)
    return np.array([change, correction, *slopes.sum(axis=1), *information.ravel()])


def with_pseudo_data(observations: Observations, tree: Tree, peers: Peers) -> Observations:
    """Collective: return the observations with the pseudo-data that the tree holds for them."""
    columns = np.ascontiguousarray(tree.table[:, tree.columns]), np.sqrt(tree.table[:, -1])
    values, sd = place_rows(peers, peers.edges(len(observations.values)), tree.order, *columns)
    return replace(observations, extras={**observations.extras, PSEUDO_VALUES: values, PSEUDO_SD: sd})
