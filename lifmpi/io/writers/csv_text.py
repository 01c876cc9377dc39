"""Columns of numbers as CSV text, with the fewest digits that read back exactly."""

import re
from collections.abc import Iterator, Mapping

import numpy as np

from lifmpi.parallel.peers import ALONE, Peers
from lifmpi.parallel.routing import redistribute
from lifmpi.system.extras import optional

_CELLS_PER_CHUNK = 250_000
_CELLS_THAT_REPAY_ARROW = 150_000
_FORMULA = re.compile(r"'*\s*[=+\-@\t\r]")


def csv_chunks(columns: Mapping[str, np.ndarray], peers: Peers = ALONE) -> Iterator[bytes]:
    """Yield to the master the header and then the rows in pieces of bounded size. NaN is an empty cell.

    Spelling numbers takes far longer than writing them, so the ranks take those pieces in turn.
    """
    yield (",".join(map(_header_cell, columns)) + "\n").encode()
    arrays = [column.astype(np.uint8) if column.dtype == bool else column for column in columns.values()]
    edges, width = peers.edges(len(arrays[0])), len(arrays)
    # pyarrow would write a lone missing cell as a blank line, which is no row.
    use_arrow = (
        width > 1 and edges[-1] * width >= _CELLS_THAT_REPAY_ARROW and not peers.any(not optional("pyarrow.csv"))
    )
    step = max(_CELLS_PER_CHUNK // width // min(peers.size, 8), 1)
    for start in range(0, edges[-1], step * peers.size):
        cuts = np.minimum(start + step * np.arange(peers.size + 1), edges[-1])
        parts = [
            redistribute(peers, array.view(np.int64) if array.dtype.kind == "M" else array, edges, cuts)
            for array in arrays
        ]
        parts = [_spelt(part, array.dtype) for part, array in zip(parts, arrays, strict=True)]
        yield from peers.gather(b"" if not len(parts[0]) else _arrow_rows(parts) if use_arrow else _python_rows(parts))


def unguarded(name: str) -> str:
    """Undo the apostrophe that keeps a spreadsheet from running a name as a formula."""
    return name[1:] if name.startswith("'") and _FORMULA.match(name) else name


def guarded(text: str) -> str:
    return "'" + text if _FORMULA.match(text) else text


def _header_cell(name: str) -> str:
    name = guarded(name)
    return '"' + name.replace('"', '""') + '"' if re.search(r'[",;|\t\r\n]', name) else name


def _spelt(part: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Return numbers of eight bytes, or for dates their text."""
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

    arrays = []
    for part in parts:
        if part.dtype.kind == "S":
            sizes = np.char.str_len(part)
            texts = [
                np.packbits(sizes > 0, bitorder="little"),
                np.append(0, np.cumsum(sizes)).astype(np.int32),
                part.tobytes().replace(b"\0", b""),
            ]
            arrays.append(pyarrow.Array.from_buffers(pyarrow.string(), len(part), [*map(pyarrow.py_buffer, texts)]))
            continue
        # From buffers, because pyarrow.array imports pandas.
        buffers = [pyarrow.py_buffer(np.packbits(~np.isnan(part), bitorder="little")), pyarrow.py_buffer(part)]
        arrays.append(pyarrow.Array.from_buffers(pyarrow.from_numpy_dtype(part.dtype), len(part), buffers))
    sink = pyarrow.BufferOutputStream()
    batch = pyarrow.RecordBatch.from_arrays(arrays, names=[""] * len(arrays))
    pyarrow.csv.write_csv(batch, sink, pyarrow.csv.WriteOptions(include_header=False, quoting_style="none"))
    return sink.getvalue().to_pybytes()
