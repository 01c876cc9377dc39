"""How well predictions match held-out values."""

import math
from typing import Any

import numpy as np

from lifmpi.data.observations import Observations
from lifmpi.data.samples import row_hashes
from lifmpi.inference.uncertainty import Z95
from lifmpi.model.transforms import Transform, normal_nodes
from lifmpi.parallel.assignment import spans
from lifmpi.parallel.peers import ALONE, Peers
from lifmpi.parallel.reductions import exact_mean
from lifmpi.parallel.routing import Route
from lifmpi.prediction import rules
from lifmpi.prediction.targets.extrapolation import far_values
from lifmpi.prediction.targets.rows import Rows
from lifmpi.system.errors import InputError

_REACH = 6.0  # standard deviations, up to which the CRPS is integrated


def scores(
    truth: np.ndarray,
    mean: np.ndarray,
    sd: np.ndarray,
    peers: Peers = ALONE,
    scaled: tuple[Transform, np.ndarray, np.ndarray] | None = None,
) -> dict[str, float]:
    """Return the count, MAE, RMSE, CRPS and 95% coverage of the rows that have both a prediction and a value.

    The predictions are normal, unless `scaled` gives a transform, with their mean and sd on its scale. Then the MAE of
    the median is added, since the median minimises that score.
    """
    errors, (transform, *normal) = truth - mean, scaled or (Transform(), mean, sd)
    complete = np.isfinite(errors)
    if not peers.any(complete.any()):
        raise InputError("nothing can be scored: no target has both a prediction and a value in the --score column")
    errors, *given = (one[complete] for one in np.broadcast_arrays(errors, truth, *normal))
    each_crps, is_covered = crps_and_coverage(transform, *given)
    of_median = {"mae_median": exact_mean(peers, np.abs(given[0] - transform.inverse(given[1])))} if transform else {}
    return {
        "n": peers.count(errors.size),
        "mae": exact_mean(peers, np.abs(errors)),
        "rmse": math.sqrt(exact_mean(peers, errors**2)),
        "crps": exact_mean(peers, each_crps),
        "coverage": peers.count(is_covered.sum()) / peers.count(errors.size),
        **of_median,
    }


def crps_and_coverage(
    transform: Transform, truth: np.ndarray, mean: Any, sd: Any, sides: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return each CRPS, and whether the 95% interval covers the truth. `mean` and `sd` are on the model's scale.

    Where `sides` is -1 or 1, the value lies below or above its `truth`. Then only what falls short of that limit is an
    error, and the value is covered by the share of its possible quantiles that are.
    """
    if not transform and sides is None:
        return crps(truth - mean, sd), np.abs(truth - mean) <= Z95 * sd

    from scipy.special import ndtr

    # The score is twice the integral of the quantile loss, which has a kink where the quantile passes the truth.
    each_crps, sd = np.zeros(len(truth)), np.maximum(sd, 1e-150)
    kink = np.clip((transform.above(truth) - mean) / sd, -_REACH, _REACH)
    for own in (slice(run.start, run.stop) for run in spans(len(truth), 1024)):
        for is_above, end in enumerate((-_REACH, _REACH)):
            steps, weights = normal_nodes(np.minimum(kink[own], end), np.maximum(kink[own], end))
            excess = transform.inverse(mean[own, None] + sd[own, None] * steps) - truth[own, None]
            if sides is not None:
                excess[sides[own] == 2 * is_above - 1] = 0.0
            each_crps[own] += 2 * (weights * excess * (is_above - ndtr(steps))).sum(axis=1)
    low, high = (transform.inverse(mean + reach * sd) for reach in (-Z95, Z95))
    if sides is None:
        return each_crps, (low <= truth) & (truth <= high)
    beyond = ndtr(-sides * kink)
    return each_crps, np.where(sides, (beyond.clip(0.025, 0.975) - 0.025) / beyond, (low <= truth) & (truth <= high))


def drawn_beyond(errors: np.ndarray, sides: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    """Return standardised errors, with a draw from the normal's tail for each that is a censored value's limit."""
    from scipy.special import log_ndtr, ndtri_exp

    return np.where(sides, -sides * ndtri_exp(log_ndtr(-sides * errors) + np.log(uniforms)), errors)


def crps(errors: np.ndarray, sd: np.ndarray | float) -> np.ndarray:
    """Return the CRPS of normal predictions: σ (z (2Φ(z) - 1) + 2φ(z) - 1/√π), with z = error / σ."""
    z = np.clip(errors / np.maximum(sd, 1e-200), -40, 40)
    signs = np.fromiter(map(math.erf, (z.ravel() / np.sqrt(2)).tolist()), float).reshape(z.shape)
    return errors * signs + sd * (np.sqrt(2) * np.exp(-(z**2) / 2) - 1) / np.sqrt(np.pi)


def scoring_warnings(observations: Observations, coords: np.ndarray, truth: np.ndarray, rows: Rows) -> list[str]:
    """Warn of values that were not held out, or that cannot be of the fitted variable. `truth` is (m, replicates)."""
    values, first = observations.values[:, 0], truth[:, 0]
    warnings = far_values("the --score column", values, first, rows)
    sites, targets = (observations.geometry.points(places) for places in (observations.coords, coords))
    scored = np.isfinite(first) & np.isfinite(targets).all(axis=1)
    on_sites = scored & _are_among(rows.peers, [*targets.T], [*sites.T])
    if not rows.count(on_sites):
        return warnings
    fitted = on_sites & _are_among(rows.peers, [*targets.T, first], [*sites.T, values])
    if rows.count(fitted) > rules.SEEN_SHARE * rows.count(on_sites):
        warnings.append(
            f"the scores flatter the map, since the fit has seen the place and value of {rows.named(fitted)}: "
            "score on rows that were held out"
        )
    return warnings


def _are_among(peers: Peers, columns: list[np.ndarray], known: list[np.ndarray]) -> np.ndarray:
    """Say which rows are among the `known` ones of any rank. A row's fingerprint names the rank that compares it."""
    prints = [row_hashes(*(column[:, None] for column in table)) for table in (columns, known)]
    routes = [Route(peers, (one % np.uint64(peers.size)).astype(np.intp)) for one in prints]
    return routes[0].back(np.isin(routes[0].send(prints[0]), routes[1].send(prints[1])))
