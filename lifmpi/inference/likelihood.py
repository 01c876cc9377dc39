"""The Vecchia log-likelihood, with the mean's coefficients profiled out, or under ridge integrated out.

With a the conditional row of a site and e = aᵀ(y - Xβ), the site contributes log a₀ - e²/2 - log(2π)/2.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lifmpi.inference import rules
from lifmpi.inference.least_squares import OwnIntercepts, solve_mean, variance_inflation
from lifmpi.inference.moments import Moments, patch_moments
from lifmpi.inference.problem import Estimate, Problem
from lifmpi.inference.ridge import Ridge, solve_ridge
from lifmpi.inference.sandwich import score_covariance
from lifmpi.inference.steps import ModelObjective
from lifmpi.model.covariance import Covariance
from lifmpi.model.parameters import Values
from lifmpi.optimise.fisher_scoring import maximise
from lifmpi.parallel.team import Scattered
from lifmpi.sites.site_blocks import block_patches
from lifmpi.sites.store import Group, PackedPatch, Patch, compact_groups, compact_patch, refilled

_NO_RANGE = 1e-12  # of the extent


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
    def objective(self) -> float:
        return self.log_likelihood

    @property
    def curvature(self) -> np.ndarray:
        return self.fisher


@dataclass(frozen=True)
class VecchiaPoint(LikelihoodPoint):
    mean_square: float  # of the sites' standardised errors e
    mean_log_sd: float  # of their conditional distributions
    score_scatter: np.ndarray
    variance_inflation: np.ndarray  # see `least_squares.variance_inflation`
    restriction: float  # see `_restriction`; the gradient includes it
    shrinkage: np.ndarray | None = None  # as in `Estimate`

    @property
    def objective(self) -> float:
        return self.log_likelihood + self.restriction

    def copy_mean_errors_to(self, estimate: Estimate) -> None:
        estimate.coefficient_covariance, estimate.variance_inflation = (
            self.coefficient_covariance,
            self.variance_inflation,
        )
        estimate.shrinkage = self.shrinkage


def standard_neighbours(problem: Problem) -> int:
    """Return the neighbours of a reported log-likelihood. They depend on the data alone, so models can be compared."""
    rows = problem.count * problem.data.summary.gap_patterns
    if rows <= rules.EXACT_LIKELIHOOD_ROWS:
        return problem.count - 1
    usual = next(count for most_rows, count in rules.STANDARD_NEIGHBOURS if rows <= most_rows)
    return min(problem.neighbours(usual), rules.MOST_NEIGHBOURS, problem.count - 1)


def takes_blocks(problem: Problem) -> bool:
    """Say whether the likelihood of all sites is taken over `site_blocks`, which saves about a quarter.

    They suit a line or a surface: with more axes a block would need too many neighbours. Several variables must share
    most of their sites, so that the nearest rows are a fair mix of them.
    """
    geometry, shared = problem.model.geometry, problem.data.shared_sites
    is_plain = geometry.coordinates <= 2 and not geometry.has_time and 2 * shared.min() > shared.max()
    return is_plain and problem.data.summary.gap_patterns == 1 and problem.count > rules.FEW_ROWS


class Likelihood:
    def __init__(self, problem: Problem, groups: Sequence[Group] | Scattered | None, neighbours: int) -> None:
        """`groups` are the rows to sum over: a list that is yet to be assigned to the ranks, or one that has been.

        None stands for all sites, in blocks if the problem `takes_blocks`.
        """
        self.problem, self.neighbours, team = problem, min(neighbours, problem.count - 1), problem.team
        found = (
            self.neighbours
            if problem.data.summary.gap_patterns == 1
            else min(int(rules.SPARE_NEIGHBOURS_FOR_GAPS * neighbours), problem.count - 1)
        )
        self.order = problem.store.tree  # whose priorities say which sites are earlier
        if groups is None and takes_blocks(problem):
            self.patches, self.order = team.run(block_patches, team, problem.store, found)
        elif isinstance(groups, Scattered):
            self.patches = groups.derive(compact_patch, problem.store, found)
        else:
            groups = groups or compact_groups(problem.count)
            costs = [len(group.rows) for group in groups]
            self.patches = team.scatter(compact_patch, groups, costs, problem.store, found)

    @classmethod
    def standard(cls, problem: Problem) -> "Likelihood":
        """Return the likelihood of all sites with the `standard_neighbours`, which is the one that a fit reports."""
        return cls(problem, None, standard_neighbours(problem))

    def at(self, values: Values, neighbours: int | None = None, gradient: bool = False) -> VecchiaPoint:
        """Evaluate with all the neighbours that were found, or with the nearest of them."""
        problem, count = self.problem, self.neighbours if neighbours is None else neighbours

        def compute() -> dict[str, np.ndarray]:
            covariance = problem.covariance(values, gradient)
            parts = self.patches.stack(patch_moments, covariance, count, problem.mean.trend.is_per_replicate)
            return sum_moments(problem, Moments(*parts), covariance)[0]

        record = problem.context.journal.recall(f"likelihood {count}", values, compute)
        return as_vecchia_point(values, record)

    def objective(self, stage: str, neighbours: int | None = None) -> ModelObjective[VecchiaPoint]:
        gradient = bool(self.problem.space.free)
        return ModelObjective(self.problem, lambda values: self.at(values, neighbours, gradient), stage)

    def of(self, problem: Problem) -> "Likelihood":
        """Return the likelihood of another model of the same sites, with the neighbours that have been found."""
        other = copy.copy(self)
        other.problem = problem
        return other

    def with_data_of(self, problem: Problem) -> "Likelihood":
        """Do the same for other values or regressors, whose sites must be in the same order."""
        other = self.of(problem)
        other.patches = self.patches.derive(refilled, problem.store)
        return other

    def unweighted(self) -> "Likelihood":
        """Return the likelihood of the same sampled rows, each with the weight 1."""
        other = copy.copy(self)
        other.patches = self.patches.derive(_unweighted)
        return other

    def thinned(self, stride: int) -> "Likelihood":
        """Return the likelihood of one in `stride` of the sampled rows, each weighted for those that it stands for."""
        if stride == 1:
            return self
        other = copy.copy(self)
        other.patches = self.patches.derive(_thinned, stride)
        return other

    def gain_over_noise(self, best: LikelihoodPoint) -> float:
        """Return how far the log-likelihood lies above the best one without any correlation between sites."""
        problem, model = self.problem, self.problem.model
        if model.variables:  # which stay correlated at a site
            short = {name: _NO_RANGE * extent for name, extent in problem.extents.items()}
            flat = self.at({**best.values, **short}, len(model.variables))
            return best.log_likelihood - flat.log_likelihood - _rescaling(flat, problem)
        widest = model.with_sill(best.values, problem.data.variance)
        if problem.data.repeats.readings:  # the readings of one station stay correlated
            apart = replace(problem, space=problem.space.with_only_free(best.values, model.linear_names))
            start = apart.space.clipped({**widest, model.nugget: problem.data.repeats.readings.own_nugget()})
            return best.log_likelihood - maximise(self.of(apart).objective("pilot", 0), start, 0.05)[0].log_likelihood
        if problem.store.has_known_noise:
            return best.log_likelihood - max(self.at(values, 0).log_likelihood for values in (best.values, widest))
        flat = self.at({**widest, model.nugget: 0.0}, 0)
        return best.log_likelihood - flat.log_likelihood - _rescaling(flat, problem)


def _unweighted(patch: Patch | PackedPatch) -> Patch | PackedPatch:
    return replace(patch, group=Group(patch.group.rows, None))


def _thinned(patch: Patch | PackedPatch, stride: int) -> Patch:
    patch = patch.opened()
    group = Group(patch.group.rows[::stride], stride * patch.weights[::stride])
    return replace(patch, group=group, index=patch.index[::stride].copy())


def _rescaling(flat: VecchiaPoint, problem: Problem) -> float:
    """Return what the log-likelihood would gain by the best common factor s on all variances: n (s - 1 - log s) / 2."""
    return float((flat.mean_square - 1 - np.log(flat.mean_square)) / 2 * problem.data.summary.value_count)


def sum_moments(
    problem: Problem, parts: Moments, covariance: Covariance
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Sum the groups' moments in order, which gives the gradient, and solve for β by generalised least squares.

    Return the journal's record of a `VecchiaPoint`, and for each group its scores, information and sum of squares.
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
    coefficients, inverse, ridge = _solve_coefficients(problem, grams)
    contrasts = np.column_stack([np.ones(len(grams)), -np.atleast_2d(coefficients)])
    forms = np.einsum("gjrab,ra,rb->gj", products, contrasts, contrasts)
    squares = max(sum(contrast @ gram @ contrast for contrast, gram in zip(contrasts, grams, strict=True)), 1e-300)
    site_squares = np.einsum("grab,ra,rb->g", of_sites, contrasts, contrasts)
    scores, factors = replicates * (logs[:, 2:] - forms[:, 1:]), np.ones(contrasts.shape[1] - 1)
    if is_finite and len(grams) == 1 and not ridge:
        factors = variance_inflation(
            replicates * products[:, 0, 0, 1:] @ contrasts[0], replicates * products[:, 0, 0, 1:, 1:]
        )
    restriction = 0.0
    if is_finite and problem.mean.trend.is_per_replicate:
        restriction, slopes = _restriction(products[:, :, :, 1, 1].sum(axis=0))
        scores += slopes / len(scores)
    log_likelihood = replicates * (log_precision - (squares + count * np.log(2 * np.pi)) / 2)
    mean_square = max(site_squares.sum(), 1e-300) / sites if extra and is_finite else squares / count
    if ridge:
        log_likelihood -= (ridge.penalty + ridge.log_determinant) / 2
        mean_square += ridge.penalty / replicates / (sites if extra else count)
        scores -= replicates * np.einsum("gjrab,rab->gj", products[:, 1:, :, 1:, 1:], ridge.integrated)
        # What the coefficients take up tells nothing about the covariance.
        fisher = fisher * max(1 - ridge.effective_coefficients / (replicates * count), 1 / count)
        if is_finite and len(grams) == 1 and (free := problem.mean.trend.unshrunk).size:
            own = replicates * products[:, 0, 0, 1 + free]
            factors[free] = variance_inflation(own @ contrasts[0], own[:, :, 1 + free])
    record = {
        "figures": np.array(
            [log_likelihood, mean_square, -site_precision / sites if is_finite else np.inf, restriction]
        ),
        "coefficients": coefficients,
        "coefficient_covariance": inverse / replicates,
        "widening": factors,
        "gradient": scores.sum(axis=0),
        "fisher": replicates * fisher.sum(axis=0),
        "score_scatter": score_covariance(scores),
    }
    if ridge:
        record["shrinkage"] = np.append(ridge.effective_coefficients, ridge.prior_sds)
    return record, {"scores": scores, "information": replicates * fisher, "squares": site_squares}


def _solve_coefficients(problem: Problem, grams: np.ndarray) -> tuple[np.ndarray, np.ndarray, Ridge | None]:
    """Return β and (XᵀWX)⁻¹ for Gram matrices that are averages over the replicates, and any ridge regression.

    Its `integrated` has a matrix for each of the `grams`.
    """
    trend, held, replicates, ridge = problem.mean.trend, problem.mean.held, problem.data.replicates, None
    own = OwnIntercepts(grams) if trend.is_per_replicate else None
    gram, held_here = (own.pooled, None) if own else (grams[0], held)
    if trend.is_ridge:
        ridge = solve_ridge(replicates * gram, trend, held_here, skipped=int(trend.is_per_replicate))
        ridge = ridge._replace(integrated=own.spread(ridge.integrated) if own else ridge.integrated[None])
        coefficients, inverse = ridge.coefficients, replicates * ridge.covariance
    else:
        coefficients, inverse = solve_mean(gram, held_here)
    if own:
        coefficients, inverse = own.solution(coefficients, inverse)
        coefficients = coefficients * (held is None)
    return coefficients, inverse, ridge


def _restriction(ones: np.ndarray) -> tuple[float, np.ndarray]:
    """Return -½ Σ log 1ᵀΣ⁻¹1 over the replicates, and its slopes, given the moments of their intercepts.

    Each intercept takes up some of the field, which lowers variance and range however many replicates there are.
    Integrating the intercepts out, as REML does, undoes that.
    """
    return -float(np.log(ones[0]).sum()) / 2, -(ones[1:] / ones[0]).sum(axis=1)


def as_vecchia_point(values: Values, record: dict[str, np.ndarray]) -> VecchiaPoint:
    log_likelihood, mean_square, mean_log_sd, restriction = record["figures"].tolist()
    arrays = {name: array for name, array in record.items() if name not in ("figures", "widening")}
    return VecchiaPoint(
        dict(values),
        log_likelihood,
        mean_square=mean_square,
        mean_log_sd=mean_log_sd,
        restriction=restriction,
        variance_inflation=record["widening"],  # the name that checkpoints have for it
        **arrays,
    )
