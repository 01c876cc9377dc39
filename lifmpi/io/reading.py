"""The one path by which measurements are read, from a file of any format, and the steps that sites share with it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lifmpi.data.arrays import as_floats, stack
from lifmpi.data.checks import check_observations, stands_apart
from lifmpi.data.column_names import listing, role
from lifmpi.data.observations import Observations
from lifmpi.data.reference import Reference
from lifmpi.data.times import unit_of
from lifmpi.io.columns import choose_coords, choose_values, resolve
from lifmpi.io.dates import from_digits
from lifmpi.io.formats import open_table
from lifmpi.io.packing import equals
from lifmpi.io.table import Note, PathLike, Table
from lifmpi.runtime.errors import InputError


def silent(line: str) -> None:
    """Discard a note."""


def read_observations(
    path: PathLike,
    *,
    coords: Sequence[str] | None = None,
    value: Sequence[str] | None = None,
    covariates: Sequence[str] = (),
    noise_sd: str | None = None,
    missing: Sequence[float] = (),
    lonlat: bool = False,
    dim: int | None = None,
    note: Note = silent,
) -> Observations:
    """Read and check measurements. Columns that are not given are chosen, and `note` is told of every such choice.

    `dim` is the number of coordinates required. With 1, a file that has none is a series by row number.
    The result's `rows` are line numbers for a text file.
    """
    with open_table(path, note) as table:
        at = resolve(table, coords or (), "Choose with --coords")
        values = resolve(table, value or (), "Choose with --value")
        regressors = resolve(table, covariates or (), "Choose with --covariates")
        noise = resolve(table, noise_sd or (), "Choose with --noise-sd")
        at = at or choose_coords(table, values, regressors + noise, lonlat=lonlat, dim=dim)
        values = values or choose_values(table, at + regressors + noise)
        check_choice(table, at, values, regressors + noise, dim)
        if not coords or not value:
            origin = "" if table.named else "no header, so by position: "
            note(f"{origin}coordinates {listed(table, at) or 'by row number'}; value {listed(table, values)}")
        columns, rows, reference = load_columns(table, at, values + regressors + noise, missing, note)
        if lonlat and reference.swapped and reference.degrees:
            raise InputError(f"the coordinates {listed(table, at)} look swapped: give longitude first, then latitude")
        degrees = reference.degrees and not reference.swapped
        if degrees and not lonlat:
            note("the coordinates are in degrees: distances are on the sphere, in km, as with --lonlat")
        count = len(columns[values[0]])
        if not at and rows is not None and rows[-1] - rows[0] >= count:
            note("blank lines and comments are no steps of the series: write NA where a value is missing")
        observations = check_observations(
            matrix_of(columns, at) if at else np.arange(1.0, count + 1),
            matrix_of(columns, values),
            covariates=matrix_of(columns, regressors) if regressors else None,
            noise_sd=matrix_of(columns, noise) if noise else None,
            lonlat=lonlat or degrees,
            coord_names=coord_names_of(table, at) or ("row",),
            value_names=_names(table, values) if table.named else None,
            covariate_names=_names(table, regressors),
            rows=rows,
        )
    if observations.dropped:
        unit = "rows" if table.row_word == "line" else f"{table.row_word}s"
        note(f"dropped {observations.dropped:,} of {count:,} {unit} for missing values")
    return reference.attached_to(observations)


def check_choice(table: Table, at: list[int], values: list[int], others: list[int], dim: int | None) -> None:
    if len(at) > 3 or (at and dim not in (None, len(at))):
        raise InputError(f"--coords must name {dim or '1 to 3'} of the columns, not {listed(table, at)}")
    twice = [position for position in at + values if (at + values).count(position) > 1]
    twice += [position for position in values if position in others]
    if twice:
        raise InputError(f"column '{table.names[twice[0]]}' is given twice: each column can play one part")


def load_columns(
    table: Table, at: list[int], others: list[int], missing: Sequence[float], note: Note
) -> tuple[dict[int, np.ndarray], np.ndarray | None, Reference]:
    """Return float64 columns by position, with NaN for what is missing, each row's place, and what `at` refer to."""
    table.check(at, others)
    reference = table.reference(at)
    units = dict(zip(at, reference.time_units, strict=False))
    chosen = list(dict.fromkeys(at + others))
    loaded, rows = table.load(chosen)
    if not len(loaded[0]):
        raise InputError("it has no rows of data")
    columns = {}
    for position, column in zip(chosen, loaded, strict=True):
        name = table.names[position]
        if column.ndim > 1:
            raise InputError(f"column '{name}' holds points, not numbers")
        if column.dtype.kind in "iuf":
            column = _without(column, missing, name, position in at, note)
            if role(name) == "time" and "date" in name.lower():
                column = from_digits(column)
        if column.dtype.kind in "Mm":
            units[position] = unit_of(column)
            note(f"'{name}' is read in days" + (" since 1970-01-01" if column.dtype.kind == "M" else ""))
        columns[position] = column = as_floats(column, f"column '{name}'")
        infinite = np.isinf(column)
        if infinite.any():
            first = int(infinite.argmax())
            raise InputError(
                f"{table.row_word} {first + 1 if rows is None else rows[first]}, column '{name}': the number is "
                f"infinite. Correct it, or if it stands for no data, give --missing={column[first]}"
            )
    return columns, rows, replace(reference, time_units=tuple(units.get(position, "") for position in at))


def _without(column: np.ndarray, missing: Sequence[float], name: str, is_coordinate: bool, note: Note) -> np.ndarray:
    found = [(value, equals(column, value)) for value in missing]
    found = [(value, gaps) for value, gaps in found if gaps.any()]
    if not found:
        return column
    marked = np.logical_or.reduce([gaps for _, gaps in found])
    cleared = np.where(marked, np.nan, column)
    for value, gaps in found:
        # 0 or -99 may stand for no data in the values and still be a real place.
        if is_coordinate and not stands_apart(cleared, value):
            note(f"{value:g} is kept in the coordinate '{name}', where it lies among the other sites")
            marked &= ~gaps
    return np.where(marked, np.nan, column)


def matrix_of(columns: dict[int, np.ndarray], positions: list[int]) -> np.ndarray:
    return stack([(str(position + 1), columns[position]) for position in positions], "the file")


def _names(table: Table, positions: Sequence[int]) -> tuple[str, ...]:
    names = [table.names[position] for position in positions]
    return tuple(
        name if name and names.count(name) == 1 else f"column_{position + 1}"
        for name, position in zip(names, positions, strict=True)
    )


def coord_names_of(table: Table, at: list[int]) -> tuple[str, ...]:
    leading = not table.named and at == list(range(len(at)))
    return tuple("xyz"[: len(at)]) if leading else _names(table, at)


def listed(table: Table, positions: Sequence[int]) -> str:
    return listing(_names(table, positions), most=6)
