"""The checks that follow every fit, in order."""

from collections.abc import Callable

import numpy as np

from lifmpi.diagnostics import data_checks as oddities
from lifmpi.diagnostics import model_checks as misfits
from lifmpi.diagnostics import rules
from lifmpi.inference.nonfatal import warn_on_failure
from lifmpi.inference.pilot import pilot_likelihood
from lifmpi.inference.problem import Estimate, Problem
from lifmpi.model.specification import practical_range
from lifmpi.system.errors import InputError
from lifmpi.system.fit_warnings import FitWarning


def review(problem: Problem, estimate: Estimate) -> list[FitWarning]:
    """Return the warnings, or refuse variables whose correlation the sites cannot show.

    The order matters: after an outlier or wrapped directions, any advice about the model would be guesswork.
    """
    refuse_distant_variables(problem, estimate)
    warnings: list[FitWarning] = []

    def found_by(what: str, check: Callable[..., list[FitWarning]], *further: Estimate) -> bool:
        with warn_on_failure(warnings, f"the check for {what}"):
            warnings.extend(found := check(problem, *further))
            return bool(found)
        return False

    found_by("far sites", oddities.far_sites)
    found_by("unlike replicates", oddities.unlike_replicates)
    if found_by("directions that wrap", oddities.wrapping):
        return warnings
    # Beside an undeclared code for no data, it is the real values that would look like slips.
    if any(one.code == "sentinel" for one in problem.data.observations.warnings):
        return warnings
    if not (found_by("outliers", misfits.outliers, estimate) or found_by("anisotropy", misfits.directions, estimate)):
        found_by("a further scale", misfits.scales, estimate)
    return warnings


def refuse_distant_variables(problem: Problem, estimate: Estimate) -> None:
    """Refuse a variable whose correlation with any other the sites cannot show, however strong it were."""
    if not problem.model.variables:
        return
    model, free = problem.model, problem.space.free
    apart = [label for label, shared in enumerate(problem.data.shared_sites) if np.count_nonzero(shared) == 1]
    correlations = [name for one in model.couplings[:-1] for name in one.correlations]
    if not apart or not set(correlations) & set(free):
        return
    unrelated = {**estimate.values, **dict.fromkeys(correlations, 0.0)}
    fisher = pilot_likelihood(problem).at(unrelated, problem.neighbours(rules.NEIGHBOURS), gradient=True).fisher
    for label in apart:
        own = [name for one in model.couplings[:-1] for name in one.names_of(label) if name in correlations]
        if (
            set(own) <= set(free)
            and sum(fisher[free.index(name), free.index(name)] for name in own) < rules.LEAST_CORRELATION_INFORMATION
        ):
            reach = practical_range(model.of_variable(label), estimate.values)
            raise InputError(
                f"the sites of '{model.variables[label]}' lie too far from those of the other variables to tell a "
                f"correlation, since its own ends at about {reach:.3g}: fit it alone, or --fix {own[0]}"
            )
