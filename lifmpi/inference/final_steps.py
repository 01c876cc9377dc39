"""The last steps to the top of the likelihood, in as few passes over the data as will do."""

import numpy as np

from lifmpi.inference.likelihood import Evaluation, Likelihood
from lifmpi.inference.nonfatal import warn_on_failure
from lifmpi.inference.pilot import Pilot
from lifmpi.inference.problem import Estimate
from lifmpi.inference.sandwich import sandwich
from lifmpi.inference.steps import ModelObjective, shortened
from lifmpi.linalg.quadratic import stable_inverse
from lifmpi.optimise.fisher_scoring import FisherScoring, climb

_TOLERANCE = 1e-3  # in log-likelihood
# A step is nearly straight if it keeps within both of these:
_SHORT_STRIDE = 0.2  # the most that it moves a parameter, as a share of a stride
_MISS = 0.3  # in standard errors. A step misses the top by about its length times its largest move over the stride².
_STEEPEST = 8.0


def likelihood_top(
    likelihood: Likelihood, pilot: Pilot, start: Evaluation, reported: int, stage: str, short: float = 0
) -> Estimate:
    """Climb from a point with derivatives. The log-likelihood that is `reported` has so many neighbours.

    A straight step that promises less than `short` units is the last, and is taken without asking for the slope at
    its end. Standard errors are then those at its start.
    """
    problem, scoring = likelihood.problem, _UntilShort(likelihood.objective(stage), short)
    last, converged = climb(scoring, start)
    is_reported, end = likelihood.neighbours == reported, None
    if converged and scoring.is_short:
        end = likelihood.at(next(shortened(problem, last, scoring.step)), reported)
        end = end if end.height > (last.height if is_reported else -np.inf) else None
    end = end or (last if is_reported else likelihood.at(last.values, reported))
    problem.context.clock.enter("uncertainty")
    guide = end if is_reported else last
    result = Estimate(problem, end.values, guide.coefficients, converged, None, objective=guide.height)
    result.log_likelihood = end.log_likelihood
    with warn_on_failure(result.warnings, "working out the standard errors"):
        result.covariance = sandwich(last.fisher, last.fisher, last.score_scatter)
    with warn_on_failure(result.warnings, "the check for spatial correlation"):
        result.gain_over_noise = pilot.gain_over_noise(likelihood, end)
    guide.describe_mean(result)
    return result


class _UntilShort(FisherScoring[Evaluation]):
    def __init__(self, objective: ModelObjective[Evaluation], short: float) -> None:
        super().__init__(objective, _TOLERANCE)
        self._short, self.space = short, objective.problem.space

    def propose(self, here: Evaluation) -> tuple[np.ndarray, float]:
        self.step, promise = super().propose(here)
        self.is_short = self.tolerance <= promise < self._short and self._is_straight(here)
        return self.step, 0.0 if self.is_short else promise

    def _is_straight(self, here: Evaluation) -> bool:
        strides = np.array([self.space.model.parameters[name].kind.stride for name in self.space.free])
        shares, covariance = np.abs(self.step) / strides, sandwich(here.fisher, here.fisher, here.score_scatter)
        if shares.max() > _SHORT_STRIDE or not np.isfinite(covariance).all():
            return False
        length = np.sqrt(self.step @ stable_inverse(covariance) @ self.step)
        return bool(length * (shares / strides * self._bends(here)).max() <= _MISS)

    def _bends(self, here: Evaluation) -> np.ndarray:
        """A step bends with a variance that grows as the range squared. A smoother field's ridge is far steeper."""
        free, bends = self.space.free, np.ones(len(self.space.free))
        for one in (one for one in self.space.model.marginals if one.variance in free):
            at, ranges = free.index(one.variance), [free.index(name) for name in one.ranges if name in free]
            power = here.fisher[at, ranges].sum() / max(here.fisher[at, at], 1e-300)
            bends[ranges] = np.maximum(bends[ranges], min(abs(power) / 2, _STEEPEST) ** 2)
        return bends
