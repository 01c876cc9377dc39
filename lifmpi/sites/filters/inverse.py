"""The inverse of the conditional filter, which turns white noise into a field. All of this is collective.

A rank solves for each of its sites as soon as it has the values that this needs, and asks the others again for those
that were not ready. The terms of a site are taken in one order, whenever that is.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lifmpi.linalg.buckets import bucket
from lifmpi.linalg.kernel import Floats, Floats2, Ints, Longs, kernel
from lifmpi.linalg.scratch import on_stack
from lifmpi.model.covariance import Covariance
from lifmpi.parallel.assignment import ROWS_A_TASK, spans
from lifmpi.parallel.distributed import DistributedArray
from lifmpi.parallel.remote import RemoteTask
from lifmpi.parallel.routing import Route, fetch_rows, owners
from lifmpi.parallel.team import Team
from lifmpi.sites.filters.conditional import conditional_rows
from lifmpi.sites.neighbours import compacted, earlier_neighbours
from lifmpi.sites.tree import Tree

_BAND, _MOST_BANDS = 1 << 17, 32  # a rank's sites whose rows are held at once, unless that makes more bands
_FORM_NEIGHBOURS = 20  # as in the likelihood of many sites


class _Equations(NamedTuple):
    """Each sets the value at its place to (itself - Σ coefficient · source) / diagonal."""

    places: np.ndarray  # among the rank's own sites, in an order that the sources allow
    diagonal: np.ndarray
    starts: np.ndarray  # of each one's terms
    stops: np.ndarray
    sources: np.ndarray  # sites, or -1
    coefficients: np.ndarray


def sequential_fields(
    team: Team,
    tree: Tree,
    points: np.ndarray,
    covariance: Covariance,
    noise: np.ndarray,
    fields: np.ndarray,
    neighbours: int,
) -> None:
    """Turn standard normal `fields` into fields with this covariance, in place.

    They have a row for each of the rank's own sites, as do `points` and `noise` (variances). Sites of priority
    0 are given, and keep their rows.
    """
    for equations in sequential_equations(team, tree, points, covariance, noise, neighbours):
        solve(team, tree, equations, fields)


def sequential_equations(
    team: Team, tree: Tree, points: np.ndarray, covariance: Covariance, noise: np.ndarray, neighbours: int
) -> Iterator[_Equations]:
    """Yield what `sequential_fields` solves in turn. Whoever keeps them can draw further fields at little cost."""
    for places, index, rows in _bands(team, tree, points, covariance, noise, neighbours, 1):
        order = np.argsort(tree.priority[places])
        starts = order * index.shape[1]
        terms = starts + 1, starts + index.shape[1], index.reshape(-1), rows.reshape(-1)
        yield _Equations(places[order], rows[order, 0], *terms)


def covariance_root(
    team: Team, tree: Tree, points: np.ndarray, covariance: Covariance, noise: np.ndarray, columns: np.ndarray
) -> None:
    """Turn the `columns` X into A⁻ᵀX, whose inner products are XᵀΣX. The rest is as in `sequential_fields`."""
    for places, index, rows in _bands(team, tree, points, covariance, noise, _FORM_NEIGHBOURS, -1):
        order = np.argsort(-tree.priority[places])
        places, index, rows = places[order], index[order], rows[order]
        later, entries = np.nonzero(index[:, 1:] >= 0)
        earlier = index[later, entries + 1]
        route = Route(team.peers, owners(tree.edges, earlier))
        earlier, sources = route.send(earlier) - tree.own.start, route.send(index[later, 0])
        coefficients, terms = route.send(rows[later, entries + 1]), np.empty(len(earlier), np.int64)
        counts = np.bincount(earlier, minlength=len(columns))
        stops = np.cumsum(counts)
        order = np.argsort(route.send(-tree.priority[places[later]]), kind="stable")
        bucket(earlier[order].astype(np.int32), order, stops - counts, terms)
        # Sites of earlier bands take their terms from this one too, but are not yet divided.
        is_waiting = counts > 0
        is_waiting[places] = False
        diagonal = np.append(rows[:, 0], np.ones(is_waiting.sum()))
        places = np.append(places, np.flatnonzero(is_waiting))
        ends = (stops - counts)[places], stops[places]
        solve(team, tree, _Equations(places, diagonal, *ends, sources[terms], coefficients[terms]), columns)


def _bands(
    team: Team,
    tree: Tree,
    points: np.ndarray,
    covariance: Covariance,
    noise: np.ndarray,
    neighbours: int,
    direction: int,
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yield the places, index and coefficients of own rows, from the earliest sites on or from the latest back."""
    spread = [team.register(DistributedArray(array, tree.edges, tree.rank)) for array in (points, noise)]
    edges = np.linspace(0, 1, min(-(-tree.count // (_BAND * team.size)), _MOST_BANDS) + 1)
    for low, high in list(zip(edges[:-1], edges[1:], strict=True))[::direction]:
        places = np.flatnonzero((tree.priority > low) & (tree.priority <= high))
        shape = len(places), 1 + min(neighbours, tree.count - 1)
        index, rows = np.empty(shape, np.int64), np.empty(shape)
        team.map_local(_fill_rows, spans(len(places), ROWS_A_TASK), tree, covariance, spread, places, index, rows)
        yield places, index, rows


def _fill_rows(
    run: range,
    tree: Tree,
    covariance: Covariance,
    points_and_noise: list[DistributedArray],
    places: np.ndarray,
    index: np.ndarray,
    rows: np.ndarray,
) -> RemoteTask[None]:
    part = slice(run.start, run.stop)
    index[part] = yield from earlier_neighbours(tree, tree.own.start + places[part], index.shape[1] - 1)
    near, points, noise = yield from compacted(tree, index[part], *points_and_noise)
    rows[part] = conditional_rows(covariance, points, noise, near)


def solve(team: Team, tree: Tree, equations: _Equations, values: np.ndarray) -> None:
    peers, own, sources = team.peers, tree.own, equations.sources
    is_foreign = (sources >= 0) & ((sources < own.start) | (sources >= own.stop))
    foreign, where = np.unique(sources[is_foreign], return_inverse=True)
    sources = sources - own.start  # what is not there stays negative
    sources[is_foreign] = len(own) + where
    # These flags are for the own sites and then for the foreign ones.
    is_unknown, borrowed = np.zeros(len(own) + len(foreign), np.int32), np.empty((len(foreign), values.shape[1]))
    is_unknown[equations.places] = is_unknown[len(own) :] = 1
    waiting = np.arange(len(equations.places))
    while peers.any(len(waiting)):
        lacking = np.flatnonzero(is_unknown[len(own) :])
        ready = lacking[fetch_rows(peers, tree.edges, foreign[lacking], is_unknown)[0] == 0]
        borrowed[ready], is_unknown[len(own) + ready] = fetch_rows(peers, tree.edges, foreign[ready], values)[0], 0
        waiting = waiting[: _sweep(waiting, *equations._replace(sources=sources), values, borrowed, is_unknown)]


@kernel
def _sweep(
    waiting: Longs,
    places: Longs,
    diagonal: Floats,
    starts: Longs,
    stops: Longs,
    sources: Longs,
    coefficients: Floats,
    values: Floats2,
    borrowed: Floats2,
    is_unknown: Ints,
) -> int:
    """Solve what can be solved by substitution. Move the other equations to the front, and return their number."""
    count, left, rest = values.shape[1], 0, on_stack((values.shape[1],), np.float64)
    for equation in waiting:
        is_ready = True
        for term in range(starts[equation], stops[equation]):
            if sources[term] >= 0 and is_unknown[sources[term]]:
                is_ready = False
                break
        if not is_ready:
            waiting[left] = equation
            left += 1
            continue
        own = places[equation]
        for column in range(count):
            rest[column] = values[own, column]
        for term in range(starts[equation], stops[equation]):
            source, coefficient = sources[term], coefficients[term]
            if source >= len(values):
                for column in range(count):
                    rest[column] -= coefficient * borrowed[source - len(values), column]
            elif source >= 0:
                for column in range(count):
                    rest[column] -= coefficient * values[source, column]
        for column in range(count):
            values[own, column] = rest[column] / diagonal[equation]
        is_unknown[own] = 0
    return left
