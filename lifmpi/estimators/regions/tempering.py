"""Of the models that a region cannot tell apart, the one that maps safely.

Where a region is too small to show a structure's sill, only variance / range^2ν matters to it. But the covariance
scales a value's departure from the mean by the ratio of two standard deviations, so great contrasts in the variance
throw a map far outside the data. Contrasts in the range do no such harm.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from lifmpi.estimators.regions import rules
from lifmpi.model.parameters import Values
from lifmpi.model.structure import Structure


def tempered(
    typical: Values, local: Sequence[Values], reached: Mapping[Structure, float]
) -> tuple[dict[str, float], list[dict[str, float]]]:
    """Return the typical and the regions' values, with great contrasts of variance moved into the ranges.

    `reached` has the structures for which that is allowed, with the share of the sill that shows across a region.
    """
    moved = [dict(values) for values in (typical, *local)]
    for structure, share in reached.items():
        variances, middle = np.array([one[structure.variance] for one in local]), typical[structure.variance]
        wanted = middle * np.exp(rules.CONTRAST * np.tanh(np.log(variances / middle) / rules.CONTRAST))
        logs = np.log(np.maximum(wanted / variances, min(2 * share, 1.0)))  # the sill must still not show
        power = 1 / (2 * structure.differentiability(typical))
        for values, factor in zip(moved, np.exp([logs.mean(), *logs]).tolist(), strict=True):
            values |= structure.rescaled(values, factor**power, structure.ranges)
            values[structure.variance] *= factor
    return moved[0], moved[1:]
