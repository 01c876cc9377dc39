"""The tests when the covariance is estimated from the very series that may hold a change.

Fitted without a step, a covariance takes a true change for a long range and hides it. Fitted around a step, it takes
a drift for a change and makes that look certain. So each hypothesis gets its own, and their likelihoods are compared.
"""

from dataclasses import replace

import numpy as np

from lifmpi.changepoints import rules
from lifmpi.changepoints.fitting import Fitter
from lifmpi.changepoints.scan import Scan
from lifmpi.changepoints.series import Series
from lifmpi.changepoints.statistics import Statistics


def likely_covariances(fitter: Fitter, series: Series, candidates: np.ndarray) -> tuple[Scan, Scan]:
    """Return the most likely covariance that was found without a change, and the most likely with one."""

    def scan(change: int | None, run_length: int) -> Scan:
        return Scan(fitter.model, fitter.fit(series, change, run_length), series, candidates, fitter.mean)

    nulls = {length: scan(None, length) for length in dict.fromkeys((1, fitter.run_length(series)))}
    length = min(nulls, key=lambda length: nulls[length].deviance)
    scans, latest = list(nulls.values()), nulls[length]
    tried: list[int] = []
    for _ in range(rules.MOST_REFITS):
        index = int(candidates[latest.ratios.best])
        if any(abs(index - other) <= len(series) // rules.SAME_CHANGE for other in tried) or series.is_step_at(index):
            break
        tried.append(index)
        scans.append(latest := scan(index, length))
    return min(scans, key=lambda one: one.deviance), min(scans, key=lambda one: one.deviance_with_change)


def compare(null: Scan, changed: Scan, test: str, threshold: float) -> tuple[Scan, Statistics]:
    """Return the scan whose covariance measures the shift, and the statistics. The two scans may be the same."""
    ratios = np.maximum(changed.ratios.statistics - (changed.deviance - null.deviance), null.ratios.statistics)
    if test == "glrt":
        return changed, replace(changed.ratios, statistics=ratios)
    used = changed if ratios.max() >= threshold else null
    return used, used.cusums()
