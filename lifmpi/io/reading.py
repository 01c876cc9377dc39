"""The one path by which measurements and sites are read, from a file of any format."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lifmpi.data.arrays import as_floats, stack
from lifmpi.data.checks import check_observations, stands_apart
from lifmpi.data.column_names import listing, matches, role
from lifmpi.data.observations import Observations
from lifmpi.io.columns import choose_coords, choose_values, resolve
from lifmpi.io.dates import from_digits
from lifmpi.io.formats import open_table
from lifmpi.io.packing import equals
from lifmpi.io.table import Note, PathLike, Table
from lifmpi.runtime.errors import InputError


@dataclass(frozen=True)
class Sites:
    """Every row of a file of sites, in its order, with NaN for what is missing."""

    coords: np.ndarray  # (m, d)
    coord_names: tuple[str, ...]
    columns: dict[str, np.ndarray]  # (m,) each, under the name that was asked for


def _silent(line: str) -> None:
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
    note: Note = _silent,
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
        _check_choice(table, at, values, regressors + noise, dim)
        if not coords or not value:
            origin = "" if table.named else "no header, so by position: "
            note(f"{origin}coordinates {_listed(table, at) or 'by row number'}; value {_listed(table, values)}")
        degrees, crs = table.reference(at)
        if degrees and not lonlat:
            note("the coordinates are in degrees: distances are on the sphere, in km, as with --lonlat")

        columns, rows = _load(table, at, values + regressors + noise, missing, note)
        count = len(columns[values[0]])
        if not at and rows is not None and rows[-1] - rows[0] >= count:
            note("blank lines and comments are no steps of the series: write NA where a value is missing")
        observations = check_observations(
            _matrix(columns, at) if at else np.arange(1.0, count + 1),
            _matrix(columns, values),
            covariates=_matrix(columns, regressors) if regressors else None,
            noise_sd=_matrix(columns, noise) if noise else None,
            lonlat=lonlat or degrees,
            coord_names=_coord_names(table, at) or ("row",),
            value_names=_names(table, values) if table.named else None,
            covariate_names=_names(table, regressors),
            rows=rows,
            crs=crs,
        )
    if observations.dropped:
        unit = "cells" if table.row_word == "cell" else "rows"
        note(f"dropped {observations.dropped:,} of {count:,} {unit} for missing values")
    return observations


def read_sites(
    path: PathLike,
    *,
    coords: Sequence[str] | None = None,
    columns: Sequence[str] = (),
    missing: Sequence[float] = (),
    note: Note = _silent,
) -> Sites:
    """Read coordinates and further `columns`, keeping every row. A file with no header holds them in that order."""
    with open_table(path, note) as table:
        way_out = "Name the columns as in the fit"
        if coords and not table.named and not all(name.isdecimal() or matches(name, table.names) for name in coords):
            if len(table.names) < len(coords):
                raise InputError(f"it has too few columns for the coordinates {listing(coords)}")
            at = list(range(len(coords)))
            note(f"no header, so by position: coordinates {_listed(table, at)}")
        else:
            at = resolve(table, coords or (), way_out)
        in_order = not table.named and at == list(range(len(table.names) - len(columns)))
        if in_order and not any(name.isdecimal() for name in columns):
            extra = list(range(len(at), len(table.names)))
        else:
            extra = resolve(table, columns, way_out)
        if len(extra) != len(columns):
            raise InputError(f"each of {listing(columns)} must be one column, but they are {_listed(table, extra)}")
        if not at:
            at = choose_coords(table, None, extra)
            note(f"coordinates {_listed(table, at)}")
        _check_choice(table, at, [], [], None)
        loaded, _ = _load(table, at, extra, missing, note)
    return Sites(
        _matrix(loaded, at),
        _coord_names(table, at) if table.named or len(coords or ()) != len(at) else tuple(coords or ()),
        {name: loaded[position] for name, position in zip(columns, extra, strict=True)},
    )


def _check_choice(table: Table, at: list[int], values: list[int], others: list[int], dim: int | None) -> None:
    if len(at) > 3 or (at and dim not in (None, len(at))):
        raise InputError(f"--coords must name {dim or '1 to 3'} of the columns, not {_listed(table, at)}")
    twice = [position for position in at + values if (at + values).count(position) > 1]
    twice += [position for position in values if position in others]
    if twice:
        raise InputError(f"column '{table.names[twice[0]]}' is given twice: each column can play one part")


def _load(
    table: Table, at: list[int], others: list[int], missing: Sequence[float], note: Note
) -> tuple[dict[int, np.ndarray], np.ndarray | None]:
    """Return float64 columns by position, with NaN for what is missing, and the place of each row."""
    chosen = list(dict.fromkeys(at + others))
    loaded, rows = table.load(chosen)
    if not len(loaded[0]):
        raise InputError("it has no rows of data")
    columns = {}
    for position, column in zip(chosen, loaded, strict=True):
        name = table.names[position]
        if column.dtype.kind in "iuf":
            column = _without(column, missing, name, position in at, note)
            if role(name) == "time" and "date" in name.lower():
                column = from_digits(column)
        if column.dtype.kind in "Mm":
            note(f"'{name}' is read in days" + (" since 1970-01-01" if column.dtype.kind == "M" else ""))
        columns[position] = column = as_floats(column, f"column '{name}'")
        infinite = np.isinf(column)
        if infinite.any():
            first = int(infinite.argmax())
            raise InputError(
                f"{table.row_word} {first + 1 if rows is None else rows[first]}, column '{name}': the number is "
                f"infinite. Correct it, or if it stands for no data, give --missing={column[first]}"
            )
    return columns, rows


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


def _matrix(columns: dict[int, np.ndarray], positions: list[int]) -> np.ndarray:
    return stack([(str(position + 1), columns[position]) for position in positions], "the file")


def _names(table: Table, positions: Sequence[int]) -> tuple[str, ...]:
    names = [table.names[position] for position in positions]
    return tuple(
        name if name and names.count(name) == 1 else f"column_{position + 1}"
        for name, position in zip(names, positions, strict=True)
    )


def _coord_names(table: Table, at: list[int]) -> tuple[str, ...]:
    leading = not table.named and at == list(range(len(at)))
    return tuple("xyz"[: len(at)]) if leading else _names(table, at)


def _listed(table: Table, positions: Sequence[int]) -> str:
    return listing(_names(table, positions), most=6)
