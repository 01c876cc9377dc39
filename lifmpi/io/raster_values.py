"""A raster's values at given places, in any reference system. Only the tiles that hold a place are read."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from lifmpi.data.column_names import listing, matches
from lifmpi.data.reference import Reference, in_system
from lifmpi.io.formats import naming, reading_errors
from lifmpi.io.geotiff import band_names, for_reading, unpacked, unplaced_allowed
from lifmpi.runtime.errors import InputError
from lifmpi.runtime.extras import require
from lifmpi.runtime.peers import Peers

SUFFIXES = (".tif", ".tiff", ".asc", ".nc")
_DRIVERS = ["GTiff", "AAIGrid", "netCDF"]
_TILE = 1024


def split_rasters(covariates: Sequence[str]) -> tuple[list[str], dict[str, str]]:
    """Return the names of columns, and apart from them each NAME=FILE."""
    rasters = {
        name.strip(): path.strip()
        for name, _, path in (entry.partition("=") for entry in covariates)
        if _is_raster(path)
    }
    return [entry for entry in covariates if not _is_raster(entry.partition("=")[2])], rasters


def absolute(rasters: Mapping[str, str]) -> dict[str, str]:
    return {name: os.path.abspath(os.path.expanduser(path)) for name, path in rasters.items()}


def _is_raster(path: str) -> bool:
    return path.strip().lower().endswith(SUFFIXES) or os.path.isfile(os.path.expanduser(path.strip()))


def covariates_at(
    rasters: Mapping[str, str], coords: np.ndarray, reference: Reference, peers: Peers
) -> dict[str, np.ndarray]:
    """Collective: return the value of the cell that each place lies in, with NaN where there is none."""
    return {name: _values(path, name, coords, reference, peers)[0] for name, path in rasters.items()}


def is_in_raster(path: str, coords: np.ndarray, reference: Reference, peers: Peers) -> np.ndarray:
    """Collective. A mask marks what is outside by its nodata value, or by 0 if it has none or is of bytes."""
    values, has_zero_outside = _values(path, None, coords, reference, peers)
    return np.isfinite(values) & ((values != 0) | (not has_zero_outside))


def _values(
    path: str, name: str | None, coords: np.ndarray, reference: Reference, peers: Peers
) -> tuple[np.ndarray, bool]:
    if coords.ndim < 2 or coords.shape[1] < 2:
        raise InputError(f"{path} is a raster, which needs two coordinates")
    with peers.agreeing(), _opened(path) as raster:
        band, crs = _band(raster, name), raster.crs.to_wkt() if raster.crs else ""
        places = in_system(coords, reference, crs)
        if raster.crs and raster.crs.is_geographic:
            west = min(raster.bounds.left, raster.bounds.right)
            places[:, 0] -= 360 * np.floor((places[:, 0] - west) / 360)
        a, b, c, d, e, f = tuple(~raster.transform)[:6]
        cells = np.floor(
            np.column_stack([d * places[:, 0] + e * places[:, 1] + f, a * places[:, 0] + b * places[:, 1] + c])
        )
        inside, values = (
            np.flatnonzero(((cells >= 0) & (cells < raster.shape)).all(axis=1)),
            np.full(len(coords), np.nan),
        )
        cells = cells[inside].astype(np.int64)
        tiles = (cells[:, 0] // _TILE << 32) + cells[:, 1] // _TILE
        order = np.argsort(tiles, kind="stable")
        for among in np.split(order, np.flatnonzero(np.diff(tiles[order])) + 1) if len(order) else ():
            low, high = cells[among].min(axis=0), cells[among].max(axis=0) + 1
            window = unpacked(raster, band, tuple(zip(low.tolist(), high.tolist(), strict=True)))
            values[inside[among]] = window[*(cells[among] - low).T]
        span = "{0:.7g} to {2:.7g} and {1:.7g} to {3:.7g}".format(*raster.bounds)
        has_zero_outside = raster.nodatavals[band - 1] is None or np.dtype(raster.dtypes[band - 1]).itemsize == 1
    if not peers.any(len(inside)) and peers.any(np.isfinite(coords).all(axis=1).any()):
        way_out = "" if reference.crs or reference.degrees else ". If they are in another system, name it with --crs"
        raise InputError(f"{path}: it spans {span}, and none of the places lies on it{way_out}")
    return values, has_zero_outside


@contextmanager
def _opened(path: str) -> Iterator[Any]:
    rasterio, file = require("rasterio", "geotiff", "reading a raster"), os.path.abspath(os.path.expanduser(path))
    with naming(path), reading_errors(), for_reading(rasterio):
        os.stat(file)
        with unplaced_allowed(rasterio):
            raster = rasterio.io.DatasetReader(file, driver=_DRIVERS)
        with raster:
            if not raster.count:
                raise InputError("it has several variables: save the one that is wanted in a file of its own")
            if raster.transform.is_identity:
                raise InputError("it is not georeferenced, so no place can be found on it")
            yield raster


def _band(raster: Any, name: str | None) -> int:
    names = band_names(raster)
    if name is None or raster.count == 1:
        return 1
    if len(found := matches(name, names)) != 1:
        raise InputError(f"it has the bands {listing(names)}: name the covariate as one of them")
    return found[0] + 1
