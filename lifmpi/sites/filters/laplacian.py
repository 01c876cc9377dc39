"""The iterated discrete Laplacian on a regular grid. Each iteration adds 2 to the order."""

from collections import defaultdict

import numpy as np

from lifmpi.runtime.errands import Errand, rows_at
from lifmpi.sites.lattice import Lattice, cell_edges
from lifmpi.sites.tree import Tree


def stencil(lattice: Lattice, iterations: int) -> tuple[np.ndarray, np.ndarray]:
    """Return offsets in cells, the centre first, and their coefficients, of unit norm and positive at the centre."""
    weights = {(0,) * len(lattice.shape): 1.0}
    axes = [axis for axis, size in enumerate(lattice.shape) if size > 1]
    for _ in range(iterations):
        previous, weights = weights, defaultdict(float)
        for offset, weight in previous.items():
            for axis in axes:
                for move, factor in ((0, 2.0), (-1, -1.0), (1, -1.0)):
                    moved = (*offset[:axis], offset[axis] + move, *offset[axis + 1 :])
                    weights[moved] += weight * factor * (lattice.steps[axes[0]] / lattice.steps[axis]) ** 2
    coefficients = np.array(list(weights.values()))
    return np.array(list(weights)), coefficients / np.linalg.norm(coefficients)


def laplacian_rows(
    lattice: Lattice, occupants: np.ndarray, sites: np.ndarray, iterations: int, tree: Tree | None = None
) -> Errand[tuple[np.ndarray, np.ndarray]]:
    """Return index and coefficients, given the site in each cell or -1. Rows at an edge or a hole are 0.

    The `tree` says how the sites are spread, if they are.
    """
    offsets, coefficients = stencil(lattice, iterations)
    edges, rank = (tree.edges, tree.rank) if tree else (np.array([0, len(lattice.cells)]), 0)
    (own,) = yield from rows_at(edges, rank, sites, lattice.cells)
    places = np.column_stack(np.unravel_index(own, lattice.shape))[:, None] + offsets
    inside = ((places >= 0) & (places < lattice.shape)).all(axis=2)
    cells = np.ravel_multi_index(tuple(np.moveaxis(places, 2, 0)), lattice.shape, mode="clip")
    (found,) = yield from rows_at(cell_edges(lattice, len(edges) - 1), rank, cells, occupants)
    index = np.ascontiguousarray(np.where(inside, found, -1))
    return index, np.outer((index >= 0).all(axis=1), coefficients)
