"""Where the likelihood's peak is of no use for a map, the problem is narrowed, with a warning, and solved again."""

import numpy as np

from lifmpi.inference.problem import Problem
from lifmpi.model.parameters import Values
from lifmpi.system.fit_warnings import FitWarning

# In the data's own standard deviation and variance, about the ordinary regression:
FURTHEST_MEAN = 3.0
_LARGEST_SILL = 2.0
_FLOOR = 3e-7  # the look-up table's error then costs a few tenths of a log-likelihood unit at most


def holds_mean(problem: Problem, coefficients: np.ndarray) -> bool:
    """Hold the mean from now on if it leaves the data, and say whether that was done.

    Where values fall towards the edges of the sampled area, as a canopy does at a clearing, the likelihood explains
    that by a long range, a huge variance and a mean far below all data. Away from the data the map would follow.
    """
    model, space, constraints = problem.model, problem.space, problem.constraints
    if problem.held_mean is not None or problem.has_floor or problem.trend.mean in ("zero", "per-replicate"):
        return False
    averages = np.atleast_2d(problem.average_regressors)  # a row for each variable, and all are held or none
    drifts = np.array([float(row @ coefficients) for row in averages])
    drift = drifts[worst := int(np.argmax(np.abs(drifts) / np.sqrt(problem.spreads)))]
    if abs(drift) <= FURTHEST_MEAN * np.sqrt(problem.spreads[worst]) or not set(model.variances) & set(space.free):
        return False
    problem.held_mean = averages
    # Only where the range can make up for it.
    capped = [
        structure
        for structure in model.marginals
        if problem.has_one_variance
        and {structure.variance, *structure.ranges} <= set(space.free) - set(constraints.bounds)
    ]
    caps = {one.variance: _LARGEST_SILL * float(problem.spreads[one.label]) for one in capped}
    problem.narrow({name: (space.bounds[name][0], cap) for name, cap in caps.items()})
    whose = "".join(f" of '{name}'" for name in model.variables[worst : worst + 1])
    message = (
        f"the likelihood would put the mean{whose} {abs(drift):.3g} {'above' if drift > 0 else 'below'} the data's "
        f"average, so {'each' if whose else 'it'} is held at that average"
        f"{', and the variance at no more than twice theirs' * bool(capped)}. Values "
        "probably differ along the edges or gaps of the sampled area: a covariate for that, or another --family, may "
        "fit better"
    )
    problem.warnings.append(FitWarning("held-mean", message))
    return True


def is_below_floor(problem: Problem, values: Values) -> bool:
    """Say whether a floor under the nugget could be laid, and would raise it."""
    nugget = problem.model.nugget
    if problem.has_floor or nugget not in problem.space.free:  # several variables have floors from the start
        return False
    return values[nugget] < _FLOOR * problem.spread < problem.space.bounds[nugget][1]


def floors_nugget(problem: Problem, values: Values) -> bool:
    """Keep a vanishing nugget above a tiny floor from now on, and say whether that was done.

    Smooth data without noise drive the covariance towards a singular one, until rounding decides the likelihood.
    """
    if not is_below_floor(problem, values):
        return False
    nugget, floor = problem.model.nugget, _FLOOR * problem.spread
    problem.release_mean()
    problem.has_floor = True
    problem.narrow({nugget: (floor, problem.space.bounds[nugget][1])})
    message = (
        f"the data are so smooth and free of noise that rounding would decide the fit, so the nugget is kept at or "
        f"above {floor:.3g}, which is {_FLOOR:g} of their variance"
    )
    problem.warnings.append(FitWarning("floor", message))
    return True
