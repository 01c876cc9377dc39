"""From the user's choice of bins to the groups that the master assigns."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np

from lifmpi.data.observations import Observations
from lifmpi.data.rows import row_numbers
from lifmpi.estimators.lif import rules
from lifmpi.estimators.lif.groups import BinGroup, BinPlan, assigned
from lifmpi.estimators.lif.levels import Levels, level_groups
from lifmpi.estimators.lif.tiles import TILE, Bins
from lifmpi.estimators.settings import LIF
from lifmpi.inference import rules as inference_rules
from lifmpi.inference.pilot import Pilot
from lifmpi.inference.problem import Problem
from lifmpi.parallel.assignment import spans
from lifmpi.parallel.peers import Peers
from lifmpi.parallel.routing import Route, fetch_rows, gather_rows, owners
from lifmpi.parallel.team import Scattered, Team, master_only
from lifmpi.sites.bins import Members, from_labels, random_bins, rectangular_bins, spatial_bins, topped_up, widened
from lifmpi.sites.tree import Tree, group_size
from lifmpi.system.errors import InputError


def default_bin_size(count: int) -> int:
    return next(size for most_sites, size in rules.SPATIAL_BIN_SIZES if count <= most_sites)


def compact_bins(problem: Problem, size: int, inverse_size: bool = False) -> BinPlan:
    """Return bins that are subtrees, for a `size` that is a power of two. They need no list of sites."""
    runs = spans(problem.count, max(size, group_size(problem.count)))
    return BinPlan.of(problem, problem.team.scatter(_subtrees, runs, [*map(len, runs)], size, inverse_size))


def affords_accuracy(count: int, pilot: Pilot) -> bool:
    """Say whether to buy a few percent of accuracy by more pairs and a wider filter.

    That is cheap for few rows. It is futile where the errors have heavy tails, which cost any estimator far more.
    """
    return count <= inference_rules.FEW_ROWS and not pilot.has_heavy_tails


def plan_levels(count: int, is_accurate: bool, size: int | None = None) -> Levels:
    """Go on to a level that is about one bin. Coarse levels have few rows, and so can afford larger bins."""
    thinning, usual = rules.ACCURATE_LEVELS if is_accurate else rules.FAST_LEVELS
    sizes: list[int] = []
    while not sizes or count / thinning ** (len(sizes) - 1) > 1.5 * sizes[-1]:
        sizes.append(size or usual[min(len(sizes), len(usual) - 1)])
    return Levels(thinning, sizes)


def plan_bins(problem: Problem, settings: LIF, is_accurate: bool = False) -> BinPlan:
    total, own_weights = problem.count, not isinstance(settings.bin_weights, str)
    inverse_size, binning = not own_weights and settings.bin_weights == "inverse-size", settings._binning()
    if binning == "levels":
        levels = plan_levels(total, is_accurate, settings.bin_size)
        plan = BinPlan.of(problem, *problem.team.run(_in_levels, problem.team, problem.store.tree, levels))
        return replace(plan, has_compact_groups=levels.finest_span(total) == group_size(total))
    size = settings.bin_size or default_bin_size(total)
    is_subtree = size & (size - 1) == 0 and size <= 1024
    if settings.bins is None and binning == "spatial" and is_subtree and not settings.overlap:
        return compact_bins(problem, size, inverse_size)
    team, tree, observations = problem.team, problem.store.tree, problem.data.observations
    if settings.has_own_bins:
        bins = _given_bins(problem, settings.bins)
        weights = _given_weights(settings.bin_weights, len(bins)) if own_weights else None
        return BinPlan.of(problem, team.run(_given_groups, team, tree, master_only(bins), weights, inverse_size))
    if settings.bins is not None and settings.bins > total:
        raise InputError(f"--bins must be at most the number of sites, {total:,}, not {settings.bins:,}")
    counted = replace(settings, bins=settings.bins or -(-total // size), bin_size=None, binning=binning)
    return BinPlan.of(problem, team.run(_drawn_groups, team, tree, observations, counted, problem.context.seed))


def own_coords(peers: Peers, tree: Tree, observations: Observations) -> np.ndarray:
    """Collective: return the coordinates of this rank's own sites."""
    return fetch_rows(peers, peers.edges(len(observations.coords)), tree.order, observations.coords)[0]


def _subtrees(rows: range, size: int, inverse_size: bool) -> BinGroup:
    starts = np.append(np.arange(0, len(rows), size), len(rows))
    weights = 1 / np.diff(starts) if inverse_size else np.ones(len(starts) - 1)
    return BinGroup(rows, None, Bins.of_runs(starts, weights))


def _in_levels(team: Team, tree: Tree, levels: Levels) -> tuple[Scattered, Scattered]:
    size = min(levels.sizes[0], tree.count)
    _check_work(team, tree.count * size / 2, size, tree.count // size)
    return level_groups(team, tree, levels)


def _drawn_groups(team: Team, tree: Tree, observations: Observations, settings: LIF, seed: int) -> Scattered:
    peers, count, overlap = team.peers, settings.bins, settings.overlap
    if settings.binning in ("uniform", "nonuniform"):
        labels = random_bins(tree.own, count, settings.binning == "uniform", seed)
        members = topped_up(labels, count, tree.own, overlap, seed, peers) if overlap else Members.of(labels)
    else:
        if settings.binning == "spatial":
            coords, labels = tree.points, spatial_bins(tree.points, count, peers)
        else:
            coords = observations.geometry.unwrap(own_coords(peers, tree, observations), peers)
            labels = rectangular_bins(coords, count, peers)
        members = widened(labels, count, coords, overlap, peers) if overlap else Members.of(labels)
    return _grouped(team, tree, members, count, None, settings.bin_weights == "inverse-size")


def _given_groups(
    team: Team, tree: Tree, bins: list[np.ndarray] | None, weights: np.ndarray | None, inverse_size: bool
) -> Scattered:
    bins = bins or []
    sites, labels = np.concatenate([np.empty(0, np.int64), *bins]), np.arange(len(bins)).repeat([*map(len, bins)])
    route = Route(team.peers, owners(tree.edges, sites))
    members = Members(route.send(labels), route.send(sites) - tree.own.start)
    return _grouped(team, tree, members, team.peers.count(len(bins)), weights, inverse_size)


def _source_rows(tree: Tree, observations: Observations, peers: Peers) -> np.ndarray:
    edges = peers.edges(len(observations.coords))
    return gather_rows(peers, fetch_rows(peers, edges, tree.order, row_numbers(observations, peers))[0]) - 1


def _given_bins(problem: Problem, given: Any) -> list[np.ndarray]:
    """Translate the caller's rows, some of which may have been dropped or merged, into canonical numbers."""
    given = given if isinstance(given, list | tuple) else np.asarray(given)
    source = problem.team.run(_source_rows, problem.store.tree, problem.data.observations, problem.team.peers)
    if len(given) and np.ndim(given[0]) == 0:
        if len(given) != problem.data.rows.given:
            raise InputError(f"bins has {len(given):,} labels, but there are {problem.data.rows.given:,} sites")
        names, labels = np.unique(given, return_inverse=True)
        bins = [np.empty(0, np.int64)] * len(names)
        for sites in from_labels(labels[source]):
            bins[labels[source[sites[0]]]] = sites
        return bins
    canonical, bins = np.full(problem.data.rows.given, -1), []
    canonical[source] = np.arange(problem.count)
    for number, rows in enumerate(map(np.asarray, given)):
        if rows.size and not (rows.dtype.kind in "iu" and 0 <= rows.min() <= rows.max() < problem.data.rows.given):
            raise InputError(f"bin {number} must list whole row numbers from 0 to {problem.data.rows.given - 1:,}")
        sites = np.unique(canonical[rows.astype(np.int64)])
        bins.append(sites[sites >= 0])
    return bins


def _given_weights(given: Any, count: int) -> np.ndarray:
    weights = np.asarray(given)
    if (
        weights.shape != (count,)
        or weights.dtype.kind not in "iuf"
        or not (np.isfinite(weights) & (weights >= 0)).all()
    ):
        raise InputError(f"bin_weights must be {count:,} finite numbers of at least 0, one for each bin")
    return weights.astype(float)


def _check_work(team: Team, pairs: float, largest: int, bins: int) -> None:
    limit = rules.MOST_PAIRS_A_THREAD * min(team.peers.count(team.threads.count), max(rules.ENOUGH_GROUPS, bins))
    if pairs > limit:
        raise InputError(
            f"bins of up to {largest:,} sites need {pairs:.1e} pairs in every evaluation, past the limit of "
            f"{limit:.1e} for this many cores: use more --bins, a smaller --bin-size or more cores"
        )


def _most_stripes(bins: int) -> int:
    """Return the fewest stripes of each bin that keep a node's cores evenly busy. Each has its own copy of the bin."""
    cores = rules.ENOUGH_GROUPS
    counts = itertools.count(max(cores // bins, 1))
    return next(count for count in counts if bins * count >= rules.EVEN_LOAD * cores * -(-bins * count // cores))


def _grouped(
    team: Team, tree: Tree, members: Members, count: int, weights: np.ndarray | None, inverse_size: bool
) -> Scattered:
    """Pack the bins into groups that between them count every site once in the likelihood, and send them out."""
    peers, length = team.peers, group_size(tree.count)
    sizes = peers.sum(np.bincount(members.bins, minlength=count))
    if weights is None:
        weights = 1 / np.maximum(sizes, 1) if inverse_size else np.ones(count)
    is_used = sizes * weights > 0
    if not is_used.any():
        raise InputError("no bin has both sites and a weight above 0")
    sizes, weights, kept = sizes[is_used], weights[is_used], is_used[members.bins]
    _check_work(team, float((sizes.astype(float) ** 2).sum() / 2), sizes.max(), len(sizes))
    bins, places = (np.cumsum(is_used) - 1)[members.bins[kept]], members.places[kept]

    # Consecutive small bins form one pack, which is one group. A large bin is a pack of its own, and is copied to
    # several groups, its stripes, each of which sums some of its pairs of tiles.
    starts = np.append(0, np.cumsum(sizes))
    _, firsts, packs = np.unique(starts[:-1] // length, return_index=True, return_inverse=True)
    stripes = np.clip(np.maximum.reduceat(sizes, firsts) // rules.ROWS_A_STRIPE, 1, _most_stripes(len(sizes)))
    costs = np.add.reduceat(sizes * (sizes + 2.0 * TILE), firsts) / stripes + TILE * np.add.reduceat(sizes, firsts)
    first_groups, firsts = np.append(0, np.cumsum(stripes)), np.append(firsts, len(sizes))
    copies = stripes[packs[bins]]
    groups = (first_groups[packs[bins]] - np.cumsum(copies) + copies).repeat(copies) + np.arange(copies.sum())
    # Sites that are in no bin make groups of their own.
    uses = np.bincount(places, minlength=len(tree.own))
    left_out = np.flatnonzero(uses == 0)
    edges = peers.edges(len(left_out))
    groups = np.append(groups, first_groups[-1] + (edges[peers.rank] + np.arange(len(left_out))) // length)
    bins, places = np.append(bins.repeat(copies), 0 * left_out), np.append(places.repeat(copies), left_out)
    costs = np.append(costs.repeat(stripes), np.full(-(-edges[-1] // length), TILE * length))

    route = Route(peers, assigned(peers, costs)[groups])
    groups, bins, sites, uses = map(route.send, (groups, bins, tree.own.start + places, uses[places]))
    held = {}
    for rows in from_labels(groups):
        rows, number = rows[np.argsort(bins[rows], kind="stable")], int(groups[rows[0]])
        if number >= first_groups[-1]:
            held[number] = BinGroup(sites[rows], None, Bins.of_runs(np.zeros(1, np.int64), np.empty(0)))
            continue
        pack = packs[bins[rows[0]]]
        (first, last), stripe = firsts[pack : pack + 2], int(number - first_groups[pack])
        own = starts[first : last + 1] - starts[first], weights[first:last].copy()
        held[number] = BinGroup(sites[rows], (stripe == 0) / uses[rows], Bins.of_runs(*own, stripe, int(stripes[pack])))
    return Scattered(team, held)
