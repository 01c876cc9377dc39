"""Excel workbooks, whose sheets have titles, headers and text as delimited files do."""

import math
import warnings
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import Any

from lifmpi.data.columns.classes import NumericCell
from lifmpi.io import rules
from lifmpi.io.columns.point_columns import with_wkt
from lifmpi.io.formats.input_file import InputFile
from lifmpi.io.table import TEXT, Chunk, Part, Table
from lifmpi.io.text.header import Header, Row, find_header
from lifmpi.io.text.slow_rows import parse_rows
from lifmpi.system.errors import InputError
from lifmpi.system.extras import require


def open_table(file: InputFile) -> Table:
    """Return the first visible sheet that holds a table of numbers. Formulas give their saved results."""
    openpyxl = require("openpyxl", "excel", "reading .xlsx")
    file.stack.enter_context(warnings.catch_warnings())
    warnings.filterwarnings("ignore", module="openpyxl")  # of styles and extensions that it does not keep
    book = openpyxl.load_workbook(file.stream, read_only=True, data_only=True)
    file.stack.callback(book.close)
    sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    found = None
    for sheet in sheets:
        rows = _rows(sheet)
        head = list(islice(rows, rules.HEAD_LINES))
        width = max((len(cells) for _, cells in head), default=0)
        if header := find_header([_padded(row, width) for row in head]):
            is_large = len(header.sample) > 4  # more than a cover sheet with a date on it
            if is_large or not found:
                found = sheet.title, _table(header, chain(head, rows))
            if is_large:
                break
    if not found:
        raise InputError("no sheet has rows of numbers")
    title, table = found
    if len(sheets) > 1:
        file.note(f"reading the sheet '{title}'")
    return table


def _table(header: Header, rows: Iterator[Row]) -> Table:
    def load(chosen: Sequence[int], part: Part) -> Iterator[Chunk]:
        # A cell cannot shift in a sheet, so remarks to the right of the table are harmless.
        width = len(header.names)
        data = (_padded((line, cells[:width]), width) for line, cells in rows if line >= header.first_line)
        yield parse_rows(data, header, header.decimal_mark(), chosen, part.parsers, "row")

    kinds = [kind or TEXT for kind in header.kinds]
    return with_wkt(Table(header.names, kinds, load, named=header.named), header.sample)


def _rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs declare a wrong size, which would cut the table short
    for line, values in enumerate(sheet.iter_rows(values_only=True), start=1):
        cells = [_as_text(value) for value in values]
        if any(cells):
            yield line, cells


def _as_text(value: Any) -> str:
    if isinstance(value, float) and math.isfinite(value):
        # 1.25 becomes 125e-2, so that only the numbers that are stored as text decide on the decimal mark.
        mantissa, _, exponent = repr(value).partition("e")
        whole, _, fraction = mantissa.partition(".")
        return NumericCell(f"{whole}{fraction}e{int(exponent or 0) - len(fraction)}")
    return "" if value is None else str(int(value) if isinstance(value, bool) else value).strip()


def _padded(row: Row, width: int) -> Row:
    return row[0], row[1] + [""] * (width - len(row[1]))
