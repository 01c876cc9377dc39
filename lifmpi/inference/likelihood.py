"""The Vecchia log-likelihood, with the mean's coefficients profiled out.

With a the conditional row of a site and e = aᵀ(y - Xβ), the site contributes log a₀ - e²/2 - log(2π)/2.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lifmpi.inference.least_squares import solve_mean, solve_own_intercepts, widening
from lifmpi.inference.moments import Moments, patch_moments
from lifmpi.inference.problem import Estimate, Problem
from lifmpi.inference.sandwich import scatter
from lifmpi.inference.steps import ModelObjective
from lifmpi.model.covariance import Covariance
from lifmpi.model.parameters import Values
from lifmpi.optimise.fisher_scoring import maximise
from lifmpi.parallel.team import Scattered
from lifmpi.sites.store import Group, PackedPatch, Patch, compact_groups, compact_patch

MOST_USUAL = 120
_NO_RANGE = 1e-12  # of the extent
_MOST_SPARE = 4.0  # times as many neighbours are found as are used, where values are missing


@dataclass(frozen=True)
class LikelihoodPoint:
    """The `Point` of any likelihood. If each replicate has its own mean, the coefficients have a row for each."""

    values: dict[str, float]
    log_likelihood: float
    coefficients: np.ndarray
    coefficient_covariance: np.ndarray
    gradient: np.ndarray  # empty unless asked for, as are the other derivatives
    fisher: np.ndarray

    @property
    def height(self) -> float:
        return self.log_likelihood

    @property
    def curvature(self) -> np.ndarray:
        return self.fisher


@dataclass(frozen=True)
class Evaluation(LikelihoodPoint):
    mean_square: float  # of the sites' standardised errors e
    mean_log_sd: float  # of their conditional distributions
    score_scatter: np.ndarray
    widening: np.ndarray  # see `mean.widening`
    restriction: float  # see `_restriction`; the gradient includes it

    @property
    def height(self) -> float:
        return self.log_likelihood + self.restriction

    def describe_mean(self, estimate: Estimate) -> None:
        estimate.coefficient_covariance, estimate.widening = self.coefficient_covariance, self.widening


def standard_neighbours(problem: Problem) -> int:
    """Return the neighbours of a reported log-likelihood. They depend on the data alone, so models can be compared."""
    rows = problem.count * problem.data.summary.gap_patterns
    usual = min(problem.neighbours(80 if rows <= 2500 else 30 if rows <= 5000 else 20), MOST_USUAL)
    return min(problem.count - 1, rows if rows <= 200 else usual)


class Likelihood:
    def __init__(self, problem: Problem, groups: Sequence[Group] | Scattered, neighbours: int) -> None:
        """`groups` are to be assigned, or have been."""
        self.problem, self.neighbours, team = problem, min(neighbours, problem.count - 1), problem.team
        found = (
            self.neighbours
            if problem.data.summary.gap_patterns == 1
            else min(int(_MOST_SPARE * neighbours), problem.count - 1)
        )
        if isinstance(groups, Scattered):
            self.patches = groups.derive(compact_patch, problem.store, found)
        else:
            costs = [len(group.rows) for group in groups]
            self.patches = team.scatter(compact_patch, groups, costs, problem.store, found)

    @classmethod
    def standard(cls, problem: Problem) -> "Likelihood":
        """Return the one that is reported."""
        return cls(problem, compact_groups(problem.count), standard_neighbours(problem))

    def at(self, values: Values, neighbours: int | None = None, gradient: bool = False) -> Evaluation:
        """Evaluate with all the neighbours that were found, or with the nearest of them."""
        problem, count = self.problem, self.neighbours if neighbours is None else neighbours

        def compute() -> dict[str, np.ndarray]:
            covariance = problem.covariance(values, gradient)
            parts = self.patches.stack(patch_moments, covariance, count, problem.mean.trend.is_per_replicate)
            return profile(problem, Moments(*parts), covariance)[0]

        record = problem.context.journal.recall(f"likelihood {count}", values, compute)
        return as_evaluation(values, record)

    def objective(self, stage: str, neighbours: int | None = None) -> ModelObjective[Evaluation]:
        gradient = bool(self.problem.space.free)
        return ModelObjective(self.problem, lambda values: self.at(values, neighbours, gradient), stage)

    def of(self, problem: Problem) -> "Likelihood":
        """Return the likelihood of another model of the same sites, with the neighbours that have been found."""
        other = copy.copy(self)
        other.problem = problem
        return other

    def unweighted(self) -> "Likelihood":
        """Return that of the same rows, each counting once."""
        other = copy.copy(self)
        other.patches = self.patches.derive(_unweighted)
        return other

    def gain_over_noise(self, best: LikelihoodPoint) -> float:
        """Return how far the log-likelihood lies above the best one without any correlation between sites."""
        problem, model = self.problem, self.problem.model
        if model.variables:  # which stay correlated at a site
            short = {name: _NO_RANGE * extent for name, extent in problem.extents.items()}
            flat = self.at({**best.values, **short}, len(model.variables))
            return best.log_likelihood - flat.log_likelihood - _rescaling(flat, problem)
        widest = model.with_sill(best.values, problem.data.variance)
        if problem.data.repeats.readings:  # those of one station are alike even so
            apart = replace(problem, space=problem.space.with_only_free(best.values, model.linear_names))
            start = apart.space.clipped({**widest, model.nugget: problem.data.repeats.readings.own_nugget()})
            return best.log_likelihood - maximise(self.of(apart).objective("pilot", 0), start, 0.05)[0].log_likelihood
        if problem.store.has_known_noise:
            return best.log_likelihood - max(self.at(values, 0).log_likelihood for values in (best.values, widest))
        flat = self.at({**widest, model.nugget: 0.0}, 0)
        return best.log_likelihood - flat.log_likelihood - _rescaling(flat, problem)


def _unweighted(patch: Patch | PackedPatch) -> Patch | PackedPatch:
    return replace(patch, group=Group(patch.group.rows, None))


def _rescaling(flat: Evaluation, problem: Problem) -> float:
    """Return what the best common factor on all variances would gain."""
    return float((flat.mean_square - 1 - np.log(flat.mean_square)) / 2 * problem.data.summary.value_count)


def profile(
    problem: Problem, parts: Moments, covariance: Covariance
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Add the patches' stacked moments in order, and solve for the coefficients by generalised least squares.

    Return the record of an `Evaluation`, and for each patch its scores, information and sum of squares.
    """
    products, logs, fisher = parts
    of_sites, (sites, site_precision), replicates = products[:, 0], logs[:, :2].sum(axis=0), problem.data.replicates
    if extra := problem.data.repeats.moments(covariance, products.shape[2]):  # every patch takes an equal share
        products, logs, fisher = (
            own + more / len(of_sites) for own, more in zip((products, logs, fisher), extra, strict=True)
        )
    grams, (count, log_precision) = products[:, 0].sum(axis=0), logs[:, :2].sum(axis=0)
    if not (is_finite := np.isfinite(grams).all()):
        grams, log_precision = np.broadcast_to(np.eye(grams.shape[1]), grams.shape), -np.inf
    if problem.mean.trend.is_per_replicate:
        coefficients, inverse = solve_own_intercepts(grams, problem.mean.held is not None)
    else:
        coefficients, inverse = solve_mean(grams[0], problem.mean.held)
    contrasts = np.column_stack([np.ones(len(grams)), -np.atleast_2d(coefficients)])
    forms = np.einsum("gjrab,ra,rb->gj", products, contrasts, contrasts)
    squares = max(sum(contrast @ gram @ contrast for contrast, gram in zip(contrasts, grams, strict=True)), 1e-300)
    site_squares = np.einsum("grab,ra,rb->g", of_sites, contrasts, contrasts)
    scores, factors = replicates * (logs[:, 2:] - forms[:, 1:]), np.ones(contrasts.shape[1] - 1)
    if is_finite and len(grams) == 1:
        factors = widening(replicates * products[:, 0, 0, 1:] @ contrasts[0], replicates * products[:, 0, 0, 1:, 1:])
    restriction = 0.0
    if is_finite and problem.mean.trend.is_per_replicate:
        restriction, slopes = _restriction(products[:, :, :, 1, 1].sum(axis=0))
        scores += slopes / len(scores)
    log_likelihood = replicates * (log_precision - (squares + count * np.log(2 * np.pi)) / 2)
    mean_square = max(site_squares.sum(), 1e-300) / sites if extra and is_finite else squares / count
    record = {
        "figures": np.array(
            [log_likelihood, mean_square, -site_precision / sites if is_finite else np.inf, restriction]
        ),
        "coefficients": coefficients,
        "coefficient_covariance": inverse / replicates,
        "widening": factors,
        "gradient": scores.sum(axis=0),
        "fisher": replicates * fisher.sum(axis=0),
        "score_scatter": scatter(scores),
    }
    return record, {"scores": scores, "information": replicates * fisher, "squares": site_squares}


def _restriction(ones: np.ndarray) -> tuple[float, np.ndarray]:
    """Return -½ Σ log 1ᵀΣ⁻¹1 over the replicates, and its slopes, given the moments of their intercepts.

    Each intercept takes up some of the field, which lowers variance and range however many replicates there are.
    Integrating the intercepts out, as REML does, undoes that.
    """
    return -float(np.log(ones[0]).sum()) / 2, -(ones[1:] / ones[0]).sum(axis=1)


def as_evaluation(values: Values, record: dict[str, np.ndarray]) -> Evaluation:
    log_likelihood, mean_square, mean_log_sd, restriction = record["figures"].tolist()
    arrays = {name: array for name, array in record.items() if name != "figures"}
    return Evaluation(
        dict(values),
        log_likelihood,
        mean_square=mean_square,
        mean_log_sd=mean_log_sd,
        restriction=restriction,
        **arrays,
    )
