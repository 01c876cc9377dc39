"""Regular grids as NetCDF and GeoTIFF, placed so that xarray and GDAL find them."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lifmpi.data.reference import WGS84
from lifmpi.io.grid_mapping import from_wkt
from lifmpi.io.lattice import cell_size
from lifmpi.runtime.errors import InputError


@dataclass(frozen=True)
class Grid:
    """Layers of shape (ny, nx) at ascending cell centres."""

    x: np.ndarray
    y: np.ndarray
    layers: Mapping[str, np.ndarray]
    coord_names: Sequence[str]
    lonlat: bool
    crs: str
    transform: tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        if any(np.shape(layer) != (len(self.y), len(self.x)) for layer in self.layers.values()):
            raise ValueError(f"every layer must have shape {(len(self.y), len(self.x))}")
        if not all((np.diff(axis) > 0).all() for axis in (self.x, self.y)):
            raise InputError("a grid's coordinates must ascend, so it must have some extent along both")

    @property
    def wkt(self) -> str:
        return self.crs or (WGS84 if self.lonlat else "")


def write_netcdf(path: Path, grid: Grid, attributes: Mapping[str, Any]) -> None:
    """Write NetCDF-4 by the CF conventions."""
    import h5netcdf

    taken = {"crs"}
    x_name, y_name, *layer_names = (_netcdf_name(name, taken) for name in (*grid.coord_names, *grid.layers))
    mapping, (x_meaning, y_meaning) = from_wkt(grid.wkt)
    with h5netcdf.File(path, "w", locking=False) as file:  # see hdf5.py

        def add(name: str, dimensions: tuple[str, ...], data: Any, about: Mapping[str, Any], **options: Any) -> None:
            variable = file.create_variable(name, dimensions, data=data, **options)
            # Fixed-length text is NetCDF's classic character type, which every reader understands.
            for key, value in about.items():
                variable.attrs[key] = np.bytes_(_ascii(value)) if isinstance(value, str) else value

        file.attrs.update({**attributes, "Conventions": np.bytes_(b"CF-1.8")})
        file.dimensions = {y_name: len(grid.y), x_name: len(grid.x)}
        add(x_name, (x_name,), grid.x, x_meaning)
        add(y_name, (y_name,), grid.y, y_meaning)
        placing = {"grid_mapping": "crs"} if grid.wkt else {}
        if grid.wkt:
            add("crs", (), np.int32(0), mapping)
        for name, layer in zip(layer_names, grid.layers.values(), strict=True):
            add(name, (y_name, x_name), np.asarray(layer, float), placing, fillvalue=np.nan)


def write_geotiff(path: Path, grid: Grid, attributes: Mapping[str, Any]) -> None:
    """Write one float64 band per layer, north up unless the grid has a transform of its own."""
    import rasterio

    width, height = cell_size(grid.x), cell_size(grid.y)
    north_up = (width, 0, grid.x[0] - width / 2, 0, -height, grid.y[-1] + height / 2)
    transform = rasterio.Affine(*(grid.transform or north_up))
    shape = {"width": len(grid.x), "height": len(grid.y), "count": len(grid.layers), "dtype": "float64"}
    # Through memory, because GDAL only logs a write that fails as the file is closed.
    with rasterio.MemoryFile() as memory:
        with memory.open(
            driver="GTiff", crs=grid.wkt or None, transform=transform, nodata=np.nan, interleave="band", **shape
        ) as raster:
            raster.update_tags(**attributes)
            for band, (name, layer) in enumerate(grid.layers.items(), start=1):
                raster.write(np.asarray(layer, float)[::-1], band)
                raster.set_band_description(band, name)
        path.write_bytes(memory.getbuffer())


def _ascii(text: str) -> bytes:
    """Some readers fail on a degree sign or an accent, which stand only in a system's remarks and names."""
    return unicodedata.normalize("NFKD", text).encode("ascii", "ignore")


def _netcdf_name(name: str, taken: set[str]) -> str:
    legal = re.sub(r"^\W|[/\x00-\x1f]", "_", name.strip()) or "_"
    while legal in taken:
        legal += "_"
    taken.add(legal)
    return legal
