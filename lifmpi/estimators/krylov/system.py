"""The system A = G Γ Gᵀ, with the rows spread over the ranks. The `SparseFactor` G brings it near the identity."""

import numpy as np

from lifmpi.estimators.krylov.operators import TaperedMatrix
from lifmpi.estimators.krylov.taper import require_taper_memory
from lifmpi.inference.panel_solver import PanelSolver, Solution
from lifmpi.linalg.scratch import aligned
from lifmpi.model.covariance import Covariance
from lifmpi.parallel.halo import Share, balanced_edges
from lifmpi.parallel.registry import Distributed
from lifmpi.parallel.team import Team
from lifmpi.sites.filters.sparse_factor import SparseFactor, Traces, rows_a_group
from lifmpi.sites.store import SiteStore
from lifmpi.sites.tree import group_size

NEIGHBOURS = 20  # in a row of G


class System(PanelSolver, Distributed):
    """One rank's part. All ranks call every method together."""

    def __init__(self, share: Share, store: SiteStore, taper: float) -> None:
        self.sites = store.tree.count
        _, self.data, self._known, _ = store.own(slice(share.start, share.stop))
        self.preconditioner = SparseFactor(share, store, min(NEIGHBOURS, self.sites - 1))
        self.matrix = TaperedMatrix(share, store, taper)
        super().__init__(share, max(self.matrix.height, self.preconditioner.height))
        self.right_side, self.other_spare, self._solution = (aligned(*self.spare.shape) for _ in range(3))

    def assemble(self, covariance: Covariance) -> Traces:
        self.matrix.assemble(covariance)
        return self.preconditioner.assemble(covariance, self._known)

    def solution(self, tolerance: float) -> Solution:
        """Solve A x = `right_side`. The next call overwrites the result."""
        return self.solve(self._times, self.right_side, self._solution, tolerance)

    def _times(self, panel: np.ndarray, out: np.ndarray) -> np.ndarray:
        self.preconditioner.multiply_transposed(panel, out)
        self.matrix.multiply(out, self.other_spare)
        self.preconditioner.multiply(self.other_spare, out)
        return self.dot(panel, out)

    def gram(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Return leftᵀ right, for any numbers of columns."""
        left, right = np.ascontiguousarray(left), np.ascontiguousarray(right)
        return self.share.total(_gram, (left.shape[1], right.shape[1]), left, right)


def distribute(team: Team, store: SiteStore, taper: float) -> System:
    """On the master: have every rank build its part of the system."""
    count, group = store.tree.count, group_size(store.tree.count)
    entries = require_taper_memory(team, store, taper, group, NEIGHBOURS)
    edges = balanced_edges(entries + 8 * NEIGHBOURS * group, group, count, team.size)
    return team.run(_build, team, store, taper, edges, rows_a_group(count, NEIGHBOURS))


def _build(team: Team, store: SiteStore, taper: float, edges: np.ndarray, group: int) -> System:
    return System(Share(team, edges, group), store, taper)


def _gram(start: int, stop: int, group: int, sums: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
    for at in range(start, stop, group):
        rows = slice(at, min(at + group, stop))
        sums[at // group] = np.einsum("na,nb->ab", left[rows], right[rows])
