"""The distinct places of an excerpt. The readings at one place are held out together."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lifmpi.data.observations import Observations
from lifmpi.data.samples import row_hashes
from lifmpi.model.fitted import FittedModel
from lifmpi.parallel.registry import Distributed
from lifmpi.parallel.remote import run_locally
from lifmpi.parallel.team import Team
from lifmpi.sites.neighbours import nearest
from lifmpi.sites.sorting import Sort, sort_rows
from lifmpi.sites.tree import Tree
from lifmpi.validation import rules


@dataclass(frozen=True)
class Places(Distributed):
    tree: Tree
    of_row: np.ndarray  # the number in the tree of each row's place
    unit: float  # the length of a unit of the tree's frame, in that of the first coordinate or in km

    @classmethod
    def of(cls, team: Team, observations: Observations, metric: np.ndarray, sort: Sort = sort_rows) -> "Places":
        """The `team` is of one rank, unless `sort` is collective and gives each rank the whole tree."""
        points = observations.points()
        hashes, of_row = row_hashes(points), np.arange(len(points))
        if not np.diff(np.sort(hashes)).all():
            _, first, of_row = np.unique(hashes, return_index=True, return_inverse=True)
            points = points[first]
        tree, numbers = sort(team, points, metric, 0), np.empty(len(points), np.intp)
        numbers[tree.order] = np.arange(tree.count)
        return cls(tree, numbers[of_row], 1 / float(np.linalg.norm(tree.metric[:, 0])))

    @property
    def count(self) -> int:
        return self.tree.count

    def count_of(self, rows: np.ndarray) -> int:
        """Return how many places have any of the rows in a mask."""
        is_one_each = len(rows) == self.count
        return int(np.count_nonzero(rows if is_one_each else np.bincount(self.of_row[rows])))

    def distances_to(self, points: np.ndarray) -> np.ndarray:
        """Return the distance from each point to the nearest place, in the tree's frame."""
        return nearest_sites(self.tree, self.tree.place(points), 1)[1][:, 0]

    def without(self, hidden_rows: np.ndarray) -> Tree:
        """Return the tree of the places that still have a row."""
        return self.tree.without(np.bincount(self.of_row[~hidden_rows], minlength=self.count) == 0)


def stations_of(team: Team, observations: Observations, metric: np.ndarray) -> Places | None:
    """Return the places without their time, or else without their depth, if most have several rows."""
    geometry = observations.geometry
    if geometry.axes == geometry.horizontal_axes:
        return None
    flat = replace(observations, coords=observations.coords[:, :-1].copy())
    stations = Places.of(team, flat, metric[:-1, :-1] if observations.has_time else np.eye(len(metric) - 1))
    return stations if rules.FEWEST_PLACES <= stations.count <= len(flat.coords) / 2 else None


def nearest_sites(
    tree: Tree, points: np.ndarray, count: int, half_spaces: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the nearest sites to points in the tree's frame, and their distances, which are infinite if none is left.

    `half_spaces` (m, planes, d) are the inward normals of planes through each point, which bound the search.
    """
    index = run_locally(nearest(tree, points, count, None, half_spaces))
    offsets = tree.points[index] - points[:, None]
    return index, np.where(index < 0, np.inf, np.sqrt(np.einsum("mkd,mkd->mk", offsets, offsets)))


def map_rows(team: Team, function: Callable[..., np.ndarray], rows: np.ndarray, *arguments: Any) -> np.ndarray:
    """On the master: return `function(rows, *arguments)`, with a run of the rows for each rank and thread."""
    runs = np.array_split(rows, max(min(team.size * team.threads.count, len(rows)), 1))
    return np.concatenate(team.map(function, runs, *arguments))


def distance_metric(fit: FittedModel, observations: Observations) -> np.ndarray:
    """Distances are plain ones, unless the coordinates are of different kinds. Then the fit's ranges relate them."""
    metric = fit.covariance.metric(observations.coords)
    geometry = observations.geometry
    is_mixed = geometry.axes > geometry.horizontal_axes or np.linalg.cond(metric) > rules.UNLIKE_RANGES
    return metric if is_mixed else np.eye(len(metric))
