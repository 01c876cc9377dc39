"""Conjugate gradients on panels of eight columns, whose rows are spread over the ranks. All of this is collective."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lifmpi.linalg.kernel import Floats, Floats2, kernel
from lifmpi.linalg.lanes import LANES, fma, load, spread, store
from lifmpi.linalg.scratch import aligned
from lifmpi.parallel.halo import Share
from lifmpi.sites.draws import uniforms

_MOST_ITERATIONS = 400  # many times the usual, so that only a singular matrix needs more


@dataclass(frozen=True)
class Solution:
    solved: bool
    panel: np.ndarray
    residual: np.ndarray
    steps: np.ndarray  # (iterations, 8): the α of conjugate gradients, or 0 once a column is finished
    turns: np.ndarray  # their β

    def spectrum(self, lane: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the nodes λ and weights w of Lanczos's rule bᵀ f(A) b / bᵀb ≈ Σ w f(λ), for one right side b."""
        taken = self.steps[:, lane] > 0
        steps, turns = self.steps[taken, lane], self.turns[taken, lane][:-1]
        # The Lanczos matrix is BᵀB. The singular values of this bidiagonal B cannot come out negative.
        factor = np.diag(steps**-0.5) + np.diag(np.sqrt(turns / steps[:-1]), 1)
        _, roots, vectors = np.linalg.svd(factor)
        return roots**2, vectors[:, 0] ** 2


class PanelSolver:
    def __init__(self, share: Share, height: int) -> None:
        self.share = share
        # Allocating these anew for each solution would cost as many page faults as an iteration has loads.
        self.spare, *self._panels = (aligned(max(height, 1), LANES) for _ in range(3))

    def load(self, columns: np.ndarray) -> np.ndarray:
        """Return the spare panel with up to eight columns, and zeros beside them."""
        own = self.spare[: self.share.count]
        own[:, : columns.shape[1]], own[:, columns.shape[1] :] = columns, 0.0
        return self.spare

    def solve(
        self,
        times: Callable[[np.ndarray, np.ndarray], np.ndarray],
        right_side: np.ndarray,
        solution: np.ndarray,
        tolerance: float | np.ndarray,
        has_guess: bool = False,
    ) -> Solution:
        """Solve A x = b to a squared relative residual, where `times(p, out)` multiplies by A and returns pᵀA p.

        The `solution` may begin as a guess, and then has no `spectrum`. The spare panel is used up,
        and the next call overwrites the residual.
        """
        (residual, direction), product = self._panels, self.spare
        first = self.dot(right_side, right_side)
        if has_guess:
            times(solution, direction)
        else:
            self.share.run(_clear, solution, direction)
        squares = self.share.total(_begin, (LANES,), right_side, residual, direction)
        steps: list[np.ndarray] = []
        turns: list[np.ndarray] = []
        while (squares > tolerance * first).any() and len(steps) < _MOST_ITERATIONS:
            curvature, live = times(direction, product), squares > 1e-26 * first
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

    def signs(self, rows: range, probe: int, bits: int) -> np.ndarray:
        """Return some own rows of a probe: random signs, which are the same whenever and wherever they are drawn."""
        offset = probe * int(self.share.edges[-1]) + self.share.start
        return np.copysign(1.0, uniforms(offset + rows.start, offset + rows.stop, bits) - 0.5)


def _clear(start: int, stop: int, *panels: np.ndarray) -> None:
    for panel in panels:
        panel[start:stop] = 0.0


@kernel
def _begin(
    start: int, stop: int, group: int, sums: Floats2, source: Floats2, residual: Floats2, direction: Floats2
) -> None:
    """The `direction` comes in as A times the guess."""
    for first in range(start, stop, group):
        squares = spread(0.0)
        for at in range(first * LANES, min(first + group, stop) * LANES, LANES):
            value = load(source, at) - load(direction, at)
            store(residual, at, value)
            store(direction, at, value)
            squares = fma(value, value, squares)
        store(sums, first // group * LANES, squares)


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
