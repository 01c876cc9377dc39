"""The warnings that say when a detected change, or the stated false alarm rate, cannot be trusted."""

import numpy as np

from lifmpi.changepoints import rules


def innovation_warnings(innovations: np.ndarray, times: np.ndarray) -> list[str]:
    """Check that what is left after the change is standard white noise."""
    count, warnings = len(innovations), []
    mean_square = float(np.mean(innovations**2))
    if mean_square > rules.EXCESS_VARIANCE + 5 * np.sqrt(2 / count):
        warnings.append(
            f"the series has {mean_square:.3g} times the variance that the covariance allows, so the false alarm "
            "rate does not hold: check --fix and --burn-in, or leave them out"
        )
    scaled = innovations / np.sqrt(max(mean_square, 1.0))
    parts = np.array_split(scaled, min(rules.BATCHES, count))
    if sum(part.sum() ** 2 / len(part) for part in parts) > rules.DRIFT:
        warnings.append(
            "the series drifts more than one change and the covariance explain, so the false alarm rate does not "
            "hold: look for a trend, a cycle or further changes (--plot)"
        )
    worst = int(np.abs(scaled).argmax())
    if abs(scaled[worst]) > np.sqrt(2 * np.log(rules.OUTLIER_ODDS * count)):
        warnings.append(
            f"the point at {times[worst]:.10g} lies {abs(scaled[worst]):.3g} standard deviations from its forecast. "
            "That is a second change or an outlier, and outliers can pass for changes: check it (--plot)"
        )
    return warnings


def burn_in_warnings(burn_in: int, free: int, candidates: int, threshold: float, false_alarm: float) -> list[str]:
    """With its variance estimated, the statistic has Student's tails, which the threshold does not allow for."""
    from scipy.special import stdtr

    degrees = burn_in - 1 - free
    rate = 2 * candidates * stdtr(degrees, -np.sqrt(threshold * degrees / burn_in))
    if rate <= false_alarm:
        return []
    return [
        f"a burn-in of {burn_in:,} points is short for a series of this length, and false alarms may exceed "
        f"{false_alarm:g}: lengthen it, or leave it out to use the whole series"
    ]
