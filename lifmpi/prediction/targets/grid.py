"""A regular grid of targets over the data, and how far its cells lie from them."""

import math
from typing import Any, NamedTuple

import numpy as np

from lifmpi.data.geometry import corners, to_points, unwrapped, western_edge
from lifmpi.data.observations import Observations
from lifmpi.parallel.assignment import spans
from lifmpi.parallel.peers import ALONE, Peers, require_share
from lifmpi.parallel.remote import RemoteTask
from lifmpi.parallel.routing import even_edges, own_run
from lifmpi.parallel.team import Team
from lifmpi.sites.neighbours import nearest
from lifmpi.sites.sorting import sort_rows
from lifmpi.sites.tree import Tree
from lifmpi.system.errors import InputError

_ROUNDING = 1e-9  # of a cell
_CHUNK = 1 << 14
_USUAL_CELLS = 40_000, 250_000  # by default, four for each site within these limits
_USUAL_CUBE, _FEWEST_CELLS = 500_000, 2500  # at all times together, and at each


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
    observations, later = observations.without_time(), [] if times is None else [times]
    coords, (low, high) = observations.coords, corners(observations.coords, peers)
    if observations.lonlat:
        (west,), (east,) = corners(unwrapped(coords[:, :1], western_edge(coords[:, 0], peers)), peers)
        if high[0] - low[0] > east - west + 3:  # the data straddle the jump in their longitudes
            low[0], high[0] = west, east
    is_bounded = np.arange(len(low)) < 2 * (extent is not None)
    if extent is not None:
        low[:2], high[:2] = _corners(extent, min(len(low), 2), observations.lonlat)
    if counts is None:
        steps = (
            _usual_steps(high - low, peers.count(len(coords)), math.prod(map(len, later)))
            if cell_size is None
            else cell_steps(cell_size, len(low))
        )
        origin = np.where(is_bounded, low, 0.0)
        first, last = np.floor((low - origin) / steps), np.ceil((high - origin) / steps - _ROUNDING) - 1
        if observations.lonlat:  # no centre may lie beyond a pole
            south, north = (np.array([-90, 90]) - origin[1]) / steps[1] - 0.5
            first[1], last[1] = max(first[1], np.ceil(south)), min(last[1], np.floor(north))
        last = np.maximum(first, last)
        low, high, sizes = (
            origin + (first + 0.5) * steps,
            origin + (last + 0.5) * steps,
            np.minimum(last - first + 1, 1e18),
        )
    else:
        sizes = np.array(_counts(counts, len(low)), dtype=float)
        steps = (high - low) / np.where(is_bounded, sizes, np.where(sizes > 1, sizes - 1, np.inf))
        low, high = (np.where(is_bounded, end + sign * steps / 2, end) for end, sign in ((low, 1), (high, -1)))
    cells, way_out = (
        math.prod(map(int, [*sizes, *map(len, later)])),
        "a coarser --grid" if counts else "a larger --cell-size",
    )
    require_share(peers, 100 * cells / peers.size, f"a grid of {cells:,} cells", f"ask for {way_out}")
    axes = [
        np.linspace(least, most, int(size)) if size > 1 else np.array([(least + most) / 2])
        for least, most, size in zip(low, high, sizes, strict=True)
    ]
    return Grid(axes + later, steps)


def _floats(given: Any) -> np.ndarray:
    try:
        return np.array(given.split(",") if isinstance(given, str) else given, dtype=float).ravel()
    except (TypeError, ValueError):
        return np.empty(0)


def _corners(extent: Any, dim: int, lonlat: bool) -> np.ndarray:
    ends = _floats(extent)
    if len(ends) == 2 * dim and lonlat and ends[2] < ends[0]:  # it runs eastwards over the jump
        ends[2] += 360
    if len(ends) != 2 * dim or not (np.abs(ends) < 1e60).all() or not (ends[:dim] < ends[dim:]).all():
        raise InputError(
            f"--extent needs {'X0,Y0,X1,Y1' if dim > 1 else 'X0,X1'}, with the lower ends first, not '{extent}'"
        )
    if lonlat and np.abs(ends[1::2]).max() > 90:
        raise InputError(f"--extent needs latitudes within ±90, not '{extent}'")
    return ends.reshape(2, dim)


def _counts(text: str, dim: int) -> list[int]:
    words = text.lower().replace("×", "x").split("x")
    if len(words) != dim or not all(word.strip().isdecimal() and int(word) for word in words):
        example = "x".join(["200"] * dim)
        raise InputError(f"--grid needs a number of cells for each coordinate of the fit, like {example}, not '{text}'")
    return [int(word) for word in words]


def cell_steps(text: Any, dim: int) -> np.ndarray:
    steps = _floats(text)
    if len(steps) not in (dim, 1 if dim < 3 else dim) or not ((steps > 1e-100) & (steps < 1e100)).all():
        form = "one for each of the three coordinates, like 10,10,0.5" if dim == 3 else "or one for each coordinate"
        raise InputError(f"--cell-size needs a positive number, {form}, not '{text}'")
    return np.broadcast_to(steps, dim)


def _usual_steps(sides: np.ndarray, sites: int, times: int = 1) -> np.ndarray:
    """Cells are square, unless a side is so unlike the others that its unit probably differs."""
    cells, sides = min(np.clip(4 * sites, *_USUAL_CELLS), 2000 ** len(sides)), np.where(sides > 0, sides, 1.0)
    cells = min(cells, max(_USUAL_CUBE // times, _FEWEST_CELLS))
    steps = sides / cells ** (1 / len(sides))
    if len(sides) > 1 and sides[:2].max() < 50 * sides[:2].min():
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
    chunks = [rows[run.start : run.stop] for run in spans(len(rows), _CHUNK)]
    team.map_local(_measure, chunks, tree, coords, observations.lonlat, distances)
    return distances


def _measure(rows: np.ndarray, tree: Tree, coords: np.ndarray, lonlat: bool, distances: np.ndarray) -> RemoteTask[None]:
    points = to_points(coords[rows, :2], lonlat)
    (sites,) = yield from tree.take((yield from nearest(tree, tree.place(points), 1))[:, 0], "table")
    distances[rows] = np.linalg.norm(sites - points, axis=1)
