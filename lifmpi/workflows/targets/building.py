"""From coordinates to `Targets`: convert them to the fit's system, apply any mask, and attach the covariates."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from lifmpi.data.columns.names import find
from lifmpi.data.geometry import is_finite
from lifmpi.data.observations import Observations
from lifmpi.data.reference import Reference
from lifmpi.io.arrays.xarray_objects import is_xarray
from lifmpi.io.formats.detection import holds_grid
from lifmpi.io.gis.raster_values import covariates_at, is_in_raster
from lifmpi.parallel.peers import Peers
from lifmpi.parallel.team import Team
from lifmpi.prediction.targets.checks import TargetMetadata, Targets, check_places, with_covariates
from lifmpi.prediction.targets.grid import distances_to_data
from lifmpi.system import progress
from lifmpi.system.errors import InputError
from lifmpi.workflows.paths import is_path
from lifmpi.workflows.requests import TargetRequest
from lifmpi.workflows.targets.cells import cells_around, with_cell_covariates


def covariates_to_read(observations: Observations, rasters: Mapping[str, Any]) -> tuple[list[str], list[str]]:
    """Return the covariates that the targets must have, and the optional ones, whose rasters the fit remembers."""
    supplied = _by_covariate(observations, rasters)
    names = [name for name in observations.given_covariates if name not in supplied]
    optional = [name for name in names if name in observations.rasters]
    return [name for name in names if name not in optional], optional


def build_targets(
    team: Team,
    observations: Observations,
    coords: np.ndarray,
    covariates: Mapping[str, np.ndarray],
    source: TargetMetadata,
    request: TargetRequest,
    sides: np.ndarray | None = None,
) -> tuple[Targets, int]:
    """Return the targets, and how many on all ranks are left out by the mask or their distance.

    If they are cells to average over, the rows of `sides` are the edges of one, in the targets' own system.
    """
    peers = team.peers
    targets, left_out = _masked(team, observations, check_places(observations, coords, source), request)
    # A coordinate that is also a covariate must follow any conversion of the coordinates.
    columns = dict(covariates) | {
        name: targets.coords[:, axis]
        for name, axis in observations.coordinate_covariates(peers).items()
        if name not in covariates or targets.coords is not coords
    }
    rasters = {name: path for name, path in observations.rasters.items() if name not in covariates}
    rasters |= _by_covariate(observations, request.rasters)
    if sides is not None:
        targets = replace(targets, areas=cells_around(observations, targets, coords, sides))
        return with_cell_covariates(observations, targets, columns, rasters, source, request.unseen), left_out
    columns |= covariates_at(rasters, targets.coords, Reference.of(observations), peers)
    return with_covariates(observations, targets, columns, source, request.unseen), left_out


def _by_covariate(observations: Observations, rasters: Mapping[str, Any]) -> dict[str, Any]:
    """Return the rasters under the fit's spelling of their names."""
    names = observations.given_covariates
    if observations.ignores_covariates:
        return {}
    return {names[find(name, names, "Name a covariate of the fit")]: path for name, path in rasters.items()}


def _masked(team: Team, observations: Observations, targets: Targets, request: TargetRequest) -> tuple[Targets, int]:
    """Give NaN coordinates to the targets outside the mask or too far from the data, and count them."""
    is_kept = is_placed = is_finite(targets.coords)
    causes = []
    if request.mask is not None:
        is_kept = is_kept & _is_in_mask(request.mask, targets.coords, Reference.of(observations), team.peers)
        causes.append("outside the mask")
    if request.max_distance is not None:
        is_kept = is_kept & (distances_to_data(team, observations, targets.coords, is_kept) <= request.max_distance)
        causes.append("too far from the data")
    if not (left_out := team.peers.count((is_placed & ~is_kept).sum())):
        return targets, 0
    cause = " or ".join(causes)
    if not team.peers.any(is_kept.any()):
        raise InputError(f"nothing is left to map: all {left_out:,} targets lie {cause}. Check the units and systems")
    progress.note(f"{left_out:,} targets lie {cause}, and stay empty")
    return replace(targets, coords=np.where(is_kept[:, None], targets.coords, np.nan)), left_out


def _is_in_mask(mask: Any, coords: np.ndarray, reference: Reference, peers: Peers) -> np.ndarray:
    if coords.shape[1] < 2:
        raise InputError("a --mask needs two coordinates")
    if is_xarray(mask) or (is_path(mask) and peers.on_master(lambda: holds_grid(mask))):
        return is_in_raster(mask, coords, reference, peers)
    from lifmpi.io.gis.polygons import Polygons

    polygons = peers.on_master(lambda: Polygons.of(mask, reference.degrees))
    with peers.failing_together():
        return polygons.contains(coords, reference)
