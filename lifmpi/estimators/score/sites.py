"""Recognising a line or a full grid, and putting the data in its order."""

import math
from dataclasses import dataclass

import numpy as np

from lifmpi.inference.problem import Problem
from lifmpi.sites.lattice import Lattice, find_lattice
from lifmpi.system.errors import InputError

MOST_IRREGULAR = 10_000  # sites on a line whose covariance has to be stored
_OFF_LINE = 1e-4  # of the line's length. Only the filter takes it to be straight; distances are the true ones


@dataclass(frozen=True)
class Sites:
    """Sites in order along the line, or in C order on the grid."""

    points: np.ndarray  # moved to the centres of their cells, if they lie on a lattice
    data: np.ndarray  # as in `store.Sites`
    known: np.ndarray  # known noise variance, 0 if there is none
    lattice: Lattice | None  # it has holes only on a line
    positions: np.ndarray | None  # along the line; None on a grid


def arrange(problem: Problem) -> Sites:
    points, data, known, _ = problem.whole_store.own()
    known = known if known.size else np.zeros(len(points))
    lattice = None if problem.model.lonlat else find_lattice(points)
    if lattice:
        is_line, holes = sum(size > 1 for size in lattice.shape) == 1, math.prod(lattice.shape) - len(points)
        # A few sites far apart on a fine lattice are cheaper to store than to transform.
        if not holes or (is_line and (len(points) > MOST_IRREGULAR or holes < len(points) ** 2 / 500)):
            order = np.argsort(lattice.cells)
            cells = lattice.cells[order]
            points = np.column_stack(np.unravel_index(cells, lattice.shape)) * lattice.steps
            lattice = Lattice(lattice.shape, lattice.steps, cells)
            return Sites(points, data[order], known[order], lattice, points.sum(axis=1) if is_line else None)
    positions = _along_line(points)
    if positions is None:
        found = "scattered"
        if problem.model.lonlat:
            found = "on a sphere, where cells differ in size"
        elif lattice:
            found = f"on a grid of {' x '.join(map(str, lattice.shape))} cells, {holes:,} of them empty"
        raise InputError(
            f"the method score needs sites on a line or a full grid, but these are {found}: use --method lif"
        )
    if len(points) > MOST_IRREGULAR:
        raise InputError(
            f"the method score takes at most {MOST_IRREGULAR:,} irregular sites on a line, not {len(points):,}, since "
            "it stores their covariance: use --method lif"
        )
    order = np.argsort(positions, kind="stable")
    return Sites(points[order], data[order], known[order], None, positions[order])


def _along_line(points: np.ndarray) -> np.ndarray | None:
    widest = points[:, np.ptp(points, axis=0).argmax()]
    offsets = points - points[widest.argmin()]
    length = np.hypot.reduce(offsets[widest.argmax()], initial=0.0)
    direction = offsets[widest.argmax()] / length
    positions = (offsets * direction).sum(axis=1)
    return positions if np.abs(offsets - np.outer(positions, direction)).max() <= _OFF_LINE * length else None
