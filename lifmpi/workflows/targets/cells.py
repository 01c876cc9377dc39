"""Grid cells as the blocks of block kriging: their edges, and covariates that vary within them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from lifmpi.data.observations import Observations
from lifmpi.data.reference import Reference, in_system
from lifmpi.data.samples import row_hashes
from lifmpi.io.gis.raster_values import cells_crossed, covariates_at
from lifmpi.io.writers.lattice import Lattice
from lifmpi.io.writers.lattice import cell_size as spacing
from lifmpi.parallel.peers import Peers, require_share
from lifmpi.parallel.routing import Route
from lifmpi.prediction.targets.areas import Cells
from lifmpi.prediction.targets.checks import TargetMetadata, Targets, with_covariates
from lifmpi.prediction.targets.grid import cell_steps
from lifmpi.system.errors import InputError
from lifmpi.workflows.targets.rows import RasterGrid

_MOST_PARTS = 32  # along each side of a cell, which bounds the memory. A finer raster is sampled, as for a polygon
_OFF_EDGE = 0.013  # of a cell, so that no corner of it lies on an edge of the raster's cells


def cell_sides(
    coords: np.ndarray,
    cell_size: Any,
    peers: Peers,
    raster: RasterGrid | None = None,
    swapped: bool = False,
    has_time: bool = False,
) -> np.ndarray:
    """Return the edges of cells of this size, or else of those of the raster or grid that the targets lie on."""
    dim = coords.shape[1]
    if cell_size is not None:
        return np.diag(cell_steps(cell_size, dim))
    if raster:
        return np.reshape(raster[2], (2, 3)).T[:2, :: -1 if swapped else 1]
    if has_time:  # a cell may come at many times
        route = Route(peers, (row_hashes(coords) % np.uint64(peers.size)).astype(np.intp))
        coords = np.unique(route.send(np.ascontiguousarray(coords)), axis=0)
    try:
        lattice = Lattice.through(np.pad(coords, ((0, 0), (0, dim < 2))), False, peers)
    except InputError:
        return np.zeros((dim, dim))
    return np.diag([spacing(axis) for axis in (lattice.x, lattice.y, lattice.times)[:dim] if axis is not None])


def cells_around(observations: Observations, targets: Targets, given: np.ndarray, sides: np.ndarray) -> Cells:
    """Return the cells in the fit's system. The centres `given` and the edges `sides` are in the targets' own."""
    if not np.linalg.det(sides):
        raise InputError("--over cells needs evenly spaced cells, at least two along each axis, or a --cell-size")
    sides = np.pad(sides, ((0, 0), (0, observations.has_time)))  # a cell lies at one time
    own = np.broadcast_to(sides, (len(given), *sides.shape))
    if not (reference := targets.foreign):
        return Cells(own)
    fitted, own = Reference.of(observations), own.copy()
    for at, side in enumerate(sides[:2]):
        first, second = (in_system(given + sign * side / 2, reference, fitted.system) for sign in (1, -1))
        step = first - second
        if fitted.degrees:
            step[:, 0] = (step[:, 0] + 180) % 360 - 180
        own[:, at, :2] = step[:, :: -1 if fitted.swapped else 1]
    return Cells(own)


def with_cell_covariates(
    observations: Observations,
    targets: Targets,
    given: Mapping[str, np.ndarray],
    rasters: Mapping[str, Any],
    source: TargetMetadata,
    unseen: str,
) -> Targets:
    """Return the cells with their covariates. Those from rasters are read in each part of a cell."""
    cells, peers, fitted = targets.areas, source.rows.peers, Reference.of(observations)
    assert isinstance(cells, Cells)
    if not rasters:
        return with_covariates(observations, targets, given, source, unseen)
    count, parts = len(targets.coords), max(_parts(one, name, targets, fitted, peers) for name, one in rasters.items())
    need = peers.count(count) * parts**2 * 8 * (6 + 3 * observations.covariates.shape[1]) / peers.size
    require_share(peers, need, "averaging the covariates over the cells", "map a smaller area at a time")
    steps = (np.indices((parts, parts)).reshape(2, -1).T + 0.5) / parts - 0.5
    coords = (targets.coords[:, None] + np.einsum("sa,mad->msd", steps, cells.sides[:, :2])).reshape(
        -1, cells.sides.shape[2]
    )
    columns = {name: one.repeat(parts**2) for name, one in given.items()} | covariates_at(
        rasters, coords, fitted, peers
    )
    fine = Targets(coords, np.empty((len(coords), 0)), targets.warnings)
    fine = with_covariates(
        observations, fine, columns, replace(source, rows=source.rows.in_parts(count, parts**2)), unseen
    )
    within = fine.covariates.reshape(count, parts**2, fine.covariates.shape[1])
    is_known = np.isfinite(within).all(axis=2, keepdims=True)
    with np.errstate(invalid="ignore"):  # a cell with no known part stays empty
        means = np.where(is_known, within, 0).sum(axis=1) / is_known.sum(axis=1)
    filled = np.where(is_known, within, means[:, None]).reshape(count, parts, parts, means.shape[1])
    if parts % 2 == 0 and not peers.any(_varies_in_pairs(filled)):  # the raster's edges lie on those of the cells
        filled = filled[:, ::2, ::2].copy()
    return replace(targets, covariates=means, warnings=fine.warnings, areas=replace(cells, covariates=filled))


def _varies_in_pairs(parts: np.ndarray) -> bool:
    pairs = (parts[:, ::2], parts[:, 1::2]), (parts[:, :, ::2], parts[:, :, 1::2])
    return not all(np.array_equal(*pair, equal_nan=True) for pair in pairs)


def _parts(raster: Any, name: str, targets: Targets, fitted: Reference, peers: Peers) -> int:
    """Return how many parts along a side resolve the raster. If its cells tile the targets', the average is exact."""
    assert isinstance(targets.areas, Cells)
    sides = targets.areas.sides[:, :2]
    starts = targets.coords - (0.5 - _OFF_EDGE) * sides.sum(axis=1)
    spans = [cells_crossed(raster, name, np.array([starts, starts + sides[:, at]]), fitted, peers) for at in (0, 1)]
    is_whole = all(fewest == most > 0 for fewest, most in spans)
    parts = 2 * int(np.lcm(spans[0][1], spans[1][1])) if is_whole else 4 * max(spans[0][1], spans[1][1], 1)
    return parts // 2 if is_whole and _MOST_PARTS < parts <= 2 * _MOST_PARTS else min(parts, _MOST_PARTS)
