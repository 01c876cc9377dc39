"""The bytes of a text file as blocks of whole rows, in UTF-8 or a code page, with \\n between lines."""

import codecs
import io
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import BinaryIO, NamedTuple

import numpy as np

from lifmpi.system.errors import InputError

HEAD_BYTES = 1 << 20
BLOCK_BYTES = 8 << 20
_MAX_LINES_IN_A_CELL = 1000
_WIDE_ENCODINGS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class Block(NamedTuple):
    data: bytes
    first_line: int  # in the file, from 1
    line_count: int


class LineSpan:
    """A stream of the lines that begin within a span of a file's bytes, and not before the byte `first`."""

    def __init__(self, stream: BinaryIO, span: range, first: int) -> None:
        self._stream = stream
        self._stop, start = self._line_start(span.stop, first), self._line_start(span.start, first)
        stream.seek(start)

    def read(self, size: int) -> bytes:
        return self._stream.read(min(size, self._stop - self._stream.tell()))

    def readline(self) -> bytes:
        return self._stream.readline(self._stop - self._stream.tell())

    def count_lines_and_quotes(self) -> tuple[int, int]:
        lines = quotes = 0
        while data := self.read(BLOCK_BYTES):
            lines, quotes = lines + data.count(b"\n"), quotes + data.count(b'"')
        return lines, quotes

    def _line_start(self, place: int, first: int) -> int:
        if place <= first:
            return first
        return self._stream.seek(place - 1) + len(self._stream.readline())


def read_head(stream: BinaryIO) -> tuple[bytes, BinaryIO]:
    """Return the first whole lines, and a stream of the rest. UTF-16, UTF-32 and bare \\r are converted in memory."""
    head = stream.read(HEAD_BYTES)
    encoding = _wide_encoding(head)
    if encoding or head.count(b"\r", 0, 65536) > 2 * head.count(b"\n", 0, 65536):
        stream = _converted(head + stream.read(), encoding)
        head = stream.read(HEAD_BYTES)
    if b"\0" in head:
        raise InputError(
            "it holds NUL bytes, so it is damaged text or a binary file of no known format. "
            "Give CSV, HDF5, .npy, .npz, Parquet, .xlsx, NetCDF, GeoTIFF, a GeoPackage, the .shp of a shapefile, or LAS"
        )
    head += stream.readline()
    for _ in range(5 - head.count(b"\n")):  # a very wide table needs a few rows too
        head += stream.readline()
    return head, stream


def read_blocks(begun: bytes, stream: BinaryIO | LineSpan, first_line: int) -> Iterator[Block]:
    """Yield the whole lines `begun`, which have been read already if there are any, and then the rest of the stream."""
    while data := _to_closing_quote(begun or stream.read(BLOCK_BYTES) + stream.readline(), stream):
        count = int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord("\n"))) + (not data.endswith(b"\n"))
        yield Block(data, first_line, count)
        begun, first_line = b"", first_line + count


def read_ahead(pool: ThreadPoolExecutor, blocks: Iterator[Block]) -> Iterator[Block]:
    """Read and decompress the next blocks while the caller imports pyarrow or parses."""
    pending = [pool.submit(next, blocks, None) for _ in range(2)]

    def results() -> Iterator[Block]:
        while block := pending.pop(0).result():
            pending.append(pool.submit(next, blocks, None))
            yield block

    return results()


def _to_closing_quote(data: bytes, stream: BinaryIO | LineSpan) -> bytes:
    """Add lines to `data` if it ends inside a quoted cell. An inch sign looks the same, so the search is bounded."""
    parts = [data]
    is_open = b'"' in data and data.count(b'"') % 2 == 1
    while is_open and len(parts) < _MAX_LINES_IN_A_CELL:
        parts.append(stream.readline())
        is_open = parts[-1].count(b'"') % 2 == 0
    return b"".join(parts)


def _wide_encoding(head: bytes) -> str:
    for mark, encoding in _WIDE_ENCODINGS:
        if head.startswith(mark):
            return encoding
    # Without a byte order mark, UTF-16 shows in that every other byte is 0.
    even, odd = head[:400:2], head[1:400:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > 0.8 * len(high) and 0 not in low:
            return encoding
    return ""


def _converted(data: bytes, encoding: str) -> BinaryIO:
    if encoding:
        try:
            data = data.decode(encoding).encode()
        except UnicodeError:
            raise InputError(f"it begins like {encoding.upper()} text, but is truncated or damaged") from None
    return io.BytesIO(data.replace(b"\r\n", b"\n").replace(b"\r", b"\n"))
