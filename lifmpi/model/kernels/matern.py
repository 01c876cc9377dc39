"""The Matérn variogram at the look-up table's nodes, with its exact derivative in the smoothness.

c(r) = E exp(-r² / 4S) for S ~ Gamma(ν). The trapezoid rule in log S converges geometrically, every term of 1 - c is
positive, so nothing cancels at short distances, and ν enters through the weights alone.
"""

from functools import cache

import numpy as np

from lifmpi.linalg.kernel import Floats2, Floats3, kernel
from lifmpi.linalg.lanes import LANES, float_at, fma, load, spread, store
from lifmpi.model.kernels.lookup import FIRST_OCTAVE, LAST_OCTAVE, SEGMENTS

_STEPS = 4  # quadrature nodes in an octave of S
_LOWEST, _HIGHEST = _STEPS * (FIRST_OCTAVE - 8), _STEPS * 7  # S = 2^(j / 4); beyond them r² / 4S > 64 or S > 128
_TERMS, _STEP = _HIGHEST - _LOWEST, np.log(2) / _STEPS
_LOG_SCALES = _STEP * np.arange(_LOWEST, _HIGHEST)


def matern_variogram(smoothness: float) -> tuple[np.ndarray, ...]:
    """Return γ, ∂γ/∂log x, and the derivatives of both in log ν, at the nodes x = r²."""
    mixtures, out = _mixtures(smoothness), np.empty((4, LAST_OCTAVE - FIRST_OCTAVE + 1, SEGMENTS))
    _mix(_gaussians(), mixtures, np.cumsum(mixtures, axis=1), out)
    return tuple(out.reshape(4, -1))


def matern_variogram_at(smoothness: float, x: float) -> float:
    """Return γ at one x = r², which takes a hundredth of the time of a table."""
    return float((_mixtures(smoothness)[0] * -np.expm1(-x / 4 * np.exp(-_LOG_SCALES))).sum())


def _mixtures(smoothness: float) -> np.ndarray:
    """Return the weights of the terms, and their derivatives in log ν."""
    weights = np.exp(smoothness * _LOG_SCALES - np.exp(_LOG_SCALES))
    moments = weights * _LOG_SCALES
    # The terms below the first form a geometric series, and all have the variogram 1.
    tail = -1 / np.expm1(-smoothness * _STEP)
    moments[0] = weights[0] * tail * (_LOG_SCALES[0] - _STEP * (tail - 1))
    weights[0] *= tail
    mass = weights.sum()
    return np.array([weights, smoothness * (moments - weights * moments.sum() / mass)]) / mass


@cache
def _gaussians() -> np.ndarray:
    """Return 1 - exp(-t) and its derivative in log t, for t = r² / 4S: one octave of nodes serves all."""
    t = np.outer(2.0 ** (6 - np.arange(_TERMS) / _STEPS), 1 + np.arange(SEGMENTS) / SEGMENTS)
    return np.array([-np.expm1(-t), t * np.exp(-t)])


@kernel
def _mix(gaussians: Floats3, mixtures: Floats2, below: Floats2, out: Floats3) -> None:
    octaves = out.shape[1]
    for octave in range(octaves):
        first = min(_STEPS * octave, _TERMS - 1)
        for node in range(0, SEGMENTS, LANES):
            value, by_smoothness = spread(below[0, first]), spread(below[1, first])
            slope = slope_by_smoothness = spread(0.0)
            for term in range(first + 1, _TERMS):
                at = (term - first) * SEGMENTS + node
                own, own_slope = load(gaussians, at), load(gaussians, at + _TERMS * SEGMENTS)
                weight, change = float_at(mixtures, term), float_at(mixtures, _TERMS + term)
                value, by_smoothness = fma(own, weight, value), fma(own, change, by_smoothness)
                slope, slope_by_smoothness = fma(own_slope, weight, slope), fma(own_slope, change, slope_by_smoothness)
            for part, result in enumerate((value, slope, by_smoothness, slope_by_smoothness)):
                store(out, (part * octaves + octave) * SEGMENTS + node, result)
