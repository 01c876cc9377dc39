"""The covariance of a series, where it is not given."""

from dataclasses import replace

import numpy as np

from lifmpi.changepoints.series import Series
from lifmpi.data.observations import Observations
from lifmpi.data.rows import all_rows, scatter_observations
from lifmpi.inference.context import Context
from lifmpi.inference.pilot import fit_pilot
from lifmpi.inference.preparation import prepare_problem
from lifmpi.inference.problem import Problem, Restrictions
from lifmpi.model.constraints import Constraints
from lifmpi.model.parameters import Values
from lifmpi.model.specification import Model
from lifmpi.parallel.team import Team, master_only
from lifmpi.system.errors import InputError
from lifmpi.system.fit_warnings import FitWarning

_LEAST_RUNS = 100


class Fitter:
    """Estimates come from the pilot of `fit`: a test needs them to a few per cent, at a cost that is bounded."""

    def __init__(self, team: Team, model: Model, fix: Values, mean: str, seed: int) -> None:
        self.model, self.fix, self.mean = model, dict(fix), mean
        self._team, self._seed = team, seed

    @property
    def free(self) -> list[str]:
        return [name for name in self.model.names if name not in self.fix]

    def settle_repeats(self, observations: Observations) -> tuple[Observations, list[FitWarning]]:
        """Keep, merge or refuse repeated coordinates as `fit` does. Return the data to use, and the warnings."""
        problem = self._problem(observations)
        return self._team.run(all_rows, problem.data.observations, self._team.peers), list(problem.warnings)

    def run_length(self, series: Series) -> int:
        """Return over how many points to average before a field shows above the noise.

        The pilot looks at a few neighbours. In a long, noisy series it misses a faint drift, which then passes for
        a change.
        """
        length, values = 1, series.values
        while (
            self.fix.get(self.model.nugget) != 0 and self.free != [self.model.nugget] and len(values) >= 4 * _LEAST_RUNS
        ):
            if np.mean((values[8:] - values[:-8]) ** 2) > 1.5 * np.mean(np.diff(values) ** 2):
                break
            length, values = 4 * length, _averages(values, 4)
        return length

    def fit(self, series: Series, change: int | None = None, run_length: int = 1) -> dict[str, float]:
        """Estimate with a step at the index `change`, or with none, from averages over runs of points."""
        step = np.where(np.arange(len(series)) < (change or 0), -1.0, 1.0)
        if run_length == 1:
            return self._maximise(series, None if change is None else step)
        differences = np.diff(series.values)[np.diff(step) == 0]
        nugget = self.fix.get(self.model.nugget, float(np.mean(differences**2)) / 2)
        coarse = Fitter(
            self._team, self.model, self.fix | {self.model.nugget: nugget / run_length}, self.mean, self._seed
        )
        runs = Series(_averages(series.times, run_length), _averages(series.values, run_length))
        return coarse._maximise(runs, None if change is None else _averages(step, run_length)) | {
            self.model.nugget: nugget
        }

    def for_burn_in(self, series: Series, burn_in: int) -> "Fitter":
        """Return the fitter of the thesis's section 4.4.

        A short stretch cannot show a long range, or a field beneath noise, and missing either gives false alarms.
        So by default the range is the longest that matters, and there is no nugget. But between points that are
        unusually close, noise would look like a jump: such a series keeps its nugget.
        """
        cautious = {self.model.ranges[0]: float(series.times[-1] - series.times[0])}
        if np.diff(series.times).min() > series.spacing / 2:
            cautious[self.model.nugget] = 0.0
        # Even about a known zero, the level before a change is unknown.
        fitter = Fitter(self._team, self.model, cautious | self.fix, "constant", self._seed)
        if not fitter.free:
            raise InputError("--fix leaves nothing for a burn-in to estimate: free the variance, or leave it out")
        if not np.ptp(series.values[:burn_in]):
            raise InputError(f"the burn-in is constant, {series.values[0]:g} at all {burn_in:,} points: lengthen it")
        return fitter

    def _maximise(self, series: Series, step: np.ndarray | None) -> dict[str, float]:
        steps, names = (np.empty((len(series), 0)), ()) if step is None else (step[:, None], ("step",))
        observations = Observations(series.times[:, None], series.values[:, None], steps, None, ("t",), ("y",), names)
        return fit_pilot(self._problem(observations)).values

    def _problem(self, observations: Observations) -> Problem:
        constraints = Constraints(self.fix, {}, {})
        observations = self._team.run(scatter_observations, master_only(observations), self._team.peers)
        problem = prepare_problem(Context(self._team, self._seed), observations, self.model, constraints, self.mean)
        # Restrictions serve maps. Here a variance that is held down would raise false alarms.
        return replace(problem, restrictions=Restrictions(are_allowed=False))


def _averages(values: np.ndarray, length: int) -> np.ndarray:
    return values[: len(values) // length * length].reshape(-1, length).mean(axis=1)
