"""Conversion of targets to the fit's coordinate reference system, time unit and time zone."""

from dataclasses import replace

import numpy as np

from lifmpi.data.columns.names import axis_role, listing
from lifmpi.data.observations import Observations
from lifmpi.data.reference import Reference, reprojected, system_name
from lifmpi.data.times.units import DATES, convert_times
from lifmpi.data.times.zones import MIXED, in_utc, is_local
from lifmpi.parallel.peers import Peers
from lifmpi.system import progress

_EASTWARD, _NORTHWARD = ("x", "lon", "easting"), ("y", "lat", "northing")


def declared_reference(
    given: Reference, names: tuple[str, ...], coords: np.ndarray, observations: Observations, peers: Peers
) -> Reference:
    """Take columns named like longitude and latitude for degrees, unless the fit's own are named so too."""
    roles, own = ([axis_role(name) for name in each[:2]] for each in (names, observations.coord_names))
    if given.crs or sorted(own) == ["lat", "lon"] or names[:2] == observations.coord_names[:2]:
        return given.named(names) if given.crs else replace(given, degrees=False)
    if sorted(roles) != ["lat", "lon"]:
        return given
    are_degrees = may_be_degrees(coords[:, [roles.index("lon"), roles.index("lat")]], peers)
    return replace(given, degrees=True, swapped=roles[0] == "lat") if are_degrees else given


def may_be_degrees(coords: np.ndarray, peers: Peers) -> bool:
    return coords.shape[1] > 1 and not peers.any((np.abs(coords[:, :2]) > (720, 90)).any())


def to_fit_crs(
    coords: np.ndarray, given: Reference, fitted: Reference, peers: Peers
) -> tuple[np.ndarray | None, list[str]]:
    """Return the converted coordinates, or None if they stay as they are."""
    source, target = given.system, fitted.system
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
    warnings = [f"{lost:,} targets have no place in {names[1]}, the system of the fit"] if lost else []
    return np.column_stack([places[:, :: -1 if fitted.swapped else 1], coords[:, 2:]]), warnings


def axis_order_warnings(given: tuple[str, ...], own: tuple[str, ...]) -> list[str]:
    orders = [
        [(axis_role(name) in _EASTWARD) - (axis_role(name) in _NORTHWARD) for name in names[:2]]
        for names in (given, own)
    ]
    if sorted(orders) != [[-1, 1], [1, -1]]:
        return []
    return [f"the targets' {listing(given[:2])} look swapped: they are taken for the fit's {listing(own[:2])}"]


def to_fit_times(coords: np.ndarray, given: Reference, observations: Observations) -> tuple[np.ndarray, list[str]]:
    warnings: list[str] = []
    for axis, (source, target) in enumerate(zip(given.time_units, observations.time_units, strict=False)):
        if source == target == DATES:
            column, about_zones = _in_fit_zone(coords[:, axis], given.zone, observations.zone)
            coords = np.column_stack([coords[:, :axis], column, coords[:, axis + 1 :]])
            warnings += about_zones
        if not source or source == target:  # plain numbers are in the fit's unit, or else they lie far from the data
            continue
        name, times = observations.coord_names[axis], convert_times(coords[:, axis], source, target)
        if times is None:
            warnings.append(
                f"the targets' '{name}' is in {source}, and the fit's is in {target or 'plain numbers'}, so it cannot "
                "be converted: give both in the same way"
            )
        else:
            progress.note(f"the targets' '{name}' is converted from {source} to {target}")
            coords = np.column_stack([coords[:, :axis], times, coords[:, axis + 1 :]])
    return coords, warnings


def _in_fit_zone(times: np.ndarray, own: str, fitted: str) -> tuple[np.ndarray, list[str]]:
    if not own and is_local(fitted):
        progress.note("the targets' times have no zone, and are taken to be in that of the data")
        return in_utc(times, fitted), []
    if not own and fitted == MIXED:
        return times, ["the targets' times have no zone, and the data have several: they are taken as UTC"]
    if is_local(own) and not fitted:
        return times, ["the targets' times have a zone, but the data's had none, and are taken as UTC: give both alike"]
    return times, []
