"""NetCDF 3 and 4: the variables spread over their common dimensions, one row per cell.

scipy and h5netcdf read the files directly. xarray, which wraps the same two, takes longer to import than most fits.
"""

import math
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np

from lifmpi.data.column_names import role
from lifmpi.io.dates import from_offsets
from lifmpi.io.packing import unpack
from lifmpi.io.table import NUMBER, TEXT, Loaded, Note, Table, require_room
from lifmpi.runtime.errors import InputError
from lifmpi.runtime.extras import require
from lifmpi.runtime.memory import require_memory

_ACROSS = {"x": 0, "lon": 0, "easting": 0, "y": 1, "lat": 1, "northing": 1}


@dataclass(frozen=True)
class _Variable:
    """A variable that has not been read yet."""

    name: str
    sizes: dict[str, int]  # of its dimensions, in order, without those of length 1
    attributes: Mapping[str, Any]
    data: Any  # gives an array when indexed

    def text(self, attribute: str) -> str:
        return _text(self.attributes.get(attribute, ""))


def open_classic(stream: BinaryIO, size: int, stack: ExitStack, note: Note) -> Table:
    """Return the variables of a NetCDF-3 file of about `size` bytes."""
    from scipy.io import netcdf_file

    require_memory(size, "reading NetCDF-3", "ask for more memory, or cut out the variables that are needed")
    file = stack.enter_context(netcdf_file(stream, mmap=False))
    variables = [_variable(name, item, item._attributes, item.data) for name, item in file.variables.items()]
    return _table(variables, file._attributes, note)


def open_netcdf4(stream: BinaryIO, stack: ExitStack, note: Note) -> Table:
    """Return the variables in the root group of a NetCDF-4 file."""
    h5netcdf = require("h5netcdf", "netcdf", "reading NetCDF-4")
    file = stack.enter_context(h5netcdf.File(stream, "r", phony_dims="sort"))
    variables = [_variable(name, item, dict(item.attrs), item) for name, item in file.variables.items()]
    return _table(variables, file.attrs, note)


def _variable(name: str, item: Any, attributes: Mapping[str, Any], data: Any) -> _Variable:
    sizes = {dimension: size for dimension, size in zip(item.dimensions, item.shape, strict=True) if size != 1}
    return _Variable(name, sizes, attributes, data)


def _table(every: list[_Variable], attributes: Mapping[str, Any], note: Note) -> Table:
    variables = [variable for variable in every if math.prod(variable.sizes.values()) > 1]
    if not variables:
        raise InputError("it has no variables with more than one value in its root group")
    names = [variable.name for variable in variables]
    kinds = [NUMBER if np.dtype(variable.data.dtype).kind in "biuf" else TEXT for variable in variables]
    angles = [_angle(variable) for variable in variables]
    dimensions = {dimension for variable in variables for dimension in variable.sizes}
    mentions = [variable.text(key) for variable in every for key in ("coordinates", "bounds", "climatology")]
    not_data = dimensions.union(*(text.split() for text in [*mentions, _text(attributes.get("coordinates", ""))]))
    auxiliary = frozenset(position for position, name in enumerate(names) if name in not_data)
    mappings = {variable.text("grid_mapping") for variable in variables}
    systems = {item.text("crs_wkt") or item.text("spatial_ref") for item in every if item.name in mappings}

    def axes(values: Sequence[int]) -> Sequence[int]:
        data = values or [i for i, kind in enumerate(kinds) if kind == NUMBER and i not in auxiliary]
        widest = max((list(variables[position].sizes) for position in data), key=len, default=[])
        if not 2 <= len(widest) <= 3 or not set(widest) <= set(names):
            return ()
        # By convention the last dimension is x; where the file says otherwise, it wins.
        found = [names.index(dimension) for dimension in reversed(widest)]
        return sorted(found, key=lambda position: _axis_rank(variables[position], angles[position]))

    def load(chosen: Sequence[int]) -> Loaded:
        widest_first = sorted((variables[position] for position in chosen), key=lambda variable: -len(variable.sizes))
        sizes = {dimension: size for variable in widest_first for dimension, size in variable.sizes.items()}
        if len(sizes) > len(widest_first[0].sizes) and any(position not in auxiliary for position in chosen):
            found = ", ".join(f"'{names[position]}' has {tuple(variables[position].sizes)}" for position in chosen)
            raise InputError(f"the variables do not share their dimensions: {found}")
        require_room(math.prod(sizes.values()), len(chosen))
        return [_spread(variables[position], sizes, note) for position in chosen], None

    def reference(coords: Sequence[int]) -> tuple[bool, str]:
        on_axes = all(names[position] in dimensions for position in coords[:2])
        crs = min(systems) if on_axes and len(systems) == 1 else ""
        return [angles[position] for position in coords[:2]] == ["lon", "lat"], crs

    return Table(names, kinds, load, row_word="cell", auxiliary=auxiliary, axes=axes, reference=reference)


def _spread(variable: _Variable, sizes: Mapping[str, int], note: Note) -> np.ndarray:
    """Return the variable's value in every cell of the dimensions `sizes`, the last of which runs fastest."""
    stored = np.asarray(variable.data[...])
    if stored.dtype.kind not in "biuf":
        raise InputError(f"the variable '{variable.name}' holds text, not numbers")
    values = unpack(stored, variable.attributes)
    units = variable.text("units")
    if " since " in units:
        dates = from_offsets(values, units, variable.text("calendar").lower() or "standard")
        if dates is None:
            note(f"'{variable.name}' is not in the ordinary calendar, and stays in {units}")
        else:
            values = dates
    own = list(variable.sizes)
    values = values.reshape(*variable.sizes.values()).transpose([own.index(name) for name in sizes if name in own])
    values = values.reshape([variable.sizes.get(name, 1) for name in sizes])
    return np.broadcast_to(values, tuple(sizes.values())).flatten()


def _text(attribute: Any) -> str:
    return attribute.decode(errors="replace") if isinstance(attribute, bytes) else str(attribute)


def _angle(variable: _Variable) -> str:
    """Return "lon" or "lat" for a variable in degrees, and otherwise ""."""
    units = variable.text("units").lower().replace("degrees", "degree").replace("_", "").replace(" ", "")
    meaning = variable.text("standard_name").removeprefix("grid_")
    for angle, standard, direction in (("lon", "longitude", "east"), ("lat", "latitude", "north")):
        if units in (f"degree{direction}", f"degree{direction[0]}"):
            return angle
        if units in ("", "degree", "deg") and (meaning == standard or role(variable.name) == angle):
            return angle
    return ""


def _axis_rank(variable: _Variable, angle: str) -> int:
    return _ACROSS.get(angle or variable.text("axis").lower() or role(variable.name), 2)
