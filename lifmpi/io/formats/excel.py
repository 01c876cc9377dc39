"""Excel workbooks, whose sheets have titles, headers and text as delimited files do."""

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from itertools import chain, islice
from typing import Any, BinaryIO

from lifmpi.data.columns.classes import Stored
from lifmpi.io.columns.point_columns import with_wkt
from lifmpi.io.table import TEXT, Loaded, Note, Part, Table
from lifmpi.io.text.header import Header, Row, find_header
from lifmpi.io.text.slow_rows import parse_rows
from lifmpi.system.errors import InputError
from lifmpi.system.extras import require

_HEAD_ROWS = 1000


def open_excel(stream: BinaryIO, stack: ExitStack, note: Note) -> Table:
    """Return the first visible sheet that holds a table of numbers. Formulas give their saved results."""
    openpyxl = require("openpyxl", "excel", "reading .xlsx")
    stack.enter_context(warnings.catch_warnings())
    warnings.filterwarnings("ignore", module="openpyxl")  # of styles and extensions that it does not keep
    book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
    stack.callback(book.close)
    sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    tables = []
    for sheet in sheets:
        rows = _rows(sheet)
        head = list(islice(rows, _HEAD_ROWS))
        width = max((len(cells) for _, cells in head), default=0)
        header = find_header([_padded(row, width) for row in head])
        if header:
            tables.append((len(header.sample) > 4, sheet.title, _table(header, chain(head, rows))))
            if tables[-1][0]:  # more than a cover sheet with a date on it
                break
    if not tables:
        raise InputError("no sheet has rows of numbers")
    _, title, table = max(tables, key=lambda found: found[0])
    if len(sheets) > 1:
        note(f"reading the sheet '{title}'")
    return table


def _table(header: Header, rows: Iterator[Row]) -> Table:
    def load(chosen: Sequence[int], part: Part) -> Iterator[Loaded]:
        # A cell cannot shift in a sheet, so remarks to the right of the table are harmless.
        width = len(header.names)
        data = (_padded((line, cells[:width]), width) for line, cells in rows if line >= header.first_line)
        yield parse_rows(data, header, header.decimal_mark(), chosen, part.parsers, "row")

    return with_wkt(
        Table(header.names, [kind or TEXT for kind in header.kinds], load, named=header.named), header.sample
    )


def _rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs declare a wrong size, which would cut the table short
    for line, values in enumerate(sheet.iter_rows(values_only=True), start=1):
        cells = [_spelt(value) for value in values]
        if any(cells):
            yield line, cells


def _spelt(value: Any) -> str:
    if isinstance(value, float) and math.isfinite(value):
        # With no decimal mark, so that only the numbers stored as text decide which mark they use.
        mantissa, _, exponent = repr(value).partition("e")
        whole, _, fraction = mantissa.partition(".")
        return Stored(f"{whole}{fraction}e{int(exponent or 0) - len(fraction)}")
    return "" if value is None else str(int(value) if isinstance(value, bool) else value).strip()


def _padded(row: Row, width: int) -> Row:
    return row[0], row[1] + [""] * (width - len(row[1]))
