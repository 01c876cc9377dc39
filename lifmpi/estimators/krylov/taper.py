"""Choosing the taper, and refusing one whose matrix would not fit."""

import numpy as np

from lifmpi.linalg.lanes import LANES
from lifmpi.model.parameters import Values
from lifmpi.model.specification import practical_range
from lifmpi.model.structure import Structure
from lifmpi.parallel.assignment import spans
from lifmpi.parallel.team import Team
from lifmpi.sites.radius import compact_blocks, count_within
from lifmpi.sites.store import SiteStore
from lifmpi.sites.tree import LEAF, Tree
from lifmpi.system.errors import InputError
from lifmpi.system.memory import available_memory, require_memory

_PRACTICAL_RANGES = 10  # a taper of so many hardly changes the covariance
_PAIRS, _LEAST_A_SITE, _MOST_A_SITE = 4e7, 100, 1000  # what a default taper may cost


def default_taper(tree: Tree, structure: Structure, values: Values) -> float:
    """Return ten practical ranges, or less if a site would then have too many others within the taper."""
    count, longest = len(tree.order), max(values[name] for name in structure.ranges)
    taper = tree.spacing()
    practical = practical_range([structure], values) * longest / structure.distance_unit(values)
    wanted = float(np.clip(_PRACTICAL_RANGES * practical, 3 * taper, 1e12 * taper))
    allowed = np.clip(_PAIRS / count, _LEAST_A_SITE, _MOST_A_SITE)
    places, blocks = _sample(tree, 64)

    def affordable(taper: float) -> bool:
        return count_within(tree, places, blocks, taper)[1] <= allowed * len(places)

    while taper < wanted and affordable(2 * taper):  # from below, since a long taper is dear even to count
        taper *= 2
    for halving in range(1, 8):
        longer = taper * 2 ** (0.5**halving)
        taper = longer if affordable(longer) else taper
    return min(taper, wanted)


def require_pairs(tree: Tree, taper: float) -> None:
    """Refuse a taper that leaves the matrix all but diagonal, as one in the wrong units does."""
    places, blocks = _sample(tree, 64)
    if count_within(tree, places, blocks, taper)[1] < 1.1 * len(places):
        raise InputError(
            f"hardly any two sites lie within the taper of {taper:.4g}, which is in the coordinates' units, or in km "
            f"with --lonlat: give at least {tree.spacing():.4g}, or leave --taper out"
        )


def require_rough_room(team: Team, store: SiteStore, taper: float, neighbours: int) -> None:
    """Refuse at once, from a sample, a taper far too long. Counting all its pairs could take hours."""
    places, blocks = _sample(store.tree, 16)
    slots = count_within(store.tree, places, blocks, taper)[0].sum() * store.tree.count / len(places)
    need = _bytes_on_node(team, store, LANES * slots, neighbours)
    if need > 2 * available_memory():  # closer calls are left to the exact count
        _require(need, store, taper)


def require_taper_memory(team: Team, store: SiteStore, taper: float, group: int, neighbours: int) -> np.ndarray:
    """Return how many entries of the matrix each group of rows stores, if they fit."""
    require_rough_room(team, store, taper, neighbours)
    entries = np.array(team.map(_stored_entries, spans(store.tree.count, group), store.tree, taper))
    _require(_bytes_on_node(team, store, entries.sum(), neighbours), store, taper)
    return entries


def _bytes_on_node(team: Team, store: SiteStore, entries: float, neighbours: int) -> float:
    count, columns = store.tree.table.shape
    # The preconditioner with its transpose and indices; panels; points, noise and copies of the data.
    per_site = 28 * (neighbours + 1) + 6 * 64 + 150 + 32 * columns
    return (9.5 * entries + per_site * count) * team.ranks_on_node / team.size


def _require(need: float, store: SiteStore, taper: float) -> None:
    require_memory(
        need,
        f"a taper of {taper:.4g} on {store.tree.count:,} sites",
        "shorten --taper, use more nodes, or use --method lif, which needs no taper",
    )


def _stored_entries(rows: range, tree: Tree, taper: float) -> int:
    places = tree.points[rows.start : rows.stop]
    return LANES * int(count_within(tree, places, compact_blocks(places), taper)[0].sum())


def _sample(tree: Tree, leaves: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the places and blocks of some leaves, picked by the golden ratio to fall in step with no subtree."""
    there = -(-len(tree.order) // LEAF)
    picked = np.arange(there) if there <= leaves else np.unique((np.arange(leaves) * 0.6180339887 % 1 * there) // 1)
    places = np.concatenate([tree.points[leaf * LEAF : (leaf + 1) * LEAF] for leaf in picked.astype(int)])
    return places, compact_blocks(places)
