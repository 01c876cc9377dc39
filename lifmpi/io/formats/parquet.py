"""Parquet files, and the points of GeoParquet."""

import io
import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, BinaryIO

import numpy as np

from lifmpi.data.columns.points import from_wkb
from lifmpi.data.reference import Reference
from lifmpi.data.times.zones import zone_named
from lifmpi.io.columns.point_columns import has_named_pair, with_points, with_wkt
from lifmpi.io.table import DATE, NUMBER, TEXT, Loaded, Parser, Part, Table, require_fit_memory
from lifmpi.io.text.fast_blocks import arrow_numbers
from lifmpi.io.text.labels import Labels
from lifmpi.io.text.numbers import parse_objects
from lifmpi.system.errors import InputError
from lifmpi.system.extras import optional, require

_SAMPLE_ROWS = 40
_ROWS_AT_ONCE = 1 << 16


def open_parquet(stream: BinaryIO) -> Table:
    """Return the table in a Parquet file."""
    parquet = require("pyarrow.parquet", "arrow", "reading Parquet")
    file = parquet.ParquetFile(stream, buffer_size=1 << 20, pre_buffer=False)
    names = file.schema_arrow.names
    geo = json.loads((file.schema_arrow.metadata or {}).get(b"geo", "{}"))
    geo = geo or _native_geometry(file.schema)
    geometry = geo.get("primary_column")

    kinds = [_kind(field.type) for field in file.schema_arrow]

    def has_text(chosen: Sequence[int]) -> bool:
        """What text means shows only in a whole column."""
        return any(kinds[position] == TEXT and names[position] != geometry for position in chosen)

    def load(chosen: Sequence[int], part: Part) -> Iterator[Loaded]:
        rows, wanted = part.of(file.metadata.num_rows), [names[position] for position in chosen]
        parsers = {names[position]: parser for position, parser in part.parsers.items() if position in chosen}
        require_fit_memory(len(rows), len(chosen), part)
        for start, table in [(0, file.read(columns=wanted))] if has_text(chosen) else _batches(file, wanted, rows):
            yield (
                [
                    _points(one, table[one], start) if one == geometry else _to_numpy(one, table[one], parsers.get(one))
                    for one in wanted
                ],
                None,
            )

    def length(chosen: Sequence[int]) -> int:
        return file.metadata.num_rows * (isinstance(stream, io.BufferedReader) and not has_text(chosen))

    zones = {at: zone_named(one.type.tz) for at, one in enumerate(file.schema_arrow) if getattr(one.type, "tz", None)}
    table = Table(names, kinds, load, reloads=True, length=length, zones=zones)
    if geometry in names:
        about = geo["columns"][geometry]
        has_z = any(shape.endswith(" Z") for shape in about.get("geometry_types", ()))
        if not about.get("geometry_types") and file.metadata.num_rows:
            first = next(file.iter_batches(_SAMPLE_ROWS, columns=[geometry]))[geometry]
            with suppress(InputError):
                has_z = bool(np.isfinite(_points("", first, 0)[:, 2]).any())
        # A file with columns for its coordinates can do without pyproj.
        paired = has_named_pair(names) and not optional("pyproj")
        reference = Reference.parsed(None if paired else about.get("crs", "OGC:CRS84"))
        return with_points(table, names.index(geometry), reference, has_z)
    texts = [field.name for field in file.schema_arrow if "string" in str(field.type)]
    if not texts or has_named_pair(names) or not file.metadata.num_rows:
        return table
    rows = next(file.iter_batches(_SAMPLE_ROWS, columns=texts)).to_pylist()
    return with_wkt(table, [[str(row.get(name, "")) for name in names] for row in rows])


def _native_geometry(schema: Any) -> dict[str, Any]:
    """Describe the first column of Parquet's own type Geometry or Geography as GeoParquet would."""
    for column in map(schema.column, range(len(schema))):
        if str(column.logical_type).startswith(("Geometry", "Geography")):
            crs = json.loads(column.logical_type.to_json()).get("crs") or "OGC:CRS84"
            crs = crs.replace("srid:", "EPSG:") if isinstance(crs, str) else crs
            return {"primary_column": column.name, "columns": {column.name: {"crs": None if crs == "EPSG:0" else crs}}}
    return {}


def _batches(file: Any, names: list[str], rows: range) -> Iterator[tuple[int, Any]]:
    """Yield these rows in small tables, each with its first row's place. Other row groups are not touched."""
    import pyarrow

    starts = np.cumsum([0, *(file.metadata.row_group(at).num_rows for at in range(file.num_row_groups))])
    groups = np.flatnonzero((starts[:-1] < rows.stop) & (starts[1:] > rows.start)).tolist()
    done = int(starts[groups[0]]) if groups else 0
    for batch in file.iter_batches(_ROWS_AT_ONCE, groups, names, use_threads=False) if groups else ():
        start, stop = max(done, rows.start), min(done + len(batch), rows.stop)
        if start < stop:
            yield start, pyarrow.Table.from_batches([batch.slice(start - done, stop - start)])
        done += len(batch)
        if done >= rows.stop:
            break
    pyarrow.default_memory_pool().release_unused()


def _points(name: str, column: Any, start: int) -> np.ndarray:
    cells = column.cast(getattr(column.type, "storage_type", column.type)).to_pylist()
    first = next((cell for cell in cells if cell is not None), b"")
    if isinstance(first, bytes):
        return from_wkb(cells, lambda row: f"row {start + row + 1} of '{name}'")
    if not isinstance(first, dict):
        raise InputError(f"'{name}' holds other shapes than points. Give one point for each row, such as its centroid")
    return np.array([[(cell or {}).get(axis) for axis in "xyz"] for cell in cells], dtype=float)


def _kind(arrow_type: Any) -> str:
    from pyarrow import types

    if types.is_timestamp(arrow_type) or types.is_date(arrow_type):
        return DATE
    numeric = (types.is_integer, types.is_floating, types.is_decimal, types.is_boolean, types.is_duration)
    return NUMBER if any(test(arrow_type) for test in numeric) else TEXT


def _to_numpy(name: str, column: Any, parser: Parser | None) -> np.ndarray:
    from pyarrow import types

    stored = column.type
    has_long_labels = isinstance(parser, Labels) and types.is_integer(stored) and column.null_count  # NaN rounds them
    if (types.is_floating(stored) or types.is_integer(stored)) and not has_long_labels:
        letter = "f" if types.is_floating(stored) else "i" if types.is_signed_integer(stored) else "u"
        return arrow_numbers(column, f"{letter}{stored.byte_width}")
    if types.is_duration(stored):
        return arrow_numbers(column, f"m8[{stored.unit}]")
    if types.is_timestamp(stored):  # stored in UTC, whatever its zone
        return arrow_numbers(column, f"M8[{stored.unit}]")
    if types.is_boolean(stored):
        return arrow_numbers(column.cast("double"))
    return parse_objects(column.to_pylist(), name, parser=parser)
