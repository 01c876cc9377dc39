"""NetCDF 3 and 4: the variables spread over their common dimensions, one row per cell.

scipy and h5netcdf read the files directly. xarray, which wraps the same two, takes longer to import than most fits.
"""

import io
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, BinaryIO

import numpy as np

from lifmpi.data.columns.names import listing, role
from lifmpi.data.reference import Reference, is_geographic, is_rotated
from lifmpi.data.times.zones import UNIVERSAL
from lifmpi.io.arrays.grid_mapping import decoded, mappings_in, to_wkt
from lifmpi.io.arrays.packing import FILL_ATTRIBUTES
from lifmpi.io.arrays.slices import Box, read_box, spread
from lifmpi.io.table import NUMBER, TEXT, Layer, Loaded, Note, Part, Selection, Table, require_fit_memory, silent
from lifmpi.io.text.dates import from_offsets
from lifmpi.system.errors import InputError
from lifmpi.system.extras import require
from lifmpi.system.memory import require_memory

_ACROSS = {"x": 0, "lon": 0, "easting": 0, "y": 1, "lat": 1, "northing": 1}


@dataclass(frozen=True)
class Variable:
    """A variable that has not been read yet."""

    name: str
    sizes: dict[str, int]  # of its dimensions, in order, without those of length 1
    attributes: Mapping[str, Any]
    data: Any  # gives an array when indexed
    dimensions: tuple[str, ...]  # all of them

    def text(self, attribute: str) -> str:
        return str(decoded(self.attributes.get(attribute, "")))


def open_classic(stream: BinaryIO, size: int, stack: ExitStack, note: Note, select: Selection) -> Table:
    """Return the variables of a NetCDF-3 file of about `size` bytes."""
    from scipy.io import netcdf_file

    is_seekable = isinstance(stream, io.BufferedReader)
    if not is_seekable:
        require_memory(size, "reading NetCDF-3", "unpack the file, or cut out the variables that are needed")
    file = netcdf_file(stream, mmap=is_seekable)
    stack.callback(_close, file)
    variables = [variable_of(name, item, item._attributes, item.data) for name, item in file.variables.items()]
    return _sliced_table(variables, select, file._attributes, is_seekable, note)


def open_netcdf4(source: str | BinaryIO, is_seekable: bool, stack: ExitStack, note: Note, select: Selection) -> Table:
    """Return the variables in the root group of a NetCDF-4 file."""
    h5netcdf = require("h5netcdf", "netcdf", "reading NetCDF-4")
    file = stack.enter_context(h5netcdf.File(source, "r", phony_dims="sort", locking=False))
    variables = [variable_of(name, item, dict(item.attrs), item) for name, item in file.variables.items()]
    return _sliced_table(variables, select, file.attrs, is_seekable, note)


def _close(file: Any) -> None:
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # the mapping goes with its last view
        file.close()


def variable_of(name: str, item: Any, attributes: Mapping[str, Any], data: Any) -> Variable:
    sizes = {dimension: size for dimension, size in zip(item.dimensions, item.shape, strict=True) if size != 1}
    return Variable(name, sizes, attributes, data, tuple(item.dimensions))


class _Slice:
    """An array with one step left along an axis."""

    def __init__(self, data: Any, axis: int, step: int) -> None:
        self._data, self._axis, self._step, self.dtype = data, axis, step, data.dtype
        self.shape = (*data.shape[:axis], 1, *data.shape[axis + 1 :])

    def __getitem__(self, box: Any) -> np.ndarray:
        sides = [slice(None)] * len(self.shape) if box is ... else list(box)
        sides[self._axis] = slice(self._step, self._step + 1)
        return self._data[tuple(sides)]


def _sliced_table(variables: list[Variable], select: Selection, *further: Any) -> Table:
    lengths = {name: size for one in variables for name, size in zip(one.dimensions, one.data.shape, strict=True)}
    for dimension in (name for name in select if name in lengths):
        axis = next((one for one in variables if one.dimensions == (dimension,) == (one.name,)), None)
        step = _step(dimension, select[dimension], lengths[dimension], axis)
        for at, one in enumerate(variables):
            if dimension in one.sizes:
                sizes = {name: size for name, size in one.sizes.items() if name != dimension}
                variables[at] = replace(one, sizes=sizes, data=_Slice(one.data, one.dimensions.index(dimension), step))
    return replace(table_of(variables, *further), selected=frozenset(select) & frozenset(lengths))


def _step(dimension: str, text: str, length: int, axis: Variable | None) -> int:
    """Find a number, a date or a word. A date may be as coarse as 2020-07 if one step lies in it."""
    steps: np.ndarray = np.arange(length)
    if axis:
        is_text = np.dtype(axis.data.dtype).kind not in "biuf"
        steps = np.ravel(axis.data[...]) if is_text else _spread(axis, {dimension: length}, range(length), silent)
    try:
        if steps.dtype.kind == "M":
            is_found = steps.astype((wanted := np.datetime64(text)).dtype) == wanted
        elif steps.dtype.kind in "biuf":
            is_found = np.isclose(steps, float(text), rtol=1e-6 * (steps.itemsize < 8), atol=0)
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


def table_of(every: list[Variable], attributes: Mapping[str, Any], is_seekable: bool, note: Note) -> Table:
    variables = [variable for variable in every if math.prod(variable.sizes.values()) > 1]
    if not variables:
        raise InputError("it has no variables with more than one value in its root group")
    names = [variable.name for variable in variables]
    kinds = [NUMBER if np.dtype(variable.data.dtype).kind in "biuf" else TEXT for variable in variables]
    angles = [_angle(variable) for variable in variables]
    dimensions = {dimension for variable in variables for dimension in variable.sizes}
    mentions = [variable.text(key) for variable in every for key in ("coordinates", "bounds", "climatology")]
    not_data = dimensions.union(
        *(text.split() for text in [*mentions, str(decoded(attributes.get("coordinates", "")))])
    )
    auxiliary = frozenset(position for position, name in enumerate(names) if name in not_data)

    def axes(values: Sequence[int]) -> Sequence[int]:
        data = values or [i for i, kind in enumerate(kinds) if kind == NUMBER and i not in auxiliary]
        widest = max((list(variables[position].sizes) for position in data), key=len, default=[])
        if not 2 <= len(widest) <= 3 + any(role(name) == "time" for name in widest):
            return ()
        # By convention the last dimension is x; where the file says otherwise, it wins.
        found = [names.index(dimension) for dimension in reversed(widest) if dimension in names]
        found.sort(key=lambda position: _axis_rank(variables[position], angles[position]))
        curved = [i for i, one in enumerate(variables) if angles[i] and len(set(one.sizes) & set(widest)) == 2]
        curved.sort(key=lambda position: _ACROSS[angles[position]])
        if [angles[position] for position in curved] == ["lon", "lat"]:
            plane = variables[curved[0]].sizes
            if all(_only_counts(variables[position]) for position in found if names[position] in plane):
                return curved + [position for position in found if names[position] not in plane]
        return found if len(found) == len(widest) else ()

    def check(coords: Sequence[int], others: Sequence[int]) -> None:
        spanned = {dimension for position in coords for dimension in variables[position].sizes}
        for variable in (variables[position] for position in others):
            further = {name: size for name, size in variable.sizes.items() if name not in spanned}
            if further and len(further) < len(variable.sizes):
                raise _pooled(variable.name, further, [names[position] for position in coords], names)

    def layers(coords: Sequence[int]) -> Sequence[int]:
        plane = {dimension for position in coords for dimension in variables[position].sizes}
        data = [i for i, kind in enumerate(kinds) if kind == NUMBER and i not in auxiliary and not angles[i]]
        return [position for position in data if len(plane) == 2 and set(variables[position].sizes) == plane]

    def mesh(chosen: Sequence[int]) -> dict[str, int]:
        widest_first = sorted((variables[position] for position in chosen), key=lambda variable: -len(variable.sizes))
        sizes = {dimension: size for variable in widest_first for dimension, size in variable.sizes.items()}
        data = [position for position in chosen if position not in auxiliary]
        placed = {name for position in chosen if position in auxiliary for name in variables[position].sizes}
        if len(sizes) > max(len(widest_first[0].sizes), len(placed)) and data:
            raise unshared(chosen)
        return sizes

    def check_values(coords: Sequence[int], values: Sequence[int]) -> None:
        if len(mesh([*coords, *values])) > max(len(variables[position].sizes) for position in (*coords, *values)):
            raise unshared([*coords, *values])

    def unshared(chosen: Sequence[int]) -> InputError:
        found = ", ".join(f"'{names[position]}' has {tuple(variables[position].sizes)}" for position in chosen)
        return InputError(f"the variables do not share their dimensions: {found}")

    def load(chosen: Sequence[int], part: Part) -> Iterator[Loaded]:
        sizes = mesh(chosen)
        cells = part.of(math.prod(sizes.values()))
        require_fit_memory(len(cells), len(chosen), part)
        yield [_spread(variables[position], sizes, cells, note) for position in chosen], None

    @cache
    def system(first: int, second: int) -> Reference:
        return plane_reference(every, attributes, variables[first], variables[second], note)

    def reference(coords: Sequence[int]) -> Reference:
        units = tuple(_time_unit(variables[position]) for position in coords)
        plane = system(*coords[:2]) if len(coords) > 1 and not any(units[:2]) else Reference()
        return replace(plane, time_units=units, zone=UNIVERSAL * any(units))

    def grid(position: int, coords: Sequence[int]) -> Layer | None:
        one = variables[position]
        if len(one.sizes) != 2:
            return None

        def read(box: Box) -> np.ndarray:
            return read_box(one.data, box, one.attributes, netcdf=True).reshape(
                [side.stop - side.start for side in box]
            )

        def centres(axis: Variable) -> np.ndarray:
            sizes = {name: size for name, size in one.sizes.items() if name in axis.sizes}
            values = _spread(axis, sizes, range(math.prod(sizes.values())), silent)
            return values.astype(float).reshape([sizes.get(name, 1) for name in one.sizes])

        marks_gaps = np.dtype(one.data.dtype).itemsize > 1 and any(name in one.attributes for name in FILL_ATTRIBUTES)
        return Layer(read, marks_gaps, [centres(variables[at]) for at in coords])

    return Table(
        names,
        kinds,
        load,
        row_word="cell",
        auxiliary=auxiliary,
        axes=axes,
        reference=reference,
        check=check,
        check_values=check_values,
        layers=layers,
        grid=grid,
        units={position: one.text("units") for position, one in enumerate(variables)},
        length=lambda chosen: math.prod(mesh(chosen).values()) * is_seekable,
    )


def plane_reference(
    every: list[Variable], attributes: Mapping[str, Any], first: Variable, second: Variable, note: Note
) -> Reference:
    """Return what the variables and the file's `attributes` say of two coordinates."""
    across = [_axis_rank(one, _angle(one)) for one in (first, second)]
    east, north = (second, first) if across[0] > across[1] else (first, second)
    degrees = [_angle(east), _angle(north)] == ["lon", "lat"]
    crs = _system(every, east, north, degrees, note)
    for text in [own["crs"] for own in (attributes, *(one.attributes for one in every)) if "crs" in own][: not crs]:
        try:  # outside CF, several libraries leave a code or a PROJ string in this attribute
            found = Reference().declared(decoded(text) if isinstance(text, bytes) else text, "its attribute crs")
            crs = found.crs if found.degrees or not degrees else ""
        except InputError as error:
            note(f"the reference system is ignored: {error}")
    return Reference(crs, degrees or is_geographic(crs), swapped=sorted(across) == [0, 1] and east is second)


def _system(every: list[Variable], east: Variable, north: Variable, degrees: bool, note: Note) -> str:
    """Return the WKT of the one grid mapping that is about these two coordinates, or ""."""
    named = {name: coords for one in every for name, coords in mappings_in(one.text("grid_mapping")).items()}
    named = named or {name: [] for name in ("spatial_ref", "crs")}  # rioxarray's, whose mention is easily lost
    meaning = east.text("standard_name")
    on_axes = all(one.name in one.sizes for one in (east, north))
    true_degrees = degrees and meaning != "grid_longitude" and not on_axes
    found = set()
    for mapping in (one for one in every if one.name in named):
        if named[mapping.name]:
            applies = {east.name, north.name} <= set(named[mapping.name])
        else:
            applies = on_axes or degrees or meaning == "projection_x_coordinate"
        if applies:
            about = {key: decoded(value) for key, value in mapping.attributes.items()}
            plain = about.get("grid_mapping_name", "latitude_longitude") == "latitude_longitude"
            # True longitudes and latitudes often stand beside a projected or rotated grid, whose system is not theirs.
            wkt = to_wkt(about, east.text("units").lower(), note) if plain or not true_degrees else ""
            if not degrees or (is_geographic(wkt) and not (true_degrees and is_rotated(wkt))):
                found.add(wkt)
    return found.pop() if len(found) == 1 else ""


def _only_counts(axis: Variable) -> bool:
    """Say whether an axis numbers the cells, and says nothing of where they are."""
    numbers = np.ravel(axis.data[...])
    unitless = axis.text("units").lower() in ("", "1", "none", "index", "count")
    return unitless and numbers.dtype.kind in "iuf" and bool((np.abs(np.diff(numbers.astype(float))) == 1).all())


def _pooled(name: str, further: Mapping[str, int], coords: list[str], names: list[str]) -> InputError:
    first = next(iter(further))
    sizes = " and ".join(f"'{dimension}' ({size:,} steps)" for dimension, size in further.items())
    room = len(coords) + len(further) <= 3 and set(further) <= set(names)
    if len(further) == 1 and first in names and role(first) == "time":
        return InputError(
            f"'{name}' also varies along {sizes}, and its slices would be pooled as if they were one. Give --time "
            f"{first}; or choose one slice with --select {first}=VALUE; or give --coords {','.join([*coords, first])} "
            "with --anisotropy axes, or the slices to --value as replicates"
        )
    as_coordinate = f"; or give --coords {','.join([*coords, *further])} with --anisotropy axes" if room else ""
    return InputError(
        f"'{name}' also varies along {sizes}, and its slices would be pooled as if they were one. Choose one "
        f"slice with --select {first}=VALUE; or save the slices as variables of their "
        f"own, and give them all to --value as replicates{as_coordinate}"
    )


def _time_unit(variable: Variable) -> str:
    units, calendar = variable.text("units").strip(), variable.text("calendar").lower()
    return (f"{units}, calendar {calendar}" if calendar else units) if " since " in units else ""


def _spread(variable: Variable, sizes: Mapping[str, int], cells: range, note: Note) -> np.ndarray:
    """Return the variable's value in these cells of the dimensions `sizes`, the last of which runs fastest."""
    if np.dtype(variable.data.dtype).kind not in "biuf":
        raise InputError(f"the variable '{variable.name}' holds text, not numbers")

    def read(box: Box) -> np.ndarray:
        values = read_box(variable.data, box, variable.attributes, netcdf=True)
        return values.astype(values.dtype.newbyteorder("="))  # a copy, which outlives the file

    values = spread(read, [list(sizes).index(name) for name in variable.sizes], list(sizes.values()), cells)
    units = variable.text("units")
    if " since " not in units:
        return values
    dates = from_offsets(values, units, variable.text("calendar").lower() or "standard")
    if dates is None:
        note(f"'{variable.name}' is not in the ordinary calendar, and is read in {units}")
    return values if dates is None else dates


def _angle(variable: Variable) -> str:
    """Return "lon" or "lat" for a variable in degrees, and otherwise ""."""
    units = variable.text("units").lower().replace("degrees", "degree").replace("_", "").replace(" ", "")
    meaning = variable.text("standard_name").removeprefix("grid_")
    for angle, standard, direction in (("lon", "longitude", "east"), ("lat", "latitude", "north")):
        if units in (f"degree{direction}", f"degree{direction[0]}"):
            return angle
        if units in ("", "degree", "deg") and (meaning == standard or role(variable.name) == angle):
            return angle if units or not _is_beyond_a_turn(variable) else ""
    return ""


def _is_beyond_a_turn(variable: Variable) -> bool:
    """Projected axes are sometimes just called lon and lat."""
    if len(variable.sizes) != 1 or np.dtype(variable.data.dtype).kind not in "iuf":
        return False
    return bool((np.abs(read_box(variable.data, (slice(None),), variable.attributes, netcdf=True)) > 720).mean() > 0.5)


def _axis_rank(variable: Variable, angle: str) -> int:
    projected = variable.text("standard_name").removeprefix("projection_").removesuffix("_coordinate")
    words = (angle, variable.text("axis").lower(), projected, role(variable.name))
    return next((_ACROSS[word] for word in words if word in _ACROSS), 2)
