"""From places to targets, with all that needs further files: masks, covariates from rasters, and polygons.

All of this is collective.
"""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from lifmpi.api.cells import averaged_over_cells, cells_around
from lifmpi.api.keywords import is_path
from lifmpi.data.columns.arrays import as_floats
from lifmpi.data.columns.classes import Words, encoded
from lifmpi.data.columns.names import find, matches
from lifmpi.data.geometry import is_finite
from lifmpi.data.observations import Observations
from lifmpi.data.reference import Reference, in_system
from lifmpi.io.arrays.xarray_objects import is_xarray
from lifmpi.io.formats.detection import holds_grid
from lifmpi.io.gis.raster_values import covariates_at, is_in_raster
from lifmpi.parallel.routing import even_edges, own_run
from lifmpi.parallel.team import Team
from lifmpi.prediction.targets.areas import Points, Shapes
from lifmpi.prediction.targets.checks import UNSEEN, Source, Targets, check_places, with_covariates
from lifmpi.prediction.targets.grid import Grid, distances_to_data, grid_coords
from lifmpi.prediction.targets.rows import Rows
from lifmpi.system import progress
from lifmpi.system.errors import InputError, unknown_name

if TYPE_CHECKING:
    from lifmpi.io.gis.polygons import Polygons


@dataclass(frozen=True)
class Surroundings:
    """What a user gives beside the places."""

    rasters: Mapping[str, Any] = field(default_factory=dict)  # by the covariate that each supplies
    mask: Any = None
    max_distance: float | None = None
    unseen: str = UNSEEN[0]

    def __post_init__(self) -> None:
        if not isinstance(self.unseen, str) or self.unseen not in UNSEEN:
            raise unknown_name("unseen", self.unseen, UNSEEN)
        if self.max_distance is not None and not (
            isinstance(self.max_distance, numbers.Real) and float(self.max_distance) > 0
        ):
            raise InputError(f"--max-distance must be a positive number, not {self.max_distance!r}")

    def named_as_in(self, observations: Observations) -> dict[str, Any]:
        names = observations.given_covariates
        return {names[find(name, names, "Name a covariate of the fit")]: path for name, path in self.rasters.items()}

    def wanted_of(self, observations: Observations) -> tuple[list[str], list[str]]:
        """Return the covariates that the targets must bring, and those that they may: the fit knows their rasters."""
        left = [name for name in observations.given_covariates if name not in self.named_as_in(observations)]
        return [name for name in left if name not in observations.rasters], [
            name for name in left if name in observations.rasters
        ]


def completed(
    team: Team,
    observations: Observations,
    coords: np.ndarray,
    given: Mapping[str, np.ndarray],
    source: Source,
    around: Surroundings,
    sides: np.ndarray | None = None,
) -> tuple[Targets, int]:
    """Return the targets, and how many of all ranks' are left out by the mask or their distance.

    If they are cells to average over, the rows of `sides` are the edges of one, in the targets' own system.
    """
    peers, fitted, places = team.peers, Reference.of(observations), check_places(observations, coords, source)
    is_kept = is_placed = is_finite(places.coords)
    if around.mask is not None:
        is_kept = is_kept & _is_in_mask(team, around.mask, places.coords, fitted)
    if around.max_distance is not None:
        is_kept = is_kept & (distances_to_data(team, observations, places.coords, is_kept) <= around.max_distance)
    if left_out := peers.count((is_placed & ~is_kept).sum()):
        cause = " or ".join(
            ["outside the mask"] * (around.mask is not None) + ["too far from the data"] * bool(around.max_distance)
        )
        if not peers.any(is_kept.any()):
            raise InputError(
                f"nothing is left to map: all {left_out:,} targets lie {cause}. Check the units and systems"
            )
        progress.note(f"{left_out:,} targets lie {cause}, and stay empty")
        places = replace(places, coords=np.where(is_kept[:, None], places.coords, np.nan))
    on_axes = observations.coordinate_covariates(peers)
    own = {
        name: places.coords[:, axis]
        for name, axis in on_axes.items()
        if name not in given or places.coords is not coords
    }
    rasters = {name: path for name, path in observations.rasters.items() if name not in given} | around.named_as_in(
        observations
    )
    given = {**given, **own}
    if sides is not None:
        places = replace(places, areas=cells_around(observations, places, coords, sides))
        return averaged_over_cells(observations, places, given, rasters, source, around.unseen), left_out
    given |= covariates_at(rasters, places.coords, fitted, peers)
    return with_covariates(observations, places, given, source, around.unseen), left_out


def _is_in_mask(team: Team, mask: Any, coords: np.ndarray, reference: Reference) -> np.ndarray:
    if coords.shape[1] < 2:
        raise InputError("a --mask needs two coordinates")
    if is_xarray(mask) or (is_path(mask) and team.peers.on_master(lambda: holds_grid(mask))):
        return is_in_raster(mask, coords, reference, team.peers)
    from lifmpi.io.gis.polygons import Polygons

    polygons = team.peers.on_master(lambda: Polygons.of(mask, reference.degrees))
    with team.peers.failing_together():
        return polygons.hold(coords, reference)


def on_grid(
    team: Team, observations: Observations, grid: Grid, around: Surroundings, is_average: bool
) -> tuple[Targets, np.ndarray, int]:
    """Return the targets, this rank's cell centres, and how many cells are left out."""
    on_axes = observations.coordinate_covariates(team.peers)
    if lacking := [name for name in around.wanted_of(observations)[0] if name not in on_axes]:
        raise InputError(
            f"the fit needs the covariates {', '.join(lacking)} at every target, and a grid has none: give a raster "
            f"for each, as in --covariates {lacking[0]}=FILE.tif, or a table or raster with them as --at. A raster "
            "gives a map on its own grid, as in --at layers.tif --out map.tif"
        )
    coords = grid_coords(grid.axes, team.peers)
    source, sides = Source(rows=Rows(peers=team.peers)), np.diag(grid.steps) if is_average else None
    targets, left_out = completed(team, observations, coords, {}, source, around, sides)
    return replace(targets, steps=grid.steps), coords, left_out


def over_polygons(
    team: Team, observations: Observations, source: Any, around: Surroundings, crs: Any
) -> tuple[Targets, "Polygons", int]:
    """Return this rank's run of the polygons as targets, all the polygons, and how many are left out.

    A polygon is averaged over the part of it that can be mapped. Covariates come from rasters or its attributes.
    """
    from lifmpi.io.gis.polygons import Polygons

    if len(observations.coord_names) != 2:
        raise InputError("--over averages over polygons, which needs a fit of two coordinates")
    peers, fitted, words = team.peers, Reference.of(observations), Words()
    whole = peers.on_master(lambda: Polygons.of(source, fitted.degrees, crs))
    run = own_run(peers, even_edges(len(whole.shapes), peers.size))
    polygons, (needed, optional), on_axes = (
        whole.run(run),
        around.wanted_of(observations),
        observations.coordinate_covariates(peers),
    )
    with peers.failing_together():
        each, names, given = polygons.discretised(), list(whole.attributes), {}
        sizes = np.array([len(weights) for _, weights in each], dtype=int)
        for name in (
            name for name in (*needed, *optional) if name not in on_axes and (name in needed or matches(name, names))
        ):
            column = whole.attributes[
                names[find(name, names, f"Give it as an attribute, or as --covariates {name}=FILE.tif")]
            ]
            numbers = encoded({name: column}, words, [*observations.classes])[0][name]
            given[name] = as_floats(numbers, f"the attribute '{name}'")[run.start : run.stop].repeat(sizes)
        coords = np.concatenate([np.empty((0, 2)), *(points for points, _ in each)])
        coords = in_system(coords, whole.reference, fitted.system)[:, :: -1 if fitted.swapped else 1].copy()
    rows = Rows(np.arange(run.start + 1, run.stop + 1).repeat(sizes), "polygon", (), peers, are_parts=True)
    points, _ = completed(team, observations, coords, given, Source(rows=rows, words=words), around)
    is_usable, shapes, partial = np.zeros(len(coords), dtype=bool), [], 0
    is_usable[points.usable] = True
    centres, covariates = np.full((len(each), 2), np.nan), np.zeros((len(each), points.covariates.shape[1]))
    for at, (stop, (_, weights)) in enumerate(zip(np.cumsum(sizes), each, strict=True)):
        own = stop - len(weights) + np.flatnonzero(kept := is_usable[stop - len(weights) : stop])
        shapes.append(
            Points(points.coords[None, own], points.covariates[None, own], weights[kept] / weights[kept].sum())
        )
        if own.size:
            places = points.coords[own]
            centres[at], partial = (
                places[((places - places.mean(axis=0)) ** 2).sum(axis=1).argmin()],
                partial + (not kept.all()),
            )
    warning = f"{(partial := peers.count(partial)):,} polygons are averaged over only the part that can be mapped"
    left_out = peers.count(np.isnan(centres[:, 0]).sum()) * (around.mask is not None or around.max_distance is not None)
    return (
        Targets(centres, covariates, (*points.warnings, *[warning] * bool(partial)), areas=Shapes(shapes)),
        whole,
        left_out,
    )
