"""The default fit of many sites, which converges on a growing sample and then usually passes over all of them twice.

The loss of a share of the bins improves on the pilot. It sees only pairs within a bin, and even with all bins would
leave the range's error a fifth larger than need be. So the likelihood takes the last step, and a second pass gives
its value where that ends.
"""

from dataclasses import replace

import numpy as np

from lifmpi.inference.ascent import FisherScoring, best_step, climb, shortened
from lifmpi.inference.likelihood import Evaluation, Likelihood
from lifmpi.inference.pilot import MANY_SITES, Pilot
from lifmpi.inference.sandwich import sandwich
from lifmpi.linalg.quadratic import stable_inverse
from lifmpi.methods.lif.bins import Plan
from lifmpi.methods.lif.loss import Loss, LossPoint
from lifmpi.model.parameters import Values

_STRIDE = 8  # among the groups of bins
_BY_CHANCE = 4.0  # what a step may cost the pilot's own likelihood, beside one unit for each parameter
# A step is short if it promises less than so many units, or than so much for each site, and if it is nearly straight:
_SHORT, _SHORT_A_SITE = 40.0, 3e-5
_SHORT_STRIDE = 0.2  # the most that it moves a parameter, as a share of a stride
_MISS = 0.3  # in standard errors. A step misses the top by about its length times its largest move over the stride².
_STEEPEST = 8.0
_NOTHING = 0.005


def step_of_loss(likelihood: Likelihood, plan: Plan, pilot: Pilot, neighbours: int) -> tuple[Plan, LossPoint, Values]:
    """Return the bins that were used, the loss after a Gauss-Newton step from the pilot, and where to go on.

    That is between the two, each counting by its precision, unless the pilot rules it out.
    """
    problem = likelihood.problem
    loss = Loss.in_passing(likelihood, plan, neighbours, min(problem.count // MANY_SITES, _STRIDE))
    loss.filter_at(pilot)
    here, precision = loss.at(pilot.values, profile=False), pilot.precision
    if precision is None or pilot.step is None or not np.isfinite(here.curvature + precision).all():
        return loss.plan, here, pilot.values
    step, promise = best_step(problem, here)
    optimum = replace(here, values=next(shortened(problem, here, step)), height=here.height + promise)
    # The loss counts as twice a log-likelihood.
    both = replace(here, gradient=here.gradient + 2 * precision @ pilot.step, curvature=here.curvature + 2 * precision)
    step, _ = best_step(problem, both)
    is_plausible = (step - pilot.step) @ precision @ (step - pilot.step) / 2 < len(step) + _BY_CHANCE
    step = step if is_plausible else pilot.step
    return loss.plan, optimum, next(shortened(problem, here, step))


def last_steps(
    likelihood: Likelihood, start: Values, standard: int, tolerance: float
) -> tuple[Evaluation, Evaluation, bool]:
    """Climb until a step is short, and take that one without asking for the slope at its end.

    Return the last point with derivatives, the estimate with `standard` neighbours, and whether it is the top.
    """
    scoring = _UntilShort(likelihood.objective("safeguard"), tolerance)
    here, converged = climb(scoring, scoring.objective.at(start))
    is_standard = likelihood.neighbours == standard
    if converged and scoring.promise > _NOTHING and (scoring.is_short or scoring.promise < tolerance):
        end = likelihood.at(next(shortened(likelihood.problem, here, scoring.step)), standard)
        if end.height > here.height or not is_standard and np.isfinite(end.height):
            return here, end, True
    return here, here if is_standard else likelihood.at(here.values, standard), converged


class _UntilShort(FisherScoring[Evaluation]):
    def propose(self, here: Evaluation) -> tuple[np.ndarray, float]:
        self.step, self.promise = super().propose(here)
        problem = self.objective.problem
        strides = np.array([problem.model.parameters[name].kind.stride for name in self.space.free])
        shares, covariance = np.abs(self.step) / strides, sandwich(here.fisher, here.fisher, here.score_scatter)
        length = (
            np.sqrt(self.step @ stable_inverse(covariance) @ self.step) if np.isfinite(covariance).all() else np.inf
        )
        is_straight = shares.max() <= _SHORT_STRIDE and length * (shares / strides * self._bends(here)).max() <= _MISS
        self.is_short = self.promise < max(_SHORT, _SHORT_A_SITE * problem.count) and is_straight
        return self.step, 0.0 if self.is_short else self.promise

    def _bends(self, here: Evaluation) -> np.ndarray:
        """A step bends with a variance that grows as the range squared. A smoother field's ridge is far steeper."""
        free, bends = self.space.free, np.ones(len(self.space.free))
        for one in (one for one in self.space.model.marginals if one.variance in free):
            at, ranges = free.index(one.variance), [free.index(name) for name in one.ranges if name in free]
            power = here.fisher[at, ranges].sum() / max(here.fisher[at, at], 1e-300)
            bends[ranges] = np.maximum(bends[ranges], min(abs(power) / 2, _STEEPEST) ** 2)
        return bends
