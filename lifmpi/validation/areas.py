"""The parts of the area in which held-out values are scored apart: bands along the second coordinate, cut across."""

from typing import NamedTuple

import numpy as np

from lifmpi.validation import rules
from lifmpi.validation.folds.cross_validation import CrossValidation


class AreaPart(NamedTuple):
    rows: np.ndarray  # a mask of the held-out rows
    low: np.ndarray  # the corners of the box around them, in the first two coordinates
    high: np.ndarray


def area_parts(cv: CrossValidation, is_tested: np.ndarray) -> list[AreaPart]:
    """Return up to nine parts of about equal weight, so that each has a like share of the targets."""
    observations, rows = cv.excerpt.observations, is_tested.sum(axis=1) > 0
    geometry, weights = observations.geometry, cv.weights * is_tested.sum(axis=1)
    coords = geometry.unwrap(observations.coords[cv.rows, : min(geometry.dim, 2)])
    wanted = (len(np.unique(cv.rows[rows])) / rules.VALUES_A_PART) ** (1 / coords.shape[1])
    count, parts = int(np.clip(wanted, 1, rules.PARTS_A_SIDE)), [rows]
    for column in coords.T[::-1]:
        parts = [own for among in parts for own in _cut(column, weights, among, count)]
    return [AreaPart(among, coords[among].min(axis=0), coords[among].max(axis=0)) for among in parts]


def _cut(column: np.ndarray, weights: np.ndarray, among: np.ndarray, count: int) -> list[np.ndarray]:
    edges = np.quantile(column[among], np.arange(1, count) / count, weights=weights[among], method="inverted_cdf")
    numbers = edges.searchsorted(column)
    return [own for number in range(count) if (own := among & (numbers == number)).any()]


def spans_in_words(low: np.ndarray, high: np.ndarray) -> list[str]:
    """Return "from to" for each coordinate, with the digits that tell its two ends apart."""

    def span(*ends: float) -> str:
        width = ends[1] - ends[0]
        places = 2 - int(np.floor(np.log10(width))) if width else 6
        return " to ".join(f"{round(float(end), places) + 0.0:.10g}" for end in ends)

    return [span(*ends) for ends in zip(low, high, strict=True)]
