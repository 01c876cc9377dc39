"""What every file format looks like to the reading path."""

import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from lifmpi.data.reference import Reference
from lifmpi.system.errors import InputError
from lifmpi.system.memory import require_memory

PathLike = str | os.PathLike[str]
Note = Callable[[str], object]
Parser = Callable[[Sequence[str], str, Callable[[int], str]], np.ndarray]  # like `cells.parse_column`

# Some rows' columns in their own type (numbers or datetime64), and each row's place in the file; None if they count on.
Loaded = tuple[list[np.ndarray], np.ndarray | None]

Selection = Mapping[str, str]  # of `--select`: one value for each of some dimensions
EVERYTHING: Selection = {}

NUMBER, DATE, TEXT = "number", "date", "text"


class NoRows(InputError):
    """A file holds nothing, or just a header."""


class Part(NamedTuple):
    """What one rank reads of a file."""

    span: range | None = None  # in the units of `Table.length`; None for all
    lines_before: int = 0
    crowd: float = 1.0  # the node needs so many times the memory of this part's rows
    parsers: Mapping[int, Parser] = {}  # by column, for text that is not to be read as plain numbers

    def of(self, length: int) -> range:
        return range(length) if self.span is None else self.span


WHOLE = Part()


class Layer(NamedTuple):
    """One variable of a grid."""

    read: Callable[[tuple[slice, ...]], np.ndarray]  # a window of rows and columns, with NaN for no data
    marks_gaps: bool  # whether it has a nodata value, and is not of bytes. If not, a mask's 0 is outside too
    centres: Sequence[np.ndarray] = ()  # east and north, which broadcast to its shape; none beside an affine transform


@dataclass(frozen=True)
class Table:
    """An open file's columns, of which only the chosen ones are ever loaded."""

    names: Sequence[str]
    kinds: Sequence[str]  # NUMBER, DATE or TEXT; only guides the choice of columns
    load: Callable[[Sequence[int], Part], Iterator[Loaded]]
    named: bool = True  # False if the file has no header, and the names are made up
    row_word: str = "row"
    groups: Mapping[str, Sequence[int]] = field(default_factory=dict)  # matrices, whose name means all their columns
    auxiliary: frozenset[int] = frozenset()  # columns that the file marks as something other than data
    axes: Callable[[Sequence[int]], Sequence[int]] = lambda values: ()  # a raster's coordinates, given the values
    reference: Callable[[Sequence[int]], Reference] = lambda coords: Reference()
    planar: bool = False  # whether a column z is no coordinate unless it is asked for
    reloads: bool = False  # whether `load` may be called more than once
    length: Callable[[Sequence[int]], int] = lambda chosen: 0  # rows or bytes, if these columns can be read in parts
    survey: Callable[[range], tuple[int, int]] = lambda span: (0, 0)  # the lines and the quotes in a part of a text
    check: Callable[[Sequence[int], Sequence[int]], None] = lambda coords, others: None  # refuses an unsound choice
    check_values: Callable[[Sequence[int], Sequence[int]], None] = lambda coords, values: None  # that would repeat
    layers: Callable[[Sequence[int]], Sequence[int]] = lambda coords: ()  # a raster's data on these coordinates
    units: Mapping[int, str] = field(default_factory=dict)  # of the columns that declare one
    zones: Mapping[int, str] = field(default_factory=dict)  # of the columns of dates that declare one
    selected: frozenset[str] = frozenset()  # the dimensions of `--select` that it has
    is_melted: bool = False  # whether the last two columns are made from those of a wide form
    unnamed: Sequence[int] = ()  # bands whose names are made up
    raster: tuple[int, int, tuple[float, ...]] | None = None  # height, width and affine transform, if it has them
    grid: Callable[[int, Sequence[int]], Layer | None] = lambda position, coords: None  # if it can be read in windows


def silent(line: str) -> None:
    """Discard a note."""


def pair_reference(reference: Reference, pair: tuple[int, int], coords: Sequence[int]) -> Reference:
    """Return the reference of the columns `pair`, east and north, if `coords` begin with them in either order."""
    return replace(reference, swapped=coords[0] != pair[0]) if set(coords[:2]) == set(pair) else Reference()


def numbered_names(count: int) -> list[str]:
    """Return names for columns that have none."""
    return [f"column_{number}" for number in range(1, count + 1)]


def require_fit_memory(rows: float, columns: int, part: Part = WHOLE, bytes_per_cell: int = 24) -> None:
    """Refuse to load what cannot be held. By default a cell is held as read, as float64, and without the gaps."""
    require_memory(
        part.crowd * rows * (columns * bytes_per_cell + 16),
        f"reading {columns} columns of {rows:,.0f} rows",
        "ask for more memory, or crop or thin the data",
        math.ceil(part.crowd),
    )
