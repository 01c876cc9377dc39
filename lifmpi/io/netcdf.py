"""NetCDF 3 and 4: the variables spread over their common dimensions, one row per cell."""

import math
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any, BinaryIO

import numpy as np

from lifmpi.column_names import role
from lifmpi.errors import InputError
from lifmpi.extras import require
from lifmpi.io.packing import unpack
from lifmpi.io.table import NUMBER, TEXT, Loaded, Note, Table, require_room

_ACROSS = {"x": 0, "lon": 0, "easting": 0, "y": 1, "lat": 1, "northing": 1}


def open_netcdf(stream: BinaryIO, engine: str, stack: ExitStack, note: Note) -> Table:
    """Return the variables of a file that xarray's `engine`, "scipy" or "h5netcdf", reads."""
    xarray = require("xarray", "netcdf", "reading NetCDF")
    require(engine, "netcdf", "reading NetCDF-4")
    raw = {"mask_and_scale": False, "decode_times": False, "decode_timedelta": False}
    options = {"phony_dims": "sort"} if engine == "h5netcdf" else {}
    dataset = stack.enter_context(xarray.open_dataset(stream, engine=engine, **raw, **options))
    every = {str(name): variable for name, variable in dataset.variables.items()}
    names = [name for name, variable in every.items() if variable.size > 1]
    if not names:
        raise InputError("it has no variables with more than one value in its root group")
    variables = [every[name].squeeze() for name in names]
    bounds = {variable.attrs.get(key) for variable in variables for key in ("bounds", "climatology")}
    auxiliary = frozenset(i for i, name in enumerate(names) if name in dataset.coords or name in bounds)
    angles = [_angle(name, variable) for name, variable in zip(names, variables, strict=True)]
    mappings = {str(variable.attrs.get("grid_mapping")) for variable in variables} & set(every)
    systems = {every[name].attrs.get("crs_wkt") or every[name].attrs.get("spatial_ref", "") for name in mappings}

    def axes(values: Sequence[int]) -> Sequence[int]:
        data = values or [position for position in range(len(names)) if position not in auxiliary]
        dimensions = max((variables[position].dims for position in data), key=len, default=())
        if not 2 <= len(dimensions) <= 3 or not set(dimensions) <= set(names):
            return ()
        # By convention the last dimension is x; where the file says otherwise, it wins.
        found = [names.index(dimension) for dimension in reversed(dimensions)]
        return sorted(found, key=lambda position: _axis_rank(names[position], variables[position], angles[position]))

    def load(chosen: Sequence[int]) -> Loaded:
        widest_first = sorted((variables[position] for position in chosen), key=lambda variable: -variable.ndim)
        sizes = {dimension: size for variable in widest_first for dimension, size in variable.sizes.items()}
        if len(sizes) > widest_first[0].ndim and any(p not in auxiliary for p in chosen):
            found = ", ".join(f"'{names[position]}' has {variables[position].dims}" for position in chosen)
            raise InputError(f"the variables do not share their dimensions: {found}")
        require_room(math.prod(sizes.values()), len(chosen))
        columns = []
        for position in chosen:
            variable = variables[position]
            values = _with_dates(xarray, names[position], variable, unpack(variable.values, variable.attrs), note)
            columns.append(xarray.Variable(variable.dims, values).set_dims(sizes).values.ravel())
        return columns, None

    def reference(coords: Sequence[int]) -> tuple[bool, str]:
        on_axes = all(names[position] in dataset.dims for position in coords[:2])
        crs = str(min(systems)) if on_axes and len(systems) == 1 else ""
        return [angles[position] for position in coords[:2]] == ["lon", "lat"], crs

    kinds = [NUMBER if variable.dtype.kind in "biuf" else TEXT for variable in variables]
    return Table(names, kinds, load, row_word="cell", auxiliary=auxiliary, axes=axes, reference=reference)


def _angle(name: str, variable: Any) -> str:
    """Return "lon" or "lat" for a variable in degrees, and otherwise ""."""
    units = str(variable.attrs.get("units", "")).lower().replace("degrees", "degree").replace("_", "")
    meaning = str(variable.attrs.get("standard_name", "")).removeprefix("grid_")
    for angle, standard, direction in (("lon", "longitude", "east"), ("lat", "latitude", "north")):
        if units in (f"degree{direction}", f"degree{direction[0]}"):
            return angle
        if units in ("", "degree", "deg") and (meaning == standard or role(name) == angle):
            return angle
    return ""


def _axis_rank(name: str, variable: Any, angle: str) -> int:
    declared = str(variable.attrs.get("axis", "")).lower()
    return _ACROSS.get(angle or declared or role(name), 2)


def _with_dates(xarray: Any, name: str, variable: Any, values: np.ndarray, note: Note) -> np.ndarray:
    meaning = {key: variable.attrs[key] for key in ("units", "calendar") if key in variable.attrs}
    if " since " not in str(meaning.get("units")):
        return values
    try:
        with warnings.catch_warnings(action="ignore"):
            dates = xarray.decode_cf(xarray.Dataset({"dates": (variable.dims, values, meaning)}))["dates"].values
        if dates.dtype.kind == "M":
            return dates
    except (ValueError, OverflowError, ImportError):
        pass
    note(f"'{name}' is not in the ordinary calendar, and stays in {meaning['units']}")
    return values
