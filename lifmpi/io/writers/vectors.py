"""Shapes with attributes and results, as a table or a vector file. An attribute comes out as it went in.

An attribute is an array of numbers, or else of Python's own objects, with None for what is missing.
"""

import csv
import io
import json
import sys
import warnings
from collections.abc import Iterable, Mapping
from datetime import date, datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from lifmpi.io.writers.atomic import replacing
from lifmpi.io.writers.csv_text import guarded
from lifmpi.system.extras import require

DRIVERS = {".gpkg": "GPKG", ".geojson": "GeoJSON"}
SUFFIXES = (".csv", *DRIVERS)
_IN_UTC = 100  # GDAL's code for that zone. Each step from it is a quarter of an hour, and 0 is no zone


def as_objects(cells: Iterable[Any]) -> np.ndarray:
    return np.fromiter((one.tolist() if isinstance(one, np.generic | np.ndarray) else one for one in cells), object)


def write_features(path: str | None, shapes: np.ndarray, columns: Mapping[str, np.ndarray], crs: str) -> None:
    """Write shapely geometries with their columns. CSV, which is printed if there is no path, has the columns alone."""
    if path is None:
        sys.stdout.write(_as_csv(columns))
        return
    driver = DRIVERS.get(Path(path).suffix.lower())
    data = _as_layer(Path(path).stem, driver, shapes, columns, crs) if driver else _as_csv(columns).encode()
    with replacing(path) as temporary:
        temporary.write_bytes(data)


def _as_layer(name: str, driver: str, shapes: np.ndarray, columns: Mapping[str, np.ndarray], crs: str) -> bytes:
    shapely, buffer, taken = require("shapely", "vector", "writing shapes"), io.BytesIO(), set[str]()
    names = [_unique_name(name, taken) if driver == "GPKG" else name for name in columns]
    fields, gaps, zones = zip(*map(_as_field, columns.values()), strict=True)
    kinds = set(shapely.get_type_id(shapes).tolist()) - {-1}
    # A GeoPackage keeps its own numbering and its shapes in columns, which no attribute may be mistaken for.
    reserved = (
        {"FID": _unique_name("fid", taken), "GEOMETRY_NAME": _unique_name("geom", taken)} if driver == "GPKG" else {}
    )
    with warnings.catch_warnings(action="ignore"):
        require("pyogrio", "vector", "writing shapes").raw.write(
            buffer,
            shapely.to_wkb(shapes),
            fields,
            names,
            field_mask=gaps,
            layer=name,
            driver=driver,
            geometry_type="Point" if kinds == {0} else "Polygon" if kinds == {3} else "Unknown",
            crs=crs or None,
            layer_options=reserved,
            gdal_tz_offsets={name: own for name, own in zip(names, zones, strict=True) if own is not None},
        )
    return buffer.getvalue()


def _unique_name(name: str, taken: set[str]) -> str:
    """Return a name that SQLite, which ignores letter case, tells from those `taken`."""
    while name.lower() in taken:
        name += "_"
    taken.add(name.lower())
    return name


def _as_field(column: np.ndarray) -> tuple[np.ndarray, np.ndarray | None, np.ndarray | None]:
    """Return the values in a type that GDAL knows, where they are missing, and the zones of times."""
    if column.dtype.kind in "biuf":
        return np.ascontiguousarray(column), None, None
    cells = as_objects(column)
    gaps, kinds = np.array([one is None for one in cells]), {type(one) for one in cells if one is not None}
    if kinds in ({bool}, {float}, {int, float}) or (kinds == {int} and max(map(abs, cells[~gaps])) < 2**63):
        dtype = bool if kinds == {bool} else np.int64 if kinds == {int} else float
        return np.array(np.where(gaps, 0, cells), dtype), gaps, None
    if kinds == {date}:
        return cells.astype("datetime64[D]"), None, None
    if kinds and all(issubclass(kind, datetime) for kind in kinds):
        zones = [_IN_UTC + one.utcoffset() // timedelta(minutes=15) if one and one.tzinfo else 0 for one in cells]
        return np.array([one and one.replace(tzinfo=None) for one in cells], "datetime64[ms]"), None, np.array(zones)
    return as_objects(None if one is None else _as_text(one) for one in cells), None, None


def _as_text(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    if isinstance(value, list | tuple | dict):
        return json.dumps(value, ensure_ascii=False, default=str)
    if isinstance(value, bytes):
        return value.hex()
    return value.isoformat().replace("+00:00", "Z") if isinstance(value, date) else str(value)


def _as_csv(columns: Mapping[str, np.ndarray]) -> str:
    def cell(value: Any) -> str:
        return "" if value is None or value != value else guarded(value) if isinstance(value, str) else _as_text(value)

    text = io.StringIO()
    rows = zip(*columns.values(), strict=True)
    csv.writer(text, lineterminator="\n").writerows(map(cell, row) for row in (columns, *rows))
    return text.getvalue()
