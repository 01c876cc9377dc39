"""Polygons: as a mask, and as the areas of block kriging, with their attributes in the output."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lifmpi.data.reference import Reference, in_system, within_degree_range
from lifmpi.io import rules
from lifmpi.io.errors import naming, reading_errors
from lifmpi.io.gis.attributes import attribute_of, read_features
from lifmpi.io.gis.date_line import without_jump
from lifmpi.io.writers.vectors import write_features
from lifmpi.system.errors import InputError
from lifmpi.system.extras import require

_SUBDIVISIONS = 4  # along each side of the square that a point stands for, to follow the polygon's edge
_MAX_FINE_POINTS = 1 << 21  # in a part's bounding box, which bounds the memory for a long, thin part
_POLYGON_TYPES = -1, 3, 6  # shapely's codes for a missing shape, a polygon and a multipolygon


@dataclass(frozen=True)
class Polygons:
    shapes: np.ndarray  # shapely geometries, with None where one is missing
    reference: Reference
    attributes: dict[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def of(cls, source: Any, are_degrees: bool = False, crs: Any = None) -> "Polygons":
        """Take a path, a GeoSeries or GeoDataFrame, or shapely's own shapes.

        If they declare no system, they are in `crs`, or else in the fit's, whose coordinates may be degrees.
        """
        if isinstance(source, str | os.PathLike):
            with naming(source), reading_errors():
                return _read(os.path.abspath(os.path.expanduser(source)))._checked(are_degrees, crs)
        shapes = np.atleast_1d(np.array(getattr(source, "geometry", source), dtype=object))
        names = [name for name in getattr(source, "columns", ()) if name != source.geometry.name]
        attributes = {str(name): attribute_of(source[name]) for name in names}
        return cls(shapes, Reference.parsed(getattr(source, "crs", None)), attributes)._checked(are_degrees, crs)

    def run(self, rows: range) -> "Polygons":
        own = slice(rows.start, rows.stop)
        return Polygons(self.shapes[own], self.reference, {name: one[own] for name, one in self.attributes.items()})

    def repeated(self, count: int) -> "Polygons":
        attributes = {name: one.repeat(count) for name, one in self.attributes.items()}
        return Polygons(self.shapes.repeat(count), self.reference, attributes)

    def contains(self, coords: np.ndarray, reference: Reference) -> np.ndarray:
        """Mark the locations that lie in any of the polygons."""
        shapely, (x, y) = _shapely(), in_system(coords, reference, self.reference.crs).T
        shapely.prepare(union := shapely.union_all(self.shapes))
        turns = (0, -360, 360) if self.reference.degrees else (0,)
        return np.logical_or.reduce([shapely.intersects_xy(union, x + turn, y) for turn in turns])

    def outlines(self, reference: Reference) -> list[list[np.ndarray]]:
        """Return each polygon's rings, in the system and axis order of `reference`. Holes run the other way round."""
        shapely, order = _shapely(), -1 if reference.swapped else 1
        shapes = shapely.transform(self.shapes, lambda xy: in_system(xy, self.reference, reference.system)[:, ::order])
        rings = (shapely.get_rings(shapely.get_parts(shapely.get_parts(one))) for one in shapely.normalize(shapes))
        return [[shapely.get_coordinates(ring) for ring in own] for own in rings]

    def discretised(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return each polygon's quadrature points, east first, and their weights, which are shares of its area."""
        return [_discretised(shape, self.reference.degrees) for shape in self.shapes]

    def write(self, path: str | None, results: Mapping[str, np.ndarray], crs: str) -> None:
        """Write the attributes and then the results. `crs` is for polygons that declare none."""
        taken = {name.lower() for name in results}
        columns = {f"{name}_given" if name.lower() in taken else name: one for name, one in self.attributes.items()}
        columns = (columns or {"polygon": np.arange(1, len(self.shapes) + 1)}) | dict(results)
        write_features(path, self.shapes, columns, self.reference.crs or crs)

    def _checked(self, are_degrees: bool, crs: Any) -> "Polygons":
        shapely = _shapely()
        if self.shapes.ndim != 1 or not shapely.is_valid_input(self.shapes).all():
            raise InputError("polygons must be a file's name, a GeoSeries or GeoDataFrame, or shapes from shapely")
        for at in np.flatnonzero(~np.isin(shapely.get_type_id(self.shapes), _POLYGON_TYPES))[:1]:
            raise InputError(f"feature {at + 1} is a {self.shapes[at].geom_type}, not a polygon")
        shapes, reference, bounds = self.shapes.copy(), self.reference, shapely.bounds(self.shapes)
        fits_degrees = within_degree_range(bounds.reshape(-1, 2))
        if reference.degrees and not fits_degrees:
            reference = Reference()
        reference = reference.declared(crs, "--at-crs")
        if are_degrees and fits_degrees and not reference.crs:
            reference = Reference(degrees=True)
        for at in np.flatnonzero((bounds[:, 2] - bounds[:, 0] > 180) & reference.degrees):
            shapes[at] = without_jump(shapes[at])
        shapes = shapely.make_valid(shapes)
        if not (shapely.area(shapes) > 0).any():
            raise InputError("there is no polygon with any area")
        return Polygons(shapes, reference, self.attributes)


def _shapely() -> Any:
    return require("shapely", "vector", "working with polygons")


def _read(path: str) -> Polygons:
    pyogrio = require("pyogrio", "vector", "reading polygons")
    os.stat(path)  # for the system's own error if the file is missing
    with warnings.catch_warnings(action="ignore"):
        layers = [(name, shape) for name, shape in pyogrio.list_layers(path).tolist() if shape]
        found = [name for name, shape in layers if "Polygon" in shape] or [name for name, _ in layers]
        if len(found) != 1:
            raise InputError(f"it must have one layer of polygons, but it has {len(found)}")
        crs, shapes, attributes = read_features(path, found[0])
    return Polygons(_shapely().from_wkb(shapes), Reference.parsed(crs), attributes)


def _discretised(shape: Any, degrees: bool) -> tuple[np.ndarray, np.ndarray]:
    """Fill the polygon with a fine grid, and merge its points into the centroid of each square of a coarse one."""
    shapely = _shapely()
    if shape is None or not shape.area:
        return np.full((1, 2), np.nan), np.ones(1)
    side, places, shares = np.sqrt(shape.area / rules.POINTS_PER_POLYGON), [], []
    for part in (part for part in shapely.get_parts(shapely.get_parts(shape)) if part.area):
        low, high = np.reshape(part.bounds, (2, 2))
        counts = np.ceil((high - low) / max(side / _SUBDIVISIONS, np.sqrt(np.prod(high - low) / _MAX_FINE_POINTS)))
        cells = np.indices(np.minimum(counts, _MAX_FINE_POINTS).astype(int)).reshape(2, -1).T
        fine = low + (cells + 0.5) * (high - low) / (cells[-1] + 1)
        shapely.prepare(part)
        fine = fine[shapely.contains_xy(part, *fine.T)]
        fine = fine if len(fine) else shapely.get_coordinates(part.representative_point())
        places.append(fine)
        shares.append(np.full(len(fine), part.area / len(fine)))
    fine, weights = np.concatenate(places), np.concatenate(shares)
    weights *= np.cos(np.radians(fine[:, 1])) if degrees else 1
    while True:  # a thin shape crosses far more squares than its area fills
        across, up = np.floor((fine - fine.min(axis=0)) / side + 0.5 / _SUBDIVISIONS).astype(np.int64).T
        squares, of_point = np.unique((across << 32) + up, return_inverse=True)
        if len(squares) <= 2 * rules.POINTS_PER_POLYGON:
            break
        side *= 1.5
    totals = np.bincount(of_point, weights)
    return np.column_stack([np.bincount(of_point, weights * one) / totals for one in fine.T]), totals / totals.sum()
