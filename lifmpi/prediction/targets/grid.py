"""A regular grid of targets over the data, and how far its cells lie from them."""

import math
from typing import Any, NamedTuple

import numpy as np

from lifmpi.data.geometry import Geometry
from lifmpi.data.observations import Observations
from lifmpi.parallel.assignment import chunks
from lifmpi.parallel.peers import ALONE, Peers, require_share
from lifmpi.parallel.remote import RemoteTask
from lifmpi.parallel.routing import even_edges, own_run
from lifmpi.parallel.team import Team
from lifmpi.prediction import rules
from lifmpi.prediction.parsing import parse_numbers
from lifmpi.sites.neighbours import nearest
from lifmpi.sites.sorting import sort_rows
from lifmpi.sites.tree import Tree
from lifmpi.system.errors import InputError

_ROUNDING = 1e-9  # of a cell


class Grid(NamedTuple):
    axes: list[np.ndarray]  # the cell centres along each coordinate
    steps: np.ndarray  # which is 0 for a single cell of no given size


def grid_over(
    observations: Observations,
    counts: str | None,
    cell_size: Any,
    extent: Any,
    peers: Peers,
    times: np.ndarray | None = None,
) -> Grid:
    """Collective. With an `extent`, the cells begin at its corner, and cover it.

    Otherwise, for `counts` like 200x100 the centres run from the least value of each coordinate to the greatest, and
    cells of a size have their edges at its multiples, so that they line up with other layers. `times` are a last axis.
    """
    geometry, later = observations.geometry, [] if times is None else [times]
    low, high = geometry.bounds(geometry.spatial(observations.coords), peers)
    is_bounded = np.zeros(len(low), dtype=bool)
    if extent is not None:
        low[:2], high[:2] = _extent_corners(extent, geometry)
        is_bounded[:2] = True
    if counts is None:
        if cell_size is None:
            steps = _default_steps(high - low, peers.count(len(observations.coords)), math.prod(map(len, later)))
        else:
            steps = cell_steps(cell_size, len(low))
        origin = np.where(is_bounded, low, 0.0)
        first, last = np.floor((low - origin) / steps), np.ceil((high - origin) / steps - _ROUNDING) - 1
        # No centre may lie beyond a pole.
        first = np.maximum(first, np.ceil((-geometry.limits - origin) / steps - 0.5))
        last = np.maximum(first, np.minimum(last, np.floor((geometry.limits - origin) / steps - 0.5)))
        low, high = origin + (first + 0.5) * steps, origin + (last + 0.5) * steps
        sizes = np.minimum(last - first + 1, 1e18)
    else:
        sizes = np.array(_counts(counts, len(low)), dtype=float)
        steps = (high - low) / np.where(is_bounded, sizes, np.where(sizes > 1, sizes - 1, np.inf))
        low, high = np.where(is_bounded, low + steps / 2, low), np.where(is_bounded, high - steps / 2, high)
    cells = math.prod(map(int, [*sizes, *map(len, later)]))
    way_out = "a coarser --grid" if counts else "a larger --cell-size"
    require_share(peers, 100 * cells / peers.size, f"a grid of {cells:,} cells", f"ask for {way_out}")
    axes = [
        np.linspace(least, most, int(size)) if size > 1 else np.array([(least + most) / 2])
        for least, most, size in zip(low, high, sizes, strict=True)
    ]
    return Grid(axes + later, steps)


def _extent_corners(extent: Any, geometry: Geometry) -> np.ndarray:
    ends, dim = parse_numbers(extent).ravel(), min(geometry.dim, 2)
    if len(ends) == 2 * dim and geometry.lonlat and ends[2] < ends[0]:  # it runs eastwards over the date line
        ends[2] += 360
    if len(ends) != 2 * dim or not (np.abs(ends) < 1e60).all() or not (ends[:dim] < ends[dim:]).all():
        raise InputError(
            f"--extent needs {'X0,Y0,X1,Y1' if dim > 1 else 'X0,X1'}, with the lower ends first, not '{extent}'"
        )
    if (np.abs(ends.reshape(2, dim)) > geometry.limits[:dim]).any():
        raise InputError(f"--extent needs latitudes within ±90, not '{extent}'")
    return ends.reshape(2, dim)


def _counts(text: str, dim: int) -> list[int]:
    words = text.lower().replace("×", "x").split("x")
    if len(words) != dim or not all(word.strip().isdecimal() and int(word) for word in words):
        example = "x".join(["200"] * dim)
        raise InputError(f"--grid needs a number of cells for each coordinate of the fit, like {example}, not '{text}'")
    return [int(word) for word in words]


def cell_steps(text: Any, dim: int) -> np.ndarray:
    steps = parse_numbers(text).ravel()
    if len(steps) not in (dim, 1 if dim < 3 else dim) or not ((steps > 1e-100) & (steps < 1e100)).all():
        form = "one for each of the three coordinates, like 10,10,0.5" if dim == 3 else "or one for each coordinate"
        raise InputError(f"--cell-size needs a positive number, {form}, not '{text}'")
    return np.broadcast_to(steps, dim)


def _default_steps(sides: np.ndarray, sites: int, times: int = 1) -> np.ndarray:
    """Return round cell sizes. Cells are square, unless the sides are so unlike that their units probably differ."""
    cells = min(np.clip(rules.CELLS_A_SITE * sites, *rules.GRID_CELLS), 2000 ** len(sides))
    cells = min(cells, max(rules.CELLS_AT_ALL_TIMES // times, rules.LEAST_CELLS_A_TIME))
    sides = np.where(sides > 0, sides, 1.0)
    steps = sides / cells ** (1 / len(sides))
    if len(sides) > 1 and sides[:2].max() < rules.UNLIKE_SIDES * sides[:2].min():
        steps[:2] = np.sqrt(steps[0] * steps[1])
    powers, rounds = 10 ** np.floor(np.log10(steps)), np.array([1, 2, 2.5, 5, 10])
    return powers * rounds[np.abs(np.log(rounds / (steps / powers)[:, None])).argmin(axis=1)]


def grid_coords(axes: list[np.ndarray], peers: Peers = ALONE) -> np.ndarray:
    """Return this rank's run of the cells, among which the first coordinate runs fastest."""
    cells = own_run(peers, even_edges(math.prod(map(len, axes)), peers.size))
    coords, run = np.empty((len(cells), len(axes))), 1
    for column, axis in zip(coords.T, axes, strict=True):  # each value stands `run` times in a row
        first, last = cells.start // run, -(-cells.stop // run)
        values = np.resize(np.roll(axis, -first), last - first)
        if run > 1:
            ends = np.clip(np.arange(first, last + 1) * run, cells.start, cells.stop)
            values = values.repeat(ends[1:] - ends[:-1])
        column[:], run = values, run * len(axis)
    return coords


def distances_to_data(team: Team, observations: Observations, coords: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Collective: return the distance to the nearest site in the first two coordinates, for the `wanted` targets."""
    observations = observations.without_time()
    coords = coords[:, : observations.coords.shape[1]]
    sites, rows = observations.geometry.points(observations.coords[:, :2]).copy(), np.flatnonzero(wanted)
    tree, distances = sort_rows(team, sites, np.eye(sites.shape[1]), 0), np.full(len(coords), np.nan)
    tasks = chunks(rows, 1 << 14)
    team.map_local(_fill_distances, tasks, tree, coords, observations.geometry, distances)
    return distances


def _fill_distances(
    rows: np.ndarray, tree: Tree, coords: np.ndarray, geometry: Geometry, distances: np.ndarray
) -> RemoteTask[None]:
    points = geometry.points(coords[rows, :2])
    (sites,) = yield from tree.take((yield from nearest(tree, tree.place(points), 1))[:, 0], "table")
    distances[rows] = np.linalg.norm(sites - points, axis=1)
