"""GeoTIFF, and any other raster that GDAL reads: one row per cell, at the cell's centre."""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from lifmpi.data.reference import Reference
from lifmpi.io.arrays.packing import equals
from lifmpi.io.arrays.slices import Box, read_cells
from lifmpi.io.formats.input_file import InputFile
from lifmpi.io.table import NUMBER, Chunk, Layer, Part, Table, pair_reference, require_table_memory
from lifmpi.system.errors import InputError
from lifmpi.system.extras import optional, require

CACHE_BYTES = 32 << 20  # by default GDAL keeps what it has read or written in a twentieth of the node's memory

_TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_ASCII_GRID_KEY = re.compile(
    rb"^[ \t]*(ncols|nrows|[xy]llcorner|[xy]llcenter|cellsize|d[xy])[ \t]+[-+.\d]", re.I | re.M
)
# XYZ would take tables for rasters. The others describe web services, which GDAL would call.
_EXCLUDED_DRIVERS = {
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


def raster_driver(file: InputFile) -> str:
    """Return GDAL's name for the format, or "". Asking GDAL takes as long as a small fit, so CSV is spared that."""
    if driver := _driver_by_signature(file.head):
        return driver
    if not file.is_on_disk or file.path.suffix.lower() in (".csv", ".tsv", ".xyz"):
        return ""
    return _ask_gdal(file.path)[0]


def gdal_files(file: InputFile) -> list[str]:
    """Return the files that make up a raster such as a mosaic. A GeoTIFF or an ASCII grid draws on no others."""
    return [] if _driver_by_signature(file.head) else _ask_gdal(file.path)[1]


def _driver_by_signature(head: bytes) -> str:
    if head.startswith(_TIFF):
        return "GTiff"
    keys = {key.lower() for key in _ASCII_GRID_KEY.findall(head.replace(b"\r", b"\n"))}
    return "AAIGrid" if _ASCII_GRID_KEY.match(head) and {b"ncols", b"nrows"} < keys else ""


def _ask_gdal(path: Path) -> tuple[str, list[str]]:
    """Return a raster's driver and its files, or "" if it is no raster or GDAL is missing."""
    if (rasterio := optional("rasterio")) is None:
        return "", []
    with suppress(rasterio.errors.RasterioError, UnicodeError), rasterio.Env() as gdal, _no_crs_warning(rasterio):
        drivers = [name for name in gdal.drivers() if name not in _EXCLUDED_DRIVERS]
        with rasterio.io.DatasetReader(str(path.resolve()), driver=drivers) as raster:
            return raster.driver if raster.count else "", raster.files
    return "", []


def _no_crs_warning(rasterio: Any) -> Any:
    return warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning)


def open_table(file: InputFile) -> Table:
    """Return the two coordinates, and then the bands."""
    if not file.is_on_disk:
        raise InputError("a raster must be a file of its own: unpack it first")
    rasterio, driver = require("rasterio", "geotiff", "reading a raster"), raster_driver(file)
    # GDAL would read the digits of an ASCII grid in single precision.
    file.stack.enter_context(rasterio.Env(AAIGRID_DATATYPE="Float64", GDAL_CACHEMAX=CACHE_BYTES))
    with _no_crs_warning(rasterio):
        raster = file.stack.enter_context(rasterio.open(file.path.resolve(), driver=driver))
        transform = raster.transform
    if transform.is_identity:
        if raster.gcps[0] or raster.rpcs:
            raise InputError("it is placed by control points, not on a grid: warp it first, as gdalwarp does")
        file.note("the raster is not georeferenced: its coordinates are in cells")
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

    def load(chosen: Sequence[int], part: Part) -> Iterator[Chunk]:
        cells = part.range_in(raster.width * raster.height)
        require_table_memory(len(cells), len(chosen), part)
        yield [read_cells(partial(read, position), (0, 1), raster.shape, cells) for position in chosen], None

    def open_layer(position: int, coords: Sequence[int]) -> Layer:
        has_nodata = raster.nodatavals[position - 2] is not None and np.dtype(raster.dtypes[position - 2]).itemsize > 1
        return Layer(partial(_unpacked, raster, position - 1, alphas), has_nodata)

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
        unnamed_bands=[position for position in layers if not raster.descriptions[position - 2]],
        split_length=lambda chosen: raster.width * raster.height,
        raster=(raster.height, raster.width, tuple(transform)[:6]),
        open_layer=open_layer,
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
