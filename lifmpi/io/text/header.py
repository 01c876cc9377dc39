"""Where the names and the data are among the first rows of a text file or a sheet."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from lifmpi.data.columns.names import numbered_names, role
from lifmpi.io import rules
from lifmpi.io.table import DATE, NUMBER, TEXT
from lifmpi.io.text.numbers import MISSING, decimal_marks, kind_of
from lifmpi.io.writers.csv_text import unguarded

Row = tuple[int, list[str]]  # the line on which it starts, from 1, and its stripped cells

COMMENT_SIGNS = ("#", "%", "//")
_SAMPLE_CELLS = 2000  # a wide table gives fewer rows to the sample
_SPREADSHEET_ERROR = re.compile(r"#[¡¿]?[\w/]+[!?]|#NV|#N/[BD]|#{4,}")  # #DIV/0!, #WERT!, or a column too narrow


@dataclass(frozen=True)
class Header:
    """What the first rows show."""

    names: list[str]
    kinds: list[str]  # "" where the rows seen hold nothing
    named: bool
    first_line: int  # of the data
    fields: int  # in a usual row, which counts the empty one after a trailing separator
    sample: list[list[str]]  # some usual rows
    # Ranks the delimiters: whether most rows have one length, whether the names fit it, and the share of numbers.
    plausibility: tuple[bool, bool, float]
    all_commented: bool  # whether every row starts with a comment sign, as it does with labels such as #12

    def is_label(self, cells: list[str]) -> bool:
        """Say whether a row that starts with a comment sign is surely data."""
        return self.all_commented and self.kinds[0] == TEXT and len(cells) == self.fields

    def may_be_label(self, cells: list[str]) -> bool:
        """Say whether a row that starts with a comment sign would do as data, with text in its first column."""
        numeric = [position for position, kind in enumerate(self.kinds[: self.fields]) if kind in (NUMBER, DATE)]
        return self.kinds[0] == TEXT and _is_data(cells, self.fields, numeric)

    def decimal_mark(self) -> str:
        """Return the one decimal mark that the sample proves, or ""."""
        numeric = [position for position, kind in enumerate(self.kinds) if kind == NUMBER]
        marks = decimal_marks(cell for row in self.sample for cell in (row[i] for i in numeric if i < len(row)))
        return marks.pop() if len(marks) == 1 else ""


def is_comment(cells: Sequence[str]) -> bool:
    """Say whether a row starts with a comment sign, and is not a row of data whose first cell only looks like one."""
    if not cells[0].startswith(COMMENT_SIGNS) or cells[0] in MISSING:
        return False
    kinds = [kind_of(cell) for cell in cells[1:]] if _SPREADSHEET_ERROR.fullmatch(cells[0]) else []
    return kinds.count(NUMBER) + kinds.count(DATE) <= kinds.count(TEXT)


class _Pattern(NamedTuple):
    """What a row of data looks like."""

    fields: int
    sample: list[list[str]]
    kinds: list[str]
    numeric: list[int]  # the columns of numbers or dates
    width: int  # the fields without the empty ones at the end
    is_regular: bool  # whether most rows look like this

    def fits(self, cells: list[str]) -> bool:
        return _is_data(cells, self.fields, self.numeric)


def find_header(rows: Sequence[Row], *, spaced: bool = False) -> Header | None:
    """Return the layout of the rows, or None if they hold no numbers. `spaced` says that they were split at blanks.

    The last rows show what data look like. The first row like them starts the data, and the names lie above it.
    """
    empty = {line: len(cells) for line, cells in rows if not any(cells)}
    rows = [row for row in rows if any(row[1])]
    uncommented = [row for row in rows if not is_comment(row[1])]
    all_commented = len(uncommented) <= 1
    body = rows if all_commented else uncommented
    pattern = _data_pattern([cells for _, cells in body[-rules.SAMPLE_ROWS :]])
    if pattern is None:
        return None
    start = next((i for i, (_, cells) in enumerate(body) if pattern.fits(cells)), None)
    if start is None:
        return None
    if _is_numbering(body[start][1], pattern.sample) and start + 1 < len(body):
        start += 1

    above = [row for row in rows if row[0] < body[start][0]]
    names_line, names = _gslib_names(above, pattern.width) or _best_names(above, pattern, spaced)
    named, fields, width = bool(names), pattern.fields, pattern.width
    # A faulty first row of data must be reported, not passed over as a title or as a row of units.
    while start and body[start - 1][0] > names_line and _is_faulty_data(body[start - 1][1], pattern, named):
        start -= 1
    # Rows that may be comments or labels are left to the parser, which refuses them.
    doubtful = [line for line, cells in above if line > names_line and pattern.kinds[0] == TEXT and pattern.fits(cells)]
    first_line = min([body[start][0], *doubtful])
    while named and empty.get(first_line - 1) == fields:  # a row of empty cells is still a row of a file of targets
        first_line -= 1

    # The final sample is spread over all the rows of data.
    data = [cells for _, cells in body[start:] if len(cells) == fields]
    sample = data[:: max(len(data) // len(pattern.sample), 1)]
    names_fit = named and width <= len(names) <= max(fields, width + 1)
    names = names or list(numbered_names("column", width))
    kinds = (_column_kinds(sample) + [""] * len(names))[: len(names)]
    plausibility = pattern.is_regular, names_fit, len(pattern.numeric) / width
    return Header(names, kinds, named, first_line, fields, sample, plausibility, all_commented)


def _data_pattern(last_rows: list[list[str]]) -> _Pattern | None:
    tail = last_rows[-max(_SAMPLE_CELLS // len(last_rows[-1]), 3) :] if last_rows else []
    tail = [cells for cells in tail if any(kind_of(cell) in (NUMBER, DATE) for cell in cells)]
    if not tail:
        return None
    counts = Counter(map(len, tail))
    fields = max(counts, key=lambda length: (counts[length], length))
    sample = [cells for cells in tail if len(cells) == fields]
    kinds, width = _column_kinds(sample), max(len(_trimmed(cells)) for cells in sample)
    numeric = [position for position, kind in enumerate(kinds) if kind in (NUMBER, DATE)]
    is_regular = len(sample) >= 0.6 * len(tail) and (width > 1 or len(tail) > len(last_rows) / 3)
    return _Pattern(fields, sample, kinds, numeric, width, is_regular)


def _is_faulty_data(cells: list[str], pattern: _Pattern, named: bool) -> bool:
    """Below a header, any number or missing values show a row of data. Without one, most cells must be numbers."""
    numbers = sum(kind_of(cell) in (NUMBER, DATE) for cell in cells)
    if not named:
        return 2 * numbers > len(cells) > 1
    is_full = len(cells) == pattern.fields and "-" not in cells  # in a row of units, "-" means none
    return numbers > 0 or (is_full and all(cells[i] in MISSING for i in pattern.numeric))


def _column_kinds(sample: list[list[str]]) -> list[str]:
    return [_column_kind(column) for column in zip(*sample, strict=True)]


def _column_kind(cells: Sequence[str]) -> str:
    counts = Counter(map(kind_of, cells))
    return max((NUMBER, DATE, TEXT), key=counts.__getitem__) if set(counts) != {""} else ""


def _trimmed(cells: list[str]) -> list[str]:
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]


def _is_data(cells: list[str], fields: int, numeric: list[int]) -> bool:
    if len(cells) != fields:
        return False
    kinds = [kind_of(cells[position]) for position in numeric]
    # A spreadsheet pads a line such as "Year,2020" to the width of the table.
    return (
        TEXT not in kinds
        and (2 * sum(map(bool, kinds)) > len(kinds) or all(cells[i] for i in numeric[:2]))
        and any(kinds)
    )


def _is_numbering(cells: list[str], sample: list[list[str]]) -> bool:
    """Recognise the header 0,1,2 that pandas gives a bare array, where the data are not whole numbers."""
    numbers = cells if cells[0] else cells[1:]
    counting = len(numbers) > 1 and numbers == [str(number) for number in range(len(numbers))]
    return counting and not any(row[-1].isdigit() or row[-2].isdigit() for row in sample if row != cells)


def _gslib_names(above: list[Row], width: int) -> tuple[int, list[str]] | None:
    """Read a GSLIB (Geo-EAS) header: a title, the number of columns, and then a name on each line."""
    if width > 1 and len(above) == width + 2 and above[1][1][0] == str(width):
        return above[-1][0], [" ".join(cells) for _, cells in above[2:]]
    return None


def _best_names(above: list[Row], pattern: _Pattern, spaced: bool) -> tuple[int, list[str]]:
    """Return the line and the cells of the row most like a header, or (0, []) if none is."""
    candidates, width = [], pattern.width
    for line, cells in above:
        if comment := is_comment(cells):  # the sign may be a cell of its own, or stand for an unnamed first column
            first = cells[0].lstrip("#%/ ")
            cells = [first, *cells[1:]] if first or (len(cells) == pattern.fields and not spaced) else cells[1:]
        names = [unguarded(cell) for cell in _trimmed(cells)]
        if len(names) == width - 1 and _has_row_labels(pattern.sample):
            names = ["", *names]
        if _is_numbering(names or [""], pattern.sample):
            candidates.append(((True, True, True, 0, line), names))
            continue
        words = [name for name in names if name and kind_of(name) not in (NUMBER, DATE)]
        known = sum(role(name) not in ("", "label") for name in words)  # names such as x, lat or time
        # Any sentence of the right length fits a table that is split at blanks, so such rows need known names.
        if fits := width <= len(names) <= pattern.fields:
            is_candidate = known > 0 or (len(words) >= min(2, len(pattern.numeric)) and not (comment and spaced))
        else:
            is_candidate = known >= 2 or (len(words) >= 2 and not comment and not spaced)
        if is_candidate:
            distinct = len({name for name in words if name[0] not in "(["})  # a row of units has few
            candidates.append(((fits, known >= min(2, width - 1), not comment, distinct, line), names))
    if not candidates:
        return 0, []
    rank, names = max(candidates)
    return rank[-1], names


def _has_row_labels(sample: list[list[str]]) -> bool:
    """R writes its row names, which are text or ascending whole numbers, with no cell for them in the header."""
    labels = [cells[0] for cells in sample]
    if all(label.isascii() and label.isdigit() for label in labels):
        numbers = list(map(int, labels))
        return numbers == sorted(set(numbers))
    return len(set(labels)) == len(labels) and _column_kind(labels) == TEXT
