"""A grid's values at given places, in any reference system. It is read as it would be as data, but only in windows.

A *raster* here is the path of a file, or an xarray object.
"""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import numpy as np

from lifmpi.data.columns.arrays import as_floats
from lifmpi.data.columns.names import listing, matches
from lifmpi.data.meshes import as_mesh
from lifmpi.data.reference import Reference, in_system
from lifmpi.io.arrays.xarray_objects import is_xarray, open_xarray
from lifmpi.io.columns.choice import choose_coords
from lifmpi.io.errors import naming, reading_errors
from lifmpi.io.formats.detection import open_file
from lifmpi.io.gis.cell_search import CellSearch, affine_search, centre_search
from lifmpi.io.table import NUMBER, WHOLE, Layer, Table, silent
from lifmpi.parallel.peers import Peers
from lifmpi.system.errors import InputError

_SUFFIXES = (".tif", ".tiff", ".asc", ".nc")
_TILE = 1024  # cells a side. Locations are grouped by tile, which bounds the window that is read at once


class _Grid(NamedTuple):
    layer: Layer
    search: CellSearch
    reference: Reference

    def cells_at(self, coords: np.ndarray, reference: Reference) -> np.ndarray:
        """Return the row and column of each place, or -1."""
        own = self.reference
        # Degrees on a datum that nobody declared are taken to be on the other one.
        places = in_system(coords, reference, "" if reference.plain_degrees and not own.crs else own.system)
        if own.degrees or (reference.degrees and not own.crs):
            places[:, 0] -= 360 * np.floor((places[:, 0] - self.search.west) / 360)
        return self.search.find(places)


def split_rasters(covariates: Sequence[str]) -> tuple[list[str], dict[str, Any]]:
    """Split `--covariates` into the names of columns, and the paths of the entries NAME=FILE by name."""
    entries = {entry: [part.strip() for part in entry.partition("=")] for entry in covariates}
    rasters = {name: path for name, _, path in entries.values() if _is_file(path)}
    return [entry for entry in covariates if not _is_file(entries[entry][2])], rasters


def absolute(rasters: Mapping[str, Any]) -> dict[str, Any]:
    return {name: one if is_xarray(one) else os.path.abspath(os.path.expanduser(one)) for name, one in rasters.items()}


def _is_file(path: str) -> bool:
    return path.lower().endswith(_SUFFIXES) or os.path.isfile(os.path.expanduser(path))


def covariates_at(
    rasters: Mapping[str, Any], coords: np.ndarray, reference: Reference, peers: Peers
) -> dict[str, np.ndarray]:
    """Collective: return the value of the cell that each place lies in, with NaN where there is none."""
    return {name: _values(one, name, coords, reference, peers)[0] for name, one in rasters.items()}


def is_in_raster(raster: Any, coords: np.ndarray, reference: Reference, peers: Peers) -> np.ndarray:
    """Collective: mark the locations inside a mask.

    No data is outside. So is 0, unless the mask has both nodata and values besides 0 and 1, as elevations have.
    """
    values, has_nodata = _values(raster, None, coords, reference, peers)
    has_gaps = is_xarray(raster) and peers.any(np.isnan(values).any()) and not has_nodata
    keeps_zeros = (has_nodata or has_gaps) and peers.any((np.isfinite(values) & (values != 0) & (values != 1)).any())
    return np.isfinite(values) & ((values != 0) | keeps_zeros)


def cells_crossed(raster: Any, name: str, ends: np.ndarray, reference: Reference, peers: Peers) -> tuple[int, int]:
    """Collective: return the fewest and the most of the raster's cells that lie between pairs of places, (2, m, d)."""
    with peers.failing_together(), _opened(raster, name) as grid:
        first, second = (grid.cells_at(one, reference) for one in ends)
    steps = np.abs(first - second)[(first[:, 0] >= 0) & (second[:, 0] >= 0)].max(axis=1)
    fewest, most = peers.extremes(steps.min(initial=1 << 30), steps.max(initial=0))
    return int(min(fewest, most)), int(most)


def _values(
    raster: Any, name: str | None, coords: np.ndarray, reference: Reference, peers: Peers
) -> tuple[np.ndarray, bool]:
    """Return the values of the covariate `name`, or of a mask if that is None, and whether the layer has nodata."""
    if coords.ndim < 2 or coords.shape[1] < 2:
        raise InputError(f"{_title(raster, name)} is a raster, which needs two coordinates")
    with peers.failing_together(), _opened(raster, name) as grid:
        cells, values = grid.cells_at(coords, reference), np.full(len(coords), np.nan)
        inside = np.flatnonzero(cells[:, 0] >= 0)
        cells = cells[inside]
        tiles = (cells[:, 0] // _TILE << 32) + cells[:, 1] // _TILE
        order = np.argsort(tiles, kind="stable")
        for among in np.split(order, np.flatnonzero(np.diff(tiles[order])) + 1) if len(order) else ():
            low, high = cells[among].min(axis=0), cells[among].max(axis=0) + 1
            window = grid.layer.read(tuple(map(slice, low.tolist(), high.tolist())))
            values[inside[among]] = window[*(cells[among] - low).T]
    if not peers.any(len(inside)) and peers.any(np.isfinite(coords).all(axis=1).any()):
        way_out = "" if reference.crs or reference.degrees else ". If they are in another system, name it with --crs"
        span = "{0:.7g} to {2:.7g} and {1:.7g} to {3:.7g}".format(*grid.search.bounds)
        raise InputError(f"{_title(raster, name)}: it spans {span}, and none of the places lies on it{way_out}")
    return values, grid.layer.has_nodata


def _title(raster: Any, name: str | None) -> str:
    if not is_xarray(raster):
        return os.fspath(raster)
    return f"the grid of '{name}'" if name else "the mask"


@contextmanager
def _opened(raster: Any, name: str | None) -> Iterator[_Grid]:
    with ExitStack() as stack, naming(_title(raster, name)), reading_errors():
        table = open_xarray(raster, silent) if is_xarray(raster) else open_file(raster, stack, silent)
        position = _chosen(table, name)
        at = choose_coords(table, [position], [])
        if len(at) != 2:
            along = listing([table.names[axis] for axis in at])
            raise InputError(f"'{table.names[position]}' varies along {along}: give one layer on two coordinates")
        table.check_dimensions(at, [position])
        reference = table.reference(at)
        layer = table.open_layer(position, at) or _from_rows(table, at, position)
        if table.raster and table.raster[2] == (1, 0, 0, 0, 1, 0):
            raise InputError("it is not georeferenced, so no place can be found on it")
        search = affine_search(*table.raster) if table.raster else centre_search(layer.centres, reference.degrees)
        yield _Grid(layer, search, reference)


def _chosen(table: Table, name: str | None) -> int:
    """Return the layer of that name, or else the only one. A mask is a raster's first band."""
    numbers = [at for at, kind in enumerate(table.kinds) if kind == NUMBER and at not in table.auxiliary]
    if len(found := matches(name or "mask", [table.names[at] for at in numbers])) == 1:
        return numbers[found[0]]
    coords = choose_coords(table, [], [])
    layers = [at for at in numbers if at not in coords]
    layers = [at for at in layers if at in table.layers(coords[:2])] or layers
    if len(layers) == 1 or (layers and table.raster and name is None):
        return layers[0]
    what = "bands" if table.raster else "variables"
    way_out = "name the covariate as one of them" if name else "keep one of them, or call it mask"
    raise InputError(f"it has the {what} {listing([table.names[at] for at in layers])}: {way_out}")


def _from_rows(table: Table, at: list[int], position: int) -> Layer:
    """Take a table with a row for each cell, such as an HDF5 file's layers or XYZ text."""
    pieces = [np.column_stack([as_floats(one, "it") for one in own]) for own, _ in table.load([*at, position], WHOLE)]
    rows = np.concatenate(pieces)
    if not (mesh := as_mesh(rows[:, :2])):
        raise InputError("it is no raster, and its rows do not fill a grid")
    (east, north), order = mesh
    return Layer(rows[order, 2].reshape(len(north), len(east)).__getitem__, True, [east[None], north[:, None]])
