"""Blocks of nearby sites that share their neighbours, so that a likelihood needs one search and one factor for each.

The sites fall into levels by their priority, each a quarter of the one after it. A block has sites of one level, so it
is about as wide as the gaps between the earlier sites, and early blocks still span the long distances. Its sites get
one priority, which keeps the order valid. Its neighbours are the nearest earlier sites to its centre.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lifmpi.linalg.kernel import Floats, Floats2, Ints, Longs, Longs2, kernel
from lifmpi.linalg.scratch import on_stack
from lifmpi.parallel.remote import RemoteTask
from lifmpi.parallel.team import Scattered, Team
from lifmpi.sites import rules
from lifmpi.sites.kd_sort import split_run
from lifmpi.sites.neighbours import nearest
from lifmpi.sites.octaves import OCTAVES, sort_by_octave
from lifmpi.sites.store import Group, PackedPatch, Patch, SiteStore, patch_of
from lifmpi.sites.tree import Tree, group_size

BLOCK = 4  # sites. Larger blocks save on the factor, and lose more on its derivatives
_OCTAVES_A_LEVEL = 2
_THINNING, _LEVELS = 2.0**_OCTAVES_A_LEVEL, OCTAVES // _OCTAVES_A_LEVEL
_NEXT = 2.0**-40  # the relative step between the priorities within a block


def shared_neighbours(neighbours: int, has_variables: bool = False) -> int:
    """Return how many a block needs, to be as near the exact likelihood as sites with so many of their own.

    With several variables its rows lie at about half as many places, so it needs fewer beyond those.
    """
    return neighbours + (neighbours // 4 + 3) // (2 if has_variables else 1)


class _Blocks(NamedTuple):
    """Those of one group."""

    run: range
    sites: np.ndarray  # a row for each block, padded with -1
    centres: np.ndarray
    squared_radii: np.ndarray


def block_patches(team: Team, store: SiteStore, neighbours: int) -> tuple[Scattered, Tree]:
    """Collective: return a patch of blocks for each of the `compact_groups`, on the rank that holds its sites.

    Return also a view of the tree with the priorities that the sites have as members of blocks.
    """
    priority, has_variables = np.empty(len(store.tree.own)), bool(store.tree.by_variable)
    groups = team.map_local(_blocks, store.tree.own_groups, store.tree, priority)
    tree = store.tree.with_priority(priority, team.peers)
    tree = team.register(replace(tree, disorder=_THINNING * (1 + BLOCK * _NEXT)))
    patches = team.map_local(_patch, groups, store, tree, shared_neighbours(neighbours, has_variables))
    return Scattered(team, {patch.group.rows.start // group_size(tree.count): patch for patch in patches}), tree


def _blocks(run: range, tree: Tree, new_priority: np.ndarray) -> _Blocks:
    own, room = slice(run.start - tree.own.start, run.stop - tree.own.start), len(run) // BLOCK + _LEVELS
    points, sites = tree.points[own], np.full((room, BLOCK), -1)
    centres, squared_radii = np.zeros((room, points.shape[1])), np.zeros(room)
    work = np.empty_like(points), np.empty(len(run), np.int32), np.arange(run.start, run.stop)
    count = _form(points, tree.priority[own], *work, sites, centres, squared_radii, new_priority[own])
    return _Blocks(run, sites[:count], centres[:count], squared_radii[:count])


def _patch(blocks: _Blocks, store: SiteStore, tree: Tree, neighbours: int) -> RemoteTask[Patch | PackedPatch]:
    """A block that is wide for its neighbourhood, as across a gap in the data, is broken up into single sites."""
    run, sites, centres, squared_radii = blocks
    found = yield from nearest(tree, centres, neighbours, share=tree.priority[sites[:, 0] - tree.own.start])
    edge = found[:, min(neighbours, shared_neighbours(rules.BLOCK_NEIGHBOURHOOD)) - 1]
    (at_edge,) = yield from tree.take(np.where(edge < 0, run.start, edge), "points")
    at_edge -= centres
    is_wide = (squared_radii > rules.WIDEST_BLOCK**2 * np.einsum("na,na->n", at_edge, at_edge)) & (edge >= 0)
    singles = sites[is_wide][sites[is_wide] >= 0]
    places = singles - tree.own.start
    their_own = yield from nearest(tree, tree.points[places], neighbours, share=tree.priority[places])
    index, whole = np.full((len(sites) + len(singles), BLOCK + neighbours), -1), len(sites)
    index[:whole, :BLOCK], index[:whole, BLOCK:] = sites, found
    index[whole:, 0], index[whole:, BLOCK:] = singles, their_own
    return (yield from patch_of(Group(run, None), store, np.delete(index, np.flatnonzero(is_wide), axis=0), BLOCK))


@kernel
def _form(
    points: Floats2,
    priority: Floats,
    sorted_points: Floats2,
    order: Ints,
    numbers: Longs,
    sites: Longs2,
    centres: Floats2,
    squared_radii: Floats,
    new_priority: Floats,
) -> int:
    """Sort the sites by level, halve each level down to blocks, and return how many there are."""
    ends, count, dim = on_stack((OCTAVES + 1,), np.int64), 0, points.shape[1]
    sort_by_octave(priority, _OCTAVES_A_LEVEL, ends, order)
    for at in range(len(points)):
        for axis in range(dim):
            sorted_points[at, axis] = points[order[at], axis]
    stops, start = on_stack((64,), np.int64), 0  # of the runs that are still to be halved
    for level in range(_LEVELS):
        stops[0], depth = ends[level], int(start < ends[level])
        while depth:
            stop = stops[depth - 1]
            if stop - start > BLOCK:
                stops[depth] = start + -(-(stop - start) // BLOCK) // 2 * BLOCK
                split_run(sorted_points, order, points, numbers, start, stops[depth], stop)
                depth += 1
                continue
            # Leaves are sorted by priority, so a block's first site tends to be early. They lend theirs in turn.
            lent = priority[order[start + count % (stop - start)]]
            for at in range(start, stop):
                sites[count, at - start] = numbers[order[at]]
                new_priority[order[at]] = lent * (1 + _NEXT * (at - start))
                for axis in range(dim):
                    centres[count, axis] += sorted_points[at, axis] / (stop - start)
            for at in range(start, stop):
                squared = 0.0
                for axis in range(dim):
                    squared += (sorted_points[at, axis] - centres[count, axis]) ** 2
                squared_radii[count] = max(squared_radii[count], squared)
            start, count, depth = stop, count + 1, depth - 1
    return count
