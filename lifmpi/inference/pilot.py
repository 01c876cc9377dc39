"""A cheap first estimate, from the Vecchia likelihood of a weighted sample of rows.

Each sampled row keeps its true neighbours, so the pilot sees the short distances that thinning the sites would lose.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from lifmpi.inference import rules
from lifmpi.inference.likelihood import Likelihood, VecchiaPoint, standard_neighbours
from lifmpi.inference.neighbour_variogram import neighbour_variogram
from lifmpi.inference.nested_models import Submodels, without_unsupported
from lifmpi.inference.problem import Problem
from lifmpi.inference.restrictions import is_below_floor, with_mean_held, with_mean_released, with_nugget_floor
from lifmpi.inference.starting_values import best_starts, first_guess
from lifmpi.inference.steps import backtracking, best_step
from lifmpi.model.covariance import Covariance
from lifmpi.model.parameters import Values
from lifmpi.model.specification import Model
from lifmpi.optimise.fisher_scoring import maximise
from lifmpi.parallel.assignment import spans
from lifmpi.parallel.team import Team
from lifmpi.sites.draws import seed_bits, uniforms
from lifmpi.sites.filters.conditional import conditional_rows
from lifmpi.sites.filters.rows import apply_rows
from lifmpi.sites.filters.systems import TABLE_ERROR
from lifmpi.sites.sorting import sort_rows
from lifmpi.sites.store import Group, PackedPatch, Patch
from lifmpi.sites.time_neighbours import stretched_for
from lifmpi.sites.tree import HIDDEN, Tree


@dataclass(frozen=True)
class Pilot:
    values: dict[str, float]
    neighbours: int  # that a conditional filter needs
    accurate_neighbours: int  # the neighbours with which a likelihood loses next to nothing
    coefficients: np.ndarray
    sampled: Likelihood
    weight: float  # the sites that a sampled row stands for, on average
    point: VecchiaPoint  # of the sample at or near the `values`
    point_neighbours: int  # with which that was taken

    @property
    def problem(self) -> Problem:
        return self.sampled.problem

    @property
    def has_heavy_tails(self) -> bool:
        """Whether the sample's standardised errors are far from normal, as where a field is rougher in places."""
        return self.kurtosis > rules.HEAVY_KURTOSIS

    @cached_property
    def kurtosis(self) -> float:
        problem = self.problem
        given = problem.covariance(self.values), self.coefficients, self.neighbours

        def compute() -> dict[str, np.ndarray]:
            return {"powers": self.sampled.patches.stack(_error_powers, *given)[0].sum(axis=0)}

        count, squares, fourths = problem.context.journal.recall("tails", self.values, compute)["powers"]
        return float(count * fourths / squares**2) if squares**2 else 0.0

    def likelihood_neighbours(self) -> int:
        """Return the neighbours for the last steps. More than the standard ones pay only if the model holds.

        Few sites get as many as cost next to nothing, since the pilot's own choices may not reach across a cluster.
        """
        problem = self.problem
        standard, cheap = (
            standard_neighbours(problem),
            rules.CHEAP_PAIRS // (problem.count * problem.data.summary.gap_patterns),
        )
        wanted = max(self.accurate_neighbours, min(cheap, rules.MOST_NEIGHBOURS, problem.count - 1))
        return standard if wanted <= standard or self.has_heavy_tails else wanted

    def gain_over_noise(self, likelihood: Likelihood, best: VecchiaPoint) -> float:
        """Return the log-likelihood ratio to white noise: from the sample, or from all data if it is in doubt."""
        gain = self.sampled.gain_over_noise(self.sampled.at(best.values, self.neighbours)) if self.weight > 1 else 0.0
        return gain if gain > rules.GAIN_BEYOND_DOUBT * self.weight else likelihood.gain_over_noise(best)

    def at(self, values: Values, gradient: bool = False) -> VecchiaPoint:
        """Return the sample's likelihood, in a form that compares with the `point`."""
        return self.sampled.at(values, self.point_neighbours, gradient)

    def allows(self, point: VecchiaPoint) -> bool:
        """Say whether a point is so near the maximum of the sample's likelihood that chance could explain the gap."""
        return bool(
            self.point.objective - point.objective
            < self.weight * (rules.SAMPLE_GAP_BY_CHANCE + len(self.problem.space.free))
        )

    def refined(self, gradient: bool = True) -> "Pilot":
        """Return a more accurate pilot, if this one is of a sample. Its `point` has derivatives, if they are wanted.

        The sample weights its rows by their inverse chance, which adds to the error of the range. If the model holds,
        any weights are unbiased and equal ones are best. If it does not, one weighted step with the most neighbours
        still helps.
        """
        problem, weighted = self.problem, self.sampled.objective("pilot", self.point_neighbours)
        if self.weight == 1 or not problem.space.free:
            return self
        best = top = None
        if not self.has_heavy_tails:
            equal = self.sampled.unweighted().objective("pilot", max(self.neighbours, _neighbour_choices(problem)[1]))
            top = maximise(equal, self.values, rules.PILOT_TOLERANCE)[0]
            best = weighted.at(top.values) if gradient else self.at(top.values)
        if best is None or not self.allows(best):
            best, top = weighted.at(self.values), None
            if np.isfinite(best.objective):
                there = weighted.at(next(backtracking(problem, best, best_step(problem, best)[0])))
                best = there if there.objective > best.objective else best
        better = replace(self, values=best.values, coefficients=(top or best).coefficients, point=best)
        vars(better)["kurtosis"] = self.kurtosis  # as cached
        return better


def pilot_likelihood(problem: Problem, size: int = 0) -> Likelihood:
    return Likelihood(problem, _sample(problem, size or _size(problem)), _neighbour_choices(problem)[-1])


def fit_pilot(
    problem: Problem,
    reused: Likelihood | None = None,
    fewest: int = 0,
    most: int = 0,
    precision: float = rules.PILOT_TOLERANCE,
    sorts: int = rules.MOST_SORTS,
) -> Pilot:
    """The pilot's `problem` is sorted in its metric, and has lost any structures that the data do not support.

    A `pilot_likelihood` of another model of these sites can be `reused`, which spares the search for neighbours.
    The last steps are taken with at least the `fewest` neighbours. The fit will use the standard number, or the `most`.
    """
    values, best, submodels = first_guess(problem), None, None
    weight = max(1.0, problem.count / _size(problem))
    tolerance, narrowest = precision * weight, _neighbour_choices(problem)[0]
    stride = _size(problem) // rules.PILOT_ROWS[0]  # the least sample is enough to choose a start, and the neighbours

    # Which sites are neighbours depends on the anisotropy, so fitting and sorting take turns until they agree.
    for attempt in range(sorts):
        likelihood = reused.of(problem) if reused and not attempt else pilot_likelihood(problem)
        if problem.space.free and not attempt and problem.model.is_nested:
            likelihood, submodels = _search_submodels(likelihood, tolerance)
            best = submodels.best(problem.model.structures)
        elif problem.space.free:
            peaks = []
            for start in [values] if attempt else best_starts(likelihood.thinned(stride)):
                likelihood, peak = _maximise_restricted(likelihood, start, tolerance, narrowest)
                peaks.append(peak)
            best = max(peaks, key=lambda peak: peak.objective)
        problem, values = likelihood.problem, best.values if best else values
        if attempt == sorts - 1 or not (resorted := sorted_again(problem, values, not attempt)):
            break
        problem = resorted

    few = likelihood.thinned(stride)
    widest = few.at(values)
    neighbours, accurate_neighbours = _enough_neighbours(few, widest)
    if max(neighbours, fewest) > narrowest and problem.space.free:
        likelihood, best = _maximise_restricted(likelihood, values, tolerance, max(neighbours, fewest))
        problem, values = likelihood.problem, best.values
    changed = None
    if _feels_rounding(problem, widest, values, most or standard_neighbours(problem)):
        changed = with_nugget_floor(problem, values)
    if not changed and submodels and (simpler := without_unsupported(problem, submodels, values, weight)):
        changed = with_mean_released(simpler)
    if changed:
        return fit_pilot(changed, None, fewest, most, precision, sorts)
    neighbours, accurate_neighbours = (min(count, problem.count - 1) for count in (neighbours, accurate_neighbours))
    point, used = (
        (widest, few.neighbours) if stride == 1 else (likelihood.at(values, accurate_neighbours), accurate_neighbours)
    )
    return Pilot(values, neighbours, accurate_neighbours, (best or point).coefficients, likelihood, weight, point, used)


def sorted_for(problem: Problem, values: Values) -> Problem:
    """Return the problem with its sites ordered, and so its neighbours found, in the metric of these parameters."""
    team, old, box = problem.team, problem.store.tree, problem.data.summary.box
    tree = team.run(_sort, team, old, _metric(problem, values), problem.context.seed, box, problem.model)
    return replace(problem, data=problem.data.with_tree(tree))


def _sort(team: Team, old: Tree, metric: np.ndarray, seed: int, box: tuple, model: Model) -> Tree:
    return sort_rows(team, old.table, metric, seed, old.order, box=box, model=model)


def _metric(problem: Problem, values: Values) -> np.ndarray:
    return problem.model.metric(values, problem.data.summary.sides[-1], problem.count)


def sorted_again(problem: Problem, values: Values, is_first: bool) -> Problem | None:
    """Return the problem with the neighbours that suit these parameters, or None if those that it has will do."""
    distortion = np.linalg.cond(_metric(problem, values) @ np.linalg.inv(problem.store.tree.metric))
    if not problem.model.geometry.has_time:
        return None if distortion < rules.MOST_DISTORTION else sorted_for(problem, values)
    if distortion >= rules.MOST_DISTORTION_IN_TIME:
        problem = sorted_for(problem, values)
    elif not is_first:
        return None
    team, covariance = problem.team, problem.covariance(values)
    tree = team.run(stretched_for, team, problem.store.tree, covariance, rules.PILOT_NEIGHBOURS[-1])
    return replace(problem, data=problem.data.with_tree(tree))


def _error_powers(
    patch: Patch | PackedPatch, covariance: Covariance, mean: np.ndarray, neighbours: int
) -> tuple[list[float]]:
    """Return the weighted count of the standardised errors, and the sums of their squares and fourth powers."""
    patch = patch.opened()
    rows = conditional_rows(covariance, patch.points, patch.noise(covariance), patch.index, neighbours)
    errors = apply_rows(rows, patch.index, patch.residuals(mean))
    is_complete = np.isfinite(errors)  # a row may touch a gap
    weights, squares = np.broadcast_to(patch.weights[:, None], errors.shape)[is_complete], errors[is_complete] ** 2
    return ([(weights * squares**power).sum() for power in range(3)],)


def _maximise_restricted(
    likelihood: Likelihood, start: Values, tolerance: float, neighbours: int
) -> tuple[Likelihood, VecchiaPoint]:
    """Maximise, and do so again under any restriction that the maximum calls for. Return the last likelihood too."""
    best = maximise(likelihood.objective("pilot", neighbours), start, tolerance)[0]
    if problem := _restricted(likelihood, best):
        return _maximise_restricted(likelihood.of(problem), problem.space.clipped(start), tolerance, neighbours)
    return likelihood, best


def _search_submodels(likelihood: Likelihood, tolerance: float) -> tuple[Likelihood, Submodels]:
    """Do the same for a nested model."""
    submodels = Submodels(likelihood, tolerance, _neighbour_choices(likelihood.problem)[0])
    if problem := _restricted(likelihood, submodels.best(likelihood.problem.model.structures)):
        return _search_submodels(likelihood.of(problem), tolerance)
    return likelihood, submodels


def _restricted(likelihood: Likelihood, best: VecchiaPoint) -> Problem | None:
    problem, sill = likelihood.problem, likelihood.problem.model.sill(best.values)
    if not problem.restrictions.are_allowed:
        return None
    if not problem.model.variables and 2 * best.mean_log_sd < np.log(1e4 * rules.SINGULAR_VARIANCE * sill):
        is_singular = 2 * likelihood.at(best.values).mean_log_sd < np.log(rules.SINGULAR_VARIANCE * sill)
        if is_singular and (floored := with_nugget_floor(problem, best.values)):
            return floored
    return with_mean_held(problem, best.coefficients)


def _feels_rounding(problem: Problem, widest: VecchiaPoint, values: Values, neighbours: int) -> bool:
    """Say whether the spline's error in the covariance would show in a likelihood with so many neighbours.

    It does if adding a nugget of that size changes the likelihood. The error grows as the fourth power of the variogram
    across the neighbourhood.
    """
    sill, nugget = problem.model.sill(values), problem.model.nugget
    is_wider = neighbours > _neighbour_choices(problem)[-1] or neighbours == problem.count - 1
    is_smooth = 2 * widest.mean_log_sd < np.log(rules.SMOOTH_VARIANCE * sill)
    if not (problem.restrictions.are_allowed and is_below_floor(problem, values) and is_smooth and is_wider):
        return False
    rise = np.exp(neighbour_variogram(problem, values, np.sqrt(neighbours / rules.PILOT_NEIGHBOURS[1]))).sum() / sill
    wider = Likelihood(problem, _sample(problem, _size(problem)), neighbours)
    plain, noisy = (wider.at({**values, nugget: values[nugget] + more}) for more in (0, TABLE_ERROR * sill * rise**4))
    return not abs(noisy.objective - plain.objective) < rules.NOTICEABLE_ROUNDING


def _enough_neighbours(likelihood: Likelihood, widest: VecchiaPoint) -> list[int]:
    """Return the fewest neighbours that lose next to nothing: for a filter, and for a likelihood."""
    problem = likelihood.problem
    *fewer, most = _neighbour_choices(problem)
    loss = cache(lambda count: likelihood.at(widest.values, count).mean_log_sd - widest.mean_log_sd)
    limits = rules.LOSS_OF_A_FILTER, rules.LOSS_OF_A_LIKELIHOOD
    return [next((count for count in fewer if loss(count) < limit), most) for limit in limits]


def _neighbour_choices(problem: Problem) -> list[int]:
    return [problem.neighbours(count) for count in rules.PILOT_NEIGHBOURS]


def _size(problem: Problem) -> int:
    wanted = min(problem.count * rules.PILOT_SHARE, rules.PILOT_GROWTH * np.sqrt(problem.count))
    return int(np.clip(wanted, *rules.PILOT_ROWS))


def _sample(problem: Problem, size: int) -> list[Group]:
    if problem.count <= size:
        return [Group(rows, None) for rows in spans(problem.count, 512)]
    drawn = problem.team.gather(_draw_own, problem.team, problem.store.tree, size, seed_bits(problem.context.seed, 1))
    rows, weights = (np.concatenate(part) for part in zip(*(pair for own in drawn for pair in own), strict=True))
    weights *= problem.count / weights.sum()
    groups = min(64, len(rows) // 512)
    return list(map(Group, np.array_split(rows, groups), np.array_split(weights, groups)))


def _draw_own(team: Team, tree: Tree, size: int, bits: int) -> list[tuple[np.ndarray, np.ndarray]]:
    return team.map_local(weighted_draw, spans(len(tree.own)), tree, size, bits)


def weighted_draw(run: range, tree: Tree, size: int, bits: int) -> tuple[np.ndarray, np.ndarray]:
    """Return sampled sites and their weights. Half go to early rows, which tell most about the range."""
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
