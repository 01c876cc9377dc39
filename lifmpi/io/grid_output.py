"""Regular grids as NetCDF and GeoTIFF, placed so that xarray and GDAL find them."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lifmpi.runtime.errors import InputError

_WGS84 = (
    'GEOGCS["WGS 84",DATUM["WGS_1984",SPHEROID["WGS 84",6378137,298.257223563]],PRIMEM["Greenwich",0],'
    'UNIT["degree",0.0174532925199433],AUTHORITY["EPSG","4326"]]'
)


@dataclass(frozen=True)
class Grid:
    """Layers of shape (ny, nx) at ascending cell centres."""

    x: np.ndarray
    y: np.ndarray
    layers: Mapping[str, np.ndarray]
    coord_names: Sequence[str]
    lonlat: bool
    crs: str

    def __post_init__(self) -> None:
        if any(np.shape(layer) != (len(self.y), len(self.x)) for layer in self.layers.values()):
            raise ValueError(f"every layer must have shape {(len(self.y), len(self.x))}")
        if not all((np.diff(axis) > 0).all() for axis in (self.x, self.y)):
            raise InputError("a grid's coordinates must ascend, so it must have some extent along both")

    @property
    def wkt(self) -> str:
        return self.crs or (_WGS84 if self.lonlat else "")


def write_netcdf(path: Path, grid: Grid, attributes: Mapping[str, Any]) -> None:
    """Write NetCDF-4 by the CF conventions."""
    import h5netcdf

    taken = {"crs"}
    x_name, y_name, *layer_names = (_netcdf_name(name, taken) for name in (*grid.coord_names, *grid.layers))
    if grid.lonlat:
        x_meaning = {"standard_name": "longitude", "units": "degrees_east"}
        y_meaning = {"standard_name": "latitude", "units": "degrees_north"}
    else:
        x_meaning, y_meaning = ({"standard_name": f"projection_{axis}_coordinate"} for axis in "xy")
    with h5netcdf.File(path, "w") as file:

        def add(name: str, dimensions: tuple[str, ...], data: Any, texts: Mapping[str, str], **options: Any) -> None:
            variable = file.create_variable(name, dimensions, data=data, **options)
            # Fixed-length text is NetCDF's classic character type, which every reader understands.
            variable.attrs.update({key: np.bytes_(text.encode()) for key, text in texts.items()})

        file.attrs.update({**attributes, "Conventions": np.bytes_(b"CF-1.8")})
        file.dimensions = {y_name: len(grid.y), x_name: len(grid.x)}
        add(x_name, (x_name,), grid.x, {"axis": "X", **x_meaning})
        add(y_name, (y_name,), grid.y, {"axis": "Y", **y_meaning})
        placing = {"grid_mapping": "crs"} if grid.wkt else {}
        if grid.wkt:
            add("crs", (), np.int32(0), {"crs_wkt": grid.wkt, "spatial_ref": grid.wkt})
        for name, layer in zip(layer_names, grid.layers.values(), strict=True):
            add(name, (y_name, x_name), np.asarray(layer, float), placing, fillvalue=np.nan)


def write_geotiff(path: Path, grid: Grid, attributes: Mapping[str, Any]) -> None:
    """Write one float64 band per layer, north up."""
    import rasterio

    width, height = _cell_size(grid.x), _cell_size(grid.y)
    transform = rasterio.Affine(width, 0, grid.x[0] - width / 2, 0, -height, grid.y[-1] + height / 2)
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


def _cell_size(centres: np.ndarray) -> float:
    steps = np.diff(centres)
    if not steps.size or np.ptp(steps) > 1e-3 * steps[0]:
        raise InputError("a GeoTIFF needs at least two evenly spaced cells along each axis: write .nc or .csv")
    return float((centres[-1] - centres[0]) / steps.size)


def _netcdf_name(name: str, taken: set[str]) -> str:
    legal = re.sub(r"^\W|[/\x00-\x1f]", "_", name.strip()) or "_"
    while legal in taken:
        legal += "_"
    taken.add(legal)
    return legal
