"""Blocks of sites: each has its own precision matrix, whose inverse it keeps for the second stage."""

from collections.abc import Sequence

import numpy as np

from lifmpi.linalg.kernel import Floats, Floats2, kernel
from lifmpi.linalg.lanes import LANES, fma, if_greater, load, spread, store
from lifmpi.methods.sps import admm
from lifmpi.methods.sps.eigen import one_blas_thread
from lifmpi.model.covariance import Correlation, transformed
from lifmpi.model.lookup import store_variograms
from lifmpi.sites.layout import Layout, residuals


class Block:
    """The estimate Σ̂ of the covariance of some sites, less any known noise."""

    def __init__(self, points: np.ndarray, covariance: np.ndarray) -> None:
        """Keep the rows below the diagonal, each padded with zeros to whole lanes."""
        size, diagonal = len(points), np.diag(covariance)
        padded = np.pad(np.tril(covariance, -1), ((0, 0), (0, LANES)))
        self._points = points
        self._lower = padded[np.arange(size + LANES) // LANES * LANES < np.arange(size)[:, None]]
        self._constants = np.array([size, diagonal.sum(), 2 * (self._lower**2).sum() + (diagonal**2).sum()])

    def moments(self, correlation: Correlation) -> np.ndarray:
        """Return the block's share of the sums that `least_squares.profile` takes."""
        size, dim = self._points.shape
        places = np.zeros((4, size + LANES))
        places[:dim, :size] = transformed(self._points, correlation.transform).T
        sums = np.zeros((1 + len(correlation.by), 2, LANES))
        tables = correlation.table, correlation.smoothness_table, correlation.forms
        _add_pairs(places, dim, self._lower, *tables, sums.reshape(-1))
        return np.append(self._constants, 2 * sums.sum(axis=2))


class Batch:
    """Blocks that one rank keeps together: a single one, or all those of a region."""

    def __init__(self, numbered: tuple[int, Sequence[np.ndarray]]) -> None:
        self._number, self._sites = numbered
        self._blocks: list[Block] = []

    def solve(self, turn: range, layout: Layout, coefficients: np.ndarray, penalty: float | None) -> list[list[int]]:
        """Run the first stage if it is this batch's turn. Return each block's iterations, and whether they sufficed."""
        reports = []
        for sites in self._sites if self._number in turn else ():
            points, data, known = layout.take(sites)
            solution = _select(layout.tree.points[sites], residuals(data, coefficients), penalty)
            self._blocks.append(Block(points, solution.covariance - (np.diag(known) if known.size else 0.0)))
            reports.append([solution.iterations, solution.converged])
        return reports

    def moments(self, correlation: Correlation) -> np.ndarray:
        return np.sum([block.moments(correlation) for block in self._blocks], axis=0)


def _select(points: np.ndarray, errors: np.ndarray, penalty: float | None) -> admm.Solution:
    """Weigh the penalty by the block's own mean square, so that it means the same in any units and any region."""
    size, mean_square = len(points), np.mean(errors**2)
    if mean_square < 1e-200:
        return admm.Solution(np.diag(np.full(size, np.inf)), np.zeros((size, size)), 0, True)
    with one_blas_thread():
        return admm.solve(errors, (penalty or size**-0.5) * mean_square * admm.distance_weights(points))


@kernel
def _add_pairs(
    places: Floats2, dim: int, lower: Floats, table: Floats2, smoothness_table: Floats2, forms: Floats2, sums: Floats
) -> None:
    """Add Σ̂ c and c² over the pairs, and then Σ̂ ∂γ and c ∂γ for each derivative of the variogram γ = 1 - c."""
    width, terms = places.shape[1], len(sums) // (2 * LANES)
    variograms, lanes = np.empty(terms * LANES), load(np.arange(LANES) * 1.0, 0)
    at = 0
    for i in range(width - LANES):
        for j in range(0, i, LANES):
            lag = (
                load(places, j) - places[0, i],
                load(places, width + j) - places[1, i],
                load(places, 2 * width + j) - places[2, i],
                load(places, 3 * width + j) - places[3, i],
            )
            store_variograms(lag, dim, table, smoothness_table, forms, variograms, 0, LANES)
            correlation = if_greater(spread(float(i - j)), lanes, 1.0 - load(variograms, 0), spread(0.0))
            store(variograms, 0, correlation)
            estimate = load(lower, at)
            for term in range(terms):
                factor, first, second = load(variograms, term * LANES), 2 * term * LANES, (2 * term + 1) * LANES
                store(sums, first, fma(estimate, factor, load(sums, first)))
                store(sums, second, fma(correlation, factor, load(sums, second)))
            at += LANES
