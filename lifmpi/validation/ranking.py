"""The ranking of models by their held-out CRPS, with a preference for fewer parameters."""

from collections.abc import Mapping
from typing import NamedTuple, TypeVar

import numpy as np

from lifmpi.validation import rules
from lifmpi.validation.batch_means import mean_and_error, paired_difference, small_sample_factor

Name = TypeVar("Name")


class Score(NamedTuple):
    sums: np.ndarray  # of the CRPS, from `CrossValidation.batch_sums`
    log_likelihood: float
    parameters: float  # their number, with the penalties of `rules.py`
    has_default_regression: bool  # any other counts as a further parameter

    @property
    def crps(self) -> float:
        return mean_and_error(self.sums)[0]

    @property
    def size(self) -> float:
        return self.parameters + (not self.has_default_regression)


def leader(scores: Mapping[Name, Score], values: int) -> Name:
    """Return the simplest model that no other beats. The likelihoods are of so many `values`."""
    unbeaten = [name for name, own in scores.items() if not any(beats(one, own, values) for one in scores.values())]
    return min(unbeaten, key=lambda name: (scores[name].size, scores[name].crps))


def settles_tie(one: Score, other: Score, values: int) -> bool:
    """Say whether `one` is clearly the likelier of two families of one size, and at most a trifle worse in CRPS."""
    is_tie = one.size == other.size and one.crps < (1 + rules.LEAST_GAIN) * other.crps
    return bool(is_tie and one.log_likelihood - other.log_likelihood > np.log(values) / 2)


def beats(one: Score, other: Score, values: int) -> bool:
    """A gain in CRPS counts if it is significant, if the likelihood clearly agrees, or if it is large and free."""
    gain, error = paired_difference(other.sums, one.sums)
    if gain <= rules.LEAST_GAIN * max(one.size - other.size, 0) * one.crps:
        return False
    further = max(one.parameters - other.parameters, 0)
    is_sure = gain > rules.SURE_GAIN * small_sample_factor(one.sums) * error
    penalty = rules.LIKELIHOOD_GAIN * values + further * np.log(values) / 2
    is_free_and_large = not further and gain > max(error, rules.LARGE_GAIN * one.crps)
    return bool(is_sure or one.log_likelihood - other.log_likelihood > penalty or is_free_and_large)
