"""The responses' densities against SciPy's and against their own draws, and the quadrature against a fine grid."""

import numpy as np
import pytest
from scipy import stats

from lifmpi.model.distributions import Binomial, Gamma, NegativeBinomial, Poisson, Tweedie
from lifmpi.model.tilting import log_predictive, tilted, truncated

ALL = [Binomial(), Poisson(), NegativeBinomial(1.7), Gamma(0.4), Tweedie(1.3, 1.6), Tweedie(0.02, 1.2)]


def sizes_for(distribution, count):
    return np.full(count, 7.0 if distribution.size_name else 1.0)


@pytest.mark.parametrize("distribution", ALL[:4], ids=repr)
def test_densities_are_scipys(distribution):
    values, eta, sizes = np.array([1.0, 2, 5, 7]), np.array([-2, 0.3, 1, 2]), sizes_for(distribution, 4)
    mean = sizes * np.exp(eta)
    known = {
        "binomial": stats.binom(7, 1 / (1 + np.exp(-eta))),
        "poisson": stats.poisson(mean),
        "negative-binomial": stats.nbinom(1.7, 1.7 / (1.7 + mean)),
        "gamma": stats.gamma(2.5, scale=0.4 * mean),
    }[distribution.name]
    expected = known.logpmf(values) if distribution.is_discrete else known.logpdf(values)
    assert distribution.log_density(values, sizes, eta) == pytest.approx(expected)
    assert distribution.cdf(values, sizes, eta) == pytest.approx(known.cdf(values))
    assert distribution.cdf_below(values, sizes, eta) == pytest.approx(known.cdf(values - 1e-9))
    assert distribution.variance(sizes, eta) == pytest.approx(known.var())


@pytest.mark.parametrize(("dispersion", "power"), [(1.3, 1.6), (0.02, 1.2), (5, 1.9)])
def test_tweedie_is_a_poisson_sum_of_gammas(dispersion, power):
    values, mean, numbers = np.array([0.0, 0.01, 2.5, 3, 4]), 3.0, np.arange(1, 2000)[:, None]
    events = mean ** (2 - power) / (dispersion * (2 - power))
    amounts = stats.gamma(numbers * (2 - power) / (power - 1), scale=dispersion * (power - 1) * mean ** (power - 1))
    density = (stats.poisson.pmf(numbers, events) * amounts.pdf(values[1:])).sum(axis=0)
    found = Tweedie(dispersion, power).log_density(values, np.full(5, 2.0), np.log(1.5))
    assert found == pytest.approx([-events, *np.log(density)], abs=1e-6)


@pytest.mark.parametrize("distribution", ALL, ids=repr)
def test_draws_follow_the_distribution(distribution):
    random, sizes, eta = np.random.default_rng(0), sizes_for(distribution, 4000), np.linspace(-3, 1, 4000)
    values = distribution.draw(random, sizes, eta)
    low, high = distribution.cdf_below(values, sizes, eta), distribution.cdf(values, sizes, eta)
    assert stats.kstest(random.uniform(low, high), "uniform").pvalue > 1e-5
    squares = (values - sizes * distribution.inverse(eta)) ** 2 / distribution.variance(sizes, eta)
    assert squares.mean() == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("distribution", ALL, ids=repr)
@pytest.mark.parametrize(
    ("mean", "variance", "error"), [(0.5, 0.01, 1e-4), (-6, 1, 1e-4), (3, 4, 1e-3), (4, 100, 1e-2)]
)
def test_quadrature_matches_a_fine_grid(distribution, mean, variance, error):
    values, sizes = np.array([0.0 if distribution.allows_zero else 0.01, 1, 7]), sizes_for(distribution, 3)
    grid = np.linspace(-70, 70, 28001)[:, None]
    logs = distribution.log_density(values, sizes, grid) + stats.norm.logpdf(grid, mean, variance**0.5)
    weights = np.exp(logs - logs.max(axis=0))
    centre = (weights * grid).sum(axis=0) / weights.sum(axis=0)
    spread = (weights * (grid - centre) ** 2).sum(axis=0) / weights.sum(axis=0)
    given = distribution, values, sizes, np.full(3, float(mean)), np.full(3, float(variance))
    assert log_predictive(*given) == pytest.approx(logs.max(axis=0) + np.log(0.005 * weights.sum(axis=0)), abs=error)
    found = tilted(*given)[0]
    precision = 1 / variance + found.precision
    assert 1 / precision == pytest.approx(spread, rel=3 * error)
    matched = (mean / variance + found.precision * found.pseudo_values) / precision
    assert np.abs((matched - centre) / spread**0.5).max() < 3 * error


def test_a_censored_value_truncates_the_normal():
    found = truncated(np.array([0.5, 4.0]), np.array([-1.0, 1.0]), np.zeros(2), np.ones(2), np.full(2, 4.0))
    known = stats.truncnorm([-np.inf, 1.5], [-0.25, np.inf], 1, 2)
    assert found.log_integral == pytest.approx(stats.norm.logcdf([-0.25, -1.5]))
    assert 1 / (0.25 + found.precision) == pytest.approx(known.var())
    assert (0.25 + found.precision * found.pseudo_values) * known.var() == pytest.approx(known.mean())
