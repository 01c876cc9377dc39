"""What every rank does in `Fit.predict` and `Fit.grid`. `team.own` holds the arguments of its own caller."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lifmpi.api.collective import own_part
from lifmpi.api.targeting import Surroundings, cell_sides, completed, on_grid, over_cells, over_polygons
from lifmpi.data.meshes import reshaped
from lifmpi.data.observations import Observations
from lifmpi.io.time_steps import times_for
from lifmpi.prediction.grid import grid_over
from lifmpi.prediction.kriging import predict
from lifmpi.prediction.results import Prediction, Questions
from lifmpi.prediction.targets import Targets, given_targets
from lifmpi.prediction.timed_targets import given_in_time
from lifmpi.runtime.errors import InputError
from lifmpi.runtime.routing import gathered
from lifmpi.runtime.team import Team


@dataclass(frozen=True)
class Asked:
    """The master's keywords."""

    rasters: dict[str, str]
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
    is_grid: bool = False
    distributed: bool = False

    @property
    def is_over_cells(self) -> bool:
        return isinstance(self.over, str) and self.over == "cells"


def predict_own(team: Team, asked: Asked) -> Prediction:
    fit, questions = own_part(team.peers, team.own[0]), Questions.given(asked.quantiles, asked.exceeds)
    targets, shape, axes = _targets(team, fit.observations, asked)
    prediction = replace(
        predict(team, fit, targets, asked.neighbours, asked.samples, asked.seed, questions), _normal=None
    )
    if not asked.distributed:
        arrays = {name: part for name, part in vars(prediction).items() if isinstance(part, np.ndarray)}
        prediction = replace(prediction, **{name: gathered(team.peers, part) for name, part in arrays.items()})  # type: ignore[arg-type]
    if shape and (asked.distributed or team.peers.is_master):
        prediction = replace(prediction, **reshaped(vars(prediction), shape), axes=axes)
    return team.name(prediction) if asked.distributed else prediction


def _targets(team: Team, observations: Observations, asked: Asked) -> tuple[Targets, tuple | None, tuple | None]:
    """Return also the shape of their mesh, and the axes of their grid."""
    (_, coords, covariates, time), peers = team.own, team.peers
    times = times_for(observations, asked.times, not asked.is_grid, asked.over)
    around, has_polygons = (
        Surroundings(asked.rasters, asked.mask, asked.max_distance),
        asked.over is not None and not asked.is_over_cells,
    )
    if has_polygons and (asked.is_grid or asked.distributed or peers.broadcast(coords is not None)):
        raise InputError(
            'the polygons of `over` are the targets, which rank 0 gives: leave out any others, or give over="cells"'
        )
    if (has_polygons or asked.is_grid) and peers.broadcast(covariates is not None):
        raise InputError("a grid or polygons take covariates as a dictionary of the paths of rasters")
    if asked.cell_size is not None and not (asked.is_grid or asked.is_over_cells):
        raise InputError('cell_size needs over="cells". For a grid of such cells, use `Fit.grid`')
    if has_polygons:
        return over_polygons(team, observations, asked.over, around, asked.at_crs)[0], None, None
    if asked.is_grid:
        grid = grid_over(observations, None, asked.cell_size, asked.extent, peers, times)
        targets, coords, _ = on_grid(team, observations, grid, around)
        targets = over_cells(observations, targets, coords, np.diag(grid.steps)) if asked.is_over_cells else targets
        return targets, tuple(map(len, grid.axes[::-1])), tuple(grid.axes)
    is_empty = coords is None or (hasattr(coords, "__len__") and not len(coords))
    has_any = not is_empty if asked.distributed and peers.size > 1 else peers.is_master
    is_apart = peers.any(has_any and time is not None) or times is not None
    like = observations.without_time() if is_apart else observations
    given = given_targets(like, coords, covariates, peers, has_any, around.wanted_of(observations))
    given = given_in_time(observations, given, time if has_any else None, times, peers) if is_apart else given
    source = replace(given.source, reference=given.source.reference.declared(asked.at_crs, "at_crs"))
    targets, _ = completed(team, observations, given.coords, given.covariates, source, around)
    if asked.is_over_cells:
        targets = over_cells(observations, targets, given.coords, cell_sides(given.coords, asked.cell_size, peers))
    return targets, given.shape, None
