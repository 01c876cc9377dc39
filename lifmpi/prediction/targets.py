"""The targets of a prediction, checked against the fit and brought into its system and units."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from lifmpi.data.arrays import named_columns
from lifmpi.data.checks import alike, check_site_values, site_matrices
from lifmpi.data.column_names import axis_role, find, listing, matches
from lifmpi.data.geometry import is_geometry, located
from lifmpi.data.meshes import flattened
from lifmpi.data.observations import Observations
from lifmpi.data.reference import WGS84, Reference, reprojected, system_name
from lifmpi.data.samples import Sample, sample_of
from lifmpi.data.times import converted
from lifmpi.prediction.strays import Rows, far_sites, far_values
from lifmpi.runtime import progress
from lifmpi.runtime.errors import InputError
from lifmpi.runtime.peers import Peers

_EASTWARD, _NORTHWARD = ("x", "lon", "easting"), ("y", "lat", "northing")


@dataclass(frozen=True)
class Source:
    """What the targets' file says of them."""

    names: tuple[str, ...] = ()  # of the coordinates
    reference: Reference = field(default_factory=Reference)
    rows: Rows = field(default_factory=Rows)


@dataclass(frozen=True)
class Targets:
    coords: np.ndarray  # (m, d), as the fit's are; NaN where one is missing
    covariates: np.ndarray  # (m, p)
    warnings: tuple[str, ...] = ()
    shape: tuple[int, ...] | None = None  # of the mesh that they were given as
    foreign: Reference | None = None  # the system that they were given in, if it is not the fit's


def given_targets(
    observations: Observations, coords: Any, covariates: Any, peers: Peers, has_any: bool = True
) -> Targets:
    """Collective: return the targets that each rank was given in Python, if it `has_any`."""
    own, shape = None, None
    dim, wanted = observations.coords.shape[1], observations.covariate_names
    with peers.agreeing():
        if has_any:
            coords, covariates, shape = flattened(coords, covariates, dim)
            coords, source = _from_python(coords, observations, Reference.of(observations))
            names = source.names if len(source.names) == dim else ()
            *matrices, _ = site_matrices(
                coords, dim=dim, covariates=covariates, covariate_names=wanted, coord_names=names
            )
            own = matrices, (source.names, source.reference)
    (coords, covariates), (names, reference) = alike(peers, own)
    return replace(
        check_targets(observations, coords, covariates, Source(names, reference, Rows(peers=peers))), shape=shape
    )


def check_targets(observations: Observations, coords: np.ndarray, covariates: np.ndarray, source: Source) -> Targets:
    """Collective. The columns of the two matrices stand for the fit's."""
    rows, peers = source.rows, source.rows.peers
    dim, fitted = observations.coords.shape[1], Reference.of(observations)
    if coords.shape[1] != dim:
        raise InputError(f"the fit has {dim} coordinates, but the targets have {coords.shape[1]}")
    names = (*(source.names if len(source.names) == dim else "xyz"[:dim]), *observations.covariate_names)
    check_site_values(coords, covariates, names, False, rows.numbers, rows.files, peers)
    given = _declared(source, coords, observations)
    moved, warnings = _in_fit_system(coords, given, fitted, peers)
    if moved is None:
        if observations.lonlat:
            check_site_values(coords, covariates, names, True, rows.numbers, rows.files, peers)
        warnings += _order_warnings(source.names, observations.coord_names)
    own, about_times = _in_fit_times(coords if moved is None else moved, given, observations)
    if own is not coords:
        coords, covariates = own, covariates.copy()
        for name, axis in observations.coordinate_covariates(peers).items():
            covariates[:, observations.covariate_names.index(name)] = coords[:, axis]
    strays = far_sites(observations, coords, source.rows)
    if (
        moved is None
        and given.degrees
        and not (fitted.degrees or strays or _may_be_degrees(observations.coords, peers))
    ):
        warnings.append("the targets are in degrees, but the fit's coordinates are not: convert them to its system")
    for name, known, column in zip(observations.covariate_names, observations.covariates.T, covariates.T, strict=True):
        strays += far_values(f"the covariate '{name}'", known, column, source.rows)
    return Targets(coords, covariates, (*warnings, *about_times, *strays), None, None if moved is None else given)


def without_covariates(observations: Observations) -> Observations:
    """Return what targets are checked against if only their places count."""
    return replace(observations, covariates=observations.covariates[:, :0], covariate_names=())


def sampled(targets: Targets, peers: Peers) -> Sample:
    """Collective: return some of the targets that will have a result."""
    sample = sample_of(targets.coords[np.isfinite(targets.covariates).all(axis=1)], peers)
    if not sample.total:
        raise InputError("no target has all its coordinates and covariates")
    return sample


def _from_python(coords: Any, observations: Observations, fitted: Reference) -> tuple[Any, Source]:
    names = observations.coord_names
    columns = [str(name) for name in getattr(coords, "columns", ())]
    by_name = not (fitted.crs or fitted.degrees) and all(matches(name, columns) for name in names)
    if is_geometry(coords) and not by_name:
        points, reference = located(coords, len(names))
        if len(names) == 3 and len(third := matches(names[2], columns)) == 1:
            points = points.iloc[:, :2].assign(**{names[2]: coords.iloc[:, third[0]]})
        if fitted.swapped:
            points = points.iloc[:, [1, 0, *range(2, points.shape[1])]]
        coords, reference = points, replace(reference, swapped=fitted.swapped, time_units=located(points)[1].time_units)
    else:
        coords, reference = located(_in_fit_order(coords, names))
    return coords, Source(tuple(name for name, _ in named_columns(coords) or () if name), reference)


def _in_fit_order(coords: Any, names: tuple[str, ...]) -> Any:
    """Pick named columns by the fit's names. Columns with other names go by position."""
    if hasattr(coords, "iloc") and coords.ndim == 1 and all(isinstance(label, str) for label in coords.index):
        coords = {label: [value] for label, value in coords.items()}  # one row of a data frame
    pairs = named_columns(coords) or []
    given = [name for name, _ in pairs]
    found = [matches(name, given) if given and all(given) else [] for name in names]
    if all(found):
        return {name: pairs[find(name, given, "Name the coordinates as in the fit")][1] for name in names}
    if any(places and position not in places for position, places in enumerate(found)):
        raise InputError(f"the fit's coordinates are {listing(names)}, not {listing(given)}: name them as in the fit")
    return coords


def _declared(source: Source, coords: np.ndarray, observations: Observations) -> Reference:
    """Take columns named like longitude and latitude at their word, unless the fit's own are named so too."""
    roles, own = ([axis_role(name) for name in names[:2]] for names in (source.names, observations.coord_names))
    given = source.reference
    if given.crs or sorted(own) == ["lat", "lon"] or source.names[:2] == observations.coord_names[:2]:
        return given if given.crs else replace(given, degrees=False)
    if sorted(roles) != ["lat", "lon"]:
        return given
    are_degrees = _may_be_degrees(coords[:, [roles.index("lon"), roles.index("lat")]], source.rows.peers)
    return replace(given, degrees=True, swapped=roles[0] == "lat") if are_degrees else given


def _may_be_degrees(coords: np.ndarray, peers: Peers) -> bool:
    return coords.shape[1] > 1 and not peers.any((np.abs(coords[:, :2]) > (720, 90)).any())


def _in_fit_system(
    coords: np.ndarray, given: Reference, fitted: Reference, peers: Peers
) -> tuple[np.ndarray | None, list[str]]:
    """Return the converted coordinates, or None if they stay as they are."""
    source, target = (one.crs or (WGS84 if one.degrees else "") for one in (given, fitted))
    # Degrees on a datum that nobody declared are taken to be on the other one.
    if not (source and target) or (given.plain_degrees and fitted.plain_degrees and not (given.crs and fitted.crs)):
        return None, []
    names = system_name(source), system_name(target)
    try:
        places = reprojected(coords[:, [1, 0] if given.swapped else [0, 1]], source, target, peers)
    except ValueError as cause:
        return None, [
            f"the targets are in {names[0]} and the fit is in {names[1]}, but they are not converted: {cause}"
        ]
    if places is None:
        return None, []
    progress.note(f"the targets are converted from {names[0]} to {names[1]}, the system of the fit")
    lost = peers.count((np.isnan(places[:, 0]) & np.isfinite(coords[:, :2]).all(axis=1)).sum())
    warnings = [f"{lost:,} targets have no place in {names[1]}, the system of the fit"] * bool(lost)
    return np.column_stack([places[:, :: -1 if fitted.swapped else 1], coords[:, 2:]]), warnings


def _order_warnings(given: tuple[str, ...], own: tuple[str, ...]) -> list[str]:
    orders = [
        [(axis_role(name) in _EASTWARD) - (axis_role(name) in _NORTHWARD) for name in names[:2]]
        for names in (given, own)
    ]
    if sorted(orders) != [[-1, 1], [1, -1]]:
        return []
    return [f"the targets' {listing(given[:2])} look swapped: they are taken for the fit's {listing(own[:2])}"]


def _in_fit_times(coords: np.ndarray, given: Reference, observations: Observations) -> tuple[np.ndarray, list[str]]:
    warnings = []
    for axis, (source, target) in enumerate(zip(given.time_units, observations.time_units, strict=False)):
        if not source or source == target:  # plain numbers are in the fit's unit, or else they lie far from the data
            continue
        name, times = observations.coord_names[axis], converted(coords[:, axis], source, target)
        if times is None:
            warnings.append(
                f"the targets' '{name}' is in {source}, and the fit's is in {target or 'plain numbers'}, so it cannot "
                "be converted: give both in the same way"
            )
        else:
            progress.note(f"the targets' '{name}' is converted from {source} to {target}")
            coords = np.column_stack([coords[:, :axis], times, coords[:, axis + 1 :]])
    return coords, warnings
