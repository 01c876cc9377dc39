"""The level of the mean, from the posterior means of η.

A pseudo-observation's precision follows the field, so the neighbours' likelihood errs slightly at every site. Among
dense sites those errors add up, while the information on the level does not. Its score is also 1ᵀK⁻¹(η̂ - Xβ), with K
the field's own covariance. Those weights do not depend on the values, so nothing adds up.
"""

from dataclasses import replace

import numpy as np

from lifmpi.estimators.latent import rules
from lifmpi.inference.likelihood import Likelihood, VecchiaPoint
from lifmpi.inference.moments import patch_moments
from lifmpi.inference.problem import Problem
from lifmpi.linalg.quadratic import stable_inverse
from lifmpi.model.covariance import Covariance
from lifmpi.sites.store import SiteStore, refilled
from lifmpi.sites.tree import Tree


def level_step(likelihood: Likelihood, posterior: Tree, covariance: Covariance) -> tuple[float, float]:
    """Return Newton's step for the level, and its information.

    After the point, the `posterior` has the columns η̂ - Xβ, 1, the fall of the first with the level, and a noise.
    """
    patches = likelihood.patches.derive(refilled, SiteStore(posterior, True, np.zeros(2)))
    products = patches.stack(patch_moments, covariance, min(rules.LEVEL_NEIGHBOURS, likelihood.neighbours), False)[0]
    score, _, information = products[:, 0, 0, 1].sum(axis=0)
    step = score / information if information > 0 else 0.0
    return float(np.clip(step, -rules.LONGEST_LEVEL_STEP, rules.LONGEST_LEVEL_STEP)), float(max(information, 0))


def with_level_raised(problem: Problem, last: VecchiaPoint, step: float) -> Problem:
    """Hold the level a step above the `last` one's, in the way that leaves all coefficients but the intercept free."""
    free, offset = problem.mean.trend.unshrunk, problem.store.offset.copy()
    weights = np.zeros((1, len(offset)))
    weights[0, free] = stable_inverse(last.coefficient_covariance[np.ix_(free, free)])[0]
    weights /= weights[0, 0]
    offset[0] += weights[0] @ last.coefficients + step
    data = replace(problem.data, store=replace(problem.store, offset=offset))
    return replace(problem, data=data, mean=replace(problem.mean, level_weights=weights))
