"""The fast parsing of plain numbers, by pyarrow or NumPy. Both round correctly, so they agree exactly."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from lifmpi.io.arrow import arrow_numbers, chunk_numbers
from lifmpi.io.table import Chunk
from lifmpi.io.text.blocks import Block
from lifmpi.io.text.header import COMMENT_SIGNS
from lifmpi.io.text.layout import Layout
from lifmpi.io.text.numbers import MISSING, plain_number
from lifmpi.io.text.slow_rows import BLANKS, decode

CellReaders = Mapping[int, Callable[[str], float]]  # by column

_SWAP_MARKS = bytes.maketrans(b",.", b".,")


class FastParser:
    """Parses the blocks of one file. The columns in `labels` are read as text, by a function of each cell."""

    def __init__(self, layout: Layout, chosen: Sequence[int], labels: CellReaders, use_arrow: bool) -> None:
        header = layout.header
        self._layout, self._labels, self._use_arrow, self._count = layout, labels, use_arrow, len(chosen)
        # What follows a trailing separator is read too, to see that it stays empty.
        self._wanted = [*chosen, *range(len(header.names), header.fields)]
        self._with_gaps = {i for i in chosen if any(row[i] in MISSING for row in header.sample)}

    def parse(self, block: Block) -> Chunk | None:
        """Return the chosen columns and their line numbers, or None if anything in the block needs the slow parser."""
        columns = None if _has_comments(block.data) else self._columns(block.data)
        if columns is None:
            return None
        lines = np.arange(block.first_line, block.first_line + block.line_count)
        if len(columns[0]) != len(lines):  # both parsers skip blank lines
            lines = lines[[bool(line.strip()) for line in block.data.split(b"\n")[: len(lines)]]]
        if len(columns[0]) != len(lines) or not all(np.isnan(column).all() for column in columns[self._count :]):
            return None
        return columns[: self._count], lines

    def _columns(self, data: bytes) -> list[np.ndarray] | None:
        for parse in (self._with_arrow, self._with_numpy) if self._use_arrow else (self._with_numpy,):
            with suppress(ValueError):  # raised unless every row has all its fields, and plain numbers in these
                return parse(data)
        return None

    def _with_arrow(self, data: bytes) -> list[np.ndarray]:
        import pyarrow

        labels, source = self._labels, pyarrow.BufferReader(data)
        table = _arrow_table(source, self._layout, self._wanted, labels, newlines_in_values=b'"' in data)
        return [
            _arrow_labels(column, labels[at]) if at in labels else arrow_numbers(column)
            for at, column in zip(self._wanted, table.columns, strict=True)
        ]

    def _with_numpy(self, data: bytes) -> list[np.ndarray]:
        layout, wanted = self._layout, set(self._wanted)
        if layout.mark == "," and self._labels:
            raise ValueError("swapping the marks would change the labels")
        lines = decode(data.translate(_SWAP_MARKS) if layout.mark == "," else data).split("\n")
        # With `usecols` the number of fields would go unchecked, so the unused ones are read as one letter.
        row_type = np.dtype([(str(at), "f8" if at in wanted else "U1") for at in range(layout.header.fields)])

        def parse(with_gaps: set[int]) -> list[np.ndarray]:
            """A converter in Python is slow, so only the columns with missing values get one."""
            converters: Any = {**dict.fromkeys(with_gaps, plain_number), **self._labels}
            with warnings.catch_warnings(action="ignore", category=UserWarning):  # of a block of blank lines
                table = np.loadtxt(
                    lines,
                    dtype=row_type,
                    delimiter=None if layout.delimiter == BLANKS else layout.delimiter,
                    comments=None,
                    quotechar='"',
                    converters=converters,
                    ndmin=1,
                )
            return [table[str(position)] for position in self._wanted]

        try:
            return parse(self._with_gaps)
        except ValueError:
            columns = parse(wanted)
        self._with_gaps.update(at for at, column in zip(self._wanted, columns, strict=True) if np.isnan(column).any())
        return columns


def parse_file_with_arrow(path: str, start: int, layout: Layout, chosen: Sequence[int]) -> list[np.ndarray]:
    """Return the columns from byte `start` on, or raise ValueError unless each line is a row of plain numbers.

    The text is never searched: a comment fails as a number in the first column, and a blank line is a row of NaN.
    """
    import pyarrow

    with pyarrow.OSFile(path) as file:
        file.seek(max(file.size() - 1000, 0))
        tail = file.read()
        file.seek(start)
        wanted = list(dict.fromkeys([*chosen, 0]))
        table = _arrow_table(file, layout, wanted, {}, quote_char=False, ignore_empty_lines=False)
    closing_blanks = max(tail[len(tail.rstrip(b"\r\n")) :].count(b"\n") - 1, 0)
    table = table.slice(0, len(table) - closing_blanks)
    columns = [arrow_numbers(column) for column in table.columns]
    if all(column.null_count for column in table.columns) and np.isnan(columns).all(axis=0).any():
        raise ValueError("a line may be blank")
    return columns[: len(chosen)]


def _has_comments(data: bytes) -> bool:
    """The search for one byte is much the faster, so it goes first."""
    signs = map(str.encode, COMMENT_SIGNS)
    return any(sign[:1] in data and (data.startswith(sign) or b"\n" + sign in data) for sign in signs)


def _arrow_table(source: Any, layout: Layout, chosen: Sequence[int], labels: CellReaders, **parsing: bool) -> Any:
    import pyarrow.csv

    names = [str(position) for position in range(layout.header.fields)]
    text = pyarrow.dictionary(pyarrow.int32(), pyarrow.string())
    return pyarrow.csv.read_csv(
        source,
        pyarrow.csv.ReadOptions(column_names=names),
        pyarrow.csv.ParseOptions(delimiter=layout.delimiter, **parsing),
        pyarrow.csv.ConvertOptions(
            include_columns=[names[position] for position in chosen],
            column_types={names[at]: text if at in labels else pyarrow.float64() for at in chosen},
            null_values=sorted(MISSING),
            decimal_point=layout.mark or ".",
        ),
    )


def _arrow_labels(column: Any, read: Callable[[str], float]) -> np.ndarray:
    parts = [
        np.array([*map(read, chunk.dictionary.to_pylist())])[chunk_numbers(chunk.indices, np.dtype("i4"))]
        for chunk in column.chunks
        if len(chunk)
    ]
    return np.concatenate([np.empty(0), *parts])
