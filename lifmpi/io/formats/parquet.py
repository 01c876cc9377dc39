"""Parquet files, and the points of GeoParquet."""

import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from lifmpi.data.columns.points import from_wkb
from lifmpi.data.reference import Reference
from lifmpi.data.times.zones import zone_named
from lifmpi.io import rules
from lifmpi.io.arrow import arrow_numbers
from lifmpi.io.columns.point_columns import has_named_pair, with_points, with_wkt
from lifmpi.io.formats.input_file import InputFile
from lifmpi.io.table import DATE, NUMBER, TEXT, Chunk, Parser, Part, Table, require_table_memory
from lifmpi.io.text.labels import Labels
from lifmpi.io.text.numbers import parse_objects
from lifmpi.system.errors import InputError
from lifmpi.system.extras import optional, require

_ROWS_AT_ONCE = 1 << 16


def open_table(file: InputFile) -> Table:
    parquet = require("pyarrow.parquet", "arrow", "reading Parquet")
    reader = parquet.ParquetFile(file.stream, buffer_size=1 << 20, pre_buffer=False)
    schema, count = reader.schema_arrow, reader.metadata.num_rows
    names, kinds = schema.names, [_kind(field.type) for field in schema]
    geo = json.loads((schema.metadata or {}).get(b"geo", "{}")) or _native_geometry(reader.schema)
    geometry = geo.get("primary_column")

    def has_text(chosen: Sequence[int]) -> bool:
        """Text is read whole, since its decimal mark or order of day and month may show in any row."""
        return any(kinds[position] == TEXT and names[position] != geometry for position in chosen)

    def load(chosen: Sequence[int], part: Part) -> Iterator[Chunk]:
        def column(batch: Any, start: int, position: int) -> np.ndarray:
            if (name := names[position]) == geometry:
                return _points(name, batch[name], start)
            return _to_numpy(name, batch[name], part.parsers.get(position))

        rows, wanted = part.range_in(count), [names[position] for position in chosen]
        require_table_memory(len(rows), len(chosen), part)
        for start, batch in [(0, reader.read(columns=wanted))] if has_text(chosen) else _batches(reader, wanted, rows):
            yield [column(batch, start, position) for position in chosen], None

    def split_length(chosen: Sequence[int]) -> int:
        return count if file.is_on_disk and not has_text(chosen) else 0

    zones = {at: zone_named(field.type.tz) for at, field in enumerate(schema) if getattr(field.type, "tz", None)}
    table = Table(names, kinds, load, can_reload=True, split_length=split_length, zones=zones)
    if geometry and geometry in names:
        return _with_geometry(table, reader, geometry, geo["columns"][geometry])
    texts = [field.name for field in schema if "string" in str(field.type)]
    if not texts or has_named_pair(names) or not count:
        return table
    rows = next(reader.iter_batches(rules.SAMPLE_ROWS, columns=texts)).to_pylist()
    return with_wkt(table, [[str(row.get(name, "")) for name in names] for row in rows])


def _with_geometry(table: Table, reader: Any, name: str, metadata: dict[str, Any]) -> Table:
    has_z = any(shape.endswith(" Z") for shape in metadata.get("geometry_types", ()))
    if not metadata.get("geometry_types") and reader.metadata.num_rows:
        first = next(reader.iter_batches(rules.SAMPLE_ROWS, columns=[name]))[name]
        with suppress(InputError):
            has_z = bool(np.isfinite(_points("", first, 0)[:, 2]).any())
    # A file with columns for its coordinates can do without pyproj.
    skips_crs = has_named_pair(table.names) and not optional("pyproj")
    reference = Reference.parsed(None if skips_crs else metadata.get("crs", "OGC:CRS84"))
    return with_points(table, table.names.index(name), reference, has_z)


def _native_geometry(schema: Any) -> dict[str, Any]:
    """Describe the first column of Parquet's own type Geometry or Geography as GeoParquet would."""
    for column in map(schema.column, range(len(schema))):
        if str(column.logical_type).startswith(("Geometry", "Geography")):
            crs = json.loads(column.logical_type.to_json()).get("crs") or "OGC:CRS84"
            crs = crs.replace("srid:", "EPSG:") if isinstance(crs, str) else crs
            return {"primary_column": column.name, "columns": {column.name: {"crs": None if crs == "EPSG:0" else crs}}}
    return {}


def _batches(file: Any, names: list[str], rows: range) -> Iterator[tuple[int, Any]]:
    """Yield these rows in small tables, each with the index of its first row. Other row groups are not touched."""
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
    # Beside a null, integers would become floats, which round long labels.
    has_long_labels = isinstance(parser, Labels) and types.is_integer(stored) and column.null_count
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
