"""The correlation families. A new one is its variogram with derivatives, and an entry in `FAMILIES`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from lifmpi.model.kernels.lookup import NODES, look_up, splines
from lifmpi.model.kernels.matern import matern_variogram, matern_variogram_at
from lifmpi.model.parameters import Interval

Curves = tuple[np.ndarray, ...]


@dataclass(frozen=True)
class Family:
    """The functions take the smoothness ν and the number of coordinates d."""

    # γ = 1 - c and ∂γ/∂log x at x = r² = NODES, and, if there is a ν, the derivatives of both in log ν.
    variogram: Callable[[float, int], Curves]
    formula: str  # c(r), with ^{} and _{} as in TeX, and $d for the number of coordinates
    differentiability: Callable[[float], float]  # the ν of the Matérn field that is as smooth as this one
    smoothness_bounds: Interval | None = None  # where an estimate may lie; None if there is no ν
    smoothness_limits: Interval = (0.0, np.inf)  # where a user may put it
    has_microergodic: bool = False
    # Draws of the G for which c(r) = E exp(-G r²). Only such mixtures are valid in every dimension (Schoenberg).
    # Without it a family is taken to hold in up to three, and its spectrum is computed from the variogram.
    # It then counts as compactly supported, and `capabilities.py` refuses it where more dimensions are needed.
    mixture: Callable[[float, int, np.random.Generator, int], np.ndarray] | None = None
    variogram_at: Callable[[float, float], float] | None = None  # γ from ν and one x, if a table takes long


def _powered_exponential(smoothness: float, dim: int) -> Curves:
    log_power = smoothness / 2 * np.log(NODES)
    power = np.exp(log_power)
    bump = power * np.exp(-power)
    slope = smoothness / 2 * bump
    return -np.expm1(-power), slope, bump * log_power, slope * (1 + (1 - power) * log_power)


def _rational_quadratic(smoothness: float, dim: int) -> Curves:
    power, log_base = dim / 2 + smoothness, np.log1p(NODES)
    correlation = np.exp(-power * log_base)
    bump = correlation * NODES / (1 + NODES)
    return (
        -np.expm1(-power * log_base),
        power * bump,
        smoothness * log_base * correlation,
        smoothness * bump * (1 - power * log_base),
    )


def _spherical(smoothness: float, dim: int) -> Curves:
    r = np.sqrt(np.minimum(NODES, 1.0))
    return r * (1.5 - 0.5 * r**2), 0.75 * r * (1 - r**2)


def _wendland(smoothness: float, dim: int) -> Curves:
    r = np.sqrt(np.minimum(NODES, 1.0))
    return r**2 * (10 - r * (20 - r * (15 - 4 * r))), 10 * r**2 * (1 - r) ** 3  # multiplied out, for small r's digits


def _inverse_gamma(smoothness: float, dim: int, generator: np.random.Generator, count: int) -> np.ndarray:
    return 0.25 / np.maximum(generator.gamma(smoothness, size=count), 1e-30)


def _positive_stable(smoothness: float, dim: int, generator: np.random.Generator, count: int) -> np.ndarray:
    """Kanter's representation."""
    index = smoothness / 2
    if index == 1:
        return np.ones(count)
    angle, wait = generator.uniform(0, np.pi, count), generator.exponential(size=count)
    logs = np.log(np.sin(index * angle)) - np.log(np.sin(angle)) / index
    return np.exp(np.minimum(logs + (1 / index - 1) * np.log(np.sin((1 - index) * angle) / wait), 100))


FAMILIES = {
    "matern": Family(
        lambda nu, dim: matern_variogram(nu),
        "2^{1−ν} / Γ(ν) · r^{ν} · K_{ν}(r)",
        lambda nu: nu,
        smoothness_bounds=(0.05, 8.0),
        smoothness_limits=(0.05, 8.0),
        has_microergodic=True,
        mixture=_inverse_gamma,
        variogram_at=matern_variogram_at,
    ),
    "exponential": Family(
        lambda nu, dim: matern_variogram(0.5),
        "exp(−r)",
        lambda nu: 0.5,
        has_microergodic=True,
        mixture=lambda nu, *rest: _inverse_gamma(0.5, *rest),
    ),
    "gaussian": Family(
        lambda nu, dim: _powered_exponential(2.0, dim),
        "exp(−r²)",
        lambda nu: 2.0,
        mixture=lambda nu, *rest: _positive_stable(2.0, *rest),
    ),
    "powered-exponential": Family(
        _powered_exponential,
        "exp(−r^{ν})",
        lambda nu: nu / 2,
        smoothness_bounds=(0.05, 2.0),
        smoothness_limits=(0.0, 2.0),
        mixture=_positive_stable,
    ),
    "rational-quadratic": Family(
        _rational_quadratic,
        "(1 + r²)^{−($d/2 + ν)}",
        lambda nu: 2.0,
        smoothness_bounds=(0.01, 50.0),
        mixture=lambda nu, dim, generator, count: generator.gamma(dim / 2 + nu, size=count),
    ),
    "spherical": Family(_spherical, "1 − 1.5 r + 0.5 r³ up to r = 1, and 0 beyond", lambda nu: 0.5),
    "wendland": Family(_wendland, "(1 − r)⁴ (1 + 4r) up to r = 1, and 0 beyond", lambda nu: 1.5),
}


@lru_cache(maxsize=12)
def tables(family: str, smoothness: float, dim: int) -> np.ndarray:
    """Return the spline of the variogram and, below it, that of its derivative in log ν: (2, segments, 4)."""
    curves = FAMILIES[family].variogram(smoothness, dim)
    return splines(curves[:2], curves[2:])


def variogram_at(curve: tuple[str, float, int], x: np.ndarray | float) -> np.ndarray:
    """Return γ at squared distances. An optimiser asks for one at many a ν that it never needs a table of."""
    if not np.ndim(x) and (directly := FAMILIES[curve[0]].variogram_at):
        return np.array(directly(curve[1], float(x)))
    return look_up(tables(*curve)[0], x)[0]
