"""Exact simulation: by a Cholesky factor anywhere, and by circulant embedding on a grid."""

from functools import partial, reduce

import numpy as np

from lifmpi.model.covariance import Covariance
from lifmpi.parallel.assignment import spans
from lifmpi.simulation.sequential import note_added_noise
from lifmpi.sites.lattice import Lattice
from lifmpi.system.memory import available_memory, require_memory

_NEGLIGIBLE = 1e-8  # share of the variance in negative eigenvalues: a little above the look-up table's error
_MOST_CELLS = 2**26  # of a padded torus, unless the grid itself is nearly as large


def cholesky_fields(
    covariance: Covariance, points: np.ndarray, count: int, generator: np.random.Generator
) -> np.ndarray:
    from scipy.linalg import lapack

    distinct, place = np.unique(points, axis=0, return_inverse=True)
    size = len(distinct)
    require_memory(20 * size**2, f"the Cholesky factor of {size:,} sites", "use --simulator sequential")
    matrix = np.empty((size, size))
    for run in spans(size, 128):
        matrix[run.start : run.stop] = covariance.between(distinct[run.start : run.stop], distinct)
    # A very smooth field is singular to the look-up table's error, which a trace of noise must then outweigh.
    for share in (0.0, *10.0 ** np.arange(-8, 0)):
        np.fill_diagonal(matrix, covariance.sills_at(distinct) * (1 + share))
        factor, failed = lapack.dpotrf(matrix.T, lower=True)
        if not failed:
            break
    note_added_noise(share)
    return (factor @ generator.standard_normal((count, size)).T)[place.ravel()]


def circulant_fields(
    covariance: Covariance, lattice: Lattice, count: int, generator: np.random.Generator
) -> np.ndarray | None:
    """Return None if the covariance embeds in no torus of a size that can be afforded."""
    from scipy import fft

    structure, values = covariance.model.sole, covariance.values
    for padding in (2, 3, 4, 6, 8, 12, 16, 32, 64):
        shape = [fft.next_fast_len(padding * size, real=True) if size > 1 else 1 for size in lattice.shape]
        if np.prod(shape, dtype=float) > min(max(_MOST_CELLS, 5 * np.prod(lattice.shape)), available_memory() / 64):
            break
        lags = np.ix_(*(np.fft.fftfreq(size, 1 / size) * step for size, step in zip(shape, lattice.steps, strict=True)))
        spectrum = fft.rfftn(1 - structure.variogram_by(values, partial(_squared_distances, lags))).real
        if -spectrum[spectrum < 0].sum() <= _NEGLIGIBLE * spectrum.sum():
            amplitudes, fields = np.sqrt(covariance.sill * np.maximum(spectrum, 0)), []
            for _ in range(count):
                torus = fft.irfftn(amplitudes * fft.rfftn(generator.standard_normal(shape)), shape)
                fields.append(torus[tuple(map(slice, lattice.shape))].ravel()[lattice.cells])
            return np.column_stack(fields)
    return None


def _squared_distances(lags: tuple[np.ndarray, ...], transform: np.ndarray) -> np.ndarray:
    return reduce(np.add, (reduce(np.add, map(np.multiply, row, lags)) ** 2 for row in transform))
