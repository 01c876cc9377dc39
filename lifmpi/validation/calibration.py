"""The estimate of a `Calibration` from standardised held-out errors z.

1. Each error counts towards the two nearest of a few distances, which are evenly spaced in their logarithm.
2. At each distance, the factor f makes the mean of ψ(z / f) what it is for normal errors. ψ is a smooth step at the
   edge of the 95% interval. So the intervals hold also under heavy tails, and no error weighs more for being huge.
3. The log factors have a smooth Gaussian prior around 0, whose size is unknown too. Their posterior mean is near 0
   if the errors are few or correlated, and near step 2 if the evidence is strong.

All is done again without each batch, so that every error can be scored with a factor that has not seen it.
"""

from typing import NamedTuple

import numpy as np

from lifmpi.inference.uncertainty import Z95
from lifmpi.model.calibration import Calibration
from lifmpi.model.transforms import Transform
from lifmpi.prediction.scores import drawn_beyond
from lifmpi.validation import rules
from lifmpi.validation.batch_means import mean_and_error
from lifmpi.validation.folds.cross_validation import CrossValidation
from lifmpi.validation.folds.partitions import effective_size
from lifmpi.validation.held_out_kriging import HeldOut

_STEP = 0.02  # of the tables in log |z| and log f
_LOG_ERRORS = np.arange(-6, 6, _STEP)


class HeldOutErrors(NamedTuple):
    """Each has a row for each held-out value."""

    standardised: np.ndarray
    distances: np.ndarray  # from the data
    weights: np.ndarray
    batches: np.ndarray
    points: np.ndarray  # in the unit of the distances. Errors count as one if they lie closer together than to the data


def calibrated(
    cv: CrossValidation, transform: Transform, held_out: HeldOut, stored: Calibration | None
) -> tuple[Calibration, HeldOut]:
    """Return the calibration, which is found here unless one is `stored`, and the scores under it.

    A stored one has seen these values too, if perhaps in other folds. So it is moved for each batch as far as leaving
    that batch out moves one that is found here.
    """
    is_tested, factors = np.isfinite(held_out.mean - cv.truth), np.ones(cv.truth.shape)
    rows, own = np.nonzero(is_tested)[0], HeldOut(*(one[is_tested] for one in held_out))
    sd = np.sqrt(own.variance + own.nugget + own.known_noise)
    errors = _standardised(transform, cv.truth[is_tested], own.scaled_mean, np.maximum(sd, 1e-150))
    if cv.sides is not None:
        errors = drawn_beyond(errors, cv.sides[is_tested], np.random.default_rng(0).random(len(errors)))
    points = cv.places.unit * cv.places.tree.points[cv.places.of_row[cv.rows[rows]]]
    found, unseen = calibrate(HeldOutErrors(errors, own.distance, cv.weights[rows], cv.batches[rows], points))
    factors[is_tested] = unseen * ((stored or found).at(own.distance) / found.at(own.distance))
    return stored or found, held_out.rescaled(transform, cv.truth, factors, cv.sides)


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
    equations = _Equations(errors, weights)
    sizes = np.array([effective_size(errors.points, *own) for own in zip(weights, distances, strict=True)])

    def among(batches: np.ndarray) -> Calibration:
        logs = _posterior_mean(np.log(distances), *equations.solved(batches, sizes))
        return Calibration(distances.tolist(), np.exp(logs).clip(*rules.FACTORS).tolist())

    batches, unseen = np.unique(errors.batches), np.empty(len(errors.batches))
    for batch in batches:
        own = errors.batches == batch
        unseen[own] = among(batches[batches != batch]).at(errors.distances[own])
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


class _Equations:
    """Tables of the weighted sum of ψ(z / f) - E ψ, by batch, distance and log f."""

    def __init__(self, errors: HeldOutErrors, weights: np.ndarray) -> None:
        self._logs = np.arange(np.log(rules.FACTORS[0]), np.log(rules.FACTORS[1]), _STEP)
        size, count = len(_LOG_ERRORS), errors.batches.max() + 1
        logs = np.log(np.abs(errors.standardised).clip(*np.exp(_LOG_ERRORS[[0, -1]])))
        cells = errors.batches * size + np.rint((logs - _LOG_ERRORS[0]) / _STEP).astype(int)
        histograms = np.stack([np.bincount(cells, own, count * size).reshape(count, size) for own in weights], axis=1)
        normal, step = np.exp(_LOG_ERRORS - np.exp(2 * _LOG_ERRORS) / 2), _step(_LOG_ERRORS)
        mean, square = (np.average(one, weights=normal) for one in (step, step**2))
        self._slope = rules.STEP_POWER * (mean - square)
        self._variance = square - mean**2
        self._weights = histograms.sum(axis=2)
        self._sums = np.einsum("bdz,zf->bdf", histograms, _step(_LOG_ERRORS[:, None] - self._logs) - mean)

    def solved(self, batches: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the log factors from these batches, and their standard errors.

        Those are by batch means, but no less than for so many independent errors as `sizes` has for all batches.
        """
        sums, weights = self._sums[batches], self._weights[batches]
        logs = np.array([np.interp(0.0, -own, self._logs) for own in sums.sum(axis=0)])
        at_root = sums[:, np.arange(len(logs)), np.rint((logs - self._logs[0]) / _STEP).astype(int)]
        errors = [
            mean_and_error(np.array(own))[1] if own[1].any() else 0.0 for own in zip(at_root.T, weights.T, strict=True)
        ]
        shares = np.maximum(weights.sum(axis=0) / self._weights.sum(axis=0), 1e-12)
        return logs, np.maximum(errors, np.sqrt(self._variance / (sizes * shares))) / self._slope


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
