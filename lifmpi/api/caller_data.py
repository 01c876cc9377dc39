"""The data that a caller gives to `estimate` or `map`: arrays, labelled data, or the paths of files."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from lifmpi.api.frames import Columns, Metadata, as_names, is_labelled, select_columns
from lifmpi.data.checks.shapes import check_same_index
from lifmpi.data.checks.values import check_observations
from lifmpi.data.columns.arrays import as_matrix
from lifmpi.data.columns.censoring import LIKELIHOOD, censored_sides, without_censoring
from lifmpi.data.columns.classes import LabelsByCode, class_names, encode_labels, with_classes
from lifmpi.data.columns.points import coords_and_reference
from lifmpi.data.observations import EXPOSURE, NOISE_SD, TRIALS, Observations
from lifmpi.data.reference import Reference
from lifmpi.data.times.time_column import in_long_form, is_wide, with_time
from lifmpi.data.variables import picked_variables
from lifmpi.parallel.distributed import PerRank
from lifmpi.parallel.peers import Peers
from lifmpi.system.errors import InputError
from lifmpi.workflows.paths import as_paths
from lifmpi.workflows.requests import DataFiles, TargetRequest
from lifmpi.workflows.targets.rows import Layout, TargetRows


class DataArguments(NamedTuple):
    """The arguments that stay on the rank that gives them."""

    data: Any = None
    value: Any = None
    columns: Columns = Columns(None, None, None, None, None)
    role: str | None = None  # of the column `noise_sd`, which may be the trials or the exposure


@dataclass(frozen=True)
class DataOptions:
    """The master's keywords about the data."""

    variables: bool | Sequence[str]
    classes: Sequence[str]
    rasters: dict[str, Any]
    censored: str | None
    missing: Sequence[float]
    select: Mapping[str, Any] | None
    lonlat: bool
    crs: Any
    distributed: bool


def data_request(arguments: PerRank[DataArguments], options: DataOptions) -> "DataFiles | CallerData":
    """On the master."""
    if paths := as_paths(arguments.local.data):
        return _files(paths, arguments.local, options)
    if np.size(options.missing) or options.select:
        raise InputError("missing and select are for files: in other data, set such values to NaN, or take the slice")
    return CallerData(arguments, options)


def _files(paths: list[str], arguments: DataArguments, options: DataOptions) -> DataFiles:
    _, value, (coords, values, covariates, noise_sd, time), role = arguments
    variables = None if isinstance(options.variables, bool) else options.variables
    names = coords, value, covariates, noise_sd, time, variables, options.classes
    if values is not None or any(one is not None and as_names(one) is None for one in names):
        raise InputError("beside the path of a file, give the names of its columns, as in value='zinc'")
    if options.variables is True:
        value, variables = None, value
    return DataFiles(
        paths,
        coords=as_names(coords),
        value=as_names(value),
        variables=as_names(variables) or (),
        time=time,
        covariates=as_names(covariates) or (),
        rasters=options.rasters,
        classes=as_names(options.classes) or (),
        noise_sd=noise_sd if role == NOISE_SD else None,
        trials=noise_sd if role == TRIALS else None,
        exposure=noise_sd if role == EXPOSURE else None,
        censored=options.censored,
        missing=np.ravel(options.missing).tolist(),
        select={dim: str(one) for dim, one in (options.select or {}).items()},
        lonlat=options.lonlat,
        crs=options.crs,
    )


class _LongForm(NamedTuple):
    """Columns with a row for each reading."""

    coords: Any  # with any time as the last column
    values: Any
    covariates: Any
    noise_sd: Any
    reference: Reference
    value_names: Sequence[str] | None  # if they are named variables
    wide_shape: tuple[int, ...] | None  # (sites, times), if the values had a column for each time
    sides: np.ndarray | None  # of their limits on which the values lie, if the likelihood is to know


@dataclass(frozen=True)
class CallerData:
    """The `DataInMemory` of a request."""

    arguments: PerRank[DataArguments]
    options: DataOptions

    @property
    def inputs(self) -> tuple[Any, ...]:
        return self.arguments.local.data, *self.options.rasters.values()

    def read(self, finds_time: bool, peers: Peers) -> Observations:
        options, words = self.options, LabelsByCode()
        with peers.failing_together():
            columns, metadata = self._columns(finds_time, peers)
            covariates, label_columns = encode_labels(columns.covariates, words, as_names(options.classes) or ())
            rows = self._long_form(columns._replace(covariates=covariates), metadata)
        reference = _common_reference(rows.reference, columns.coords is not None, peers)
        reference = reference.declared(options.crs, lonlat=options.lonlat)
        lonlat, covariates, rasters = options.lonlat or reference.degrees, rows.covariates, {}
        if options.rasters:
            from lifmpi.io.gis.raster_values import absolute, covariates_at

            with peers.failing_together():
                coords, names = (np.empty((0, 2)), ()) if rows.coords is None else as_matrix(rows.coords, "coords")
            sampled = covariates_at(options.rasters, coords, replace(reference, degrees=lonlat).named(names), peers)
            covariates, rasters = {**(covariates or {}), **sampled}, absolute(options.rasters)
        given = self.arguments.local if options.distributed or peers.is_master else DataArguments()
        role, column = peers.first(given.role) or NOISE_SD, given.columns.noise_sd
        size_column = peers.first(column if isinstance(column, str) and role != NOISE_SD else None) or ""
        observations = check_observations(
            rows.coords,
            rows.values,
            covariates=covariates,
            noise_sd=rows.noise_sd,
            role=role,
            sides=None if rows.sides is None else rows.sides[: 0 if rows.coords is None else None, 0],
            lonlat=lonlat,
            value_names=peers.first(rows.value_names),
            has_time=peers.any(columns.time is not None),
            peers=peers,
        )
        if peers.any(bool(rows.value_names)) or options.variables is True:
            observations = replace(observations, variables=observations.value_names)
        if any(units := peers.first(metadata.units or None) or ()):
            observations = (
                replace(observations, units=units) if observations.variables else replace(observations, unit=units[0])
            )
        names = observations.covariate_names
        labelled = [names[at] for positions in peers.allgather(label_columns) for at in positions]
        observations = with_classes(observations, [*class_names(options.classes, names), *labelled], words, peers)
        return replace(
            reference.attached_to(observations), rasters=rasters, censored=options.censored, size_column=size_column
        )

    def as_targets(self, observations: Observations, request: TargetRequest, peers: Peers) -> TargetRows:
        from lifmpi.api.caller_targets import columns_of_totals
        from lifmpi.prediction.targets.arguments import given_targets
        from lifmpi.workflows.targets.building import covariates_to_read
        from lifmpi.workflows.targets.terms import columns_for_totals

        with peers.failing_together():
            columns, metadata = self._columns(observations.has_time, peers)
            rows = self._long_form(columns, metadata)
            coords, measured = None, np.empty((0, len(observations.value_names)))
            if has_rows := rows.coords is not None:
                coords, measured = as_matrix(rows.coords, "coords")[0], as_matrix(rows.values, "values")[0]
                if observations.rate_names != observations.value_names:  # the map is of a share or a rate
                    with np.errstate(divide="ignore", invalid="ignore"):
                        measured = measured / as_matrix(np.atleast_1d(rows.noise_sd), "trials or exposure")[0]
            for_totals = {name: np.empty(0) for names in columns_for_totals(observations, request) for name in names}
            words = LabelsByCode()
            if has_rows and for_totals:
                for_totals = columns_of_totals(self.arguments.local.data, observations, request, True, words)
        # Covariates from the fit's rasters are sampled again.
        wanted = covariates_to_read(observations, request.rasters)[0], ()
        given = given_targets(observations, coords, rows.covariates, peers, has_rows, wanted)
        source = replace(given.source, reference=Reference(zone=observations.zone), words=given.source.words | words)
        sizes = metadata.sizes or {}
        layout = Layout(rows.wide_shape or tuple(sizes.values()) or None, tuple(sizes), bool(rows.wide_shape))
        return TargetRows(
            given.coords.copy(), given.covariates, source, layout, measured=measured.copy(), for_totals=for_totals
        )

    def _columns(self, finds_time: bool, peers: Peers) -> tuple[Columns, Metadata]:
        """Return this rank's columns as arrays. They are None if its caller's data do not count."""
        options = self.options
        data, value, columns, _ = self.arguments.local if options.distributed or peers.is_master else DataArguments()
        if hasattr(data, "iloc") and data.ndim == 1 and columns.values is None:
            data = data.to_frame()
        if columns.values is None and (value is not None or is_labelled(data)):
            names_variables = not isinstance(options.variables, bool) and len(options.variables)
            if names_variables and value is not None:
                raise InputError("give value for one variable, or variables for several, not both")
            wanted = columns._replace(values=options.variables if names_variables else value)
            columns, metadata = select_columns(data, wanted, options.classes, finds_time)
        elif value is not None or (data is not None and columns.coords is not None):
            raise InputError("give either the coordinates and values, or data with the names of coords and value")
        else:
            columns, metadata = columns._replace(coords=columns.coords if data is None else data), Metadata()
        check_same_index(**columns._asdict())
        return columns, metadata

    def _long_form(self, columns: Columns, metadata: Metadata) -> _LongForm:
        coords, values, covariates, noise_sd, time = columns
        values, value_names = picked_variables(values, self.options.variables)
        sites, reference = coords_and_reference(coords)
        cells, values, wide_shape = values, without_censoring(values, self.options.censored), None
        sides = censored_sides(cells) if self.options.censored == LIKELIHOOD else None
        if metadata.reference.system:
            reference = replace(metadata.reference, time_units=reference.time_units, zone=reference.zone)
        if time is not None and coords is not None:
            if not self.options.variables and is_wide(values, time):
                wide_shape = np.shape(values)
                sides = None if sides is None else sides.reshape(-1, 1)
                (sites, covariates, noise_sd), values, time = in_long_form((sites, covariates, noise_sd), values, time)
            sites, reference = with_time(sites, reference, time, coords)
        return _LongForm(sites, values, covariates, noise_sd, reference, value_names, wide_shape, sides)


def _common_reference(reference: Reference, has_rows: bool, peers: Peers) -> Reference:
    """Return the reference system of the ranks that have rows. Only their time zones may differ."""
    first, *others = [one for one in peers.allgather(reference if has_rows else None) if one] or [reference]
    if any(replace(one, zone=first.zone) != first for one in others):
        raise InputError("the ranks' coordinates differ in their reference system or unit of time")
    return first
