"""Responses that are not Gaussian: the distribution of a value, given η = mean + field.

Arguments broadcast. `sizes` are the trials or the exposure, and 1 where there are none. Every density is log-concave in
η, which the quadrature and expectation propagation rely on.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from lifmpi.model.candidates import GAUSSIAN
from lifmpi.model.parameters import DISPERSION, TWEEDIE_POWER, Parameter
from lifmpi.system.errors import unknown_name

_LARGEST_EXPONENT = 200.0  # far beyond any rate, and products of such powers do not overflow
_SERIES = np.arange(32)  # terms of Tweedie's series, which span at least eight standard deviations to either side

Terms = tuple[np.ndarray, np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Distribution(ABC):
    """Its fields are its `parameters`. The link is the logarithm, unless a class has its own."""

    name: ClassVar[str]
    link_name: ClassVar[str] = "log"
    size_name: ClassVar[str | None] = "exposure"
    is_discrete: ClassVar[bool] = True
    allows_zero: ClassVar[bool] = True
    parameters: ClassVar[tuple[Parameter, ...]] = ()

    def link(self, rates: np.ndarray) -> np.ndarray:
        return np.log(rates)

    def inverse(self, eta: np.ndarray) -> np.ndarray:
        """Return the probability or rate, for one trial or one unit of exposure."""
        return _exp(eta)

    def log_density(self, values: np.ndarray, sizes: np.ndarray, eta: np.ndarray) -> np.ndarray:
        return self.terms(values, sizes, eta)[0] + self.log_constant(values, sizes)

    def cdf_below(self, values: np.ndarray, sizes: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """Return the probability of a strictly smaller value."""
        return np.where(values > 0, self.cdf(np.maximum(values - self.is_discrete, 0), sizes, eta), 0.0)

    def information(self, sizes: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """Return Fisher's, on η. The curvature is linear in the value, so it is the curvature at the mean."""
        return self.terms(sizes * self.inverse(eta), sizes, eta)[2]

    def value_of_rare_events(self, events: np.ndarray) -> np.ndarray:
        """Return the mean at which a value is above 0 with this small probability."""
        return events

    def start_for(self, typical: float, average: float) -> dict[str, float]:
        """Return starting values for parameters, given the geometric and the arithmetic mean of the values above 0."""
        return {}

    @abstractmethod
    def terms(self, values: np.ndarray, sizes: np.ndarray, eta: np.ndarray) -> Terms:
        """Return the part of the log density that depends on η, its slope, and minus its second derivative."""

    @abstractmethod
    def log_constant(self, values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Return the rest of the log density."""

    @abstractmethod
    def variance(self, sizes: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """Return the variance of a value. Its mean is `sizes * inverse(eta)`."""

    @abstractmethod
    def cdf(self, values: np.ndarray, sizes: np.ndarray, eta: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def draw(self, random: np.random.Generator, sizes: np.ndarray, eta: np.ndarray) -> np.ndarray: ...


@dataclass(frozen=True)
class Binomial(Distribution):
    name, link_name, size_name = "binomial", "logit", "trials"

    def link(self, rates: np.ndarray) -> np.ndarray:
        return np.log(rates) - np.log1p(-rates)

    def inverse(self, eta: np.ndarray) -> np.ndarray:
        return 1 / (1 + _exp(-eta))

    def terms(self, values: np.ndarray, sizes: np.ndarray, eta: np.ndarray) -> Terms:
        return _logistic_terms(values, sizes - values, eta)

    def log_constant(self, values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        return _log_gamma(sizes + 1) - _log_gamma(values + 1) - _log_gamma(sizes - values + 1)

    def variance(self, sizes: np.ndarray, eta: np.ndarray) -> np.ndarray:
        return sizes * self.inverse(eta) * self.inverse(-eta)

    def cdf(self, values: np.ndarray, sizes: np.ndarray, eta: np.ndarray) -> np.ndarray:
        below_all = _special().betainc(np.maximum(sizes - values, 1), values + 1, self.inverse(-eta))
        return np.where(values < sizes, below_all, 1.0)

    def draw(self, random: np.random.Generator, sizes: np.ndarray, eta: np.ndarray) -> np.ndarray:
        return random.binomial(np.asarray(sizes, np.int64), self.inverse(eta)).astype(float)


@dataclass(frozen=True)
class Poisson(Distribution):
    name = "poisson"

    def terms(self, values: np.ndarray, sizes: np.ndarray, eta: np.ndarray) -> Terms:
        mean = sizes * _exp(eta)
        return values * eta - mean, values - mean, mean

    def log_constant(self, values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        return values * np.log(sizes) - _log_gamma(values + 1)

    def variance(self, sizes: np.ndarray, eta: np.ndarray) -> np.ndarray:
        return sizes * _exp(eta)

    def cdf(self, values: np.ndarray, sizes: np.ndarray, eta: np.ndarray) -> np.ndarray:
        return _special().gammaincc(values + 1, sizes * _exp(eta))

    def draw(self, random: np.random.Generator, sizes: np.ndarray, eta: np.ndarray) -> np.ndarray:
        return _counts(random, sizes * _exp(eta))


@dataclass(frozen=True)
class NegativeBinomial(Distribution):
    """The variance is μ + μ² / dispersion."""

    dispersion: float = 2.0
    name = "negative-binomial"
    parameters = (Parameter(DISPERSION.stem, DISPERSION, (1e-4, 1e4)),)  # at the upper end it is as good as Poisson

    def terms(self, values: np.ndarray, sizes: np.ndarray, eta: np.ndarray) -> Terms:
        return _logistic_terms(values, self.dispersion, eta + np.log(sizes / self.dispersion))

    def log_constant(self, values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        return _log_gamma(values + self.dispersion) - _log_gamma(self.dispersion) - _log_gamma(values + 1)

    def variance(self, sizes: np.ndarray, eta: np.ndarray) -> np.ndarray:
        mean = sizes * _exp(eta)
        return mean + mean**2 / self.dispersion

    def cdf(self, values: np.ndarray, sizes: np.ndarray, eta: np.ndarray) -> np.ndarray:
        return _special().betainc(self.dispersion, values + 1, 1 / (1 + sizes * _exp(eta) / self.dispersion))

    def draw(self, random: np.random.Generator, sizes: np.ndarray, eta: np.ndarray) -> np.ndarray:
        return _counts(random, random.gamma(self.dispersion, sizes * _exp(eta) / self.dispersion))


@dataclass(frozen=True)
class Gamma(Distribution):
    """The variance is dispersion · μ²."""

    dispersion: float = 0.5
    name, size_name, is_discrete, allows_zero = "gamma", None, False, False
    parameters = (Parameter(DISPERSION.stem, DISPERSION, (1e-6, 1e3)),)

    def terms(self, values: np.ndarray, sizes: np.ndarray, eta: np.ndarray) -> Terms:
        shape = 1 / self.dispersion
        ratio = shape * values * _exp(-eta)
        return -shape * eta - ratio, ratio - shape, ratio

    def log_constant(self, values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        shape = 1 / self.dispersion
        return shape * np.log(shape * values) - np.log(values) - _log_gamma(shape)

    def variance(self, sizes: np.ndarray, eta: np.ndarray) -> np.ndarray:
        return self.dispersion * _exp(eta) ** 2

    def cdf(self, values: np.ndarray, sizes: np.ndarray, eta: np.ndarray) -> np.ndarray:
        return _special().gammainc(1 / self.dispersion, values * _exp(-eta) / self.dispersion)

    def draw(self, random: np.random.Generator, sizes: np.ndarray, eta: np.ndarray) -> np.ndarray:
        return np.maximum(random.gamma(1 / self.dispersion, self.dispersion * _exp(eta)), np.finfo(float).tiny)

    def start_for(self, typical: float, average: float) -> dict[str, float]:
        return {DISPERSION.stem: float(np.log(average / typical))}  # of a skewed value it is about the dispersion


@dataclass(frozen=True)
class Tweedie(Distribution):
    """The sum of a Poisson number of gamma amounts, with the variance dispersion · μ^tweedie_power."""

    dispersion: float = 1.0
    tweedie_power: float = 1.5
    name, is_discrete = "tweedie", False
    parameters = (
        Parameter(DISPERSION.stem, DISPERSION, (1e-30, 1e30)),  # it has the values' unit to the power 2 - p
        Parameter(TWEEDIE_POWER.stem, TWEEDIE_POWER, TWEEDIE_POWER.bounds, limits=(1.001, 1.999)),
    )

    def terms(self, values: np.ndarray, sizes: np.ndarray, eta: np.ndarray) -> Terms:
        above, below, log_mean = self.tweedie_power - 1, 2 - self.tweedie_power, eta + np.log(sizes)
        falling, rising = values / self.dispersion * _exp(-above * log_mean), _exp(below * log_mean) / self.dispersion
        return -falling / above - rising / below, falling - rising, above * falling + below * rising

    def log_constant(self, values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Sum Dunn and Smyth's series over the number of amounts, around its largest term."""
        constant, positive, shape = np.zeros(np.shape(values)), values[values > 0][:, None], self._shape
        likeliest = self._events(positive)
        numbers, stride = _numbers_around(likeliest, np.sqrt(likeliest / (1 + shape)))
        terms = numbers * ((1 + shape) * np.log(likeliest) + shape * np.log(shape))
        terms -= _log_gamma(numbers + 1) + _log_gamma(shape * numbers)
        largest = terms.max(axis=1, keepdims=True)
        total = np.exp(terms - largest).sum(axis=1, keepdims=True)
        constant[values > 0] = (largest + np.log(stride * total / positive))[:, 0]
        return constant

    def variance(self, sizes: np.ndarray, eta: np.ndarray) -> np.ndarray:
        return self.dispersion * (sizes * _exp(eta)) ** self.tweedie_power

    def cdf(self, values: np.ndarray, sizes: np.ndarray, eta: np.ndarray) -> np.ndarray:
        mean = (sizes * _exp(eta))[..., None]
        events = self._events(mean)
        numbers, stride = _numbers_around(events, np.sqrt(events))
        chances = stride * np.exp(numbers * np.log(events) - events - _log_gamma(numbers + 1))
        below = _special().gammainc(self._shape * numbers, values[..., None] * self._shape * events / mean)
        return np.minimum(np.exp(-events[..., 0]) + (chances * below).sum(axis=-1), 1.0)

    def draw(self, random: np.random.Generator, sizes: np.ndarray, eta: np.ndarray) -> np.ndarray:
        mean = sizes * _exp(eta)
        events = self._events(mean)
        return random.gamma(self._shape * _counts(random, events), mean / (self._shape * events))

    def value_of_rare_events(self, events: np.ndarray) -> np.ndarray:
        below = 2 - self.tweedie_power
        return (events * self.dispersion * below) ** (1 / below)

    def start_for(self, typical: float, average: float) -> dict[str, float]:
        return {DISPERSION.stem: typical ** (2 - self.tweedie_power)}

    @property
    def _shape(self) -> float:
        """That of one amount."""
        return (2 - self.tweedie_power) / (self.tweedie_power - 1)

    def _events(self, mean: np.ndarray) -> np.ndarray:
        """Return the expected number of amounts."""
        below = 2 - self.tweedie_power
        return mean**below / (self.dispersion * below)


DISTRIBUTIONS: dict[str, type[Distribution]] = {
    one.name: one for one in (Binomial, Poisson, NegativeBinomial, Gamma, Tweedie)
}


def distribution_of(response: Any, values: Mapping[str, float] | None = None) -> Distribution | None:
    """Return the distribution with those of its parameters that are among the `values`, or None for a Gaussian one."""
    if not isinstance(response, str) or response not in (GAUSSIAN, *DISTRIBUTIONS):
        raise unknown_name("response", response, (GAUSSIAN, *DISTRIBUTIONS))
    if response == GAUSSIAN:
        return None
    kind, values = DISTRIBUTIONS[response], values or {}
    return kind(**{one.name: values[one.name] for one in kind.parameters if one.name in values})


def can_calibrate(distribution: Distribution | None) -> bool:
    """A probability has no long tail to mend, and single trials say too little about the spread of η."""
    return not isinstance(distribution, Binomial)


def _logistic_terms(successes: np.ndarray, failures: np.ndarray | float, logit: np.ndarray) -> Terms:
    odds = _exp(logit)
    failing = 1 / (1 + odds)
    succeeding, trials = odds * failing, successes + failures
    log_density = successes * np.minimum(logit, _LARGEST_EXPONENT) - trials * np.log1p(odds)
    return log_density, successes * failing - failures * succeeding, trials * succeeding * failing


def _numbers_around(centre: np.ndarray, sd: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return whole numbers from 1 on, and their stride. A bell's sum over every sd-th term is good to 1e-8."""
    stride = np.maximum(np.floor(sd), 1)
    return np.maximum(np.rint(centre) - len(_SERIES) // 2 * stride, 1) + stride * _SERIES, stride


def _counts(random: np.random.Generator, means: np.ndarray) -> np.ndarray:
    """NumPy draws no count beyond 64 bits. There the mean is right to nine digits."""
    return np.where(means < 1e18, random.poisson(np.minimum(means, 1e18)), np.rint(means))


def _exp(exponent: np.ndarray) -> np.ndarray:
    return np.exp(np.minimum(exponent, _LARGEST_EXPONENT))


def _log_gamma(argument: np.ndarray | float) -> np.ndarray:
    return _special().gammaln(argument)


def _special() -> Any:
    """SciPy is slow to import, and Gaussian data do without it."""
    from scipy import special

    return special
