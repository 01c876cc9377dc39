"""Values that a response cannot have, classes whose values all lie at one end, and copies. All are collective."""

from collections.abc import Iterator

import numpy as np

from lifmpi.data.observations import CENSORING, EXPOSURE, TRIALS, Observations
from lifmpi.data.rows import row_name, row_numbers
from lifmpi.estimators.latent import rules
from lifmpi.model.distributions import Distribution
from lifmpi.parallel.peers import Peers
from lifmpi.parallel.reductions import fingerprints
from lifmpi.parallel.routing import Route
from lifmpi.system.errors import InputError
from lifmpi.system.fit_warnings import FitWarning


def check_values(observations: Observations, distribution: Distribution | None, peers: Peers) -> None:
    values, sizes, name = observations.values[:, 0], observations.sizes, f"'{observations.value_names[0]}'"
    numbers = row_numbers(observations, peers)

    def refuse(marked: np.ndarray, what: str, column: np.ndarray, reason: str) -> None:
        if first := peers.first((column[marked][0], numbers[marked][0]) if marked.any() else None):
            raise InputError(f"{what} is {first[0]:.12g} in row {row_name(first[1], observations.files)}, {reason}")

    if distribution is None:
        if not peers.any((observations.extras[CENSORING] == 0).any()):
            raise InputError(
                f"nothing can be estimated: every value of {name} lies beyond a limit of detection. Map the side of "
                "one limit as 0 or 1, with --response binomial"
            )
        return
    size_name = f"'{observations.size_column}'" if observations.size_column else distribution.size_name or ""
    if EXPOSURE in observations.extras:
        refuse(sizes <= 0, size_name, sizes, "but an exposure must be above 0: correct that row, or leave it out")
    if TRIALS in observations.extras:
        refuse((sizes < 1) | (sizes % 1 != 0), size_name, sizes, "but trials are whole numbers from 1 on")
    refuse(values < 0, name, values, f"but a {distribution.name} value cannot be negative. For no data, give --missing")
    if not distribution.allows_zero:
        refuse(values == 0, name, values, f"but a {distribution.name} value is above 0: use --response tweedie")
    has_trials = distribution.size_name == TRIALS
    if distribution.is_discrete:
        way_out = (
            "the successes, and their --trials" if has_trials else "the counts and their --exposure, or use tweedie"
        )
        refuse(values % 1 != 0, name, values, f"but a {distribution.name} value is a whole number: give {way_out}")
    if has_trials:
        reason = "more than its trials" if TRIALS in observations.extras else "but without --trials it must be 0 or 1"
        refuse(values > sizes, name, values, reason)
        if not peers.any((values < sizes).any()):
            raise InputError(f"nothing can be estimated: {name} equals its trials at every site")


def rare_events(
    observations: Observations, distribution: Distribution | None, peers: Peers
) -> tuple[np.ndarray, list[FitWarning]]:
    """Return each row's share of the events that keep its class's level finite; negative for failures."""
    values, events, warnings = observations.values[:, 0], np.zeros(len(observations.values)), []
    if distribution is None:
        sides = observations.extras[CENSORING]
        ends = [(sides < 0, "below its limit", 0), (sides > 0, "above its limit", 0)]
        outcome = "only a bound, with a huge standard error"
    else:
        ends = [(values == 0, "0", 1)]
        ends += [(values == observations.sizes, "a success", -1)] if distribution.size_name == TRIALS else []
        outcome = "only a guide: it is fitted as if half an event had gone the other way"
    for level, members in _levels(observations):
        for at_end, words, sign in ends:
            if (count := peers.count(members.sum())) and not peers.any((members & ~at_end).any()):
                events[members] += sign * rules.RARE_EVENTS / count
                message = f"every value of the class {level} is {words}, so its level is {outcome}"
                warnings.append(FitWarning("one-sided-class", message))
    return events, warnings


def find_copies(
    observations: Observations, distribution: Distribution | None, peers: Peers
) -> tuple[np.ndarray, list[FitWarning]]:
    """Mark the rows that repeat an earlier one in every column, if too many do for chance.

    Such rows would show that values have no noise, and so turn the dispersion into a rough field.
    """
    values, sizes = observations.values[:, 0], observations.sizes
    if distribution is None:
        return np.zeros(len(values), bool), []
    is_telling = values > 0
    if distribution.is_discrete:
        with np.errstate(divide="ignore", invalid="ignore"):
            likeliest = distribution.log_density(values, sizes, distribution.link(values / sizes))
        is_telling &= likeliest < np.log(rules.CHANCE_TO_RECUR)
    places = fingerprints(column + 0.0 for column in (*observations.coords.T, *observations.covariates.T, sizes))
    route = Route(peers, (places % np.uint64(peers.size)).astype(np.intp))
    places, values, is_telling = map(route.send, (places, values, is_telling))
    order, is_repeat, is_copy = np.lexsort((values, places)), *np.zeros((2, len(values)), bool)
    is_repeat[order[1:]] = places[order[1:]] == places[order[:-1]]
    is_copy[order[1:]] = is_repeat[order[1:]] & (values[order[1:]] == values[order[:-1]])
    repeats, copies, count = peers.sum([(is_repeat & is_telling).sum(), (is_copy & is_telling).sum(), is_copy.sum()])
    if copies < max(rules.FEWEST_COPIES, rules.SHARE_OF_COPIES * repeats):
        return np.zeros(len(sizes), bool), []
    message = f"{count:,} rows repeat another in every column, which is too many for chance: each counts only once"
    return route.back(is_copy), [FitWarning("repeats", message)]


def _levels(observations: Observations) -> Iterator[tuple[str, np.ndarray]]:
    """Yield each level of each class with a mask of its rows. A level without an indicator has all other rows."""
    columns = dict(zip(observations.covariate_names, observations.covariates.T, strict=True))
    for name, levels in observations.classes.items():
        labels, rest = [f"{name}={level}" for level in levels], np.ones(len(observations.values), bool)
        for label in columns.keys() & labels:
            rest &= columns[label] == 0
        yield from ((label, columns[label] != 0 if label in columns else rest) for label in labels)
