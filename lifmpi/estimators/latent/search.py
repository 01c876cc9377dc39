"""The likelihood of the values by expectation propagation: its maximum, and its curvature there.

Where the pseudo-data have settled, its gradient in the covariance's parameters is that of their Gaussian likelihood.
The distribution's own parameters follow those in every vector.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from lifmpi.estimators.latent import rules
from lifmpi.estimators.latent.level import level_step, with_level_raised
from lifmpi.estimators.latent.propagation import Neighbourhoods, SweepInputs, SweepSums, sweep
from lifmpi.inference.likelihood import Likelihood, VecchiaPoint
from lifmpi.inference.sandwich import sandwich
from lifmpi.inference.steps import backtracking
from lifmpi.linalg.quadratic import best_in_box, whitening
from lifmpi.model.distributions import distribution_of
from lifmpi.model.parameters import Interval, Parameter, Values
from lifmpi.optimise.fisher_scoring import STEP_SHARES, FisherScoring, ascend
from lifmpi.optimise.objective import Point
from lifmpi.parallel.distributed import PerRank


@dataclass(frozen=True)
class LatentPoint:
    values: dict[str, float]
    likelihood: Likelihood  # of the pseudo-data that have settled here
    gaussian: VecchiaPoint  # that likelihood at the `values`
    sums: SweepSums
    has_settled: bool

    @property
    def objective(self) -> float:
        return self.gaussian.log_likelihood + self.sums.correction

    @property
    def coefficients(self) -> np.ndarray:
        return self.likelihood.problem.store.offset + self.gaussian.coefficients

    @property
    def gradient(self) -> np.ndarray:
        return np.append(self.gaussian.gradient, self.sums.gradient)

    @property
    def curvature(self) -> np.ndarray:
        """What it would be if the pseudo-data stayed as they are."""
        return _side_by_side(self.gaussian.fisher, self.sums.information)


class LatentObjective:
    """Each evaluation starts from the pseudo-data and the coefficients of the one before."""

    def __init__(
        self,
        likelihood: Likelihood,
        groups: PerRank[list[Neighbourhoods]],
        gaussian: VecchiaPoint,
        response: str,
        own_bounds: dict[Parameter, Interval],
        finds_level: bool,
    ) -> None:
        """`own_bounds` are those of the distribution's free parameters. For `finds_level`, see `level.py`."""
        self._likelihood, self._groups, self._gaussian, self._finds_level = likelihood, groups, gaussian, finds_level
        self._response, self._own_bounds, self._share = response, own_bounds, rules.SETTLED_SHARE
        self._least = rules.SETTLED_CHANGE * rules.ROUGH_TOLERANCE
        self._space, self._context = likelihood.problem.space, likelihood.problem.context
        self._parameters = [*(self._space.model.parameters[name] for name in self._space.free), *own_bounds]

    def at(self, values: Values) -> LatentPoint:
        point = self._settled(values)
        self._context.record("latent", point.objective, values)
        return point

    def vector(self, values: Values) -> np.ndarray:
        return np.array([one.to_search(values[one.name]) for one in self._parameters])

    def best_step(self, point: Point, curvature: np.ndarray) -> tuple[np.ndarray, float]:
        step = best_in_box(curvature, point.gradient, *self._step_limits(point.values))
        return step, float(point.gradient @ step - step @ curvature @ step / 2)

    def along(self, point: Point, step: np.ndarray) -> Iterator[dict[str, float]]:
        count = len(self._space.free)
        trials = backtracking(self._likelihood.problem, point, step[:count])
        for share, trial in zip(STEP_SHARES, trials, strict=False):
            yield {**point.values, **trial, **self._own_moved(point.values, share * step[count:])}

    def approach(self, start: Values) -> LatentPoint:
        """Return a point near the maximum."""
        self._scoring = _AlongGradient(self, rules.ROUGH_TOLERANCE)
        return ascend(self._scoring, self.at(start))[0]

    def finish(self, near: LatentPoint, likelihood: Likelihood, tolerance: float) -> tuple[LatentPoint, bool]:
        """Go on from there with a `likelihood` of the same pseudo-data. Return the maximum, and whether it is one."""
        # Pseudo-data that lag behind can hide the last of the gradient.
        self._share, self._scoring.tolerance = rules.SETTLED_SHARE_AT_END, tolerance
        self._least, start = rules.SETTLED_CHANGE * tolerance, replace(near, likelihood=likelihood)
        best, converged = ascend(self._scoring, self._settled(near.values, start))
        return best, converged and best.has_settled

    def covariance(self, best: LatentPoint) -> tuple[np.ndarray, np.ndarray]:
        """Return the covariance of the parameters, and what their uncertainty adds to that of the coefficients.

        The pseudo-data follow the parameters, and so take back a part of their own curvature. Differences measure it.
        """
        curvature, count = best.curvature, len(self._space.free)
        low, high = self._step_limits(best.values)
        inside = np.flatnonzero((low < 0) & (high > 0))
        longest = (rules.LONGEST_OWN_PROBE if self._own_bounds else rules.LONGEST_PROBE) * np.minimum(-low, high)[
            inside
        ]
        falls, shifts = [], []
        whiten, colour = whitening(curvature[np.ix_(inside, inside)])
        lengths = np.minimum(rules.PROBE_ERRORS, 1 / np.abs(whiten.T / longest).max(axis=1, initial=0))
        self._least *= (lengths.min(initial=rules.PROBE_ERRORS) / rules.PROBE_ERRORS) ** 2
        if best.sums.change > self._least and inside.size:  # short differences need pseudo-data that settle further
            best = self._settled(best.values, best)
        for axis, length in zip(whiten.T, lengths, strict=True):
            step = np.zeros(len(low))
            step[inside] = axis * length
            moved = self._space.moved(best.values, step[:count]) | self._own_moved(best.values, step[count:])
            there = self._settled(best.values | moved, best, at=best.values)
            fall = best.gradient - there.gradient + np.append(best.gaussian.fisher @ step[:count], 0 * step[count:])
            falls.append(fall[inside] @ whiten / length)
            shifts.append((there.coefficients - best.coefficients) / length)
        white = np.reshape(falls, (len(inside), len(inside)))
        shares, axes = np.linalg.eigh((white + white.T) / 2)
        root = colour @ axes * np.sqrt(np.maximum(shares, rules.LEAST_INFORMATION_SHARE))
        information = np.diag(np.diag(curvature))
        information[np.ix_(inside, inside)] = root @ root.T
        scatter = _side_by_side(best.gaussian.score_scatter, np.zeros(best.sums.information.shape))
        covariance = sandwich(information, information, scatter)
        slopes = colour @ np.reshape(shifts, (len(inside), len(best.gaussian.coefficients)))
        return covariance, slopes.T @ np.nan_to_num(covariance[np.ix_(inside, inside)], posinf=0) @ slopes

    def _settled(self, values: Values, start: LatentPoint | None = None, at: Values | None = None) -> LatentPoint:
        """Sweep until the change is small. The last Gaussian likelihood may be taken `at` other values."""
        if start:
            self._likelihood, self._gaussian = start.likelihood, start.gaussian
        team, names = self._context.team, self._space.model.names
        of_field, free = {name: values[name] for name in names}, tuple(one.name for one in self._own_bounds)
        covariance, distribution = (
            self._likelihood.problem.covariance(of_field),
            distribution_of(self._response, values),
        )
        least = self._least
        for number in range(rules.MOST_SWEEPS):
            problem = self._likelihood.problem
            inputs = SweepInputs(covariance, self._gaussian.coefficients, distribution, free, not number)
            tree, posterior, sums = team.run(sweep, team, self._groups, problem.store, inputs)
            problem = replace(problem, data=problem.data.with_tree(tree))
            if self._finds_level:
                step, information = level_step(self._likelihood, posterior, covariance)
                problem = with_level_raised(problem, self._gaussian, step)
                sums = sums._replace(change=sums.change + step**2 * information)
            self._likelihood = self._likelihood.with_data_of(problem)
            least = least if number else max(least, self._share * sums.change)
            has_settled = sums.change <= least
            is_last = has_settled or number == rules.MOST_SWEEPS - 1 or not np.isfinite(sums.change)
            where = {name: at[name] for name in names} if at and is_last else of_field
            self._gaussian = self._likelihood.at(where, gradient=is_last and bool(self._space.free))
            if is_last:
                break
        return LatentPoint(dict(values), self._likelihood, self._gaussian, sums, has_settled)

    def _step_limits(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        low, high = map(list, self._space.step_limits(values))
        for one, (least, most) in self._own_bounds.items():
            here = one.to_search(values[one.name])
            low.append(max(one.to_search(least) - here, -one.kind.longest_step))
            high.append(min(one.to_search(most) - here, one.kind.longest_step))
        return np.array(low), np.array(high)

    def _own_moved(self, values: Values, step: np.ndarray) -> dict[str, float]:
        moved = {}
        for (one, ends), change in zip(self._own_bounds.items(), step, strict=True):
            value = one.from_search(one.to_search(values[one.name]) + change)
            moved[one.name] = next(
                (end for end in ends if abs(value - end) <= 1e-12 * end), float(np.clip(value, *ends))
            )
        return moved


class _AlongGradient(FisherScoring[LatentPoint]):
    """With neighbours in place of all sites, the gradient is not exactly the objective's. So it alone judges a step."""

    def has_stalled(self, before: LatentPoint, here: LatentPoint) -> bool:
        return False

    def is_better(self, here: LatentPoint, trial: LatentPoint) -> bool:
        step = self.objective.vector(trial.values) - self.objective.vector(here.values)
        return bool(np.isfinite(trial.objective) and (here.gradient + trial.gradient) @ step > 0)


def _side_by_side(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    both = np.zeros((len(first) + len(second),) * 2)
    both[: len(first), : len(first)], both[len(first) :, len(first) :] = first, second
    return both
