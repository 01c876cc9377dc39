"""Blocks of sites: each has its own precision matrix, whose inverse it keeps for the second stage."""

from collections.abc import Sequence

import numpy as np

from lifmpi.estimators.sps import admm
from lifmpi.linalg.kernel import Floats, Floats2, kernel
from lifmpi.linalg.lanes import LANES, fma, if_greater, load, spread, store
from lifmpi.linalg.scratch import on_stack
from lifmpi.model.covariance import Covariance
from lifmpi.model.kernels.blocks import AXES, Terms, fill, place
from lifmpi.sites.store import SiteStore, residuals
from lifmpi.system.blas import one_blas_thread


class Block:
    """The estimate Σ̂ of the covariance of some sites, less any known noise."""

    def __init__(self, points: np.ndarray, covariance: np.ndarray) -> None:
        """Keep the rows below the diagonal, each padded with zeros to whole lanes."""
        size, diagonal = len(points), np.diag(covariance)
        padded = np.pad(np.tril(covariance, -1), ((0, 0), (0, LANES)))
        self._points = points
        self._lower = padded[np.arange(size + LANES) // LANES * LANES < np.arange(size)[:, None]]
        self._constants = np.array([size, diagonal.sum(), 2 * (self._lower**2).sum() + (diagonal**2).sum()])

    def moments(self, covariance: Covariance) -> np.ndarray:
        """Return the block's share of the sums that `least_squares.profile` takes."""
        size, dim = self._points.shape
        room = -(-size // LANES) * LANES
        offsets, places = np.zeros((AXES, room)), np.zeros((covariance.place_rows, room))
        offsets[:dim, :size] = self._points.T
        sums = np.zeros((len(covariance.layers), 2, LANES))
        _add_pairs(covariance.terms, offsets, places, size, self._lower, sums.reshape(-1))
        return np.append(self._constants, 2 * sums.sum(axis=2))


class Batch:
    """Blocks that one rank keeps together: a single one, or all those of a region."""

    def __init__(self, numbered: tuple[int, Sequence[np.ndarray]]) -> None:
        self._number, self._sites = numbered
        self._blocks: list[Block] = []

    def solve(self, turn: range, store: SiteStore, coefficients: np.ndarray, penalty: float | None) -> list[list[int]]:
        """Run the first stage if it is this batch's turn. Return each block's iterations, and whether they sufficed."""
        reports = []
        for sites in self._sites if self._number in turn else ():
            points, data, known, _ = store.own(sites)
            solution = _select(store.tree.points[sites], residuals(data, coefficients), penalty)
            self._blocks.append(Block(points, solution.covariance - (np.diag(known) if known.size else 0.0)))
            reports.append([solution.iterations, solution.converged])
        return reports

    def moments(self, covariance: Covariance) -> np.ndarray:
        return np.sum([block.moments(covariance) for block in self._blocks], axis=0)


def _select(points: np.ndarray, errors: np.ndarray, penalty: float | None) -> admm.Solution:
    """Weigh the penalty by the block's own mean square, so that it means the same in any units and any region."""
    size, mean_square = len(points), np.mean(errors**2)
    if mean_square < 1e-200:
        return admm.Solution(np.diag(np.full(size, np.inf)), np.zeros((size, size)), 0, True)
    with one_blas_thread():
        return admm.solve(errors, (penalty or size**-0.5) * mean_square * admm.distance_weights(points))


@kernel
def _add_pairs(terms: Terms, offsets: Floats2, places: Floats2, size: int, lower: Floats, sums: Floats) -> None:
    """Add Σ̂ c and c² over the pairs, and then Σ̂ ∂γ and c ∂γ for each derivative of the variogram γ = 1 - c."""
    layers = len(sums) // (2 * LANES)
    variograms = on_stack((layers * LANES,), np.float64)
    for lane in range(LANES):
        variograms[lane] = lane
    lanes = load(variograms, 0)
    place(terms, offsets, size, places)
    at = 0
    for i in range(size):
        for j in range(0, i, LANES):
            fill(terms, places, j, places, (i, i + 1), False, variograms, -i * LANES, LANES)
            kept = if_greater(spread(float(i - j)), lanes, 1.0 - load(variograms, 0), spread(0.0))
            store(variograms, 0, kept)
            estimate = load(lower, at)
            for term in range(layers):
                factor, first, second = load(variograms, term * LANES), 2 * term * LANES, (2 * term + 1) * LANES
                store(sums, first, fma(estimate, factor, load(sums, first)))
                store(sums, second, fma(kept, factor, load(sums, second)))
            at += LANES
