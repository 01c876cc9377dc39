"""The cells and polygons over which block kriging averages, each as weighted points in the fit's coordinates."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

_PANEL = 4  # Gauss–Legendre nodes along a side of a panel
_MOST_PANELS = 16, 6, 2  # along a side of a cell, in one, two and three dimensions


class Points(NamedTuple):
    """The discretisation of m areas into P weighted points each."""

    coords: np.ndarray  # (m, P, d)
    covariates: np.ndarray  # (m, P, p)
    weights: np.ndarray  # (P,), which add up to 1


@dataclass(frozen=True)
class Cells:
    """Parallelograms around the targets, or their like on a line or in space."""

    sides: np.ndarray  # (m, d, d and any time): the vectors along the edges of each
    covariates: np.ndarray | None = None  # (m, s, s, p) in s × s subcells; None if they are constant within a cell
    resolves_subcells: bool = False  # whether each subcell needs points of its own

    @property
    def dim(self) -> int:
        return self.sides.shape[1]

    def points(self, centres: np.ndarray, covariates: np.ndarray, rows: np.ndarray, points_a_side: float) -> Points:
        """Discretise the cells `rows` by composite Gauss–Legendre quadrature, with about `points_a_side` nodes."""
        nodes, weights = np.polynomial.legendre.leggauss(_PANEL)
        panels = int(np.clip(np.ceil(points_a_side / _PANEL), 1, _MOST_PANELS[self.dim - 1]))
        steps = ((np.arange(panels)[:, None] + (nodes + 1) / 2) / panels - 0.5).ravel()
        weights = np.tile(weights, panels)
        if self.resolves_subcells and self.covariates is not None and self.dim == 2:
            count = -(-len(steps) // self.covariates.shape[1]) * self.covariates.shape[1]
            steps, weights = (np.arange(count) + 0.5) / count - 0.5, np.ones(count)
        along = np.indices([len(steps)] * self.dim).reshape(self.dim, -1)
        coords = centres[rows, None]
        for axis, places in enumerate(along):
            coords = coords + steps[places, None] * self.sides[rows, axis, None]
        shares = weights[along].prod(axis=0)
        if self.covariates is None:
            return Points(coords, covariates[rows, None].repeat(len(shares), axis=1), shares / shares.sum())
        overlaps = _overlaps(weights / weights.sum(), self.covariates.shape[1])
        own = np.einsum("jb,mibp->mijp", overlaps, np.einsum("ia,mabp->mibp", overlaps, self.covariates[rows]))
        return Points(coords, own[:, along[0], along[1]], shares / shares.sum())


def _overlaps(weights: np.ndarray, parts: int) -> np.ndarray:
    """Return (nodes, parts): the share of each node's interval, as long as its weight, that lies in each equal part."""
    ends, edges = np.append(0, np.cumsum(weights)), np.linspace(0, 1, parts + 1)
    return np.diff(np.clip(edges, ends[:-1, None], ends[1:, None]), axis=1) / weights[:, None]


@dataclass(frozen=True)
class Shapes:
    """Any areas, each with points of its own."""

    each: list[Points]

    def points(self, centres: np.ndarray, covariates: np.ndarray, rows: np.ndarray, points_a_side: float) -> Points:
        (row,) = rows
        return self.each[row]
