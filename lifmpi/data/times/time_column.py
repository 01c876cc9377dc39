"""A caller's `time`, joined to the coordinates as their last column."""

from dataclasses import replace
from datetime import datetime
from typing import Any

import numpy as np

from lifmpi.data.columns.arrays import as_floats, as_matrix, named_columns
from lifmpi.data.columns.names import find
from lifmpi.data.reference import Reference
from lifmpi.data.times.units import unit_of
from lifmpi.data.times.zones import zone_of
from lifmpi.system.errors import InputError


def time_column(time: Any) -> tuple[np.ndarray, str, str]:
    """Return numbers, and the unit and the zone if they were dates or durations."""
    cells = parsed_dates(time)
    return as_floats(cells, "time"), unit_of(cells), zone_of(cells)


def parsed_dates(time: Any) -> Any:
    """Return the times as a column, with dates in place of text, which must follow ISO 8601."""
    cells = np.ravel(time) if np.ndim(time) == 0 else time
    if np.ndim(cells) == 1 and len(cells) and isinstance(next(iter(cells)), str):
        try:
            cells = np.array([datetime.fromisoformat(cell) if cell == cell and cell else None for cell in cells])
        except (TypeError, ValueError) as error:
            raise InputError(f"time must hold numbers or dates, such as 2024-03-01T06:00 ({error})") from None
    return cells


def with_time(sites: Any, reference: Reference, time: Any, source: Any) -> tuple[Any, Reference]:
    """Return the sites with the times as a last column. `time` may name a column of the table `source`."""
    name, pairs = getattr(time, "name", None), named_columns(sites)
    if isinstance(time, str):
        offered = named_columns(source) or []
        name, time = offered[find(time, [own for own, _ in offered], "Name a column of coords, or give the times")]
        pairs = pairs and [pair for pair in pairs if pair[0] != name]
    matrix, names = as_matrix(dict(pairs) if pairs and all(own for own, _ in pairs) else sites, "coords")
    times, unit, zone = time_column(time)
    if times.shape != (len(matrix),):
        raise InputError(
            f"time needs an entry for each of the {len(matrix):,} sites, or in wide form for each column of the "
            f"values, not the shape {times.shape}"
        )
    names = names or tuple("xyz"[: matrix.shape[1]])
    name = name if isinstance(name, str) and name not in names else "t"
    reference = replace(reference, time_units=(*[""] * matrix.shape[1], unit), zone=zone)
    if len(names) != matrix.shape[1]:
        return np.column_stack([matrix, times]), reference
    return dict(zip((*names, name), (*matrix.T, times), strict=True)), reference


def is_wide(values: Any, time: Any) -> bool:
    """Say whether the values are in wide form, with a row for each site and a column for each time."""
    shape: tuple[int, ...] = () if isinstance(values, dict) else np.shape(values)
    if len(shape) != 2 or isinstance(time, str) or np.shape(time) != shape[1:]:
        return False
    if shape[0] == shape[1]:
        raise InputError(
            "values is square, so time may be for its rows or for its columns: give a row for each reading"
        )
    return True


def in_long_form(by_site: tuple[Any, ...], values: Any, time: Any) -> tuple[list[Any], np.ndarray, np.ndarray]:
    """Melt wide form: return the arrays `by_site`, the values and the times, with a row for each site and time."""
    values, times = as_matrix(values, "values")[0], np.asarray(time)

    def repeated(data: Any) -> Any:
        if pairs := named_columns(data):
            return {name or at: np.repeat(np.asarray(one), len(times)) for at, (name, one) in enumerate(pairs)}
        return np.repeat(data, len(times), axis=0) if np.ndim(data) else data

    return [*map(repeated, by_site)], values.ravel(), np.tile(times, len(values))
