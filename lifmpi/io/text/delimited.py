"""Delimited text. Each block of lines goes to the fastest reader that can take it."""

import codecs
import io
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from itertools import chain
from typing import BinaryIO, cast

import numpy as np

from lifmpi.data.columns.points import WKT_POINT
from lifmpi.io.columns.point_columns import with_wkt
from lifmpi.io.table import NUMBER, TEXT, WHOLE, Loaded, NoRows, Parser, Part, Table, require_fit_memory
from lifmpi.io.text.fast_blocks import CellReaders, parse_file_with_arrow, parse_with_arrow, parse_with_numpy
from lifmpi.io.text.header import Header, Row, find_header
from lifmpi.io.text.labels import Labels
from lifmpi.io.text.numbers import MISSING, is_plain, may_be_thousands
from lifmpi.io.text.slow_rows import BLANKS, decode, parse_rows, split_rows
from lifmpi.system.errors import InputError
from lifmpi.system.extras import optional

_HEAD_BYTES = 1 << 20
_FEWEST_LINES, _HEAD_LINES = 5, 1000
_BLOCK_BYTES = 8 << 20
_BYTES_THAT_REPAY_ARROW = 4_000_000
_DELIMITERS = (",", "\t", ";", "|", BLANKS)
_ISO_DAY = re.compile(r"\d{4}-\d\d-\d\d")
_WIDE_ENCODINGS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@dataclass(frozen=True)
class _Block:
    """Whole rows of the file."""

    data: bytes
    first_line: int
    line_count: int

    def rows(self, delimiter: str) -> Iterator[Row]:
        return split_rows(decode(self.data).split("\n"), delimiter, self.first_line)


class _Lines:
    """The lines of a file that begin within a run of its bytes, and not before `first`."""

    def __init__(self, stream: BinaryIO, span: range, first: int) -> None:
        self._stream = stream
        self._stop, start = self._line_start(span.stop, first), self._line_start(span.start, first)
        stream.seek(start)

    def read(self, size: int) -> bytes:
        return self._stream.read(min(size, self._stop - self._stream.tell()))

    def readline(self) -> bytes:
        return self._stream.readline(self._stop - self._stream.tell())

    def _line_start(self, place: int, first: int) -> int:
        if place <= first:
            return first
        return self._stream.seek(place - 1) + len(self._stream.readline())


def open_text(stream: BinaryIO, size: int) -> Table:
    """Return the table in a stream of about `size` bytes, which can be loaded once."""
    head = stream.read(_HEAD_BYTES)
    encoding = _wide_encoding(head)
    if encoding or head.count(b"\r", 0, 65536) > 2 * head.count(b"\n", 0, 65536):
        stream = _as_plain_lines(head + stream.read(), encoding)
        head = stream.read(_HEAD_BYTES)
    skipped = len(codecs.BOM_UTF8) if head.startswith(codecs.BOM_UTF8) else 0
    head = head[skipped:]
    if b"\0" in head:
        raise InputError(
            "it holds NUL bytes, so it is damaged text or a binary file of no known format. "
            "Give CSV, HDF5, .npy, .npz, Parquet, .xlsx, NetCDF, GeoTIFF, a GeoPackage, the .shp of a shapefile, or LAS"
        )
    head += stream.readline()
    for _ in range(_FEWEST_LINES - head.count(b"\n")):  # a very wide table
        head += stream.readline()
    *raw_lines, beyond = (head + b"\n").split(b"\n", _HEAD_LINES)
    delimiter, header = _find_layout([decode(line) for line in raw_lines])
    start = sum(len(line) + 1 for line in raw_lines[: header.first_line - 1])
    expected_rows = size * len(raw_lines) / max(len(head) - len(beyond), 1)

    is_seekable = isinstance(stream, io.BufferedReader)

    def length(chosen: Sequence[int]) -> int:
        return size * (
            is_seekable and _suits_blocks(header, delimiter, _decimal_mark(header, delimiter, chosen), chosen)
        )

    def survey(span: range) -> tuple[int, int]:
        resume, lines, counts = stream.tell(), _Lines(stream, span, skipped + start), np.zeros(2, int)
        while data := lines.read(_BLOCK_BYTES):
            counts += data.count(b"\n"), data.count(b'"')
        stream.seek(resume)
        return int(counts[0]), int(counts[1])

    def load(chosen: Sequence[int], part: Part) -> Iterator[Loaded]:
        own = len(part.of(size))
        require_fit_memory(expected_rows * own / size, len(chosen), part)
        is_simple = (
            part._replace(parsers={}) == WHOLE
            and not _labels(part.parsers)
            and is_seekable
            and head.find(b'"', start) < 0
        )
        if is_simple and (loaded := _parse_at_once(stream.name, skipped + start, header, delimiter, chosen, size)):
            yield loaded
            return
        begun, rest = head[start:], stream
        if part.span is not None:
            rest = cast(BinaryIO, _Lines(stream, part.span, skipped + start))
            begun = rest.read(_BLOCK_BYTES) + rest.readline()
        with ThreadPoolExecutor(1) as pool:
            blocks = _read_ahead(pool, _blocks(begun, rest, header.first_line + part.lines_before))
            yield from _parse(blocks, header, delimiter, chosen, own, expected_rows, part.parsers)

    # A column that is empty so far may hold numbers further down.
    kinds = [kind or (NUMBER if beyond else TEXT) for kind in header.kinds]
    table = Table(header.names, kinds, load, named=header.named, row_word="line", length=length, survey=survey)
    return with_wkt(table, header.sample)


def _labels(parsers: Mapping[int, Parser]) -> dict[int, Callable[[str], float]]:
    """Return a reader of single cells for each column whose spelling matters, though it may look like numbers."""
    return {at: cache(one.of_cell) for at, one in parsers.items() if isinstance(one, Labels) and one.is_sure}


def _wide_encoding(head: bytes) -> str:
    for mark, encoding in _WIDE_ENCODINGS:
        if head.startswith(mark):
            return encoding
    even, odd = head[:400:2], head[1:400:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > 0.8 * len(high) and 0 not in low:
            return encoding
    return ""


def _as_plain_lines(data: bytes, encoding: str) -> BinaryIO:
    if encoding:
        try:
            data = data.decode(encoding).encode()
        except UnicodeError:
            raise InputError(f"it begins like {encoding.upper()} text, but is truncated or damaged") from None
    return io.BytesIO(data.replace(b"\r\n", b"\n").replace(b"\r", b"\n"))


def _find_layout(lines: list[str]) -> tuple[str, Header]:
    text = "".join(lines)
    if not text.strip():
        raise NoRows("it is empty")
    layouts = []
    faults = []
    only_points = any(WKT_POINT.fullmatch(line.strip(' "\r')) for line in lines[:5])  # whose blanks separate nothing
    for delimiter in _DELIMITERS:
        if delimiter not in text and delimiter != ("," if only_points else BLANKS):
            continue
        rows: list[Row] = []
        try:
            rows.extend(split_rows(lines, delimiter))
        except InputError as fault:  # may only be the wrong delimiter, or a cell cut at the end of the head
            faults.append(fault)
        header = find_header(rows, spaced=delimiter == BLANKS)
        if header:
            layouts.append((delimiter, header))
    if not layouts:
        refusal = NoRows if sum(bool(line.strip()) for line in lines) == 1 else InputError
        raise faults[0] if faults else refusal(f"it has no rows of numbers: it starts with {lines[0].strip()!r:.80}")
    return max(layouts, key=lambda layout: layout[1].plausibility)


def _blocks(data: bytes, stream: BinaryIO, first_line: int) -> Iterator[_Block]:
    data = _closing_quotes(data, stream)
    while data:
        count = int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord("\n"))) + (not data.endswith(b"\n"))
        yield _Block(data, first_line, count)
        first_line += count
        data = _closing_quotes(stream.read(_BLOCK_BYTES) + stream.readline(), stream)


def _closing_quotes(data: bytes, stream: BinaryIO) -> bytes:
    """Add lines to `data` if it ends inside a quoted cell. An inch sign looks the same, so the search is bounded."""
    parts = [data]
    open_quote = b'"' in data and data.count(b'"') % 2 == 1
    while open_quote and len(parts) < _HEAD_LINES:
        parts.append(stream.readline())
        open_quote = parts[-1].count(b'"') % 2 == 0
    return b"".join(parts)


def _read_ahead(pool: ThreadPoolExecutor, blocks: Iterator[_Block]) -> Iterator[_Block]:
    """Read and decompress the next blocks while the caller imports pyarrow or parses."""
    pending = [pool.submit(next, blocks, None) for _ in range(2)]

    def results() -> Iterator[_Block]:
        while block := pending.pop(0).result():
            pending.append(pool.submit(next, blocks, None))
            yield block

    return results()


def _decimal_mark(header: Header, delimiter: str, chosen: Sequence[int]) -> str:
    mark = header.decimal_mark()
    numeric = [position for position, kind in enumerate(header.kinds) if kind == NUMBER]
    if not mark and delimiter == ";" and any("," in row[i] for row in header.sample for i in numeric):
        return ","  # the reason for semicolons
    for position in chosen if not mark and delimiter == ";" else ():
        cells = [row[position] for row in header.sample]
        if may_be_thousands(cells):
            raise InputError(
                f"column '{header.names[position]}': '{next(cell for cell in cells if '.' in cell)}' is ambiguous: "
                "among whole numbers the point may set off thousands. Save the file without thousands separators, "
                "or with commas between the columns"
            )
    return mark


def _looks_plain(header: Header, delimiter: str, mark: str, chosen: Sequence[int]) -> bool:
    regular = len(header.names) <= header.fields and not (mark == delimiter == ",")
    return regular and all(is_plain(row[i], mark or ".") for row in header.sample for i in chosen)


def _suits_blocks(header: Header, delimiter: str, mark: str, chosen: Sequence[int]) -> bool:
    """The order of day and month, and what a separator means, show only in a whole column."""
    dates_and_words = [
        i
        for i in chosen
        if i < header.fields
        and (header.kinds[i] == TEXT or all(row[i] in MISSING or _ISO_DAY.match(row[i]) for row in header.sample))
    ]
    return _looks_plain(header, delimiter, mark, [position for position in chosen if position not in dates_and_words])


def _arrow_repays(size: int, delimiter: str) -> bool:
    return size >= _BYTES_THAT_REPAY_ARROW and delimiter != BLANKS and optional("pyarrow.csv") is not None


def _parse_at_once(
    path: str, start: int, header: Header, delimiter: str, chosen: Sequence[int], size: int
) -> Loaded | None:
    """Leave a large, clean file wholly to pyarrow, which spares copying and searching it. Return None for any other."""
    mark = _decimal_mark(header, delimiter, chosen)
    clean = len(header.names) == header.fields and _looks_plain(header, delimiter, mark, [0, *chosen])
    if clean and _arrow_repays(size, delimiter):
        with suppress(ValueError):
            columns = parse_file_with_arrow(path, start, delimiter, mark or ".", header.fields, chosen)
            return columns, np.arange(header.first_line, header.first_line + len(columns[0]))
    return None


def _parse(
    blocks: Iterator[_Block],
    header: Header,
    delimiter: str,
    chosen: Sequence[int],
    size: int,
    expected_rows: float,
    parsers: Mapping[int, Parser],
) -> Iterator[Loaded]:
    mark = _decimal_mark(header, delimiter, chosen)
    if not _suits_blocks(header, delimiter, mark, chosen):
        require_fit_memory(expected_rows, len(chosen), bytes_per_cell=130)
        yield parse_rows(chain.from_iterable(block.rows(delimiter) for block in blocks), header, mark, chosen, parsers)
        return
    looks_plain, use_arrow = _looks_plain(header, delimiter, mark, chosen), _arrow_repays(size, delimiter)
    gappy, labels = {i for i in chosen if any(row[i] in MISSING for row in header.sample)}, _labels(parsers)
    for block in blocks:
        form = delimiter, mark or ".", chosen, gappy, labels
        fast = _parse_fast(block, header, *form, use_arrow) if looks_plain else None
        yield fast or parse_rows(block.rows(delimiter), header, mark, chosen, parsers)


def _parse_fast(
    block: _Block,
    header: Header,
    delimiter: str,
    mark: str,
    chosen: Sequence[int],
    gappy: set[int],
    labels: CellReaders,
    use_arrow: bool,
) -> tuple[list[np.ndarray], np.ndarray] | None:
    """Return the columns and their lines, or None if anything in the block needs the careful reader."""
    data = block.data
    if any(sign[:1] in data and (data.startswith(sign) or b"\n" + sign in data) for sign in (b"#", b"%", b"//")):
        return None
    # What follows a trailing separator is read too, to see that it stays empty.
    wanted = [*chosen, *range(len(header.names), header.fields)]
    columns = None
    if use_arrow:
        with suppress(ValueError):
            columns = parse_with_arrow(data, delimiter, mark, header.fields, wanted, labels)
    if columns is None:
        try:
            columns = parse_with_numpy(data, delimiter, mark, header.fields, wanted, gappy, labels)
        except ValueError:
            return None
    lines = np.arange(block.first_line, block.first_line + block.line_count)
    if len(columns[0]) != len(lines):
        lines = lines[[bool(line.strip()) for line in data.split(b"\n")[: len(lines)]]]
    if len(columns[0]) != len(lines) or not all(np.isnan(column).all() for column in columns[len(chosen) :]):
        return None
    return columns[: len(chosen)], lines
