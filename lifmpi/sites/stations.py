"""Finding the rows that share a station: those at one site, or at sites that almost coincide.

Each site is linked to its nearest earlier one. Every station but the first then has one long link, and all its other
links are far shorter than chance would make them.
"""

import math
from dataclasses import dataclass

import numpy as np

from lifmpi.runtime.team import Team
from lifmpi.sites.layout import Group, Layout, compact_groups, residuals
from lifmpi.sites.neighbours import earlier_neighbours

# A station's links, against the usual distance between stations. Close pairs are a design for seeing short distances,
# and the likelihood copes with them, so only crowds get the wider limit.
_TIGHT, _LOOSE, _CROWD = 1e-4, 0.03, 5.0
_FEWEST_STATIONS = 4
_SAMPLE = 4096
_BY_CHANCE = 1e-3
_COPY = 0.01  # a variance within stations below this share of that between neighbours is no measurement's noise


@dataclass(frozen=True)
class Stations:
    layout: Layout  # of the rows
    labels: np.ndarray  # (n,) from 0, for each site in canonical order
    width: float  # the longest link within one, in the points' units; 0 if all sites of a station are the same
    are_copies: bool  # stations have few rows, with nearly the same value


def find_stations(team: Team, layout: Layout, has_repeats: bool, may_differ: bool) -> Stations | None:
    """Return None if every row has a site of its own. Sites that only almost coincide count if `may_differ`."""
    if not (has_repeats or (may_differ and _shows_short_links(layout))):
        return None
    partners, lengths = map(
        np.concatenate, zip(*team.map(_links, compact_groups(len(layout.table)), layout), strict=True)
    )
    loose, tight = (_natural_width(lengths, share) if may_differ else 0.0 for share in (_LOOSE, _TIGHT))
    for limit in dict.fromkeys((loose, tight, 0.0)):
        inner, is_loose = lengths <= limit, limit > tight
        if not inner.any():
            continue
        roots = np.where(inner, partners, np.arange(len(partners)))
        while (roots != roots[roots]).any():
            roots = roots[roots]
        _, labels, sizes = np.unique(roots, return_inverse=True, return_counts=True)
        values = residuals(layout.take(slice(None))[1], np.zeros(len(layout.offset)))
        linked = np.mean((values - values[partners]) ** 2, axis=1)
        is_crowded = sizes[labels[inner]].mean() >= _CROWD
        if limit:
            # If neighbours within a station are more alike than any two of its rows, the field varies inside it.
            rooted = np.mean((values - values[roots]) ** 2, axis=1)[inner].mean()
            is_white = linked[inner].mean() > rooted * (0.9 - 3 / np.sqrt(inner.sum()))
            if not is_white or (is_loose and not is_crowded):
                continue
        between = linked[~inner & np.isfinite(lengths)]
        are_copies = bool(between.size and not is_crowded and linked[inner].mean() < _COPY * between.mean())
        return Stations(layout, labels, limit / float(np.linalg.norm(layout.tree.metric, 2)), are_copies)
    return None


def _shows_short_links(layout: Layout) -> bool:
    """An even sample shows twins, and the earliest sites show crowded stations, whose long links are all early."""
    count = len(layout.table)
    samples = np.arange(0, count, -(-count // _SAMPLE)), np.flatnonzero(layout.tree.priority < _SAMPLE / 4 / count)
    return any(_natural_width(_links(Group(sites, None), layout)[1], _LOOSE) for sites in samples)


def _links(group: Group, layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    sites, points = group.sites, layout.tree.points
    partners = earlier_neighbours(layout.tree, sites, 1)[:, 1]
    lengths = np.sqrt(((points.take(sites, axis=0) - points.take(partners, axis=0)) ** 2).sum(axis=1))
    return partners, np.where(partners < 0, np.inf, lengths)


def _natural_width(lengths: np.ndarray, share: float) -> float:
    """Return the length, at most `share` of a typical longer one, below which links most exceed what chance gives."""
    ordered = np.sort(lengths[(lengths > 0) & np.isfinite(lengths)])
    below = np.arange(1, len(ordered) - _FEWEST_STATIONS + 2)
    above = len(ordered) - below
    ratios = ordered[below - 1] / ordered[below + above // 2]
    # Sites on a line, where chance gives the most short links, set the standard.
    expected = above * ratios
    excess = np.where(ratios <= share, below - 3 * expected, 0.0)
    if not (excess > 0).any():
        return 0.0
    at = int(excess.argmax())
    count, mean = int(below[at]), float(expected[at])
    log_chance = count * math.log(mean) - mean - math.lgamma(count + 1)
    return float(ordered[at]) if log_chance < math.log(_BY_CHANCE) else 0.0
