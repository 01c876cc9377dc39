"""From rows in any order on any ranks to the `Tree`.

The ranks find its first cuts together, and then each sorts whole subtrees. So the order is that of one process.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from lifmpi.data.geometry import corners, transformed
from lifmpi.model.specification import Model
from lifmpi.parallel.assignment import spans
from lifmpi.parallel.bisection import bisect, deal_runs, longest_run, order_statistic
from lifmpi.parallel.node_memory import shared_copy
from lifmpi.parallel.reductions import fingerprints
from lifmpi.parallel.routing import even_edges, gather_rows, redistribute, scatter_rows
from lifmpi.parallel.team import Team, master_only
from lifmpi.sites.draws import seed_bits, uniforms
from lifmpi.sites.kd_sort import TIE_BREAK, sort_subtree, split
from lifmpi.sites.tree import LEAF, Boxes, Tree, capacity, group_edges
from lifmpi.system.errors import InputError

MAX_SITES_A_RANK = 2**31 - 1  # numbers within a rank have 32 bits
_SUBTREES = 64  # a rank splits level by level until it has so many, which its threads finish independently
_TIME_BITS = 12  # of a priority's 30 leading ones, which order the times of one place
_CELLS, _OFF_EDGE = 2.0**24, 0.381966  # a side of the box; no regular grid then lies on the edges of cells

Sort = Callable[..., Tree]  # `sort_rows`, or what stands in for it


def sort_rows(
    team: Team,
    table: np.ndarray,
    metric: np.ndarray,
    seed: int,
    numbers: np.ndarray | None = None,
    first: int = 0,
    box: tuple[np.ndarray, np.ndarray] | None = None,
    model: Model | None = None,
) -> Tree:
    """Collective: sort a distributed `table`, whose rows begin with the points, in the distance ‖metric (s - t)‖.

    Further columns break ties between repeated sites, and then the rows' `numbers`, by default their places. Rows
    whose number is below `first` get priority 0. `box` spares finding the corners of the points again.
    The `model` says whether the points end in a time, and whether tags follow them.
    """
    peers, dim = team.peers, len(metric)
    given = peers.edges(len(table))
    count, (low, high) = int(given[-1]), box or corners(table[:, :dim], peers)
    if count > peers.size * MAX_SITES_A_RANK // 2:
        raise InputError(f"{count:,} sites need at least {-(-2 * count // MAX_SITES_A_RANK)} ranks")
    numbers = given[peers.rank] + np.arange(len(table)) if numbers is None else numbers
    metric, centre = metric / ((np.abs(metric) * (high - low)).sum(axis=1).max() or 1.0), (low + high) / 2

    def placed(table: np.ndarray) -> np.ndarray:
        points = np.empty((len(table), dim))

        def fill(run: range) -> None:
            points[run.start : run.stop] = transformed(table[run.start : run.stop, :dim] - centre, metric)

        team.threads.map(fill, spans(len(table)))
        return points

    size, held = capacity(count), given
    if peers.size > 1:
        size = max(capacity(longest_run(peers, count) + 1) // 2, LEAF)
        runs, edges = bisect(peers, placed(table), table, numbers, count, partial(_middle, longest=size))
        route, held = deal_runs(peers, runs, edges)
        order = np.argsort(route.send(runs.astype(np.min_scalar_type(len(edges)))), kind="stable")
        table, numbers = route.send(table).take(order, axis=0), route.send(numbers).take(order)
        del runs, route, order
    points = placed(table)
    variables, has_time = (len(model.variables), bool(model.space_time)) if model else (0, False)
    leading_bits = np.empty(0)
    if variables or has_time:
        leading_bits = _priorities_by_place(table, (low, high), seed, bool(variables), has_time)
    order, priority = _sort_subtrees(
        team, points, table, numbers, leading_bits, int(held[peers.rank]), size, seed, first
    )
    edges = group_edges(count, peers.size)
    table = redistribute(peers, _reordered(team, table, order), held, edges)
    numbers = redistribute(peers, _reordered(team, numbers, order), held, edges)
    points, priority = (redistribute(peers, array, held, edges) for array in (points, priority))
    boxes, skipped = Boxes.around(points, priority, int(edges[peers.rank]))
    leaf_size = order_statistic(peers, boxes.leaf_diagonals(), lambda leaves: leaves // 2) or 1.0
    regions = boxes.of_regions(peers) if peers.size > 1 else None
    tree = Tree(table, points, numbers, priority, boxes, skipped, centre, metric, leaf_size, edges, peers.rank, regions)
    views = tuple(team.register(tree.showing(table[:, dim] == label, peers)) for label in range(variables))
    return team.register(replace(tree, by_variable=views))


def whole_tree(team: Team, tree: Tree) -> Tree:
    """On the master: return the tree with all its sites, of which each node holds one copy."""
    if tree.regions is None:
        return tree
    table, points, order, priority = map(partial(shared_copy, team), team.run(_gathered_arrays, team, tree))
    boxes = Boxes(*map(partial(shared_copy, team), Boxes.around(points, priority, 0)[0]))
    frame = tree.centre, tree.metric, tree.leaf_size
    return Tree(table, points, order, priority, boxes, 0, *frame, np.array([0, tree.count]))


def sort_for_all(team: Team, table: np.ndarray, metric: np.ndarray, seed: int, model: Model | None = None) -> Tree:
    """Collective: sort a `table` that every rank holds whole, and give each all of the tree."""
    peers, edges = team.peers, even_edges(len(table), team.size)
    part = sort_rows(team, table[edges[peers.rank] : edges[peers.rank + 1]], metric, seed, model=model)
    if part.regions is None:
        return part
    assert not part.by_variable
    order, priority = map(np.concatenate, zip(*peers.allgather((part.order, part.priority)), strict=True))
    points, frame = part.place(table := table.take(order, axis=0)), (part.centre, part.metric, part.leaf_size)
    boxes = Boxes.around(points, priority, 0)[0]
    return Tree(table, points, order, priority, boxes, 0, *frame, np.array([0, part.count]))


def build_tree(team: Team, table: np.ndarray, metric: np.ndarray, seed: int) -> Tree:
    """On the master: return the `whole_tree` of its own `table`."""
    return whole_tree(team, team.run(scatter_and_sort, team, master_only(table), metric, seed))


def scatter_and_sort(
    team: Team, table: np.ndarray | None, metric: np.ndarray, seed: int, model: Model | None = None
) -> Tree:
    """Collective: do as `sort_rows` for a `table` that the master alone has."""
    edges = even_edges(team.peers.count(0 if table is None else len(table)), team.size)
    return sort_rows(team, np.ascontiguousarray(scatter_rows(team.peers, table, edges)), metric, seed, model=model)


def _gathered_arrays(team: Team, tree: Tree) -> list[np.ndarray]:
    return [gather_rows(team.peers, array) for array in (tree.table, tree.points, tree.order, tree.priority)]


def _middle(start: int, stop: int, longest: int) -> int | None:
    return start + capacity(stop - start) // 2 if stop - start > longest else None


def _priorities_by_place(
    table: np.ndarray, box: tuple[np.ndarray, np.ndarray], seed: int, has_labels: bool, has_time: bool
) -> np.ndarray:
    """Return the leading bits of priorities under which the times and variables of a place follow each other.

    An earlier neighbour then comes with all that was measured there, which is what makes the others informative.
    The draws go by places within the `box`, so that they depend on no origin or unit.
    """
    (low, high), dim = box, len(box[0])
    cells = np.floor((table[:, :dim] - low) * (_CELLS / np.where(high > low, high - low, 1.0)) + _OFF_EDGE)

    def drawn(columns: np.ndarray, bits: int) -> np.ndarray:
        prints = fingerprints([np.array([seed_bits(seed, 2)]), *(column + 0.0 for column in columns.T)])
        return (prints >> np.uint64(64 - bits)).astype(float)

    leading_bits = drawn(cells[:, : dim - has_time], 30 - _TIME_BITS * has_time)
    leading_bits = leading_bits * 2**_TIME_BITS + drawn(cells[:, -1:], _TIME_BITS) if has_time else leading_bits
    return (leading_bits * 8 + (table[:, dim] if has_labels else 0)) * TIE_BREAK


def _sort_subtrees(
    team: Team,
    points: np.ndarray,
    table: np.ndarray,
    numbers: np.ndarray,
    leading_bits: np.ndarray,
    start: int,
    size: int,
    seed: int,
    first: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Sort `points` in runs of `size`, the first of which begins at `start`. Return their order and priorities."""
    order, priority = np.arange(len(points), dtype=np.int32), np.empty(len(points))

    def halve(run: range) -> None:
        split(points, order, table, numbers, np.array([[run.start, run.start + size // 2, run.stop]]))

    def finish(run: range) -> None:
        priority[run.start : run.stop] = uniforms(start + run.start, start + run.stop, seed_bits(seed))
        sort_subtree(points, order, table, numbers, leading_bits, priority, run.start, run.stop, size, first)

    while size > max(len(points) // _SUBTREES, 8192):
        team.threads.map(halve, [run for run in spans(len(points), size) if len(run) > size // 2])
        size //= 2
    team.threads.map(finish, spans(len(points), size))
    return order, priority


def _reordered(team: Team, rows: np.ndarray, order: np.ndarray) -> np.ndarray:
    result = np.empty(rows.shape, rows.dtype)

    def fill(run: range) -> None:
        rows.take(order[run.start : run.stop], axis=0, out=result[run.start : run.stop], mode="clip")

    team.threads.map(fill, spans(len(rows)))
    return result
