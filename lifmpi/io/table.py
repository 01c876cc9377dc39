"""`Table`, the one form in which a file of any format is read. Columns are referred to by their positions."""

import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from lifmpi.data.columns.names import listing
from lifmpi.data.reference import Reference
from lifmpi.system.memory import require_memory

PathLike = str | os.PathLike[str]
Positions = Sequence[int]
Note = Callable[[str], object]  # tells the user of a choice that was made for them
Where = Callable[[int], str]  # describes the place of a row or a cell, for messages
Parser = Callable[[Sequence[str], str, Where], np.ndarray]  # from cells and a decimal mark, like `parse_column`

# Some rows: the chosen columns, as numbers or datetime64, and the rows' numbers in the file, or None if they count on.
Chunk = tuple[list[np.ndarray], np.ndarray | None]

Selection = Mapping[str, str]  # from `--select`: one value for each of some dimensions
EVERYTHING: Selection = {}

NUMBER, DATE, TEXT = "number", "date", "text"


class Part(NamedTuple):
    """What one rank reads of a file."""

    span: range | None = None  # in the units of `Table.split_length`. None is the whole file
    lines_before: int = 0  # in a text file, the lines of data before the span
    memory_factor: float = 1.0  # the node needs this many times the memory of the part, since its ranks all read
    parsers: Mapping[int, Parser] = {}  # by column, for text that is not to be read as plain numbers

    def range_in(self, length: int) -> range:
        return range(length) if self.span is None else self.span


WHOLE = Part()


class Layer(NamedTuple):
    """One variable of a grid, which can be read in windows."""

    read: Callable[[tuple[slice, ...]], np.ndarray]  # a window of rows and columns, with NaN for no data
    has_nodata: bool  # whether it has a nodata value, and is wider than a byte. If not, a mask's 0 is outside too
    centres: Sequence[np.ndarray] = ()  # east and north, which broadcast to its shape; none beside an affine transform


@dataclass(frozen=True)
class Table:
    """An open file's columns, of which only the chosen ones are ever loaded. Only the first three fields are needed."""

    names: Sequence[str]
    kinds: Sequence[str]  # NUMBER, DATE or TEXT. They only guide the choice of columns
    load: Callable[[Positions, Part], Iterator[Chunk]]

    named: bool = True  # False if the file has no header, and the names are made up
    row_word: str = "row"  # what messages call a row, such as "line" or "cell"
    can_reload: bool = False  # whether `load` may be called more than once
    matrices: Mapping[str, Positions] = field(default_factory=dict)  # names that stand for several columns
    auxiliary: frozenset[int] = frozenset()  # columns that are never taken for the value unless they are asked for
    units: Mapping[int, str] = field(default_factory=dict)  # of the columns that declare one
    zones: Mapping[int, str] = field(default_factory=dict)  # the time zones of the columns that declare one
    is_melted: bool = False  # whether the last two columns are the time and the value of a table in wide form

    # For reading in parallel. The rows or bytes that ranks may divide, or 0 if these columns must be read whole:
    split_length: Callable[[Positions], int] = lambda chosen: 0
    count_lines: Callable[[range], tuple[int, int]] = lambda span: (0, 0)  # the lines and the quotes in a span of text

    # For files that know their coordinates.
    axes: Callable[[Positions], Positions] = lambda values: ()  # the coordinates on which these values lie
    reference: Callable[[Positions], Reference] = lambda coords: Reference()  # what these coordinates refer to
    is_point_layer: bool = False  # whether the axes come from points, whose z is no coordinate unless it is asked for

    # For grids.
    raster: tuple[int, int, tuple[float, ...]] | None = None  # height, width and affine transform, if it has them
    layers: Callable[[Positions], Positions] = lambda coords: ()  # the variables that lie on these two coordinates
    open_layer: Callable[[int, Positions], Layer | None] = lambda position, coords: None
    unnamed_bands: Positions = ()  # those whose names are made up
    selected: frozenset[str] = frozenset()  # the dimensions of `--select` that the file has
    # The first refuses columns that vary along more dimensions than the coordinates, and the second values along fewer.
    check_dimensions: Callable[[Positions, Positions], None] = lambda coords, others: None
    check_values: Callable[[Positions, Positions], None] = lambda coords, values: None

    def unique_names(self, positions: Positions) -> tuple[str, ...]:
        """Return the names of these columns, with a name like column_3 for any that is blank or repeated."""
        names = [self.names[position] for position in positions]
        return tuple(
            name if name and names.count(name) == 1 else f"column_{position + 1}"
            for name, position in zip(names, positions, strict=True)
        )

    def coord_names(self, coords: list[int]) -> tuple[str, ...]:
        """Return the names of these coordinates. The first columns of a file without a header are x, y and z."""
        are_leading = not self.named and coords == list(range(len(coords))) and len(coords) <= 3
        return tuple("xyz"[: len(coords)]) if are_leading else self.unique_names(coords)

    def listing(self, positions: Positions) -> str:
        return listing(self.unique_names(positions), most=6)


def silent(line: str) -> None:
    """Discard a note."""


def pair_reference(reference: Reference, pair: tuple[int, int], coords: Positions) -> Reference:
    """Return the reference of the columns `pair`, east and north, if `coords` begin with them in either order."""
    return replace(reference, swapped=coords[0] != pair[0]) if set(coords[:2]) == set(pair) else Reference()


def require_table_memory(rows: float, columns: int, part: Part = WHOLE, bytes_per_cell: int = 24) -> None:
    """Refuse to load what cannot be held. By default a cell is held as read, as float64, and without the gaps."""
    require_memory(
        part.memory_factor * rows * (columns * bytes_per_cell + 16),
        f"reading {columns} columns of {rows:,.0f} rows",
        "ask for more memory, or crop or thin the data",
        math.ceil(part.memory_factor),
    )
