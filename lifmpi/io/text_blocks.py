"""The fast reading of a block of regular lines, by pyarrow or numpy. Both round correctly, so they agree exactly."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from lifmpi.io.cells import MISSING, plain_number
from lifmpi.io.text_rows import BLANKS, decode

_SWAP_MARKS = bytes.maketrans(b",.", b".,")


def parse_with_arrow(block: bytes, delimiter: str, mark: str, fields: int, chosen: Sequence[int]) -> list[np.ndarray]:
    """Return the chosen columns, or raise ValueError unless all rows have `fields` cells and plain numbers in them."""
    import pyarrow
    import pyarrow.csv

    names = [str(position) for position in range(fields)]
    wanted = [names[position] for position in chosen]
    table = pyarrow.csv.read_csv(
        pyarrow.BufferReader(block),
        pyarrow.csv.ReadOptions(column_names=names),
        pyarrow.csv.ParseOptions(delimiter=delimiter, newlines_in_values=b'"' in block),
        pyarrow.csv.ConvertOptions(
            include_columns=wanted,
            column_types=dict.fromkeys(wanted, pyarrow.float64()),
            null_values=sorted(MISSING),
            decimal_point=mark,
        ),
    )
    return [arrow_floats(table[name]) for name in wanted]


def parse_with_numpy(
    block: bytes, delimiter: str, mark: str, fields: int, chosen: Sequence[int], gappy: set[int]
) -> list[np.ndarray]:
    """Do as `parse_with_arrow`. `gappy` holds the columns known to have missing values, and is kept up to date."""
    lines = decode(block.translate(_SWAP_MARKS) if mark == "," else block).split("\n")
    # With `usecols` the number of fields would go unchecked, so the unused ones are read as one letter.
    used = set(chosen)
    row_type = np.dtype([(str(position), "f8" if position in used else "U1") for position in range(fields)])

    def parse(tolerant: set[int]) -> list[np.ndarray]:
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # of a block of blank lines
            table = np.loadtxt(
                lines,
                dtype=row_type,
                delimiter=None if delimiter == BLANKS else delimiter,
                comments=None,
                quotechar='"',
                converters=dict.fromkeys(tolerant, plain_number),
                ndmin=1,
            )
        return [table[str(position)] for position in chosen]

    try:
        return parse(gappy)
    except ValueError:
        columns = parse(used)
    gappy.update(position for position, column in zip(chosen, columns, strict=True) if np.isnan(column).any())
    return columns


def arrow_floats(column: Any) -> np.ndarray:
    """Read a float64 column from its buffers, because `to_numpy` imports pandas, which takes longer than most files."""
    return np.concatenate([np.empty(0), *(_chunk_floats(chunk) for chunk in column.chunks if len(chunk))])


def _chunk_floats(chunk: Any) -> np.ndarray:
    validity, data = chunk.buffers()
    span = slice(chunk.offset, chunk.offset + len(chunk))
    numbers = np.frombuffer(data, np.float64, span.stop)[span]
    if not chunk.null_count:
        return numbers
    valid = np.unpackbits(np.frombuffer(validity, np.uint8), bitorder="little")[span]
    return np.where(valid, numbers, np.nan)
