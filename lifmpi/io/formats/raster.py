"""GeoTIFF, and any other raster that GDAL reads: one row per cell, at the cell's centre."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from lifmpi.data.reference import Reference
from lifmpi.io.arrays.packing import equals
from lifmpi.io.arrays.slices import Box, spread
from lifmpi.io.table import NUMBER, Layer, Loaded, Note, Part, Table, pair_reference, require_fit_memory
from lifmpi.system.errors import InputError
from lifmpi.system.extras import optional, require

# Tables that GDAL would take for rasters, and descriptions of services, which it would call.
_NO_FILE_RASTERS = {
    "XYZ",
    "WMS",
    "WMTS",
    "WCS",
    "HTTP",
    "OGCAPI",
    "STACIT",
    "STACTA",
    "DAAS",
    "EEDAI",
    "PLMOSAIC",
    "NGW",
}
CACHE_BYTES = 32 << 20  # by default GDAL keeps what it has read or written in a twentieth of the node's memory


def _for_reading(rasterio: Any) -> Any:
    """GDAL would read the digits of an ASCII grid in single precision."""
    return rasterio.Env(AAIGRID_DATATYPE="Float64", GDAL_CACHEMAX=CACHE_BYTES)


def _unplaced_allowed(rasterio: Any) -> Any:
    return warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning)


def driver_and_files(path: Path) -> tuple[str, list[str]]:
    """Return GDAL's driver for a raster and all the files that make it up, or "" if it is none or GDAL is missing."""
    if (rasterio := optional("rasterio")) is None:
        return "", []
    with suppress(rasterio.errors.RasterioError, UnicodeError), rasterio.Env() as gdal, _unplaced_allowed(rasterio):
        drivers = [name for name in gdal.drivers() if name not in _NO_FILE_RASTERS]
        with rasterio.io.DatasetReader(str(path.resolve()), driver=drivers) as raster:
            return raster.driver if raster.count else "", raster.files
    return "", []


def open_raster(path: Path, driver: str, stack: ExitStack, note: Note) -> Table:
    """Return the two coordinates and the bands of a raster that GDAL's `driver` reads."""
    rasterio = require("rasterio", "geotiff", "reading a raster")
    stack.enter_context(_for_reading(rasterio))
    with _unplaced_allowed(rasterio):
        raster = stack.enter_context(rasterio.open(path.resolve(), driver=driver))
        transform = raster.transform
    if transform.is_identity:
        if raster.gcps[0] or raster.rpcs:
            raise InputError("it is placed by control points, not on a grid: warp it first, as gdalwarp does")
        note("the raster is not georeferenced: its coordinates are in cells")
    degrees = bool(raster.crs) and raster.crs.is_geographic and raster.crs.units_factor[0].lower().startswith("deg")
    bands = [description or f"band_{band}" for band, description in enumerate(raster.descriptions, start=1)]
    alphas = [band for band, meaning in enumerate(raster.colorinterp, start=1) if meaning.name == "alpha"]

    def read(position: int, box: Box) -> np.ndarray:
        if position < 2:
            # GDAL's transform gives a cell's corner, also where the file itself is registered by points.
            across, down = np.r_[box[1]] + 0.5, np.r_[box[0]][:, None] + 0.5
            per_column, per_row, origin = tuple(transform)[3 * position : 3 * position + 3]
            return (origin + per_column * across + per_row * down).ravel()
        return _unpacked(raster, position - 1, alphas, box).ravel()

    def load(chosen: Sequence[int], part: Part) -> Iterator[Loaded]:
        cells = part.of(raster.width * raster.height)
        require_fit_memory(len(cells), len(chosen), part)
        yield [spread(partial(read, position), (0, 1), raster.shape, cells) for position in chosen], None

    def grid(position: int, coords: Sequence[int]) -> Layer:
        marks_gaps = raster.nodatavals[position - 2] is not None and np.dtype(raster.dtypes[position - 2]).itemsize > 1
        return Layer(partial(_unpacked, raster, position - 1, alphas), marks_gaps)

    reference = Reference(raster.crs.to_wkt() if raster.crs else "", degrees)
    masks = frozenset(1 + band for band in alphas)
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
        grid=grid,
    )


def _unpacked(raster: Any, band: int, alphas: Sequence[int], box: Box) -> np.ndarray:
    """Return a band's values, with NaN for no data. GDAL's own mask heeds only one of mask, nodata and alpha."""
    window = tuple((side.start, side.stop) for side in box)
    scale, offset = raster.scales[band - 1], raster.offsets[band - 1]
    cells, nodata = raster.read(band, window=window, masked=True), raster.nodatavals[band - 1]
    if cells.dtype.kind == "c":
        raise InputError(f"band {band} holds complex numbers: save their amplitude or phase as a band of its own")
    is_empty = np.ma.getmaskarray(cells) | (nodata is not None and equals(cells.data, nodata))
    for alpha in (alpha for alpha in alphas if alpha != band):
        is_empty |= ~(raster.read(alpha, window=window) > 0)
    values = cells.data if (scale, offset) == (1, 0) else cells.data.astype(float) * scale + offset
    return np.where(is_empty, np.nan, values)
