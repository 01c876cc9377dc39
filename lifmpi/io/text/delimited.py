"""Delimited text as a table. Each block of lines goes to the fastest parser that can take it."""

import codecs
import io
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from itertools import chain
from typing import BinaryIO

import numpy as np

from lifmpi.io import rules
from lifmpi.io.columns.point_columns import with_wkt
from lifmpi.io.table import NUMBER, TEXT, WHOLE, Chunk, Parser, Part, Table, require_table_memory
from lifmpi.io.text.blocks import Block, LineSpan, read_ahead, read_blocks, read_head
from lifmpi.io.text.fast_blocks import CellReaders, FastParser, parse_file_with_arrow
from lifmpi.io.text.header import Row
from lifmpi.io.text.labels import Labels
from lifmpi.io.text.layout import find_layout
from lifmpi.io.text.slow_rows import BLANKS, decode, parse_rows, split_rows
from lifmpi.system.extras import optional

_BYTES_THAT_REPAY_ARROW = 4_000_000  # NumPy parses less than this in the time that pyarrow takes to import
_BYTES_PER_TEXT_CELL = 130  # of a cell that is held as a Python string


def open_text(stream: BinaryIO, size: int) -> Table:
    """Return the table in a stream of about `size` bytes, which can be loaded once."""
    file = _TextFile(stream, size)
    header = file.layout.header
    # A column that is empty so far may hold numbers further down.
    kinds = [kind or (NUMBER if file.goes_on else TEXT) for kind in header.kinds]
    table = Table(
        header.names,
        kinds,
        file.load,
        named=header.named,
        row_word="line",
        split_length=file.split_length,
        count_lines=file.count_lines,
    )
    return with_wkt(table, header.sample)


class _TextFile:
    def __init__(self, stream: BinaryIO, size: int) -> None:
        head, self._stream = read_head(stream)
        self._size, self._is_on_disk = size, isinstance(self._stream, io.BufferedReader)
        text = head.removeprefix(codecs.BOM_UTF8)
        *lines, beyond = (text + b"\n").split(b"\n", rules.HEAD_LINES)
        self.layout = find_layout([decode(line) for line in lines])
        self.goes_on = bool(beyond)  # past the lines that the layout was guessed from
        self._expected_rows = size * len(lines) / max(len(text) - len(beyond), 1)
        # The data start at this byte, and the head holds their first lines.
        self._start = len(head) - len(text) + sum(len(line) + 1 for line in lines[: self.layout.header.first_line - 1])
        self._begun = head[self._start :]

    def split_length(self, chosen: Sequence[int]) -> int:
        if not self._is_on_disk:
            return 0
        self.layout.check_thousands(chosen)
        return self._size if self.layout.can_split(chosen) else 0

    def count_lines(self, span: range) -> tuple[int, int]:
        resume = self._stream.tell()
        counts = LineSpan(self._stream, span, self._start).count_lines_and_quotes()
        self._stream.seek(resume)
        return counts

    def load(self, chosen: Sequence[int], part: Part) -> Iterator[Chunk]:
        size = len(part.range_in(self._size))
        require_table_memory(self._expected_rows * size / self._size, len(chosen), part)
        self.layout.check_thousands(chosen)
        if part._replace(parsers={}) == WHOLE and (chunk := self._parse_at_once(chosen, part.parsers)):
            yield chunk
            return
        first_line = self.layout.header.first_line + part.lines_before
        if part.span is None:
            blocks = read_blocks(self._begun, self._stream, first_line)
        else:
            blocks = read_blocks(b"", LineSpan(self._stream, part.span, self._start), first_line)
        with ThreadPoolExecutor(1) as pool:
            yield from self._parse_blocks(read_ahead(pool, blocks), chosen, part.parsers, size)

    def _parse_at_once(self, chosen: Sequence[int], parsers: Mapping[int, Parser]) -> Chunk | None:
        """Leave a large, clean file wholly to pyarrow, which spares copying and searching it. Otherwise return None."""
        layout, header = self.layout, self.layout.header
        is_simple = self._is_on_disk and not _label_readers(parsers) and b'"' not in self._begun
        is_clean = is_simple and len(header.names) == header.fields and layout.looks_plain([0, *chosen])
        if is_clean and self._arrow_repays(self._size):
            with suppress(ValueError):
                columns = parse_file_with_arrow(self._stream.name, self._start, layout, chosen)
                return columns, np.arange(header.first_line, header.first_line + len(columns[0]))
        return None

    def _parse_blocks(
        self, blocks: Iterator[Block], chosen: Sequence[int], parsers: Mapping[int, Parser], size: int
    ) -> Iterator[Chunk]:
        layout = self.layout

        def rows(block: Block) -> Iterator[Row]:
            return split_rows(decode(block.data).split("\n"), layout.delimiter, block.first_line)

        if not layout.can_split(chosen):
            require_table_memory(self._expected_rows, len(chosen), bytes_per_cell=_BYTES_PER_TEXT_CELL)
            yield parse_rows(chain.from_iterable(map(rows, blocks)), layout.header, layout.mark, chosen, parsers)
            return
        fast = None
        if layout.looks_plain(chosen):
            fast = FastParser(layout, chosen, _label_readers(parsers), self._arrow_repays(size))
        for block in blocks:
            chunk = fast.parse(block) if fast else None
            yield chunk or parse_rows(rows(block), layout.header, layout.mark, chosen, parsers)

    def _arrow_repays(self, size: int) -> bool:
        is_large = size >= _BYTES_THAT_REPAY_ARROW
        return is_large and self.layout.delimiter != BLANKS and optional("pyarrow.csv") is not None


def _label_readers(parsers: Mapping[int, Parser]) -> CellReaders:
    """Return a reader of single cells for each column whose spelling matters, though it may look like numbers."""
    return {at: cache(one.of_cell) for at, one in parsers.items() if isinstance(one, Labels) and one.is_declared}
