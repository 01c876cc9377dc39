"""Where targets lie after the data's last time, or before their first, the data are cut off as far from their end."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

_ORIGINS = 30  # times at which the data are cut off
_FURTHEST = 0.6  # of the rows, which a cut hides at most
_SOME, _NEARLY_ALL = 0.1, 0.9  # of the targets


@dataclass(frozen=True)
class Times:
    of_rows: np.ndarray
    of_targets: np.ndarray

    @property
    def is_forecast(self) -> bool:
        """Whether nothing else needs to be tested."""
        is_outside = (self.of_targets > self.of_rows.max()) | (self.of_targets < self.of_rows.min())
        return bool(is_outside.mean() > _NEARLY_ALL and self.cuts())

    def cuts(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return labels that are 0 for the hidden rows, and a mask of those that lie no further on than the targets."""
        return [cut for sign in (1, -1) for cut in _cuts(sign * self.of_rows, sign * self.of_targets)]


def _cuts(times: np.ndarray, targets: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    steps = np.unique(times)
    if (targets > steps[-1]).mean() <= _SOME:
        return
    horizon, earliest = targets.max() - steps[-1], np.quantile(times, 1 - _FURTHEST, method="lower")
    origins = np.linspace(max(steps[-1] - horizon, earliest), earliest, _ORIGINS)
    for at in np.unique(np.minimum(steps.searchsorted(origins, "right"), len(steps) - 1)) if len(steps) > 1 else ():
        yield (times < steps[at]).astype(np.int16), times <= max(steps[at - 1] + 1.01 * horizon, steps[at])
