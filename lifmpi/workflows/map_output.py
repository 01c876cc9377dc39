"""Writing a map, as a table or a raster. All of this is collective."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from lifmpi.data.observations import Observations
from lifmpi.data.reference import Reference
from lifmpi.data.times.units import DATES, as_dates
from lifmpi.data.times.zones import as_datetimes, in_utc, is_local
from lifmpi.io.writers.lattice import Lattice, Times
from lifmpi.io.writers.outputs import GRID_SUFFIXES, TABLE_SUFFIXES, check_grid, write_grid, write_table
from lifmpi.io.writers.vectors import DRIVERS, as_objects, write_features
from lifmpi.parallel.peers import Peers
from lifmpi.parallel.routing import gather_rows, own_run
from lifmpi.prediction.layers import OutputColumn
from lifmpi.prediction.targets.checks import TargetMetadata, Targets
from lifmpi.system.errors import InputError
from lifmpi.system.extras import require
from lifmpi.workflows.targets.rows import RasterGrid

MAP_SUFFIXES = (*TABLE_SUFFIXES, *GRID_SUFFIXES, *DRIVERS)


class Places(NamedTuple):
    """The coordinates that a map is written with: the targets as they were given, but with any dates in UTC."""

    coords: np.ndarray
    names: tuple[str, ...]
    reference: Reference
    has_time: bool

    @classmethod
    def in_fit_system(cls, observations: Observations, coords: np.ndarray) -> "Places":
        return cls(coords, observations.coord_names, Reference.of(observations), observations.has_time)


def places_as_given(observations: Observations, targets: Targets, coords: np.ndarray, source: TargetMetadata) -> Places:
    # A raster knows its own system and which axis is which, even where the fit does not.
    reference, fitted = targets.foreign or source.reference, Reference.of(observations)
    if not (targets.foreign or reference.crs):
        reference = replace(fitted, swapped=fitted.swapped or reference.swapped)
    names = source.names if targets.foreign and source.names else observations.coord_names
    if observations.has_time:  # times are written as they were given
        units = source.reference.time_units[len(names) - 1 :]
        reference = replace(reference, time_units=units if any(units) else observations.time_units)
        reference = with_zone(reference, source.reference.zone, observations)
        if units == (DATES,) and not source.reference.zone and is_local(observations.zone):
            coords = np.column_stack([coords[:, :-1], in_utc(coords[:, -1], observations.zone)])
    return Places(coords, names, reference, observations.has_time)


def with_zone(reference: Reference, given_zone: str, observations: Observations) -> Reference:
    """Times that came without a zone are in the data's, and are written without one."""
    return replace(reference, zone=given_zone or observations.zone, shows_zone=bool(given_zone))


def wants_raster(path: str | None, dim: int) -> bool:
    """Say whether `path` is a raster's, and refuse a format that cannot hold `dim` coordinates in space."""
    if (is_raster := (path or "").lower().endswith(GRID_SUFFIXES)) and dim != 2:
        raise InputError(f"{path} would be a raster, which needs a fit of two coordinates: write .csv or .h5")
    if (path or "").lower().endswith(tuple(DRIVERS)) and dim < 2:
        raise InputError(f"{path} would hold points, which need two coordinates: write .csv or .h5")
    return is_raster


def lattice_of(path: str, places: Places, peers: Peers, raster: RasterGrid | None = None) -> Lattice:
    """Return the grid of the raster file `path`: that of the targets' own `raster`, or else one through them."""
    reference, has_time = places.reference, places.has_time
    if raster and not path.lower().endswith(".nc"):
        lattice = Lattice.of_raster(*raster, own_run(peers, peers.edges(len(places.coords))))
    else:
        columns = [1, 0] if reference.swapped else [0, 1]
        lattice = Lattice.through(places.coords[:, [*columns, 2] if has_time else columns], reference.degrees, peers)
    if lattice.times is not None and len(lattice.times) > 1 and not path.lower().endswith(".nc"):
        raise InputError(f"a GeoTIFF holds one time, and the targets have {len(lattice.times):,}: write .nc or .csv")
    check_grid(path, lattice.x, lattice.y, reference.crs, lattice.transform)
    return lattice


def write_layers(
    path: str | None,
    places: Places,
    lattice: Lattice | None,
    named: dict[str, OutputColumn],
    peers: Peers,
    rows: Any = slice(None),
) -> None:
    """Write a raster on any `lattice`, or else a table of the given `rows`. No `path` means standard output."""
    layers = {name: layer.values for name, layer in named.items()}
    if path and lattice:
        unit, steps = "".join(places.reference.time_units[-1:]), lattice.times
        write_grid(
            path,
            lattice.x,
            lattice.y,
            lattice.spread(layers, peers),
            coord_names=places.names[:2][:: -1 if places.reference.swapped else 1],
            lonlat=places.reference.degrees,
            crs=places.reference.crs,
            transform=lattice.transform,
            meanings={name: (layer.words, layer.unit) for name, layer in named.items()},
            times=Times(places.names[-1], unit, steps) if steps is not None and path.lower().endswith(".nc") else None,
            peers=peers,
        )
        return
    names = tuple(f"{name}_coordinate" if name in layers else name for name in places.names)
    columns = {**dict(zip(names, places.coords.T, strict=True)), **layers}
    dates = names[-1:] if places.has_time and places.reference.time_units[-1:] == (DATES,) else ()
    columns = {name: column[rows] for name, column in columns.items()}
    if path and path.lower().endswith(tuple(DRIVERS)):
        whole = {name: gather_rows(peers, np.ascontiguousarray(column)) for name, column in columns.items()}
        peers.on_master(lambda: _write_points(path, whole, names, places.reference, bool(dates)))
    else:
        write_table(path, columns, dates=dict.fromkeys(dates, places.reference), peers=peers)


def _write_points(
    path: str, columns: dict[str, Any], names: tuple[str, ...], reference: Reference, has_dates: bool
) -> None:
    east, north = (columns[name] for name in names[:2][:: -1 if reference.swapped else 1])
    points = require("shapely", "vector", "writing points").points(east, north)
    points[np.isnan(east + north)] = None
    if has_dates:
        columns[names[-1]] = _as_date_objects(columns[names[-1]], reference.zone)
    write_features(path, points, columns, reference.system)


def time_of_polygons(places: Places, peers: Peers) -> dict[str, np.ndarray]:
    """Return the column of any time on the master, as it is written beside polygons."""
    if not places.has_time:
        return {}
    times, reference = gather_rows(peers, places.coords[:, -1].copy()), places.reference
    return {
        places.names[-1]: _as_date_objects(times, reference.zone) if reference.time_units[-1:] == (DATES,) else times
    }


def _as_date_objects(days: np.ndarray, zone: str) -> np.ndarray:
    return as_objects(as_datetimes(days, zone) if is_local(zone) else as_dates(days))
