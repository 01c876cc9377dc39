"""From what the callers of `estimate` have brought to `Observations`: arrays, labelled data or the paths of files."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from lifmpi.api.frames import Columns, Declared, as_names, is_frame, picked
from lifmpi.data.checks.shapes import check_same_index
from lifmpi.data.checks.values import check_observations
from lifmpi.data.columns.arrays import as_matrix
from lifmpi.data.columns.censoring import without_censoring
from lifmpi.data.columns.classes import Words, class_names, encoded, with_classes
from lifmpi.data.columns.points import located
from lifmpi.data.observations import Observations
from lifmpi.data.times.time_column import in_long_form, is_wide, with_time
from lifmpi.data.variables import picked_variables
from lifmpi.io.arrays.xarray_objects import is_xarray
from lifmpi.parallel.team import Team
from lifmpi.system import progress
from lifmpi.system.errors import InputError


class Brought(NamedTuple):
    """A caller's own arguments."""

    data: Any
    value: Any
    columns: Columns


class Reading(NamedTuple):
    """How the master's caller wants the data to be taken."""

    lonlat: bool
    crs: Any
    censored: str | None
    classes: Sequence[str]
    rasters: dict[str, Any]
    variables: Any
    missing: Sequence[float]
    select: Mapping[str, Any] | None
    finds_time: bool


def observations_of(team: Team, paths: list[str], distributed: bool, given: Reading) -> Observations:
    """Collective: return this rank's rows."""
    if paths:
        return _of_files(team, paths, given)
    if np.size(given.missing) or given.select:
        raise InputError("missing and select are for files: in other data, set such values to NaN, or take the slice")
    return _of_arrays(team, distributed, given)


def _of_files(team: Team, paths: list[str], given: Reading) -> Observations:
    from lifmpi.io.reading import read_observations

    def named() -> dict[str, Any]:
        _, value, (coords, values, covariates, noise_sd, time) = team.own
        words = {"coords": coords, "value": value, "covariates": covariates, "noise_sd": noise_sd, "time": time}
        words |= {"variables": None if isinstance(given.variables, bool) else given.variables, "classes": given.classes}
        if values is not None or any(one is not None and as_names(one) is None for one in words.values()):
            raise InputError("beside the path of a file, give the names of its columns, as in value='zinc'")
        names = {keyword: as_names(one) or [] for keyword, one in words.items()}
        if given.variables is True:
            names["variables"] = names.pop("value")
        return names | {"noise_sd": noise_sd, "time": time}

    options = {"lonlat": given.lonlat, "censored": given.censored, "crs": given.crs, "grids": given.rasters}
    options |= {
        "finds_time": given.finds_time,
        "missing": np.ravel(given.missing).tolist(),
        "select": {dim: str(one) for dim, one in (given.select or {}).items()},
    }
    return read_observations(paths, **team.peers.on_master(named), **options, note=progress.note, peers=team.peers)


def _columns(brought: Brought, given: Reading) -> tuple[Columns, Declared]:
    data, value, columns = brought
    data = data.to_frame() if hasattr(data, "iloc") and data.ndim == 1 and columns.values is None else data
    if columns.values is None and (value is not None or is_frame(data) or is_xarray(data)):
        is_listed = not isinstance(given.variables, bool) and len(given.variables)
        if is_listed and value is not None:
            raise InputError("give value for one variable, or variables for several, not both")
        return picked(
            data, columns._replace(values=given.variables if is_listed else value), given.classes, given.finds_time
        )
    if value is not None or (data is not None and columns.coords is not None):
        raise InputError("give either the coordinates and values, or data with the names of coords and value")
    return columns._replace(coords=columns.coords if data is None else data), Declared()


def _of_arrays(team: Team, distributed: bool, given: Reading) -> Observations:
    peers, words = team.peers, Words()
    with peers.failing_together():
        brought = team.own if distributed or peers.is_master else Brought(None, None, Columns(*[None] * 5))
        (coords, values, covariates, noise_sd, time), declared = _columns(brought, given)
        check_same_index(coords=coords, values=values, covariates=covariates, noise_sd=noise_sd, time=time)
        values, value_names = picked_variables(values, given.variables)
        (sites, own), values = located(coords), without_censoring(values, given.censored)
        own = (
            replace(declared.reference, time_units=own.time_units, zone=own.zone) if declared.reference.system else own
        )
        covariates, labelled = encoded(covariates, words, as_names(given.classes) or ())
        if time is not None and coords is not None:
            if not given.variables and is_wide(values, time):
                (sites, covariates, noise_sd), values, time = in_long_form((sites, covariates, noise_sd), values, time)
            sites, own = with_time(sites, own, time, coords)
    references = [one for one in peers.allgather(None if coords is None else own) if one] or [own]
    if any(replace(one, zone=references[0].zone) != references[0] for one in references):
        raise InputError("the ranks' coordinates differ in their reference system or unit of time")
    reference = references[0].declared(given.crs, lonlat=given.lonlat)
    lonlat, rasters = given.lonlat or reference.degrees, {}
    if given.rasters:
        from lifmpi.io.gis.raster_values import absolute, covariates_at

        with peers.failing_together():
            places, names = (np.empty((0, 2)), ()) if sites is None else as_matrix(sites, "coords")
        sampled = covariates_at(given.rasters, places, replace(reference, degrees=lonlat).named(names), peers)
        covariates, rasters = {**(covariates or {}), **sampled}, absolute(given.rasters)
    observations = check_observations(
        sites,
        values,
        covariates=covariates,
        noise_sd=noise_sd,
        lonlat=lonlat,
        value_names=peers.first(value_names),
        has_time=peers.any(time is not None),
        peers=peers,
    )
    if peers.any(bool(value_names)) or given.variables is True:
        observations = replace(observations, variables=observations.value_names)
    if any(units := peers.first(declared.units or None) or ()):
        observations = (
            replace(observations, units=units) if observations.variables else replace(observations, unit=units[0])
        )
    names = observations.covariate_names
    classes = [*class_names(given.classes, names), *(names[at] for own in peers.allgather(labelled) for at in own)]
    observations = reference.attached_to(with_classes(observations, classes, words, peers))
    return replace(observations, rasters=rasters, censored=given.censored)
