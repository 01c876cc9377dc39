"""A series in order, and the places where it may change."""

from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np

from lifmpi.changepoints import rules
from lifmpi.data.observations import Observations
from lifmpi.data.times.units import DATES
from lifmpi.system.errors import InputError, check_number


@dataclass(frozen=True)
class Series:
    times: np.ndarray
    values: np.ndarray
    time_name: str = ""
    value_name: str = ""
    is_dated: bool = False  # whether the times are days since 1970

    @classmethod
    def of(cls, observations: Observations) -> "Series":
        times, values = observations.coords[:, 0], observations.values[:, 0]
        # Repeats go by value, so that the order of the rows never matters.
        order = np.arange(len(times)) if (np.diff(times) > 0).all() else np.lexsort((values, times))
        names = observations.coord_names[0], observations.value_names[0]
        return cls(times[order], values[order], *names, observations.time_units == (DATES,))

    def in_words(self, time: float) -> str:
        if not self.is_dated:
            return f"{self.time_name} {time:.10g}".lstrip()
        moment = datetime(1970, 1, 1) + timedelta(milliseconds=round(time * 86_400_000))
        return moment.isoformat(" ", "milliseconds").removesuffix(".000").removesuffix(" 00:00:00")

    def __len__(self) -> int:
        return len(self.times)

    @property
    def distinct(self) -> int:
        return 1 + int(np.count_nonzero(np.diff(self.times)))

    @property
    def spacing(self) -> float:
        gaps = np.diff(self.times)
        return float(np.median(gaps[gaps > 0]))

    def is_step_at(self, index: int) -> bool:
        """Say whether the values are constant on either side, to rounding, which leaves no covariance to fit."""
        return bool(max(map(np.ptp, np.split(self.values, [index]))) <= 1e-12 * np.abs(self.values).max())

    def candidates(self, burn_in: int) -> np.ndarray:
        """Return the points that may be the first after a change. None lies between repeats."""
        first, stop = max(-(-len(self) // rules.TRIMMING), burn_in), len(self) - len(self) // rules.TRIMMING
        found = np.arange(first, stop)
        found = found[self.times[found] > self.times[found - 1]]
        if not found.size:
            cause = "shorten the burn-in" if burn_in else "all its other points share one coordinate"
            raise InputError(f"no place is left for a change, since a tenth at either end is not searched: {cause}")
        return found

    def burn_in(self, given: float | None) -> int:
        """Return the points of a burn-in that is given as a count or as a share; 0 for none."""
        check_number("burn_in", given, allow_zero=False)
        if given is None:
            return 0
        if given >= 1 and given != int(given):
            raise InputError(f"burn_in must be a whole number of points, or a share below 1, not {given:g}")
        count = int(given) if given >= 1 else round(given * len(self))
        if count >= len(self):
            raise InputError(f"a burn-in of {given:g} points leaves none of the {len(self):,} to test: shorten it")
        if len(np.unique(self.times[:count])) < rules.FEWEST_POINTS:
            raise InputError(
                f"a burn-in of {count} points is too short to estimate a covariance: give at least "
                f"{rules.FEWEST_POINTS} at different coordinates, or leave it out to use the whole series"
            )
        return count
