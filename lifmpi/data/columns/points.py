"""Point geometries as coordinates: well-known binary (WKB), well-known text (WKT), and geopandas' series.

shapely is not used to parse them. WKT in a CSV file needs no extra, and GEOS crashes on deeply nested WKB.
"""

import re
import struct
import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from lifmpi.data.columns.arrays import named_columns
from lifmpi.data.reference import Reference
from lifmpi.data.times.units import units_of
from lifmpi.data.times.zones import zone_of
from lifmpi.system.errors import InputError

WKT_POINT = re.compile(
    r"(?:SRID=(?P<srid>\d+);\s*)?(?:MULTI)?POINT\s*+(?P<axes>ZM|Z|M)?\s*+(?:EMPTY|\([\s(]*+(?P<numbers>[^()]*+)[\s)]*\))",
    re.IGNORECASE,
)

_NOWHERE = (np.nan, np.nan, np.nan)
_SHAPES = {2: "a line", 3: "a polygon", 4: "several points", 5: "several lines", 6: "several polygons"}
_WAY_OUT = "Give one point for each row, such as its centroid"


def from_wkb(cells: Sequence[bytes | None], where: Callable[[int], str]) -> np.ndarray:
    """Return x, y and z of each point, with NaN for what is missing. `where` describes a row's place for messages."""
    # Usually every cell is a little-endian 2-D point: a byte for the order, four for the type, and two doubles.
    if all(cell is not None and len(cell) == 21 and cell[:2] == b"\1\1" for cell in cells):
        flat = np.frombuffer(b"".join(cells), dtype=[("head", "V5"), ("xy", "<f8", 2)])["xy"]  # type: ignore[arg-type]
        return np.column_stack([flat, np.full(len(flat), np.nan)])
    points = np.empty((len(cells), 3))
    for row, cell in enumerate(cells):
        try:
            points[row] = _wkb_point(cell) if cell else _NOWHERE
        except struct.error:
            raise InputError(f"{where(row)} is a damaged geometry") from None
        except ValueError as shape:
            raise InputError(f"{where(row)} is {shape}, not a point. {_WAY_OUT}") from None
    return points


def from_wkt(cells: Sequence[str], where: Callable[[int], str]) -> np.ndarray:
    """Return x, y and z of cells such as POINT (1 2), with NaN for what is missing."""
    points, systems = np.full((len(cells), 3), np.nan), set()
    for row, cell in enumerate(cells):
        match = WKT_POINT.fullmatch(cell)
        try:
            numbers = [float(word) for word in (match["numbers"] or "nan nan").split()] if match else []
        except ValueError:
            numbers = []
        if not match or not 2 <= len(numbers) <= 4:
            raise InputError(f"{where(row)}: {cell!r:.60} is not a point like POINT (1.5 2). {_WAY_OUT}")
        systems.add(match["srid"])
        if len(systems - {None}) > 1:
            raise InputError(f"{where(row)}: its SRID differs from those above it. Convert all points to one system")
        numbers = numbers[: 2 if (match["axes"] or "").upper() == "M" else 3]
        points[row, : len(numbers)] = numbers
    return points


def is_geometry(data: Any) -> bool:
    """Say whether `data` is one of geopandas' series, frames or arrays."""
    return hasattr(type(data), "geom_type") and hasattr(data, "crs")


def coords_and_reference(coords: Any, dim: int = 2) -> tuple[Any, Reference]:
    """Return a caller's coordinates, with geometries turned into `dim` columns, and their CRS and time units."""
    if not is_geometry(coords):
        zones = [zone_of(column) for _, column in named_columns(coords) or [("", coords)]]
        return coords, Reference(time_units=units_of(coords), zone=max(zones))
    series, reference = getattr(coords, "geometry", coords), Reference.parsed(coords.crs)
    points = from_wkb(
        sys.modules["shapely"].to_wkb(np.asarray(series)).tolist(), lambda row: f"row {row + 1} of coords"
    )
    dim = 3 if dim == 3 and np.isfinite(points[:, 2]).any() else 2
    columns = dict(zip((*reference.names, "z"), points.T[:dim], strict=False))
    # The index is kept, so that values in another order are noticed.
    frame = sys.modules["pandas"].DataFrame(columns, index=getattr(series, "index", None))
    return frame, replace(reference, time_units=("",) * dim)


def _wkb_point(cell: bytes, is_inner: bool = False) -> tuple[float, ...]:
    """Return x, y and z of a point, or of a multipoint with one part. Raise ValueError naming any other shape."""
    order = ">" if cell[:1] == b"\0" else "<"
    (code,) = struct.unpack_from(f"{order}I", cell, 1)
    # ISO adds 1000 to the type for Z, 2000 for M and 3000 for both. PostGIS sets high bits for Z and for an SRID.
    axes, shape = divmod(code & 0xFFFF, 1000)
    start = 9 if code & 0x20000000 else 5
    if shape == 1 and (axes in (1, 3) or code & 0x80000000):
        return struct.unpack_from(f"{order}3d", cell, start)
    if shape == 1:
        return (*struct.unpack_from(f"{order}2d", cell, start), np.nan)
    (parts,) = struct.unpack_from(f"{order}I", cell, start)
    if not parts:
        return _NOWHERE
    if shape == 4 and parts == 1 and not is_inner:
        return _wkb_point(cell[start + 4 :], True)
    raise ValueError(_SHAPES.get(shape, "a compound shape"))
