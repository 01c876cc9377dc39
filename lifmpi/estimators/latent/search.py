"""The maximum of the likelihood of the values, and its curvature there."""

import weakref
from collections.abc import Iterator

import numpy as np

from lifmpi.estimators.latent import rules
from lifmpi.estimators.latent.settling import LatentPoint, Settling, side_by_side
from lifmpi.inference.sandwich import sandwich
from lifmpi.inference.steps import backtracking
from lifmpi.linalg.quadratic import best_in_box, whitening
from lifmpi.model.parameters import Interval, Parameter, Values
from lifmpi.optimise.fisher_scoring import STEP_SHARES, FisherScoring, ascend
from lifmpi.optimise.objective import Point
from lifmpi.system.errors import InputError


class LatentObjective:
    """The evaluations of one stage all start from the same pseudo-data, so a resumed fit need not repeat them."""

    def __init__(self, settling: Settling, own_bounds: dict[Parameter, Interval]) -> None:
        """`own_bounds` are those of the distribution's free parameters."""
        self._settling, self._own_bounds, self._space = settling, own_bounds, settling.problem.space
        self._parameters = [*(self._space.model.parameters[name] for name in self._space.free), *own_bounds]
        self._scoring = _AlongGradient(weakref.proxy(self), rules.ROUGH_TOLERANCE)  # a cycle would hold the solver
        self._start: LatentPoint | None = None

    def at(self, values: Values) -> LatentPoint:
        point = self._settling.at(values, self._start, rules.SETTLED_CHANGE * self._scoring.tolerance)
        self._settling.problem.context.record("latent", point.objective, values)
        return point

    def vector(self, values: Values) -> np.ndarray:
        return np.array([one.to_search(values[one.name]) for one in self._parameters])

    def best_step(self, point: Point, curvature: np.ndarray) -> tuple[np.ndarray, float]:
        (low, high), count = self._step_limits(point.values), len(self._space.free)
        own = best_in_box(curvature[count:, count:], point.gradient[count:], low[count:], high[count:])
        if own @ point.gradient[count:] > rules.DISPERSION_FIRST * self._settling.problem.count:
            low[:count] = high[:count] = 0.0
        step = best_in_box(curvature, point.gradient, low, high)
        return step, float(point.gradient @ step - step @ curvature @ step / 2)

    def along(self, point: Point, step: np.ndarray) -> Iterator[dict[str, float]]:
        count = len(self._space.free)
        trials = backtracking(self._settling.problem, point, step[:count])
        for share, trial in zip(STEP_SHARES, trials, strict=False):
            for name in {*self._space.model.variances} & {*self._space.free}:  # a bent step can just miss a bound
                if trial[name] > rules.NEAR_BOUND * (largest := self._space.bounds[name][1]):
                    trial[name] = largest
            yield {**point.values, **trial, **self._own_moved(point.values, share * step[count:])}

    def approach(self, start: Values) -> LatentPoint:
        """Return a point near the maximum."""
        self._start = self.at(start)
        if not np.isfinite([self._start.objective, *self._start.gradient]).all():
            named = ", ".join(f"{one.name}={start[one.name]:.3g}" for one in self._parameters)
            raise InputError(f"the likelihood cannot be evaluated at {named}: give another --start, or --response")
        return ascend(self._scoring, self._start)[0]

    def finish(self, near: LatentPoint, tolerance: float) -> tuple[LatentPoint, bool]:
        """Go on from there. Return the maximum, and whether it is one."""
        self._start, self._scoring.tolerance = near, tolerance
        if near.change > rules.SETTLED_CHANGE * tolerance:  # pseudo-data that lag behind can hide some of the gradient
            self._start = self.at(near.values)
        best, converged = ascend(self._scoring, self._start)
        return best, converged and best.has_settled

    def covariance(self, best: LatentPoint) -> tuple[np.ndarray, np.ndarray]:
        """Return the covariance of the parameters, and what their uncertainty adds to that of the coefficients.

        The pseudo-data follow the parameters, and so take back a part of their own curvature. Differences measure it.
        """
        curvature, count = best.curvature, len(self._space.free)
        low, high = self._step_limits(best.values)
        inside = np.flatnonzero((low < 0) & (high > 0))
        share = rules.LONGEST_OWN_DIFFERENCE if self._own_bounds else rules.LONGEST_DIFFERENCE
        longest, falls, shifts = share * np.minimum(-low, high)[inside], [], []
        whiten, colour = whitening(curvature[np.ix_(inside, inside)])
        lengths = np.minimum(rules.DIFFERENCE_ERRORS, 1 / np.abs(whiten.T / longest).max(axis=1, initial=0))
        least = rules.SETTLED_CHANGE * rules.TOLERANCE * lengths.min(initial=1.0) ** 2 / 4
        if best.change > least and inside.size:  # short differences need pseudo-data that settle further
            best = self._settling.at(best.values, best, least)
        for axis, length in zip(whiten.T, lengths, strict=True):
            step = np.zeros(len(low))
            step[inside] = axis * length
            moved = self._space.moved(best.values, step[:count]) | self._own_moved(best.values, step[count:])
            there = self._settling.at(best.values | moved, best, least)
            falls.append((best.gradient - there.gradient)[inside] @ whiten / length)
            shifts.append((there.gaussian.coefficients - best.gaussian.coefficients) / length)
        white = np.reshape(falls, (len(inside), len(inside)))
        shares, axes = np.linalg.eigh((white + white.T) / 2)
        root = colour @ axes * np.sqrt(np.maximum(shares, rules.LEAST_INFORMATION_SHARE))
        information, none = np.diag(np.diag(curvature)), np.zeros((len(self._own_bounds),) * 2)
        information[np.ix_(inside, inside)] = root @ root.T
        variance = information + side_by_side(best.probe_scatter, none)
        covariance = sandwich(information, variance, side_by_side(best.gaussian.score_scatter, none))
        slopes = colour @ np.reshape(shifts, (len(inside), len(best.gaussian.coefficients)))
        return covariance, slopes.T @ np.nan_to_num(covariance[np.ix_(inside, inside)], posinf=0) @ slopes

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
    """With neighbours and probes, the gradient is not exactly the objective's. So it alone judges a step."""

    def has_stalled(self, before: LatentPoint, here: LatentPoint) -> bool:
        return False

    def is_better(self, here: LatentPoint, trial: LatentPoint) -> bool:
        step = self.objective.vector(trial.values) - self.objective.vector(here.values)
        return bool(np.isfinite(trial.objective) and (here.gradient + trial.gradient) @ step > 0)
