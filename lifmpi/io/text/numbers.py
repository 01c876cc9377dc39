"""Cells of text as numbers or dates, however the numbers are spelt."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from lifmpi.data.columns.arrays import cell_text
from lifmpi.data.columns.censoring import advice, is_censored
from lifmpi.data.columns.points import WKT_POINT, from_wkt
from lifmpi.io.table import DATE, NUMBER, TEXT, Parser, Where
from lifmpi.io.text.dates import Dates, is_date
from lifmpi.system.errors import InputError

MISSING = frozenset(
    spelling
    for word in ("", "NA", "N/A", "NaN", "-NaN", "Null", "None", "#N/A", "#NA", "<NA>", "NaT", "\\N", ".", "-", "--")
    for spelling in (word, word.lower(), word.upper())
)

# By decimal mark. Thousands may be set off by the other mark, a space or an apostrophe.
_NUMBERS = {
    mark: re.compile(
        rf"[-+−]?(?:(?:\d++(?:[{mark}]\d*+)?|[{mark}]\d+)(?:[ed][-+−]?\d+)?|inf|infinity"
        rf"|[1-9]\d{{0,2}}(?P<group>[{other} '’\xa0\u202f\u2009])(?:\d\d(?P=group))*+\d{{3}}(?:(?P=group)\d{{3}})*"
        rf"(?:[{mark}]\d*)?)",
        re.IGNORECASE | re.ASCII,
    )
    for mark, other in (".,", ",.")
}
_TO_PLAIN = {mark: str.maketrans(f"{mark}−dD", ".-ee", f"{other} '’\xa0\u202f\u2009") for mark, other in (".,", ",.")}


class NotANumber(InputError):
    """A cell among numbers holds other text."""


def kind_of(cell: str) -> str:
    """Return NUMBER, DATE or TEXT for a stripped cell, or "" for a missing value. POINT (1 2) is a NUMBER."""
    if cell in MISSING:
        return ""
    if _NUMBERS["."].fullmatch(cell) or _NUMBERS[","].fullmatch(cell) or WKT_POINT.fullmatch(cell):
        return NUMBER
    return DATE if is_date(cell) else TEXT


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """Return the decimal marks that some cell proves to be in use: "1,5" does, but "1,500" does not."""
    fitting = ([mark for mark, pattern in _NUMBERS.items() if pattern.fullmatch(cell)] for cell in cells)
    return {marks[0] for marks in fitting if len(marks) == 1}


def may_be_thousands(cells: Sequence[str]) -> bool:
    """Say whether a column is like 963 and 1.120: whole numbers of up to three digits, and others with one group."""
    grouped = [abs(float(cell)) for cell in cells if re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", cell)]
    small = [abs(float(cell)) for cell in cells if re.fullmatch(r"-?\d{1,3}", cell)]
    only_those = len(grouped) + len(small) == sum(cell not in MISSING for cell in cells)
    # Among true decimals, the whole numbers would be of the same size as the rest.
    return bool(only_those and grouped and small and np.median(small) > 10 * np.median(grouped))


def is_plain(cell: str, mark: str) -> bool:
    """Say whether a cell is missing, or a number with this decimal mark and no thousands separators."""
    match = _NUMBERS[mark].fullmatch(cell)
    return cell in MISSING or (match is not None and not match["group"])


def plain_number(cell: str) -> float:
    """Return a missing value as NaN and a number with a decimal point as itself; otherwise raise ValueError."""
    if cell in MISSING:
        return np.nan
    if "_" in cell:  # float() takes the label 1_2 for twelve
        raise ValueError(cell)
    return float(cell)


def parse_column(cells: Sequence[str], mark: str, where: Where, dates: Dates | None = None) -> np.ndarray:
    """Return stripped cells as float64 or datetime64, with NaN or NaT where they are missing; or points as (n, 3).

    `mark` is the decimal mark that the rest of the file shows, or "". `where` describes a cell's place for messages.
    """
    if mark != ",":
        try:
            return np.fromiter(map(plain_number, cells), float, len(cells))
        except ValueError:
            pass
    present = [position for position, cell in enumerate(cells) if cell not in MISSING]
    known = [cells[position] for position in present]

    def where_known(position: int) -> str:
        return where(present[position])

    if known and kind_of(known[0]) == DATE:
        column = np.full(len(cells), "NaT", dtype="datetime64[us]")
        column[present] = (dates or Dates())(known, where_known)
    elif known and WKT_POINT.fullmatch(known[0]):
        column = np.full((len(cells), 3), np.nan)
        column[present] = from_wkt(known, where_known)
    else:
        to_plain = _TO_PLAIN[_column_mark(known, mark, where_known)]
        column = np.full(len(cells), np.nan)
        column[present] = [float(cell.translate(to_plain)) for cell in known]
    return column


def parse_objects(column: Any, name: str, row_word: str = "row", parser: Parser | None = None) -> np.ndarray:
    """Return a column of a binary file as it is, unless it holds text, which is parsed."""
    if isinstance(column, np.ndarray) and column.dtype.kind not in "OSU":
        return column
    cells = [cell_text(cell) for cell in column]
    return (parser or parse_column)(cells, "", lambda row: f"{row_word} {row + 1}, column '{name}'")


def _column_mark(cells: Sequence[str], file_mark: str, where: Where) -> str:
    """Return the decimal mark that suits all cells, or refuse the first cell that suits neither."""
    first_failures = {
        mark: next((position for position, cell in enumerate(cells) if not pattern.fullmatch(cell)), len(cells))
        for mark, pattern in _NUMBERS.items()
    }
    fitting = [mark for mark, position in first_failures.items() if position == len(cells)]
    if not fitting:
        position = max(first_failures.values())
        cell = cells[position]
        if is_censored(cell):
            raise InputError(f"{where(position)}: {cell!r:.60} is not a number, but {advice(cell)}")
        if any(pattern.fullmatch(cell) for pattern in _NUMBERS.values()):
            raise InputError(f"{where(position)}: '{cell}' has another decimal mark than the numbers above it")
        raise NotANumber(f"{where(position)}: {cell!r:.60} is not a number. Correct it, or leave the cell empty")
    if len(fitting) == 1:
        return fitting[0]
    marked = [position for position, cell in enumerate(cells) if "," in cell or "." in cell]
    if not marked:
        return "."
    cell = cells[marked[0]]
    # Beside decimal commas, a whole column like 52.123 is as likely to come from a GPS as to be in thousands.
    if ("," in cell and not file_mark) or ("." in cell and file_mark == "," and len(marked) == len(cells)):
        raise InputError(
            f"{where(marked[0])}: '{cell}' is ambiguous: the mark may set off decimals or thousands. "
            "Save the file with decimal points and without thousands separators"
        )
    return file_mark or "."
