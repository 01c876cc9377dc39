"""Targets from files: the sites of `--at`, and the rows of the data for `--fill`."""

from dataclasses import replace

import numpy as np

from lifmpi.data.observations import Observations
from lifmpi.io.formats.detection import holds_grid
from lifmpi.io.sites import read_sites
from lifmpi.io.table import silent
from lifmpi.parallel.peers import Peers
from lifmpi.system import progress
from lifmpi.system.errors import InputError
from lifmpi.workflows.requests import DataFiles, TargetFile, TargetRequest
from lifmpi.workflows.scoring import scored_columns
from lifmpi.workflows.targets.building import covariates_to_read
from lifmpi.workflows.targets.rows import Layout, TargetRows
from lifmpi.workflows.targets.terms import columns_for_totals


def is_raster_file(request: TargetRequest) -> bool:
    """Say whether the targets are the cells of one raster. HDF5 is taken for a table."""
    paths = [request.at.path] if isinstance(request.at, TargetFile) else []
    paths += request.fill.paths if isinstance(request.fill, DataFiles) else []
    return len(paths) == 1 and not paths[0].lower().endswith((".h5", ".hdf5")) and holds_grid(paths[0])


def read_target_file(
    file: TargetFile,
    observations: Observations,
    request: TargetRequest,
    times: np.ndarray | None,
    as_raster: bool,
    peers: Peers,
) -> TargetRows:
    """Return the file's sites, each at all of any `times`. With `as_raster`, its cells without data stay empty."""
    like = observations if times is None else observations.without_time()
    sites = read_sites(
        file.path,
        coords=file.coords,
        columns=scored_columns(request.score, observations)[1],
        like=like,
        covariates=covariates_to_read(like, request.rasters),
        for_totals=columns_for_totals(observations, request),
        as_raster=as_raster,
        censored=file.censored,
        select=file.select,
        missing=file.missing,
        note=progress.note,
        peers=peers,
    )
    if not file.shares_data_options and (unknown := file.select.keys() - sites.selected):
        name = min(unknown)
        raise InputError(f"--select needs a dimension of a NetCDF file, and {file.path} has none called '{name}'")
    if times is not None:
        sites = sites.at_times(times, observations.coord_names[-1])
    rows = replace(TargetRows.of(sites, peers), is_masked=sites.masked, truth=_matrix([*sites.columns.values()]))
    if sites.masked is not None:
        _note_masked_cells(sites.masked, file.path, peers)
    return rows if times is None else replace(rows, layout=Layout((-1, len(times)), (), True, sites.raster))


def read_data_rows(
    data: DataFiles, observations: Observations, request: TargetRequest, as_raster: bool, peers: Peers
) -> TargetRows:
    """Read the data again, this time with the rows that lack a value."""
    values = data.value or data.variables
    if len(values) != len(observations.value_names):
        values = observations.value_names
    scored, sizes = scored_columns(request.score, observations)[1], [*filter(None, [observations.size_column])]
    sites = read_sites(
        data.paths,
        coords=data.coords,
        columns=[*values, *(scored or sizes)],
        like=observations,
        covariates=covariates_to_read(observations, request.rasters),
        for_totals=columns_for_totals(observations, request),
        as_raster=as_raster,
        censored=data.censored,
        select=data.select,
        missing=data.missing,
        note=silent,  # the first reading has said it all
        peers=peers,
    )
    columns = [*sites.columns.values()]
    measured, truth = _matrix(columns[: len(values)]), _matrix(columns[len(values) :])
    if sizes and measured is not None:  # the map is of a share or a rate
        with np.errstate(divide="ignore", invalid="ignore"):
            measured, truth = measured / columns[-1][:, None], truth if scored else None
    if request.score and len(columns) == len(values) + len(sizes):
        raise InputError("with --fill, --score needs another column than the value, one that has no gaps")
    return replace(TargetRows.of(sites, peers), measured=measured, truth=truth)


def _matrix(columns: list[np.ndarray]) -> np.ndarray | None:
    return np.column_stack(columns) if columns else None


def _note_masked_cells(is_masked: np.ndarray, path: str, peers: Peers) -> None:
    if masked := peers.count(is_masked.sum()):
        if masked == (count := peers.count(len(is_masked))):
            raise InputError(f"{path} has no data in any cell, so its mask leaves nothing to map")
        progress.note(f"{masked:,} of {count:,} cells have no data in {path}, and stay empty")
