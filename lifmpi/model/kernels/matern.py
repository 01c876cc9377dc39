"""The Matérn variogram at the look-up table's nodes, with its exact derivative in the smoothness.

c(r) = E exp(-r² / 4S) for S ~ Gamma(ν). The trapezoid rule in log S converges geometrically, every term of 1 - c is
positive, so nothing cancels at short distances, and ν enters through the weights alone.
"""

from functools import cache

import numpy as np

from lifmpi.linalg.kernel import Floats2, Floats3, kernel
from lifmpi.linalg.lanes import LANES, fma, load, spread, store
from lifmpi.model.kernels.lookup import FIRST_OCTAVE, LAST_OCTAVE, SEGMENTS

_STEPS = 4  # quadrature nodes in an octave of S
_LOWEST, _HIGHEST = _STEPS * (FIRST_OCTAVE - 8), _STEPS * 7  # S = 2^(j / 4); beyond them r² / 4S > 64 or S > 128
_TERMS = _HIGHEST - _LOWEST


def matern_variogram(smoothness: float) -> tuple[np.ndarray, ...]:
    """Return γ, ∂γ/∂log x, and the derivatives of both in log ν, at the nodes x = r²."""
    step = np.log(2) / _STEPS
    log_scales = step * np.arange(_LOWEST, _HIGHEST)
    weights = np.exp(smoothness * log_scales - np.exp(log_scales))
    moments = weights * log_scales
    # The terms below the first form a geometric series, and all have the variogram 1.
    tail = -1 / np.expm1(-smoothness * step)
    moments[0] = weights[0] * tail * (log_scales[0] - step * (tail - 1))
    weights[0] *= tail
    mass = weights.sum()
    mixtures = np.array([weights, smoothness * (moments - weights * moments.sum() / mass)]) / mass
    out = np.empty((4, LAST_OCTAVE - FIRST_OCTAVE + 1, SEGMENTS))
    _mix(_gaussians(), mixtures, np.cumsum(mixtures, axis=1), out)
    return tuple(out.reshape(4, -1))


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
            for part in range(2):
                value, slope = spread(below[part, first]), spread(0.0)
                for term in range(first + 1, _TERMS):
                    at = (term - first) * SEGMENTS + node
                    value = fma(load(gaussians, at), mixtures[part, term], value)
                    slope = fma(load(gaussians, at + _TERMS * SEGMENTS), mixtures[part, term], slope)
                store(out, (2 * part * octaves + octave) * SEGMENTS + node, value)
                store(out, ((2 * part + 1) * octaves + octave) * SEGMENTS + node, slope)
