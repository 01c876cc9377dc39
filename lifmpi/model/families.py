"""The correlation families. A new one is a function and a line in `FAMILIES`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from lifmpi.model.lookup import NODES, spline
from lifmpi.model.matern import matern_variogram


@dataclass(frozen=True)
class Family:
    # Of smoothness ν and dimension d: γ = 1 - c, ∂γ/∂log x, and the derivatives of both in log ν, at x = r² = NODES.
    variogram: Callable[[float, int], tuple[np.ndarray, ...]]
    # The ν of the Matérn field that is as smooth as this one, given its own ν.
    differentiability: Callable[[float], float]
    smoothness_bounds: tuple[float, float] | None = None  # where an estimate may lie; None if there is no ν
    smoothness_limits: tuple[float, float] = (0.0, np.inf)  # where a user may put it
    has_microergodic: bool = False


def _powered_exponential(smoothness: float, dim: int) -> tuple[np.ndarray, ...]:
    """c = exp(-r^ν)"""
    log_power = smoothness / 2 * np.log(NODES)
    power = np.exp(log_power)
    bump = power * np.exp(-power)
    slope = smoothness / 2 * bump
    return -np.expm1(-power), slope, bump * log_power, slope * (1 + (1 - power) * log_power)


def _rational_quadratic(smoothness: float, dim: int) -> tuple[np.ndarray, ...]:
    """c = (1 + r²)^-(d/2 + ν)"""
    power, log_base = dim / 2 + smoothness, np.log1p(NODES)
    correlation = np.exp(-power * log_base)
    bump = correlation * NODES / (1 + NODES)
    return (
        -np.expm1(-power * log_base),
        power * bump,
        smoothness * log_base * correlation,
        smoothness * bump * (1 - power * log_base),
    )


FAMILIES = {
    "matern": Family(lambda nu, dim: matern_variogram(nu), lambda nu: nu, (0.05, 8.0), (0.05, 8.0), True),
    "exponential": Family(lambda nu, dim: matern_variogram(0.5), lambda nu: 0.5, has_microergodic=True),
    "gaussian": Family(lambda nu, dim: _powered_exponential(2.0, dim), lambda nu: 2.0),
    "powered-exponential": Family(_powered_exponential, lambda nu: nu / 2, (0.05, 2.0), (0.0, 2.0)),
    "rational-quadratic": Family(_rational_quadratic, lambda nu: 2.0, (0.01, 50.0)),
}


@lru_cache(maxsize=8)
def tables(family: str, smoothness: float, dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the splines of the variogram and of its derivative in log ν."""
    parts = FAMILIES[family].variogram(smoothness, dim)
    return spline(*parts[:2]), spline(*parts[2:])
