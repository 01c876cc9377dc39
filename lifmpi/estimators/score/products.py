"""Products with the field's covariance (part 0) and with its derivatives: the further layers of a `Covariance`.

Vectors are rows. The arrays are shared, and `update` has each node's ranks fill them between them.
"""

import math

import numpy as np
from scipy import fft

from lifmpi.estimators.score.sites import Sites
from lifmpi.model.covariance import Covariance
from lifmpi.model.kernels.precise import precise_layer
from lifmpi.parallel.assignment import spans
from lifmpi.parallel.node_memory import fill_shared, shared_copy, shared_zeros
from lifmpi.parallel.team import Team
from lifmpi.sites.lattice import Lattice

_IN_CACHE = 1 << 14  # complex numbers


class Toeplitz:
    """On a lattice a product is a convolution, taken by FFT on a torus of twice the size."""

    def __init__(self, team: Team, sites: Sites, parts: int) -> None:
        assert sites.lattice
        self._rings, self._steps = torus_around(sites.lattice), sites.lattice.steps
        self._shape, self._torus = squeezed(sites.lattice.shape), squeezed(self._rings)
        cells = sites.lattice.cells
        self._cells = shared_copy(team, cells) if len(cells) < math.prod(self._shape) else None
        self._spectra = shared_zeros(team, (parts, *self._torus[:-1], self._torus[-1] // 2 + 1))

    def update(self, team: Team, covariance: Covariance, parts: int) -> None:
        fill_shared(team, self._fill, range(parts), covariance)

    def times(self, vectors: np.ndarray, part: int = 0) -> np.ndarray:
        out = np.empty_like(vectors)
        for vector, product in zip(vectors, out, strict=True):
            if self._cells is None:
                product.reshape(self._shape)[...] = convolve(
                    vector.reshape(self._shape), self._spectra[part], self._torus
                )
            else:
                spread = np.zeros(self._shape)
                spread[self._cells] = vector
                product[:] = convolve(spread, self._spectra[part], self._torus)[self._cells]
        return out

    def _fill(self, part: int, covariance: Covariance) -> None:
        lags = np.ix_(*(_signed_offsets(size) * step for size, step in zip(self._rings, self._steps, strict=True)))
        # The constant of 1 - γ is added to the spectrum, so that it costs γ no digits.
        spectrum = -fft.rfftn(precise_layer(covariance, lags, part).reshape(self._torus)).real
        spectrum.flat[0] += math.prod(self._torus) * (part == 0)
        self._spectra[part] = covariance.sill * spectrum


class Dense:
    """Irregular sites have no fast product, so their matrices are stored."""

    def __init__(self, team: Team, sites: Sites, parts: int) -> None:
        self._points = shared_copy(team, sites.points)
        self._variograms = shared_zeros(team, (parts, len(sites.points), len(sites.points)))
        self._variance = 0.0

    def update(self, team: Team, covariance: Covariance, parts: int) -> None:
        self._variance = covariance.sill
        fill_shared(team, self._fill, spans(len(self._points), 32), covariance, parts)

    def times(self, vectors: np.ndarray, part: int = 0) -> np.ndarray:
        constant = vectors.sum(axis=1, keepdims=True) * (part == 0)
        return self._variance * (constant - vectors @ self._variograms[part].T)

    def _fill(self, run: range, covariance: Covariance, parts: int) -> None:
        lags = [column[run.start : run.stop, None] - column for column in self._points.T]
        for part in range(parts):
            self._variograms[part, run.start : run.stop] = precise_layer(covariance, lags, part)


def convolve(box: np.ndarray, spectrum: np.ndarray, torus: tuple[int, ...]) -> np.ndarray:
    """Pad `box` with zeros to the torus, multiply its real transform by `spectrum`, and cut the box out again.

    Lines that hold only zeros, or that are cut off, are never transformed.
    """
    waves = fft.rfft(box, torus[-1])
    if box.ndim == 1:
        return fft.irfft(waves * spectrum, torus[-1])[: len(box)]
    for run in spans(waves.shape[-1], max(8, _IN_CACHE // math.prod(torus[:-1]))):
        slab = waves[..., run.start : run.stop]
        for axis, size in enumerate(torus[:-1]):
            slab = fft.fft(slab, size, axis)
        slab *= spectrum[..., run.start : run.stop]
        for axis in reversed(range(box.ndim - 1)):
            slab = fft.ifft(slab, None, axis, overwrite_x=True)[(slice(None),) * axis + (slice(box.shape[axis]),)]
        waves[..., run.start : run.stop] = slab
    return fft.irfft(waves, torus[-1])[..., : box.shape[-1]]


def torus_around(lattice: Lattice) -> tuple[int, ...]:
    return tuple(fft.next_fast_len(2 * size - 1, real=True) for size in lattice.shape)


def _signed_offsets(size: int) -> np.ndarray:
    """Return 0, 1, ..., -2, -1: how far each cell of a ring lies from the first."""
    return (np.arange(size) + size // 2) % size - size // 2


def squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(size for size in shape if size > 1)
