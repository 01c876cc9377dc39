"""Where to predict, and in what shape the results belong. That needs the data, but no fit."""

import numbers
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from lifmpi.data.geometry import is_finite
from lifmpi.data.observations import Observations
from lifmpi.io.time_steps import parsed_times, times_for
from lifmpi.io.writers.lattice import Lattice
from lifmpi.model.capabilities import refuse_conflicts
from lifmpi.parallel.peers import Peers
from lifmpi.parallel.registry import Distributed
from lifmpi.parallel.team import Team
from lifmpi.prediction.targets.checks import UNSEEN, TargetMetadata, Targets, unused_variables
from lifmpi.prediction.targets.grid import grid_coords, grid_over
from lifmpi.prediction.targets.rows import Rows
from lifmpi.prediction.totals import Terms
from lifmpi.system.errors import InputError, unknown_name
from lifmpi.workflows.map_output import Places, lattice_of, places_as_given, wants_raster, with_zone
from lifmpi.workflows.requests import DataFiles, PredictRequest, TargetFile, TargetRequest
from lifmpi.workflows.scoring import checked_truth, scored_columns
from lifmpi.workflows.targets.building import build_targets, covariates_to_read
from lifmpi.workflows.targets.cells import cell_sides
from lifmpi.workflows.targets.files import is_raster_file, read_data_rows, read_target_file
from lifmpi.workflows.targets.polygons import polygon_targets
from lifmpi.workflows.targets.rows import Layout, TargetRows
from lifmpi.workflows.targets.terms import terms_of

if TYPE_CHECKING:
    from lifmpi.io.gis.polygons import Polygons


@dataclass(frozen=True)
class MapPlan(Distributed):
    """This rank's block of the rows of the map."""

    targets: Targets  # in the fit's system, with NaN where nothing is to be kriged
    places: Places  # the same rows as they were given, and as they are written
    skipped: int  # rows of all ranks that are masked or measured
    layout: Layout = Layout()
    axes: list[np.ndarray] | None = None  # of a grid that was asked for
    polygons: "Polygons | None" = None  # of all ranks
    measured: np.ndarray | None = None  # as in `TargetRows`. The map keeps these values
    truth: np.ndarray | None = None  # (m, replicates) to score against
    scored_variable: int = 0
    as_raster: bool = False  # whether the results go on a raster, in memory or in a file
    lattice: Lattice | None = None  # of that file
    terms: Terms | None = None  # of `--total`

    @property
    def plotted_coords(self) -> np.ndarray:
        return self.targets.coords if self.measured is None else self.places.coords


def plan_map(team: Team, observations: Observations, request: PredictRequest) -> MapPlan:
    peers, wanted = team.peers, request.targets
    _check(wanted)
    if request.in_memory:
        as_raster = peers.on_master(lambda: is_raster_file(wanted))
    else:
        as_raster = wants_raster(request.out, len(observations.without_time().coord_names))
    times = times_for(observations, wanted.times, bool(wanted.at or wanted.fill))

    rows = None
    if wanted.is_over_polygons:
        targets, polygons, skipped = polygon_targets(team, observations, wanted, times)
        layout = Layout() if times is None else Layout((-1, len(times)), is_at_times=True)
        plan = MapPlan(targets, Places.in_fit_system(observations, targets.coords), skipped, layout, polygons=polygons)
    elif rows := _read_rows(observations, wanted, times, as_raster, peers):
        plan = _plan_rows(team, observations, wanted, rows)
    else:
        plan = _plan_grid(team, observations, wanted, times, keeps_coords=not request.in_memory)

    places = plan.places
    if times is not None:
        places = places._replace(reference=with_zone(places.reference, parsed_times(wanted.times)[2], observations))
    lattice = lattice_of(request.out, places, peers, plan.layout.raster) if as_raster and request.out else None
    named = rows.source.rows if rows else Rows(peers=peers)
    terms = terms_of(observations, wanted, plan.targets, places, rows, named) if wanted.total else None
    return replace(plan, places=places, as_raster=as_raster, lattice=lattice, terms=terms)


def _check(request: TargetRequest) -> None:
    if not isinstance(request.unseen, str) or request.unseen not in UNSEEN:
        raise unknown_name("unseen", request.unseen, UNSEEN)
    refuse_conflicts({"--over", "--total"} if request.total and request.over is not None else ())
    distance = request.max_distance
    if distance is not None and not (isinstance(distance, numbers.Real) and float(distance) > 0):
        raise InputError(f"--max-distance must be a positive number, not {distance!r}")


def _read_rows(
    observations: Observations, request: TargetRequest, times: np.ndarray | None, as_raster: bool, peers: Peers
) -> TargetRows | None:
    if isinstance(request.fill, DataFiles):
        return read_data_rows(request.fill, observations, request, as_raster, peers)
    if request.fill:
        return request.fill.as_targets(observations, request, peers)
    if isinstance(request.at, TargetFile):
        return read_target_file(request.at, observations, request, times, as_raster, peers)
    return request.at.read(observations, request, times, peers) if request.at else None


def _plan_rows(team: Team, observations: Observations, request: TargetRequest, rows: TargetRows) -> MapPlan:
    peers = team.peers
    source = replace(rows.source, reference=rows.source.reference.declared(request.at_crs, "--at-crs"))
    is_skipped = rows.is_masked if rows.measured is None else _complete_rows(rows.coords, rows.measured, peers)
    coords, skipped = rows.coords, 0
    if is_skipped is not None and (skipped := peers.count(is_skipped.sum())):
        coords = np.where(is_skipped[:, None], np.nan, coords)
    sides = None
    if request.is_over_cells:
        spatial = observations.geometry.spatial(rows.coords)
        sides = cell_sides(
            spatial, request.cell_size, peers, rows.layout.raster, source.reference.swapped, observations.has_time
        )
    targets, left_out = build_targets(team, observations, coords, rows.covariates, source, request, sides)

    warnings, truth = unused_variables(observations, rows.unread), rows.truth
    variable = scored_columns(request.score, observations)[0]
    if truth is not None:
        truth, doubts = checked_truth(observations, variable, truth, rows.measured, targets.coords, source.rows)
        warnings += doubts
    return MapPlan(
        replace(targets, warnings=(*targets.warnings, *warnings)),
        places_as_given(observations, targets, rows.coords, source),
        skipped + left_out,
        rows.layout,
        measured=rows.measured,
        truth=truth,
        scored_variable=variable,
    )


def _complete_rows(coords: np.ndarray, measured: np.ndarray, peers: Peers) -> np.ndarray:
    """Mark the rows that `--fill` has no need to krige."""
    is_complete = is_finite(measured)
    if not peers.any((~is_complete & is_finite(coords)).any()):
        raise InputError(
            "--fill finds no empty cells in the data. If a number stands for no data, give it as --missing"
        )
    return is_complete


def _plan_grid(
    team: Team, observations: Observations, request: TargetRequest, times: np.ndarray | None, keeps_coords: bool
) -> MapPlan:
    """Results in memory have the grid's axes, and so need no coordinates for each cell."""
    peers = team.peers
    grid = grid_over(observations, request.grid, request.cell_size, request.extent, peers, times)
    on_axes = observations.coordinate_covariates(peers)
    if lacking := [name for name in covariates_to_read(observations, request.rasters)[0] if name not in on_axes]:
        raise InputError(
            f"the fit needs the covariates {', '.join(lacking)} at every target, and a grid has none: give a raster "
            f"for each, as in --covariates {lacking[0]}=FILE.tif, or a table or raster with them as --at. A raster "
            "gives a map on its own grid, as in --at layers.tif --out map.tif"
        )
    coords, sides = grid_coords(grid.axes, peers), np.diag(grid.steps) if request.is_over_cells else None
    targets, skipped = build_targets(
        team, observations, coords, {}, TargetMetadata(rows=Rows(peers=peers)), request, sides
    )
    places = Places.in_fit_system(observations, coords if keeps_coords else coords[:0].copy())
    layout = Layout(tuple(map(len, grid.axes[::-1])))
    return MapPlan(replace(targets, steps=grid.steps), places, skipped, layout, grid.axes)
