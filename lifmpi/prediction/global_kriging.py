"""Kriging from all sites, for data so small that one factorisation serves every target. Such a map has no seams.

With K = L Lᵀ the sites' covariance, k a target's and w = L⁻¹k, kriging gives wᵀL⁻¹y. Its variance is sill - wᵀw.
"""

from dataclasses import dataclass

import numpy as np

from lifmpi.linalg.kernel import Floats2, Floats3, kernel
from lifmpi.linalg.lanes import LANES, float_at, fma, load, spread, store
from lifmpi.linalg.scratch import aligned
from lifmpi.model.covariance import Covariance
from lifmpi.parallel.assignment import spans

_LEAST_PIVOT = 1e-7  # of the sill. Below it the errors of the covariance's look-up table would show
_ROUNDING = 1e-13  # a variance below this share of the sill is 0, as at a site without noise
_BAND = 4 * LANES  # targets that share each entry of the factor
_ENTRIES_AT_ONCE = 1 << 15  # which stay in the cache


@dataclass(frozen=True)
class GlobalKriging:
    covariance: Covariance
    points: np.ndarray
    factor: np.ndarray  # L
    data: np.ndarray  # L⁻¹y

    @classmethod
    def of(
        cls, covariance: Covariance, points: np.ndarray, data: np.ndarray, noise: np.ndarray
    ) -> "GlobalKriging | None":
        """Return None if the covariance is nearly singular. The nearest sites then say all that there is to say."""
        matrix = covariance.between(points, points) + covariance.noise_between(points) + np.diag(noise)
        try:
            factor = np.linalg.cholesky(matrix)
        except np.linalg.LinAlgError:
            return None
        if not (np.diag(factor) ** 2 > _LEAST_PIVOT * covariance.sills_at(points)).all():
            return None
        return cls(covariance, points, factor, _whitened(factor, data))

    def whitened(self, targets: np.ndarray) -> np.ndarray:
        """Return w as (sites, targets)."""
        return _whitened(self.factor, self.covariance.between(self.points, targets))

    def krige(self, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the prediction of every column of the data, and its variance."""
        results = np.empty((len(targets), self.data.shape[1] + 1))
        for run in spans(len(targets), max(_ENTRIES_AT_ONCE // len(self.points) // _BAND, 1) * _BAND):
            own = slice(run.start, run.stop)
            bands = _in_bands(self.covariance.between(self.points, targets[own]))
            sums = np.zeros((len(bands), results.shape[1], _BAND))
            _solve(self.factor, bands, self.data, sums)
            results[own] = sums.transpose(0, 2, 1).reshape(-1, results.shape[1])[: len(run)]
        sills = self.covariance.sills_at(targets)
        return results[:, :-1], np.where(results[:, -1] < (1 - _ROUNDING) * sills, sills - results[:, -1], 0.0)


def _in_bands(columns: np.ndarray) -> np.ndarray:
    """Copy the columns into aligned groups of `_BAND`, as (groups, rows, _BAND)."""
    rows, count = len(columns), -(-columns.shape[1] // _BAND)
    bands = aligned(count, rows * _BAND).reshape(count, rows, _BAND)
    for at, band in enumerate(bands):
        own = columns[:, at * _BAND : (at + 1) * _BAND]
        band[:, : own.shape[1]] = own
    return bands


def _whitened(factor: np.ndarray, columns: np.ndarray) -> np.ndarray:
    bands = _in_bands(columns)
    _solve(factor, bands, np.empty((len(factor), 0)), np.zeros((len(bands), 1, _BAND)))
    return np.ascontiguousarray(bands.transpose(1, 0, 2).reshape(len(factor), -1)[:, : columns.shape[1]])


@kernel
def _solve(factor: Floats2, bands: Floats3, data: Floats2, sums: Floats3) -> None:
    """Turn each column k into w, and add up wᵀdata and wᵀw. Unlike BLAS, this gives a column the same bits anywhere."""
    size, columns = len(factor), data.shape[1]
    for number in range(len(bands)):
        band, own = bands[number], sums[number]
        for i in range(size):
            a = b = c = d = spread(0.0)
            for j in range(i):
                entry, at = float_at(factor, i * size + j), j * _BAND
                a, b = fma(load(band, at), entry, a), fma(load(band, at + LANES), entry, b)
                c, d = fma(load(band, at + 2 * LANES), entry, c), fma(load(band, at + 3 * LANES), entry, d)
            for part, known in enumerate((a, b, c, d)):
                w = (load(band, i * _BAND + part * LANES) - known) / float_at(factor, i * size + i)
                store(band, i * _BAND + part * LANES, w)
                for column in range(columns):
                    at = column * _BAND + part * LANES
                    store(own, at, fma(w, float_at(data, i * columns + column), load(own, at)))
                at = columns * _BAND + part * LANES
                store(own, at, fma(w, w, load(own, at)))
