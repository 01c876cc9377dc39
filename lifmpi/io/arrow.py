"""Arrays to and from pyarrow through their buffers. Its own conversions import pandas, which is slow."""

from typing import Any

import numpy as np


def arrow_numbers(column: Any, dtype: str = "f8") -> np.ndarray:
    """Return a chunked column that is stored as `dtype`, with NaN or NaT for its nulls."""
    chunks = [chunk_numbers(chunk, np.dtype(dtype)) for chunk in column.chunks if len(chunk)]
    return np.concatenate([np.empty(0, dtype), *chunks])


def chunk_numbers(chunk: Any, dtype: np.dtype) -> np.ndarray:
    validity, data = chunk.buffers()
    span = slice(chunk.offset, chunk.offset + len(chunk))
    numbers = np.frombuffer(data, dtype, span.stop)[span]
    if not chunk.null_count:
        return numbers
    valid = np.unpackbits(np.frombuffer(validity, np.uint8), bitorder="little")[span]
    return np.where(valid, numbers, np.array("NaT", dtype) if dtype.kind in "Mm" else np.nan)


def to_arrow(array: np.ndarray) -> Any:
    """Return contiguous numbers or byte strings as an Arrow array, in which NaN and b"" are null."""
    import pyarrow

    buffers: list[Any]
    if array.dtype.kind == "S":
        sizes = np.char.str_len(array)
        kind, is_valid = pyarrow.string(), sizes > 0
        buffers = [np.append(0, np.cumsum(sizes)).astype(np.int32), array.tobytes().replace(b"\0", b"")]
    else:
        kind, is_valid, buffers = pyarrow.from_numpy_dtype(array.dtype), ~np.isnan(array), [array]
    validity = np.packbits(is_valid, bitorder="little")
    return pyarrow.Array.from_buffers(kind, len(array), [*map(pyarrow.py_buffer, [validity, *buffers])])
