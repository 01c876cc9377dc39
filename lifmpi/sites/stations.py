"""Finding the rows that share a station: those at one site, or at sites that almost coincide.

Each site is linked to its nearest earlier one. Every station but the first then has one long link, and all its other
links are far shorter than chance would make them. All of this is collective.
"""

import math
from dataclasses import dataclass

import numpy as np

from lifmpi.parallel.assignment import chunks
from lifmpi.parallel.bisection import sorted_values
from lifmpi.parallel.peers import ALONE, Peers
from lifmpi.parallel.registry import Distributed
from lifmpi.parallel.remote import RemoteTask
from lifmpi.parallel.routing import Route, fetch_rows, owners
from lifmpi.parallel.team import Team
from lifmpi.sites import rules
from lifmpi.sites.neighbours import earlier_neighbours
from lifmpi.sites.repeats import roots_of
from lifmpi.sites.store import SiteStore, residuals
from lifmpi.sites.tree import Tree


@dataclass(frozen=True)
class Stations(Distributed):
    store: SiteStore  # of the rows
    roots: np.ndarray  # for each of a rank's own sites, the earliest of its station
    width: float  # the longest link within one, in the points' units; 0 if all sites of a station are the same
    are_copies: bool  # stations have few rows, with nearly the same value


def find_stations(team: Team, store: SiteStore, has_repeats: bool, may_differ: bool) -> Stations | None:
    """Return None if every row has a site of its own. Sites that only almost coincide count if `may_differ`."""
    tree, peers = store.tree, team.peers
    if not (has_repeats or (may_differ and _shows_short_links(team, tree))):
        return None
    partners, lengths = _own_links(team, tree, np.arange(tree.own.start, tree.own.stop))
    loose, tight = (
        _natural_widths(peers, lengths, rules.CROWDED_STATION_WIDTH, rules.STATION_WIDTH) if may_differ else (0.0, 0.0)
    )
    values = residuals(store.own().data, np.zeros(len(store.offset)))

    def mean_square(others: np.ndarray, among: np.ndarray) -> float:
        squares = np.mean((values[among] - fetch_rows(peers, tree.edges, others[among], values)[0]) ** 2, axis=1)
        total, count = peers.sum([squares.sum(), len(squares)])
        return total / count if count else np.nan

    for limit in dict.fromkeys((loose, tight, 0.0)):
        inner, is_loose = lengths <= limit, limit > tight
        if not (links := peers.count(inner.sum())):
            continue
        roots = roots_of(peers, tree, np.flatnonzero(inner), partners[inner])
        further = np.bincount(Route(peers, owners(tree.edges, roots[inner])).send(roots[inner]) - tree.own.start)
        is_crowded, linked = peers.sum(further @ (further + 1.0)) >= rules.CROWD * links, mean_square(partners, inner)
        if limit:
            # If neighbours within a station are more alike than any two of its rows, the field varies inside it.
            is_white = linked > mean_square(roots, inner) * (0.9 - 3 / np.sqrt(links))
            if not is_white or (is_loose and not is_crowded):
                continue
        are_copies = bool(
            not is_crowded and linked < rules.COPY_VARIANCE * mean_square(partners, ~inner & np.isfinite(lengths))
        )
        return Stations(store, roots, limit / float(np.linalg.norm(tree.metric, 2)), are_copies)
    return None


def _shows_short_links(team: Team, tree: Tree) -> bool:
    """An even sample shows twins, and the earliest sites show crowded stations, whose long links are all early."""
    even = tree.own_sample(-(-tree.count // rules.STATION_SAMPLE))
    early = tree.own.start + np.flatnonzero(tree.priority < rules.STATION_SAMPLE / 4 / tree.count)
    parts = team.peers.gather(np.split(_own_links(team, tree, np.append(even, early))[1], [len(even)]))
    samples = map(np.concatenate, zip(*parts, strict=True))
    return team.peers.any(any(_natural_widths(ALONE, lengths, rules.CROWDED_STATION_WIDTH)[0] for lengths in samples))


def _own_links(team: Team, tree: Tree, sites: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    parts = team.map_local(_links, chunks(sites) or [sites], tree)
    partners, lengths = map(np.concatenate, zip(*parts, strict=True))
    return partners, lengths


def _links(sites: np.ndarray, tree: Tree) -> RemoteTask[tuple[np.ndarray, np.ndarray]]:
    pairs = yield from earlier_neighbours(tree, sites, 1)
    (ends,) = yield from tree.take(np.where(pairs < 0, pairs[:, :1], pairs), "points")
    lengths = np.sqrt(((ends[:, 0] - ends[:, 1]) ** 2).sum(axis=1))
    return pairs[:, 1], np.where(pairs[:, 1] < 0, np.inf, lengths)


def _natural_widths(peers: Peers, lengths: np.ndarray, *shares: float) -> list[float]:
    """Return the lengths, at most these `shares` of a typical longer one, below which links most exceed chance."""
    ordered = sorted_values(peers, lengths[(lengths > 0) & np.isfinite(lengths)])
    edges = peers.edges(len(ordered))
    below = np.arange(edges[peers.rank], min(edges[peers.rank + 1], edges[-1] - rules.FEWEST_STATIONS + 1)) + 1
    above = edges[-1] - below
    ratios = ordered[: len(below)] / fetch_rows(peers, edges, below + above // 2, ordered)[0]
    # Sites on a line, where chance gives the most short links, set the standard.
    expected, widths = above * ratios, []
    for share in shares:
        excess, own = np.where(ratios <= share, below - 3 * expected, 0.0), (0.0, 0.0)
        if (excess > 0).any():
            at = int(excess.argmax())
            count, mean = int(below[at]), float(expected[at])
            log_chance = count * math.log(mean) - mean - math.lgamma(count + 1)
            own = float(excess[at]), float(ordered[at]) if log_chance < math.log(rules.STATIONS_BY_CHANCE) else 0.0
        widths.append(max(peers.allgather(own), key=lambda pair: pair[0])[1])
    return widths
