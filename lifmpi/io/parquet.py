"""Parquet files."""

from collections.abc import Sequence
from typing import Any, BinaryIO

import numpy as np

from lifmpi.io.cells import parse_column
from lifmpi.io.table import DATE, NUMBER, TEXT, Loaded, Table, require_room
from lifmpi.io.text_blocks import arrow_numbers
from lifmpi.runtime.extras import require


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
    from pyarrow import types

    stored = column.type
    if types.is_floating(stored) or types.is_integer(stored):
        letter = "f" if types.is_floating(stored) else "i" if types.is_signed_integer(stored) else "u"
        return arrow_numbers(column, f"{letter}{stored.byte_width}")
    if types.is_duration(stored):
        return arrow_numbers(column, f"m8[{stored.unit}]")
    if types.is_timestamp(stored):  # stored in UTC, whatever its zone
        return arrow_numbers(column, f"M8[{stored.unit}]")
    if types.is_boolean(stored):
        return arrow_numbers(column.cast("double"))
    cells = ["" if cell is None else str(cell).strip() for cell in column.to_pylist()]
    return parse_column(cells, "", lambda row: f"row {row + 1}, column '{name}'")
