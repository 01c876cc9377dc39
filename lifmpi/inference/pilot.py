"""A cheap first estimate, from the Vecchia likelihood of a weighted sample of rows.

Each sampled row keeps its true neighbours, so the pilot sees the short distances that thinning the sites would lose.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from lifmpi.inference.likelihood import MOST_USUAL, Evaluation, Likelihood, standard_neighbours
from lifmpi.inference.nested_models import Submodels, drop_unsupported
from lifmpi.inference.problem import Problem
from lifmpi.inference.restrictions import floors_nugget, holds_mean, is_below_floor
from lifmpi.inference.starting_values import best_starts
from lifmpi.model.covariance import Covariance
from lifmpi.model.parameters import Values
from lifmpi.optimise.fisher_scoring import best_step, maximise, shortened
from lifmpi.parallel.assignment import spans
from lifmpi.parallel.team import Team
from lifmpi.sites.draws import seed_bits, uniforms
from lifmpi.sites.filters.conditional import conditional_rows
from lifmpi.sites.filters.rows import apply_rows
from lifmpi.sites.filters.systems import TABLE_ERROR
from lifmpi.sites.store import Group, PackedPatch, Patch
from lifmpi.sites.tree import HIDDEN, Tree

_NEIGHBOURS = (12, 20, 32, 48)
_CHEAP_PAIRS = 120_000  # sites times neighbours, whose likelihood takes no time that anyone would notice
_SINGULAR = 1e-11  # a site's variance given its neighbours, over the sill, at which the look-up table's error shows
_SMOOTH = 1e-3  # the same, above which that error cannot show with any number of neighbours
_HEAVY = 4.0  # kurtosis. That of normal errors is 3, give or take 0.1 in a sample
_BEYOND_DOUBT = 100.0  # log-likelihood, of the sample's own rows
_BY_CHANCE = 4.0  # log-likelihood of the sample's own rows, beside one unit for each parameter
_SHARP = 0.05  # the same, within which a sharpened pilot is of the top
_FELT = 0.3  # in log-likelihood
# The expected log-likelihood that a site may lose against the most neighbours. With the second, the errors of a
# likelihood's estimates grow by a few percent.
_LOSS_OF_A_FILTER, _LOSS_OF_A_LIKELIHOOD = 0.012, 0.001


@dataclass(frozen=True)
class Pilot:
    values: dict[str, float]
    neighbours: int  # that a conditional filter needs
    thorough: int  # the neighbours with which a likelihood loses next to nothing
    coefficients: np.ndarray
    sampled: Likelihood
    weight: float  # the sites that a sampled row stands for, on average
    point: Evaluation  # of the sample at or near the `values`, with all its neighbours

    @cached_property
    def has_heavy_tails(self) -> bool:
        """Whether the sample's standardised errors are far from normal, as where a field is rougher in places."""
        problem = self.sampled.problem
        given = problem.covariance(self.values), self.coefficients, self.neighbours

        def compute() -> dict[str, np.ndarray]:
            return {"powers": self.sampled.patches.stack(_error_powers, *given)[0].sum(axis=0)}

        count, squares, fourths = problem.journal.recall("tails", self.values, compute)["powers"]
        return bool(count * fourths > _HEAVY * squares**2)

    def likelihood_neighbours(self) -> int:
        """Return those of a likelihood that is to be climbed. More than the standard pay only where the model holds.

        Few sites get as many as cost next to nothing, since the pilot's own ladder may not reach across a cluster.
        """
        problem = self.sampled.problem
        standard, cheap = standard_neighbours(problem), _CHEAP_PAIRS // (problem.count * problem.patterns)
        wanted = max(self.thorough, min(cheap, MOST_USUAL, problem.count - 1))
        return standard if wanted <= standard or self.has_heavy_tails else wanted

    def gain_over_noise(self, likelihood: Likelihood, best: Evaluation) -> float:
        """Return that of all the data, or the sample's estimate of it where that leaves no doubt."""
        gain = self.sampled.gain_over_noise(self.sampled.at(best.values, self.neighbours)) if self.weight > 1 else 0.0
        return gain if gain > _BEYOND_DOUBT * self.weight else likelihood.gain_over_noise(best)

    def allows(self, point: Evaluation) -> bool:
        """Say whether chance could put a point of the sample's likelihood so far below the pilot's."""
        return bool(
            self.point.height - point.height < self.weight * (_BY_CHANCE + len(self.sampled.problem.space.free))
        )

    def sharpened(self) -> "Pilot":
        """Return a better pilot of a sample, and its point with derivatives.

        Late rows say little about the range, but their weights make a large error of that. Where the model holds, any
        weights are right, and equal ones are best. Where it does not, a step with the most neighbours still helps.
        """
        problem, weighted = self.sampled.problem, self.sampled.objective("pilot")
        if self.weight == 1 or not problem.space.free:
            return self
        best = top = None
        if not self.has_heavy_tails:
            equal = self.sampled.unweighted().objective("pilot", max(self.neighbours, _ladder(problem)[1]))
            top = maximise(equal, self.values, _SHARP)[0]
            best = weighted.at(top.values)
        if best is None or not self.allows(best):
            best, top = weighted.at(self.values), None
            if np.isfinite(best.height):
                there = weighted.at(next(shortened(problem, best, best_step(problem, best)[0])))
                best = there if there.height > best.height else best
        sharper = replace(self, values=best.values, coefficients=(top or best).coefficients, point=best)
        vars(sharper)["has_heavy_tails"] = self.has_heavy_tails  # as cached
        return sharper


def pilot_likelihood(problem: Problem) -> Likelihood:
    return Likelihood(problem, _sample(problem, _size(problem)), _ladder(problem)[-1])


def fit_pilot(problem: Problem, found: Likelihood | None = None, fewest: int = 0, most: int = 0) -> Pilot:
    """This leaves the problem sorted in the pilot's metric, and without structures that the data do not support.

    A `pilot_likelihood` that has been `found` for another model of these sites spares the search for neighbours.
    The last steps are taken with no fewer than the `fewest`. The fit will use the standard number, or the `most`.
    """
    values, best, sampled = problem.first_guess(), None, None
    weight = max(1.0, problem.count / _size(problem))
    tolerance = 0.05 * weight  # a tenth of the sample's own error, or less

    for attempt in range(4):
        likelihood = found.of(problem) if found and not attempt else pilot_likelihood(problem)
        if problem.space.free:
            if not attempt and problem.model.is_nested:
                sampled = _search(likelihood, tolerance)
                best = sampled.best(problem.model.structures)
            else:
                starts = [values] if attempt else best_starts(likelihood)
                peaks = [_climb(likelihood, start, tolerance, _ladder(problem)[0]) for start in starts]
                best = max(peaks, key=lambda peak: peak.height)
            values = best.values
        distortion = np.linalg.cond(problem.metric(values) @ np.linalg.inv(problem.store.tree.metric))
        has_time = bool(problem.model.space_time)  # then stretches make up for much
        is_sorted = distortion < (3.0 if has_time else 1.5)
        if (is_sorted and (attempt or not has_time)) or attempt == 3:
            break
        if not is_sorted:
            problem.sort(values)
        if has_time:
            problem.stretch(values, _NEIGHBOURS[-1])

    widest = likelihood.at(values)
    neighbours, thorough = _enough_neighbours(likelihood, widest)
    if max(neighbours, fewest) > _ladder(problem)[0] and problem.space.free:
        best = _climb(likelihood, values, tolerance, max(neighbours, fewest))
        values = best.values
    if _feels_rounding(problem, widest, values, most or standard_neighbours(problem)) and floors_nugget(
        problem, values
    ):
        return fit_pilot(problem, None, fewest, most)
    if sampled and drop_unsupported(problem, sampled, values, weight):
        problem.release_mean()
        return fit_pilot(problem, None, fewest, most)
    best, others = best or widest, problem.count - 1
    counts = min(neighbours, others), min(thorough, others)
    return Pilot(values, *counts, best.coefficients, likelihood, weight, widest)


def _error_powers(
    patch: Patch | PackedPatch, covariance: Covariance, mean: np.ndarray, neighbours: int
) -> tuple[list[float]]:
    patch = patch.opened()
    rows = conditional_rows(covariance, patch.points, patch.noise(covariance), patch.index, neighbours)
    errors = apply_rows(rows, patch.index, patch.residuals(mean))
    is_complete = np.isfinite(errors)  # a row may touch a gap
    weights, squares = np.broadcast_to(patch.weights[:, None], errors.shape)[is_complete], errors[is_complete] ** 2
    return ([(weights * squares**power).sum() for power in range(3)],)


def _climb(likelihood: Likelihood, start: Values, tolerance: float, neighbours: int) -> Evaluation:
    problem, objective = likelihood.problem, likelihood.objective("pilot", neighbours)
    best = maximise(objective, start, tolerance)[0]
    if _is_narrowed(likelihood, best):
        return _climb(likelihood, problem.space.clipped(start), tolerance, neighbours)
    return best


def _is_narrowed(likelihood: Likelihood, best: Evaluation) -> bool:
    problem, sill = likelihood.problem, likelihood.problem.model.sill(best.values)
    if not problem.is_guarded:
        return False
    if not problem.model.variables and 2 * best.mean_log_sd < np.log(1e4 * _SINGULAR * sill):
        is_singular = 2 * likelihood.at(best.values).mean_log_sd < np.log(_SINGULAR * sill)
        if is_singular and floors_nugget(problem, best.values):
            return True
    return holds_mean(problem, best.coefficients)


def _feels_rounding(problem: Problem, widest: Evaluation, values: Values, neighbours: int) -> bool:
    """Say whether the look-up table's error shows with so many neighbours, if they are more than the pilot's, or all.

    It does if a nugget of that size changes the likelihood. The error grows as the variogram's fourth
    power, here taken across the neighbourhood.
    """
    sill, nugget = problem.model.sill(values), problem.model.nugget
    is_wider = neighbours > _ladder(problem)[-1] or neighbours == problem.count - 1
    is_smooth = 2 * widest.mean_log_sd < np.log(_SMOOTH * sill)
    if not (problem.is_guarded and is_below_floor(problem, values) and is_smooth and is_wider):
        return False
    rise = np.exp(problem.level(values, np.sqrt(neighbours / _NEIGHBOURS[1]))).sum() / sill
    wider = Likelihood(problem, _sample(problem, _size(problem)), neighbours)
    plain, noisy = (wider.at({**values, nugget: values[nugget] + more}) for more in (0, TABLE_ERROR * sill * rise**4))
    return not abs(noisy.height - plain.height) < _FELT


def _search(likelihood: Likelihood, tolerance: float) -> Submodels:
    problem = likelihood.problem
    sampled = Submodels(likelihood, tolerance, _ladder(problem)[0])
    again = _is_narrowed(likelihood, sampled.best(problem.model.structures))
    return _search(likelihood, tolerance) if again else sampled


def _enough_neighbours(likelihood: Likelihood, widest: Evaluation) -> list[int]:
    """Return those of a filter, and of a likelihood."""
    problem = likelihood.problem
    *fewer, most = _ladder(problem)
    loss = cache(lambda count: likelihood.at(widest.values, count).mean_log_sd - widest.mean_log_sd)
    limits = _LOSS_OF_A_FILTER, _LOSS_OF_A_LIKELIHOOD
    return [next((count for count in fewer if loss(count) < limit), most) for limit in limits]


def _ladder(problem: Problem) -> list[int]:
    return [problem.neighbours(count) for count in _NEIGHBOURS]


def _size(problem: Problem) -> int:
    return int(np.clip(problem.count // 16, 4096, 32768))


def _sample(problem: Problem, size: int) -> list[Group]:
    if problem.count <= size:
        return [Group(rows, None) for rows in spans(problem.count, 512)]
    drawn = problem.team.gather(_draw_own, problem.team, problem.store.tree, size, seed_bits(problem.seed, 1))
    rows, weights = (np.concatenate(part) for part in zip(*(pair for own in drawn for pair in own), strict=True))
    weights *= problem.count / weights.sum()
    groups = min(64, len(rows) // 512)
    return list(map(Group, np.array_split(rows, groups), np.array_split(weights, groups)))


def _draw_own(team: Team, tree: Tree, size: int, bits: int) -> list[tuple[np.ndarray, np.ndarray]]:
    return team.map_local(weighted_draw, spans(len(tree.own), 1 << 15), tree, size, bits)


def weighted_draw(run: range, tree: Tree, size: int, bits: int) -> tuple[np.ndarray, np.ndarray]:
    """Spend half the sample evenly, and half on early rows, whose distant neighbours tell most about the range."""
    count, sites = tree.count, tree.own[run.start : run.stop]
    if count <= size:
        return np.arange(sites.start, sites.stop), np.ones(len(sites))
    early = size / (2 + 2 * np.log(12 * count / size))
    chance = np.minimum(1.0, (early / tree.priority[run.start : run.stop] + size / 2) / count)
    for view in tree.by_variable:  # a sparse variable is not left to chance
        is_own = view.priority[run.start : run.stop] < HIDDEN
        chance[is_own] = np.maximum(chance[is_own], min(1.0, size / 4 / len(tree.by_variable) / max(view.present, 1)))
    taken = np.flatnonzero(uniforms(sites.start, sites.stop, bits) < chance)
    return sites.start + taken, 1 / chance[taken]
