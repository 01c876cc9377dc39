"""The fast reading of a block of regular lines, by pyarrow or numpy. Both round correctly, so they agree exactly."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from lifmpi.io.text.numbers import MISSING, plain_number
from lifmpi.io.text.slow_rows import BLANKS, decode

CellReaders = Mapping[int, Callable[[str], float]]  # by column

_SWAP_MARKS = bytes.maketrans(b",.", b".,")


def parse_with_arrow(
    block: bytes, delimiter: str, mark: str, fields: int, chosen: Sequence[int], labels: CellReaders
) -> list[np.ndarray]:
    """Return the chosen columns, or raise ValueError unless all rows have `fields` cells and plain numbers in them."""
    import pyarrow

    source = pyarrow.BufferReader(block)
    table = _arrow_table(source, delimiter, mark, fields, chosen, labels, newlines_in_values=b'"' in block)
    return [
        _arrow_labels(column, labels[at]) if at in labels else arrow_numbers(column)
        for at, column in zip(chosen, table.columns, strict=True)
    ]


def _arrow_labels(column: Any, read: Callable[[str], float]) -> np.ndarray:
    parts = [
        np.array([*map(read, chunk.dictionary.to_pylist())])[_chunk_numbers(chunk.indices, np.dtype("i4"))]
        for chunk in column.chunks
        if len(chunk)
    ]
    return np.concatenate([np.empty(0), *parts])


def parse_file_with_arrow(
    path: str, start: int, delimiter: str, mark: str, fields: int, chosen: Sequence[int]
) -> list[np.ndarray]:
    """Do as `parse_with_arrow` from byte `start` to the end of a file, or raise ValueError unless each line is a row.

    The text is never searched: a comment fails as a number in the first column, and a blank line is a row of NaN.
    """
    import pyarrow

    with pyarrow.OSFile(path) as file:
        file.seek(max(file.size() - 1000, 0))
        tail = file.read()
        file.seek(start)
        wanted = list(dict.fromkeys([*chosen, 0]))
        table = _arrow_table(file, delimiter, mark, fields, wanted, {}, quote_char=False, ignore_empty_lines=False)
    closing_blanks = max(tail[len(tail.rstrip(b"\r\n")) :].count(b"\n") - 1, 0)
    table = table.slice(0, len(table) - closing_blanks)
    columns = [arrow_numbers(column) for column in table.columns]
    if all(column.null_count for column in table.columns) and np.isnan(columns).all(axis=0).any():
        raise ValueError("a line may be blank")
    return columns[: len(chosen)]


def _arrow_table(
    source: Any, delimiter: str, mark: str, fields: int, chosen: Sequence[int], labels: CellReaders, **parsing: bool
) -> Any:
    import pyarrow.csv

    names = [str(position) for position in range(fields)]
    wanted = [names[position] for position in chosen]
    text = pyarrow.dictionary(pyarrow.int32(), pyarrow.string())
    return pyarrow.csv.read_csv(
        source,
        pyarrow.csv.ReadOptions(column_names=names),
        pyarrow.csv.ParseOptions(delimiter=delimiter, **parsing),
        pyarrow.csv.ConvertOptions(
            include_columns=wanted,
            column_types={names[at]: text if at in labels else pyarrow.float64() for at in chosen},
            null_values=sorted(MISSING),
            decimal_point=mark,
        ),
    )


def parse_with_numpy(
    block: bytes, delimiter: str, mark: str, fields: int, chosen: Sequence[int], gappy: set[int], labels: CellReaders
) -> list[np.ndarray]:
    """Do as `parse_with_arrow`. `gappy` holds the columns known to have missing values, and is kept up to date."""
    lines = decode(block.translate(_SWAP_MARKS) if mark == "," else block).split("\n")
    if mark == "," and labels:
        raise ValueError("swapping the marks would change the labels")
    # With `usecols` the number of fields would go unchecked, so the unused ones are read as one letter.
    used = set(chosen)
    row_type = np.dtype([(str(position), "f8" if position in used else "U1") for position in range(fields)])

    def parse(tolerant: set[int]) -> list[np.ndarray]:
        converters: Any = {**dict.fromkeys(tolerant, plain_number), **labels}
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # of a block of blank lines
            table = np.loadtxt(
                lines,
                dtype=row_type,
                delimiter=None if delimiter == BLANKS else delimiter,
                comments=None,
                quotechar='"',
                converters=converters,
                ndmin=1,
            )
        return [table[str(position)] for position in chosen]

    try:
        return parse(gappy)
    except ValueError:
        columns = parse(used)
    gappy.update(position for position, column in zip(chosen, columns, strict=True) if np.isnan(column).any())
    return columns


def arrow_numbers(column: Any, dtype: str = "f8") -> np.ndarray:
    """Read a column stored as `dtype` from its buffers, because `to_numpy` imports pandas, which is slow."""
    chunks = [_chunk_numbers(chunk, np.dtype(dtype)) for chunk in column.chunks if len(chunk)]
    return np.concatenate([np.empty(0, dtype), *chunks])


def _chunk_numbers(chunk: Any, dtype: np.dtype) -> np.ndarray:
    validity, data = chunk.buffers()
    span = slice(chunk.offset, chunk.offset + len(chunk))
    numbers = np.frombuffer(data, dtype, span.stop)[span]
    if not chunk.null_count:
        return numbers
    valid = np.unpackbits(np.frombuffer(validity, np.uint8), bitorder="little")[span]
    return np.where(valid, numbers, np.array("NaT", dtype) if dtype.kind in "Mm" else np.nan)
