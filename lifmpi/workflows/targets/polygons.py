"""Polygons as the blocks of block kriging. Each is discretised into weighted points."""

from typing import TYPE_CHECKING

import numpy as np

from lifmpi.data.columns.arrays import as_floats
from lifmpi.data.columns.classes import LabelsByCode, encode_labels
from lifmpi.data.columns.names import find, matches
from lifmpi.data.observations import Observations
from lifmpi.data.reference import Reference, in_system
from lifmpi.parallel.peers import Peers
from lifmpi.parallel.routing import even_edges, own_run
from lifmpi.parallel.team import Team
from lifmpi.prediction.targets.areas import Points, Shapes
from lifmpi.prediction.targets.checks import TargetMetadata, Targets
from lifmpi.prediction.targets.rows import Rows
from lifmpi.system.errors import InputError
from lifmpi.workflows.requests import TargetRequest
from lifmpi.workflows.targets.building import build_targets, covariates_to_read

if TYPE_CHECKING:
    from lifmpi.io.gis.polygons import Polygons


def polygon_targets(
    team: Team, observations: Observations, request: TargetRequest, times: np.ndarray | None
) -> tuple[Targets, "Polygons", int]:
    """Return this rank's block of the polygons as targets, all the polygons, and how many are left out.

    A polygon is averaged over the part of it that can be mapped. Covariates come from rasters or its attributes.
    With `times`, each polygon stands once for each of them.
    """
    from lifmpi.io.gis.polygons import Polygons

    if observations.geometry.dim != 2:
        raise InputError("--over averages over polygons, which needs a fit of two coordinates")
    peers, fitted, words = team.peers, Reference.of(observations), LabelsByCode()
    polygons = peers.on_master(lambda: Polygons.of(request.over, fitted.degrees, request.at_crs))
    steps = 1 if times is None else len(times)
    polygons = polygons.repeated(steps)
    block = own_run(peers, even_edges(len(polygons.shapes), peers.size))
    needed, optional = covariates_to_read(observations, request.rasters)
    on_axes, attributes = observations.coordinate_covariates(peers), list(polygons.attributes)
    names = [name for name in (*needed, *optional) if name not in on_axes]
    with peers.failing_together():
        discretised = polygons.run(block).discretised()
        weights = [own for _, own in discretised]
        sizes, covariates = np.array([*map(len, weights)], dtype=int), {}
        for name in (name for name in names if name in needed or matches(name, attributes)):
            way_out = f"Give it as an attribute, or as --covariates {name}=FILE.tif"
            column = polygons.attributes[attributes[find(name, attributes, way_out)]]
            codes = encode_labels({name: column}, words, [*observations.classes])[0][name]
            covariates[name] = as_floats(codes, f"the attribute '{name}'")[block.start : block.stop].repeat(sizes)
        coords = np.concatenate([np.empty((0, 2)), *(points for points, _ in discretised)])
        coords = in_system(coords, polygons.reference, fitted.system)[:, :: -1 if fitted.swapped else 1].copy()
    numbers, step = np.divmod(np.arange(block.start, block.stop).repeat(sizes), steps)
    if times is not None:
        coords = np.column_stack([coords, times[step]])
    rows = Rows(numbers + 1, "polygon", (), peers, are_parts=True)
    points, _ = build_targets(team, observations, coords, covariates, TargetMetadata(rows=rows, words=words), request)
    targets = _grouped_by_polygon(points, weights, peers)
    if times is not None:  # an empty row still says when it is
        targets.coords[:, -1] = times[np.arange(block.start, block.stop) % steps]
    is_masked = request.mask is not None or request.max_distance is not None
    return targets, polygons, peers.count(np.isnan(targets.coords[:, 0]).sum()) if is_masked else 0


def _grouped_by_polygon(points: Targets, weights: list[np.ndarray], peers: Peers) -> Targets:
    """Keep each polygon's usable points. It is located at the one nearest to their centroid, or at NaN with none."""
    is_usable = np.zeros(len(points.coords), dtype=bool)
    is_usable[points.usable] = True
    centres, shapes, partial, start = np.full((len(weights), points.coords.shape[1]), np.nan), [], 0, 0
    for at, own in enumerate(weights):
        is_kept = is_usable[start : start + len(own)]
        kept, start = start + np.flatnonzero(is_kept), start + len(own)
        coords = points.coords[kept]
        shapes.append(Points(coords[None], points.covariates[None, kept], own[is_kept] / own[is_kept].sum()))
        if kept.size:
            centres[at] = coords[((coords - coords.mean(axis=0)) ** 2).sum(axis=1).argmin()]
            partial += not is_kept.all()
    warnings = points.warnings
    if partial := peers.count(partial):
        warnings = *warnings, f"{partial:,} polygons are averaged over only the part that can be mapped"
    return Targets(centres, np.zeros((len(weights), points.covariates.shape[1])), warnings, areas=Shapes(shapes))
