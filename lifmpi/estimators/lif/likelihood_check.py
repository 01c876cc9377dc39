"""The Vecchia likelihood's check of LIF's optimum: whether it may stand, and where to go on from if not.

The pilot's sample is asked first, since that costs next to nothing. One pass over all the data then settles it, and
that pass is needed anyway, for the mean and the reported log-likelihood.
"""

from functools import cached_property

import numpy as np

from lifmpi.estimators.lif import rules
from lifmpi.estimators.lif.loss import LossPoint
from lifmpi.inference.likelihood import Likelihood, VecchiaPoint, standard_neighbours
from lifmpi.inference.pilot import Pilot
from lifmpi.inference.problem import Estimate
from lifmpi.inference.sandwich import sandwich, transfer_covariance
from lifmpi.inference.steps import best_step
from lifmpi.linalg.quadratic import larger_of, stable_inverse
from lifmpi.system.fit_warnings import FitWarning


class LikelihoodCheck:
    """`first` is the loss at the pilot's parameters, and `optimum` at its own maximum."""

    def __init__(self, likelihood: Likelihood, pilot: Pilot, first: LossPoint, optimum: LossPoint) -> None:
        self.problem, self.pilot, self.optimum, self._first = likelihood.problem, pilot, optimum, first
        self._likelihood, self._standard = likelihood, standard_neighbours(self.problem)

    @cached_property
    def at_pilot(self) -> VecchiaPoint:
        pilot = self.pilot
        return pilot.point if pilot.point.fisher.size else pilot.at(pilot.values, gradient=True)

    @cached_property
    def of_sample(self) -> VecchiaPoint:
        return self.pilot.at(self.optimum.values, gradient=True)

    @cached_property
    def of_all_data(self) -> VecchiaPoint:
        return self._likelihood.at(self.optimum.values, self._standard, gradient=bool(self.problem.space.free))

    @cached_property
    def is_plausible(self) -> bool:
        """Whether the pilot's sample allows the optimum. One with heavy tails is too erratic to vouch for it."""
        return not self.pilot.has_heavy_tails and self.pilot.allows(self.of_sample)

    def overrules(self) -> bool:
        """Say whether the likelihood should take the last steps: it is clearly more precise, or it disagrees."""
        if not self.is_plausible or self.inefficiency() > rules.LARGER_ERROR:
            return True
        return self.shortfall() > rules.GAP_BY_CHANCE[0] + rules.GAP_BY_CHANCE[1] * len(self.problem.space.free)

    def shortfall(self) -> float:
        """Return about how far the log-likelihood of all the data at LIF's optimum lies below its maximum."""
        there = self.of_all_data
        if not np.isfinite(there.objective):
            return np.inf
        rival = there if self.is_plausible else self._likelihood.at(self.pilot.values, self._standard)
        return max(best_step(self.problem, there)[1], rival.objective - there.objective)

    def inefficiency(self) -> float:
        """Return the largest ratio of LIF's standard error to the likelihood's, if the model holds."""
        return float(
            np.sqrt((np.diag(self._lif_covariance_at_pilot) / np.diag(stable_inverse(self.at_pilot.fisher))).max())
        )

    def own_covariance(self) -> np.ndarray:
        """Return the covariance of LIF's estimate, for a loss that `is_white`.

        Only at the pilot are the filtered data white, so that the score's variance is twice its slope. So the
        likelihood's covariance at the optimum is widened by as much as LIF's exceeds it there. It is never narrowed:
        only a filter that is not quite white can claim that. Where the groups' scores scatter more, that counts.
        """
        fisher, optimum = self.of_sample.fisher, self.optimum
        modelled = sandwich(fisher, fisher)
        if not np.isfinite(modelled + self._lif_covariance_at_pilot).all():
            return modelled
        carried = transfer_covariance(self._lif_covariance_at_pilot, self.at_pilot.fisher, fisher)
        observed = sandwich(optimum.curvature, optimum.score_scatter)
        return larger_of(larger_of(modelled, carried), observed if np.isfinite(observed).all() else modelled)

    @cached_property
    def _lif_covariance_at_pilot(self) -> np.ndarray:
        curvature = self._first.unprofiled_curvature
        return sandwich(curvature, 2 * self._first.mean_weight * curvature)

    def best_start(self) -> VecchiaPoint:
        """Return the point from which to maximise the likelihood."""
        if "of_all_data" in vars(self) and self._likelihood.neighbours == self._standard:
            self.problem.context.record("safeguard", self.of_all_data.objective, self.optimum.values)
            return self.of_all_data
        # A pilot of all the data is at their maximum already.
        is_better = self.pilot.weight > 1 and self.is_plausible and self.inefficiency() <= rules.LARGER_ERROR
        return self._likelihood.objective("safeguard").at(self.optimum.values if is_better else self.pilot.values)


def misfit_warnings(check: LikelihoodCheck, covariance: np.ndarray, result: Estimate, filter: str) -> list[FitWarning]:
    """Warn if LIF and the likelihood lie far apart. The `covariance` is LIF's own."""
    problem, own = check.problem, check.optimum.values
    if result.values == own:
        lost = check.shortfall()
        way_out = "Leave out --finish" if filter == "conditional" else "Use the default filter"
        cause = "the structures are not told apart" if problem.model.is_nested else "the model may fit badly"
        message = (
            f"the likelihood disagrees with this estimate, and would rise by about {lost:,.0f}: {cause}. {way_out}"
        )
        return [FitWarning("misfit", message)] if lost > rules.MISFIT_ERRORS**2 else []
    assert result.covariance is not None
    errors = np.sqrt(np.diag(covariance) + np.diag(result.covariance))
    gaps = np.abs(problem.space.vector(own) - problem.space.vector(result.values)) / errors
    message = (
        f"the model fits badly: the LIF loss alone would move {problem.space.free[gaps.argmax()]} by "
        f"{gaps.max():.0f} standard errors, which the likelihood rejects. Try another --family, "
        "--anisotropy or covariates, or --method vecchia"
    )
    return [FitWarning("misfit", message)] if gaps.max() > rules.MISFIT_ERRORS else []
