"""The statistics of a series at every candidate, under one covariance."""

import numpy as np

from lifmpi.changepoints.exponentials import Exponentials, approximate
from lifmpi.changepoints.semiseparable import solve, whiten
from lifmpi.changepoints.series import Series
from lifmpi.changepoints.statistics import Statistics, cusums, likelihood_ratios
from lifmpi.model.parameters import Values
from lifmpi.model.specification import Model
from lifmpi.system import progress
from lifmpi.system.errors import InputError

_MOST_ROUNDING = 1e-5  # of one step; over many, errors grow to some hundred times this
_PROBE = 4096  # points that show most trouble with rounding before the whole series is spent on it


class Scan:
    """`values` are the parameters as used: the nugget is raised if the series is too smooth for double precision."""

    def __init__(self, model: Model, values: Values, series: Series, candidates: np.ndarray, mean: str) -> None:
        progress.step(f"scanning {len(series):,} points", 0.7)
        self._series, self._candidates, self._sd = series, candidates, float(np.sqrt(model.sill(values)))
        self._centre = float(np.median(series.values)) if mean == "constant" else 0.0
        if max(np.abs(series.values - self._centre).max(), np.sqrt(values[model.nugget])) > 1e60 * self._sd:
            raise InputError(f"a variance of {model.sill(values):g} is out of all proportion to the data and nugget")
        self._scaled = (series.values[None] - self._centre) / self._sd
        self.values = dict(values)
        while True:
            self._terms = approximate(model, self.values, series.times)
            if self._seems_resolved(self._terms):
                found, deviance, rounding = likelihood_ratios(self._terms, series.times, self._scaled, candidates, mean)
                if rounding <= _MOST_ROUNDING:
                    break
            self.values[model.nugget] = max(10 * self.values[model.nugget], 1e-13 * model.sill(values))
        self.added_nugget = self.values[model.nugget] > values[model.nugget]
        self.ratios = self._in_data_units(found)
        # -2 log-likelihood without a change, less a constant, and then with the best change
        self.deviance = float(deviance[0] + len(series) * np.log(model.sill(values)))
        self.deviance_with_change = self.deviance - float(self.ratios.statistics.max())

    def cusums(self) -> Statistics:
        return self._in_data_units(cusums(self._terms, self._series.times, self._scaled, self._candidates))

    def innovations(self) -> np.ndarray:
        """Return what is standard white noise if the series has this covariance and the most likely change."""
        best = self.ratios.best
        mean = np.full(len(self._series), self.ratios.levels[best] - self._centre)
        mean[self._candidates[best] :] += self.ratios.shifts[best]
        return whiten(self._terms, self._series.times, self._scaled - mean / self._sd)[0]

    def _seems_resolved(self, terms: Exponentials) -> bool:
        """A quick check that the sum of exponentials and the recursion are accurate enough for this nugget."""
        times = self._series.times
        if terms.noise > terms.diagonal - 1:
            return False
        return len(times) <= 4 * _PROBE or solve(terms, times[:_PROBE], np.empty((0, _PROBE))).rounding < _MOST_ROUNDING

    def _in_data_units(self, found: Statistics) -> Statistics:
        return Statistics(found.statistics[0], self._sd * found.shifts[0], self._centre + self._sd * found.levels[0])
