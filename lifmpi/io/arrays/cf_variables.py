"""A variable of a NetCDF file or an xarray object, and what its attributes mean by the CF conventions."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lifmpi.data.columns.names import role
from lifmpi.data.reference import MAX_LONGITUDE
from lifmpi.data.times.units import decoded_dates, join_calendar
from lifmpi.io.arrays.slices import Box, read_box, read_cells
from lifmpi.io.table import Note, silent
from lifmpi.system.errors import InputError

_AXIS_RANKS = {"x": 0, "lon": 0, "easting": 0, "y": 1, "lat": 1, "northing": 1}


@dataclass(frozen=True)
class Variable:
    """A variable that has not been read yet."""

    name: str
    dimensions: Sequence[str]
    attributes: Mapping[str, Any]
    data: Any  # has a shape and a dtype, and gives an array when indexed

    @cached_property
    def sizes(self) -> dict[str, int]:
        """The lengths of its dimensions, in order, without those of length 1."""
        return {name: size for name, size in zip(self.dimensions, self.data.shape, strict=True) if size != 1}

    @property
    def is_numeric(self) -> bool:
        return np.dtype(self.data.dtype).kind in "biuf"

    def text(self, attribute: str) -> str:
        return str(decoded(self.attributes.get(attribute, "")))

    @property
    def time_unit(self) -> str:
        """Its units and calendar if it is a time, and otherwise ""."""
        units = self.text("units").strip()
        return join_calendar(units, self.text("calendar").lower()) if " since " in units else ""

    @cached_property
    def angle(self) -> str:
        """Either "lon" or "lat" if it is in degrees, and otherwise ""."""
        units = self.text("units").lower().replace("degrees", "degree").replace("_", "").replace(" ", "")
        meaning = self.text("standard_name").removeprefix("grid_")
        for angle, standard, direction in (("lon", "longitude", "east"), ("lat", "latitude", "north")):
            if units in (f"degree{direction}", f"degree{direction[0]}"):
                return angle
            if units in ("", "degree", "deg") and (meaning == standard or role(self.name) == angle):
                return angle if units or not self._is_too_large_for_degrees() else ""
        return ""

    def axis_rank(self) -> int:
        """Return 0 for an eastward coordinate, 1 for a northward one, and 2 for any other."""
        projected = self.text("standard_name").removeprefix("projection_").removesuffix("_coordinate")
        words = (self.angle, self.text("axis").lower(), projected, role(self.name))
        return next((_AXIS_RANKS[word] for word in words if word in _AXIS_RANKS), 2)

    def is_index(self) -> bool:
        """Say whether an axis only numbers the cells, and says nothing of where they are."""
        numbers = np.ravel(self.data[...])
        unitless = self.text("units").lower() in ("", "1", "none", "index", "count")
        return unitless and numbers.dtype.kind in "iuf" and bool((np.abs(np.diff(numbers.astype(float))) == 1).all())

    def read(self, box: Box) -> np.ndarray:
        return read_box(self.data, box, self.attributes, netcdf=True)

    def on_grid(self, sizes: Mapping[str, int], cells: range | None = None, note: Note = silent) -> np.ndarray:
        """Return its value in some or all cells of a grid, whose last dimension runs fastest. Times become dates."""
        if not self.is_numeric:
            raise InputError(f"the variable '{self.name}' holds text, not numbers")

        def read(box: Box) -> np.ndarray:
            values = self.read(box)
            return values.astype(values.dtype.newbyteorder("="))  # a copy, which outlives the file

        axes, shape = [list(sizes).index(name) for name in self.sizes], list(sizes.values())
        values = read_cells(read, axes, shape, range(math.prod(shape)) if cells is None else cells)
        if " since " not in (units := self.text("units")):
            return values
        dates = decoded_dates(values, units, self.text("calendar").lower())
        if dates is None:
            note(f"'{self.name}' is not in the ordinary calendar, and is read in {units}")
        return values if dates is None else dates

    def _is_too_large_for_degrees(self) -> bool:
        """Projected axes are sometimes just called lon and lat."""
        if len(self.sizes) != 1 or np.dtype(self.data.dtype).kind not in "iuf":
            return False
        return bool((np.abs(self.read((slice(None),))) > MAX_LONGITUDE).mean() > 0.5)


def decoded(attribute: Any) -> Any:
    """Return an attribute as text, a number or a list of numbers."""
    if isinstance(attribute, str):  # h5netcdf takes classic text for ASCII, and escapes the other bytes
        attribute = attribute.encode(errors="surrogateescape")
    if isinstance(attribute, bytes):
        return attribute.decode(errors="replace")
    return np.squeeze(attribute).tolist()
