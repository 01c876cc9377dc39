"""A regular grid of targets over the data."""

import math

import numpy as np

from lifmpi.data.observations import Observations
from lifmpi.data.points import corners, unwrapped, western_edge
from lifmpi.runtime.errors import InputError
from lifmpi.runtime.memory import require_share
from lifmpi.runtime.peers import ALONE, Peers
from lifmpi.runtime.routing import even_edges, own_run

_USUAL_CELLS = 40_000, 250_000  # by default, four for each site within these limits


def grid_axes(
    observations: Observations, counts: str | None, peers: Peers = ALONE, cell_size: str | None = None
) -> list[np.ndarray]:
    """Return the cell centres along each coordinate.

    For `counts` like 200x100 they run from its least value to its greatest. Cells of a size have their edges at its
    multiples, so that they line up with other layers. With neither, the size is a round one.
    """
    coords = observations.coords
    on_axes = observations.coordinate_covariates(peers)
    lacking = [name for name in observations.covariate_names if name not in on_axes]
    if lacking:
        raise InputError(
            f"the fit needs the covariates {', '.join(lacking)} at every target, and a grid has none: give a table or "
            "raster with them as --at. A raster gives a map on its own grid, as in --at layers.tif --out map.tif"
        )
    low, high = corners(coords, peers)
    if observations.lonlat:
        (west,), (east,) = corners(unwrapped(coords[:, :1], western_edge(coords[:, 0], peers)), peers)
        if high[0] - low[0] > east - west + 3:  # the data straddle the jump in their longitudes
            low[0], high[0] = west, east
    if counts is None:
        steps = _steps(cell_size, len(low)) if cell_size else _usual_steps(high - low, peers.count(len(coords)))
        first, last = np.floor(low / steps), np.ceil(high / steps) - 1
        if observations.lonlat:  # no centre may lie beyond a pole
            first[1], last[1] = (
                max(first[1], np.ceil(-90 / steps[1] - 0.5)),
                min(last[1], np.floor(90 / steps[1] - 0.5)),
            )
        last = np.maximum(first, last)
        low, high, sizes = (first + 0.5) * steps, (last + 0.5) * steps, np.minimum(last - first + 1, 1e18)
    else:
        sizes = _counts(counts, len(low))
    cells, way_out = math.prod(map(int, sizes)), "a larger --cell-size" if cell_size else "a coarser --grid"
    require_share(peers, 100 * cells / peers.size, f"a grid of {cells:,} cells", f"ask for {way_out}")
    return [
        np.linspace(least, most, int(size)) if size > 1 else np.array([(least + most) / 2])
        for least, most, size in zip(low, high, sizes, strict=True)
    ]


def _counts(text: str, dim: int) -> list[int]:
    words = text.lower().replace("×", "x").split("x")
    if len(words) != dim or not all(word.strip().isdecimal() and int(word) for word in words):
        example = "x".join(["200"] * dim)
        raise InputError(f"--grid needs a number of cells for each coordinate of the fit, like {example}, not '{text}'")
    return [int(word) for word in words]


def _steps(text: str, dim: int) -> np.ndarray:
    try:
        steps = np.array(text.split(","), dtype=float)
    except ValueError:
        steps = np.empty(0)
    if len(steps) not in (dim, 1 if dim < 3 else dim) or not ((steps > 1e-100) & (steps < 1e100)).all():
        form = "one for each of the three coordinates, like 10,10,0.5" if dim == 3 else "or one for each coordinate"
        raise InputError(f"--cell-size needs a positive number, {form}, not '{text}'")
    return np.broadcast_to(steps, dim)


def _usual_steps(sides: np.ndarray, sites: int) -> np.ndarray:
    """Cells are square, unless a side is so unlike the others that its unit probably differs."""
    cells, sides = min(np.clip(4 * sites, *_USUAL_CELLS), 2000 ** len(sides)), np.where(sides > 0, sides, 1.0)
    steps = sides / cells ** (1 / len(sides))
    if len(sides) > 1 and sides[:2].max() < 50 * sides[:2].min():
        steps[:2] = np.sqrt(steps[0] * steps[1])
    powers, rounds = 10 ** np.floor(np.log10(steps)), np.array([1, 2, 2.5, 5, 10])
    return powers * rounds[np.abs(np.log(rounds / (steps / powers)[:, None])).argmin(axis=1)]


def grid_coords(axes: list[np.ndarray], peers: Peers = ALONE) -> np.ndarray:
    """Return this rank's run of the cells, among which the first coordinate runs fastest."""
    cells = own_run(peers, even_edges(math.prod(map(len, axes)), peers.size))
    coords, left = np.empty((len(cells), len(axes))), np.arange(cells.start, cells.stop)
    for column, axis in zip(coords.T, axes, strict=True):
        column[:] = axis[left % len(axis)]
        left //= len(axis)
    return coords
