"""Recognising sites that lie on a regular grid."""

import math
from dataclasses import dataclass

import numpy as np

from lifmpi.parallel.bisection import sorted_values
from lifmpi.parallel.peers import ALONE, Peers
from lifmpi.parallel.routing import Route, even_edges, own_run, owners

_TOLERANCE = 2e-3  # of a cell: published grids have rounded coordinates


@dataclass(frozen=True)
class Lattice:
    shape: tuple[int, ...]
    steps: np.ndarray  # (d,)
    cells: np.ndarray  # (n,) each site's cell, counted in C order


def find_lattice(coords: np.ndarray, tolerance: float = _TOLERANCE, peers: Peers = ALONE) -> Lattice | None:
    """Return the grid on which the sites lie, one to a cell, or None. It may have holes, up to 99% of it."""
    shape, steps, positions, count = [], [], [], peers.count(len(coords))
    for column in coords.T:
        levels = sorted_values(peers, np.unique(column))
        low, high = peers.extremes(levels.min(initial=np.inf), levels.max(initial=-np.inf))
        below = max([low, *peers.allgather(levels.max(initial=-np.inf))[: peers.rank]])
        width, gaps = high - low, np.diff(levels, prepend=below)
        gaps = gaps[gaps > 1e-9 * width]
        intervals = peers.count(np.round(gaps / peers.min(gaps.min(initial=np.inf))).sum())
        step = width / intervals if intervals else 1.0
        position = (column - low) / step
        if peers.any((np.abs(position - np.round(position)) > tolerance).any()):
            return None
        shape.append(intervals + 1)
        steps.append(step)
        positions.append(np.round(position).astype(np.int64))
    if np.prod(shape, dtype=float) > 100 * count:
        return None
    lattice = Lattice(tuple(shape), np.array(steps), np.ravel_multi_index(positions, shape))
    return lattice if peers.count((occupants(peers, lattice, lattice.cells) >= 0).sum()) == count else None


def cell_edges(lattice: Lattice, ranks: int) -> np.ndarray:
    return even_edges(math.prod(lattice.shape), ranks)


def occupants(peers: Peers, lattice: Lattice, labels: np.ndarray) -> np.ndarray:
    """Collective: return this rank's run of the cells, each with the label of a site in it or with -1."""
    edges = cell_edges(lattice, peers.size)
    route, own = Route(peers, owners(edges, lattice.cells)), own_run(peers, edges)
    found = np.full(len(own), -1)
    found[route.send(lattice.cells) - own.start] = route.send(labels)
    return found
