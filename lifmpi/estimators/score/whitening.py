"""Invertible maps G that bring the data's covariance C near the identity: a filter, then a preconditioner's root.

Conjugate gradients run on G C Gᵀ, and the probes are drawn in its space. Since no row is lost, G decides only the
number of iterations and the size of the probes' error: the equations remain those of the whole data's likelihood.
Vectors are rows.
"""

import math

import numpy as np
from scipy import fft

from lifmpi.estimators.score.products import convolve, squeezed
from lifmpi.estimators.score.sites import Sites
from lifmpi.linalg.kernel import Floats, Floats2, Ints2, Longs, kernel
from lifmpi.model.covariance import Covariance
from lifmpi.model.kernels.precise import precise_layer
from lifmpi.parallel.assignment import spans
from lifmpi.parallel.node_memory import fill_shared, shared_copy, shared_zeros
from lifmpi.parallel.remote import run_locally
from lifmpi.parallel.team import Team
from lifmpi.sites.filters.conditional import conditional_rows
from lifmpi.sites.filters.differences import added_rows, difference_rows
from lifmpi.sites.filters.laplacian import stencil
from lifmpi.sites.lattice import Lattice
from lifmpi.sites.neighbours import earlier_neighbours
from lifmpi.sites.sorting import build_tree
from lifmpi.sites.tree import Tree

NEIGHBOURS = 30  # of the conditional filter, where it serves as the preconditioner


class Rows:
    """Sparse rows, as in `filters/rows.py`, over `count` sites."""

    def __init__(self, index: np.ndarray, coefficients: np.ndarray, count: int) -> None:
        self.index, self.coefficients, self.count = index, coefficients, count

    def apply(self, vectors: np.ndarray) -> np.ndarray:
        out = np.empty((len(vectors), len(self.index)))
        _gather(self.index, self.coefficients, np.ascontiguousarray(vectors), out)
        return out

    def transposed(self, vectors: np.ndarray) -> np.ndarray:
        out = np.zeros((len(vectors), self.count))
        _scatter(self.index, self.coefficients, np.ascontiguousarray(vectors), out)
        return out


class Conditional(Rows):
    """The conditional filter of the `chosen` sites among themselves."""

    def __init__(self, team: Team, sites: Sites, chosen: np.ndarray, metric: np.ndarray, seed: int) -> None:
        table = np.column_stack([sites.points[chosen], chosen])  # the number orders repeated sites
        tree, shape = build_tree(team, table, metric, seed), (len(chosen), min(NEIGHBOURS + 1, len(chosen)))
        super().__init__(shared_zeros(team, shape, np.int32), shared_zeros(team, shape), len(sites.points))
        self._points, self._known = shared_copy(team, sites.points), shared_copy(team, sites.known)
        fill_shared(team, self._find, spans(len(chosen), 2048), tree, shared_copy(team, chosen[tree.order]))

    def update(self, team: Team, covariance: Covariance) -> None:
        noise = shared_copy(team, self._known + covariance.nugget)
        fill_shared(team, self._fill, spans(len(self.index), 2048), covariance, noise)

    def _find(self, run: range, tree: Tree, numbers: np.ndarray) -> None:
        found = run_locally(earlier_neighbours(tree, np.arange(run.start, run.stop), self.index.shape[1] - 1))
        self.index[run.start : run.stop] = np.where(found >= 0, numbers[found], -1)

    def _fill(self, run: range, covariance: Covariance, noise: np.ndarray) -> None:
        rows = slice(run.start, run.stop)
        self.coefficients[rows] = conditional_rows(covariance, self._points, noise, self.index[rows])


class Differences:
    """The augmented difference filter L on a line, then the inverse of a banded Cholesky factor.

    That factor is of diag(L F Lᵀ) + L N Lᵀ, for the field's covariance F and the noise's N. Without noise this is the
    paper's scaling to a correlation matrix, and noise leaves the condition number within the same bound.
    """

    def __init__(self, team: Team, sites: Sites, order: int) -> None:
        assert sites.positions is not None
        index, coefficients = difference_rows(sites.positions, order)
        self._rows = Rows(shared_copy(team, index), shared_copy(team, coefficients), len(index))
        self._points, self._known = shared_copy(team, sites.points), shared_copy(team, sites.known)
        self._factor = shared_zeros(team, index.shape)

    def update(self, team: Team, covariance: Covariance) -> None:
        fill_shared(team, self._fill, [covariance])

    def apply(self, vectors: np.ndarray) -> np.ndarray:
        out = self._rows.apply(vectors)
        _forwards(self._factor, out)
        return out

    def transposed(self, vectors: np.ndarray) -> np.ndarray:
        out = vectors.copy()
        _backwards(self._factor, out)
        return self._rows.transposed(out)

    def _fill(self, covariance: Covariance) -> None:
        from scipy.linalg import lapack

        index, weights = self._rows.index, self._rows.coefficients
        count, width = index.shape
        lags = [column[index][:, :, None] - column[index][:, None] for column in self._points.T]
        field = weights.sum(axis=1) ** 2 - np.einsum("ia,iab,ib->i", weights, precise_layer(covariance, lags), weights)
        noisy, band = weights * (self._known + covariance.nugget)[index], np.zeros((width, count))
        is_difference = np.ones(count)
        is_difference[added_rows(width - 1)] = 0.0
        for shift in range(width):
            upper, lower = slice(count - shift), slice(shift, count)
            shared = index[upper, :, None] == index[lower, None]
            band[shift, upper] = np.einsum("ia,iab,ib->i", noisy[upper], shared, weights[lower])
            if shift:
                band[shift, upper] *= is_difference[upper] * is_difference[lower]
        band[0] += covariance.sill * field
        factor, failed = lapack.dpbtrf(band, lower=True)
        self._factor[:] = np.nan if failed else factor.T


class Laplacian:
    """The iterated Laplacian inside a grid, then the inverse root of T. Chan's circulant for its covariance.

    The border, where the stencil does not fit, is whitened by the conditional filter: that gives G its full rank.
    """

    def __init__(self, team: Team, sites: Sites, order: int, metric: np.ndarray, seed: int) -> None:
        assert sites.lattice
        self._shape, self._reach = squeezed(sites.lattice.shape), order // 2
        self._inner = tuple(size - order for size in self._shape)
        self._torus = tuple(fft.next_fast_len(size, real=True) for size in self._inner)
        # Cells are measured in ranges, so that the stencil suits an anisotropic field.
        steps = (sites.lattice.steps * np.linalg.norm(metric, axis=0))[np.array(sites.lattice.shape) > 1]
        self._offsets, self._weights = stencil(Lattice(self._shape, steps, np.empty(0)), self._reach)
        sides = zip(sites.lattice.shape, sites.lattice.steps, strict=True)
        self._lags = np.ix_(*(np.arange(1 - size, size) * step for size, step in sides))
        self._known = float(sites.known.mean())
        self._roots = shared_zeros(team, (*self._torus[:-1], self._torus[-1] // 2 + 1))
        is_border = np.ones(self._shape, dtype=bool)
        self._inside(is_border)[...] = False
        self._border = Conditional(team, sites, np.flatnonzero(is_border), metric, seed) if order else None

    def update(self, team: Team, covariance: Covariance) -> None:
        fill_shared(team, self._fill, [covariance])
        if self._border:
            self._border.update(team, covariance)

    def apply(self, vectors: np.ndarray) -> np.ndarray:
        out, inner = np.empty(vectors.shape), math.prod(self._inner)
        for vector, white in zip(vectors, out, strict=True):
            filtered = self._inside(self._filtered(vector.reshape(self._shape)))
            white[:inner].reshape(self._inner)[...] = convolve(filtered, self._roots, self._torus)
        if self._border:
            out[:, inner:] = self._border.apply(vectors)
        return out

    def transposed(self, vectors: np.ndarray) -> np.ndarray:
        inner, padded = math.prod(self._inner), np.zeros(self._shape)
        out = self._border.transposed(vectors[:, inner:]) if self._border else np.zeros(vectors.shape)
        for vector, image in zip(vectors, out, strict=True):
            self._inside(padded)[...] = convolve(vector[:inner].reshape(self._inner), self._roots, self._torus)
            image += self._filtered(padded).ravel()  # the stencil is symmetric
        return out

    def _inside(self, box: np.ndarray) -> np.ndarray:
        return box[tuple(slice(self._reach, size - self._reach) for size in box.shape)]

    def _filtered(self, box: np.ndarray) -> np.ndarray:
        """Apply the stencil. At the border it wraps into the next line, which is harmless if that holds zeros."""
        out, strides = np.zeros(box.shape), [math.prod(box.shape[axis + 1 :]) for axis in range(box.ndim)]
        _add_shifted(self._offsets @ np.array(strides), self._weights, box.ravel(), out.ravel())
        return out

    def _fill(self, covariance: Covariance) -> None:
        gamma = precise_layer(covariance, self._lags).reshape([2 * size - 1 for size in self._shape])
        lagged = covariance.sill * ((self._reach == 0) - gamma)
        lagged.flat[lagged.size // 2] += covariance.nugget + self._known
        for _ in range(2):
            lagged = self._inside(self._filtered(lagged))
        for axis, (size, ring) in enumerate(zip(self._inner, self._torus, strict=True)):
            tapered = np.moveaxis(lagged, axis, -1) * (1 - np.abs(np.arange(1 - size, size)) / size)
            folded = np.zeros((*tapered.shape[:-1], ring))
            folded[..., :size] = tapered[..., size - 1 :]
            folded[..., ring - size + 1 :] += tapered[..., : size - 1]
            lagged = np.moveaxis(folded, -1, axis)
        spectrum = fft.rfftn(lagged).real
        self._roots[:] = np.maximum(spectrum, 1e-15 * np.abs(spectrum).max()) ** -0.5


@kernel
def _gather(index: Ints2, coefficients: Floats2, vectors: Floats2, out: Floats2) -> None:
    for row in range(len(index)):
        for vector in range(len(vectors)):
            total = 0.0
            for entry in range(index.shape[1]):
                total += coefficients[row, entry] * vectors[vector, max(index[row, entry], 0)]
            out[vector, row] = total


@kernel
def _scatter(index: Ints2, coefficients: Floats2, vectors: Floats2, out: Floats2) -> None:
    for row in range(len(index)):
        for vector in range(len(vectors)):
            weight = vectors[vector, row]
            for entry in range(index.shape[1]):
                out[vector, max(index[row, entry], 0)] += coefficients[row, entry] * weight


@kernel
def _add_shifted(shifts: Longs, weights: Floats, source: Floats, out: Floats) -> None:
    for start in range(0, len(out), 2048):  # a stretch that stays in the cache for the whole stencil
        for entry in range(len(shifts)):
            shift, weight = shifts[entry], weights[entry]
            for at in range(max(start, -shift), min(start + 2048, len(out), len(out) - shift)):
                out[np.uint64(at)] += weight * source[np.uint64(at + shift)]


@kernel
def _forwards(factor: Floats2, vectors: Floats2) -> None:
    """Solve with the lower triangle whose entry (i + k, i) is `factor[i, k]`, in place."""
    for vector in vectors:
        for row in range(len(vector)):
            for shift in range(1, min(factor.shape[1], row + 1)):
                vector[row] -= factor[row - shift, shift] * vector[row - shift]
            vector[row] /= factor[row, 0]


@kernel
def _backwards(factor: Floats2, vectors: Floats2) -> None:
    for vector in vectors:
        for row in range(len(vector) - 1, -1, -1):
            for shift in range(1, min(factor.shape[1], len(vector) - row)):
                vector[row] -= factor[row, shift] * vector[row + shift]
            vector[row] /= factor[row, 0]
