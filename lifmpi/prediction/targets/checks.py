"""The targets of a prediction, checked against the fit and brought into its system and units."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from lifmpi.data.checks.values import check_site_values
from lifmpi.data.columns.classes import MOST_LEVELS, LabelsByCode, as_number, indicators, label_code, label_of
from lifmpi.data.columns.names import listing, matches
from lifmpi.data.geometry import is_finite
from lifmpi.data.observations import Observations
from lifmpi.data.reference import Reference
from lifmpi.data.samples import Sample, sample_of
from lifmpi.parallel.peers import Peers
from lifmpi.prediction.targets.areas import Cells, Shapes
from lifmpi.prediction.targets.conversion import (
    axis_order_warnings,
    declared_reference,
    may_be_degrees,
    to_fit_crs,
    to_fit_times,
)
from lifmpi.prediction.targets.extrapolation import far_sites, far_values
from lifmpi.prediction.targets.rows import Rows
from lifmpi.system import progress
from lifmpi.system.errors import InputError

UNSEEN = ("refuse", "empty")  # what becomes of a target with a level that the fit never saw


@dataclass(frozen=True)
class TargetMetadata:
    """What the targets' file says of them."""

    names: tuple[str, ...] = ()  # of the coordinates
    reference: Reference = field(default_factory=Reference)
    rows: Rows = field(default_factory=Rows)
    words: LabelsByCode = field(default_factory=dict)  # the text labels in their columns of classes


@dataclass(frozen=True)
class Targets:
    coords: np.ndarray  # (m, d), as the fit's are; NaN where one is missing
    covariates: np.ndarray  # (m, p)
    warnings: tuple[str, ...] = ()
    foreign: Reference | None = None  # the system that they were given in, if it is not the fit's
    areas: Cells | Shapes | None = None  # over which to average, for block kriging
    steps: np.ndarray | None = None  # if they are the cells of a grid

    @property
    def usable(self) -> np.ndarray:
        return np.flatnonzero(is_finite(self.coords) & is_finite(self.covariates))


def check_places(observations: Observations, coords: np.ndarray, source: TargetMetadata) -> Targets:
    """Collective: return targets that have no covariates yet. The columns of `coords` stand for the fit's."""
    rows, peers, covariates = source.rows, source.rows.peers, np.empty((len(coords), 0))
    dim, fitted = observations.coords.shape[1], Reference.of(observations)
    if coords.shape[1] != dim:
        raise InputError(f"the fit has {dim} coordinates, but the targets have {coords.shape[1]}")
    names = tuple(source.names if len(source.names) == dim else "xyzt"[:dim])
    check_site_values(coords, covariates, names, False, rows.numbers, rows.files, peers)
    given = declared_reference(source.reference, source.names, coords, observations, peers)
    moved, warnings = to_fit_crs(coords, given, fitted, peers)
    if moved is None:
        if observations.lonlat:
            check_site_values(coords, covariates, names, True, rows.numbers, rows.files, peers)
        warnings += axis_order_warnings(source.names, observations.coord_names)
    coords, about_times = to_fit_times(coords if moved is None else moved, given, observations)
    about_distance = far_sites(observations, coords, source.rows)
    is_unconverted = moved is None and given.degrees and not fitted.degrees
    if is_unconverted and not (about_distance or may_be_degrees(observations.coords, peers)):
        warnings.append("the targets are in degrees, but the fit's coordinates are not: convert them to its system")
    return Targets(coords, covariates, (*warnings, *about_times, *about_distance), None if moved is None else given)


def with_covariates(
    observations: Observations,
    places: Targets,
    given: Mapping[str, np.ndarray],
    source: TargetMetadata,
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
    name: str, column: np.ndarray, levels: Sequence[str], source: TargetMetadata, unseen: str, warnings: list[str]
) -> np.ndarray:
    """A raster or a spreadsheet cannot tell 07 from 7, so a label may stand for the one level of the same number."""
    known, peers = [label_code(level) for level in levels], source.rows.peers
    is_new = np.isfinite(column) & ~np.isin(column, known)
    labels = {number: label_of(number, source.words) for number in np.unique(column[is_new]).tolist()}
    for number, label in sorted({pair for own in peers.allgather([*labels.items()][:MOST_LEVELS]) for pair in own}):
        alike = [level for level in levels if as_number(level) == as_number(label)]
        if len(alike) == 1:
            is_new, column = is_new & (column != number), np.where(column == number, label_code(alike[0]), column)
            if as_number(label) % 1:
                warnings.append(f"the targets' '{name}' of '{label}' is taken for the fit's level '{alike[0]}'")
    if unseen == "empty":
        if source.rows.count(is_new):
            progress.note(f"'{name}' has a level that the fit never saw at {source.rows.named(is_new)}")
        return np.where(is_new, np.nan, column)
    cause = f"the fit never saw that level. It knows {listing(levels)}: use one of them, or give --unseen empty"
    _refuse_labels(name, column, is_new, source, cause)
    return column


def _refuse_labels(name: str, column: np.ndarray, is_wrong: np.ndarray, source: TargetMetadata, cause: str) -> None:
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
    return [message] if found else []


def sampled(targets: Targets, peers: Peers) -> Sample:
    """Collective: return a sample of the targets that will have a result, for validation to imitate."""
    places = targets.coords[targets.usable]
    if isinstance(targets.areas, Shapes):
        places = np.concatenate([places, *(one.coords[0] for one in targets.areas.each)])
    sample = sample_of(places, peers)
    if not sample.total:
        raise InputError("no target has all its coordinates and covariates")
    return sample
