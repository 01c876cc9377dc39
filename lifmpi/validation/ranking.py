"""Which of two models maps better, beyond doubt; and so which of many to choose."""

from collections.abc import Mapping
from typing import NamedTuple, TypeVar

import numpy as np

from lifmpi.validation.folds.design import mean_and_error, small_sample_factor

Name = TypeVar("Name")

_NOISE = 3.0  # standard errors of a difference in CRPS: the best of a dozen looks better than it is, by nearly two
_TRIFLE = 0.005  # of the CRPS, which a further parameter must gain however sure that is
_LARGE = 0.1  # of the CRPS
_DECISIVE = 0.003  # log-likelihood a value, besides the price of Schwarz's criterion. Real data reward any parameter.


class Score(NamedTuple):
    sums: np.ndarray  # of the CRPS, from `Trial.by_stretch`
    log_likelihood: float
    parameters: float
    is_usual: bool  # whether its regression is the method's own

    @property
    def crps(self) -> float:
        return mean_and_error(self.sums)[0]

    @property
    def size(self) -> float:
        return self.parameters + (not self.is_usual)


def leader(scores: Mapping[Name, Score], values: int) -> Name:
    """Return the simplest model that no other beats. The likelihoods are of so many `values`."""
    unbeaten = [name for name, own in scores.items() if not any(beats(one, own, values) for one in scores.values())]
    return min(unbeaten, key=lambda name: (scores[name].size, scores[name].crps))


def beats(one: Score, other: Score, values: int) -> bool:
    """A gain within its noise counts only if the likelihood clearly agrees, or if it is large and costs nothing."""
    gain, error = mean_and_error(np.array([other.sums[0] - one.sums[0], one.sums[1]]))
    if gain <= _TRIFLE * max(one.size - other.size, 0) * one.crps:
        return False
    further = max(one.parameters - other.parameters, 0)
    return bool(
        gain > _NOISE * small_sample_factor(one.sums) * error
        or one.log_likelihood - other.log_likelihood > _DECISIVE * values + further * np.log(values) / 2
        or (not further and gain > max(error, _LARGE * one.crps))
    )
