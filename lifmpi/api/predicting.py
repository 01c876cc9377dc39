"""What every rank does in `Fit.predict` and `Fit.grid`. `team.own` holds the arguments of its own caller."""

import copy
import os
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from lifmpi.api.cells import cell_sides
from lifmpi.api.collective import own_part, run_call
from lifmpi.api.frames import Labelled, as_targets, is_frame
from lifmpi.api.keywords import is_path, paths_of, without_rasters
from lifmpi.api.labelling import Labels
from lifmpi.api.output import Places, Raster, places_as_given, shown_as
from lifmpi.api.target_files import about_lacking, at_sites, masked_cells
from lifmpi.api.targeting import Surroundings, completed, on_grid, over_polygons
from lifmpi.data.columns.points import is_geometry
from lifmpi.data.meshes import as_mesh, reshaped
from lifmpi.data.observations import Observations
from lifmpi.data.reference import Reference
from lifmpi.data.rows import only_rows
from lifmpi.io.arrays.xarray_objects import is_xarray
from lifmpi.io.formats.detection import holds_grid
from lifmpi.io.sites import read_sites
from lifmpi.io.time_steps import parsed_times, times_for
from lifmpi.parallel.distributed import PerRank
from lifmpi.parallel.routing import gather_rows
from lifmpi.parallel.team import Team
from lifmpi.prediction.predict import predict
from lifmpi.prediction.results import Prediction, Questions, with_arrays
from lifmpi.prediction.targets.arguments import given_in_time, given_targets
from lifmpi.prediction.targets.checks import UNSEEN, Targets, unused_variables
from lifmpi.prediction.targets.grid import grid_over
from lifmpi.reporting.sampling import with_few_sites
from lifmpi.system import progress
from lifmpi.system.errors import InputError


@dataclass(frozen=True)
class Asked:
    """The master's keywords."""

    rasters: dict[str, Any]
    neighbours: int | None = None
    samples: int = 0
    seed: int | None = None
    quantiles: Any = None
    exceeds: Any = None
    over: Any = None
    cell_size: Any = None
    extent: Any = None
    mask: Any = None
    max_distance: float | None = None
    at_crs: Any = None
    times: Any = None
    unseen: str = UNSEEN[0]
    is_grid: bool = False
    distributed: bool = False
    path: str = ""  # of a file of targets
    is_raster: bool = False  # whether that is one

    @property
    def is_over_cells(self) -> bool:
        return isinstance(self.over, str) and self.over == "cells"


class _Placed(NamedTuple):
    targets: Targets
    places: Places
    shape: tuple[int, ...] | None = None  # of their mesh
    axes: tuple[np.ndarray, ...] | None = None  # of their grid
    polygons: Any = None
    raster: Raster | None = None


def predict_own(team: Team, asked: Asked) -> Prediction | PerRank[Prediction]:
    peers, questions = team.peers, Questions.given(asked.quantiles, asked.exceeds)
    fit = own_part(peers, team.own[0])
    asked = replace(asked, is_raster=bool(asked.path) and peers.on_master(lambda: _is_raster(asked.path)))
    targets, places, shape, axes, polygons, raster = _placed(team, fit.observations, asked)
    if asked.times is not None:
        places = places._replace(reference=shown_as(places.reference, parsed_times(asked.times)[2], fit.observations))
    prediction = predict(team, fit, targets, asked.neighbours, asked.samples, asked.seed, questions)
    drawn_at, is_at_times = (
        targets.coords[: 0 if asked.is_grid else None],
        asked.times is not None and not asked.is_grid,
    )
    if asked.distributed:
        drawn_at = drawn_at.copy()
    else:
        places = places._replace(coords=gather_rows(peers, places.coords))
        rows: Any = slice(None)
        if asked.is_raster and peers.is_master and (mesh := as_mesh(places.coords)):
            (axes, rows), is_at_times = mesh, False
            shape, raster = tuple(map(len, axes[::-1])), raster if (np.diff(rows) == 1).all() else None
        prediction = with_arrays(prediction, lambda part: gather_rows(peers, part)[rows])
        drawn_at = gather_rows(peers, drawn_at)[rows].copy()
    if shape and (asked.distributed or peers.is_master):
        prediction = replace(prediction, **reshaped(vars(prediction), shape), axes=axes)
    labels = Labels(
        replace(fit, observations=only_rows(fit.observations, np.empty(0, int)), trace=[]),
        with_few_sites(fit, peers),
        questions,
        asked.over is not None,
        places,
        None if asked.is_grid else drawn_at,
        is_at_times,
        polygons,
        raster,
        tuple(paths_of(asked.path or None, asked.mask, asked.over, *asked.rasters.values())),
    )
    prediction = replace(prediction, _labels=labels)
    return PerRank(prediction) if asked.distributed else prediction


def _is_raster(path: str) -> bool:
    return not path.lower().endswith((".h5", ".hdf5")) and holds_grid(path)


def _placed(team: Team, observations: Observations, asked: Asked) -> _Placed:
    own = observations.coord_names, Reference.of(observations), observations.has_time
    (_, coords, covariates, time, failure), peers = team.own, team.peers
    with peers.failing_together():
        if failure and (asked.distributed or peers.is_master):
            raise failure
    times = times_for(observations, asked.times, not asked.is_grid, asked.over)
    around, has_polygons = (
        Surroundings(asked.rasters, asked.mask, asked.max_distance, asked.unseen),
        asked.over is not None and not asked.is_over_cells,
    )
    if has_polygons and (asked.is_grid or asked.distributed or peers.bcast(coords is not None)):
        raise InputError(
            'the polygons of `over` are the targets, which rank 0 gives: leave out any others, or give over="cells"'
        )
    if (has_polygons or asked.is_grid) and peers.bcast(covariates is not None):
        raise InputError("a grid or polygons take covariates as a dictionary of the paths of rasters")
    if asked.cell_size is not None and not (asked.is_grid or asked.is_over_cells):
        raise InputError('cell_size needs over="cells". For a grid of such cells, use `Fit.grid`')
    if has_polygons:
        targets, polygons, _ = over_polygons(team, observations, asked.over, around, asked.at_crs)
        return _Placed(targets, Places(targets.coords, *own), polygons=polygons)
    if asked.is_grid:
        grid = grid_over(observations, None, asked.cell_size, asked.extent, peers, times)
        targets, coords, _ = on_grid(team, observations, grid, around, asked.is_over_cells)
        return _Placed(targets, Places(coords[:0].copy(), *own), tuple(map(len, grid.axes[::-1])), tuple(grid.axes))
    if asked.path:
        if peers.bcast(covariates is not None or time is not None):
            raise InputError(
                "a file of targets brings its own covariates and time: give only rasters or times beside it"
            )
        return _of_file(team, observations, asked, around, times)
    is_empty = coords is None or (hasattr(coords, "__len__") and not len(coords))
    has_any = not is_empty if asked.distributed and peers.size > 1 else peers.is_master
    is_apart = peers.any(has_any and time is not None) or times is not None
    like = observations.without_time() if is_apart else observations
    given = given_targets(like, coords, covariates, peers, has_any, around.wanted_of(observations))
    given = given_in_time(observations, given, time if has_any else None, times, peers) if is_apart else given
    source = replace(given.source, reference=given.source.reference.declared(asked.at_crs, "at_crs"))
    sides = cell_sides(given.coords, asked.cell_size, peers) if asked.is_over_cells else None
    targets, _ = completed(team, observations, given.coords, given.covariates, source, around, sides)
    return _Placed(targets, places_as_given(observations, targets, given.coords.copy(), source), given.shape)


def _of_file(
    team: Team, observations: Observations, asked: Asked, around: Surroundings, times: np.ndarray | None
) -> _Placed:
    like, peers = observations if times is None else observations.without_time(), team.peers
    wanted = around.wanted_of(like)
    sites = read_sites(
        asked.path, like=like, covariates=wanted, as_raster=asked.is_raster, note=progress.note, peers=peers
    )
    sites = sites if times is None else sites.at_times(times, observations.coord_names[-1])
    sites = replace(sites, reference=sites.reference.declared(asked.at_crs, "at_crs"))
    sides, is_masked = None, masked_cells(sites, asked.path, peers)
    if asked.is_over_cells:
        sides = cell_sides(sites.coords, asked.cell_size, peers, sites.raster, sites.reference.swapped)
    targets, places, skipped = at_sites(team, observations, sites, is_masked, around, sides)
    count, usable = peers.sum([len(targets.coords), len(targets.usable)]).tolist()
    targets = replace(targets, warnings=(*about_lacking(count - usable - skipped, count), *targets.warnings))
    return _Placed(targets, places, None if times is None else (-1, len(times)), raster=sites.raster)


def predicted(
    fit: Any, coords: Any, covariates: Any, time: Any, threads: int | None, comm: Any, options: dict[str, Any]
) -> Prediction:
    """Each caller's way in and out, which takes the labels off its targets and puts them on the results."""
    covariates, rasters = without_rasters(covariates)
    asked, observations, found = Asked(rasters, **options), fit._origin.observations, Labelled(coords, covariates, "")
    asked, failure = replace(asked, path=os.fspath(coords) if is_path(coords) else ""), None
    if is_frame(coords) or is_xarray(coords):
        try:
            wanted = Surroundings(rasters).wanted_of(observations)[0] if covariates is None else []
            found = as_targets(coords, observations, time is None and asked.times is None, wanted)
        except InputError as error:  # it is raised inside the team, so that the other ranks hear of it
            failure = error
        found = found if covariates is None else found._replace(covariates=covariates)
    asked = replace(asked, at_crs=found.crs or None) if asked.at_crs is None else asked
    own = fit, found.coords, found.covariates, time, failure
    result = run_call(comm, threads, lambda team: team.run(predict_own, team, asked), own=own)
    prediction = result.local if isinstance(result, PerRank) else result
    given = asked.over if coords is None else coords
    if (
        failure
        or (comm and comm.rank and not asked.distributed)
        or not (is_xarray(given) or is_frame(given) or is_geometry(given))
    ):
        return prediction
    inputs = (*prediction._labels.inputs, *paths_of(given))
    labels = replace(prediction._labels, inputs=inputs, given=copy.copy(given), dims=tuple(found.sizes or ()))
    columns = [str(name) for name in getattr(given, "columns", getattr(given, "data_vars", ()))]
    prediction = replace(prediction, warnings=(*prediction.warnings, *unused_variables(observations, columns)))
    shaped = reshaped(vars(prediction), tuple(found.sizes.values())) if found.sizes else {}
    return replace(prediction, **shaped, _labels=labels)
