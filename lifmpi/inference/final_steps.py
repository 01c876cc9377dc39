"""The last steps to the maximum of the Vecchia likelihood, in as few passes over the data as will do."""

import numpy as np

from lifmpi.inference import rules
from lifmpi.inference.likelihood import Likelihood, VecchiaPoint
from lifmpi.inference.nonfatal import warn_on_failure
from lifmpi.inference.pilot import Pilot
from lifmpi.inference.problem import Estimate
from lifmpi.inference.sandwich import sandwich
from lifmpi.inference.steps import ModelObjective, backtracking
from lifmpi.linalg.quadratic import stable_inverse
from lifmpi.model.parameter_space import ParameterSpace
from lifmpi.optimise.fisher_scoring import FisherScoring, ascend


def maximise_likelihood(
    likelihood: Likelihood, pilot: Pilot, start: VecchiaPoint, reported: int, stage: str, may_stop_short: bool = False
) -> Estimate:
    """Run Fisher scoring from a `start` with derivatives. The log-likelihood is reported with `reported` neighbours.

    If it `may_stop_short`, a nearly linear step that is predicted to gain little is the last, and its end gets no
    gradient. Standard errors are then those at its start.
    """
    problem = likelihood.problem
    short = rules.UNCHECKED_GAIN * np.sqrt(problem.count) if may_stop_short else 0.0
    scoring = _UntilShortStep(likelihood.objective(stage), short)
    last, converged = ascend(scoring, start)
    is_reported, end = likelihood.neighbours == reported, None
    if converged and scoring.is_short:
        end = likelihood.at(next(backtracking(problem, last, scoring.step)), reported)
        end = end if end.objective > (last.objective if is_reported else -np.inf) else None
    end = end or (last if is_reported else likelihood.at(last.values, reported))
    problem.context.clock.enter("uncertainty")
    mean_source = end if is_reported else last
    result = Estimate(problem, end.values, mean_source.coefficients, converged, None, objective=mean_source.objective)
    result.log_likelihood = end.log_likelihood
    with warn_on_failure(result.warnings, "working out the standard errors"):
        result.covariance = sandwich(last.fisher, last.fisher, last.score_scatter)
    with warn_on_failure(result.warnings, "the check for spatial correlation"):
        result.gain_over_noise = pilot.gain_over_noise(likelihood, end)
    mean_source.copy_mean_errors_to(result)
    return result


class _UntilShortStep(FisherScoring[VecchiaPoint]):
    def __init__(self, objective: ModelObjective[VecchiaPoint], short: float) -> None:
        super().__init__(objective, rules.FINAL_TOLERANCE)
        self._short, self.space = short, objective.problem.space

    def propose(self, here: VecchiaPoint) -> tuple[np.ndarray, float]:
        self.step, predicted_gain = super().propose(here)
        self.is_short = self.tolerance <= predicted_gain < self._short and is_straight(
            self.space, self.step, here.fisher, sandwich(here.fisher, here.fisher, here.score_scatter)
        )
        return self.step, 0.0 if self.is_short else predicted_gain


def is_straight(space: ParameterSpace, step: np.ndarray, curvature: np.ndarray, covariance: np.ndarray) -> bool:
    """Say whether an objective is so nearly quadratic along a step that its end needs no check.

    The `covariance` is that of the estimate, in whose standard errors the step may miss the maximum.
    """
    longest_steps = np.array([space.model.parameters[name].kind.longest_step for name in space.free])
    shares = np.abs(step) / longest_steps
    if shares.max() > rules.UNCHECKED_STEP_SHARE or not np.isfinite(covariance).all():
        return False
    length = np.sqrt(step @ stable_inverse(covariance) @ step)
    return bool(length * (shares / longest_steps * _bends(space, curvature)).max() <= rules.UNCHECKED_STEP_MISS)


def _bends(space: ParameterSpace, curvature: np.ndarray) -> np.ndarray:
    """Return how strongly the ridge variance ∝ range^2ν bends each parameter's step, relative to ν = 1."""
    free, bends = space.free, np.ones(len(space.free))
    for one in (one for one in space.model.marginals if one.variance in free):
        at, ranges = free.index(one.variance), [free.index(name) for name in one.ranges if name in free]
        power = curvature[at, ranges].sum() / max(curvature[at, at], 1e-300)
        bends[ranges] = np.maximum(bends[ranges], min(abs(power) / 2, rules.STEEPEST_RIDGE) ** 2)
    return bends
