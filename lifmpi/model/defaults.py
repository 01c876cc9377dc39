"""Starting values and bounds that know only the scales of the data: the sides of their box, and their variances."""

import numpy as np

from lifmpi.model.constraints import Constraints
from lifmpi.model.parameter_space import ParameterSpace
from lifmpi.model.specification import Model
from lifmpi.system.errors import InputError

# Floors under the nugget, as shares of the data's variance:
_AT_REPEATED_SITES = 1e-10  # where the covariance is singular without noise
_OF_SEVERAL_VARIABLES = 1e-9  # whose noise correlations would have no slope at 0


def range_extents(model: Model, sides: np.ndarray) -> dict[str, float]:
    """Return for each range the extent of the data along it."""
    return {name: extent for one in model.structures for name, extent in one.extents(sides).items()}


def default_values(
    model: Model, constraints: Constraints, sides: np.ndarray, variances: np.ndarray
) -> dict[str, float]:
    units = _units(model, constraints, sides, variances)
    guesses = {name: parameter.kind.guess * units[name] for name, parameter in model.parameters.items()}
    return {**guesses, **constraints.start, **constraints.fix}


def default_space(
    model: Model, constraints: Constraints, sides: np.ndarray, variances: np.ndarray, has_repeats: bool
) -> ParameterSpace:
    units = _units(model, constraints, sides, variances)
    bounds = {
        name: (one.bounds[0] * units[name], one.bounds[1] * units[name]) for name, one in model.parameters.items()
    }
    if model.variables or has_repeats:
        floors = variances * (_OF_SEVERAL_VARIABLES if model.variables else _AT_REPEATED_SITES)
        bounds |= {name: (float(floor), np.inf) for name, floor in zip(model.nuggets, floors, strict=True)}
    return ParameterSpace.around(model, constraints, bounds)


def benchmark_field(sites: int) -> tuple[str, dict[str, float]]:
    """Return a family and parameters that are well determined by at least so many sites, one to the unit square."""
    return "exponential", {"variance": 1.0, "range": min(30.0, sites**0.5 / 10), "nugget": 0.01}


def _units(model: Model, constraints: Constraints, sides: np.ndarray, variances: np.ndarray) -> dict[str, float]:
    extents = range_extents(model, sides)
    for name, extent in extents.items():
        if not extent and name not in constraints.fix:
            raise InputError(
                f"nothing can be estimated about {name}: all sites agree in its coordinate. Leave that "
                f"coordinate out, or --fix {name}"
            )
    return {
        name: float(variances[one.label]) if one.kind.unit == "variance" else extents.get(name, 1.0)
        for name, one in model.parameters.items()
    }
