"""Scores of counts, presences and catches. A value's predictive distribution is the response's, over a normal η."""

from typing import NamedTuple

import numpy as np

from lifmpi.model.distributions import Binomial, Distribution
from lifmpi.model.links import link_of
from lifmpi.model.tilting import log_predictive
from lifmpi.model.transforms import normal_nodes_around
from lifmpi.parallel.assignment import spans
from lifmpi.parallel.peers import ALONE, Peers
from lifmpi.parallel.reductions import exact_mean
from lifmpi.parallel.routing import even_edges, redistribute
from lifmpi.prediction import rules
from lifmpi.prediction.summaries import expected_variance
from lifmpi.system.errors import InputError

_BLOCK = 256  # values that share a random stream
_AUC_STEPS, _AUC_REACH = (
    1 << 16,
    20.0,
)  # of the logit, by which probabilities are ranked without sorting all ranks' rows


class Forecasts(NamedTuple):
    """Held-out values, each with its trials or exposure, and the mean and sd of its η."""

    distribution: Distribution
    values: np.ndarray
    sizes: np.ndarray
    mean: np.ndarray
    sd: np.ndarray

    def at(self, rows: np.ndarray | slice) -> "Forecasts":
        return Forecasts(self.distribution, self.values[rows], self.sizes[rows], self.mean[rows], self.sd[rows])

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the expectation and the standard deviation of each value."""
        moments = np.empty((2, len(self.values)))
        for run in spans(len(self.values), _BLOCK):
            own = self.at(rows := slice(run.start, run.stop))
            rate, variance = link_of(self.distribution).moments(own.mean, own.sd)
            noise = expected_variance(self.distribution, own.sizes, own.mean, own.sd)
            moments[:, rows] = own.sizes * rate, np.sqrt(own.sizes**2 * variance + noise)
        return moments[0], moments[1]

    def log_scores(self) -> np.ndarray:
        """Return minus the logarithm of each value's probability or density."""
        return -log_predictive(self.distribution, self.values, self.sizes, self.mean, self.sd**2)

    def crps_and_coverage(self, first: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """Return both from draws, whose streams are numbered from the `first` value on.

        A count spans a range of quantiles, and is covered by the share of it that lies between 2.5% and 97.5%.
        """
        results, count = np.empty((2, len(self.values))), rules.DRAWS_FOR_SCORES
        for run in spans(len(self.values), _BLOCK):
            own, generator = self.at(rows := slice(run.start, run.stop)), np.random.default_rng([53, first + run.start])
            eta = own.mean[:, None] + own.sd[:, None] * generator.standard_normal((len(run), count))
            draws = np.sort(self.distribution.draw(generator, own.sizes[:, None], eta), axis=1) - own.values[:, None]
            levels = np.linspace(0, 1, count)  # which make the mean quantile loss unbiased
            low, high = (draws < 0).sum(axis=1) / (count + 1), ((draws <= 0).sum(axis=1) + 1) / (count + 1)
            covered = (np.clip(high, 0.025, 0.975) - np.clip(low, 0.025, 0.975)) / (high - low)
            results[:, rows] = 2 * (draws * ((draws > 0) - levels)).mean(axis=1), covered
        return results[0], results[1]

    def quantile_spans(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the probabilities of a smaller value, and of one that is no greater."""
        ends, distribution = np.empty((2, len(self.values))), self.distribution
        for run in spans(len(self.values), _BLOCK):
            own = self.at(rows := slice(run.start, run.stop))
            likeliest = distribution.link((own.values + 0.5 * (own.values == 0)) / (own.sizes * (1 + 1e-3)))
            steps, weights = normal_nodes_around((likeliest - own.mean) / np.maximum(own.sd, 1e-150))
            given = own.values[:, None], own.sizes[:, None], own.mean[:, None] + own.sd[:, None] * steps
            ends[:, rows] = (weights * distribution.cdf(*given)).sum(axis=1)
            if distribution.is_discrete:
                ends[0, rows] = (weights * distribution.cdf_below(*given)).sum(axis=1)
        return np.where(self.values > 0, ends[0], 0.0), ends[1]


def are_presences(distribution: Distribution | None, sizes: np.ndarray, peers: Peers = ALONE) -> bool:
    return isinstance(distribution, Binomial) and not peers.any((sizes != 1).any())


def area_under_curve(
    values: np.ndarray, chances: np.ndarray, weights: np.ndarray | None = None, peers: Peers = ALONE
) -> float:
    """Return the probability that a 1 was given a greater chance than a 0, or NaN unless there are both."""
    chances = chances.clip(1e-12, 1 - 1e-12)
    logits = np.clip(np.log(chances / (1 - chances)) / _AUC_REACH, -1, 1)
    steps = np.rint((logits + 1) / 2 * (_AUC_STEPS - 1)).astype(np.intp) + _AUC_STEPS * (values > 0)
    zeros, ones = peers.sum(np.bincount(steps, weights, 2 * _AUC_STEPS)).astype(float).reshape(2, -1)
    pairs = zeros.sum() * ones.sum()
    return float((ones * (np.cumsum(zeros) - zeros / 2)).sum() / pairs) if pairs else np.nan


def response_scores(forecasts: Forecasts, peers: Peers) -> dict[str, float]:
    """Collective: do as `scores`, and add the log score, and for zeros and ones the Brier score and the AUC."""
    distribution, table = forecasts.distribution, np.column_stack(forecasts[1:])
    table = table[np.isfinite(table).all(axis=1)]
    if not (count := peers.count(len(table))):
        raise InputError("nothing can be scored: no target has both a prediction and a value in the --score column")
    edges = np.minimum(_BLOCK * even_edges(-(-count // _BLOCK), peers.size), count)
    own = Forecasts(distribution, *redistribute(peers, table, peers.edges(len(table)), edges).T.copy())
    _check_values(own, peers)
    (mean, _), (crps, covered) = own.moments(), own.crps_and_coverage(int(edges[peers.rank]))
    squares = exact_mean(peers, (mean - own.values) ** 2)
    found = {"n": count, "mae": exact_mean(peers, np.abs(mean - own.values)), "rmse": squares**0.5}
    each = {"crps": crps, "coverage": covered, "log_score": own.log_scores()}
    found |= {name: exact_mean(peers, one) for name, one in each.items()}
    if are_presences(distribution, own.sizes, peers):
        found |= {"crps": squares, "brier": squares, "auc": area_under_curve(own.values, mean, None, peers)}
    return found


def _check_values(forecasts: Forecasts, peers: Peers) -> None:
    distribution, values, sizes = forecasts[:3]
    is_wrong = (values < 0) | (sizes <= 0) | ((values == 0) & (not distribution.allows_zero))
    is_wrong |= (values % 1 != 0) & distribution.is_discrete
    if isinstance(distribution, Binomial):
        is_wrong |= (values > sizes) | (sizes % 1 != 0)
    if count := peers.count(is_wrong.sum()):
        value, size = peers.first((values[is_wrong][0], sizes[is_wrong][0]) if is_wrong.any() else None) or (0, 0)
        beside = f" with {distribution.size_name} of {size:g}" if distribution.size_name else ""
        raise InputError(
            f"{count:,} of the values to score against cannot be {distribution.name}, such as {value:g}{beside}: give "
            "them as the fitted ones were given"
        )
