"""Rolling-origin folds for forecasts and hindcasts: the data are cut off at several times, and the rest predicted."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from lifmpi.validation import rules


@dataclass(frozen=True)
class Times:
    of_rows: np.ndarray
    of_targets: np.ndarray

    @property
    def is_forecast(self) -> bool:
        """Whether nearly all targets lie outside the data's period, so that nothing else needs to be tested."""
        is_outside = (self.of_targets > self.of_rows.max()) | (self.of_targets < self.of_rows.min())
        return bool(is_outside.mean() > rules.ONLY_FORECASTS and self.cuts())

    def cuts(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return for each origin the rows' labels, 0 for the hidden ones, and a mask of those within the horizon."""
        return [cut for sign in (1, -1) for cut in _cuts(sign * self.of_rows, sign * self.of_targets)]


def _cuts(times: np.ndarray, targets: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    steps = np.unique(times)
    if len(steps) < 2 or (targets > steps[-1]).mean() <= rules.FORECAST_SHARE:
        return
    horizon, earliest = targets.max() - steps[-1], np.quantile(times, 1 - rules.MOST_CUT_OFF, method="lower")
    origins = np.linspace(max(steps[-1] - horizon, earliest), earliest, rules.FORECAST_ORIGINS)
    for at in np.unique(np.minimum(steps.searchsorted(origins, "right"), len(steps) - 1)):
        yield (times < steps[at]).astype(np.int16), times <= max(steps[at - 1] + 1.01 * horizon, steps[at])
