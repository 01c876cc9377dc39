"""From pandas' and xarray's objects to the columns that a caller means. Neither library is imported here."""

import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from lifmpi.data.columns.names import COORDINATE_PAIRS, axis_role, expanded, find, listing, matches, role
from lifmpi.data.columns.points import is_geometry
from lifmpi.data.observations import Observations
from lifmpi.data.reference import Reference
from lifmpi.data.times.time_column import parsed_dates
from lifmpi.data.times.units import unit_of
from lifmpi.io.arrays.xarray_objects import as_dataset, as_read, is_xarray, open_xarray, reference_of
from lifmpi.io.table import silent
from lifmpi.system import progress
from lifmpi.system.errors import InputError


class Columns(NamedTuple):
    """The columns of a data set. Each is an array, or a name if the data are a frame or an xarray object."""

    coords: Any
    values: Any
    covariates: Any
    noise_sd: Any
    time: Any


class Metadata(NamedTuple):
    """What the attributes of the data say."""

    reference: Reference = Reference()
    units: tuple[str, ...] = ()  # of the value columns
    sizes: dict[Any, int] | None = None  # of xarray's dimensions that the rows came from


class TargetColumns(NamedTuple):
    coords: Any
    covariates: Any
    crs: str
    sizes: dict[Any, int] | None = None  # as in `Metadata`


def is_labelled(data: Any) -> bool:
    return is_frame(data) or is_xarray(data)


def is_frame(data: Any) -> bool:
    return "pandas" in sys.modules and isinstance(data, sys.modules["pandas"].DataFrame)


def index_of(*given: Any) -> Any:
    """Return an empty frame with the index of the first pandas object, or None if there is none."""
    return next((one.index.to_frame()[[]] for one in given if hasattr(one, "iloc")), None)


def as_names(given: Any) -> list[str] | None:
    """Return None for what is not one name or a list of them."""
    if isinstance(given, str):
        return [given]
    is_listed = isinstance(given, list | tuple) or type(given).__name__ == "Index"
    return list(given) if is_listed and all(isinstance(name, str) for name in given) else None


def select_columns(
    data: Any, wanted: Columns, classes: Sequence[str], finds_time: bool = False
) -> tuple[Columns, Metadata]:
    """Return the `wanted` columns of a data frame or of an xarray object. See `read_observations` for `finds_time`."""
    if not is_labelled(data):
        raise InputError("names for value or coords need a data frame, an xarray object or a path as the data")
    table = _XarrayColumns(data) if is_xarray(data) else _FrameColumns(data)

    def named(given: Any, keyword: str) -> list[str]:
        return [table.names[find(name, table.names, f"Choose with {keyword}")] for name in as_names(given) or ()]

    for keyword, given in (("value", wanted.values), ("coords", wanted.coords)):
        if given is not None and as_names(given) is None:
            raise InputError(f"beside a data frame or an xarray object, {keyword} must be a name or a list of names")
    is_named = wanted.covariates is None or as_names(wanted.covariates) is not None
    if not (is_named or isinstance(wanted.covariates, Mapping)):
        raise InputError("beside a data frame or an xarray object, covariates must be names, or a dictionary")

    def covariates(taken: Sequence[str]) -> list[str]:
        given = {"covariates": wanted.covariates, "classes": classes if is_named else ()}
        others, found = [at for at, name in enumerate(table.names) if name in taken], []
        for keyword, own in given.items():
            one = partial(_position, table.names, f"Choose with {keyword}")
            found += expanded(as_names(own) or (), table.names, others, one)
        return [table.names[at] for at in dict.fromkeys(found)]

    noise, time = named(wanted.noise_sd, "noise_sd"), named(wanted.time if isinstance(wanted.time, str) else (), "time")
    coords = named(wanted.coords, "coords") or table.usual_coords()
    if finds_time and wanted.time is None and isinstance(table, _XarrayColumns):
        time = [name for name in table.times() if name not in coords][:1]
    coords = [name for name in coords if name not in time]
    values = named(wanted.values, "value") or table.only_value([*coords, *covariates(()), *noise, *time])
    regressors = covariates([*values, *coords, *noise, *time])
    if twice := set(values) & {*coords, *regressors, *noise, *time}:
        raise InputError(f"column '{twice.pop()}' is given twice: each column can play one part")
    frame = table.flat([*values, *coords, *regressors, *noise, *time], values, [*coords, *time])
    found = Columns(
        frame[coords] if coords else data.geometry,
        frame[values],
        (frame[regressors] if regressors else None) if is_named else wanted.covariates,
        frame[noise[0]] if noise else wanted.noise_sd,
        frame[time[0]] if time else wanted.time,
    )
    return found, Metadata(table.reference(coords), tuple(map(table.unit, values)), table.sizes)


def _position(names: Sequence[str], way_out: str, name: str) -> list[int]:
    return [find(name, names, way_out)]


def target_columns(data: Any, fitted: Observations, has_own_time: bool, wanted: Sequence[str]) -> TargetColumns:
    """Return the columns of labelled targets, with those of the `wanted` covariates that they have."""
    table = _XarrayColumns(data) if is_xarray(data) else _FrameColumns(data)
    present = [table.names[found[0]] for name in wanted if (found := matches(name, table.names))]
    names = (fitted if has_own_time else fitted.without_time()).coord_names
    if isinstance(table, _XarrayColumns):
        return _xarray_targets(table, fitted, names, present)
    data = table.flat([*present, *(table.names[at] for name in names for at in matches(name, table.names))], [], [])
    if fitted.has_time and has_own_time:
        data = _with_parsed_dates(data, fitted.coord_names[-1])
    is_unnamed = not (is_geometry(data) or any(matches(name, table.names) for name in names))
    pair = _named_pair(table.names) if is_unnamed and len(names) == 2 < data.shape[1] else []
    coords = table.flat(pair, [], [])[pair[:: -1 if Reference.of(fitted).swapped else 1]] if pair else data
    return TargetColumns(coords, data[present] if present else None, table.reference([]).crs)


def _xarray_targets(
    table: "_XarrayColumns", fitted: Observations, names: Sequence[str], covariates: list[str]
) -> TargetColumns:
    if all(matches(name, table.names) for name in names):
        coords = [table.names[find(name, table.names, "Name the coordinates as in the fit")] for name in names]
    else:
        way_out = "Name it as in the fit, or give time" if fitted.has_time else "Name it as in the fit"
        coords = table.usual_coords()[:: -1 if Reference.of(fitted).swapped else 1]
        coords += [table.names[find(name, table.names, way_out)] for name in names[len(coords) :]]
    frame = table.flat([*coords, *covariates], [], [*coords, *covariates])
    for name in (name for name in coords if frame[name].dtype.kind == "M"):  # as in a NetCDF file
        frame[name] = frame[name].dt.tz_localize("UTC")
    system = table.reference(coords).system
    return TargetColumns(frame[coords], frame[covariates] if covariates else None, system, table.sizes)


def _with_parsed_dates(frame: Any, name: str) -> Any:
    """`read_csv` leaves dates as text."""
    for at in matches(name, [*frame.columns]):
        if frame.dtypes.iloc[at].kind == "O":
            dates = np.array(parsed_dates(frame.iloc[:, at]), dtype=object)
            frame = frame.assign(**{frame.columns[at]: sys.modules["pandas"].Series(dates, frame.index, object)})
    return frame


def _named_pair(names: Sequence[str]) -> list[str]:
    """Return the two columns that are named like x and y, or like longitude and latitude, if there are any."""
    for role_of in (role, axis_role):
        pairs = [[name for own in pair for name in names if role_of(name) == own] for pair in COORDINATE_PAIRS]
        found = [pair for pair in pairs if len(pair) == 2 and role_of(pair[0]) != role_of(pair[1])]
        if len(found) == 1:
            return found[0]
        if found:
            raise InputError(f"both {' and '.join(map(listing, found))} may be the coordinates: choose with coords")
    return []


def _declared_system(attribute: Any) -> Reference:
    try:
        return Reference().declared(attribute, "its attribute")
    except InputError as error:
        progress.warn(f"the reference system is ignored: {error}")
        return Reference()


def _only_candidate(candidates: list[str]) -> list[str]:
    if not candidates:
        raise InputError("the data have no numeric column left to fit: give the values too")
    if len(candidates) > 1:
        raise InputError(f"name the column to fit with value: it may be {listing(candidates)}")
    return candidates


class _FrameColumns:
    """A data frame. Named levels of its index count as columns, as after `set_index` or xarray's `to_dataframe`."""

    sizes = None

    def __init__(self, frame: Any) -> None:
        if not all(isinstance(name, str) for name in frame.columns):  # `agg` leaves names such as ("zinc", "mean")
            parts = (name if isinstance(name, tuple) else (name,) for name in frame.columns)
            frame = frame.set_axis(["_".join(filter(None, map(str, name))) for name in parts], axis=1)
        self._frame, self._columns = frame, list(frame.columns)
        self._levels = [
            name for name in frame.index.names if isinstance(name, str) and not matches(name, self._columns)
        ]
        self.names: list[str] = self._columns + self._levels

    def usual_coords(self) -> list[str]:
        """Return the columns that are named like coordinates. A GeoDataFrame has its geometry instead."""
        if is_geometry(self._frame):
            return []
        if not (pair := _named_pair(self._columns) or _named_pair(self.names)):
            raise InputError(f"no columns are named like coordinates: choose among {listing(self.names)} with coords")
        return pair

    def only_value(self, taken: list[str]) -> list[str]:
        numeric = [name for name, kind in zip(self._columns, self._frame.dtypes, strict=True) if kind.kind in "iuf"]
        return _only_candidate([name for name in numeric if name not in taken and role(name) != "label"])

    def flat(self, names: list[str], values: list[str], placing: list[str]) -> Any:
        levels = {name: self._frame.index.get_level_values(name) for name in self._levels if name in names}
        return self._frame.assign(**levels) if levels else self._frame

    def reference(self, coords: list[str]) -> Reference:
        """A geometry declares its own system, and columns beside it may be in any other."""
        return Reference() if is_geometry(self._frame) else _declared_system(self._frame.attrs.get("crs"))

    def unit(self, name: str) -> str:
        units = self._frame.attrs.get("units")
        return str(units.get(name, "")) if isinstance(units, Mapping) else ""


class _XarrayColumns:
    """A DataArray or Dataset, whose variables and coordinates count as columns with a row for each cell."""

    def __init__(self, data: Any) -> None:
        self._data, self._set = data, as_dataset(data)
        self.names = [name for name in self._set.variables if isinstance(name, str) and self._set[name].ndim]
        self.names += [name for name, one in self._set.coords.items() if not one.ndim and one.dtype.kind == "M"]
        self._layers = [name for name in self._set.data_vars if name in self.names]

    def usual_coords(self) -> list[str]:
        with suppress(InputError):
            table = open_xarray(self._data, silent)
            placing = [table.names[at] for at in table.axes(()) if table.names[at] not in self.times()]
            if len(placing) == 2:
                return placing
        axes = [name for name in self._data.dims if name in self._set.coords]
        if pair := _named_pair(axes) or _named_pair(self.names):
            return pair
        if not 0 < len(axes) == len(self._data.dims) <= 2:
            raise InputError(f"no variables are named like coordinates: choose among {listing(self.names)} with coords")
        return axes[::-1]

    def times(self) -> list[str]:
        """Return the axes that are dates."""
        axes = [name for name in self._data.dims if name in self._set.coords and self._set.sizes[name] > 1]
        return [name for name in axes if " since " in unit_of(self._set[name].values) + self.unit(name)]

    def only_value(self, taken: list[str]) -> list[str]:
        return _only_candidate(
            [name for name in self._layers if name not in taken and self._set[name].dtype.kind in "iuf"]
        )

    def flat(self, names: list[str], values: list[str], placing: list[str]) -> Any:
        """Return a row for each cell. The `values` may vary only along what the `placing` variables vary along."""
        variables = {name: as_read(self._set[name]).variable for name in names}
        placed = {dim for name in placing for dim in variables[name].dims}
        for name in values:
            for dim in (dim for dim, size in variables[name].sizes.items() if size > 1 and dim not in placed):
                raise InputError(
                    f"'{name}' varies along '{dim}', whose slices would be pooled: give time='{dim}', add it to "
                    "coords, or select one slice"
                )
        used = {dim for one in variables.values() for dim in one.dims}
        self.sizes = {dim: size for dim, size in self._sizes().items() if dim in used}
        columns = {name: one.set_dims(self.sizes).values.ravel() for name, one in variables.items()}
        return sys.modules["pandas"].DataFrame(columns)

    def _sizes(self) -> dict[Any, int]:
        """A data set has no order of dimensions, so its widest variable gives one."""
        widest = max((self._set[name] for name in self._layers), key=np.ndim, default=self._set)
        return {**widest.sizes, **self._set.sizes}

    def reference(self, coords: list[str]) -> Reference:
        return reference_of(self._data, coords[0], coords[1], progress.warn) if len(coords) > 1 else Reference()

    def unit(self, name: str) -> str:
        return str(self._set[name].attrs.get("units", ""))
