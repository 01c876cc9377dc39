"""Polygons: as a mask, and as the areas of block kriging, with their attributes in the output."""

import csv
import io
import os
import sys
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from lifmpi.data.reference import Reference, in_system
from lifmpi.io.csv_output import guarded
from lifmpi.io.formats import naming, reading_errors
from lifmpi.io.replacing import replacing
from lifmpi.runtime.errors import InputError
from lifmpi.runtime.extras import require

DRIVERS = {".gpkg": "GPKG", ".geojson": "GeoJSON"}
SUFFIXES = (".csv", *DRIVERS)
_POINTS, _FINER, _MOST_TRIES = 400, 4, 1 << 21  # in a polygon; each stands for so many a side, which find its edge
_POLYGON_TYPES = -1, 3, 6  # missing, single and multiple


@dataclass(frozen=True)
class Polygons:
    shapes: np.ndarray  # of shapely's, with None where one is missing
    reference: Reference
    attributes: dict[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def of(cls, source: Any) -> "Polygons":
        """Take a path, a GeoSeries or GeoDataFrame, or shapely's own shapes."""
        if isinstance(source, str | os.PathLike):
            with naming(source), reading_errors():
                return _read(os.path.abspath(os.path.expanduser(source)))._checked()
        shapes = np.atleast_1d(np.array(getattr(source, "geometry", source), dtype=object))
        names = [name for name in getattr(source, "columns", ()) if name != source.geometry.name]
        attributes = {str(name): np.asarray(source[name]) for name in names}
        return cls(shapes, Reference.parsed(getattr(source, "crs", None)), attributes)._checked()

    def run(self, rows: range) -> "Polygons":
        own = slice(rows.start, rows.stop)
        return Polygons(self.shapes[own], self.reference, {name: one[own] for name, one in self.attributes.items()})

    def hold(self, coords: np.ndarray, reference: Reference) -> np.ndarray:
        """Say which places lie in any of them."""
        shapely, (x, y) = _shapely(), in_system(coords, reference, self.reference.crs).T
        shapely.prepare(union := shapely.union_all(self.shapes))
        turns = (0, -360, 360) if self.reference.degrees else (0,)
        return np.logical_or.reduce([shapely.intersects_xy(union, x + turn, y) for turn in turns])

    def outlines(self, reference: Reference) -> list[list[np.ndarray]]:
        """Return the rings of each, in that system and its order of axes. Holes run the other way round."""
        shapely, order = _shapely(), -1 if reference.swapped else 1
        shapes = shapely.transform(self.shapes, lambda xy: in_system(xy, self.reference, reference.system)[:, ::order])
        rings = (shapely.get_rings(shapely.get_parts(shapely.get_parts(one))) for one in shapely.normalize(shapes))
        return [[shapely.get_coordinates(ring) for ring in own] for own in rings]

    def discretised(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return for each some points, east first, and the shares of its area that they stand for."""
        return [_discretised(shape, self.reference.degrees) for shape in self.shapes]

    def _checked(self) -> "Polygons":
        shapely = _shapely()
        if self.shapes.ndim != 1 or not shapely.is_valid_input(self.shapes).all():
            raise InputError("polygons must be a file's name, a GeoSeries or GeoDataFrame, or shapes from shapely")
        for at in np.flatnonzero(~np.isin(shapely.get_type_id(self.shapes), _POLYGON_TYPES))[:1]:
            raise InputError(f"feature {at + 1} is a {self.shapes[at].geom_type}, not a polygon")
        shapes, reference = shapely.make_valid(self.shapes), self.reference
        if not (shapely.area(shapes) > 0).any():
            raise InputError("there is no polygon with any area")
        # GeoJSON is in degrees by definition, but many programs write projected coordinates into it without a word.
        if reference.degrees and (np.abs(shapely.total_bounds(shapes)) > (720, 90, 720, 90)).any():
            reference = Reference()
        return Polygons(shapes, reference, self.attributes)


def _shapely() -> Any:
    return require("shapely", "vector", "working with polygons")


def _read(path: str) -> Polygons:
    pyogrio = require("pyogrio", "vector", "reading polygons")
    os.stat(path)
    with warnings.catch_warnings(action="ignore"):
        layers = [(name, shape) for name, shape in pyogrio.list_layers(path).tolist() if shape]
        found = [name for name, shape in layers if "Polygon" in shape] or [name for name, _ in layers]
        if len(found) != 1:
            raise InputError(f"it must have one layer of polygons, but it has {len(found)}")
        meta, _, shapes, fields = pyogrio.raw.read(path, layer=found[0], force_2d=True)
    attributes = dict(zip(meta["fields"], fields, strict=True))
    return Polygons(_shapely().from_wkb(shapes), Reference.parsed(meta["crs"]), attributes)


def _discretised(shape: Any, degrees: bool) -> tuple[np.ndarray, np.ndarray]:
    shapely = _shapely()
    if shape is None or not shape.area:
        return np.full((1, 2), np.nan), np.ones(1)
    side, places, shares = np.sqrt(shape.area / _POINTS), [], []
    for part in (part for part in shapely.get_parts(shapely.get_parts(shape)) if part.area):
        low, high = np.reshape(part.bounds, (2, 2))
        counts = np.ceil((high - low) / max(side / _FINER, np.sqrt(np.prod(high - low) / _MOST_TRIES)))
        cells = np.indices(np.minimum(counts, _MOST_TRIES).astype(int)).reshape(2, -1).T
        fine = low + (cells + 0.5) * (high - low) / (cells[-1] + 1)
        shapely.prepare(part)
        fine = fine[shapely.contains_xy(part, *fine.T)]
        fine = fine if len(fine) else shapely.get_coordinates(part.representative_point())
        places.append(fine)
        shares.append(np.full(len(fine), part.area / len(fine)))
    fine, weights = np.concatenate(places), np.concatenate(shares)
    weights *= np.cos(np.radians(fine[:, 1])) if degrees else 1
    while True:  # a thin shape crosses far more squares than its area fills
        across, up = np.floor((fine - fine.min(axis=0)) / side + 0.5 / _FINER).astype(np.int64).T
        squares, of_point = np.unique((across << 32) + up, return_inverse=True)
        if len(squares) <= 2 * _POINTS:
            break
        side *= 1.5
    totals = np.bincount(of_point, weights)
    return np.column_stack([np.bincount(of_point, weights * one) / totals for one in fine.T]), totals / totals.sum()


def write_polygons(path: str | None, polygons: Polygons, results: Mapping[str, np.ndarray], crs: str) -> None:
    """Write the attributes and then the results. `crs` is for polygons that declare none."""
    taken = {name.lower() for name in results}
    columns = {name + "_given" * (name.lower() in taken): one for name, one in polygons.attributes.items()}
    columns = (columns or {"polygon": np.arange(1, len(polygons.shapes) + 1)}) | dict(results)
    if path is None:
        sys.stdout.write(_as_csv(columns))
        return
    with replacing(path) as temporary, warnings.catch_warnings(action="ignore"):
        if (suffix := Path(path).suffix.lower()) not in DRIVERS:
            temporary.write_bytes(_as_csv(columns).encode())
            return
        buffer, shapely = io.BytesIO(), _shapely()
        is_single = (shapely.get_type_id(polygons.shapes) <= 3).all()
        require("pyogrio", "vector", "writing polygons").raw.write(
            buffer,
            shapely.to_wkb(polygons.shapes),
            [*columns.values()],
            [*columns],
            layer=Path(path).stem,
            driver=DRIVERS[suffix],
            geometry_type="Polygon" if is_single else "Unknown",
            crs=polygons.reference.crs or crs or None,
        )
        temporary.write_bytes(buffer.getvalue())


def _as_csv(columns: Mapping[str, np.ndarray]) -> str:
    def cell(value: Any) -> Any:
        return "" if value is None or value != value else guarded(value) if isinstance(value, str) else value

    text = io.StringIO()
    rows = zip(*(one.tolist() for one in columns.values()), strict=True)
    csv.writer(text, lineterminator="\n").writerows(map(cell, row) for row in (columns, *rows))
    return text.getvalue()
