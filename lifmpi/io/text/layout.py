"""The delimiter and the decimal mark of a text file, and which parser its first rows call for."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from lifmpi.data.columns.points import WKT_POINT
from lifmpi.io.errors import NoRows
from lifmpi.io.table import NUMBER, TEXT
from lifmpi.io.text.header import Header, Row, find_header
from lifmpi.io.text.numbers import MISSING, is_plain, may_be_thousands
from lifmpi.io.text.slow_rows import BLANKS, split_rows
from lifmpi.system.errors import InputError

_DELIMITERS = (",", "\t", ";", "|", BLANKS)
_ISO_DAY = re.compile(r"\d{4}-\d\d-\d\d")


@dataclass(frozen=True)
class Layout:
    header: Header
    delimiter: str
    mark: str  # the decimal mark, or "" if the first rows do not show one

    def check_thousands(self, chosen: Sequence[int]) -> None:
        """Between semicolons, which go with decimal commas, 1.120 beside 963 may mean 1120."""
        for position in chosen if not self.mark and self.delimiter == ";" else ():
            cells = [row[position] for row in self.header.sample]
            if may_be_thousands(cells):
                raise InputError(
                    f"column '{self.header.names[position]}': '{next(cell for cell in cells if '.' in cell)}' is "
                    "ambiguous: among whole numbers the point may set off thousands. Save the file without thousands "
                    "separators, or with commas between the columns"
                )

    def looks_plain(self, chosen: Sequence[int]) -> bool:
        """Say whether these columns begin with plain numbers, which the fast parsers can read."""
        is_regular = len(self.header.names) <= self.header.fields and not (self.mark == self.delimiter == ",")
        return is_regular and all(is_plain(row[i], self.mark or ".") for row in self.header.sample for i in chosen)

    def can_split(self, chosen: Sequence[int]) -> bool:
        """Say whether blocks can be parsed apart. Local dates and thousands separators need the whole column."""
        return self.looks_plain([position for position in chosen if not self._holds_words_or_iso_dates(position)])

    def _holds_words_or_iso_dates(self, position: int) -> bool:
        if position >= self.header.fields:
            return False
        cells = (row[position] for row in self.header.sample)
        return self.header.kinds[position] == TEXT or all(cell in MISSING or _ISO_DAY.match(cell) for cell in cells)


def find_layout(lines: list[str]) -> Layout:
    """Try each delimiter on the first lines of a file, and take the one that gives the most plausible table."""
    text = "".join(lines)
    if not text.strip():
        raise NoRows("it is empty")
    # A single column has no delimiter. It is split at blanks, unless those belong to cells like POINT (1 2).
    fallback = "," if any(WKT_POINT.fullmatch(line.strip(' "\r')) for line in lines[:5]) else BLANKS
    headers, faults = {}, []
    for delimiter in (one for one in _DELIMITERS if one in text or one == fallback):
        rows: list[Row] = []
        try:
            rows.extend(split_rows(lines, delimiter))
        except InputError as fault:  # may only be the wrong delimiter, or a cell cut at the end of the head
            faults.append(fault)
        if header := find_header(rows, spaced=delimiter == BLANKS):
            headers[delimiter] = header
    if not headers:
        refusal = NoRows if sum(bool(line.strip()) for line in lines) == 1 else InputError
        raise faults[0] if faults else refusal(f"it has no rows of numbers: it starts with {lines[0].strip()!r:.80}")
    delimiter, header = max(headers.items(), key=lambda item: item[1].plausibility)
    return Layout(header, delimiter, _decimal_mark(header, delimiter))


def _decimal_mark(header: Header, delimiter: str) -> str:
    mark = header.decimal_mark()
    if not mark and delimiter == ";":  # a decimal comma is the usual reason for semicolons
        numeric = [position for position, kind in enumerate(header.kinds) if kind == NUMBER]
        return "," if any("," in row[i] for row in header.sample for i in numeric) else ""
    return mark
