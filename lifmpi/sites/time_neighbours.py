"""Which mix of neighbours in space and in time tells most, under a covariance.

No one distance serves: it gives either a station's own history, or the stations around it at one time. So searches are
made in several, which *stretch* time by different factors. Block after block, the columns of the neighbours go to the
stretch that lowers the variances of a sample of the sites most.
"""

from dataclasses import replace

import numpy as np

from lifmpi.model.covariance import Covariance
from lifmpi.parallel.remote import RemoteTask
from lifmpi.parallel.team import Team
from lifmpi.sites import rules
from lifmpi.sites.filters.conditional import conditional_rows
from lifmpi.sites.neighbours import interleaved, stretched_nearest
from lifmpi.sites.numbering import renumber
from lifmpi.sites.tree import Tree

UNINFORMED = (1.0, 16.0, 1 / 16) * 2  # the stretches before any fit: a mix, led by the plain distance


def with_stretches(team: Team, tree: Tree, stretches: tuple[float, ...]) -> Tree:
    """Collective: return the tree, with a stretch for each column of its neighbours."""
    views = tuple(team.register(replace(view, stretches=stretches)) for view in tree.by_variable)
    return team.register(replace(tree, stretches=stretches, by_variable=views))


def stretched_for(team: Team, tree: Tree, covariance: Covariance, count: int, for_targets: bool = False) -> Tree:
    """Collective: return the tree with the best stretches for `count` earlier neighbours, or for those of targets."""
    if not covariance.model.space_time:
        return tree
    view = max(tree.by_variable or [tree], key=lambda one: one.present)
    found = team.map_local(
        _best_stretches, [count] if team.peers.is_master else [], tree, view, covariance, for_targets
    )
    return with_stretches(team, tree, team.peers.bcast(found)[0])


def _best_stretches(count: int, tree: Tree, view: Tree, covariance: Covariance, for_targets: bool) -> RemoteTask[tuple]:
    sites = tree.spread_sites(rules.STRETCH_CANDIDATES)
    rows, priority = yield from view.take(sites, "table", "priority")
    kept = np.flatnonzero((priority > 0) & (priority <= 1))
    kept = kept[:: -(-len(kept) // rules.STRETCH_SAMPLE) or 1]
    points, limits, taken = rows[kept, : tree.columns], priority[kept], sites[kept, None]
    if not kept.size or count >= view.present - 1:
        return UNINFORMED
    if for_targets:
        points, limits = _half_between(points, tree), np.ones(len(kept))
    lists = []
    for stretch in rules.TIME_STRETCHES:
        lists.append((yield from stretched_nearest(view, stretch, count, tree.place(points), limits, taken)))
    index, touched, _ = renumber(np.concatenate(lists))
    (near,) = yield from tree.take(touched, "table")
    every = np.concatenate([near[:, : tree.columns], points])
    noise = covariance.noise(np.empty(0), every)
    noise[len(near) :] *= not for_targets
    candidates, own = index.reshape(len(lists), len(points), count).astype(np.int64), np.arange(len(near), len(every))

    def log_sd(plan: list[int]) -> float:
        chosen = np.column_stack([own, interleaved(candidates, plan)]).astype(np.int32)
        return -float(np.log(conditional_rows(covariance, every, noise, chosen)[:, 0]).mean())

    plan: list[int] = []
    for block in rules.STRETCH_BLOCKS:
        if not (block := min(block, count - len(plan))):
            break
        offered = sorted(set(plan)) if len(set(plan)) == rules.MOST_STRETCHES else range(len(rules.TIME_STRETCHES))
        plan += [
            min(
                offered,
                key=lambda at: log_sd(plan + [at] * block) + rules.LEAST_STRETCH_GAIN * (at not in plan) * (1 + at),
            )
        ] * block
    return tuple(rules.TIME_STRETCHES[at] for at in plan)


def _half_between(points: np.ndarray, tree: Tree) -> np.ndarray:
    """Move every other point halfway to the nearest other place, since a map's cells have no history of their own."""
    axes, moved = len(tree.metric) - 1, points.copy()
    places = tree.place(points)[:, :axes]
    squares = ((places[:, None] - places) ** 2).sum(axis=2)
    partners = np.where(squares > 0, squares, np.inf).argmin(axis=1)
    moved[::2, :axes] = (points[::2, :axes] + points[partners[::2], :axes]) / 2
    return moved
