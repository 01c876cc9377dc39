"""The variables of a fit as prediction lays them out, so that one variable is the case p = 1 of several."""

from typing import NamedTuple

from lifmpi.model.fitted import FittedModel
from lifmpi.model.transforms import Transform


class OutputVariable(NamedTuple):
    name: str  # or "" for the only one
    columns: slice  # among the values and the predictions: one for each replicate
    unit: str
    transform: Transform


def output_variables(fit: FittedModel) -> list[OutputVariable]:
    """Return the variables in the order of their labels."""
    observations, nuggets = fit.observations, fit.model.nuggets
    names, width = observations.variables or ("",), len(observations.value_names) // len(nuggets)
    scale = fit.scale_of_field
    units = observations.units or (observations.unit,) * len(names)
    if observations.rate_names != observations.value_names:  # the unit of a rate is not known
        units = ("",)
    return [
        OutputVariable(name, slice(label * width, (label + 1) * width), units[label], scale.of_variable(label))
        for label, name in enumerate(names)
    ]
