"""The statistics of the tests at every candidate, for one covariance (Keshavarz's thesis, chapter 4).

The series are rows, in units of the field's standard deviation.
"""

from dataclasses import dataclass

import numpy as np

from lifmpi.changepoints.exponentials import Exponentials
from lifmpi.changepoints.semiseparable import solve, sums_from, sums_of_earlier


@dataclass(frozen=True)
class Statistics:
    """The last axis runs over the candidates. For several series, each has a row."""

    statistics: np.ndarray
    shifts: np.ndarray
    levels: np.ndarray  # the mean before the change

    @property
    def best(self) -> int:
        """The position of one series' best candidate."""
        return int(self.statistics.argmax())


def threshold(candidates: int, false_alarm: float) -> float:
    """Return (4.13), 1 + 2 (x + √x) at x = log(candidates / false_alarm), whose δ is twice the false alarm rate.

    A χ² variable of one degree exceeds it with a probability below exp(-x).
    """
    x = np.log(candidates) - np.log(false_alarm)
    return float(1 + 2 * (x + np.sqrt(x)))


def likelihood_ratios(
    terms: Exponentials, times: np.ndarray, series: np.ndarray, candidates: np.ndarray, mean: str
) -> tuple[Statistics, np.ndarray, float]:
    """Return (ζᵀΣ⁻¹y)² / ζᵀΣ⁻¹ζ; log|Σ| + yᵀΣ⁻¹y without a change; and about the relative rounding error.

    With the mean "zero", ζ steps from -1 to 1 (4.6). With "constant", ζ and y lose their generalised
    least-squares means (4.21).
    """
    result = solve(terms, times, np.vstack([np.ones(len(times)), series]))
    if result.rounding == np.inf:
        return Statistics(series, series, series), np.full(len(series), np.nan), np.inf
    sums = sums_from(result.solved)
    ones, rest = result.whitened[0], result.whitened[1:]
    total, cross, squares = (ones**2).sum(), sums[0, candidates], result.step_squares[candidates]
    # The step from 0 to 1 becomes ζ, or half of it, when `share` is taken off.
    share = cross / total if mean == "constant" else 0.5
    level = sums[1:, :1] / total if mean == "constant" else np.zeros((len(series), 1))
    products = sums[1:, candidates] - share * sums[1:, :1]
    shifts = products / (squares - share * (2 * cross - share * total))
    deviance = result.log_determinant + ((rest - level * ones) ** 2).sum(axis=1)
    return Statistics(products * shifts, shifts, level - share * shifts), deviance, result.rounding


def cusums(terms: Exponentials, times: np.ndarray, series: np.ndarray, candidates: np.ndarray) -> Statistics:
    """Return U² / max var(U), for U = √(t (n - t) / n) (mean of the last n - t points - mean of the first t) (4.2).

    The thesis divides by bounds on that variance: n in a fixed domain, and the spectrum at 0 in a growing one.
    """
    count, share = len(times), candidates / len(times)
    sums = np.cumsum(series, axis=1)
    before = sums[:, candidates - 1] / candidates
    shifts = (sums[:, -1:] - sums[:, candidates - 1]) / (count - candidates) - before
    earlier, later = sums_of_earlier(terms, times), sums_of_earlier(terms, -times[::-1])[::-1]
    within, with_all = np.cumsum(terms.diagonal + 2 * earlier), np.cumsum(terms.diagonal + earlier + later)
    weights = count * share * (1 - share)
    variances = (within[candidates - 1] - share * (2 * with_all[candidates - 1] - share * within[-1])) / weights
    return Statistics(weights * shifts**2 / variances.max(), shifts, before)
