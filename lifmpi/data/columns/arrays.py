"""Conversion of whatever holds a user's numbers to float64 arrays, with NaN for what is missing."""

import sys
from collections.abc import Sequence
from datetime import UTC, date, datetime, timedelta
from typing import Any

import numpy as np

from lifmpi.system.errors import InputError


def as_floats(data: Any, what: str) -> np.ndarray:
    """Return `data` as float64, copying only if need be. Dates become days since 1970, and durations days."""
    if _is_masked(data):
        return np.where(np.ma.getmaskarray(data), np.nan, as_floats(data.data, what))
    if isinstance(data, list | tuple) and data and _is_masked(data[0]):
        data = [as_floats(part, what) for part in data]
    try:
        array = np.asarray(data)
    except ValueError:
        raise InputError(f"{what} must be a rectangular array, but its rows differ in length") from None
    if array.dtype.kind == "M":
        # Through one unit, so that a date gives the same bits in whatever unit it came.
        return (array.astype("datetime64[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "D")
    if array.dtype.kind == "m":
        return array.astype("timedelta64[us]") / np.timedelta64(1, "D")
    if array.dtype.kind in "biuf":
        return array.astype(np.float64, copy=False)
    if array.dtype.kind in "OUST":
        return np.array([_as_float(item, what) for item in array.ravel().tolist()]).reshape(array.shape)
    raise InputError(f"{what} must hold real numbers, not {array.dtype}")


def named_columns(data: Any) -> list[tuple[str, Any]] | None:
    """Return the (name, column) pairs of a dict, data frame, named series or record array; otherwise None."""
    if isinstance(data, np.ndarray):
        return [(name, data[name]) for name in data.dtype.names] if data.dtype.names else None
    if getattr(data, "ndim", None) == 1:
        return [(data.name, data)] if isinstance(getattr(data, "name", None), str) else None
    if hasattr(data, "items"):
        pairs = list(data.items())
        numbered = [name for name, _ in pairs] == list(range(len(pairs)))  # a frame made from a bare array
        return [("" if numbered else str(name), column) for name, column in pairs]
    return None


def as_matrix(data: Any, what: str) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return `data` as a C-contiguous float64 matrix, and the names of its columns if it carries any."""
    pairs = named_columns(data)
    if pairs is not None:
        return stack(pairs, what), tuple(name for name, _ in pairs if name)
    array = as_floats(data, what)
    if array.ndim not in (1, 2):
        raise InputError(f"{what} must have one row per site, with shape (n,) or (n, k), not {array.shape}")
    return np.ascontiguousarray(array[:, None] if array.ndim == 1 else array), ()


def stack(pairs: Sequence[tuple[str, Any]], what: str) -> np.ndarray:
    """Return named columns side by side."""
    columns = [as_floats(column, f"column '{name}' of {what}") for name, column in pairs]
    if not columns:
        return np.empty((0, 0))
    if any(column.ndim != 1 or column.shape != columns[0].shape for column in columns):
        shapes = ", ".join(f"'{name}' {column.shape}" for (name, _), column in zip(pairs, columns, strict=True))
        raise InputError(f"the columns of {what} must be vectors of one length, but their shapes are {shapes}")
    return np.ascontiguousarray(columns[0][:, None]) if len(columns) == 1 else np.stack(columns, axis=1)


def dtype_kind(column: Any) -> str:
    """Return NumPy's letter for the type of an array or a series. It is "O" for a list, or anything else."""
    return getattr(getattr(column, "dtype", None), "kind", "O")


def is_missing(cell: Any) -> bool:
    """Say whether a cell is None, or the marker of pandas or numpy.ma for no value. Neither is imported for that."""
    return cell is None or type(cell).__name__ in ("NAType", "NaTType", "MaskedConstant")


def cell_text(cell: Any) -> str:
    return (cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)).strip()


def is_cftime(item: Any) -> bool:
    """Say whether this is a cftime date, which xarray uses for calendars such as noleap and 360_day."""
    return type(item).__module__.startswith("cftime")


def _is_masked(data: Any) -> bool:
    """Naming numpy.ma imports it, which takes longer than reading a small table."""
    return "numpy.ma" in sys.modules and isinstance(data, np.ma.MaskedArray)


def _as_float(item: Any, what: str) -> float:
    if is_missing(item):
        return np.nan
    if is_cftime(item):
        epoch = item.replace(year=1970, month=1, day=1, hour=0, minute=0, second=0, microsecond=0)  # in its calendar
        return (item - epoch) / timedelta(days=1)
    if isinstance(item, datetime) and item.tzinfo is not None:
        item = item.astimezone(UTC).replace(tzinfo=None)
    if isinstance(item, date | np.datetime64):
        return float(as_floats(np.datetime64(item), what))
    try:
        return float(item)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{what} must hold numbers, but it holds {item!r:.60}") from None
