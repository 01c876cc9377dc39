"""The Gaussian likelihood of the pseudo-data, by solves with all sites.

Pseudo-data are noisy, so neighbours screen off little, and since their noise follows the field, what the neighbours
miss is a bias. So the noise is split. A small, even part stays with the field, where neighbours then screen well and
give the sparse precision Q = GᵀG. The rest, R, is exact: Σ = Q⁻¹ + R. The smoothed data u = z - δ follow from

    (Q + R⁻¹) δ = Q z,

which is solved by conjugate gradients as A y = T Q z, with δ = T y and the T that gives A a unit diagonal. How many
steps they take depends on the ratio of the two parts, and hardly on the model. With probes ξ of random signs,

    zᵀΣ⁻¹z = |Gu|² + δᵀR⁻¹δ,    ∂ log-likelihood = ∂ log det G - (Gu)ᵀ ∂G u - E (G T A⁻¹ξ)ᵀ ∂G T ξ.

All ranks call every method together.
"""

from functools import partial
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
from lifmpi.sites.filters.conditional import conditional_rows
from lifmpi.sites.filters.sparse_factor import SparseFactor, rows_a_group
from lifmpi.sites.store import PackedPatch, Patch, SiteStore

_PROBE_STREAM = 13  # see `seed_bits`


class Slopes(NamedTuple):
    """Of one rank's groups."""

    moments: Moments  # their Fisher information is that of the field with the small part of the noise
    traces: np.ndarray  # (groups, slopes, probes): each probe's part of the gradient


class LatentSystem(PanelSolver, Distributed):
    """One rank's part."""

    def __init__(self, team: Team, store: SiteStore, neighbours: int, seed: int) -> None:
        sites = store.tree.count
        share = Share(team, store.tree.edges, rows_a_group(sites, neighbours))
        self._factor = SparseFactor(share, store, neighbours)
        super().__init__(share, self._factor.height)
        # The probes follow the data's columns, and fill the last panel.
        self._columns = store.own(slice(0)).data.shape[1]
        wanted = int(np.clip(rules.PROBED_VALUES // sites, *rules.PROBES))
        self._probes = wanted + -(self._columns + wanted) % LANES
        self._answers = [aligned(*self.spare.shape) for _ in spans(self._columns + self._probes, LANES)]  # u, A⁻¹ξ
        self._signs, bits = np.empty((len(self.spare), self._probes), np.int8), seed_bits(seed, _PROBE_STREAM)
        for probe in range(self._probes):
            self._signs[: share.count, probe] = self.signs(range(share.count), self._columns + probe, bits)
        self._factor.halo.fill(self._signs)
        self.weights = np.empty((share.count, self._columns))
        self._is_dense = neighbours == sites - 1  # then G is exact with all of the noise

    def weigh(self, store: SiteStore, covariance: Covariance, most_noise: float, has_guess: bool) -> Moments:
        """Find the `weights` Σ⁻¹ [z X] of the store's data. Return their moments, which lack log det A.

        A typical site leaves at most the `most_noise` with the field. With `has_guess`, the solves start from the
        last ones, and keep their estimate of log det A.
        """
        _, data, known, _ = store.own()
        self._split(covariance, known, most_noise)
        count, columns = data.shape
        solved, whitened = np.empty_like(data), data  # which is used up by then
        if not has_guess:
            self._logs_of_probes: list[float] = []
        for run in spans(columns, LANES):
            own, lanes = slice(run.start, run.stop), (slice(count), slice(len(run)))
            self._factor.multiply_twice(self.load(data[:, own]), self.spare)
            self.spare[lanes] *= self._scales[:count, None]
            if has_guess:
                guess, scales = self._answers[run.start // LANES][lanes], self._scales[:count, None]
                np.subtract(data[:, own], guess, out=guess)
                guess /= np.where(scales > 0, scales, np.inf)
            solution = self._solve_panel(run.start, has_guess)
            solved[:, own] = solution.panel[lanes]
            self.weights[:, own] = self._scales[:count, None] * solved[:, own]  # δ, for now
            solution.panel[lanes] = data[:, own] - self.weights[:, own]
            self._factor.multiply(solution.panel, solution.residual)
            self._factor.multiply_transposed(solution.residual, self.spare)
            whitened[:, own] = solution.residual[lanes]
            # Qu and δ / R are equal. This mean of the two cancels the residual, which either alone could magnify.
            self.weights[:, own] *= self._precisions[:, None]
            self.weights[:, own] += self.spare[lanes]
        self.weights *= self._rest[:, None]
        return self._moments(whitened, solved)

    def _moments(self, whitened: np.ndarray, solved: np.ndarray) -> Moments:
        """Given Gu and y. The quadratic form is at its minimum there, so a solve's error is of second order in it."""
        groups, columns = len(self.share.groups), self._columns
        self._grams, self._logs = np.empty((groups, 1, 1, columns, columns)), np.empty((groups, 2))
        for at, run in enumerate(self.share.groups):
            rows = slice(run.start, run.stop)
            roots = np.sqrt(self._rest[rows])
            both = np.vstack([whitened[rows], roots[:, None] * solved[rows]])
            self._grams[at] = both.T @ both
            self._logs[at] = len(run), np.log(self._factor.diagonal[rows] * roots).sum()
        return Moments(self._grams, self._logs, np.zeros((groups, 0, 0)))

    def _split(self, covariance: Covariance, known: np.ndarray, most_noise: float) -> None:
        """Assemble G with the small part of the noise, and A."""
        small = known if self._is_dense else self._small_part(known, most_noise)
        self._factor.assemble(covariance, small)
        self._precisions = self._factor.column_squares(self.spare)
        self._rest = 1 / (1 + (known - small) * self._precisions)  # the diagonal of T R⁻¹ T
        self._scales = self._factor.with_halo(np.sqrt((known - small) * self._rest))

    def _small_part(self, known: np.ndarray, most_noise: float) -> np.ndarray:
        """Return one share of each group's median noise. The same share everywhere keeps the solves short."""
        runs = [known[run.start : run.stop] for run in self.share.groups]
        medians = np.array([np.median(one[one > 0]) if one.any() else 0.0 for one in runs])
        logs = np.concatenate(self.share.team.peers.allgather(np.log(medians[medians > 0])))
        share = min(rules.NOISE_SHARE, most_noise / np.exp(logs.mean())) if logs.size else 0.0
        return np.clip(np.repeat(share * medians, [*map(len, runs)]), rules.LEAST_NOISE_SHARE * known, known)

    def _solve_panel(self, first: int, has_guess: bool = False) -> Solution:
        """Solve for the columns from the `first` on. The spare panel has the right sides of any data among them."""
        count, probes = self.share.count, range(max(self._columns - first, 0), LANES)
        if probes:
            start = first + probes.start - self._columns
            self.spare[:count, probes.start :] = self._signs[:count, start : start + len(probes)]
        # A site that says little can have a huge pseudo-value, which must not relax the tolerance for the others.
        excess = np.clip(self.dot(self.spare, self.spare) * rules.NOISE_SHARE / self.share.edges[-1], 1.0, 1e10)
        times = partial(self._factor.multiply_twice, scales=self._scales, diagonal=self._rest)
        solution = self.solve(times, self.spare, self._answers[first // LANES], rules.RESIDUAL / excess, has_guess)
        if not solution.solved:
            solution.panel[:] = np.nan
        for lane in probes if solution.solved and not has_guess else ():
            nodes, weights = solution.spectrum(lane)
            self._logs_of_probes.append(weights @ np.log(nodes))
        return solution

    def slopes(self, covariance: Covariance) -> Slopes:
        """Return the complete moments of the data that were last weighed, with their derivatives."""
        columns, slopes, groups = self._columns, len(covariance.by), len(self.share.groups)
        for first in range(columns + -columns % LANES, columns + self._probes, LANES):
            self._solve_panel(first)
        for panel in self._answers:
            self._factor.halo.fill(panel)
        found = Moments(
            np.empty((groups, 1 + slopes, 1, columns, columns)),
            np.empty((groups, 2 + slopes)),
            np.empty((groups, slopes, slopes)),
        )
        found.products[:, :1], found.logs[:, :2] = self._grams, self._logs
        found.logs[:, 1] -= self._logs[:, 0] * sum(self._logs_of_probes) / self._probes / 2
        traces = np.empty((groups, slopes, self._probes))

        def differentiate(at: int) -> None:
            places = self._factor.places(at)
            table = np.hstack([one.take(places, axis=0) for one in (*self._answers, self._signs)])
            table[:, columns:] *= self._scales[places, None]
            filtered, found.fisher[at] = self._factor.rows_of(at, covariance, table)
            own, data, *probes = np.split(filtered, np.cumsum([1, columns, self._probes]), axis=1)
            forms = sum(np.einsum("pn,jpn->jp", one[0], other[1:]) for one, other in (probes, probes[::-1])) / 2
            traces[at] = (own[1:] / own[0]).sum(axis=2) - forms
            found.products[at, 1:, 0] = data[0] @ data[1:].transpose(0, 2, 1)
            found.logs[at, 2:] = traces[at].mean(axis=1)

        self.share.team.map_local(differentiate, range(groups if slopes else 0))
        return Slopes(found, traces)


def level_information(
    patch: Patch | PackedPatch, covariance: Covariance, noises: np.ndarray, neighbours: int
) -> tuple[list[float]]:
    """Return what a patch claims to tell about the field's level, if all sites had each of these `noises`."""
    patch = patch.opened()
    nuggets = covariance.nuggets_at(patch.points)
    rows = (conditional_rows(covariance, patch.points, nuggets + one, patch.index, neighbours) for one in noises)
    return ([(patch.weights * one.sum(axis=1) ** 2).sum() for one in rows],)
