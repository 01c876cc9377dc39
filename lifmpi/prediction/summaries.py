"""From kriging's normal distributions to means, quantiles and probabilities on the scale of the data."""

from dataclasses import replace
from typing import Any

import numpy as np

from lifmpi.model.distributions import Distribution, can_calibrate
from lifmpi.model.fitted import FittedModel
from lifmpi.model.transforms import LOGIT, Transform, normal_nodes, normal_nodes_around
from lifmpi.parallel.assignment import spans
from lifmpi.parallel.peers import Peers
from lifmpi.parallel.reductions import exact_mean
from lifmpi.parallel.threads import Threads
from lifmpi.prediction import rules
from lifmpi.prediction.results import Prediction, QuantilesAndThresholds


def summarise_variable(
    threads: Threads,
    transform: Transform,
    mean: np.ndarray,
    variance: np.ndarray,
    nugget: np.ndarray,
    samples: np.ndarray | None,
    questions: QuantilesAndThresholds,
) -> Prediction:
    """Return the prediction of one variable, on the scale of the data, from its kriging on the scale of the model.

    `mean` is (m, R) for R replicates, `variance` and `nugget` (m, R) or (m, 1), and `samples` (m, R, K).
    """
    results: dict[str, Any] = {
        "mean": mean,
        "samples": samples,
        **_quantiles_and_exceedance(transform, mean, np.sqrt(variance), questions),
    }
    observed, normal = variance + nugget, None
    if transform:
        normal = mean, np.sqrt(observed)
        results |= {
            "median": transform.inverse(mean),
            "samples": None if samples is None else transform.inverse(samples),
        }
        results["mean"], variance = back_transformed_moments(threads, transform, mean, np.sqrt(variance))
        noisy = back_transformed_moments(threads, transform, *normal) if nugget.any() else (results["mean"], variance)
        results["mean_observed"], observed = noisy
    if mean.shape[1] == 1:
        results = {name: None if part is None else part[:, 0] for name, part in results.items()}
    by_replicate = np.sqrt(variance) if variance.shape[1] > 1 else None
    sd = np.sqrt(variance.mean(axis=1))
    sd_observed = np.sqrt(observed.mean(axis=1))
    return Prediction(**results, sd=sd, sd_observed=sd_observed, sd_by_replicate=by_replicate, _normal=normal)


def with_response(threads: Threads, distribution: Distribution, rate: Prediction, variance: np.ndarray) -> Prediction:
    """Add η with its `variance`, and the spread of a measurement of one trial or one unit of exposure."""
    assert rate._normal
    mean, sd = (one[:, 0] for one in rate._normal)
    observed, usable = np.full(len(mean), np.nan), np.flatnonzero(np.isfinite(mean))

    def fill(run: range) -> None:
        rows = usable[run.start : run.stop]
        noise = expected_variance(distribution, np.ones(len(rows)), mean[rows], sd[rows])
        observed[rows] = np.sqrt(rate.sd_observed[rows] ** 2 + noise)

    threads.map(fill, spans(len(usable), 1024))
    return replace(rate, sd_observed=observed, latent_mean=mean.copy(), latent_sd=np.sqrt(variance))


def expected_variance(distribution: Distribution, sizes: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """Return the variance of a value around its expectation, on average over a normal η."""
    if distribution.link_name == LOGIT:
        steps, weights = normal_nodes_around(-mean / np.maximum(sd, 1e-150))
    else:  # a square of the rate has its weight two standard deviations of η further up
        steps, weights = normal_nodes(np.full(len(sd), -7.0), 7 + 2 * np.minimum(sd, 10))
    eta = np.minimum(mean[:, None] + sd[:, None] * steps, 150)
    return (weights * distribution.variance(sizes[:, None], eta)).sum(axis=1)


def _quantiles_and_exceedance(
    transform: Transform, mean: np.ndarray, sd: np.ndarray, questions: QuantilesAndThresholds
) -> dict[str, np.ndarray]:
    if not questions:
        return {}

    from scipy.special import ndtr, ndtri

    answers = {}
    if (levels := questions.quantiles) is not None:
        scaled = mean[..., None] + sd[..., None] * ndtri(levels)
        answers["quantiles"] = transform.inverse(scaled).reshape(mean.shape + levels.shape)
    if (thresholds := questions.exceeds) is not None:
        steps = (mean[..., None] - transform.above(thresholds)) / np.maximum(sd[..., None], 1e-150)
        answers["exceeds"] = ndtr(steps).reshape(mean.shape + thresholds.shape)
    return answers


def back_transformed_moments(
    threads: Threads, transform: Transform, mean: np.ndarray, sd: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    middle, variance, sd = np.full(mean.shape, np.nan), np.full(mean.shape, np.nan), np.broadcast_to(sd, mean.shape)
    usable = np.flatnonzero(np.isfinite(mean).all(axis=1))

    def fill(run: range) -> None:
        rows = usable[run.start : run.stop]
        middle[rows], variance[rows] = transform.moments(mean[rows], sd[rows])

    threads.map(fill, spans(len(usable), max(1024 // mean.shape[1], 1)))
    return middle, variance


def tail_warnings(fit: FittedModel, mean: np.ndarray, sd: np.ndarray, peers: Peers) -> list[str]:
    """Collective, given η at the targets. Behind a log link, a wide distribution's tail makes up its expectation."""
    if not (fit.distribution and can_calibrate(fit.distribution)) or fit.calibration:
        return []
    if not peers.any((is_usable := np.isfinite(mean + sd)).any()):
        return []
    rates = (fit.distribution.inverse(mean[is_usable] + (factor * sd[is_usable]) ** 2 / 2) for factor in (1.0, 0.9))
    whole, narrower = (exact_mean(peers, one) for one in rates)
    if not narrower < (1 - rules.TAIL_SHARE_OF_RATES) * whole:
        return []
    return [
        f"the expected rates lean on the upper tail of η: a tenth less of its sd would lower their sum by "
        f"{1 - narrower / whole:.0%}. Fit with --calibrate, or use `map`, which checks that sum on held-out values"
    ]
