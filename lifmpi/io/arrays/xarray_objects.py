"""xarray's objects as the variables of a NetCDF file, so that one reader serves both. xarray is not imported here."""

import sys
from typing import Any

import numpy as np

from lifmpi.data.columns.arrays import as_floats
from lifmpi.data.columns.names import axis_role
from lifmpi.data.reference import Reference
from lifmpi.data.times.units import DATES, decoded_dates, split_calendar, unit_of
from lifmpi.io.arrays.cf_table import cf_table
from lifmpi.io.arrays.cf_variables import Variable
from lifmpi.io.arrays.grid_mapping import plane_reference
from lifmpi.io.arrays.packing import unpack
from lifmpi.io.table import Note, Table

_LIMITS = "valid_range", "valid_min", "valid_max"


def is_xarray(data: Any) -> bool:
    return "xarray" in sys.modules and isinstance(data, sys.modules["xarray"].DataArray | sys.modules["xarray"].Dataset)


def has_places(data: Any) -> bool:
    """Say whether an xarray object has coordinates by which a cell can be found."""
    placing = [name for name, one in data.coords.items() if one.ndim and (name in data.dims or axis_role(str(name)))]
    return len(placing) > 1


def as_dataset(data: Any) -> Any:
    is_array = not hasattr(data, "data_vars")
    return data.to_dataset(name=data.name if isinstance(data.name, str) else "value") if is_array else data


def open_xarray(data: Any, note: Note) -> Table:
    coordinates = " ".join(name for name in data.coords if isinstance(name, str))
    return cf_table(_variables(data), {**data.attrs, "coordinates": coordinates}, True, note)


def reference_of(data: Any, first: str, second: str, note: Note) -> Reference:
    """Return the reference system that an xarray object declares for two of its coordinates."""
    variables = {one.name: one for one in _variables(data)}
    for name in {name for one in variables.values() for name in one.text("grid_mapping").split()[:1]}:
        if name.rstrip(":") not in variables:
            note(f"the reference system is unknown: '{name}' is missing. Open the file with decode_coords='all'")
    return plane_reference([*variables.values()], data.attrs, variables[first], variables[second], note)


def as_read(array: Any) -> Any:
    """Return a DataArray with the values that its file would give: unpacked, with NaN for no data, and with dates."""
    if array.dtype.kind not in "iuf":
        return array
    values = unpack(np.asarray(array.values), _attributes(array), netcdf="dtype" in array.encoding)
    units, calendar = (str(array.attrs.get(key, "")) for key in ("units", "calendar"))
    dates = decoded_dates(values, units, calendar.lower()) if " since " in units else None
    return type(array)(values if dates is None else dates, array.coords, array.dims, array.name)


class _Lazy:
    """An xarray variable that gives a NumPy array when indexed, and loads only that window."""

    def __init__(self, variable: Any) -> None:
        self._variable, self.dtype, self.shape = variable, variable.dtype, variable.shape
        if not isinstance(self.dtype, np.dtype):  # one of pandas' own, such as a category
            self.dtype = np.dtype(object)

    def __getitem__(self, box: Any) -> np.ndarray:
        return np.asarray(self._variable[box].values)


def _variables(data: Any) -> list[Variable]:
    found = []
    for name, one in as_dataset(data).variables.items():
        if one.dtype.kind in "MO" and one.ndim == 1 and (unit := unit_of(one.values)):  # dates that xarray has decoded
            attributes = {"units": DATES, "calendar": split_calendar(unit)[1] or "proleptic_gregorian"}
            found.append(Variable(str(name), one.dims, attributes, as_floats(one.values, str(name))))
        else:
            found.append(Variable(str(name), one.dims, _attributes(one), _Lazy(one)))
    return found


def _attributes(variable: Any) -> dict[str, Any]:
    """Return the attributes that still hold, with the valid range in the units of the values as they now are.

    xarray moves the attributes that it has applied to `encoding`, and clears that on arithmetic.
    """
    encoding = variable.encoding
    own = {key: encoding[key] for key in ("grid_mapping", "bounds") if encoding.get(key)} | variable.attrs
    if any(key in encoding for key in ("_FillValue", "missing_value")) and variable.dtype.kind == "f":
        own.setdefault("_FillValue", np.nan)
    scale, offset = encoding.get("scale_factor", 1), encoding.get("add_offset", 0)
    for key in (key for key in _LIMITS if key in own):
        limits = np.ravel(own.pop(key))
        if "dtype" in encoding and limits.dtype.kind in "iuf" and scale > 0 and "_Unsigned" not in encoding:
            is_stored = (scale, offset) != (1, 0) and limits.dtype.kind == np.dtype(encoding["dtype"]).kind != "f"
            margins = {"valid_range": [-0.5, 0.5], "valid_min": -0.5, "valid_max": 0.5}[key]  # against rounding
            own[key] = (limits + np.array(margins)) * scale + offset if is_stored else limits
    return own
