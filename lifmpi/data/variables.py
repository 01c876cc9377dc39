"""Several variables. They are given side by side, and are used *stacked*, with a row for each site and variable.

A stacked row has two *tags*, which follow the columns of its point. The first is its variable's index, or *label*. The
second is the root of its share of the nugget: 1 for a reading, 1/√m for a mean of m, and 0 for a noise-free target.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from lifmpi.data.columns.arrays import named_columns
from lifmpi.data.columns.names import find
from lifmpi.data.observations import Observations
from lifmpi.data.rows import only_rows, rebalanced, row_numbers, with_rows
from lifmpi.data.samples import row_hashes
from lifmpi.parallel.peers import ALONE, Peers
from lifmpi.parallel.reductions import exact_mean
from lifmpi.parallel.routing import Route
from lifmpi.system.errors import InputError

TAGS = 2


class Within(NamedTuple):
    """The within-site sums of squares of one variable: what its repeated readings say besides their means."""

    contrasts: int  # the degrees of freedom: readings less sites
    log_sizes: float  # Σ log(readings) over the sites
    gram: np.ndarray  # the cross-products of the value and the covariates about their sites' means


class Stacked(NamedTuple):
    observations: Observations
    at_sites: np.ndarray  # (sites, variables): the mean reading, or NaN. Each site is on one rank
    within: list[Within]  # empty unless a variable was read twice at a site


def labels_of(points: np.ndarray) -> np.ndarray:
    return points[..., -TAGS].astype(np.intp)


def as_targets(points: np.ndarray, label: int) -> np.ndarray:
    """Return the points with the tags of one variable's noise-free values."""
    return np.concatenate([points, np.broadcast_to([float(label), 0.0], (*points.shape[:-1], TAGS))], axis=-1)


def points_of(observations: Observations) -> np.ndarray:
    points = observations.points()
    return points if observations.tags is None else np.hstack([points, observations.tags])


def variable_names(given: Any) -> tuple[str, ...]:
    names = given.split(",") if isinstance(given, str) else () if given is None else given
    if not np.iterable(names) or not all(isinstance(name, str) and name for name in names):
        raise InputError(f"variables must be a list of names, not {given!r}")
    return tuple(map(str, names))


def picked_variables(values: Any, variables: Any) -> tuple[Any, Sequence[str] | None]:
    """Return the values and their names. `variables` picks columns from a table, or names the columns of an array."""
    if isinstance(variables, bool):
        return values, None
    names, pairs = variable_names(variables), named_columns(values)
    if not names:
        return values, None
    if not pairs or not all(name for name, _ in pairs):
        return values, names
    chosen = [pairs[find(name, [own for own, _ in pairs], "Choose with variables")] for name in names]
    return dict(enumerate(column for _, column in chosen)), [name for name, _ in chosen]


def only_variable(observations: Observations, label: int, peers: Peers = ALONE) -> Observations:
    """Return the rows that have one of the variables, as data of their own."""
    values, units = observations.values[:, label : label + 1], observations.units
    own = replace(observations, values=values, value_names=observations.value_names[label : label + 1])
    own = replace(own, variables=(), units=(), unit=units[label] if units else "")
    return only_rows(own, ~np.isnan(values[:, 0]), peers)


def stacked(observations: Observations, peers: Peers = ALONE) -> Stacked:
    """Collective: return a row for each site and variable. Repeated readings of a variable at a site are averaged."""
    hashes = row_hashes(observations.points())
    route = Route(peers, (hashes % np.uint64(peers.size)).astype(np.intp))  # brings a site's rows to one rank
    hashes = route.send(hashes)
    if not peers.any((np.diff(np.sort(hashes)) == 0).any()):
        return Stacked(rebalanced(_row_per_value(observations, peers), peers), observations.values, [])
    return _averaged(with_rows(observations, route.send, peers), np.unique(hashes, return_inverse=True)[1], peers)


def _averaged(wide: Observations, sites: np.ndarray, peers: Peers) -> Stacked:
    """Stack and average rows that are grouped by `sites`, each of which lies wholly on this rank."""
    long, variables = _row_per_value(wide, peers), len(wide.variables)
    groups = sites[np.nonzero(~np.isnan(wide.values))[0]] * variables + long.labels
    # Sorting by the data too gives the sums the same bits in any order of the rows.
    order = np.lexsort((*long.coords.T, *long.covariates.T, long.values[:, 0], groups))
    groups, starts, sizes = np.unique(groups[order], return_index=True, return_counts=True)
    columns, labels = np.hstack([long.values, long.covariates])[order], groups % variables

    # Averaging the offsets from a group's first row leaves exact copies with deviations of exactly 0.
    offsets = columns - columns[starts].repeat(sizes, axis=0)
    shifts = np.add.reduceat(offsets, starts) / sizes[:, None] if starts.size else offsets
    means, deviations = columns[starts] + shifts, offsets - shifts.repeat(sizes, axis=0)
    within = [
        _within(deviations[(labels == label).repeat(sizes)], sizes[labels == label], peers)
        for label in range(variables)
    ]

    # Exact copies are no further readings, so they do not reduce the nugget.
    roots = np.where(np.array([one.contrasts > 0 for one in within])[labels], sizes**-0.5, 1.0)
    merged = replace(only_rows(long, order[starts]), values=means[:, :1].copy(), covariates=means[:, 1:].copy())
    merged = rebalanced(replace(merged, tags=np.column_stack([labels, roots])), peers)
    at_sites = np.full((sites.max(initial=-1) + 1, variables), np.nan)
    at_sites.ravel()[groups] = means[:, 0]
    return Stacked(merged, at_sites, within if any(one.contrasts for one in within) else [])


def side_by_side(observations: Observations, peers: Peers) -> Observations:
    """Give each variable its own column again. Rows are not merged, so each has one value and NaN elsewhere."""
    assert observations.tags is not None
    is_own = labels_of(observations.tags)[:, None] == np.arange(len(observations.variables))
    values = np.where(is_own, observations.values, np.nan)
    return replace(observations, values=values, value_names=observations.variables, tags=None)


def _row_per_value(observations: Observations, peers: Peers) -> Observations:
    rows, labels = np.nonzero(~np.isnan(observations.values))
    return replace(
        observations,
        coords=observations.coords.take(rows, axis=0),
        values=observations.values[rows, labels][:, None],
        covariates=observations.covariates.take(rows, axis=0),
        rows=row_numbers(observations, peers)[rows],
        value_names=("value",),
        tags=np.column_stack([labels, np.ones(len(rows))]),
    )


def _within(deviations: np.ndarray, sizes: np.ndarray, peers: Peers) -> Within:
    rows, sites = peers.count(len(deviations)), peers.count(len(sizes))
    varies = peers.sum(deviations.any(axis=0)) > 0
    gram = np.zeros((len(varies),) * 2)
    if not varies[0]:
        return Within(0, 0.0, gram)
    for a, b in np.argwhere(np.tril(np.outer(varies, varies))):
        gram[a, b] = gram[b, a] = rows * exact_mean(peers, deviations[:, a] * deviations[:, b])
    return Within(rows - sites, sites * exact_mean(peers, np.log(sizes)), gram)
