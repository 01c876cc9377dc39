"""NetCDF 3 and 4, and the slices of `--select`. `arrays/cf_table.py` makes the table.

scipy and h5netcdf read the files directly. xarray, which wraps the same two, takes longer to import than most fits.
"""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np

from lifmpi.data.columns.names import listing
from lifmpi.io.arrays.cf_table import cf_table
from lifmpi.io.arrays.cf_variables import Variable, decoded
from lifmpi.io.formats.input_file import InputFile
from lifmpi.io.table import Table
from lifmpi.system.errors import InputError
from lifmpi.system.extras import require
from lifmpi.system.memory import require_memory


def open_table(file: InputFile) -> Table:
    """Return the variables of a NetCDF-3 file."""
    from scipy.io import netcdf_file

    if not file.is_on_disk:
        require_memory(file.size, "reading NetCDF-3", "unpack the file, or cut out the variables that are needed")
    root = netcdf_file(file.stream, mmap=file.is_on_disk)
    file.stack.callback(_close, root)
    variables = [Variable(name, one.dimensions, one._attributes, one.data) for name, one in root.variables.items()]
    return _selected_table(variables, root._attributes, file)


def open_netcdf4(file: InputFile, source: str | BinaryIO) -> Table:
    """Return the variables in the root group of a NetCDF-4 file, which is opened through `source`."""
    h5netcdf = require("h5netcdf", "netcdf", "reading NetCDF-4")
    root = file.stack.enter_context(h5netcdf.File(source, "r", phony_dims="sort", locking=False))
    variables = [Variable(name, one.dimensions, dict(one.attrs), one) for name, one in root.variables.items()]
    return _selected_table(variables, root.attrs, file)


def _close(root: Any) -> None:
    # scipy warns if views of the mapped file are left. The mapping goes with the last of them.
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        root.close()


def _selected_table(variables: list[Variable], attributes: Mapping[str, Any], file: InputFile) -> Table:
    lengths = {name: size for one in variables for name, size in zip(one.dimensions, one.data.shape, strict=True)}
    selected = [name for name in file.select if name in lengths]
    for dimension in selected:
        axis = next((one for one in variables if one.dimensions == (dimension,) == (one.name,)), None)
        step = _find_step(dimension, file.select[dimension], lengths[dimension], axis)
        for at, one in enumerate(variables):
            if dimension in one.sizes:
                variables[at] = replace(one, data=_Slice(one.data, one.dimensions.index(dimension), step))
    return replace(cf_table(variables, attributes, file.is_on_disk, file.note), selected=frozenset(selected))


def _find_step(dimension: str, text: str, length: int, axis: Variable | None) -> int:
    """Return the index of a number, a date or a word on an axis. A date may be as coarse as 2020-07."""
    steps: np.ndarray = np.arange(length)
    if axis:
        steps = axis.on_grid({dimension: length}) if axis.is_numeric else np.ravel(axis.data[...])
    try:
        if steps.dtype.kind == "M":
            is_found = steps.astype((wanted := np.datetime64(text)).dtype) == wanted
        elif steps.dtype.kind in "biuf":
            is_found = np.isclose(steps, float(text), rtol=1e-6 if steps.itemsize < 8 else 0, atol=0)
        else:
            is_found = np.array([decoded(step) == text for step in steps])
    except ValueError:
        is_found = np.zeros(0, dtype=bool)
    if is_found.sum() != 1:
        shown = np.datetime_as_string(steps, "auto") if steps.dtype.kind == "M" else [decoded(step) for step in steps]
        raise InputError(
            f"--select {dimension}={text} matches {is_found.sum()} steps, not one. "
            f"They are {listing([*map(str, shown)], 8)}"
        )
    return int(is_found.argmax())


class _Slice:
    """A lazy view of one step along an axis, which keeps that axis with length 1."""

    def __init__(self, data: Any, axis: int, step: int) -> None:
        self._data, self._axis, self._step, self.dtype = data, axis, step, data.dtype
        self.shape = (*data.shape[:axis], 1, *data.shape[axis + 1 :])

    def __getitem__(self, box: Any) -> np.ndarray:
        sides = [slice(None)] * len(self.shape) if box is ... else list(box)
        sides[self._axis] = slice(self._step, self._step + 1)
        return self._data[tuple(sides)]
