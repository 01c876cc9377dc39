"""The Vecchia log-likelihood, with the mean's coefficients profiled out.

With a the conditional row of a site and e = aᵀ(y - Xβ), the site contributes log a₀ - e²/2 - log(2π)/2.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lifmpi.inference.mean import solve_mean
from lifmpi.inference.objective import Recorded
from lifmpi.inference.problem import Problem
from lifmpi.inference.sandwich import scatter
from lifmpi.model.covariance import Covariance
from lifmpi.model.parameters import Values
from lifmpi.sites.filters.conditional import rows_and_derivatives
from lifmpi.sites.filters.rows import apply_rows
from lifmpi.sites.layout import Group, Patch, conditioning_patch


@dataclass(frozen=True)
class LikelihoodPoint:
    """The `Point` of any likelihood, with the mean's coefficients profiled out."""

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
    mean_square: float  # of the standardised errors e
    mean_log_sd: float  # of the conditional distributions
    score_scatter: np.ndarray


def standard_neighbours(count: int) -> int:
    """Return the neighbours of a reported log-likelihood. They depend on nothing else, so models can be compared."""
    return count - 1 if count <= 200 else 80 if count <= 2500 else 30 if count <= 5000 else 20


class Likelihood:
    def __init__(
        self, problem: Problem, groups: Sequence[Group], neighbours: int, costs: np.ndarray | None = None
    ) -> None:
        self.problem, self.neighbours = problem, min(neighbours, problem.count - 1)
        costs = np.array([len(group.rows) for group in groups]) if costs is None else costs
        self.patches = problem.team.scatter(conditioning_patch, groups, costs, problem.layout, self.neighbours)

    def at(self, values: Values, neighbours: int | None = None, gradient: bool = False) -> Evaluation:
        """Evaluate with all the neighbours that were found, or with the nearest of them."""
        problem, count = self.problem, self.neighbours if neighbours is None else neighbours

        def compute() -> dict[str, np.ndarray]:
            covariance = problem.covariance(values, gradient)
            return profile(problem, problem.team.each(patch_moments, self.patches, covariance, count))

        record = problem.journal.recall(f"likelihood {count}", values, compute)
        return as_evaluation(values, record)

    def objective(self, stage: str, neighbours: int | None = None) -> Recorded[Evaluation]:
        gradient = bool(self.problem.space.free)
        return Recorded(self.problem, stage, lambda values: self.at(values, neighbours, gradient))

    def of(self, problem: Problem) -> "Likelihood":
        """Return the likelihood of another model of the same sites, with the neighbours that have been found."""
        other = copy.copy(self)
        other.problem = problem
        return other

    def gain_over_noise(self, best: LikelihoodPoint) -> float:
        """Return how far the log-likelihood lies above that of uncorrelated data with the best common variance."""
        problem, model = self.problem, self.problem.model
        widest = model.with_sill(best.values, problem.spread)
        if problem.layout.has_known_noise:
            return best.log_likelihood - max(self.at(values, 0).log_likelihood for values in (best.values, widest))
        flat = self.at({**widest, model.nugget: 0.0}, 0)
        rescaling = (flat.mean_square - 1 - np.log(flat.mean_square)) / 2 * problem.count * problem.replicates
        return best.log_likelihood - flat.log_likelihood - float(rescaling)


def patch_moments(patch: Patch, covariance: Covariance, neighbours: int) -> tuple[np.ndarray, ...]:
    """Return the weighted sums from which `profile` finds the likelihood at any coefficients.

    They are the products of the filtered mean and regressors with themselves and with their derivatives; the
    count, Σ log a₀ and its derivatives; and the Fisher information.
    """
    noise, weights = patch.noise(covariance), patch.weights
    rows, fisher = rows_and_derivatives(covariance, patch.points, noise, patch.index, neighbours, weights=weights)
    filtered = np.array([apply_rows(part, patch.index, patch.data).T for part in rows], order="C")
    weighted, first = filtered[0] * weights, 1 + patch.regressors
    products = np.einsum("an,jbn->jab", weighted[:first], filtered[:, :first])
    if patch.data.shape[1] > first:
        products[:, 0, 0] += np.einsum("an,jan->j", weighted[first:], filtered[:, first:]) / len(weighted[first:])
    own = rows[:, :, 0] / rows[0, :, 0]
    own[0] = np.log(rows[0, :, 0])
    return products, np.append(weights.sum(), (own * weights).sum(axis=1)), fisher


def profile(problem: Problem, parts: Sequence[tuple[np.ndarray, ...]]) -> dict[str, np.ndarray]:
    """Add the patches' moments in order, and solve for the coefficients by generalised least squares."""
    products, logs, fisher = (np.array(part) for part in zip(*parts, strict=True))
    gram, (count, log_precision) = products[:, 0].sum(axis=0), logs[:, :2].sum(axis=0)
    if not np.isfinite(gram).all():
        gram, log_precision = np.eye(len(gram)), -np.inf
    (coefficients, inverse), replicates = solve_mean(gram, problem.held_mean), problem.replicates
    contrast = np.append(1.0, -coefficients)
    squares = max(contrast @ gram @ contrast, 1e-300)
    scores = replicates * (logs[:, 2:] - np.einsum("gjab,a,b->gj", products[:, 1:], contrast, contrast))
    log_likelihood = replicates * (log_precision - (squares + count * np.log(2 * np.pi)) / 2)
    return {
        "figures": np.array([log_likelihood, squares / count, -log_precision / count]),
        "coefficients": coefficients,
        "coefficient_covariance": inverse / replicates,
        "gradient": scores.sum(axis=0),
        "fisher": replicates * fisher.sum(axis=0),
        "score_scatter": scatter(scores),
    }


def as_evaluation(values: Values, record: dict[str, np.ndarray]) -> Evaluation:
    log_likelihood, mean_square, mean_log_sd = record["figures"].tolist()
    arrays = {name: array for name, array in record.items() if name != "figures"}
    return Evaluation(dict(values), log_likelihood, mean_square=mean_square, mean_log_sd=mean_log_sd, **arrays)
