"""Several variables. They are given side by side, and used *stacked*: with a row for each site and variable.

A stacked row has two *tags*, which follow the columns of its point: its variable's label, from 0, and the root of its
share of the nugget. That is 1 for a reading, less for a mean of readings, and 0 for a noise-free target.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from lifmpi.data.columns.arrays import named_columns
from lifmpi.data.columns.names import find
from lifmpi.data.observations import Observations
from lifmpi.data.rows import evened, only_rows, row_numbers, with_rows
from lifmpi.data.samples import row_prints
from lifmpi.parallel.peers import ALONE, Peers
from lifmpi.parallel.reductions import exact_mean
from lifmpi.parallel.routing import Route
from lifmpi.system.errors import InputError

TAGS = 2


class Within(NamedTuple):
    """What the repeated readings of one variable say besides their means."""

    contrasts: int
    log_sizes: float  # Σ log(readings) over the sites
    gram: np.ndarray  # of the value and the covariates, about their sites' means


class Stacked(NamedTuple):
    observations: Observations
    at_sites: np.ndarray  # (sites, variables): each site's values, or their means, on one rank or another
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
    """Return the columns and the names that a caller means: those of a table, or names for an array's columns."""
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
    """Collective. The readings of one variable at one site are averaged."""
    prints = row_prints(observations.points())
    route = Route(peers, (prints % np.uint64(peers.size)).astype(np.intp))
    if not peers.any((np.diff(np.sort(prints := route.send(prints))) == 0).any()):
        return Stacked(evened(_one_a_row(observations, peers), peers), observations.values, [])
    wide = with_rows(observations, route.send, peers)
    long, sites = _one_a_row(wide, peers), np.unique(prints, return_inverse=True)[1]
    assert long.tags is not None
    keys = sites[np.nonzero(~np.isnan(wide.values))[0]] * len(wide.variables) + labels_of(long.tags)
    order = np.lexsort((*long.coords.T, *long.covariates.T, long.values[:, 0], keys))
    keys, starts, sizes = np.unique(keys[order], return_index=True, return_counts=True)
    columns, labels = np.hstack([long.values, long.covariates])[order], keys % len(wide.variables)
    offsets = columns - columns[starts].repeat(sizes, axis=0)
    shifts = np.add.reduceat(offsets, starts) / sizes[:, None] if starts.size else offsets
    means, offsets = columns[starts] + shifts, offsets - shifts.repeat(sizes, axis=0)
    within = [
        _within(offsets[(labels == label).repeat(sizes)], sizes[labels == label], peers)
        for label in range(len(wide.variables))
    ]
    # Exact copies are no further readings.
    roots = np.where(np.array([one.contrasts > 0 for one in within])[labels], sizes**-0.5, 1.0)
    merged = replace(only_rows(long, order[starts]), values=means[:, :1].copy(), covariates=means[:, 1:].copy())
    at_sites = np.full((sites.max(initial=-1) + 1, len(wide.variables)), np.nan)
    at_sites.ravel()[keys] = means[:, 0]
    merged = evened(replace(merged, tags=np.column_stack([labels, roots])), peers)
    return Stacked(merged, at_sites, within if any(one.contrasts for one in within) else [])


def side_by_side(observations: Observations, peers: Peers) -> Observations:
    """Undo the stacking, but leave a row for each value."""
    assert observations.tags is not None
    is_own = labels_of(observations.tags)[:, None] == np.arange(len(observations.variables))
    values = np.where(is_own, observations.values, np.nan)
    return replace(observations, values=values, value_names=observations.variables, tags=None)


def _one_a_row(observations: Observations, peers: Peers) -> Observations:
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


def _within(offsets: np.ndarray, sizes: np.ndarray, peers: Peers) -> Within:
    rows, sites, varies = peers.count(len(offsets)), peers.count(len(sizes)), peers.sum(offsets.any(axis=0)) > 0
    gram = np.zeros((len(varies),) * 2)
    if not varies[0]:
        return Within(0, 0.0, gram)
    for a, b in np.argwhere(np.tril(np.outer(varies, varies))):
        gram[a, b] = gram[b, a] = rows * exact_mean(peers, offsets[:, a] * offsets[:, b])
    return Within(rows - sites, sites * exact_mean(peers, np.log(sizes)), gram)
