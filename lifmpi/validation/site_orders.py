"""The order of the same sites under many models, and the neighbourhoods of held-out ones. Each is found once."""

from dataclasses import replace
from typing import Any

import numpy as np

from lifmpi.data.variables import TAGS
from lifmpi.model.specification import Model
from lifmpi.parallel.team import Team
from lifmpi.sites.sorting import sort_for_all
from lifmpi.sites.tree import Tree
from lifmpi.validation import rules


class SiteOrders:
    def __init__(self) -> None:
        self._found: list[tuple[tuple[int, bool, bytes], np.ndarray, Tree]] = []
        self._neighbourhoods: dict[tuple, dict[Any, Any]] = {}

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
        if np.array_equal(metric, metric[0, 0] * (plain := np.eye(len(metric)))):
            return self._shared(team, table, plain, seed, model)
        return sort_for_all(team, table, metric, seed, model)

    def sort_roughly(
        self,
        team: Team,
        table: np.ndarray,
        metric: np.ndarray,
        seed: int,
        numbers: np.ndarray | None = None,
        *,
        model: Model | None = None,
    ) -> Tree:
        """Do the same in a rounded metric, which similar models share."""
        squares, axes = np.linalg.eigh(metric.T @ metric)
        if squares[0] > 1e-12 * squares[-1]:
            logs = axes * (np.log(squares) - np.log(squares).mean()) @ axes.T
            logs, axes = np.linalg.eigh(np.round(logs / rules.METRIC_STEP) * rules.METRIC_STEP + 0.0)
            rounded = axes * np.exp(logs / 2) @ axes.T
            if np.linalg.cond(metric @ np.linalg.inv(rounded)) < np.exp(rules.METRIC_STEP):
                return self._shared(team, table, rounded, seed, model)
        return self.sort(team, table, metric, seed, model=model)

    def neighbourhoods(self, tree: Tree, rows: np.ndarray, hidden: np.ndarray) -> dict[Any, Any]:
        """Return the store of those that were found in a tree of these rows, with some of them hidden."""
        key = tree.metric.tobytes(), tree.stretches, hash(rows.tobytes()), hash(hidden.tobytes())
        return self._neighbourhoods.setdefault(key, {})

    def _shared(self, team: Team, table: np.ndarray, metric: np.ndarray, seed: int, model: Model | None) -> Tree:
        points = table[:, : len(metric) + TAGS * bool(model and model.variables)]
        key = seed, bool(model and model.space_time), metric.tobytes()  # all else that the order depends on
        tree = next((tree for its, own, tree in self._found if its == key and np.array_equal(own, points)), None)
        if team.peers.any(tree is None) or tree is None:  # some ranks may have found it alone
            points = np.ascontiguousarray(points)
            self._found.append((key, points, tree := sort_for_all(team, points, metric, seed, model)))
        if table.shape == points.shape:
            return tree
        own = table.take(tree.order, axis=0)
        return replace(tree, table=own, by_variable=tuple(replace(view, table=own) for view in tree.by_variable))
