"""The prior of ridge regression: independent normal effects about 0.

The slopes of standardised numbers share one sd, and the levels of classes another, since a step between two levels is
another kind of effect. Every level has an effect, so it does not matter which of them comes first.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lifmpi.data.geometry import corners
from lifmpi.data.observations import Observations
from lifmpi.parallel.peers import Peers
from lifmpi.parallel.reductions import exact_mean

# The priors of a regressor whose coefficient stays 0, is free, or is a shrunk slope. Each class has a higher number.
CONSTANT, UNSHRUNK, SLOPE = -1, 0, 1
PRIOR_SDS = ("slope_sd", "level_sd")  # the names of the sd of each kind of effect


class Standardised(NamedTuple):
    """An entry for each column of the covariates."""

    priors: np.ndarray
    centres: np.ndarray
    scales: np.ndarray


def standardised(observations: Observations, is_centred: bool, peers: Peers) -> Standardised:
    """Collective. A covariate that is a coordinate too is part of the trend, and is not shrunk."""
    names, columns = observations.covariate_names, observations.covariates.T
    means = np.array([exact_mean(peers, column) for column in columns])
    centres = means if is_centred else np.zeros(len(names))
    scales = np.sqrt([exact_mean(peers, (one - centre) ** 2) for one, centre in zip(columns, centres, strict=True)])
    priors = np.full(len(names), SLOPE)
    for number, (name, levels) in enumerate(observations.classes.items(), SLOPE + 1):
        is_own = np.isin(names, [f"{name}={level}" for level in levels])
        priors[is_own], scales[is_own] = number, 1.0
    low, high = corners(observations.covariates, peers)
    is_constant = (scales == 0) | (is_centred & (low == high))
    priors[is_constant], scales[is_constant] = CONSTANT, 1.0
    priors[np.isin(names, [*observations.coordinate_covariates(peers)])] = UNSHRUNK
    return Standardised(priors, centres, scales)


def prior_root(priors: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """Return B, such that the shrunk coefficients are B u for effects u, and each effect's place in `PRIOR_SDS`."""
    numbers = np.array(priors)
    classes = np.flatnonzero(np.bincount(numbers[numbers > SLOPE]))
    # A level's coefficient is its effect less that of the first level, which has no column.
    root = np.hstack([np.eye(len(numbers))[:, numbers >= SLOPE], -1.0 * (numbers[:, None] == classes)])
    return root, (np.append(numbers[numbers >= SLOPE], classes) > SLOPE).astype(int)
