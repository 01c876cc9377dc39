"""The targets of a prediction, checked against the fit and brought into its system and units."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from lifmpi.data.arrays import named_columns
from lifmpi.data.checks import check_site_values
from lifmpi.data.classes import MOST_LEVELS, Words, as_number, encoded, indicators, label_number, label_of
from lifmpi.data.column_names import axis_role, find, listing, matches
from lifmpi.data.geometry import is_finite
from lifmpi.data.matrices import alike, check_same_index, site_matrices
from lifmpi.data.meshes import flattened
from lifmpi.data.observations import Observations
from lifmpi.data.point_geometries import is_geometry, located
from lifmpi.data.reference import Reference, reprojected, system_name
from lifmpi.data.samples import Sample, sample_of
from lifmpi.data.times import DATES, converted
from lifmpi.data.zones import MIXED, in_utc, is_local
from lifmpi.parallel.peers import Peers
from lifmpi.prediction.areas import Cells, Shapes
from lifmpi.prediction.extrapolation import Rows, far_sites, far_values
from lifmpi.system import progress
from lifmpi.system.errors import InputError

UNSEEN = ("refuse", "empty")  # what becomes of a target with a level that the fit never saw
_EASTWARD, _NORTHWARD = ("x", "lon", "easting"), ("y", "lat", "northing")


@dataclass(frozen=True)
class Source:
    """What the targets' file says of them."""

    names: tuple[str, ...] = ()  # of the coordinates
    reference: Reference = field(default_factory=Reference)
    rows: Rows = field(default_factory=Rows)
    words: Words = field(default_factory=dict)  # that stood in their columns of classes


@dataclass(frozen=True)
class Targets:
    coords: np.ndarray  # (m, d), as the fit's are; NaN where one is missing
    covariates: np.ndarray  # (m, p)
    warnings: tuple[str, ...] = ()
    foreign: Reference | None = None  # the system that they were given in, if it is not the fit's
    areas: Cells | Shapes | None = None  # over which to average
    steps: np.ndarray | None = None  # if they are the cells of a grid

    @property
    def usable(self) -> np.ndarray:
        return np.flatnonzero(is_finite(self.coords) & is_finite(self.covariates))


class Given(NamedTuple):
    """What a caller has given as targets."""

    coords: np.ndarray
    covariates: dict[str, np.ndarray]
    source: Source
    shape: tuple[int, ...] | None  # of the mesh that they were


def given_targets(
    observations: Observations,
    coords: Any,
    covariates: Any,
    peers: Peers,
    has_any: bool,
    wanted: tuple[Sequence[str], Sequence[str]] = ((), ()),
) -> Given:
    """Collective: return this rank's, if it `has_any`. Of the `wanted` covariates, the second kind may be left out."""
    own, shape, dim, words = None, None, observations.coords.shape[1], Words()
    with peers.failing_together():
        if has_any:
            coords, covariates, shape = flattened(coords, covariates, dim)
            coords, source = _from_python(coords, observations, Reference.of(observations))
            check_same_index(coords=coords, covariates=covariates)
            labels = [name for name, _ in named_columns(covariates) or () if name]
            further = [name for name in wanted[1] if (matches(name, labels) if labels else covariates is not None)]
            names = [name for name in observations.given_covariates if name in (*wanted[0], *further)]
            classes = [name if labels else at for at, name in enumerate(names) if name in observations.classes]
            options = {"covariates": encoded(covariates, words, classes)[0], "covariate_names": names}
            *matrices, _ = site_matrices(
                coords, dim=dim, coord_names=source.names * (len(source.names) == dim), **options
            )
            own = matrices, (source.names, source.reference, names)
    (coords, matrix), (coord_names, reference, names) = alike(peers, own)
    return Given(
        coords, dict(zip(names, matrix.T, strict=True)), Source(coord_names, reference, Rows(peers=peers), words), shape
    )


def check_places(observations: Observations, coords: np.ndarray, source: Source) -> Targets:
    """Collective: return targets that have no covariates yet. The columns of `coords` stand for the fit's."""
    rows, peers, covariates = source.rows, source.rows.peers, np.empty((len(coords), 0))
    dim, fitted = observations.coords.shape[1], Reference.of(observations)
    if coords.shape[1] != dim:
        raise InputError(f"the fit has {dim} coordinates, but the targets have {coords.shape[1]}")
    names = tuple(source.names if len(source.names) == dim else "xyzt"[:dim])
    check_site_values(coords, covariates, names, False, rows.numbers, rows.files, peers)
    given = _declared(source, coords, observations)
    moved, warnings = _in_fit_system(coords, given, fitted, peers)
    if moved is None:
        if observations.lonlat:
            check_site_values(coords, covariates, names, True, rows.numbers, rows.files, peers)
        warnings += _order_warnings(source.names, observations.coord_names)
    coords, about_times = _in_fit_times(coords if moved is None else moved, given, observations)
    strays = far_sites(observations, coords, source.rows)
    if (
        moved is None
        and given.degrees
        and not (fitted.degrees or strays or _may_be_degrees(observations.coords, peers))
    ):
        warnings.append("the targets are in degrees, but the fit's coordinates are not: convert them to its system")
    return Targets(coords, covariates, (*warnings, *about_times, *strays), None if moved is None else given)


def with_covariates(
    observations: Observations,
    places: Targets,
    given: Mapping[str, np.ndarray],
    source: Source,
    unseen: str = UNSEEN[0],
) -> Targets:
    """Collective. `given` has a column for each of the fit's `given_covariates`."""
    names, rows, warnings = observations.given_covariates, source.rows, list(places.warnings)
    if not names:
        return places
    is_placed = is_finite(places.coords)
    given = {name: np.where(is_placed, given[name], np.nan) for name in names}
    for name, column in given.items():
        if name in observations.classes:
            given[name] = _known_levels(name, column, observations.classes[name], source, unseen, warnings)
        else:
            _refuse_labels(name, column, np.isin(column, list(source.words)), source, "the fit takes it as a number")
            check_site_values(column[:, None], places.covariates, [name], False, rows.numbers, rows.files, rows.peers)
            known = observations.covariates[:, observations.covariate_names.index(name)]
            warnings += far_values(f"the covariate '{name}'", known, column, rows)
    matrix = np.column_stack([*indicators(given, observations.classes).values()])
    return replace(places, covariates=matrix, warnings=tuple(warnings))


def _known_levels(
    name: str, column: np.ndarray, levels: Sequence[str], source: Source, unseen: str, warnings: list[str]
) -> np.ndarray:
    """A raster or a spreadsheet cannot tell 07 from 7, so a label may stand for the one level of the same number."""
    known, peers = [label_number(level) for level in levels], source.rows.peers
    is_new = np.isfinite(column) & ~np.isin(column, known)
    labels = {number: label_of(number, source.words) for number in np.unique(column[is_new]).tolist()}
    for number, label in sorted({pair for own in peers.allgather([*labels.items()][:MOST_LEVELS]) for pair in own}):
        alike = [level for level in levels if as_number(level) == as_number(label)]
        if len(alike) == 1:
            is_new, column = is_new & (column != number), np.where(column == number, label_number(alike[0]), column)
            if as_number(label) % 1:
                warnings.append(f"the targets' '{name}' of '{label}' is taken for the fit's level '{alike[0]}'")
    if unseen == "empty":
        if source.rows.count(is_new):
            progress.note(f"'{name}' has a level that the fit never saw at {source.rows.named(is_new)}")
        return np.where(is_new, np.nan, column)
    cause = f"the fit never saw that level. It knows {listing(levels)}: use one of them, or give --unseen empty"
    _refuse_labels(name, column, is_new, source, cause)
    return column


def _refuse_labels(name: str, column: np.ndarray, is_wrong: np.ndarray, source: Source, cause: str) -> None:
    if source.rows.count(is_wrong):
        label = source.rows.peers.first(label_of(column[is_wrong.argmax()], source.words) if is_wrong.any() else None)
        raise InputError(f"'{name}' is '{label}' at the first of {source.rows.named(is_wrong)}, but {cause}")


def unused_variables(observations: Observations, columns: Sequence[str]) -> list[str]:
    """Warn of values of the fit's variables among the targets' `columns`, since cokriging would gain from them."""
    found = [name for name in observations.variables if matches(name, columns)]
    message = (
        f"the targets have values of {listing(found)}, which this map does not use. To cokrige with them, add those "
        "rows to the data, with the other variables' cells empty"
    )
    return [message] * bool(found)


def sampled(targets: Targets, peers: Peers) -> Sample:
    """Collective: return some of the targets that will have a result."""
    places = targets.coords[targets.usable]
    if isinstance(targets.areas, Shapes):
        places = np.concatenate([places, *(one.coords[0] for one in targets.areas.each)])
    sample = sample_of(places, peers)
    if not sample.total:
        raise InputError("no target has all its coordinates and covariates")
    return sample


def _from_python(coords: Any, observations: Observations, fitted: Reference) -> tuple[Any, Source]:
    names = observations.coord_names
    columns = [str(name) for name in getattr(coords, "columns", ())]
    by_name = not (fitted.crs or fitted.degrees) and all(matches(name, columns) for name in names)
    if is_geometry(coords) and not by_name:
        points, reference = located(coords, len(names))
        if len(names) > 2 and all(len(matches(name, columns)) == 1 for name in names[2:]):
            points = points.iloc[:, :2].assign(
                **{name: coords.iloc[:, matches(name, columns)[0]] for name in names[2:]}
            )
        if fitted.swapped:
            points = points.iloc[:, [1, 0, *range(2, points.shape[1])]]
        own = located(points)[1]
        coords, reference = points, replace(reference, swapped=fitted.swapped, time_units=own.time_units, zone=own.zone)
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
        return given.named(source.names) if given.crs else replace(given, degrees=False)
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


def _in_fit_zone(times: np.ndarray, own: str, fitted: str) -> tuple[np.ndarray, list[str]]:
    if not own and is_local(fitted):
        progress.note("the targets' times have no zone, and are taken to be in that of the data")
        return in_utc(times, fitted), []
    if not own and fitted == MIXED:
        return times, ["the targets' times have no zone, and the data have several: they are taken as UTC"]
    if is_local(own) and not fitted:
        return times, ["the targets' times have a zone, but the data's had none, and are taken as UTC: give both alike"]
    return times, []


def _in_fit_times(coords: np.ndarray, given: Reference, observations: Observations) -> tuple[np.ndarray, list[str]]:
    warnings: list[str] = []
    for axis, (source, target) in enumerate(zip(given.time_units, observations.time_units, strict=False)):
        if source == target == DATES:
            column, about_zones = _in_fit_zone(coords[:, axis], given.zone, observations.zone)
            coords, warnings = (
                np.column_stack([coords[:, :axis], column, coords[:, axis + 1 :]]),
                warnings + about_zones,
            )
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
