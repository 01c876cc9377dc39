"""The cells and polygons over which block kriging averages, each as weighted points in the fit's coordinates."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

_PANEL = 4  # Gauss's points a side
_MOST_PANELS = 6


class Points(NamedTuple):
    """Of m areas with P points each."""

    coords: np.ndarray  # (m, P, 2)
    covariates: np.ndarray  # (m, P, p)
    weights: np.ndarray  # (P,), which add up to 1


@dataclass(frozen=True)
class Cells:
    """Parallelograms around the targets, whose covariates hold throughout."""

    sides: np.ndarray  # (m, 2, 2): the two vectors along the edges of each

    def points(self, centres: np.ndarray, covariates: np.ndarray, rows: np.ndarray, fineness: float) -> Points:
        """`fineness` is how many points a side the field and the data call for."""
        nodes, weights = np.polynomial.legendre.leggauss(_PANEL)
        panels = int(np.clip(np.ceil(fineness / _PANEL), 1, _MOST_PANELS))
        steps, weights = (
            ((np.arange(panels)[:, None] + (nodes + 1) / 2) / panels - 0.5).ravel(),
            np.tile(weights, panels),
        )
        first, second = self.sides[rows, 0, None], self.sides[rows, 1, None]
        coords = (
            centres[rows, None]
            + steps.repeat(len(steps))[:, None] * first
            + np.tile(steps, len(steps))[:, None] * second
        )
        shares = np.outer(weights, weights).ravel()
        return Points(coords, covariates[rows, None].repeat(len(shares), axis=1), shares / shares.sum())


@dataclass(frozen=True)
class Shapes:
    """Any areas, each with points of its own."""

    each: list[Points]

    def points(self, centres: np.ndarray, covariates: np.ndarray, rows: np.ndarray, fineness: float) -> Points:
        (row,) = rows
        return self.each[row]
