"""Conjugate gradients on A = G Γ Gᵀ, with the rows spread over the ranks."""

from dataclasses import dataclass

import numpy as np

from lifmpi.estimators.krylov.operators import Preconditioner, TaperedMatrix, Traces
from lifmpi.estimators.krylov.taper import require_taper_memory
from lifmpi.linalg.kernel import Floats, Floats2, kernel
from lifmpi.linalg.lanes import LANES, fma, load, spread, store
from lifmpi.linalg.scratch import aligned
from lifmpi.model.covariance import Covariance
from lifmpi.parallel.halo import Share, balanced_edges
from lifmpi.parallel.registry import Distributed
from lifmpi.parallel.team import Team
from lifmpi.sites.store import SiteStore
from lifmpi.sites.tree import group_size

NEIGHBOURS = 20  # in a row of G
_MOST_ITERATIONS = 400  # many times the usual, so that only a singular matrix needs more


@dataclass(frozen=True)
class Solution:
    solved: bool
    panel: np.ndarray
    residual: np.ndarray
    steps: np.ndarray  # (iterations, 8): the α of conjugate gradients, or 0 once a column is finished
    turns: np.ndarray  # their β


class System(Distributed):
    """One rank's part. All ranks call every method together."""

    def __init__(self, share: Share, store: SiteStore, taper: float) -> None:
        self.share, self.sites = share, store.tree.count
        self.data = store.own(slice(share.start, share.stop))[1]
        self.preconditioner = Preconditioner(share, store, min(NEIGHBOURS, self.sites - 1))
        self.matrix = TaperedMatrix(share, store, taper)
        height = max(self.matrix.height, self.preconditioner.height)
        # Allocating these anew for each solution would cost as many page faults as an iteration has loads.
        self.right_side, self.spare, self.other_spare, *self._panels = (aligned(height, LANES) for _ in range(6))

    def assemble(self, covariance: Covariance) -> Traces:
        self.matrix.assemble(covariance)
        return self.preconditioner.assemble(covariance)

    def load(self, columns: np.ndarray) -> np.ndarray:
        """Return a spare panel that holds up to eight columns, and zeros beside them."""
        own = self.spare[: self.share.count]
        own[:, : columns.shape[1]], own[:, columns.shape[1] :] = columns, 0.0
        return self.spare

    def solve(self, tolerance: float) -> Solution:
        """Solve A x = `right_side`, to a squared relative residual. The next call overwrites the result."""
        (solution, residual, direction), product = self._panels, self.spare
        self.share.run(_begin, self.right_side, solution, residual, direction)
        first = squares = self.dot(residual, residual)
        steps: list[np.ndarray] = []
        turns: list[np.ndarray] = []
        while (squares > tolerance * first).any() and len(steps) < _MOST_ITERATIONS:
            self.preconditioner.multiply_transposed(direction, product)
            self.matrix.multiply(product, self.other_spare)
            self.preconditioner.multiply(self.other_spare, product)
            curvature, live = self.dot(direction, product), squares > 1e-26 * first
            if not (curvature[live] > 0).all():
                break
            steps.append(np.divide(squares, curvature, out=np.zeros(LANES), where=live))
            remaining = self.share.total(_descend, (LANES,), steps[-1], product, residual)
            turns.append(np.divide(remaining, squares, out=np.zeros(LANES), where=live))
            self.share.run(_advance, steps[-1], turns[-1], residual, direction, solution)
            squares = remaining
        solved = bool(np.isfinite(first).all() and (squares <= tolerance * first).all())
        return Solution(solved, solution, residual, np.reshape(steps, (-1, LANES)), np.reshape(turns, (-1, LANES)))

    def dot(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Return the inner product of each column of one panel with the same column of another."""
        return self.share.total(_dot, (LANES,), left, right)

    def gram(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Return leftᵀ right, for any numbers of columns."""
        left, right = np.ascontiguousarray(left), np.ascontiguousarray(right)
        return self.share.total(_gram, (left.shape[1], right.shape[1]), left, right)


def distribute(team: Team, store: SiteStore, taper: float) -> System:
    """On the master: have every rank build its part of the system."""
    count, group = store.tree.count, group_size(store.tree.count)
    entries = require_taper_memory(team, store, taper, group, NEIGHBOURS)
    edges = balanced_edges(entries + 8 * NEIGHBOURS * group, group, count, team.size)
    return team.run(_build, team, store, taper, edges, group)


def _build(team: Team, store: SiteStore, taper: float, edges: np.ndarray, group: int) -> System:
    return System(Share(team, edges, group), store, taper)


def _gram(start: int, stop: int, group: int, sums: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
    for at in range(start, stop, group):
        rows = slice(at, min(at + group, stop))
        sums[at // group] = np.einsum("na,nb->ab", left[rows], right[rows])


@kernel
def _begin(start: int, stop: int, source: Floats2, solution: Floats2, residual: Floats2, direction: Floats2) -> None:
    for at in range(start * LANES, stop * LANES, LANES):
        store(solution, at, spread(0.0))
        store(residual, at, load(source, at))
        store(direction, at, load(source, at))


@kernel
def _dot(start: int, stop: int, group: int, sums: Floats2, left: Floats2, right: Floats2) -> None:
    for first in range(start, stop, group):
        value = spread(0.0)
        for at in range(first * LANES, min(first + group, stop) * LANES, LANES):
            value = fma(load(left, at), load(right, at), value)
        store(sums, first // group * LANES, value)


@kernel
def _descend(
    start: int, stop: int, group: int, sums: Floats2, step: Floats, product: Floats2, residual: Floats2
) -> None:
    back = 0.0 - load(step, 0)
    for first in range(start, stop, group):
        squares = spread(0.0)
        for at in range(first * LANES, min(first + group, stop) * LANES, LANES):
            value = fma(back, load(product, at), load(residual, at))
            store(residual, at, value)
            squares = fma(value, value, squares)
        store(sums, first // group * LANES, squares)


@kernel
def _advance(
    start: int, stop: int, step: Floats, turn: Floats, residual: Floats2, direction: Floats2, solution: Floats2
) -> None:
    for at in range(start * LANES, stop * LANES, LANES):
        store(solution, at, fma(load(step, 0), load(direction, at), load(solution, at)))
        store(direction, at, fma(load(turn, 0), load(direction, at), load(residual, at)))
