"""Aligning labelled values with the targets of a prediction, so that it can be scored against them."""

from typing import Any

import numpy as np

from lifmpi.api.frames import is_frame
from lifmpi.data.columns.arrays import as_floats
from lifmpi.data.columns.names import find
from lifmpi.io.arrays.xarray_objects import as_read
from lifmpi.system.errors import InputError

_TOLERANCE = 0.02  # of the least step along an axis, so that coordinates in single precision still match


def column_named(targets: Any, name: str) -> Any:
    if not (is_frame(targets) or hasattr(targets, "data_vars")):
        raise InputError("a name serves only if the targets were a data frame or a Dataset: give the values themselves")
    names = list(targets)
    return targets[names[find(name, [*map(str, names)], "Name a column of the targets")]]


def aligned(values: Any, results: Any, shape: tuple[int, ...]) -> Any:
    """Return a DataArray in the order of the data set `results`, with NaN in the cells that it lacks."""
    if hasattr(values, "data_vars"):
        raise InputError("give one variable of the Dataset as the values")
    dims = [dim for dim, size in zip(results[[*results][0]].dims, shape, strict=True) if size > 1]
    values = as_read(values.squeeze(drop=True))
    # A grid's axes have the fit's names, which may not be these.
    unmatched, spare = [dim for dim in dims if dim not in values.dims], [dim for dim in values.dims if dim not in dims]
    if len(spare) < len(unmatched) or (len(dims) == 1 and unmatched):
        return values
    values = (
        values.drop_vars(unmatched, errors="ignore")
        .rename(dict(zip(spare, unmatched, strict=False)))
        .transpose(*dims, ...)
    )
    for dim in (dim for dim in dims if dim in values.indexes and dim in results.indexes):
        wanted, given = results.indexes[dim], values.indexes[dim]
        if given.equals(wanted):
            continue
        at = np.full(len(wanted), -1)
        if given.is_unique and given.dtype.kind == wanted.dtype.kind == "O":
            at = given.get_indexer(wanted)
        elif given.is_unique and {given.dtype.kind, wanted.dtype.kind} <= {*"iufM"}:
            at = _positions(as_floats(wanted, str(dim)), as_floats(given, str(dim)))
        if (at < 0).all():
            raise InputError(f"the values lie at other '{dim}' than the targets: predict at the values' own cells")
        values = values.isel({dim: at}).drop_vars(dim).where(type(values)(at >= 0, dims=dim))
    return values


def _positions(wanted: np.ndarray, given: np.ndarray) -> np.ndarray:
    """Return the position of each `wanted` coordinate among the `given` ones, or -1."""
    order = np.argsort(given)
    steps = np.diff(given[order])
    at = order[np.searchsorted(given[order][:-1] + steps / 2, wanted)]
    return np.where(np.abs(given[at] - wanted) <= _TOLERANCE * steps.min(), at, -1)
