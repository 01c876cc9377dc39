"""Sites that occur more than once. All of this is collective."""

from dataclasses import dataclass

import numpy as np

from lifmpi.data.observations import Observations
from lifmpi.data.rows import only_rows, row_name, row_numbers
from lifmpi.linalg.kernel import Floats2, Ints, kernel
from lifmpi.linalg.lanes import LANES, below, float_at, load
from lifmpi.linalg.scratch import on_stack
from lifmpi.parallel.peers import Peers
from lifmpi.parallel.remote import RemoteTask
from lifmpi.parallel.routing import Route, fetch_rows, owners
from lifmpi.parallel.team import Team
from lifmpi.sites.neighbours import earlier_copies
from lifmpi.sites.store import SiteStore
from lifmpi.sites.tree import LEAF, Tree
from lifmpi.system.errors import InputError
from lifmpi.system.fit_warnings import FitWarning


@dataclass(frozen=True)
class RepeatedSites:
    kept: int = 0  # of the rows that the estimate uses
    need_nugget: bool = False
    merged: Observations | None = None  # the data without exact copies, if the estimate must do without them
    warnings: tuple[FitWarning, ...] = ()


def find_repeats(team: Team, store: SiteStore, observations: Observations, fixed_nugget: float | None) -> RepeatedSites:
    tree, peers = store.tree, team.peers
    pairs = np.concatenate([np.empty((0, 2), np.int64), *team.map_local(_copies, tree.own_groups, tree)])
    if not (repeats := peers.count(len(pairs))):
        return RepeatedSites()
    pairs = _among_exact(peers, tree, pairs) if store.has_known_noise else pairs
    (one, place), (other, its_place) = (
        fetch_rows(peers, tree.edges, sites, tree.table, tree.order) for sites in pairs.T
    )
    is_same = (one == other)[:, len(tree.metric) :].all(axis=1)
    compared, same = peers.sum([len(pairs), is_same.sum()]).tolist()
    if not compared or fixed_nugget or (fixed_nugget is None and same < compared):
        message = f"{repeats:,} rows repeat a site: they are kept, and inform the nugget"
        if same > repeats / 10:  # rounded readings agree by chance now and then
            message += (
                f". {same:,} repeat its value too, which pulls the nugget towards 0: if they are copies and "
                "not measurements of their own, remove them"
            )
        else:
            message += ". If they differ in time or depth, give that column in --time or --coords"
        return RepeatedSites(repeats, bool(compared), None, (FitWarning("repeats", message),))
    edges, numbers = peers.edges(len(observations.values)), row_numbers(observations, peers)
    if same < compared:
        rows = np.column_stack(
            [fetch_rows(peers, edges, places[~is_same], numbers)[0] for places in (place, its_place)]
        )
        earliest = min(filter(None, peers.allgather(min(np.sort(rows, axis=1).tolist(), default=None))))
        first, second = (row_name(number, observations.files) for number in earliest)
        raise InputError(
            f"rows {first} and {second} give different values at the same site (one of {compared - same:,} such "
            "repeats), which a nugget fixed at 0 rules out: free the nugget, or average the repeats"
        )
    keep = np.ones(len(numbers), dtype=bool)
    keep[Route(peers, owners(edges, place)).send(place) - edges[peers.rank]] = False
    # With a free nugget, exact copies alone would make the likelihood infinite at 0, whatever the other rows say.
    fate = "with the nugget fixed at 0 they are merged" if fixed_nugget == 0 else "they are kept, but count once"
    message = f"{compared:,} rows repeat a site and its value: {fate}"
    merged = team.register(only_rows(observations, keep, peers))
    return RepeatedSites(repeats - compared, False, merged, (FitWarning("repeats", message),))


def roots_of(peers: Peers, tree: Tree, places: np.ndarray, partners: np.ndarray) -> np.ndarray:
    """Return for each own site where its chain of links ends, given the `partners` of the sites at these `places`."""
    roots = np.arange(tree.own.start, tree.own.stop)
    roots[places] = partners
    while peers.any(len(places)):
        (further,) = fetch_rows(peers, tree.edges, roots[places], roots)
        has_moved = further != roots[places]
        roots[places], places = further, places[has_moved]
    return roots


def _among_exact(peers: Peers, tree: Tree, pairs: np.ndarray) -> np.ndarray:
    """Pair each site without known noise with the first such row at its place."""
    exact = np.flatnonzero(tree.table[:, -1] == 0)
    roots = roots_of(peers, tree, pairs[:, 0] - tree.own.start, pairs[:, 1])[exact]
    route = Route(peers, owners(tree.edges, roots))
    by_row = np.argsort(route.send(tree.order[exact]))
    roots, sites = route.send(roots)[by_row], route.send(tree.own.start + exact)[by_row]
    _, first, place = np.unique(roots, return_index=True, return_inverse=True)
    return np.column_stack([sites, sites[first[place]]])[sites != sites[first[place]]]


def _copies(run: range, tree: Tree) -> RemoteTask[np.ndarray]:
    is_suspect = np.zeros(len(run), np.int32)
    _mark_suspects(tree.points[run.start - tree.own.start : run.stop - tree.own.start], is_suspect)
    sites = run.start + np.flatnonzero(is_suspect)
    partners = yield from earlier_copies(tree, sites)
    return np.column_stack([sites, partners])[partners >= 0]


@kernel
def _mark_suspects(points: Floats2, is_suspect: Ints) -> None:
    """A site's copy is in its own leaf, or beyond a cut through both, and then the site is on its leaf's edge."""
    values, dim = on_stack((LEAF,), np.float64), points.shape[1]
    for leaf in range(0, len(points), LEAF):
        size, on_edge, repeated = min(LEAF, len(points) - leaf), 0, -1
        for axis in range(dim):
            for at in range(LEAF):
                values[at] = float_at(points, (leaf + min(at, size - 1)) * dim + axis)
            tied = 0
            for at in range(size):
                lower = higher = 0
                for other in range(0, LEAF, LANES):
                    lower |= below(load(values, other), float_at(values, at)) << other
                    higher |= below(float_at(values, at), load(values, other)) << other
                on_edge |= int(lower == 0 or higher == 0) << at
                tied |= int(lower | higher | 1 << at != (1 << LEAF) - 1) << at
            repeated &= tied
        for at in range(size):
            is_suspect[leaf + at] = (on_edge | repeated) >> at & 1
