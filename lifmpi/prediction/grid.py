"""A regular grid of targets over the data."""

import math

import numpy as np

from lifmpi.data.observations import Observations
from lifmpi.data.points import corners, unwrapped, western_edge
from lifmpi.runtime.errors import InputError
from lifmpi.runtime.memory import require_share
from lifmpi.runtime.peers import ALONE, Peers
from lifmpi.runtime.routing import even_edges, own_run


def grid_axes(observations: Observations, text: str, peers: Peers = ALONE) -> list[np.ndarray]:
    """Return the cell centres along each coordinate, from its least value to its greatest, for a size like 200x100."""
    coords, words = observations.coords, text.lower().replace("×", "x").split("x")
    if len(words) != coords.shape[1] or not all(word.strip().isdecimal() and int(word) for word in words):
        example = "x".join(["200"] * coords.shape[1])
        raise InputError(f"--grid needs a number of cells for each coordinate of the fit, like {example}, not '{text}'")
    on_axes = observations.coordinate_covariates(peers)
    lacking = [name for name in observations.covariate_names if name not in on_axes]
    if lacking:
        raise InputError(
            f"the fit needs the covariates {', '.join(lacking)} at every target, and a grid has none: give a table or "
            "raster with them as --at. A raster gives a map on its own grid, as in --at layers.tif --out map.tif"
        )
    sizes = [int(word) for word in words]
    cells, (low, high) = math.prod(sizes), corners(coords, peers)
    require_share(peers, 100 * cells / peers.size, f"a grid of {cells:,} cells", "ask for a coarser --grid")
    if observations.lonlat:
        (west,), (east,) = corners(unwrapped(coords[:, :1], western_edge(coords[:, 0], peers)), peers)
        if high[0] - low[0] > east - west + 3:  # the data straddle the jump in their longitudes
            low[0], high[0] = west, east
    return [
        np.linspace(least, most, size) if size > 1 else np.array([(least + most) / 2])
        for least, most, size in zip(low, high, sizes, strict=True)
    ]


def grid_coords(axes: list[np.ndarray], peers: Peers = ALONE) -> np.ndarray:
    """Return this rank's run of the cells, among which the first coordinate runs fastest."""
    cells = own_run(peers, even_edges(math.prod(map(len, axes)), peers.size))
    coords, left = np.empty((len(cells), len(axes))), np.arange(cells.start, cells.stop)
    for column, axis in zip(coords.T, axes, strict=True):
        column[:] = axis[left % len(axis)]
        left //= len(axis)
    return coords
