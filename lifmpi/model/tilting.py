"""A normal distribution of η times the probability of one value: its integral, and the normal that matches it.

The integral is the value's predictive density. All arrays have one entry for each value, whose results do not depend
on the others.
"""

from typing import NamedTuple

import numpy as np

from lifmpi.model.distributions import Distribution
from lifmpi.parallel.assignment import spans

_NODES = 12  # of Gauss and Legendre on each side of the mode. Hermite's fail where a wide normal meets a sharp edge
_DROP = 16.0  # of the logarithm, at which the integral ends
_MOST_NEWTON_STEPS, _END_STEPS = 200, 3
_CACHED_VALUES = 1024
_LEAST_INFORMATION = 1e-7  # of a pseudo-observation, relative to the rest; less would cost its likelihood's digits

_ROOTS, _WEIGHTS = (part[:, None] / 2 for part in np.polynomial.legendre.leggauss(_NODES))


class Tilted(NamedTuple):
    """A pseudo-observation of η with this `precision` moves the normal distribution as the value does."""

    log_integral: np.ndarray  # without the distribution's `log_constant`
    mean: np.ndarray
    variance: np.ndarray
    pseudo_values: np.ndarray
    precision: np.ndarray


def log_predictive(
    distribution: Distribution, values: np.ndarray, sizes: np.ndarray, mean: np.ndarray, variance: np.ndarray
) -> np.ndarray:
    """Return the log density of each value, if its η is normal."""
    return tilted(distribution, values, sizes, mean, variance)[0].log_integral + distribution.log_constant(
        values, sizes
    )


def tilted(
    distribution: Distribution,
    values: np.ndarray,
    sizes: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
    others: tuple[Distribution, ...] = (),
) -> tuple[Tilted, np.ndarray]:
    """Return also, for each of the `others`, the expectation of the part of its log density that depends on η."""
    found, variance = np.empty((len(Tilted._fields) + len(others), len(values))), np.maximum(variance, 1e-18)
    for run in spans(len(values), _CACHED_VALUES):
        # NumPy would sum a single column in another order.
        own = slice(run.start, run.stop) if len(run) > 1 else np.array([run.start] * 2)
        found[:, own] = _integrals(distribution, values[own], sizes[own], mean[own], variance[own], others)
    return Tilted(*found[: len(Tilted._fields)]), found[len(Tilted._fields) :]


def truncated(
    limits: np.ndarray, sides: np.ndarray, noise: np.ndarray, mean: np.ndarray, variance: np.ndarray
) -> Tilted:
    """Do the same for η plus normal `noise` that lies below its limit, where the side is -1, or above it."""
    from scipy.special import erfcx, log_ndtr

    sd = np.sqrt(variance + noise)
    margin = np.maximum(sides * (mean - limits) / sd, -1e3)  # further out, rounding decides the variance
    hazard = np.sqrt(2 / np.pi) / erfcx(np.maximum(-margin / np.sqrt(2), -25.0))
    shrinking = hazard * (hazard + margin) / sd**2
    slope, left = sides * hazard / sd, 1 - variance * shrinking
    return _matched(log_ndtr(margin), mean + variance * slope, variance * left, slope, shrinking / left)


def _matched(
    log_integral: np.ndarray, mean: np.ndarray, variance: np.ndarray, slope: np.ndarray, precision: np.ndarray
) -> Tilted:
    precision = np.maximum(precision, _LEAST_INFORMATION / np.maximum(variance, 1e-300))
    return Tilted(log_integral, mean, variance, mean + slope / precision, precision)


def _integrals(
    distribution: Distribution,
    values: np.ndarray,
    sizes: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
    others: tuple[Distribution, ...],
) -> list[np.ndarray]:
    def terms(eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Return the integrand's logarithm and its slope, and the slope and curvature of the density's alone."""
        (log_density, slope, curvature), pull = distribution.terms(values, sizes, eta), (mean - eta) / variance
        return log_density + pull * (eta - mean) / 2, slope + pull, slope, curvature

    mode, longest, step = mean, 2 + np.sqrt(variance), np.zeros(len(mean))
    for _ in range(_MOST_NEWTON_STEPS):
        top, rise, _, curvature = terms(mode)
        curvature = curvature + 1 / variance
        if not (is_far := np.abs(rise) > 0.1 * np.sqrt(curvature)).any():
            break
        longest = np.where(rise * step < 0, longest / 2, longest)
        step = np.where(is_far, np.clip(rise / curvature, -longest, longest), 0.0)
        mode = mode + step

    reach, widest = np.sqrt(2 * _DROP / curvature) * [[-1], [1]], np.sqrt(2 * _DROP * variance)
    for _ in range(_END_STEPS):  # Newton's, for the logarithm of the drop against that of the reach
        height, rise, _, _ = terms(mode + reach)
        drop = np.maximum(top - height, 1e-3)
        reach = np.clip(reach * (_DROP / drop) ** (1 / np.maximum(-rise * reach / drop, 1)), -widest, widest)

    offsets = (reach[:, None] * (0.5 + _ROOTS)).reshape(2 * _NODES, -1)
    height, _, slopes, _ = terms(nodes := mode + offsets)
    top = height.max(axis=0)
    weights = np.exp(height - top) * (np.abs(reach)[:, None] * _WEIGHTS).reshape(offsets.shape)
    weights /= (integral := weights.sum(axis=0))
    offsets -= (shift := (weights * offsets).sum(axis=0))
    levers = weights * offsets
    spread = (levers * offsets).sum(axis=0)
    # By Stein's lemma the precision is the regression of the slope on η, in which no digits cancel.
    slope, precision = (weights * slopes).sum(axis=0), -(levers * slopes).sum(axis=0) / spread
    log_integral = top + np.log(integral / np.sqrt(2 * np.pi * variance))
    expected = [(weights * other.terms(values, sizes, nodes)[0]).sum(axis=0) for other in others]
    return [*_matched(log_integral, mode + shift, spread, slope, precision), *expected]
