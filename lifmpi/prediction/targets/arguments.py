"""Targets from the arguments of a Python call: arrays, data frames, geometries and times."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from lifmpi.data.checks.shapes import agree_on_columns, check_same_index, site_matrices
from lifmpi.data.columns.arrays import named_columns
from lifmpi.data.columns.classes import LabelsByCode, encode_labels
from lifmpi.data.columns.names import find, listing, matches
from lifmpi.data.columns.points import coords_and_reference, is_geometry
from lifmpi.data.meshes import flattened
from lifmpi.data.observations import Observations
from lifmpi.data.reference import Reference
from lifmpi.data.times.time_column import time_column
from lifmpi.data.times.units import at_each_time
from lifmpi.parallel.peers import Peers
from lifmpi.prediction.targets.checks import TargetMetadata
from lifmpi.prediction.targets.rows import Rows
from lifmpi.system.errors import InputError


class GivenTargets(NamedTuple):
    """What a caller has given as targets."""

    coords: np.ndarray
    covariates: dict[str, np.ndarray]
    source: TargetMetadata
    shape: tuple[int, ...] | None  # if they were given as a mesh


def given_targets(
    observations: Observations,
    coords: Any,
    covariates: Any,
    peers: Peers,
    has_any: bool,
    wanted: tuple[Sequence[str], Sequence[str]] = ((), ()),
) -> GivenTargets:
    """Collective: return this rank's targets, which are none unless it `has_any`.

    `wanted` names the covariates that are required, and those that are optional.
    """
    own, shape, dim, words = None, None, observations.coords.shape[1], LabelsByCode()
    with peers.failing_together():
        if has_any:
            covariates = None if observations.ignores_covariates else covariates
            coords, covariates, shape = flattened(coords, covariates, dim)
            coords, source = _from_python(coords, observations, Reference.of(observations))
            check_same_index(coords=coords, covariates=covariates)
            labels = [name for name, _ in named_columns(covariates) or () if name]
            further = [name for name in wanted[1] if (matches(name, labels) if labels else covariates is not None)]
            names = [name for name in observations.given_covariates if name in (*wanted[0], *further)]
            classes = [name if labels else at for at, name in enumerate(names) if name in observations.classes]
            options = {"covariates": encode_labels(covariates, words, classes)[0], "covariate_names": names}
            *matrices, _ = site_matrices(
                coords, dim=dim, coord_names=source.names if len(source.names) == dim else (), **options
            )
            own = matrices, (source.names, source.reference, names)
    (coords, matrix), (coord_names, reference, names) = agree_on_columns(peers, own)
    return GivenTargets(
        coords,
        dict(zip(names, matrix.T, strict=True)),
        TargetMetadata(coord_names, reference, Rows(peers=peers), words),
        shape,
    )


def given_in_time(
    observations: Observations, given: GivenTargets, time: Any, times: np.ndarray | None, peers: Peers
) -> GivenTargets:
    """Collective: give each target its own `time`, or repeat each at all the `times`, which are in the fit's unit."""
    count, shape, covariates, unit, zone = len(given.coords), given.shape, given.covariates, "", ""
    with peers.failing_together():
        if not observations.has_time or (time is not None and times is not None):
            raise InputError("give time or times, not both, and only for a fit that was made with a time")
        if times is None:
            own, unit, zone = time_column(
                np.empty(0) if time is None else np.ravel(time) if np.ndim(time) > 1 else time
            )
            if own.size not in (1, count):
                raise InputError(f"time needs one entry, or one for each of the {count:,} targets, not {own.size:,}")
            coords = np.column_stack([given.coords, np.broadcast_to(own, count)])
        else:
            coords, shape = at_each_time(given.coords, times), (*(shape or [count]), len(times))
            covariates = {name: column.repeat(len(times)) for name, column in covariates.items()}
    source, units = given.source, (*[""] * given.coords.shape[1], peers.first(unit or None) or "")
    names = source.names and (*source.names, observations.coord_names[-1])
    reference = replace(source.reference, time_units=units, zone=peers.first(zone or None) or "")
    return GivenTargets(coords, covariates, replace(source, names=names, reference=reference), shape)


def _from_python(coords: Any, observations: Observations, fitted: Reference) -> tuple[Any, TargetMetadata]:
    names = observations.coord_names
    columns = [str(name) for name in getattr(coords, "columns", ())]
    by_name = not (fitted.crs or fitted.degrees) and all(matches(name, columns) for name in names)
    if is_geometry(coords) and not by_name:
        points, reference = coords_and_reference(coords, len(names))
        if len(names) > 2 and all(len(matches(name, columns)) == 1 for name in names[2:]):
            points = points.iloc[:, :2].assign(
                **{name: coords.iloc[:, matches(name, columns)[0]] for name in names[2:]}
            )
        if fitted.swapped:
            points = points.iloc[:, [1, 0, *range(2, points.shape[1])]]
        own = coords_and_reference(points)[1]
        coords, reference = points, replace(reference, swapped=fitted.swapped, time_units=own.time_units, zone=own.zone)
    else:
        coords, reference = coords_and_reference(_in_fit_order(coords, names))
    return coords, TargetMetadata(tuple(name for name, _ in named_columns(coords) or () if name), reference)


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
