"""Where the names and the data are among the first rows of a text file or a sheet."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from lifmpi.data.columns.names import role
from lifmpi.io.table import DATE, NUMBER, TEXT, numbered_names
from lifmpi.io.text.numbers import MISSING, decimal_marks, kind_of
from lifmpi.io.writers.csv_text import unguarded

Row = tuple[int, list[str]]  # the line on which it starts, from 1, and its stripped cells

_SAMPLE_ROWS = 40
_SAMPLE_CELLS = 2000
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
    plausibility: tuple[bool, bool, float]  # the larger, the likelier that the rows were split in the right way
    labelled: bool  # whether every row starts with a comment sign, as labels such as #12 do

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
    if not cells[0].startswith(("#", "%", "//")) or cells[0] in MISSING:
        return False
    kinds = [kind_of(cell) for cell in cells[1:]] if _SPREADSHEET_ERROR.fullmatch(cells[0]) else []
    return kinds.count(NUMBER) + kinds.count(DATE) <= kinds.count(TEXT)


def find_header(rows: Sequence[Row], *, spaced: bool = False) -> Header | None:
    """Return the layout of the rows, or None if they hold no numbers. `spaced` says that they were split at blanks."""
    empty = {line: len(cells) for line, cells in rows if not any(cells)}
    rows = [row for row in rows if any(row[1])]
    uncommented = [row for row in rows if not is_comment(row[1])]
    # Labels such as #12 in the first column make every row look like a comment.
    labelled = len(uncommented) <= 1
    body = rows if labelled else uncommented
    # The last rows are past any title, so they show what data look like.
    tail = [cells for _, cells in body[-_SAMPLE_ROWS:]]
    tail = tail[-max(_SAMPLE_CELLS // len(tail[-1]), 3) :] if tail else []
    tail = [cells for cells in tail if any(kind_of(cell) in (NUMBER, DATE) for cell in cells)]
    if not tail:
        return None
    fields = max(Counter(map(len, tail)).items(), key=lambda item: item[::-1])[0]
    sample = [cells for cells in tail if len(cells) == fields]
    kinds = [_column_kind(column) for column in zip(*sample, strict=True)]
    numeric = [position for position, kind in enumerate(kinds) if kind in (NUMBER, DATE)]
    start = next((i for i, (_, cells) in enumerate(body) if _is_data(cells, fields, numeric)), None)
    if start is None:
        return None
    if _is_numbering(body[start][1], sample) and start + 1 < len(body):
        start += 1
    above = [row for row in rows if row[0] < body[start][0]]
    width = max(len(_trimmed(cells)) for cells in sample)
    names_line, names = _listed_names(above, width) or _best_names(above, width, fields, numeric, sample, spaced)
    named = bool(names)
    matched = named and width <= len(names) <= max(fields, width + 1)
    # A faulty first row of data must be reported, not passed over as a title or as a row of units.
    for line, cells in reversed(body[:start]):
        numbers = sum(kind_of(cell) in (NUMBER, DATE) for cell in cells)
        gap = len(cells) == fields and "-" not in cells and all(cells[i] in MISSING for i in numeric)  # "-" is a unit
        if line <= names_line or not (numbers or gap if named else 2 * numbers > len(cells) > 1):
            break
        start -= 1
    # Rows that may be comments or labels are left to the reading of the data, which refuses them.
    doubtful = [
        line for line, cells in above if line > names_line and kinds[0] == TEXT and _is_data(cells, fields, numeric)
    ]
    first_line = min([body[start][0], *doubtful])
    while named and empty.get(first_line - 1) == fields:  # a site with nothing known still has its place
        first_line -= 1
    names = names or numbered_names(width)
    rest = [cells for _, cells in body[start:] if len(cells) == fields]
    sample = rest[:: max(len(rest) // len(sample), 1)]
    kinds = [_column_kind(column) for column in zip(*sample, strict=True)]
    share = len(numeric) / width
    steady = sum(len(cells) == fields for cells in tail) >= 0.6 * len(tail) and (
        width > 1 or len(tail) > len(body[-_SAMPLE_ROWS:]) / 3
    )
    kinds = (kinds + [""] * len(names))[: len(names)]
    return Header(names, kinds, named, first_line, fields, sample, (steady, matched, share), labelled)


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


def _listed_names(above: list[Row], width: int) -> tuple[int, list[str]] | None:
    """Read a GSLIB (Geo-EAS) header: a title, the number of columns, and then a name on each line."""
    if width > 1 and len(above) == width + 2 and above[1][1][0] == str(width):
        return above[-1][0], [" ".join(cells) for _, cells in above[2:]]
    return None


def _best_names(
    above: list[Row], width: int, fields: int, numeric: list[int], sample: list[list[str]], spaced: bool
) -> tuple[int, list[str]]:
    """Return the line and the cells of the row most like a header, or (0, []) if none is."""
    candidates = []
    for line, cells in above:
        comment = is_comment(cells)
        if comment:
            first = cells[0].lstrip("#%/ ")
            cells = [first, *cells[1:]] if first or len(cells) == fields and not spaced else cells[1:]
        names = [unguarded(cell) for cell in _trimmed(cells)]
        if len(names) == width - 1 and _has_row_labels(sample):
            names = ["", *names]
        texts = [name for name in names if name and kind_of(name) not in (NUMBER, DATE)]
        known = sum(role(name) not in ("", "label") for name in texts)
        fits = width <= len(names) <= fields
        if _is_numbering(names or [""], sample):
            candidates.append(((True, True, True, 0, line), names))
            continue
        wordy = len(texts) >= min(2, len(numeric)) or known > 0
        # Any sentence of the right length fits a table split at blanks, so more is asked of comments and misfits.
        if wordy and (known >= 2 or (fits and (known or not (comment and spaced))) or not (fits or comment or spaced)):
            if not fits and len(texts) < 2:
                continue
            distinct = len({name for name in texts if name[0] not in "(["})  # a row of units has few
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
