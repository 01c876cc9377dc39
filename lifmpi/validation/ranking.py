"""The ranking of models by their held-out CRPS, with a preference for fewer parameters."""

import itertools
from collections.abc import Iterable, Mapping
from typing import NamedTuple, TypeVar

import numpy as np

from lifmpi.validation import rules
from lifmpi.validation.batch_means import mean_and_error, paired_difference, small_sample_factor

Name = TypeVar("Name")


class Score(NamedTuple):
    sums: np.ndarray  # of the CRPS, from `CrossValidation.batch_sums`
    log_likelihood: float
    parameters: float  # their number, with the penalties of `rules.py`
    has_default_regression: bool  # any other counts as a further parameter, as does leaving out the covariates

    @property
    def crps(self) -> float:
        return mean_and_error(self.sums)[0]

    @property
    def size(self) -> float:
        return self.parameters + (not self.has_default_regression)


def leader(scores: Mapping[Name, Score], values: int) -> Name:
    """Return the simplest model that no other beats. The likelihoods are of so many `values`."""
    every, misleads = scores.values(), likelihood_misleads(scores.values(), values)
    unbeaten = [name for name, own in scores.items() if not any(beats(one, own, values, misleads) for one in every)]
    return min(unbeaten, key=lambda name: (scores[name].size, scores[name].crps))


def settles_tie(one: Score, other: Score, values: int) -> bool:
    """Say whether `one` is clearly the likelier of two families of one size, and at most a trifle worse in CRPS."""
    is_tie = one.size == other.size and one.crps < (1 + rules.LEAST_GAIN) * other.crps
    return bool(is_tie and one.log_likelihood - other.log_likelihood > np.log(values) / 2)


def is_likelier(one: Score, other: Score, values: int) -> bool:
    """Say whether the likelihood prefers `one` by more than real data reward any parameter."""
    penalty = rules.LIKELIHOOD_GAIN * values + max(one.parameters - other.parameters, 0) * np.log(values) / 2
    return bool(one.log_likelihood - other.log_likelihood > penalty)


def beats(one: Score, other: Score, values: int, misleads: bool = False) -> bool:
    """A gain in CRPS counts if it is significant, if the likelihood clearly agrees, or if it is large and free."""
    gain, error = paired_difference(other.sums, one.sums)
    if gain <= rules.LEAST_GAIN * max(one.size - other.size, 0) * one.crps:
        return False
    is_free_and_large = one.parameters <= other.parameters and gain > max(error, rules.LARGE_GAIN * one.crps)
    is_confirmed = is_likelier(one, other, values) and not misleads
    return bool(_is_sure(one, other) or is_confirmed or is_free_and_large)


def does_no_harm(sums: np.ndarray, other: Score) -> bool:
    """Say whether the held-out values rule out that a model with these sums is notably worse than the `other`."""
    gain, error = paired_difference(other.sums, sums)
    doubt = rules.HARM_ERRORS * small_sample_factor(sums) * error
    return bool(gain - doubt > -rules.NOTABLE_HARM * other.crps)


def _is_sure(one: Score, other: Score) -> bool:
    """Say whether `one` has a lower CRPS by more than chance."""
    gain, error = paired_difference(other.sums, one.sums)
    return bool(gain > rules.SURE_GAIN * small_sample_factor(one.sums) * error)


def likelihood_misleads(scores: Iterable[Score], values: int) -> bool:
    """Say whether it has favoured a model that is surely worse at the targets. It then has no say.

    It dwells on the shortest distances, which may tell little about a gap.
    """
    return any(
        is_likelier(one, other, values) and one.crps > (1 + rules.LEAST_GAIN) * other.crps and _is_sure(other, one)
        for one, other in itertools.permutations(scores, 2)
    )
