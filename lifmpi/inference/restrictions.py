"""Where the likelihood's maximum is of no use for a map, the problem is restricted and solved again."""

from dataclasses import replace

import numpy as np

from lifmpi.inference import rules
from lifmpi.inference.problem import Problem
from lifmpi.model.defaults import default_space
from lifmpi.model.parameters import Values


def with_mean_held(problem: Problem, coefficients: np.ndarray) -> Problem | None:
    """If these coefficients put the mean far outside the data, return the problem that holds it at their average.

    Where values fall towards the edges of the sampled area, as a canopy does at a clearing, the likelihood explains
    that by a long range, a huge variance and a mean far below all data. Away from the data the map would follow.
    """
    model, space, mean, variances = problem.model, problem.space, problem.mean, problem.data.variances
    if mean.held is not None or problem.restrictions.has_nugget_floor or mean.trend.mean in ("zero", "per-replicate"):
        return None
    drifts = np.array([float(row @ coefficients) for row in mean.average_regressors])
    drift = drifts[worst := int(np.argmax(np.abs(drifts) / np.sqrt(variances)))]
    if abs(drift) <= rules.FURTHEST_MEAN * np.sqrt(variances[worst]) or not set(model.variances) & set(space.free):
        return None
    # A variance is capped only where the range can make up for it.
    unbounded = set(space.free) - set(problem.constraints.bounds)
    caps = {
        one.variance: (space.bounds[one.variance][0], rules.LARGEST_HELD_SILL * float(variances[one.label]))
        for one in model.marginals
        if problem.restrictions.may_cap_variance and {one.variance, *one.ranges} <= unbounded
    }
    whose = f" of '{model.variables[worst]}'" if model.variables else ""
    message = (
        f"the likelihood would put the mean{whose} {abs(drift):.3g} {'above' if drift > 0 else 'below'} the data's "
        f"average, so {'each' if whose else 'it'} is held at that average"
        f"{', and the variance at no more than twice theirs' if caps else ''}. Values "
        "probably differ along the edges or gaps of the sampled area: a covariate for that, or another --family, may "
        "fit better"
    )
    held = replace(problem, mean=replace(mean, is_level_held=True), space=space.with_bounds(caps))
    return held.with_warning("held-mean", message)


def with_mean_released(problem: Problem) -> Problem:
    """Undo `with_mean_held`."""
    if not problem.mean.is_level_held:
        return problem
    model, data = problem.model, problem.data
    widest = default_space(model, problem.constraints, data.summary.sides, data.variances, False).bounds
    return replace(
        problem,
        mean=replace(problem.mean, is_level_held=False),
        space=problem.space.with_bounds({name: widest[name] for name in model.variances if name in problem.space.free}),
        warnings=tuple(warning for warning in problem.warnings if warning.code != "held-mean"),
    )


def is_below_floor(problem: Problem, values: Values) -> bool:
    """Say whether a floor under the nugget could be laid, and would raise it."""
    nugget = problem.model.nugget
    if problem.restrictions.has_nugget_floor or nugget not in problem.space.free:
        return False  # the nuggets of several variables have other names, and floors from the start
    return values[nugget] < rules.NUGGET_FLOOR * problem.data.variance < problem.space.bounds[nugget][1]


def with_nugget_floor(problem: Problem, values: Values) -> Problem | None:
    """If the nugget vanishes, return the problem that keeps it above a tiny floor.

    Smooth data without noise drive the covariance towards a singular one, until rounding decides the likelihood.
    """
    if not is_below_floor(problem, values):
        return None
    problem = with_mean_released(problem)
    nugget, floor = problem.model.nugget, rules.NUGGET_FLOOR * problem.data.variance
    message = (
        f"the data are so smooth and free of noise that rounding would decide the fit, so the nugget is kept at or "
        f"above {floor:.3g}, which is {rules.NUGGET_FLOOR:g} of their variance"
    )
    return replace(
        problem,
        space=problem.space.with_bounds({nugget: (floor, problem.space.bounds[nugget][1])}),
        restrictions=replace(problem.restrictions, has_nugget_floor=True),
    ).with_warning("floor", message)
