"""The distance from targets to the nearest site of their variable, of which a calibration is a function.

It is taken in the metric of the neighbour search, and in the unit of the first coordinate or in km.
"""

import numpy as np

from lifmpi.data.variables import labels_of
from lifmpi.linalg.kernel import Floats2, Ints2, kernel
from lifmpi.parallel.remote import RemoteTask
from lifmpi.sites.neighbours import nearest
from lifmpi.sites.tree import Tree


def distances_to_neighbours(tree: Tree, sites: np.ndarray, index: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Use neighbours that are at hand. Each row of the `targets` (m, k, d) shares a row of `index` into the `sites`."""
    if tree.by_variable and len(targets):
        index = np.where(labels_of(sites)[index] == labels_of(targets[0, 0]), index, -1)
    squares = np.empty(targets.shape[:2])
    places = tree.place(targets.reshape(-1, targets.shape[2]))
    _least_squared_distances(tree.place(sites), np.ascontiguousarray(index, np.int32), places, squares)
    return np.sqrt(squares) / np.linalg.norm(tree.metric[:, 0])


def searched_distances(targets: np.ndarray, tree: Tree) -> RemoteTask[np.ndarray]:
    """For the ways of kriging that find no neighbours for each target."""
    view = tree.by_variable[int(labels_of(targets[0]))] if tree.by_variable and len(targets) else tree
    index = yield from nearest(view, tree.place(targets), 1)
    (rows,) = yield from tree.take(index[:, 0], "table")
    own = np.arange(len(targets))[:, None]
    return distances_to_neighbours(tree, rows[:, : tree.columns], own, targets[:, None])[:, 0]


@kernel
def _least_squared_distances(sites: Floats2, index: Ints2, targets: Floats2, squares: Floats2) -> None:
    count = squares.shape[1]
    for row in range(len(index)):
        for member in range(count):
            least = np.inf
            for site in index[row]:
                if site >= 0:
                    square = 0.0
                    for axis in range(sites.shape[1]):
                        square += (sites[site, axis] - targets[row * count + member, axis]) ** 2
                    least = min(least, square)
            squares[row, member] = least
