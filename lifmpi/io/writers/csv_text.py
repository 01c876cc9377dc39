"""Columns of numbers as CSV text, with the fewest digits that read back exactly."""

import re
from collections.abc import Iterator, Mapping

import numpy as np

from lifmpi.io.arrow import to_arrow
from lifmpi.parallel.peers import ALONE, Peers
from lifmpi.parallel.routing import redistribute
from lifmpi.system.extras import optional

_CELLS_PER_CHUNK = 250_000
_CELLS_THAT_REPAY_ARROW = 150_000  # Python formats fewer than this in the time that pyarrow takes to import
_FORMULA = re.compile(r"'*\s*[=+\-@\t\r]")


def csv_chunks(columns: Mapping[str, np.ndarray], peers: Peers = ALONE) -> Iterator[bytes]:
    """Yield to the master the header and then the rows in pieces of bounded size. NaN is an empty cell.

    Formatting numbers takes far longer than writing them, so the ranks take those pieces in turn.
    """
    yield (",".join(map(_header_cell, columns)) + "\n").encode()
    arrays = [column.astype(np.uint8) if column.dtype == bool else column for column in columns.values()]
    edges, width = peers.edges(len(arrays[0])), len(arrays)
    # pyarrow would write a lone missing cell as a blank line, which is no row.
    use_arrow = width > 1 and edges[-1] * width >= _CELLS_THAT_REPAY_ARROW
    format_rows = _arrow_rows if use_arrow and not peers.any(not optional("pyarrow.csv")) else _python_rows
    step = max(_CELLS_PER_CHUNK // width // min(peers.size, 8), 1)
    for start in range(0, edges[-1], step * peers.size):
        cuts = np.minimum(start + step * np.arange(peers.size + 1), edges[-1])
        parts = [
            redistribute(peers, array.view(np.int64) if array.dtype.kind == "M" else array, edges, cuts)
            for array in arrays
        ]
        parts = [_printable(part, array.dtype) for part, array in zip(parts, arrays, strict=True)]
        yield from peers.gather(format_rows(parts) if len(parts[0]) else b"")


def unguarded(name: str) -> str:
    """Undo the apostrophe that keeps a spreadsheet from running a name as a formula."""
    return name[1:] if name.startswith("'") and _FORMULA.match(name) else name


def guarded(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return "'" + text if _FORMULA.match(text) else text


def _header_cell(name: str) -> str:
    name = guarded(name)
    return '"' + name.replace('"', '""') + '"' if re.search(r'[",;|\t\r\n]', name) else name


def _printable(part: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Return a part of a column of type `dtype` as float64, int64 or text. Dates have travelled as integers."""
    if dtype.kind == "S":
        return part
    if dtype.kind != "M":
        return np.ascontiguousarray(part, float if dtype.kind == "f" else np.int64)
    dates, of_row = np.unique(part, return_inverse=True)
    return np.where(np.isnat(dates.view(dtype)), "", np.datetime_as_string(dates.view(dtype))).astype(bytes)[of_row]


def _python_rows(parts: list[np.ndarray]) -> bytes:
    rows = zip(*(map(bytes.decode if part.dtype.kind == "S" else repr, part.tolist()) for part in parts), strict=True)
    text = "\n".join(map(",".join, rows)) + "\n"
    return text.replace("nan", "" if len(parts) > 1 else '""').encode()


def _arrow_rows(parts: list[np.ndarray]) -> bytes:
    import pyarrow
    import pyarrow.csv

    sink = pyarrow.BufferOutputStream()
    batch = pyarrow.RecordBatch.from_arrays([*map(to_arrow, parts)], names=[""] * len(parts))
    pyarrow.csv.write_csv(batch, sink, pyarrow.csv.WriteOptions(include_header=False, quoting_style="none"))
    return sink.getvalue().to_pybytes()
