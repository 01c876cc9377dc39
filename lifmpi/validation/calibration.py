"""The estimate of a `Calibration` from standardised held-out errors z.

1. Each error counts towards the two nearest of a few distances, which are evenly spaced in their logarithm.
2. At each distance, the factor f makes the mean of ψ(z / f) what it is for normal errors. ψ is a smooth step at the
   edge of the 95% interval. So the intervals hold also under heavy tails, and no error weighs more for being huge.
3. The log factors have a smooth Gaussian prior around 0, whose size is unknown too. Their posterior mean is near 0
   if the errors are few or correlated, and near step 2 if the evidence is strong.

Behind a log link, steps 1 and 3 are the same, but f makes the expectations add up to the held-out values. Between the
sites those expectations lean on the upper tail of η, which in nature is seldom as long as a normal one.

All is done again without each batch, so that every error can be scored with a factor that has not seen it.
"""

from typing import NamedTuple

import numpy as np

from lifmpi.inference.uncertainty import Z95
from lifmpi.model.calibration import Calibration
from lifmpi.model.fitted import FittedModel
from lifmpi.model.transforms import Transform
from lifmpi.prediction.scores import drawn_beyond
from lifmpi.validation import rules
from lifmpi.validation.batch_means import mean_and_error
from lifmpi.validation.folds.cross_validation import CrossValidation
from lifmpi.validation.folds.partitions import effective_size
from lifmpi.validation.held_out_kriging import HeldOut, rescaled

_STEP = 0.02  # of the tables in log |z| and log f
_LOG_ERRORS = np.arange(-6, 6, _STEP)


class Amounts(NamedTuple):
    """Values behind a log link. Each has the expectation `medians` · exp(f² `sd`² / 2)."""

    values: np.ndarray
    medians: np.ndarray
    sd: np.ndarray


class HeldOutErrors(NamedTuple):
    """Each has a row for each held-out value."""

    standardised: np.ndarray | Amounts
    distances: np.ndarray  # from the data
    weights: np.ndarray
    batches: np.ndarray
    points: np.ndarray  # in the unit of the distances. Errors count as one if they lie closer together than to the data


def calibrated(
    cv: CrossValidation, fit: FittedModel, held_out: HeldOut, stored: Calibration | None
) -> tuple[Calibration, HeldOut]:
    """Return the calibration, which is found here unless one is `stored`, and the scores under it.

    A stored one has seen these values too, if perhaps in other folds. So it is moved for each batch as far as leaving
    that batch out moves one that is found here.
    """
    is_tested, factors = np.isfinite(held_out.mean - cv.truth), np.ones(cv.truth.shape)
    rows, own = np.nonzero(is_tested)[0], HeldOut(*(one[is_tested] for one in held_out))
    sd = np.sqrt(own.variance + own.nugget + own.known_noise)
    errors: np.ndarray | Amounts
    if fit.distribution:
        errors = Amounts(cv.truth[is_tested], cv.sizes[rows] * np.exp(own.scaled_mean), sd)
    else:
        transform = fit.scale.of_variable(cv.excerpt.label)
        errors = _standardised(transform, cv.truth[is_tested], own.scaled_mean, np.maximum(sd, 1e-150))
        if cv.sides is not None:
            errors = drawn_beyond(errors, cv.sides[is_tested], np.random.default_rng(0).random(len(errors)))
    points = cv.places.unit * cv.places.tree.points[cv.places.of_row[cv.rows[rows]]]
    found, unseen = calibrate(HeldOutErrors(errors, own.distance, cv.weights[rows], cv.batches[rows], points))
    factors[is_tested] = unseen * ((stored or found).at(own.distance) / found.at(own.distance))
    return stored or found, rescaled(cv, fit, held_out, factors)


def _standardised(transform: Transform, truth: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """A value such as 0 under a square root stands for a whole span of errors, of which one is drawn."""
    errors = (transform.forward(truth) - mean) / sd
    if not transform:
        return errors

    from scipy.special import ndtr, ndtri

    nudge = 1e-12 * (np.abs(truth) + abs(transform.shift)) + 1e-300
    low, high = (ndtr((transform.above(one) - mean) / sd) for one in (truth - nudge, truth))
    drawn = ndtri(low + (high - low) * np.random.default_rng(0).random(len(truth)))
    return np.where(high - low > 1e-6, drawn, errors)


def calibrate(errors: HeldOutErrors) -> tuple[Calibration, np.ndarray]:
    """Return the calibration, and for each error the factor that is found without its batch."""
    distances, weights = _distances_and_weights(errors)
    own = errors.standardised
    equations = (
        _of_sums(own, errors.batches, weights)
        if isinstance(own, Amounts)
        else _of_coverage(own, errors.batches, weights)
    )
    sizes = np.array([effective_size(errors.points, *own) for own in zip(weights, distances, strict=True)])

    def among(batches: np.ndarray) -> Calibration:
        logs = _posterior_mean(np.log(distances), *equations.solved(batches, sizes))
        return Calibration(distances.tolist(), np.exp(logs).clip(*equations.limits).tolist())

    batches, unseen = np.unique(errors.batches), np.empty(len(errors.batches))
    for batch in batches:
        rows = errors.batches == batch
        unseen[rows] = among(batches[batches != batch]).at(errors.distances[rows])
    return among(batches), unseen


def _distances_and_weights(errors: HeldOutErrors) -> tuple[np.ndarray, np.ndarray]:
    """Return the distances at which factors are found, and a row of the errors' weights for each."""
    least = errors.distances[errors.distances > 0].min(initial=errors.distances.max()) or 1.0
    logs, tail = np.log(np.maximum(errors.distances, least)), rules.DISTANCE_TAIL
    ends = np.quantile(logs, [tail, 1 - tail], weights=errors.weights, method="inverted_cdf")
    count = min(1 + int(np.ptp(ends) / np.log(rules.DISTANCE_RATIO)), rules.MOST_DISTANCES)
    knots = np.linspace(ends[0], ends[1], count)
    weights = np.array([errors.weights * np.interp(logs, knots, hat) for hat in np.eye(count)])
    weights = weights[weights.any(axis=1)]
    return np.exp((weights * logs.clip(*ends)).sum(axis=1) / weights.sum(axis=1)), weights


class _Equations(NamedTuple):
    """Terms that fall as f grows, and whose sum is 0 at the right f. The last axis of a table is over `_logs`."""

    limits: tuple[float, float]  # of f
    sums: np.ndarray  # weighted, by batch and distance
    weights: np.ndarray  # by batch and distance
    variances: np.ndarray  # of a term, by distance
    slopes: np.ndarray  # of minus their mean, by distance

    def solved(self, batches: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the log factors from these batches, and their standard errors.

        Those are by batch means, but no less than for so many independent errors as `sizes` has for all batches.
        """
        sums, weights, grid = self.sums[batches], self.weights[batches], _logs(self.limits)
        logs = np.array([np.interp(0.0, -own, grid) for own in sums.sum(axis=0)])
        root = np.arange(len(logs)), np.rint((logs - grid[0]) / _STEP).astype(int)
        errors = [
            mean_and_error(np.array(own))[1] if own[1].any() else 0.0
            for own in zip(sums[:, root[0], root[1]].T, weights.T, strict=True)
        ]
        shares = np.maximum(weights.sum(axis=0) / self.weights.sum(axis=0), 1e-12)
        return logs, np.maximum(errors, np.sqrt(self.variances[root] / (sizes * shares))) / self.slopes[root]


def _logs(limits: tuple[float, float]) -> np.ndarray:
    return np.arange(np.log(limits[0]), np.log(limits[1]), _STEP)


def _of_coverage(standardised: np.ndarray, batches: np.ndarray, weights: np.ndarray) -> _Equations:
    """A term is ψ(z / f) - E ψ."""
    size, count = len(_LOG_ERRORS), batches.max() + 1
    logs = np.log(np.abs(standardised).clip(*np.exp(_LOG_ERRORS[[0, -1]])))
    cells = batches * size + np.rint((logs - _LOG_ERRORS[0]) / _STEP).astype(int)
    histograms = np.stack([np.bincount(cells, own, count * size).reshape(count, size) for own in weights], axis=1)
    normal, step = np.exp(_LOG_ERRORS - np.exp(2 * _LOG_ERRORS) / 2), _step(_LOG_ERRORS)
    mean, square = (np.average(one, weights=normal) for one in (step, step**2))
    sums = np.einsum("bdz,zf->bdf", histograms, _step(_LOG_ERRORS[:, None] - _logs(rules.FACTORS)) - mean)
    variances, slopes = (np.full(sums.shape[1:], one) for one in (square - mean**2, rules.STEP_POWER * (mean - square)))
    return _Equations(rules.FACTORS, sums, histograms.sum(axis=2), variances, slopes)


def _of_sums(amounts: Amounts, batches: np.ndarray, weights: np.ndarray) -> _Equations:
    """A term is a value less its expectation."""
    squares = np.minimum((amounts.sd[:, None] * np.exp(_logs(rules.FACTORS_OF_RATES))) ** 2, 200.0)
    expected = amounts.medians[:, None] * np.exp(squares / 2)
    terms, by_batch = (
        amounts.values[:, None] - expected,
        weights * (batches == np.arange(batches.max() + 1)[:, None, None]),
    )
    shares = weights / weights.sum(axis=1, keepdims=True)
    slopes = np.maximum(shares @ (expected * squares), 1e-12 * shares @ expected)
    return _Equations(rules.FACTORS_OF_RATES, by_batch @ terms, by_batch.sum(axis=2), shares @ terms**2, slopes)


def _step(log_errors: np.ndarray) -> np.ndarray:
    return 1 / (1 + np.exp(rules.STEP_POWER * (np.log(Z95) - log_errors)))


def _posterior_mean(places: np.ndarray, estimates: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Average the kriging of noisy estimates over the sizes of their prior, each by its evidence."""
    numbers = np.arange(len(places))
    noise = rules.FACTOR_CORRELATION ** np.abs(numbers[:, None] - numbers) * np.outer(errors, errors)
    smooth = np.exp(-(((places[:, None] - places) / np.log(rules.SMOOTH_RATIO)) ** 2) / 2)
    priors = np.square(rules.PRIOR_SIZES)[:, None, None] * smooth
    solved = np.linalg.solve(priors + noise, estimates[:, None])[..., 0]
    evidence = -((solved * estimates).sum(axis=1) + np.linalg.slogdet(priors + noise)[1]) / 2
    return np.average(np.einsum("sij,sj->si", priors, solved), axis=0, weights=np.exp(evidence - evidence.max()))
