"""Transforms z = f(value + shift), on whose scale the model holds, and back-transforms of normal distributions."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from lifmpi.data.observations import Observations

NONE, LOG, SQRT, BOXCOX, SCORES, LOGIT = TRANSFORMS = ("none", "log", "sqrt", "boxcox", "normal-score", "logit")

_REACH = 8.0  # standard deviations, beyond which nothing counts
_SPLIT_REACH = 6.5  # the same for a bounded function, whose nodes are split in two
_NODES, _TERMS = 48, 10  # of a quadrature, and of a series of Hermite polynomials
_LARGEST = 300.0  # exponent


@dataclass(frozen=True)
class Transform:
    """z = f(value + shift). Below the least z that a value can have, the inverse is flat."""

    kind: str = NONE
    shift: float = 0.0
    power: float | None = None  # of Box-Cox
    limits: tuple[float, float] | None = None  # of the logit
    inside: tuple[float, float] = (-1e300, 1e300)  # what stands for a shifted value at which the slope is infinite
    scores: tuple[float, ...] = ()  # normal scores run straight between these knots
    knots: tuple[float, ...] = ()  # the shifted values there

    def __bool__(self) -> bool:
        return self.kind != NONE

    @classmethod
    def stored(cls, fields: dict[str, Any]) -> "Transform":
        """Undo `dataclasses.asdict`, after which tuples may have become lists."""
        if "each" in fields:
            return Transforms.of([*map(cls.stored, fields["each"])])
        fields = {name: tuple(part) if isinstance(part, list) else part for name, part in fields.items()}
        return cls(**fields)

    def of_variable(self, label: int) -> "Transform":
        return self

    def stated(self) -> dict[str, Any]:
        """Return the keys of a fit's JSON."""
        return {
            "transform": self.kind,
            "shift": self.shift,
            "limits": self.limits and [*self.limits],
            "power": self.power,
        }

    def is_on_limits(self, values: np.ndarray) -> np.ndarray:
        return np.isin(values + self.shift, self.limits or ())

    def named(self, name: str) -> str:
        shifted = f"{name} {'-' if self.shift < 0 else '+'} {abs(self.shift):g}" if self.shift else name
        return f"{self.kind}({shifted}{f', {self.power:g}' if self.kind == BOXCOX else ''})" if self else name

    def forward(self, values: np.ndarray) -> np.ndarray:
        if self.kind == LOGIT:
            return self._scaled(np.clip(values + self.shift, *self.inside))
        scaled = self._scaled(values + self.shift)
        for value, score, _ in self._ties():
            scaled[values + self.shift == value] = score
        return scaled

    def applied_to(self, observations: Observations) -> Observations:
        """Known noise is scaled by the slope at the value."""
        values, noise_sd = observations.values, observations.noise_sd
        noise_sd = None if noise_sd is None else noise_sd * np.nanmean(self.slope(values), axis=1)
        return replace(observations, values=self.forward(values), noise_sd=noise_sd)

    def inverse(self, scaled: np.ndarray) -> np.ndarray:
        if self._is_log:
            return np.exp(np.minimum(scaled, _LARGEST)) - self.shift
        if self.kind == SQRT:
            return np.maximum(scaled, 0) ** 2 - self.shift
        if self.power:
            return np.maximum(self.power * scaled + 1, 0) ** (1 / self.power) - self.shift
        if self.limits:
            low, high = self.limits
            return low + (high - low) / (1 + np.exp(np.minimum(-scaled, _LARGEST))) - self.shift
        return np.interp(scaled, self.scores, self.knots) - self.shift if self else scaled

    def slope(self, values: np.ndarray) -> np.ndarray:
        """Return dz / dvalue."""
        shifted = np.clip(values + self.shift, *self.inside)
        if self.limits:
            return 1 / (shifted - self.limits[0]) + 1 / (self.limits[1] - shifted)
        if self.kind == SCORES:
            rises = np.diff(self.knots)
            at = (np.searchsorted(self.knots, shifted, side="right") - 1).clip(0, len(rises) - 1)
            slopes = (np.diff(self.scores) / np.where(rises > 0, rises, np.nan))[at]
            for value, _, slope in self._ties():
                slopes[shifted == value] = slope
            return np.where(np.isnan(shifted), np.nan, slopes)
        return 0.5 / np.sqrt(shifted) if self.kind == SQRT else shifted ** ((self.power or 0.0) - 1)

    def above(self, values: np.ndarray) -> np.ndarray:
        """Return the z above which a value exceeds these."""
        shifted, (low, high) = values + self.shift, self._support
        with np.errstate(divide="ignore"):
            scaled = self._scaled(np.clip(shifted, low, high))
        return np.where(shifted < low, -np.inf, np.where(shifted >= high, np.inf, scaled))

    def moments(self, mean: np.ndarray, sd: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and the variance of a value whose z is normal."""
        from scipy.special import ndtr

        if self._is_log:
            middle = np.exp(np.minimum(mean + sd**2 / 2, _LARGEST / 2))
            return middle - self.shift, middle**2 * np.expm1(np.minimum(sd**2, _LARGEST))
        # Sums are taken about the median, so that a small variance keeps its digits.
        median, sd = self.inverse(mean), np.maximum(sd, 1e-150)
        if self.kind == SCORES:
            first, second = self._straight_moments(mean, sd, median)
        else:
            low = np.clip((self._floor - mean) / sd, -_REACH, _REACH)
            steps, weights = normal_nodes(low, _REACH + self._tilt(mean, sd))
            offsets = self.inverse(mean[..., None] + sd[..., None] * steps) - median[..., None]
            flat, mass = self.inverse(mean + sd * low) - median, ndtr(low)
            weights *= offsets
            first, second = weights.sum(axis=-1) + mass * flat, (weights * offsets).sum(axis=-1) + mass * flat**2
        return median + first, np.maximum(second - first**2, 0)

    def covariances(self, mean: np.ndarray, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Do the same for z that are jointly normal, with means (..., n) and covariances (..., n, n).

        By Mehler's formula, each Hermite polynomial of the inverse has the correlation to the power of its degree.
        """
        sd = np.sqrt(np.maximum(np.diagonal(matrix, axis1=-2, axis2=-1), 1e-200))
        middle, variance = self.moments(mean, sd)
        if self._is_log:
            return middle, _outer(middle + self.shift) * np.expm1(np.minimum(matrix, _LARGEST))
        steps, polynomials = _hermite()
        offsets = self.inverse(mean[..., None] + sd[..., None] * steps) - middle[..., None]
        terms, correlation = np.einsum("...q,kq->k...", offsets, polynomials), np.clip(matrix / _outer(sd), -1, 1)
        total = _outer(np.sqrt(np.maximum(variance - (terms**2).sum(axis=0), 0))) * correlation
        for term in terms[::-1]:
            total = (total + _outer(term)) * correlation
        return middle, total

    @property
    def _is_log(self) -> bool:
        return self.kind == LOG or self.power == 0

    @property
    def _support(self) -> tuple[float, float]:
        if self.kind == SCORES:
            return self.knots[0], self.knots[-1]
        return self.limits or (0.0 if self else -np.inf, np.inf)

    @property
    def _floor(self) -> float:
        return -1 / self.power if self.power else 0.0 if self.kind == SQRT else -np.inf

    def _tilt(self, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """Return by how many standard deviations a steep inverse moves the weight of the squares."""
        if not self.power:
            return np.full(np.shape(mean), 2.0 * (self.kind == SQRT))
        return np.minimum(2 * sd / np.maximum(self.power * mean + 1, 1e-100), np.sqrt(2 / self.power))

    def _scaled(self, shifted: np.ndarray) -> np.ndarray:
        if self._is_log:
            return np.log(shifted)
        if self.kind == SQRT:
            return np.sqrt(shifted)
        if self.power:
            return (shifted**self.power - 1) / self.power
        if self.limits:
            return np.log(shifted - self.limits[0]) - np.log(self.limits[1] - shifted)
        if not self:
            return shifted
        knots, scores = np.array(self.knots), np.array(self.scores)
        at = (knots.searchsorted(shifted, side="right") - 1).clip(0, len(knots) - 2)
        share = (shifted - knots[at]) / np.maximum(knots[at + 1] - knots[at], 1e-300)
        return scores[at] + (scores[at + 1] - scores[at]) * share.clip(0, 1)

    def _ties(self) -> Iterator[tuple[float, float, float]]:
        """Yield each value that has several knots, the mean of the scores that lead to it, and a slope for it."""
        distinct, firsts, counts = np.unique(self.knots, return_index=True, return_counts=True)
        for at in np.flatnonzero(counts > 1):
            from scipy.special import ndtr

            low, high = np.r_[-_REACH, self.scores[1:-1], _REACH][[firsts[at], firsts[at] + counts[at] - 1]]
            mass, gaps = ndtr(high) - ndtr(low), np.diff(distinct)[max(at - 1, 0) : at + 1]
            score = (_density(low) - _density(high)) / mass
            yield distinct[at], score, mass / _density(score) / gaps.mean()

    def _straight_moments(self, mean: np.ndarray, sd: np.ndarray, median: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        from scipy.special import ndtr

        scores, knots, mean, sd = np.array(self.scores), np.array(self.knots), mean[..., None], sd[..., None]
        steps, offsets = np.clip((scores - mean) / sd, -40, 40), knots - self.shift - median[..., None]
        below, density, rises = ndtr(steps), _density(steps), np.diff(knots) / np.diff(scores)
        # On each stretch the value is level + slope · u, for a standard normal u.
        level, slope = offsets[..., :-1] + rises * (mean - scores[:-1]), rises * sd
        mass, centre = np.diff(below), -np.diff(density)
        ends, tails = offsets[..., [0, -1]], np.stack([below[..., 0], 1 - below[..., -1]], axis=-1)
        first = level * mass + slope * centre
        second = level * (first + slope * centre) + slope**2 * (mass - np.diff(steps * density))
        return first.sum(axis=-1) + (ends * tails).sum(axis=-1), second.sum(axis=-1) + (ends**2 * tails).sum(axis=-1)


@dataclass(frozen=True)
class Transforms(Transform):
    """One for each column of several variables. For a distribution, take the one `of_variable`."""

    each: tuple[Transform, ...] = ()

    @classmethod
    def of(cls, each: Sequence[Transform]) -> Transform:
        kinds = [one.kind for one in each]
        return (
            cls(",".join(kinds[: None if len(set(kinds)) > 1 else 1]), each=tuple(each)) if any(each) else Transform()
        )

    def of_variable(self, label: int) -> Transform:
        return self.each[label]

    def stated(self) -> dict[str, Any]:
        shifts, powers = [one.shift for one in self.each], [one.power for one in self.each]
        limits = next(([*one.limits] for one in self.each if one.limits), None)
        return {
            "transform": self.kind,
            "shift": shifts,
            "limits": limits,
            "power": powers if BOXCOX in self.kind else None,
        }

    def is_on_limits(self, values: np.ndarray) -> np.ndarray:
        return self._by_column(Transform.is_on_limits, values)

    def forward(self, values: np.ndarray) -> np.ndarray:
        return self._by_column(Transform.forward, values)

    def slope(self, values: np.ndarray) -> np.ndarray:
        slopes = self._by_column(lambda one, column: one.slope(column) if one else np.ones(len(column)), values)
        return np.where(np.isnan(values), np.nan, slopes)

    def _by_column(self, function: Callable[[Transform, np.ndarray], np.ndarray], values: np.ndarray) -> np.ndarray:
        return np.column_stack([function(one, column) for one, column in zip(self.each, values.T, strict=True)])


def normal_nodes(low: np.ndarray, high: np.ndarray, count: int = _NODES) -> tuple[np.ndarray, np.ndarray]:
    """Return, along a new last axis, the nodes and weights that integrate over a standard normal between two ends."""
    (nodes, weights), half = _legendre(count), (high - low)[..., None] / 2
    steps = low[..., None] + half * (nodes + 1)
    return steps, _density(steps) * (half * weights)


def normal_nodes_around(edge: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Do the same over the whole line, for a function that changes abruptly at `edge`. The nodes crowd there."""
    edge = np.clip(edge, 1 - _SPLIT_REACH, _SPLIT_REACH - 1)
    ends = np.full(edge.shape, _SPLIT_REACH)
    sides = normal_nodes(-ends, edge, _NODES // 2), normal_nodes(edge, ends, _NODES // 2)
    steps, weights = (np.concatenate(parts, axis=-1) for parts in zip(*sides, strict=True))
    return steps, weights / weights.sum(axis=-1, keepdims=True)


@cache
def _legendre(count: int) -> tuple[np.ndarray, np.ndarray]:
    return np.polynomial.legendre.leggauss(count)


@cache
def _hermite() -> tuple[np.ndarray, np.ndarray]:
    """Return even steps, and at them the orthonormal polynomials from the first on, times the weights."""
    steps, width = np.linspace(-_REACH, _REACH, 129, retstep=True)
    norms = np.sqrt(np.cumprod(np.arange(1.0, _TERMS + 1)))
    return steps, (np.polynomial.hermite_e.hermevander(steps, _TERMS)[:, 1:] / norms).T * _density(steps) * width


def _density(steps: np.ndarray) -> np.ndarray:
    return np.exp(-(steps**2) / 2) / np.sqrt(2 * np.pi)


def _outer(vectors: np.ndarray) -> np.ndarray:
    return vectors[..., :, None] * vectors[..., None, :]
