"""What every file format looks like to the reading path."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from lifmpi.data.reference import Reference
from lifmpi.runtime.memory import require_memory

PathLike = str | os.PathLike[str]
Note = Callable[[str], object]

# The columns in their own type (numbers or datetime64), and each row's place in the file; None means 1, 2, ...
Loaded = tuple[list[np.ndarray], np.ndarray | None]

NUMBER, DATE, TEXT = "number", "date", "text"


@dataclass(frozen=True)
class Table:
    """An open file's columns, of which only the chosen ones are ever loaded."""

    names: Sequence[str]
    kinds: Sequence[str]  # NUMBER, DATE or TEXT; only guides the choice of columns
    load: Callable[[Sequence[int]], Loaded]
    named: bool = True  # False if the file has no header, and the names are made up
    row_word: str = "row"
    groups: Mapping[str, Sequence[int]] = field(default_factory=dict)  # matrices, whose name means all their columns
    auxiliary: frozenset[int] = frozenset()  # columns that the file marks as something other than data
    axes: Callable[[Sequence[int]], Sequence[int]] = lambda values: ()  # a raster's coordinates, given the values
    reference: Callable[[Sequence[int]], Reference] = lambda coords: Reference()
    planar: bool = False  # whether a column z is no coordinate unless it is asked for
    reloads: bool = False  # whether `load` may be called more than once
    check: Callable[[Sequence[int], Sequence[int]], None] = lambda coords, others: None  # refuses an unsound choice
    layers: Callable[[Sequence[int]], Sequence[int]] = lambda coords: ()  # a raster's data on these coordinates
    unnamed: Sequence[int] = ()  # bands whose names are made up
    raster: tuple[int, int, tuple[float, ...]] | None = None  # height, width and affine transform, if it has them


def pair_reference(reference: Reference, pair: tuple[int, int], coords: Sequence[int]) -> Reference:
    """Return the reference of the columns `pair`, east and north, if `coords` begin with them in either order."""
    return replace(reference, swapped=coords[0] != pair[0]) if set(coords[:2]) == set(pair) else Reference()


def numbered_names(count: int) -> list[str]:
    """Return names for columns that have none."""
    return [f"column_{number}" for number in range(1, count + 1)]


def require_room(rows: float, columns: int, bytes_per_cell: int = 24) -> None:
    """Refuse to load what cannot be held. By default a cell is held as read, as float64, and without the gaps."""
    require_memory(
        rows * (columns * bytes_per_cell + 16),
        f"reading {columns} columns of {rows:,.0f} rows",
        "ask for more memory, or crop or thin the data",
    )
