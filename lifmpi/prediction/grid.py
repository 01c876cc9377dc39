"""A regular grid of targets over the data."""

import math

import numpy as np

from lifmpi.data.observations import Observations
from lifmpi.data.points import unwrapped, western_edge
from lifmpi.runtime.errors import InputError
from lifmpi.runtime.memory import require_memory


def grid_axes(observations: Observations, text: str) -> list[np.ndarray]:
    """Return the cell centres along each coordinate, from its least value to its greatest, for a size like 200x100."""
    columns, words = list(observations.coords.T), text.lower().replace("×", "x").split("x")
    if len(words) != len(columns) or not all(word.strip().isdecimal() and int(word) for word in words):
        example = "x".join(["200"] * len(columns))
        raise InputError(f"--grid needs a number of cells for each coordinate of the fit, like {example}, not '{text}'")
    lacking = [name for name in observations.covariate_names if name not in observations.coordinate_covariates()]
    if lacking:
        raise InputError(
            f"the fit needs the covariates {', '.join(lacking)} at every target, and a grid has none: give a table or "
            "raster with them as --at. A raster gives a map on its own grid, as in --at layers.tif --out map.tif"
        )
    sizes = [int(word) for word in words]
    require_memory(math.prod(sizes) * 100, f"a grid of {math.prod(sizes):,} cells", "ask for a coarser --grid")
    if observations.lonlat:
        joined = unwrapped(columns[0], western_edge(columns[0]))
        if np.ptp(columns[0]) > np.ptp(joined) + 3:  # the data straddle the jump in their longitudes
            columns[0] = joined
    return [
        np.linspace(column.min(), column.max(), size) if size > 1 else np.array([(column.min() + column.max()) / 2])
        for column, size in zip(columns, sizes, strict=True)
    ]


def grid_coords(axes: list[np.ndarray]) -> np.ndarray:
    """Return a row for each cell, with the first coordinate running fastest."""
    return np.stack(np.meshgrid(*axes[::-1], indexing="ij", copy=False)[::-1], axis=-1).reshape(-1, len(axes))
