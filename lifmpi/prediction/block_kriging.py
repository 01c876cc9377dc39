"""Block kriging: the average of the field over an area, which is discretised into weighted points.

The points are kriged together, from the sites near any of them. That gives the whole covariance Σ of their errors,
and so the variance wᵀΣw of their average, also after a back-transform. All of this is collective.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lifmpi.model.fitted import FittedModel, calibration_of
from lifmpi.model.specification import practical_range
from lifmpi.model.transforms import Transform
from lifmpi.parallel.assignment import chunks, spans
from lifmpi.parallel.peers import Peers
from lifmpi.parallel.remote import RemoteTask
from lifmpi.parallel.team import Team
from lifmpi.prediction import rules
from lifmpi.prediction.conditioning import Conditioning
from lifmpi.prediction.distances import searched_distances
from lifmpi.prediction.results import Kriged
from lifmpi.prediction.summaries import back_transformed_moments
from lifmpi.prediction.sums import krige_for_sums
from lifmpi.prediction.targets.areas import Cells, Points
from lifmpi.prediction.targets.checks import Targets
from lifmpi.sites.neighbours import nearest, nearest_of_each
from lifmpi.sites.numbering import renumber
from lifmpi.system import progress

_PADDING = 8  # areas are solved together if their numbers of sites round up alike
_POINTS_A_CHUNK, _CHUNKS_A_THREAD = 4096, 16  # in a task; and in a round, between two reports of progress
_ENTRIES_AT_ONCE = 1 << 18  # of the matrices that are solved together
_JITTER = 1e-9  # of the sill, which outweighs the look-up table's error
_LATTICE = 0.23  # Matheron's: the variance of the mean of N points on a lattice is this times γ(spacing) / N


class _Job(NamedTuple):
    fit: FittedModel
    known: Conditioning
    targets: Targets
    neighbours: int
    points_a_side: float  # of a cell
    transform: Transform
    shifts: np.ndarray  # of the replicates' means
    label: int
    results: np.ndarray  # (2, m, replicates): means and variances


def block_kriging(
    team: Team,
    fit: FittedModel,
    known: Conditioning,
    targets: Targets,
    neighbours: int,
    scale: Transform,
    shifts: np.ndarray,
    samples: int,
    seed: int,
) -> Kriged:
    """Return the averages on the scale of the data, for a complete part of a fit that was made on this `scale`."""
    labels = range(len(fit.model.nuggets))
    jobs = [_of_variable(team, fit, known, targets, neighbours, scale.of_variable(one), shifts, one) for one in labels]
    mean, variance = np.concatenate([job.results for job in jobs], axis=2)
    drawn = np.full((*mean.shape, samples), np.nan)
    if samples and team.peers.any(len(targets.usable)):
        drawn[targets.usable] = mean[targets.usable, :, None] + _simulated_errors(team, jobs, samples, seed)
    # Only a transform makes the variance depend on the values, and so on the replicate.
    variance = variance if scale else variance[:, : len(labels)]
    return Kriged(mean, variance, drawn, np.ones(variance.shape))


def _of_variable(
    team: Team,
    fit: FittedModel,
    known: Conditioning,
    targets: Targets,
    neighbours: int,
    transform: Transform,
    shifts: np.ndarray,
    label: int,
) -> _Job:
    usable, points_a_side, areas_a_chunk = targets.usable, 0.0, 1
    if isinstance(cells := targets.areas, Cells):
        points_a_side = _points_a_side(team.peers, fit, known, targets, cells, label)
        if transform:  # the back-transform is not linear in the covariates, so they cannot be averaged first
            cells = replace(cells, resolves_subcells=True)
            targets = replace(targets, areas=cells)
        points = len(cells.points(targets.coords, targets.covariates, usable[:0], points_a_side).weights)
        areas_a_chunk = max(_POINTS_A_CHUNK // points, 1)
    results = np.full((2, len(targets.coords), fit.replicates), np.nan)
    job = _Job(fit, known, targets, neighbours, points_a_side, transform, shifts, label, results)
    tasks = chunks(usable, areas_a_chunk)
    rounds = int(team.peers.max(-(-len(tasks) // (_CHUNKS_A_THREAD * team.threads.count))))
    total = team.peers.count(len(usable))
    for number in range(rounds):
        progress.step(f"averaging over {total:,} areas", number / rounds)
        team.map_local(_krige_areas, tasks[number::rounds], job)
    return job


def _simulated_errors(team: Team, jobs: list[_Job], samples: int, seed: int) -> np.ndarray:
    """Return (usable areas, columns, samples): simulated averages over each area's points, less their expectation."""
    job = max(jobs, key=lambda one: (bool(one.transform), one.points_a_side))
    fit, targets = job.fit, job.targets
    assert targets.areas
    together = [targets.usable] if isinstance(targets.areas, Cells) else targets.usable[:, None]
    areas = [targets.areas.points(targets.coords, targets.covariates, rows, job.points_a_side) for rows in together]
    each = [(*one, own.weights) for own in areas for one in zip(own.coords, own.covariates, strict=True)]
    none = targets.coords[:0], targets.covariates[:0], np.empty(0)
    coords, covariates, weights = map(np.concatenate, zip(none, *each, strict=True))
    starts = np.cumsum([0, *(len(one[2]) for one in each)])[:-1]
    errors = np.empty((len(each), len(jobs), fit.replicates, samples))
    kriged = krige_for_sums(team, fit, job.known, Targets(coords, covariates), job.neighbours)
    labels = range(len(jobs))
    for replicate in range(fit.replicates):
        batches = kriged.errors(labels, seed + replicate)
        centres = [kriged.mean[:, [label + replicate]] + job.shifts[replicate] for label in labels]
        expected = [
            back_transformed_moments(team.threads, one.transform, centre, sd[:, None])[0] if one.transform else centre
            for one, centre, sd in zip(jobs, centres, kriged.sd.T, strict=True)
        ]
        for run in spans(samples, rules.DRAWS_A_BATCH):
            progress.step(f"drawing {samples:,} samples", run.start / samples)
            for label, own in enumerate(next(batches)[:, :, : len(run)].transpose(1, 0, 2)):
                own = weights[:, None] * (jobs[label].transform.inverse(centres[label] + own) - expected[label])
                errors[:, label, replicate, run.start : run.stop] = np.add.reduceat(own, starts)
    return errors.reshape(len(each), len(jobs) * fit.replicates, samples)


def _points_a_side(
    peers: Peers, fit: FittedModel, known: Conditioning, targets: Targets, cells: Cells, label: int
) -> float:
    """Return how many points a side of the largest cell needs for the data, the shortest range and the roughness."""
    rows = targets.usable
    rows = rows[np.isfinite(cells.sides[rows]).all(axis=(1, 2))]
    start, end = (fit.geometry.points(targets.coords[rows] + step) for step in (0, cells.sides[rows].sum(axis=1)))
    side = peers.max(np.linalg.norm(end - start, axis=1).max(initial=0.0)) / np.sqrt(cells.dim)
    structures = [one for one in fit.covariance.model.of_variable(label) if fit.estimates[one.variance]]
    shortest = min(practical_range([one], fit.estimates) for one in structures)
    step = min(known.tree.spacing() / rules.POINTS_A_SPACING, shortest / rules.POINTS_A_RANGE)
    smoothness = min(one.differentiability(fit.estimates) for one in structures)
    return max(float(side / step), rules.DISCRETISATION_SHARE ** (-1 / (cells.dim + 2 * smoothness)))


def _krige_areas(rows: np.ndarray, job: _Job) -> RemoteTask[None]:
    targets, known = job.targets, job.known
    assert targets.areas
    areas = targets.areas.points(targets.coords, targets.covariates, rows, job.points_a_side)
    points = job.fit.geometry.points(np.concatenate(areas.coords)).reshape(*areas.coords.shape[:2], -1)
    tagged, factors = known.as_targets(points, job.label), np.ones(points.shape[:2])
    if calibration := calibration_of(job.fit, job.label):
        factors.ravel()[:] = calibration.at((yield from searched_distances(np.concatenate(tagged), known.tree)))
    if system := known.global_kriging:
        white = system.whitened(np.concatenate(tagged)).T.reshape(*points.shape[:2], -1).copy()
        kriged = white @ system.data, white @ white.transpose(0, 2, 1)
        job.results[:, rows] = _block_moments(job, areas, points, factors, *kriged)
        return
    index, sites, _ = renumber((yield from _sites_near(job, job.fit.geometry.points(targets.coords[rows]), points)))
    places, data, noise = yield from known.take(sites)
    yield None
    widths = -(-(index >= 0).sum(axis=1) // _PADDING) * _PADDING
    index = np.pad(index, ((0, 0), (0, _PADDING)), constant_values=-1)
    for width in np.unique(widths):
        alike = np.flatnonzero(widths == width)
        for run in spans(len(alike), max(_ENTRIES_AT_ONCE // int(width + points.shape[1]) ** 2, 1)):
            own = alike[run.start : run.stop]
            near = index[own, :width]
            part = Points(areas.coords[own], areas.covariates[own], areas.weights)
            kriged = _simple_kriging(job, points[own], near >= 0, places[near], data[near], noise[near])
            job.results[:, rows[own]] = _block_moments(job, part, points[own], factors[own], *kriged)


def _sites_near(job: _Job, centres: np.ndarray, points: np.ndarray) -> RemoteTask[np.ndarray]:
    """Return each area's distinct sites, followed by -1: those of its centre, and the nearest to each point."""
    known, tree, count, neighbours = job.known, job.known.tree, len(points), job.neighbours
    groups = yield from known.neighbourhoods(known.as_targets(centres, job.label), neighbours)
    central = np.full((count, max(found.shape[1] for _, found in groups)), -1)
    for among, found in groups:
        central[among, : found.shape[1]] = found
    places, most = tree.place(points.reshape(-1, points.shape[2])), min(rules.NEIGHBOURS_A_POINT[0], tree.count)
    if tree.by_variable:
        each, _ = yield from nearest_of_each(tree, places, job.label, most)
    else:
        each = yield from nearest(tree, places, most)
    each = each.reshape(*points.shape[:2], -1)
    index, waiting = np.full((count, central.shape[1] + each[0].size), -1), np.arange(count)
    for taken in rules.NEIGHBOURS_A_POINT:
        own = np.sort(np.hstack([central[waiting], each[waiting, :, :taken].reshape(len(waiting), -1)]), axis=1)
        own[:, 1:][np.diff(own) == 0] = -1
        index[waiting] = -1
        index[waiting, : own.shape[1]] = np.sort(own, axis=1)[:, ::-1]
        waiting = waiting[(own >= 0).sum(axis=1) > neighbours + rules.MOST_AREA_NEIGHBOURS]
        if not waiting.size:
            break
    return index[:, : (index >= 0).sum(axis=1).max()].copy()


def _simple_kriging(
    job: _Job, points: np.ndarray, is_site: np.ndarray, places: np.ndarray, data: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the simple kriging of the data at each area's points, and the covariance that it explains."""
    covariance = job.known.covariance
    tagged, sills = job.known.as_targets(points, job.label), covariance.sills_at(places)
    matrix = covariance.between(places, places) + covariance.noise_between(places)
    matrix *= is_site[:, :, None] & is_site[:, None]
    np.einsum("mkk->mk", matrix)[...] += np.where(is_site, noise + _JITTER * sills, sills)
    towards = covariance.between(places, tagged) * is_site[:, :, None]
    units = 2.0 ** -np.round(np.log2(sills) / 2)[:, :, None]  # so that the pivots do not depend on the variables' own
    solved = np.linalg.solve(matrix * units, towards * units).transpose(0, 2, 1)
    return solved @ data, solved @ towards


def _block_moments(
    job: _Job, areas: Points, points: np.ndarray, factors: np.ndarray, kriged: np.ndarray, explained: np.ndarray
) -> np.ndarray:
    """Add the trend and its error to the simple kriging, and return the mean and variance of each area's average."""
    fit, covariance, weights, replicates = job.fit, job.known.covariance, areas.weights, job.fit.replicates
    flat, tagged = np.concatenate(areas.coords), job.known.as_targets(points, job.label)
    design = fit.trend.design(flat, areas.covariates.reshape(len(flat), areas.covariates.shape[2]), job.label)
    design = design.reshape(*points.shape[:2], design.shape[1])
    means = (design * fit.scaled_coefficients).sum(axis=2)[:, :, None] + kriged[:, :, :replicates] + job.shifts
    errors, left = covariance.between(tagged, tagged) - explained, design - kriged[:, :, replicates:]
    if fit.coefficient_covariance is not None:
        errors += left @ fit.coefficient_covariance @ left.transpose(0, 2, 1)
    errors += _discretisation_variance(job, points, errors)[:, None, None]
    errors *= factors[:, :, None] * factors[:, None]  # of the calibration at each point
    results = np.empty((2, len(points), replicates))
    for replicate in range(replicates):
        own = means[:, :, replicate], errors
        middle, matrix = job.transform.covariances(*own) if job.transform else own
        results[:, :, replicate] = (
            (middle * weights).sum(axis=1),
            ((matrix * weights).sum(axis=2) * weights).sum(axis=1),
        )
    results[1] = np.maximum(results[1], 0)
    return results


def _discretisation_variance(job: _Job, points: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Return the variance that discretising adds. The kriging errors at the points cover it, unless data are denser."""
    count = points.shape[1]
    if count < 2:
        return np.zeros(len(points))
    some = points[:, :: -(-count // 16)]
    offsets = some[:, :, None] - points[:, None]
    nearest_two = np.argsort((offsets**2).sum(axis=3), axis=2, kind="stable")[:, :, 1:3, None]
    steps = np.take_along_axis(offsets, nearest_two, 2).reshape(len(points), -1, points.shape[2])
    covariance, middle = job.known.covariance, points.mean(axis=1, keepdims=True)
    origin, *ends = (job.known.as_targets(middle + one, job.label) for one in (0.0, steps, steps / 2))
    sill = covariance.sills_at(origin)
    whole, half = ((sill + covariance.sills_at(one)) / 2 - covariance.between(origin, one)[:, 0] for one in ends)
    rough = (4 * half - whole).mean(axis=1)  # 4γ(h/2) - γ(h), which is 0 for a smooth rise between points
    return np.maximum(_LATTICE * rough - np.einsum("mpp->mp", errors).mean(axis=1), 0) / count
