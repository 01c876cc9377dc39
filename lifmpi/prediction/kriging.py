"""Universal kriging from each target's neighbours.

With b the simple kriging weights and u = x - Xᵀb, the mean is xᵀβ + bᵀ(y - Xβ), and the variance is that of simple
kriging plus uᵀ Cov(β) u.
"""

from dataclasses import dataclass

import numpy as np

from lifmpi.data.points import to_points
from lifmpi.methods.settings import MAX_NEIGHBOURS
from lifmpi.model.capabilities import refuse_conflicts
from lifmpi.model.fitted import FittedModel
from lifmpi.model.trend import combination
from lifmpi.prediction.conditioning import Conditioning
from lifmpi.prediction.neighbourhoods import kriging_neighbours
from lifmpi.prediction.samples import conditional_errors, own_seed
from lifmpi.prediction.targets import Targets
from lifmpi.runtime import progress
from lifmpi.runtime.assignment import spans
from lifmpi.runtime.errors import check_count
from lifmpi.runtime.memory import require_memory
from lifmpi.runtime.team import Team
from lifmpi.sites.filters.conditional import conditional_rows
from lifmpi.sites.filters.rows import apply_rows
from lifmpi.sites.neighbours import renumber

_CHUNK = 1024
_STREAMS_APART = 2**40  # the seeds of a fit's parts
_POOLED_NEIGHBOURS = 64
_CHUNKS_AT_ONCE = 256


@dataclass(frozen=True)
class Prediction:
    """What `Fit.predict` returns: a row for each of m targets, in the order given and in the units of the values.

    A target that lacks a coordinate or covariate has NaN.

    Attributes
    ----------
    mean : (m,), the predicted value; (m, R) for a fit of R replicates
    sd : (m,), its standard deviation as a prediction of the noise-free value
    sd_observed : (m,), the same for a new measurement: √(sd² + nugget)
    samples : (m, K) conditional simulations of the noise-free value, or (m, R, K); None unless asked for
    sd_by_replicate : (m, R) if replicates have different gaps, and then `sd` is its root mean square; otherwise None
    warnings : what looks wrong about the targets

    Examples
    --------
    >>> import lifmpi
    >>> model = {"variance": 1, "range": 1, "nugget": 4}
    >>> fit = lifmpi.estimate([0, 1, 2, 3], [1, 3, 2, 4], family="gaussian", fix=model)
    >>> guess = fit.predict([0.5, 1.5, 9], samples=5)
    >>> guess.samples.shape, (guess.sd_observed**2 - guess.sd**2).round(9)
    ((3, 5), array([4., 4., 4.]))
    """

    mean: np.ndarray
    sd: np.ndarray
    sd_observed: np.ndarray
    samples: np.ndarray | None
    warnings: tuple[str, ...] = ()
    sd_by_replicate: np.ndarray | None = None


def predict(
    team: Team, fit: FittedModel, targets: Targets, neighbours: int | None, samples: int, seed: int | None
) -> Prediction:
    """Run on the master."""
    check_count("samples", samples, 0)
    check_count("seed", seed, 0)
    check_count("neighbours", neighbours)
    samples, neighbours = int(samples or 0), int(neighbours or 0)
    asked = [flag for flag, given in (("predict --neighbours", neighbours), ("predict --samples", samples)) if given]
    refuse_conflicts({f"--method {fit.method}", *asked})
    check_count("neighbours", min(neighbours, fit.n), 0, MAX_NEIGHBOURS)
    count, replicates = len(targets.coords), fit.replicates
    need = count * (24 * replicates + 16) + 100 * fit.n + samples * replicates * 8 * (3 * count + fit.n)
    require_memory(need, f"predicting at {count:,} sites", "use fewer targets or samples at a time")
    seed = own_seed(fit, targets.coords) if seed is None and samples else int(seed or 0)

    parts, by_replicate = [], None
    for columns, shifts, part in fit.complete_parts():
        mean, variance, drawn = _krige(team, part, targets, neighbours, samples, seed + columns[0] * _STREAMS_APART)
        mean += shifts
        drawn += shifts[:, None]
        parts.append((columns, mean, variance, drawn))
    if len(parts) > 1:
        mean, by_replicate, drawn = (np.empty((count, replicates, *more)) for more in ((), (), (samples,)))
        for columns, own_mean, variance, own_drawn in parts:
            mean[:, columns], by_replicate[:, columns], drawn[:, columns] = own_mean, variance[:, None], own_drawn
        variance, by_replicate = by_replicate.mean(axis=1), np.sqrt(by_replicate)
    if replicates == 1:
        mean, drawn = mean[:, 0], drawn[:, 0]
    sd, sd_observed = np.sqrt(variance), np.sqrt(variance + fit.covariance.nugget)
    return Prediction(mean, sd, sd_observed, drawn if samples else None, targets.warnings, by_replicate)


def _krige(
    team: Team, fit: FittedModel, targets: Targets, neighbours: int, samples: int, seed: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the means, (m, replicates), their variance, and the samples, for one of a fit's complete parts."""
    coords, covariates, tapered = targets.coords, targets.covariates, bool(fit.model.taper)
    count, replicates, regressors = len(coords), fit.replicates, len(fit.scaled_coefficients)
    known = Conditioning.of(team, fit, "none" if tapered else "exact" if neighbours else "noisy")
    # Noisy or very smooth data, for which the fit needed many neighbours, need many here too.
    least = _POOLED_NEIGHBOURS if len(known.points) < 0.9 * fit.n else 30
    neighbours = min(
        neighbours or int(np.clip(2 * fit.settings.get("neighbours", 0) - 8, least, 90)), len(known.points)
    )
    usable = np.flatnonzero(np.isfinite(coords).all(axis=1) & np.isfinite(covariates).all(axis=1))
    covariance = fit.coefficient_covariance
    covariance = np.zeros((regressors, regressors)) if covariance is None else covariance
    mean, variance = np.full((count, replicates), np.nan), np.full(count, np.nan)
    unexplained = np.empty((len(usable) if samples else 0, regressors))
    # The tapered system is solved once for all targets.
    for run in spans(len(usable), max(len(usable), 1) if tapered else _CHUNK * _CHUNKS_AT_ONCE):
        progress.step(f"kriging {len(usable):,} sites", run.start / len(usable))
        rows = usable[run.start : run.stop]
        kriged, spread = _simple_kriging(team, fit, known, to_points(coords[rows], fit.lonlat), neighbours)
        design = fit.trend.design(coords[rows], covariates[rows])
        mean[rows] = combination(design, fit.scaled_coefficients)[:, None] + kriged[:, :replicates]
        design -= kriged[:, replicates:]
        variance[rows] = spread + sum(u * combination(design, row) for u, row in zip(design.T, covariance, strict=True))
        if samples:
            unexplained[run.start : run.stop] = design

    drawn = np.full((count, replicates, samples), np.nan)
    if samples and usable.size:
        progress.step(f"drawing {samples:,} samples", 0.9)
        points = to_points(coords[usable], fit.lonlat)
        errors = conditional_errors(
            team, known, points, variance[usable], unexplained, covariance, (replicates, samples), neighbours, seed
        )
        drawn[usable] = mean[usable, :, None] + errors
    return mean, variance, drawn


def _simple_kriging(
    team: Team, fit: FittedModel, known: Conditioning, points: np.ndarray, neighbours: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the prediction of every column of the data, and its variance."""
    if fit.model.taper:
        from lifmpi.methods.krylov.kriging import tapered_kriging

        return tapered_kriging(team, known.covariance, known.points, known.noise, known.data, points)
    chunks = [points[run.start : run.stop] for run in spans(len(points), _CHUNK)]
    kriged, variances = zip(*team.map(_krige_chunk, chunks, known, neighbours), strict=True)
    return np.concatenate(kriged), np.concatenate(variances)


def _krige_chunk(points: np.ndarray, known: Conditioning, neighbours: int) -> tuple[np.ndarray, np.ndarray]:
    kriged, variance = np.empty((len(points), known.data.shape[1])), np.empty(len(points))
    for targets, found in kriging_neighbours(known.tree, points, neighbours, known.covariance.model):
        index, sites, _ = renumber(found)
        index[:, 0] = len(sites) + np.arange(len(targets))
        # The targets follow the sites, with no noise and no data.
        noise, data = (
            np.concatenate([array.take(sites, axis=0), np.zeros((len(targets), *array.shape[1:]))])
            for array in (known.noise, known.data)
        )
        places = np.concatenate([known.points.take(sites, axis=0), points[targets]])
        local = known.local.at(points[targets]) if known.local else None
        rows = conditional_rows(known.covariance, places, noise, index, local=local)
        kriged[targets], variance[targets] = -apply_rows(rows, index, data) / rows[:, :1], rows[:, 0] ** -2
    return kriged, variance
