"""The iterated discrete Laplacian on a regular grid. Each iteration adds 2 to the order."""

from collections import defaultdict

import numpy as np

from lifmpi.parallel.distributed import DistributedArray
from lifmpi.parallel.remote import RemoteTask
from lifmpi.sites.lattice import Lattice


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
    lattice: Lattice, own_cells: DistributedArray, occupants: DistributedArray, sites: np.ndarray, iterations: int
) -> RemoteTask[tuple[np.ndarray, np.ndarray]]:
    """Return index and coefficients, given each site's cell and each cell's site or -1. Rows at an edge are 0."""
    offsets, coefficients = stencil(lattice, iterations)
    own = yield from own_cells.take(sites)
    places = np.column_stack(np.unravel_index(own, lattice.shape))[:, None] + offsets
    inside = ((places >= 0) & (places < lattice.shape)).all(axis=2)
    cells = np.ravel_multi_index(tuple(np.moveaxis(places, 2, 0)), lattice.shape, mode="clip")
    found = yield from occupants.take(cells)
    index = np.ascontiguousarray(np.where(inside, found, -1))
    return index, np.outer((index >= 0).all(axis=1), coefficients)
