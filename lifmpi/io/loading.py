"""From the chosen columns of a data set to float64 arrays. Observations and targets both come this way."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from lifmpi.data.checks.sentinels import stands_apart
from lifmpi.data.columns.arrays import as_floats, stack
from lifmpi.data.columns.classes import numbers_as_labels
from lifmpi.data.columns.names import role
from lifmpi.data.reference import MAX_LONGITUDE, NOT_DEGREES, Reference
from lifmpi.data.rows import ROWS_PER_FILE
from lifmpi.data.times.units import unit_of
from lifmpi.io.arrays.packing import equals
from lifmpi.io.distribution import ParallelRead
from lifmpi.io.errors import naming
from lifmpi.io.sources import Source
from lifmpi.io.table import Note, Parser, silent
from lifmpi.io.text.dates import Dates, from_digits
from lifmpi.io.text.labels import Labels
from lifmpi.io.text.numbers import parse_column
from lifmpi.parallel.peers import Peers
from lifmpi.system.errors import InputError


def load_columns(
    source: Source,
    coords: list[int],
    others: list[int],
    missing: Sequence[float],
    note: Note,
    parsers: Mapping[int, Parser],
    is_repeated: bool = False,
) -> tuple[dict[int, np.ndarray], np.ndarray | None, Reference]:
    """Collective: return this rank's columns by position, its rows' numbers, and what the coordinates refer to.

    The codes in `missing` become NaN, and dates become days since 1970.
    """
    table, peers, chosen = source.first, source.peers, list(dict.fromkeys(coords + others))

    def clean(position: int, piece: np.ndarray) -> np.ndarray:
        """Apply `missing` while a column still has its stored type, in which -999.9 may be another number."""
        if piece.ndim > 1:
            raise InputError(f"column '{table.names[position]}' holds points, not numbers")
        if isinstance(labels := parsers.get(position), Labels) and labels.is_declared and piece.dtype != np.float64:
            return np.where(np.isnan(_masked(piece, missing)), np.nan, numbers_as_labels(piece, labels.words))
        return piece if position in coords else _masked(piece, missing)

    source.decide(lambda table: table.check_dimensions(coords, others))
    reference = source.decide(lambda table: table.reference(coords))
    dates = {position: Dates(may_wait=bool(source.names)) for position in coords}
    parsers = {**{position: partial(parse_column, dates=own) for position, own in dates.items()}, **parsers}
    reading = ParallelRead(source, coords, chosen, reference, clean, note, parsers, reopens_first=is_repeated)
    loaded, rows = reading.columns()
    if sum(own.must_reread(peers) for own in dates.values()):  # not `any`: each call settles its own column
        loaded, rows = replace(reading, reopens_first=True, note=silent).columns()
    zones = [table.zones.get(position) or own.zone(peers) for position, own in dates.items()]
    reference = replace(reference, zone=max(zones, default="") or reference.zone)

    units, columns = dict(zip(coords, reference.time_units, strict=False)), {}
    count = peers.count(len(loaded[0]))
    for position in chosen:
        name, column = table.names[position], loaded.pop(0)
        if column.dtype.kind in "iuf":
            if position in coords:
                column = _masked(column, _codes_outside(column, missing, name, note, peers))
            if role(name) == "time" and "date" in name.lower():
                column = from_digits(column, peers)
        if column.dtype.kind in "Mm":
            units[position] = unit_of(column)
            note(f"'{name}' is read in days" + (" since 1970-01-01" if column.dtype.kind == "M" else ""))
        columns[position] = as_floats(column, f"column '{name}'")
        _refuse_infinity(columns[position], name, rows, source)

    if reference.crs and reference.degrees:
        too_large = peers.count((np.abs(columns[coords[0]]) > MAX_LONGITUDE).sum())
        if 2 * too_large > count:
            note(NOT_DEGREES)
            reference = replace(reference, crs="", degrees=False)
    return columns, rows, replace(reference, time_units=tuple(units.get(position, "") for position in coords))


def matrix_of(columns: dict[int, np.ndarray], positions: list[int]) -> np.ndarray:
    return stack([(str(position + 1), columns[position]) for position in positions], "the file")


def _masked(column: np.ndarray, missing: Sequence[float]) -> np.ndarray:
    marked = np.logical_or.reduce([equals(column, value) for value in missing if column.dtype.kind in "iuf"])
    return np.where(marked, np.nan, column) if marked.any() else column


def _codes_outside(column: np.ndarray, missing: Sequence[float], name: str, note: Note, peers: Peers) -> list[float]:
    """Return the codes that lie far outside a coordinate. 0 or -99 may mean no value and still be a real place."""
    found, cleared = [value for value in missing if peers.any(equals(column, value).any())], _masked(column, missing)
    kept = [value for value in found if not stands_apart(cleared.astype(float, copy=False), value, peers)]
    for value in kept:
        note(f"{value:g} is kept in the coordinate '{name}', where it lies among the other sites")
    return [value for value in found if value not in kept]


def _refuse_infinity(column: np.ndarray, name: str, rows: np.ndarray | None, source: Source) -> None:
    with source.peers.failing_together():
        if (is_infinite := np.isinf(column)).any():
            first = int(is_infinite.argmax())
            file, row = divmod(first + 1 if rows is None else int(rows[first]), ROWS_PER_FILE)
            with naming(source.files[file].name):
                raise InputError(
                    f"{source.first.row_word} {row}, column '{name}': the number is infinite. Correct it, or if it "
                    f"stands for no data, give --missing={column[first]}"
                )
