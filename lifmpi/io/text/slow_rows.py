"""The slow parser of delimited text, which takes every form and names the line of a fault."""

import csv
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial

import numpy as np

from lifmpi.io.table import Parser
from lifmpi.io.text.header import Header, Row, is_comment
from lifmpi.io.text.numbers import parse_column
from lifmpi.system.errors import InputError

BLANKS = " "  # as a delimiter: any run of spaces and tabs


def decode(data: bytes) -> str:
    """Return the text. Only names and unused columns depend on the guess at a code page."""
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")


def split_rows(lines: Sequence[str], delimiter: str, first_line: int = 1) -> Iterator[Row]:
    """Yield the rows that are not blank."""
    if delimiter == BLANKS:
        lines = [line.replace("\t", " ").strip() for line in lines]
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    start = 0
    try:
        for cells in reader:
            if reader.line_num > start + 1:
                # Unless the quoting is exact, a stray quote has swallowed the rows below it.
                spanned = lines[start : reader.line_num]
                next(csv.reader(spanned, delimiter=delimiter, skipinitialspace=True, strict=True))
            if len(cells) > 1 or lines[start].strip(" \t\r\x1a"):
                yield first_line + start, [cell.strip() for cell in cells]
            start = reader.line_num
    except csv.Error as error:
        if "field limit" in str(error) and '"' not in lines[start]:
            raise InputError(
                f"line {first_line + start} has a cell of over {csv.field_size_limit():,} letters"
            ) from None
        raise InputError(f"line {first_line + start} has a quote that is not closed, or a stray line break") from None


def parse_rows(
    rows: Iterable[Row],
    header: Header,
    mark: str,
    chosen: Sequence[int],
    parsers: Mapping[int, Parser],
    row_word: str = "line",
) -> tuple[list[np.ndarray], np.ndarray]:
    """Return the chosen columns of the data rows, and the line of each row."""
    names, width = header.names, len(header.names)
    columns: list[list[str]] = [[] for _ in chosen]
    lines: list[int] = []
    for line, cells in rows:
        if is_comment(cells) and not header.is_label(cells):
            if header.may_be_label(cells):
                raise InputError(
                    f"{row_word} {line} is ambiguous: {cells[0]!r:.60} may be a label or start a comment. "
                    "Delete the sign to use the row, or the row to leave it out"
                )
            continue
        if cells[:width] == names:  # files joined end to end repeat their header
            continue
        if len(cells) < width:
            if not any(cells) or cells == ["```"]:  # a table copied from Markdown ends with its fence
                continue
            raise InputError(
                f"{row_word} {line} has too few fields, {len(cells)} of {width}: "
                f"it ends before column '{names[len(cells)]}'"
            )
        if len(cells) > width and any(cells[width:]):
            raise InputError(
                f"{row_word} {line} has too many fields, {len(cells)} for {width} columns: it goes on after column "
                f"'{names[-1]}'. Name every column, and quote cells that hold the separator"
            )
        lines.append(line)
        for column, position in zip(columns, chosen, strict=True):
            column.append(cells[position])

    def where(position: int, row: int) -> str:
        return f"{row_word} {lines[row]}, column '{names[position]}'"

    parsed = [
        parsers.get(i, parse_column)(cells, mark, partial(where, i)) for cells, i in zip(columns, chosen, strict=True)
    ]
    return parsed, np.array(lines, dtype=np.int64)
