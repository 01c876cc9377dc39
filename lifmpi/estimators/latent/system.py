"""The Gaussian likelihood of the pseudo-data, by solves with all sites.

Pseudo-data are noisy, so neighbours screen off little, and since their noise follows the field, what the neighbours
miss is a bias. So the noise is split. A small share stays with the field, where neighbours screen well and give a
sparse factor G. The rest, R, is exact:

    Σ = (GᵀG)⁻¹ + R,    Σ⁻¹ = Gᵀ A⁻¹ G,    A = I + G R Gᵀ.

The eigenvalues of A lie between 1 and about 1 / share, so conjugate gradients need as many steps for any model and
density of sites. With the weights α = Σ⁻¹z, the smoothed data u = z - Rα, and probes ξ of random signs,

    zᵀΣ⁻¹z = |Gu|² + αᵀRα,    ∂ log-likelihood = ∂ log det G - (Gu)ᵀ ∂G u - E ξᵀ ∂G R Gᵀ A⁻¹ ξ.

All ranks call every method together.
"""

from typing import NamedTuple

import numpy as np

from lifmpi.estimators.latent import rules
from lifmpi.inference.moments import Moments
from lifmpi.inference.panel_solver import PanelSolver, Solution
from lifmpi.linalg.lanes import LANES
from lifmpi.linalg.scratch import aligned
from lifmpi.model.covariance import Covariance
from lifmpi.parallel.assignment import spans
from lifmpi.parallel.halo import Share
from lifmpi.parallel.registry import Distributed
from lifmpi.parallel.team import Team
from lifmpi.sites.draws import seed_bits
from lifmpi.sites.filters.sparse_factor import SparseFactor
from lifmpi.sites.store import SiteStore
from lifmpi.sites.tree import group_size

_PROBE_STREAM = 13  # see `seed_bits`


class Slopes(NamedTuple):
    """Of one rank's groups."""

    moments: Moments  # their Fisher information is that of the field with the small share of the noise
    traces: np.ndarray  # (groups, slopes, probes): each probe's part of the gradient


class LatentSystem(PanelSolver, Distributed):
    """One rank's part."""

    def __init__(self, team: Team, store: SiteStore, neighbours: int, seed: int) -> None:
        sites = store.tree.count
        share = Share(team, store.tree.edges, group_size(sites))
        self._factor, self._bits = SparseFactor(share, store, neighbours), seed_bits(seed, _PROBE_STREAM)
        super().__init__(share, self._factor.height)
        self._product = aligned(*self.spare.shape)
        is_dense = neighbours == sites - 1  # then G is exact with all of the noise
        self._noise_share = 1.0 if is_dense else rules.NOISE_SHARE
        self._probes = LANES * int(np.clip(rules.PROBED_VALUES // (LANES * sites), 1, rules.MOST_PROBES // LANES))
        self._tolerance = min(rules.RELATIVE_RESIDUAL, rules.RESIDUAL / sites)

    def weigh(self, store: SiteStore, covariance: Covariance) -> Moments:
        """Find the `weights` Σ⁻¹ [z X] of the store's data. Return their moments, which lack log det A."""
        _, data, known, _ = store.own()
        factor, own = self._factor, slice(self.share.count)
        self._rest = (1 - self._noise_share) * known
        factor.assemble(covariance, self._noise_share * known)
        self.weights, whitened, diagonal = np.empty_like(data), np.empty_like(data), factor.diagonal.copy()
        for run in spans(data.shape[1], LANES):
            columns, lanes = slice(run.start, run.stop), slice(len(run))
            factor.multiply(self.load(data[:, columns]), self._product)
            # A site that says little can have a huge pseudo-value, which must not relax the tolerance for the others.
            excess = self.dot(self._product, self._product) * self._noise_share / self.share.edges[-1]
            solution = self._solution(self._product, self._tolerance / np.clip(excess, 1.0, 1e10))
            factor.multiply_transposed(solution.panel, self.spare)
            # A step of Jacobi's solves for such a site exactly, whose huge noise would magnify the residual.
            last_step = solution.residual[own, lanes] * (diagonal / (1 + self._rest * diagonal**2))[:, None]
            self.weights[:, columns] = self.spare[own, lanes] + last_step if solution.solved else np.nan
            data[:, columns] -= self._rest[:, None] * self.weights[:, columns]
            factor.multiply(self.load(data[:, columns]), self._product)
            whitened[:, columns] = self._product[own, lanes]
        self._smoothed, groups = data, len(self.share.groups)
        self._grams, self._logs = np.empty((groups, 1, 1, data.shape[1], data.shape[1])), np.empty((groups, 2))
        for at, run in enumerate(self.share.groups):
            rows = slice(run.start, run.stop)
            both = np.vstack([whitened[rows], np.sqrt(self._rest[rows, None]) * self.weights[rows]])
            self._grams[at], self._logs[at] = both.T @ both, (len(run), np.log(diagonal[rows]).sum())
        return Moments(self._grams, self._logs, np.zeros((groups, 0, 0)))

    def slopes(self, covariance: Covariance) -> Slopes:
        """Return the complete moments of the data that were last weighed, with their derivatives."""
        (count, columns), slopes, groups = self._smoothed.shape, len(covariance.by), len(self.share.groups)
        table, mean_log = np.empty((count, columns + self._probes)), 0.0
        table[:, :columns] = self._smoothed
        for first in range(0, self._probes, LANES):
            self.share.run(self._draw, first)
            solution = self._solution(self.spare, self._tolerance)
            self._factor.multiply_transposed(solution.panel, self.spare, self._rest)
            table[:, columns + first : columns + first + LANES] = self.spare[:count]
            spectra = map(solution.spectrum, range(LANES))
            mean_log += sum(weights @ np.log(nodes) for nodes, weights in spectra) if solution.solved else np.inf
        table = self._factor.with_halo(table)
        found = Moments(
            np.empty((groups, 1 + slopes, 1, columns, columns)),
            np.empty((groups, 2 + slopes)),
            np.empty((groups, slopes, slopes)),
        )
        found.products[:, :1], found.logs[:, :2] = self._grams, self._logs
        found.logs[:, 1] -= self._logs[:, 0] * mean_log / self._probes / 2
        traces = np.empty((groups, slopes, self._probes))

        def differentiate(at: int) -> None:
            filtered, found.fisher[at] = self._factor.rows_of(at, covariance, table)
            own, data, probes = filtered[:, 0], filtered[:, 1 : 1 + columns], filtered[1:, 1 + columns :]
            signs = [self.signs(self.share.groups[at], probe, self._bits) for probe in range(self._probes)]
            traces[at] = (own[1:] / own[0]).sum(axis=1)[:, None] - np.einsum("pn,jpn->jp", signs, probes)
            found.products[at, 1:, 0] = data[0] @ data[1:].transpose(0, 2, 1)
            found.logs[at, 2:] = traces[at].mean(axis=1)

        self.share.team.map_local(differentiate, range(groups if slopes else 0))
        return Slopes(found, traces)

    def _draw(self, start: int, stop: int, first: int) -> None:
        for lane in range(LANES):
            self.spare[start:stop, lane] = self.signs(range(start, stop), first + lane, self._bits)

    def _solution(self, right_side: np.ndarray, tolerance: float | np.ndarray) -> Solution:
        def times(panel: np.ndarray, out: np.ndarray) -> None:
            self._factor.multiply_transposed(panel, self._product, self._rest)
            self._factor.multiply(self._product, out, added=panel)

        return self.solve(times, right_side, tolerance)
