"""Bringing the rows of each station together on one rank, and reducing them to one row."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from lifmpi.data.observations import Observations
from lifmpi.data.rows import only_rows, rows_at
from lifmpi.inference.repeats.readings import Readings, ReadingsBlock
from lifmpi.parallel.assignment import runs_of
from lifmpi.parallel.distributed import PerRank
from lifmpi.parallel.routing import Route
from lifmpi.parallel.team import Scattered, Team
from lifmpi.sites.bins import from_labels
from lifmpi.sites.stations import Stations

_BLOCK = 1 << 14  # sites whose stations are summed as one. Blocks depend on the data alone, as groups do


@dataclass(frozen=True)
class StationRows:
    """The rows of some stations, in canonical order."""

    labels: np.ndarray  # from 0
    data: np.ndarray  # these two as in `Sites`
    known: np.ndarray
    observations: Observations


def station_rows(team: Team, stations: Stations, observations: Observations) -> Scattered:
    """Collective: return blocks of `StationRows`. The ranks have them in order."""
    tree, peers, blocks = stations.store.tree, team.peers, stations.roots // _BLOCK
    sizes = peers.sum(np.bincount(blocks, minlength=tree.count // _BLOCK + 1))
    numbers, firsts = np.cumsum(sizes > 0) - 1, runs_of(sizes, peers.size)
    route = Route(peers, np.repeat(np.arange(peers.size), np.diff(firsts))[blocks])
    roots, sites = route.send(stations.roots), stations.store.unpacked(route.send(tree.table))
    rows, held = rows_at(observations, route.send(tree.order), peers), {}
    for own in from_labels(roots // _BLOCK):
        labels, known = np.unique(roots[own], return_inverse=True)[1], sites.known[own if sites.known.size else []]
        held[int(numbers[roots[own[0]] // _BLOCK])] = StationRows(labels, sites.data[own], known, only_rows(rows, own))
    return Scattered(team, held)


def readings_of(team: Team, blocks: Scattered, regressors: int, spread: float) -> Readings:
    return Readings(team, blocks.derive(_readings, regressors, spread), spread)


def station_means(
    team: Team, like: Observations, blocks: Scattered, readings: Scattered | None = None, nugget: float = 0.0
) -> tuple[Observations, PerRank[np.ndarray]]:
    """Collective: return a row for each station, at the site of its first, and the share of the nugget that it has.

    The `readings` weigh the rows at this `nugget`. Without them the rows are copies, whose noise does not average out.
    """
    parts = [only_rows(dataclasses.replace(like, rows=np.empty(0, np.int64)), np.empty(0, int))]
    shares: list[np.ndarray] = [np.empty(0)]
    for number, block in blocks.local.items():
        weights = readings.local[number].weights(nugget) if readings else 1 / np.bincount(block.labels)[block.labels]
        parts.append(_means(block, weights, weights**2 if readings else weights))
        shares.append(np.bincount(block.labels, weights**2))
    names = [
        name for name in ("coords", "values", "covariates", "noise_sd", "rows") if getattr(parts[0], name) is not None
    ]
    arrays: dict[str, Any] = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
    return dataclasses.replace(like, **arrays), PerRank(np.concatenate(shares))


def _readings(block: StationRows, regressors: int, spread: float) -> ReadingsBlock:
    return ReadingsBlock(block.labels, block.data, block.known, regressors, spread)


def _means(block: StationRows, weights: np.ndarray, noise_weights: np.ndarray) -> Observations:
    def averaged(columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
        means = [np.bincount(block.labels, weights * column) for column in columns.T]
        return np.ascontiguousarray(np.reshape(means, (columns.shape[1], block.labels.max() + 1)).T)

    rows, noise_sd = block.observations, block.observations.noise_sd
    return dataclasses.replace(
        only_rows(rows, np.unique(block.labels, return_index=True)[1]),
        values=averaged(rows.values, weights),
        covariates=averaged(rows.covariates, weights),
        noise_sd=None if noise_sd is None else np.sqrt(averaged(noise_sd[:, None] ** 2, noise_weights)[:, 0]),
    )
