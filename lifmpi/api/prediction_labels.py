"""What a `Prediction` knows of its targets, by which it becomes a data frame, an xarray data set or a file."""

import numbers
import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lifmpi.api.alignment import aligned, column_named
from lifmpi.api.frames import is_frame, is_labelled
from lifmpi.data.checks.shapes import check_same_index
from lifmpi.data.columns.arrays import as_floats
from lifmpi.data.columns.censoring import without_censoring
from lifmpi.data.columns.names import find
from lifmpi.data.columns.points import is_geometry
from lifmpi.data.meshes import reshaped
from lifmpi.data.observations import EXPOSURE, TRIALS
from lifmpi.data.times.units import DATES, as_dates
from lifmpi.data.times.zones import as_datetimes, in_zone, is_local
from lifmpi.io.arrays.grid_mapping import from_wkt
from lifmpi.io.arrays.xarray_objects import is_xarray
from lifmpi.io.gis.polygons import Polygons
from lifmpi.io.writers.guard import guard_outputs
from lifmpi.io.writers.vectors import SUFFIXES
from lifmpi.model.fitted import FittedModel
from lifmpi.parallel.peers import ALONE
from lifmpi.prediction.layers import OutputColumn, all_layers
from lifmpi.prediction.results import Prediction, QuantilesAndThresholds, of_variable
from lifmpi.prediction.targets.grid import grid_coords
from lifmpi.system.errors import InputError
from lifmpi.system.extras import require
from lifmpi.workflows.map_output import MAP_SUFFIXES, Places, lattice_of, time_of_polygons, wants_raster, write_layers
from lifmpi.workflows.scoring import in_gaps_only, score_map
from lifmpi.workflows.targets.rows import Layout

_MAPPING = "spatial_ref"  # as rioxarray calls it


@dataclass(frozen=True)
class Labels:
    """It does the work of the methods of `Prediction`."""

    fit: FittedModel  # without its rows
    marked: list[FittedModel]  # for each variable, with the sites that a picture marks
    questions: QuantilesAndThresholds
    is_average: bool
    places: Places  # without coordinates for a grid, whose axes give them
    plotted_coords: np.ndarray | None  # the targets in the fit's system, unless they are a grid in it
    layout: Layout
    polygons: Polygons | None
    measured: np.ndarray | None  # the values that a filled map keeps
    inputs: tuple[str, ...]  # the files that were read beside the fit's
    given: Any = None  # the caller's frame, series or xarray object

    def to_frame(self, prediction: Prediction) -> Any:
        pandas, layers = require("pandas", "frames", "a data frame"), self._layers(prediction)
        coordinates = self._coordinates(prediction, has_zones=True)
        columns = {f"{name}_coordinate" if name in layers else name: one for name, one in coordinates.items()}
        results, given = {name: layer.values for name, layer in layers.items()}, self.given
        rows = None if given is None or is_xarray(given) else np.arange(len(given)).repeat(self._times(prediction))
        index = given.index[rows] if rows is not None and hasattr(given, "index") else None
        if rows is not None and is_geometry(given):
            # The geometry stands for the first two coordinates, and for all those of a block.
            further = dict(list(columns.items())[len(columns) - self.places.has_time if self.is_average else 2 :])
            geopandas, geometry = require("geopandas", "frames", "a data frame"), getattr(given, "geometry", given)
            frame = geopandas.GeoDataFrame(further | results, index, geometry=geometry.values[rows])
        else:
            attributes = {name: _typed(pandas, one) for name, one in self._attributes(columns | results).items()}
            frame = pandas.DataFrame(columns | results | attributes, index)
            if system := self.places.reference.system:
                frame.attrs["crs"] = system
        if units := {name: layer.unit for name, layer in layers.items() if layer.unit}:
            frame.attrs["units"] = units
        return frame

    def to_xarray(self, prediction: Prediction) -> Any:
        xarray, system = require("xarray", "frames", "a data set"), self.places.reference.system
        if prediction.axes is None:
            dims, coords = self._dims_and_coords(prediction)
        else:
            dims, coords = self.places.names[::-1], self._grid_coords(prediction.axes)
        result = xarray.Dataset(coords=coords)
        if system and _MAPPING not in result.coords:
            result.coords[_MAPPING] = (), 0, {"crs_wkt": system}
        for name, layer in self._layers(prediction).items():
            attributes = {"long_name": layer.words} | ({"units": layer.unit} if layer.unit else {})
            values, encoding = (
                layer.values.reshape(self._shape(prediction)),
                {"grid_mapping": _MAPPING} if system else {},
            )
            result[name] = xarray.Variable(dims, values, attributes, encoding)
        return result

    def save(self, prediction: Prediction, path: str | os.PathLike[str]) -> None:
        path, places = os.fspath(path), self._places(prediction)
        guard_outputs({"path": (path, MAP_SUFFIXES)}, self.inputs, self.fit)
        if self.polygons and path.lower().endswith(SUFFIXES):
            self._save_polygons(prediction, path, self.polygons)
            return
        as_raster = wants_raster(path, len(places.names) - places.has_time)
        lattice = lattice_of(path, places, ALONE, self.layout.raster) if as_raster else None
        write_layers(path, places, lattice, self._layers(prediction), ALONE)

    def score(self, prediction: Prediction, values: Any, variable: str | None, sizes: Any) -> dict[str, float]:
        if self.fit.variables and variable is None:
            raise InputError(f"say which variable the values are of, as in variable='{self.fit.variables[0]}'")
        flat, label = self._flat(prediction), self._label(variable)
        truth = self._truth(prediction, values).reshape(len(flat.sd), -1)
        observations, distribution = self.fit.observations, self.fit.distribution
        if sizes is None and (TRIALS in observations.extras or EXPOSURE in observations.extras):
            if not (observations.size_column and is_labelled(self.given)):
                raise InputError("give the trials or the exposure of these values too, as for the fit")
            sizes = observations.size_column
        if sizes is not None:
            if not (distribution and distribution.size_name):
                raise InputError(f"a {self.fit.response} response has no trials or exposure: leave them out")
            sizes = np.full(len(truth), sizes) if isinstance(sizes, numbers.Real) else self._truth(prediction, sizes)
            truth = np.column_stack([truth, sizes.ravel()])
        return score_map(self.fit, flat, label, in_gaps_only(truth, self.measured, label), ALONE)

    def plot(self, prediction: Prediction, variable: str | None) -> Any:
        from lifmpi.reporting.plots.canvas import pyplot_figure
        from lifmpi.reporting.plots.maps import prediction_figure

        axes = list(prediction.axes or ()) if self.plotted_coords is None else None
        coords = self._places(prediction).coords if self.plotted_coords is None else self.plotted_coords
        own = of_variable(self._flat(prediction), label := self._label(variable))
        return pyplot_figure(prediction_figure, self.marked[label], coords, own, axes, self.polygons, self.questions)

    def _truth(self, prediction: Prediction, values: Any) -> np.ndarray:
        """Return the values in the order of the targets, by their labels if they have any."""
        shape, names = self._shape(prediction), self.fit.observations.value_names
        if isinstance(values, str):
            values = column_named(self.given, values)
        if is_frame(values) and self.fit.replicates > 1 and {*names} <= {*values.columns}:
            values = values[list(names)]
        if is_xarray(values):
            values = aligned(values, self.to_xarray(prediction), shape)
        elif not is_xarray(self.given):
            check_same_index(coords=self.given, values=values)
        values = without_censoring(np.asarray(values), rule) if (rule := self.fit.observations.censored) else values
        truth, more = as_floats(values, "values"), (self.fit.replicates,) if self.fit.replicates > 1 else ()
        count = int(np.prod(shape))
        forms = (*shape, *more), (count, *more), (count * self.fit.replicates,)
        if len(shape) == 1 and truth.size == forms[2][0] and truth.shape[truth.ndim - len(more) :] == more:
            return truth  # the caller has unravelled the targets, and the values follow them
        if truth.squeeze().shape not in (tuple(size for size in form if size != 1) for form in forms):
            raise InputError(f"values needs an entry for each prediction, with the shape {forms[0]}, not {truth.shape}")
        return truth

    def _save_polygons(self, prediction: Prediction, path: str, polygons: Polygons) -> None:
        results = {name: layer.values for name, layer in self._layers(prediction).items()}
        if path.lower().endswith(".csv"):  # its columns are in the order of `to_frame`
            first = self._coordinates(prediction) | results
            polygons, results = replace(polygons, attributes=first), self._attributes(first)
        else:
            results = time_of_polygons(self.places, ALONE) | results
        polygons.write(path, results, self.places.reference.system)

    def _attributes(self, taken: dict[str, Any]) -> dict[str, np.ndarray]:
        """Return the attributes of any polygons, renamed where a result has `taken` their name."""
        given, names = self.polygons.attributes if self.polygons else {}, {name.lower() for name in taken}
        return {f"{name}_given" if name.lower() in names else name: column for name, column in given.items()}

    def _label(self, variable: str | None) -> int:
        if variable and not self.fit.variables:
            raise InputError("variable is for a fit of several variables")
        return find(variable, self.fit.variables or (), "Name a variable of the fit") if variable else 0

    def _shape(self, prediction: Prediction) -> tuple[int, ...]:
        return prediction.sd.shape[: -1 if self.fit.variables else None]

    def _times(self, prediction: Prediction) -> int:
        return self._shape(prediction)[-1] if self.layout.is_at_times else 1

    def _flat(self, prediction: Prediction) -> Prediction:
        shape = self._shape(prediction)
        return replace(prediction, **reshaped(vars(prediction), (int(np.prod(shape)),), len(shape)))

    def _layers(self, prediction: Prediction) -> dict[str, OutputColumn]:
        return all_layers(self._flat(prediction), self.fit, self.questions, self.is_average)

    def _places(self, prediction: Prediction) -> Places:
        return self.places if prediction.axes is None else self.places._replace(coords=grid_coords([*prediction.axes]))

    def _as_given(self, axis: int, column: np.ndarray, has_zones: bool = False) -> Any:
        """Return a coordinate as numbers or dates. Dates are in UTC, unless they are for pandas, which `has_zones`."""
        units, is_time = self.places.reference.time_units, self.places.has_time and axis == len(self.places.names) - 1
        unit = units[-1:] if is_time else units[axis : axis + 1]
        if unit != (DATES,) or (self.places.has_time and not is_time):
            return column
        zone = self.places.reference.zone if has_zones and is_time else ""
        if is_local(zone) and self.places.reference.shows_zone:
            distinct, of_row = np.unique(column, return_inverse=True)
            return require("pandas", "frames", "a data frame").Index(as_datetimes(distinct, zone)).array[of_row]
        return as_dates(in_zone(column, zone))

    def _coordinates(self, prediction: Prediction, has_zones: bool = False) -> dict[str, np.ndarray]:
        coords, names, *_ = self._places(prediction)
        return {name: self._as_given(axis, coords[:, axis], has_zones) for axis, name in enumerate(names)}

    def _grid_coords(self, axes: tuple[np.ndarray, ...]) -> dict[Any, Any]:
        """Return xarray's coordinates of a grid, with the CF attributes of its reference system."""
        reference, names, attributes = self.places.reference, self.places.names, {}
        if reference.system:
            in_order = from_wkt(reference.system)[1][:: -1 if reference.swapped else 1]
            attributes = {name: one | {"long_name": name} for name, one in zip(names, in_order, strict=False)}
        return {
            name: (name, self._as_given(at, axis), attributes.get(name, {}))
            for at, (name, axis) in enumerate(zip(names, axes, strict=True))
        }

    def _dims_and_coords(self, prediction: Prediction) -> tuple[tuple[Any, ...], dict[Any, Any]]:
        shape, columns = self._shape(prediction), self._coordinates(prediction)
        site_shape, coords = shape[: len(shape) - self.layout.is_at_times], {}
        dims: tuple[Any, ...] = self.layout.dims
        if has_own_coords := bool(dims) and is_xarray(self.given):
            coords = {name: one.variable for name, one in self.given.coords.items() if set(one.dims) <= set(dims)}
        elif len(site_shape) > 1:
            dims = tuple(f"dim_{at}" for at in range(len(site_shape)))
        else:
            index = getattr(self.given, "index", None)
            dims = (getattr(index, "name", None) or "site",)
            coords = {} if index is None else {dims[0]: (dims, index.to_flat_index().to_numpy())}
        times = columns.pop(self.places.names[-1])[: shape[-1]] if self.layout.is_at_times else None
        for name, column in () if has_own_coords else columns.items():
            coords[name] = dims, column[:: self._times(prediction)].reshape(site_shape)
        if times is None:
            return dims, coords
        return (*dims, name := self.places.names[-1]), coords | {name: (name, times)}


def _typed(pandas: Any, attribute: np.ndarray) -> Any:
    """Give whole numbers and truth values with gaps the types that pandas has for them."""
    return pandas.array(attribute.tolist()) if {*map(type, attribute)} - {type(None)} in ({int}, {bool}) else attribute
