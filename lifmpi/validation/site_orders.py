"""The order of the same sites under many models. All isotropic ones have one order, which is found once."""

from dataclasses import replace

import numpy as np

from lifmpi.data.variables import TAGS
from lifmpi.model.specification import Model
from lifmpi.parallel.team import Team
from lifmpi.sites.sorting import sort_for_all
from lifmpi.sites.tree import Tree


class SiteOrders:
    def __init__(self) -> None:
        self._found: list[tuple[tuple[int, bool], np.ndarray, Tree]] = []

    def sort(
        self,
        team: Team,
        table: np.ndarray,
        metric: np.ndarray,
        seed: int,
        numbers: np.ndarray | None = None,
        *,
        model: Model | None = None,
    ) -> Tree:
        """Do as `sort_for_all` for rows in a canonical order, which breaks all ties in place of any `numbers`."""
        plain = np.eye(len(metric))
        if not np.array_equal(metric, metric[0, 0] * plain):
            return sort_for_all(team, table, metric, seed, model)
        points = table[:, : len(metric) + TAGS * bool(model and model.variables)]
        draws = seed, bool(model and model.space_time)  # all else that the priorities depend on
        tree = next((tree for key, own, tree in self._found if key == draws and np.array_equal(own, points)), None)
        if team.peers.any(tree is None) or tree is None:  # some ranks may have found it alone
            points = np.ascontiguousarray(points)
            self._found.append((draws, points, tree := sort_for_all(team, points, plain, seed, model)))
        if table.shape == points.shape:
            return tree
        own = table.take(tree.order, axis=0)
        return replace(tree, table=own, by_variable=tuple(replace(view, table=own) for view in tree.by_variable))
