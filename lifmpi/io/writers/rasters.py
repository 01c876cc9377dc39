"""Regular grids as NetCDF and GeoTIFF, placed so that xarray and GDAL find them."""

import html
import os
import re
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lifmpi.data.reference import WGS84, system_name
from lifmpi.data.times.units import DATES, split_calendar
from lifmpi.io.arrays.grid_mapping import from_wkt
from lifmpi.io.formats.raster import CACHE_BYTES
from lifmpi.io.table import PathLike
from lifmpi.io.writers.atomic import real_path, replacing
from lifmpi.io.writers.lattice import Times, cell_size
from lifmpi.system import progress
from lifmpi.system.errors import InputError

_TILE = 256
_LAYOUT = {"interleave": "band", "tiled": True, "blockxsize": _TILE, "blockysize": _TILE, "bigtiff": "if_safer"}
_LAYOUT |= {"compress": "deflate", "zlevel": 1, "predictor": 3}


class Strip(NamedTuple):
    """Some whole rows of one layer. They are counted from the least y."""

    layer: int
    start: int
    cells: np.ndarray


@dataclass(frozen=True)
class Grid:
    """Ascending cell centres, and the names of the layers."""

    x: np.ndarray
    y: np.ndarray
    layers: Sequence[str]
    coord_names: Sequence[str]
    lonlat: bool
    crs: str
    transform: tuple[float, ...] | None
    meanings: Mapping[str, tuple[str, str]]
    times: Times | None = None

    def __post_init__(self) -> None:
        if not all((np.diff(axis) > 0).all() for axis in (self.x, self.y)):
            raise InputError("a grid's coordinates must ascend, so it must have some extent along both")

    @property
    def wkt(self) -> str:
        return self.crs or (WGS84 if self.lonlat else "")


def write_netcdf(path: Path, grid: Grid, strips: Iterator[Strip], attributes: Mapping[str, Any]) -> None:
    """Write NetCDF-4 by the CF conventions."""
    import h5netcdf

    taken = {"crs"}
    x_name, y_name, *layer_names = (_netcdf_name(name, taken) for name in (*grid.coord_names, *grid.layers))
    mapping, (x_meaning, y_meaning) = from_wkt(grid.wkt)
    with h5netcdf.File(path, "w", locking=False) as file:  # many cluster file systems have no locks

        def add(name: str, dimensions: tuple[str, ...], data: Any, about: Mapping[str, Any], **options: Any) -> None:
            variable = file.create_variable(name, dimensions, data=data, **options)
            # Fixed-length text is NetCDF's classic type, which every reader understands, but only as ASCII.
            for key, value in about.items():
                variable.attrs[key] = np.bytes_(value) if isinstance(value, str) and value.isascii() else value

        file.attrs.update({**attributes, "Conventions": np.bytes_(b"CF-1.8")})
        file.dimensions = {y_name: len(grid.y), x_name: len(grid.x)}
        add(x_name, (x_name,), grid.x, x_meaning)
        add(y_name, (y_name,), grid.y, y_meaning)
        dimensions: tuple[str, ...] = y_name, x_name
        if grid.times:
            time_name = _netcdf_name(grid.times.name, taken)
            dimensions = time_name, *dimensions
            file.dimensions[time_name] = len(grid.times.steps)
            add(time_name, (time_name,), *_time_axis(grid.times))
        placing = {"grid_mapping": "crs"} if grid.wkt else {}
        if grid.wkt:
            add("crs", (), np.int32(0), mapping)
        for name, layer_name in zip(layer_names, grid.layers, strict=True):
            meaning = zip(("long_name", "units"), grid.meanings.get(layer_name, ()), strict=False)
            about = placing | {key: text for key, text in meaning if text}
            add(name, dimensions, None, about, dtype=float, fillvalue=np.nan)
        for layer, start, cells in strips:
            while len(cells):  # a strip may run on from one time into the next
                step, row = divmod(start, len(grid.y))
                count = min(len(cells), len(grid.y) - row)
                rows = slice(row, row + count)
                file[layer_names[layer]][(step, rows) if grid.times else rows] = cells[:count]
                start, cells = start + count, cells[count:]


def _time_axis(times: Times) -> tuple[np.ndarray, dict[str, str]]:
    """Return the values and the attributes of the time coordinate."""
    (units, calendar), steps = split_calendar(times.unit), times.steps
    if " since " not in units:
        return steps, {"axis": "T", "units": units} if units else {"axis": "T"}
    calendar = calendar or ("proleptic_gregorian" if units == DATES else "standard")  # NumPy's, or CF's default
    if units == DATES and (steps % 1).any():  # a third of a day has no exact double, and would not read back as 08:00
        units, steps = DATES.replace("days", "seconds"), np.rint(steps * 864e5) / 1e3
    return steps, {"axis": "T", "standard_name": "time", "units": units, "calendar": calendar}


def write_geotiff(path: Path, grid: Grid, strips: Iterator[Strip], attributes: Mapping[str, Any]) -> None:
    """Write one float64 band per layer, north up unless the grid has a transform of its own."""
    import rasterio

    width, height = cell_size(grid.x), cell_size(grid.y)
    north_up = (width, 0, grid.x[0] - width / 2, 0, -height, grid.y[-1] + height / 2)
    transform = rasterio.Affine(*(grid.transform or north_up))
    shape = {"width": len(grid.x), "height": len(grid.y), "count": len(grid.layers), "dtype": "float64"}
    placing, written = {"crs": grid.wkt or None, "transform": transform, "nodata": np.nan}, []
    with _naming_the_cause(path), rasterio.Env(GDAL_CACHEMAX=CACHE_BYTES, GDAL_PAM_ENABLED=False):
        with rasterio.open(path, "w", driver="GTiff", **_LAYOUT, **placing, **shape) as raster:
            raster.update_tags(**attributes)
            raster.descriptions = tuple(grid.layers)
            raster.units = tuple(grid.meanings.get(name, ("", ""))[1] for name in grid.layers)
            for layer, start, cells in _in_whole_tiles(strips):
                bottom, cells = len(grid.y) - start, cells[::-1].copy()  # a GeoTIFF counts its rows from the top
                window = (bottom - len(cells), bottom), (0, len(grid.x))
                raster.write(cells, layer + 1, window=window)
                written.append((layer + 1, window, zlib.crc32(cells.data)))
        # GDAL only logs a write that fails as the file is closed.
        with rasterio.open(path, driver="GTiff") as raster:
            if any(zlib.crc32(raster.read(band, window=window).data) != check for band, window, check in written):
                raise OSError("it does not read back as it was written, so the disk may be full")


@contextmanager
def _naming_the_cause(path: Path) -> Iterator[None]:
    """GDAL does not say why a write failed. Appending to the same file raises the system's own error, if it has one."""
    try:
        yield
    except OSError:
        with open(path, "ab") as file:
            file.write(bytes(1 << 20))
        raise


def _in_whole_tiles(strips: Iterator[Strip]) -> Iterator[Strip]:
    """Join strips, which come from the top down, into rows of tiles. A tile written twice takes twice the space."""
    waiting: list[np.ndarray] = []
    for layer, start, cells in strips:
        waiting.insert(0, cells)
        if (count := sum(map(len, waiting))) >= _TILE or not start:
            cells, left = np.concatenate(waiting), count % _TILE if start else 0
            yield Strip(layer, start + left, cells[left:])
            waiting = [cells[:left]] if left else []


def keep_system_beside(path: PathLike, wkt: str) -> None:
    """If a GeoTIFF's keys could not hold its reference system, write the side file in which GDAL then looks."""
    import rasterio

    with rasterio.open(real_path(path), driver="GTiff") as raster:
        if not wkt or (raster.crs and raster.crs.is_geographic == rasterio.CRS.from_wkt(wkt).is_geographic):
            return
    with replacing(beside := f"{os.fspath(path)}.aux.xml") as temporary:
        temporary.write_text(f"<PAMDataset><SRS>{html.escape(wkt)}</SRS></PAMDataset>\n", encoding="utf-8")
    progress.warn(f"a GeoTIFF cannot hold {system_name(wkt)}, so that is in {beside}: keep the two files together")


def _netcdf_name(name: str, taken: set[str]) -> str:
    legal = re.sub(r"^\W|[/\x00-\x1f]", "_", name.strip()) or "_"
    while legal in taken:
        legal += "_"
    taken.add(legal)
    return legal
