"""Output files: checked before the work, and written so that a failure never damages what was there."""

import itertools
import os
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from lifmpi.data.reference import is_rotated
from lifmpi.io.lattice import cell_size
from lifmpi.io.table import PathLike
from lifmpi.runtime.errors import InputError
from lifmpi.runtime.extras import require

FORMAT = 1
TABLE_SUFFIXES = (".csv", ".csv.gz", ".h5", ".hdf5")
GRID_SUFFIXES = (".nc", ".tif", ".tiff")

_SIDE_FILES = (".ovr", ".aux.xml", ".msk", ".ovr.aux.xml", ".msk.ovr")
_LIBRARIES = {
    ".nc": ("h5netcdf", "netcdf", "writing NetCDF"),
    ".tif": ("rasterio", "geotiff", "writing GeoTIFF"),
    ".tiff": ("rasterio", "geotiff", "writing GeoTIFF"),
    ".png": ("matplotlib", "plot", "drawing a figure"),
}


def suffix_of(path: PathLike, suffixes: Sequence[str]) -> str:
    """Return the one of `suffixes` that `path` ends in, in any letter case."""
    for suffix in suffixes:
        if os.fspath(path).lower().endswith(suffix):
            return suffix
    raise InputError(f"cannot write {path}: the name must end in one of {', '.join(suffixes)}")


def check_output(
    path: PathLike, *, inputs: Iterable[PathLike | None] = (), suffixes: Sequence[str] | None = None
) -> None:
    """Refuse, before any work, a path that could not be written. `suffixes` defaults to those of tables and grids."""
    target = _target(path)
    try:
        for source in inputs:
            if source is not None and target.exists() and _target(source).exists() and target.samefile(_target(source)):
                raise InputError(f"cannot write {path}: it is the input {source}. Choose another name")
        _check_replaceable(path, target)
        suffix = suffix_of(path, TABLE_SUFFIXES + GRID_SUFFIXES if suffixes is None else suffixes)
        # Only trying shows a read-only mount or an access list.
        _create_beside(target).unlink()
    except OSError as error:
        raise _cannot_write(path, error) from None
    if suffix in _LIBRARIES:
        require(*_LIBRARIES[suffix])


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield an empty temporary file with the same suffix, which takes the place of `path` if the block succeeds."""
    target = _target(path)
    temporary = None
    try:
        _check_replaceable(path, target)
        temporary = _create_beside(target)
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            temporary.chmod(target.stat().st_mode & 0o777)
        temporary.replace(target)
    except (OSError, RuntimeError) as error:
        # h5py follows a failed write with a RuntimeError when it closes the file.
        if not isinstance(error, OSError) and "errno = " not in str(error):
            raise
        raise _cannot_write(path, error) from None
    finally:
        if temporary is not None:
            temporary.unlink(missing_ok=True)


def write_table(
    path: PathLike | None, columns: Mapping[str, np.ndarray], *, attributes: Mapping[str, Any] | None = None
) -> None:
    """Write numeric columns of one length as CSV or HDF5, or with no path as CSV on standard output.

    Only HDF5 keeps `attributes`.
    """
    from lifmpi.io.csv_output import csv_chunks

    columns = {name: np.asarray(column) for name, column in columns.items()}
    shapes = {column.shape for column in columns.values()}
    if len(shapes) != 1 or len(min(shapes)) != 1:
        raise ValueError(f"the columns must be vectors of one length, not of shapes {sorted(shapes)}")
    if path is None:
        sys.stdout.writelines(chunk.decode() for chunk in csv_chunks(columns))
        sys.stdout.flush()
        return
    suffix = suffix_of(path, TABLE_SUFFIXES)
    with replacing(path) as temporary:
        if suffix == ".csv":
            with temporary.open("wb") as file:
                file.writelines(csv_chunks(columns))
        elif suffix == ".csv.gz":
            import gzip

            # Digits hardly compress better at higher levels. With no name or time, equal tables give equal files.
            with temporary.open("wb") as file, gzip.GzipFile("", "wb", 1, file, mtime=0) as packed:
                packed.writelines(csv_chunks(columns))
        else:
            _write_hdf5(temporary, columns, attributes or {})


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
) -> None:
    """Write layers of shape (ny, nx), at ascending cell centres `x` and `y`, as NetCDF or GeoTIFF. `crs` is WKT.

    A GeoTIFF is placed by `transform` instead, if that is given.
    """
    from lifmpi.io.grid_output import Grid, write_geotiff, write_netcdf

    suffix = suffix_of(path, GRID_SUFFIXES)
    require(*_LIBRARIES[suffix])
    grid = Grid(np.asarray(x, float), np.asarray(y, float), layers, coord_names, lonlat, crs, transform)
    check_grid(path, grid.x, grid.y, crs, transform)
    with replacing(path) as temporary:
        (write_netcdf if suffix == ".nc" else write_geotiff)(temporary, grid, {"format": FORMAT, "kind": "grid"})
    # A GIS would go on showing the old map's overviews, statistics and mask.
    for name, ending in itertools.product({os.path.expanduser(path), str(_target(path))}, _SIDE_FILES):
        try:
            Path(name + ending).unlink(missing_ok=True)
        except OSError as error:
            if os.path.lexists(name + ending):
                raise InputError(f"{path} is written, but delete the stale {name}{ending}: {error.strerror}") from None


def _write_hdf5(path: Path, columns: Mapping[str, np.ndarray], attributes: Mapping[str, Any]) -> None:
    from lifmpi.io import hdf5

    with hdf5.creating(path, track_order=True) as file:
        file.attrs.update({**attributes, "format": FORMAT, "kind": "table"})
        for name, column in columns.items():
            # HDF5 takes "/" for a group and "." for the current one.
            link = "%2E" if name == "." else name.replace("%", "%25").replace("/", "%2F") or "%"
            dataset = file.create_dataset(link, data=column)
            if link != name:
                dataset.attrs["column_name"] = name


def _target(path: PathLike) -> Path:
    """Follow links, so that the file is replaced and not the link to it."""
    return Path(os.path.realpath(os.path.expanduser(path)))


def _check_replaceable(path: PathLike, target: Path) -> None:
    if not target.parent.is_dir():
        raise InputError(f"cannot write {path}: the folder {target.parent} does not exist")
    if target.exists() and not target.is_file():
        raise InputError(f"cannot write {path}: it is {'a folder' if target.is_dir() else 'not a regular file'}")
    if target.exists() and not os.access(target, os.W_OK):
        raise InputError(f"cannot write {path}: it is read-only")


def _create_beside(target: Path) -> Path:
    temporary = target.with_name(f".partial-{os.urandom(6).hex()}-{target.name[-40:]}")
    temporary.touch(exist_ok=False)
    return temporary


def _cannot_write(path: PathLike, error: BaseException) -> InputError:
    causes = (getattr(cause, "errno", None) for cause in (error, error.__context__))
    code = next(filter(None, causes), None)
    return InputError(f"cannot write {path}: {os.strerror(code) if code else error}")
