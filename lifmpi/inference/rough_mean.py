"""A first mean by ordinary least squares. It is taken off the values, so that no digits are lost later.

Coefficients that are to be shrunk stay 0, which is the centre of their prior.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from lifmpi.data.observations import Observations
from lifmpi.data.variables import labels_of
from lifmpi.inference import rules
from lifmpi.inference.least_squares import solve_mean
from lifmpi.linalg.quadratic import stable_inverse
from lifmpi.model.trend import Trend
from lifmpi.parallel.assignment import spans
from lifmpi.parallel.peers import Peers
from lifmpi.parallel.reductions import exact_mean
from lifmpi.parallel.remote import RemoteTask
from lifmpi.parallel.team import Team
from lifmpi.sites.store import SiteStore, residuals, sites_of
from lifmpi.system.errors import InputError


class RoughMean(NamedTuple):
    store: SiteStore  # with the coefficients as its `offset`
    variance: Any  # of the residuals: a number, or one for each variable
    average_regressors: np.ndarray  # these two as in `Mean`
    regressor_products: np.ndarray


def column_means(observations: Observations, peers: Peers) -> np.ndarray:
    return np.array([exact_mean(peers, column) for column in observations.values.T])


def rough_mean(team: Team, store: SiteStore, trend: Trend) -> RoughMean:
    """Fit one variable on a sample of the sites, or on all of them if the sample leaves no residual."""
    regressors, sample, free = len(store.offset), _sample(team, store), trend.unshrunk
    for total in (lambda *call: call[0](sample, *call[1:]), partial(_sum_over_sites, team, store)):
        gram, offset = total(_plain_gram, regressors), np.zeros(regressors)
        inverse = np.linalg.pinv(gram[np.ix_(2 + free, 2 + free)])
        for _ in range(2):  # the second pass removes the rounding of the first
            offset[free] += inverse @ total(_residual_sums, offset)[2 + free]
        squares, values = total(_residual_sums, offset)[:2]
        if (variance := float(squares / values)) > 1e-28 * gram[1, 1] / gram[0, 0]:
            break
    _check_variance(variance, gram[1, 1] / gram[0, 0], "the values", "vary", "them")
    return RoughMean(replace(store, offset=offset), variance, gram[:1, 2:] / gram[0, 0], gram[2:, 2:] / gram[0, 0])


def rough_means(team: Team, store: SiteStore, trend: Trend, variables: Sequence[str], counts: np.ndarray) -> RoughMean:
    """Fit several variables on all their values, since a sample could miss a sparse one."""
    runs, sizes, free = spans(store.tree.count), None, trend.unshrunk
    for _ in range(2):
        gram, products, squares = (
            np.sum(one, axis=0) for one in zip(*team.map(_stacked_sums, runs, store), strict=True)
        )
        sizes = squares if sizes is None else sizes
        offset = store.offset.copy()
        offset[free] += stable_inverse(gram[np.ix_(free, free)]) @ products[free]
        store = replace(store, offset=offset)
    for variable, variance, size in zip(variables, squares / counts, sizes / counts, strict=True):
        _check_variance(variance, size, f"'{variable}'", "varies", "it")
    # The first of a variable's regressors is its intercept, unless the mean is zero and so never held.
    averages = gram[:: max(len(trend.centres), 1)] / counts[: len(gram), None]
    return RoughMean(store, squares / counts, averages, gram / counts.repeat(len(trend.centres)))


def regressor_products(team: Team, store: SiteStore) -> np.ndarray:
    """Return the mean of x xᵀ over a sample of the sites."""
    gram = _plain_gram(_sample(team, store), len(store.offset))
    return gram[2:, 2:] / gram[0, 0]


def ordinary_coefficients(team: Team, store: SiteStore) -> np.ndarray:
    """Return the coefficients of ordinary least squares on all values, relative to the store's offset."""
    return solve_mean(_sum_over_sites(team, store, _products, len(store.offset)))[0]


def _sample(team: Team, store: SiteStore) -> np.ndarray:
    count = store.tree.count
    return team.map(sites_of, [np.arange(0, count, -(-count // rules.ROUGH_MEAN_SITES))], store)[0].data


def _check_variance(variance: float, mean_square: float, subject: str, verb: str, pronoun: str) -> None:
    if variance <= 1e-28 * mean_square:
        raise InputError(f"nothing can be estimated: the mean's regressors explain {subject} exactly")
    if variance < 1e-120:
        raise InputError(f"{subject} {verb} by about {variance**0.5:.0e}, below the limit of 1e-60: rescale {pronoun}")


def _sum_over_sites(team: Team, store: SiteStore, function: Callable[..., np.ndarray], *arguments: Any) -> np.ndarray:
    """Return the sum of `function(data, *arguments)` over fixed runs of all sites."""
    return np.sum(team.map(_of_run, spans(store.tree.count), store, function, arguments), axis=0)


def _of_run(
    run: range, store: SiteStore, function: Callable[..., np.ndarray], arguments: Any
) -> RemoteTask[np.ndarray]:
    return function((yield from store.take(np.arange(run.start, run.stop))).data, *arguments)


def _plain_gram(data: np.ndarray, regressors: int) -> np.ndarray:
    """Return the Gram matrix of the columns [1, values, regressors]."""
    columns = np.vstack([np.ones(len(data)), data[:, : 1 + regressors].T])
    return np.einsum("in,jn->ij", columns, columns)


def _residual_sums(data: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """Return the residuals' sum of squares, their number, and their products with the regressors."""
    left = residuals(data, offset)
    present = np.isfinite(left)
    products = np.einsum("ni,n->i", data[:, 1 : 1 + len(offset)], left.mean(axis=1, where=present))
    return np.concatenate([[np.sum(left**2, where=present), present.sum()], products])


def _products(data: np.ndarray, regressors: int) -> np.ndarray:
    columns, deviations = np.split(data, [1 + regressors], axis=1)
    counts = np.maximum(np.isfinite(deviations).sum(axis=1, keepdims=True), 1)
    return np.einsum("na,nb->ab", columns * counts, columns)


def _stacked_sums(run: range, store: SiteStore) -> RemoteTask[tuple[np.ndarray, ...]]:
    points, data, _, _ = yield from store.take(np.arange(run.start, run.stop))
    gram = np.einsum("an,bn->ab", columns := data.T.copy(), columns)
    return gram[1:, 1:], gram[1:, 0], np.bincount(labels_of(points), columns[0] ** 2, len(store.tree.by_variable))
