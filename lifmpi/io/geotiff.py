"""GeoTIFF and Esri ASCII rasters: one row per cell, at the cell's centre."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from lifmpi.data.reference import Reference
from lifmpi.io.slices import Box, spread
from lifmpi.io.table import NUMBER, Loaded, Note, Part, Table, pair_reference, require_room
from lifmpi.runtime.errors import InputError
from lifmpi.runtime.extras import require

CACHE_BYTES = 32 << 20  # by default GDAL keeps what it has read or written in a twentieth of the node's memory


def for_reading(rasterio: Any) -> Any:
    """GDAL would read the digits of an ASCII grid in single precision."""
    return rasterio.Env(AAIGRID_DATATYPE="Float64", GDAL_CACHEMAX=CACHE_BYTES)


def unplaced_allowed(rasterio: Any) -> Any:
    return warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning)


def band_names(raster: Any) -> list[str]:
    return [description or f"band_{band}" for band, description in enumerate(raster.descriptions, start=1)]


def open_raster(path: Path, driver: str, stack: ExitStack, note: Note) -> Table:
    """Return the two coordinates and the bands of a raster that GDAL's `driver` reads."""
    rasterio = require("rasterio", "geotiff", "reading a raster")
    stack.enter_context(for_reading(rasterio))
    with unplaced_allowed(rasterio):
        raster = stack.enter_context(rasterio.open(path.resolve(), driver=driver))
        transform = raster.transform
    if transform.is_identity:
        if raster.gcps[0] or raster.rpcs:
            raise InputError("it is placed by control points, not on a grid: warp it first, as gdalwarp does")
        note("the raster is not georeferenced: its coordinates are in cells")
    degrees = bool(raster.crs) and raster.crs.is_geographic and raster.crs.units_factor[0].lower().startswith("deg")
    bands = band_names(raster)

    def read(position: int, box: Box) -> np.ndarray:
        if position < 2:
            # GDAL's transform gives a cell's corner, also where the file itself is registered by points.
            across, down = np.r_[box[1]] + 0.5, np.r_[box[0]][:, None] + 0.5
            per_column, per_row, origin = tuple(transform)[3 * position : 3 * position + 3]
            return (origin + per_column * across + per_row * down).ravel()
        return unpacked(raster, position - 1, tuple((side.start, side.stop) for side in box)).ravel()

    def load(chosen: Sequence[int], part: Part) -> Iterator[Loaded]:
        cells = part.of(raster.width * raster.height)
        require_room(len(cells), len(chosen), part)
        yield [spread(partial(read, position), (0, 1), raster.shape, cells) for position in chosen], None

    reference = Reference(raster.crs.to_wkt() if raster.crs else "", degrees)
    masks = frozenset(2 + band for band, meaning in enumerate(raster.colorinterp) if meaning.name == "alpha")
    layers = [position for position in range(2, 2 + len(bands)) if position not in masks]
    return Table(
        [*reference.names, *bands],
        [NUMBER] * (2 + len(bands)),
        load,
        row_word="cell",
        auxiliary=masks | {0, 1},
        axes=lambda values: (0, 1),
        reference=lambda coords: pair_reference(reference, (0, 1), coords),
        layers=lambda coords: layers,
        units={2 + band: unit or "" for band, unit in enumerate(raster.units)},
        unnamed=[position for position in layers if not raster.descriptions[position - 2]],
        length=lambda chosen: raster.width * raster.height,
        raster=(raster.height, raster.width, tuple(transform)[:6]),
    )


def unpacked(raster: Any, band: int, window: tuple) -> np.ndarray:
    """Return a band's values, with NaN for no data."""
    cells, scale, offset = (
        raster.read(band, window=window, masked=True),
        raster.scales[band - 1],
        raster.offsets[band - 1],
    )
    values = cells.data if (scale, offset) == (1, 0) else cells.data.astype(float) * scale + offset
    return np.where(np.ma.getmaskarray(cells), np.nan, values)
