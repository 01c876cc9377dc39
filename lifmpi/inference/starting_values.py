"""Where a search begins, for whatever the user has left open."""

import bisect
import itertools

import numpy as np

from lifmpi.inference import rules
from lifmpi.inference.likelihood import Likelihood
from lifmpi.inference.neighbour_variogram import neighbour_variogram
from lifmpi.inference.problem import Problem
from lifmpi.inference.steps import best_step, with_neighbour_variogram
from lifmpi.model.defaults import default_values
from lifmpi.model.parameters import RANGE, Values
from lifmpi.model.structure import Structure


def first_guess(problem: Problem) -> dict[str, float]:
    """Return the user's starting values, completed by ones that only know the data's scales."""
    data, model, constraints = problem.data, problem.model, problem.constraints
    values = default_values(model, constraints, data.summary.sides, data.variances)
    if data.repeats.nugget_start is not None and model.nugget not in constraints.start:
        values[model.nugget] = data.repeats.nugget_start
    return problem.space.clipped(values)


def without_start(problem: Problem) -> list[str]:
    """Return the free parameters for which neither the user nor repeated readings give a start."""
    known = () if problem.data.repeats.nugget_start is None else (problem.model.nugget,)
    return [name for name in problem.space.free if name not in (*problem.constraints.start, *known)]


def best_starts(likelihood: Likelihood) -> list[dict[str, float]]:
    """Try a few ranges and directions of a single structure, each at its best scale. Return the best.

    Along a track, time alone can explain the near neighbours, which is a false peak. So the best of the candidates
    that last longest follows.
    """
    problem = likelihood.problem
    space, model, unspecified, guess = problem.space, problem.model, without_start(problem), first_guess(problem)
    structure = model.sole
    candidates = [structure.rescaled(guess, factor, unspecified) for factor in (1.0, 0.1, 0.01)]
    candidates = [turned for candidate in candidates for turned in structure.directions(candidate, unspecified)]
    scored: list[tuple[float, dict[str, float]]] = []
    for candidate in space.distinct(candidates):
        result = likelihood.at(candidate, problem.neighbours(rules.START_NEIGHBOURS))
        if scored and result.mean_log_sd > _uncorrelated_log_sd(problem, candidate) - 0.03:
            continue  # a range so short that it gives white noise has no slope by which to leave it
        scale = result.mean_square if set(structure.variances) <= set(unspecified) else 1.0
        scaled = {name: scale * candidate[name] for name in unspecified if name in model.linear_names}
        loss = result.mean_log_sd + (np.log(scale) + result.mean_square / scale) / 2
        scored.append((loss, space.clipped({**candidate, **scaled})))
    ranked = [candidate for _, candidate in sorted(scored, key=lambda pair: pair[0])]
    lasting = max(ranked, key=lambda one: one[structure.time_range] if structure.time_range else 0.0)
    return [lasting] if lasting is ranked[0] else [ranked[0], lasting]


def _uncorrelated_log_sd(problem: Problem, values: Values) -> float:
    """Return the mean log standard deviation of an observation, given no others."""
    model, data = problem.model, problem.data
    totals = model.sills(values) + [values[name] * data.summary.average_share for name in model.nuggets]
    return float(np.log(totals) @ (data.counts / data.counts.sum()) / 2)


def starts_with(likelihood: Likelihood, added: Structure, fitted: Values, neighbours: int) -> list[dict[str, float]]:
    """Return `fitted` values of the other structures with a small one added: below, between and above their ranges.

    In each of these stretches, the range is the one from which a step of scoring is predicted to gain most.
    """
    problem = likelihood.problem
    others = [structure for structure in problem.model.structures if structure != added]
    scales = sorted(structure.distance_unit(fitted) for structure in others)
    best: dict[int, tuple[float, dict[str, float]]] = {}
    for candidate in problem.space.distinct(_range_trials(problem, added, others, fitted)):
        point = likelihood.at(candidate, neighbours, gradient=True)
        merit = point.objective + best_step(problem, point)[1]
        stretch = bisect.bisect(scales, added.distance_unit(candidate))
        if stretch not in best or merit > best[stretch][0]:
            best[stretch] = merit, candidate
    return [candidate for _, candidate in best.values()]


def _range_trials(
    problem: Problem, added: Structure, others: list[Structure], fitted: Values
) -> list[dict[str, float]]:
    """Return the added structure at ranges from the distance between neighbours up to the extent of the data."""
    unspecified, model = without_start(problem), problem.model
    guess = added.directions({**first_guess(problem), **fitted}, unspecified)[0]
    # A direction that one scale has shown is the best guess for another.
    for like in (other for other in others if other.anisotropy == added.anisotropy):
        own = like.rescaled(fitted, added.mean_range(guess) / like.mean_range(fitted), like.ranges)
        pairs = zip((*added.ranges, *added.angles), (*like.ranges, *like.angles), strict=True)
        guess = {**guess, **{name: own[source] for name, source in pairs if name in unspecified}}
    shortest, ladder = min(problem.store.tree.leaf_size / 6, 0.1), []
    shares = np.geomspace(shortest, 0.5, 1 + round(np.log(0.5 / shortest) / np.log(rules.START_RANGE_FACTOR)))
    for start, share in itertools.product(_lifetimes(problem, added, others[0], guess), shares):
        values = problem.space.clipped(added.rescaled(start, share / RANGE.guess, unspecified))
        level = neighbour_variogram(problem, values)
        for new in (one for one in added.marginals if one.variance in unspecified):
            rest = [at for at, one in enumerate(model.marginals) if one.label == new.label and one != new]
            wanted = np.log(rules.NEW_STRUCTURE_SHARE * (np.exp(level[rest]).sum() + values[model.nuggets[new.label]]))
            grown = with_neighbour_variogram(
                problem, values, np.where(np.array(model.variances) == new.variance, wanted, level)
            )
            values[new.variance] = min(grown[new.variance], float(problem.data.variances[new.label]) / 2)
        ladder.append(values)
    return ladder


def _lifetimes(problem: Problem, added: Structure, like: Structure, guess: dict[str, float]) -> list[dict[str, float]]:
    """A further structure may last as long as another, or all the time, as what is a station's own does."""
    if not (added.time_range and like.time_range and added.time_range in without_start(problem)):
        return [guess]
    return [
        {**guess, added.time_range: length} for length in (guess[like.time_range], problem.extents[added.time_range])
    ]
