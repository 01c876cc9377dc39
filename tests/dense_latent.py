"""Expectation propagation with dense matrices and a plain grid, and the exact posterior by Markov chains."""

import numpy as np
from scipy import stats

GRID = np.linspace(-9, 9, 601)[:, None]  # in standard deviations of the cavity


def propagate(prior, design, log_density):
    """Return the log-likelihood, the coefficients, the pseudo-values and their variances, at the fixed point."""
    precision, shift = np.ones(len(prior)), np.zeros(len(prior))
    for _ in range(200):
        values, inverse = shift / precision, np.linalg.inv(prior + np.diag(1 / precision))
        coefficients = np.linalg.solve(design.T @ inverse @ design, design.T @ inverse @ values)
        residuals = values - design @ coefficients
        mean, total = values - inverse @ residuals / np.diag(inverse), 1 / np.diag(inverse)
        variance = total - 1 / precision
        eta = mean + np.sqrt(variance) * GRID
        weights = np.exp(log_density(eta)) * stats.norm.pdf(GRID) * (GRID[1] - GRID[0])
        integral = weights.sum(axis=0)
        centre = (weights * eta).sum(axis=0) / integral
        spread = (weights * (eta - centre) ** 2).sum(axis=0) / integral
        changes = 1 / spread - 1 / variance - precision, centre / spread - mean / variance - shift
        if np.abs(changes).max() < 1e-7:
            gaussian = (np.linalg.slogdet(inverse / (2 * np.pi))[1] - residuals @ inverse @ residuals) / 2
            own = np.log(integral) - stats.norm.logpdf(values, mean, np.sqrt(total))
            return gaussian + own.sum(), coefficients, values, 1 / precision
        precision, shift = precision + 0.7 * changes[0], shift + 0.7 * changes[1]
    raise AssertionError("the sweeps did not settle")


def posterior_draws(prior, log_density, slope, weights, steps, generator, chains=64):
    """Draw a field of mean 0 by Hamiltonian Monte Carlo, less the first fifth. Rough `weights` only scale its steps."""
    precision = np.linalg.inv(prior)
    root = np.linalg.cholesky(np.linalg.inv(precision + np.diag(weights)))
    eta, draws = np.zeros((chains, len(prior))), []

    def energy(eta, momentum):
        return ((eta @ precision * eta + momentum**2) / 2 - log_density(eta)).sum(axis=1)

    for _ in range(steps):
        start, size = generator.standard_normal(eta.shape), generator.uniform(0.1, 0.35, (chains, 1))
        trial, momentum = eta, start
        for _ in range(8):
            trial = trial + size / 2 * momentum @ root.T
            momentum = momentum + size * (slope(trial) - trial @ precision) @ root
            trial = trial + size / 2 * momentum @ root.T
        is_taken = np.log(generator.random(chains)) < energy(eta, start) - energy(trial, momentum)
        draws.append(eta := np.where(is_taken[:, None], trial, eta))
    return np.concatenate(draws[steps // 5 :])
