"""Output files: checked before the work, and written as tables or grids. Each rank gives its block of the rows."""

import itertools
import os
import sys
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from lifmpi.data.reference import Reference, is_rotated
from lifmpi.data.times.units import as_dates
from lifmpi.data.times.zones import in_zone, is_local, with_offsets
from lifmpi.io.table import PathLike
from lifmpi.io.writers.atomic import cannot_write, check_replaceable, real_path, replacing
from lifmpi.io.writers.lattice import Times, cell_size
from lifmpi.io.writers.parallel_files import through_master, write_hdf5
from lifmpi.parallel.peers import ALONE, Peers
from lifmpi.parallel.routing import stream_rows
from lifmpi.system.errors import InputError
from lifmpi.system.extras import require
from lifmpi.system.stopping import partial_file

FORMAT = 1  # of the tables and grids that are written, which they hold as an attribute
TABLE_SUFFIXES = (".csv", ".csv.gz", ".h5", ".hdf5")
GRID_SUFFIXES = (".nc", ".tif", ".tiff")
_MOST_BANDS = 65_535  # TIFF counts them in 16 bits

SIDE_FILES = (".ovr", ".aux.xml", ".msk", ".ovr.aux.xml", ".msk.ovr")  # GDAL's overviews, statistics and masks
_LIBRARIES = {
    ".nc": ("h5netcdf", "netcdf", "writing NetCDF"),
    ".tif": ("rasterio", "geotiff", "writing GeoTIFF"),
    ".tiff": ("rasterio", "geotiff", "writing GeoTIFF"),
    ".gpkg": ("pyogrio", "vector", "writing a GeoPackage"),
    ".geojson": ("pyogrio", "vector", "writing GeoJSON"),
    ".png": ("matplotlib", "plot", "drawing a figure"),
}


def suffix_of(path: PathLike, suffixes: Sequence[str]) -> str:
    """Return the one of `suffixes` that `path` ends in, in any letter case."""
    for suffix in suffixes:
        if os.fspath(path).lower().endswith(suffix):
            return suffix
    raise InputError(f"cannot write {path}: the name must end in one of {', '.join(suffixes)}")


def check_output(path: PathLike, suffixes: Sequence[str]) -> None:
    """Refuse a path that could not be written."""
    target = real_path(path)
    try:
        check_replaceable(path, target)
        suffix = suffix_of(path, suffixes)
        # Only trying shows a read-only mount or an access list.
        with partial_file(target):
            pass
    except OSError as error:
        raise cannot_write(path, error) from None
    if suffix in _LIBRARIES:
        require(*_LIBRARIES[suffix])


def write_table(
    path: PathLike | None,
    columns: Mapping[str, np.ndarray],
    *,
    attributes: Mapping[str, Any] | None = None,
    dates: Mapping[str, Reference] | None = None,
    peers: Peers = ALONE,
) -> None:
    """Write numeric columns of one length as CSV or HDF5, or with no path as CSV on standard output.

    Only HDF5 keeps `attributes`. CSV spells out the columns of `dates`, in days since 1970, each in its zone.
    """
    from lifmpi.io.writers.csv_text import csv_chunks

    columns = {name: np.asarray(column) for name, column in columns.items()}
    shapes = {column.shape for column in columns.values()}
    if len(shapes) != 1 or len(min(shapes)) != 1:
        raise ValueError(f"the columns must be vectors of one length, not of shapes {sorted(shapes)}")
    if path is None or suffix_of(path, TABLE_SUFFIXES).startswith(".csv"):
        columns |= {name: _local_dates(columns[name], one, peers) for name, one in (dates or {}).items()}
        through_master(peers, csv_chunks(columns, peers), lambda chunks: _write_text(path, chunks))
        return
    # HDF5 takes "/" for a group and "." for the current one.
    links = {"%2E" if name == "." else name.replace("%", "%25").replace("/", "%2F") or "%": name for name in columns}

    def describe(file: Any) -> None:
        file.attrs.update({**(attributes or {}), "format": FORMAT, "kind": "table"})
        for link, name in links.items():
            if link != name:
                file[link].attrs["column_name"] = name

    write_hdf5(peers, path, {link: columns[name] for link, name in links.items()}, describe, track_order=True)


def _local_dates(days: np.ndarray, reference: Reference, peers: Peers) -> np.ndarray:
    if reference.shows_zone and is_local(reference.zone):
        return with_offsets(days, reference.zone).astype("S29")
    return as_dates(in_zone(days, reference.zone), peers)


def check_layers(path: PathLike | None, count: int) -> None:
    if count > _MOST_BANDS and os.fspath(path or "").lower().endswith(GRID_SUFFIXES[1:]):
        raise InputError(f"a GeoTIFF holds at most {_MOST_BANDS:,} bands, not {count:,}: write .nc or .h5")


def check_grid(path: PathLike, x: np.ndarray, y: np.ndarray, crs: str, transform: tuple[float, ...] | None) -> None:
    """Refuse, before any work, a grid that the format of `path` cannot hold."""
    if suffix_of(path, GRID_SUFFIXES) != ".nc":
        if is_rotated(crs):
            raise InputError("a GeoTIFF cannot hold a rotated pole: write .nc, or give another raster as --at")
        if not transform and not (cell_size(x) and cell_size(y)):
            raise InputError("a GeoTIFF needs at least two evenly spaced cells along each axis: write .nc or .csv")


def write_grid(
    path: PathLike,
    x: np.ndarray,
    y: np.ndarray,
    layers: Mapping[str, np.ndarray],
    *,
    coord_names: Sequence[str],
    lonlat: bool,
    crs: str,
    transform: tuple[float, ...] | None = None,
    meanings: Mapping[str, tuple[str, str]] | None = None,
    times: Times | None = None,
    peers: Peers = ALONE,
) -> None:
    """Write layers of shape (ny, nx), at ascending cell centres `x` and `y`, as NetCDF or GeoTIFF. `crs` is WKT.

    A GeoTIFF is placed by `transform` instead, if that is given. `meanings` are each layer's long name and unit.
    With `times`, the rows of each time follow those of the one before.
    """
    from lifmpi.io.writers.rasters import Grid, Strip, keep_system_beside, write_geotiff, write_netcdf

    suffix = suffix_of(path, GRID_SUFFIXES)
    x, y = np.asarray(x, float), np.asarray(y, float)
    grid = Grid(x, y, list(layers), coord_names, lonlat, crs, transform, meanings or {}, times)
    shape = len(y) * (len(times.steps) if times else 1), len(x)
    if any((peers.count(len(layer)), *np.shape(layer)[1:]) != shape for layer in layers.values()):
        raise ValueError(f"every layer must have shape {shape}")
    check_grid(path, x, y, crs, transform)
    check_layers(path, len(layers))

    def write(strips: Iterator[Strip]) -> None:
        require(*_LIBRARIES[suffix])
        with replacing(path) as temporary:
            writer = write_netcdf if suffix == ".nc" else write_geotiff
            writer(temporary, grid, strips, {"format": FORMAT, "kind": "grid"})
        _remove_side_files(path)
        if suffix != ".nc":
            keep_system_beside(path, grid.wkt)

    strips = (
        Strip(number, *strip)
        for number, layer in enumerate(layers.values())
        for strip in stream_rows(peers, np.asarray(layer, float), backwards=suffix != ".nc")
    )
    through_master(peers, strips, write)


def _remove_side_files(path: PathLike) -> None:
    # A GIS would go on showing the old map's overviews, statistics and mask.
    for name, ending in itertools.product({os.path.expanduser(path), str(real_path(path))}, SIDE_FILES):
        try:
            Path(name + ending).unlink(missing_ok=True)
        except OSError as error:
            if os.path.lexists(name + ending):
                raise InputError(f"{path} is written, but delete the stale {name}{ending}: {error.strerror}") from None


def _write_text(path: PathLike | None, chunks: Iterator[bytes]) -> None:
    if path is None:
        sys.stdout.writelines(chunk.decode() for chunk in chunks)
        sys.stdout.flush()
        return
    with replacing(path) as temporary, temporary.open("wb") as file:
        if suffix_of(path, TABLE_SUFFIXES) == ".csv":
            file.writelines(chunks)
            return
        import gzip

        # Digits hardly compress better at higher levels. With no name or time, equal tables give equal files.
        with gzip.GzipFile("", "wb", 1, file, mtime=0) as packed:
            packed.writelines(chunks)
