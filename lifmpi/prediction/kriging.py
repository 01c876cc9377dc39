"""Universal kriging from each target's neighbours, or from all sites if they are few.

With b the simple kriging weights and u = x - Xᵀb, the mean is xᵀβ + bᵀ(y - Xβ), and the variance is that of simple
kriging plus uᵀ Cov(β) u.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lifmpi.model.fitted import FittedModel, calibration_of
from lifmpi.model.trend import combination, quadratic_form
from lifmpi.parallel.assignment import chunks, spans
from lifmpi.parallel.peers import Peers
from lifmpi.parallel.remote import RemoteTask
from lifmpi.parallel.routing import Route, even_edges, gather_rows, owners, scatter_rows
from lifmpi.parallel.team import Team
from lifmpi.prediction import rules
from lifmpi.prediction.boxes import box_centres, box_order, kriged_in_boxes
from lifmpi.prediction.conditional_simulation import conditional_errors
from lifmpi.prediction.conditioning import Conditioning, Pooling
from lifmpi.prediction.distances import distances_to_neighbours, searched_distances
from lifmpi.prediction.results import Kriged
from lifmpi.prediction.targets.checks import Targets
from lifmpi.sites.filters.conditional import standardised_errors
from lifmpi.sites.neighbours import nearest_regions
from lifmpi.sites.numbering import renumber
from lifmpi.sites.tree import BOXES_A_RANK, Tree
from lifmpi.sites.variable_neighbours import neighbour_factor
from lifmpi.system import progress

_CHUNK = 4096  # targets in a thread's task
_TARGETS_A_THREAD = 1 << 16  # under way at once, which bounds the memory besides the results


class KrigedPoints(NamedTuple):
    mean: np.ndarray  # (m, replicates)
    variance: np.ndarray
    unexplained: np.ndarray  # u
    distances: np.ndarray  # from the data; empty unless they were asked for


def default_pooling(fit: FittedModel, neighbours: int = 0) -> Pooling:
    """A user who names the number of neighbours gets that many sites, and no means of cells."""
    if fit.model.taper:
        return "none"
    return "exact" if neighbours else "noisy"


def default_neighbours(fit: FittedModel, known: Conditioning, neighbours: int = 0) -> int:
    """Noisy or very smooth data, for which the fit needed many neighbours, need many here too."""
    (least, most), factor = rules.NEIGHBOURS, neighbour_factor(len(known.tree.by_variable))
    if fit.geometry.has_time or known.tree.present < rules.POOLED_SHARE * fit.n:
        least = rules.WIDE_NEIGHBOURS
    default = np.clip(2 * fit.screening_neighbours - 8 * factor, least * factor, most * factor)
    return min(neighbours or min(int(default), rules.MOST_NEIGHBOURS), known.tree.present)


def conditioning_for(team: Team, fit: FittedModel, neighbours: int) -> tuple[Conditioning, int]:
    """Collective: return the data of a complete part of a fit, and how many of them a target is kriged from."""
    known = None if neighbours else Conditioning.for_global_kriging(team, fit)
    known = known or Conditioning.of(team, fit, default_pooling(fit, neighbours))
    return known, default_neighbours(fit, known, neighbours)


def krige_targets(
    team: Team, fit: FittedModel, known: Conditioning, targets: Targets, neighbours: int, samples: int, seed: int
) -> Kriged:
    """Collective: krige this rank's targets from a complete part of a fit, and simulate at them."""
    mean, variance, factors, unexplained = krige_in_rounds(team, fit, known, targets, neighbours, bool(samples))
    usable, drawn = targets.usable, np.full((*mean.shape, samples), np.nan)
    if samples and team.peers.any(len(usable)):
        progress.step(f"drawing {samples:,} samples", 0.9)
        places, labels = fit.geometry.points(targets.coords[usable]), variance.shape[1]
        points = np.stack([known.as_targets(places, label) for label in range(labels)], axis=1)
        stacked = (
            points.reshape(-1, points.shape[2]),
            variance[usable].ravel(),
            unexplained.reshape(len(usable) * labels, unexplained.shape[2]),
        )
        errors = conditional_errors(
            team, known, *stacked, coefficient_covariance(fit), (fit.replicates, samples), neighbours, seed
        )
        drawn[usable] = mean[usable, :, None] + factors[usable, :, None] * errors.reshape(-1, *drawn.shape[1:])
    return Kriged(mean, variance * factors**2, drawn, factors)


def krige_in_rounds(
    team: Team, fit: FittedModel, known: Conditioning, targets: Targets, neighbours: int, with_unexplained: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Collective: return the means, the variances before calibration, its factors, and u for the usable targets."""
    coords, covariates, steps = targets.coords, targets.covariates, targets.steps
    count, replicates, regressors = len(coords), fit.replicates, len(fit.scaled_coefficients)
    usable, labels = targets.usable, range(len(fit.model.nuggets))
    mean, variance = np.full((count, len(labels) * replicates), np.nan), np.full((count, len(labels)), np.nan)
    factors = np.ones(variance.shape)
    unexplained = np.empty((len(usable) if with_unexplained else 0, len(labels), regressors))
    total, threads = team.peers.sum([len(usable), team.threads.count]).tolist()
    for own in _rounds(targets, usable, total, threads, bool(fit.model.taper)):
        rows = usable[own]
        for label in labels:
            given = coords.take(rows, axis=0), covariates.take(rows, axis=0), neighbours, label, steps
            calibration = calibration_of(fit, label)
            found = kriged_at(team, fit, known, *given, with_distances=calibration is not None)
            mean[rows, label : label + replicates], variance[rows, label] = found.mean, found.variance
            if calibration:
                factors[rows, label] = calibration.at(found.distances)
            if with_unexplained:
                unexplained[own, label] = found.unexplained
    return mean, variance, factors, unexplained


def _rounds(targets: Targets, usable: np.ndarray, total: int, threads: int, at_once: bool) -> Iterator[np.ndarray]:
    """Yield positions in `usable`, in as many rounds on every rank. `total` and `threads` are sums over the ranks.

    Each round takes chunks from all over the area, so that every rank has work. A tapered system is solved `at_once`.
    """
    steps = targets.steps
    if steps is None:
        rounds, length = -(-total // (_TARGETS_A_THREAD * threads)), _CHUNK
    else:  # boxes need several whole rows of a grid
        rounds = -(-total // (2 * _TARGETS_A_THREAD * threads))
        length = -(-len(usable) // max(rounds, 1)) or 1
    tasks, rounds = spans(len(usable), length), min(rounds, 1) if at_once else rounds
    for number in range(rounds):
        progress.step(f"kriging {total:,} sites", number / rounds)
        own = np.concatenate([np.empty(0, int), *(np.arange(run.start, run.stop) for run in tasks[number::rounds])])
        yield own if steps is None else own[box_order(targets.coords.take(usable[own], axis=0), steps)]


def kriged_at(
    team: Team,
    fit: FittedModel,
    known: Conditioning,
    coords: np.ndarray,
    covariates: np.ndarray,
    neighbours: int,
    label: int = 0,
    steps: np.ndarray | None = None,
    with_distances: bool = False,
) -> KrigedPoints:
    """Collective: krige at targets without missing numbers, with no calibration.

    If the `steps` of a grid are given, the targets must be its cells in `box_order`.
    """
    points = known.as_targets(fit.geometry.points(coords), label)
    centres = None if steps is None else fit.geometry.points(box_centres(coords, steps))
    kriged, variance, distances = _simple_kriging(team, fit, known, points, centres, neighbours, with_distances)
    design, covariance = fit.trend.design(coords, covariates, label), coefficient_covariance(fit)
    mean = combination(design, fit.scaled_coefficients)[:, None] + kriged[:, : fit.replicates]
    design -= kriged[:, fit.replicates :]
    return KrigedPoints(mean, variance + quadratic_form(design, covariance), design, distances)


def coefficient_covariance(fit: FittedModel) -> np.ndarray:
    covariance, regressors = fit.coefficient_covariance, len(fit.scaled_coefficients)
    return np.zeros((regressors, regressors)) if covariance is None else covariance


def _simple_kriging(
    team: Team,
    fit: FittedModel,
    known: Conditioning,
    points: np.ndarray,
    centres: np.ndarray | None,
    neighbours: int,
    with_distances: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return bᵀz for every column z of the conditioning data, the simple kriging variance, and any distances."""
    if fit.model.taper or known.global_kriging:
        runs = [points[run.start : run.stop] for run in spans(len(points), _CHUNK // 4)]
        searched = team.map_local(searched_distances, runs, known.tree) if with_distances else []
        distances = np.concatenate([np.empty(0), *searched])
        if not known.global_kriging:
            return *_tapered_kriging(team, known, points), distances
        parts = team.threads.map(known.global_kriging.krige, runs or [points])
        return np.concatenate([one for one, _ in parts]), np.concatenate([one for _, one in parts]), distances
    route, leaves = _route_to_regions(team.peers, known.tree, points if centres is None else centres)
    points, order = route.send(points), np.argsort(route.send(leaves), kind="stable")
    kriged, variance = np.empty((len(points), known.data_columns)), np.empty(len(points))
    distances = np.empty(len(points) if with_distances else 0)
    results = known, neighbours, kriged, variance, distances
    if centres is not None:
        tasks = chunks(order, 4 * _CHUNK)
        team.map_local(_krige_boxes, tasks, points, route.send(np.ascontiguousarray(centres)), *results)
        order = order[np.isnan(variance[order])]
    # A few targets still go round all threads.
    length = int(np.clip(len(order) // (2 * team.threads.count), _CHUNK // 4, _CHUNK))
    team.map_local(_krige_chunk, chunks(order, length), points, *results)
    return route.back(kriged), route.back(variance), route.back(distances) if with_distances else distances


def _route_to_regions(peers: Peers, tree: Tree, points: np.ndarray) -> tuple[Route, np.ndarray]:
    """Sort the targets by the region of the tree that they lie in, and give each rank an equal run of them.

    If the targets are spread like the sites, a rank gets those in its own region. Return the route and the regions.
    """
    if tree.regions is None:
        return Route(peers, leaves := np.zeros(len(points), np.uint8)), leaves
    leaves = nearest_regions(tree, tree.place(points))
    counts = np.bincount(leaves, minlength=peers.size * BOXES_A_RANK)
    leaves, totals = leaves.astype(np.min_scalar_type(len(counts))), peers.sum(counts)
    # A counting sort over all ranks: where this rank's targets of each region start among all, and among its own.
    global_starts, local_starts = np.cumsum(totals) - totals + peers.exscan(counts), np.cumsum(counts) - counts
    positions = np.empty(len(points), np.int64)
    positions[np.argsort(leaves, kind="stable")] = np.arange(len(points)) + (global_starts - local_starts).repeat(
        counts
    )
    return Route(peers, owners(even_edges(int(totals.sum()), peers.size), positions)), leaves


def _krige_boxes(
    chunk: np.ndarray,
    points: np.ndarray,
    centres: np.ndarray,
    known: Conditioning,
    neighbours: int,
    kriged: np.ndarray,
    variance: np.ndarray,
    distances: np.ndarray,
) -> RemoteTask[None]:
    own = points.take(chunk, axis=0), centres.take(chunk, axis=0)
    kriged[chunk], variance[chunk], found = yield from kriged_in_boxes(known, *own, neighbours, bool(distances.size))
    if distances.size:
        distances[chunk] = found


def _krige_chunk(
    chunk: np.ndarray,
    points: np.ndarray,
    known: Conditioning,
    neighbours: int,
    kriged: np.ndarray,
    variance: np.ndarray,
    distances: np.ndarray,
) -> RemoteTask[None]:
    """Krige `points[chunk]`, and write to the same rows of `kriged`, `variance` and any `distances`."""
    systems = []
    for among, found in (yield from known.neighbourhoods(points[chunk], neighbours)):
        index, sites, _ = renumber(found)
        systems.append((chunk[among], index, *(yield from known.take(sites))))
    yield None
    for targets, index, places, data, noise in systems:
        if distances.size:
            near = index if known.tree.stretches else index[:, :1]  # with a time, the first need not be the nearest
            distances[targets] = distances_to_neighbours(known.tree, places, near, points[targets, None])[:, 0]
        # The targets follow the sites, with no noise and no data.
        index = np.column_stack([np.arange(len(places), len(places) + len(targets), dtype=np.int32), index])
        noise, data = (np.concatenate([array, np.zeros((len(targets), *array.shape[1:]))]) for array in (noise, data))
        places = np.concatenate([places, points[targets]])
        errors, precision = standardised_errors(known.covariance, places, noise, index, data)
        kriged[targets], variance[targets] = -errors / precision[:, None], precision**-2


def _tapered_kriging(team: Team, known: Conditioning, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Solve one sparse system of all sites, which the master leads as it does the fit."""
    from lifmpi.estimators.krylov.kriging import tapered_kriging

    peers, edges = team.peers, team.peers.edges(len(points))
    (sites, data, noise), targets = known.unpacked(gather_rows(peers, known.tree.table)), gather_rows(peers, points)
    results = team.lead(lambda: tapered_kriging(team, known.covariance, sites, noise, data, targets), False)
    kriged, variance = (scatter_rows(peers, part, edges) for part in results or (None, None))
    return kriged, variance
