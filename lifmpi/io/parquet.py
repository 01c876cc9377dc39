"""Parquet files."""

from collections.abc import Sequence
from typing import Any, BinaryIO

import numpy as np

from lifmpi.extras import require
from lifmpi.io.cells import parse_column
from lifmpi.io.table import DATE, NUMBER, TEXT, Loaded, Table, require_room
from lifmpi.io.text_blocks import arrow_floats


def open_parquet(stream: BinaryIO) -> Table:
    """Return the table in a Parquet file."""
    file = require("pyarrow.parquet", "arrow", "reading Parquet").ParquetFile(stream)
    names = file.schema_arrow.names

    def load(chosen: Sequence[int]) -> Loaded:
        require_room(file.metadata.num_rows, len(chosen))
        wanted = [names[position] for position in chosen]
        table = file.read(columns=wanted)
        return [_to_numpy(name, table[name]) for name in wanted], None

    return Table(names, [_kind(field.type) for field in file.schema_arrow], load)


def _kind(arrow_type: Any) -> str:
    from pyarrow import types

    if types.is_timestamp(arrow_type) or types.is_date(arrow_type):
        return DATE
    numeric = (types.is_integer, types.is_floating, types.is_decimal, types.is_boolean, types.is_duration)
    return NUMBER if any(test(arrow_type) for test in numeric) else TEXT


def _to_numpy(name: str, column: Any) -> np.ndarray:
    if column.type == "double":
        return arrow_floats(column)
    if _kind(column.type) != TEXT:
        return column.to_numpy()
    cells = ["" if cell is None else str(cell).strip() for cell in column.to_pylist()]
    return parse_column(cells, "", lambda row: f"row {row + 1}, column '{name}'")
