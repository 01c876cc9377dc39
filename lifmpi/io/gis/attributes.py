"""The attributes of polygons, read so that they can be written out unchanged.

An attribute is an array of numbers, or else of Python's own objects, with None for what is missing.
"""

from datetime import date, datetime
from typing import Any

import numpy as np

from lifmpi.io.writers.vectors import as_objects
from lifmpi.system.extras import require


def attribute_of(series: Any) -> np.ndarray:
    """Return a pandas column as an attribute."""
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "biuf":
        return series.to_numpy()
    return as_objects(None if is_gap else one for one, is_gap in zip(series.array, series.isna(), strict=True))


def read_features(path: str, layer: str) -> tuple[Any, np.ndarray, dict[str, np.ndarray]]:
    """Return the reference system, the shapes as WKB, and the attributes."""
    read = require("pyogrio", "vector", "reading polygons").raw.read
    meta, _, shapes, fields = read(path, layer=layer, force_2d=True, datetime_as_string=True, DATE_AS_STRING="YES")
    attributes = {}
    for name, kind, column in zip(meta["fields"], map(str, meta["dtypes"]), fields, strict=True):
        if kind.startswith(("int", "bool")) and column.dtype.kind == "f":  # pyogrio makes floats of them beside a null
            is_known = ~np.isnan(column)
            if (np.abs(column) >= 2**53).any():  # these have been rounded, so read the field again without its nulls
                quoted = '"' + name.replace('"', '""') + '"'
                known = read(path, layer=layer, columns=[name], where=f"{quoted} IS NOT NULL")[3][0]
            else:
                known = column[is_known].astype(kind)
            column = np.full(len(column), None)
            column[is_known] = as_objects(known)
        elif kind.startswith("datetime") and column.dtype.kind == "O":
            parse = date.fromisoformat if kind.endswith("[D]") else datetime.fromisoformat
            column = as_objects(cell and parse(cell.replace("/", "-")) for cell in column)
        attributes[name] = column if column.dtype.kind in "biuf" else as_objects(column)
    return meta["crs"], shapes, attributes
