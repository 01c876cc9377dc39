"""The tests when the covariance is estimated from the very series that may hold a change.

Fitted without a step, a covariance takes a true change for a long range and hides it. Fitted around a step, it takes
a drift for a change and makes that look certain. So each hypothesis gets its own, and their likelihoods are compared.
"""

from dataclasses import replace

import numpy as np

from lifmpi.changepoints.fitting import Fitter
from lifmpi.changepoints.scan import Curve, Trial
from lifmpi.changepoints.series import Series

_MOST_REFITS = 3


def likely_covariances(fitter: Fitter, series: Series, candidates: np.ndarray) -> tuple[Trial, Trial]:
    """Return the most likely covariance that was found without a change, and the most likely with one."""

    def trial(change: int | None, run_length: int) -> Trial:
        return Trial(fitter.model, fitter.fit(series, change, run_length), series, candidates, fitter.mean)

    nulls = {length: trial(None, length) for length in dict.fromkeys((1, fitter.run_length(series)))}
    length = min(nulls, key=lambda length: nulls[length].deviance)
    trials, latest = list(nulls.values()), nulls[length]
    tried: list[int] = []
    for _ in range(_MOST_REFITS):
        index = int(candidates[latest.ratios.best])
        # Moving a few points across the step makes no difference to the covariance of a long series.
        if any(abs(index - other) <= len(series) // 1000 for other in tried) or series.is_step_at(index):
            break
        tried.append(index)
        trials.append(latest := trial(index, length))
    return min(trials, key=lambda one: one.deviance), min(trials, key=lambda one: one.deviance_with_change)


def compare(null: Trial, changed: Trial, test: str, threshold: float) -> tuple[Trial, Curve]:
    """Return the covariance that measures the shift, and the statistics. The two trials may be one."""
    ratios = np.maximum(changed.ratios.statistics - (changed.deviance - null.deviance), null.ratios.statistics)
    if test == "glrt":
        return changed, replace(changed.ratios, statistics=ratios)
    used = changed if ratios.max() >= threshold else null
    return used, used.cusums()
