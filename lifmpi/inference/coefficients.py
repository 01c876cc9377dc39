"""The mean after the fit: honest errors for its coefficients, and a check against ordinary least squares."""

import numpy as np

from lifmpi.inference import rules
from lifmpi.inference.least_squares import student_factor
from lifmpi.inference.problem import Estimate, Problem
from lifmpi.inference.uncertainty import Z95
from lifmpi.linalg.quadratic import stable_inverse
from lifmpi.model.covariance import Covariance
from lifmpi.parallel.bisection import median
from lifmpi.parallel.team import Team
from lifmpi.sites.filters.inverse import covariance_root
from lifmpi.sites.store import SiteStore, sites_of

_JITTER = 1e-6  # of the sill, which keeps a dense covariance invertible


def ordinary_covariance(problem: Problem, estimate: Estimate) -> np.ndarray:
    """Return (XᵀX)⁻¹ XᵀΣX (XᵀX)⁻¹ for one replicate, with the Σ that the Vecchia likelihood takes."""
    covariance = problem.covariance(estimate.values)
    gram, form, typical = problem.team.run(_ordinary_sums, problem.team, problem.store, covariance)
    if problem.data.repeats.readings:
        within = problem.data.repeats.readings.contrasts(covariance.nugget).gram[1:, 1:] * typical
        gram, form = gram + within, form + within * typical
    inverse = stable_inverse(gram)
    return inverse @ form @ inverse


def _ordinary_sums(team: Team, store: SiteStore, covariance: Covariance) -> tuple[np.ndarray, np.ndarray, float]:
    """Collective: return XᵀX and XᵀΣX over the sites, and the typical noise of one reading at a station."""
    (points, data, known, shares), tree = store.own(), store.tree
    design, noise = data[:, 1 : 1 + len(store.offset)], covariance.noise(known, points, shares)
    sums = design / shares[:, None] if store.has_shares else design.copy()  # over a station's readings

    def products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        places = (slice(run.start - tree.own.start, run.stop - tree.own.start) for run in tree.own_groups)
        by_rank = team.peers.gather([np.einsum("na,nb->ab", left[own], right[own]) for own in places])
        return np.sum([one for own in by_rank for one in own], axis=0)

    gram = products(sums, design)
    covariance_root(team, tree, points, covariance, noise, sums)
    return gram, products(sums, sums), median(team.peers, noise / shares) if store.has_shares else 0.0


def rough_ordinary_covariance(problem: Problem, estimate: Estimate) -> np.ndarray:
    """Estimate `ordinary_covariance` from the pairs in a sample, which is good enough for a warning or a candidate."""
    if problem.model.variables:  # a sample could miss one
        return ordinary_covariance(problem, estimate)
    sites, covariance = (
        np.arange(0, problem.count, -(-problem.count // rules.DENSE_SAMPLE)),
        problem.covariance(estimate.values),
    )
    points, data, known, shares = problem.team.map(sites_of, [sites], problem.store)[0]
    design = data[:, 1 : 1 + len(problem.mean.trend.names)]
    sums, matrix = design / shares[:, None] if shares.size else design, covariance.between(points, points)
    np.fill_diagonal(matrix, (covariance.sill + covariance.noise(known, points, shares)) * len(points) / problem.count)
    solver = stable_inverse(sums.T @ design) @ sums.T
    return solver @ matrix @ solver.T


def finalise_coefficients(problem: Problem, estimate: Estimate) -> None:
    """Give the coefficients their final covariance, and warn if the mean is far from the ordinary regression's."""
    if estimate.coefficient_covariance is None or not problem.mean.trend.names:
        return
    if problem.mean.is_ordinary:
        single, count = ordinary_covariance(problem, estimate), problem.data.replicates
        estimate.coefficient_covariance = single / count
        if problem.mean.trend.is_per_replicate:  # an intercept averages one replicate, and the rest all of them
            average, own = problem.mean.average_regressors[0], single / count
            own[0, 0] += average @ single @ average * (1 - 1 / count)
            estimate.coefficient_covariance = np.tile(own, (count, 1, 1))
    elif problem.mean.trend.is_ridge:
        pass  # ordinary least squares may not even exist
    elif problem.mean.held is None and problem.space.free and estimate.settings.get("regression") != "ols":
        _compare_regressions(problem, estimate)
    if problem.model.space_time:
        allow_for_long_memory(problem, estimate)
    if estimate.variance_inflation is not None:
        estimate.coefficient_covariance = estimate.coefficient_covariance * np.sqrt(
            np.outer(estimate.variance_inflation, estimate.variance_inflation)
        )


def allow_for_long_memory(problem: Problem, estimate: Estimate) -> None:
    """Correlation in time can fade so slowly that neighbours miss most of it, and so make the level seem too sure.

    With K the covariance of a sample of the sites, its level has the variance 1 / 1ᵀK⁻¹1. Kriging its ones gives
    at least a share s at most other sites. That part of the field alone gives their level the variance s² / 1ᵀK⁻¹1.
    """
    if problem.count <= 2 * rules.DENSE_SAMPLE or problem.mean.trend.mean in ("zero", "per-replicate"):
        return
    covariance, sites = problem.covariance(estimate.values), problem.store.tree.spread_sites(2 * rules.DENSE_SAMPLE)
    points, data, known, shares = problem.team.map(sites_of, [sites], problem.store)[0]
    noise = covariance.noise(known, points, shares) + _JITTER * covariance.sills_at(points)
    found = np.array(estimate.coefficient_covariance)
    for at in (problem.mean.trend.columns_of(label).start for label in range(len(problem.data.variances))):
        own = np.flatnonzero(data[:, 1 + at])
        if len(own) < 2:
            continue
        matrix = covariance.between(points[own], points[own[::2]])
        weights = np.linalg.solve(matrix[::2] + np.diag(noise[own[::2]]), np.ones(matrix.shape[1]))
        least = max(np.quantile(matrix[1::2] @ weights, 0.25), 0) ** 2 / weights.sum() / problem.data.replicates
        if least > found[at, at] > 0:
            if estimate.variance_inflation is not None:  # blocks disagree for the same reason
                estimate.variance_inflation = estimate.variance_inflation.copy()
                estimate.variance_inflation[at] = max(estimate.variance_inflation[at] * found[at, at] / least, 1.0)
            found[at, at] = least
    estimate.coefficient_covariance = found


def interval_half_width(problem: Problem, estimate: Estimate, at: int, variance: float) -> float:
    """Return in standard errors how far the 95% interval of scaled coefficient `at`, of this variance, reaches.

    Under a long range the data hold only a few independent patches. The error is then uncertain, and comes out too
    small since the mean takes one of them, just as in a small sample. With the range estimated too, the information
    of an exponential field, on a line or a plane, gives its square half a degree of freedom for each patch.
    """
    is_widened = (
        estimate.variance_inflation is not None and estimate.variance_inflation[at] > 1
    )  # that allows for few patches already
    free = set(problem.space.free)
    if is_widened or not (free & set(problem.model.variances) and free & set(problem.model.ranges) and variance > 0):
        return Z95
    patches = problem.model.sills(estimate.values)[at // len(problem.mean.trend.centres)] / variance
    patches *= problem.data.replicates if problem.mean.trend.is_per_replicate else 1
    degrees = max((patches - 1) / 2, rules.FEWEST_DEGREES)
    factor = float(student_factor(degrees) * np.sqrt(1 + 1 / degrees))
    # It fades out where the plain interval is as good as makes no difference.
    return Z95 * (1 + (factor - 1) * float(np.clip(2 - 2 * patches / rules.ENOUGH_PATCHES, 0, 1)))


def _compare_regressions(problem: Problem, estimate: Estimate) -> None:
    """Warn if the fitted mean is far from the ordinary regression, since away from the data a map tends to it."""
    if problem.mean.trend.is_per_replicate or estimate.coefficient_covariance is None:
        return
    products, excess = problem.mean.regressor_products, None
    for label, spread in enumerate(np.sqrt(problem.data.variances)):
        own = problem.mean.trend.columns_of(label)
        gap = float(np.sqrt(estimate.coefficients[own] @ products[own, own] @ estimate.coefficients[own]))
        if gap < rules.REGRESSION_GAP * spread:
            continue
        if excess is None:
            excess = (
                rough_ordinary_covariance(problem, estimate) / problem.data.replicates - estimate.coefficient_covariance
            )
        if (
            gap**2 > rules.REGRESSION_GAP_ERRORS**2 * np.sum((excess * products)[own, own])
            or gap > rules.FURTHEST_MEAN * spread
        ):
            whose = "".join(f" of '{name}'" for name in problem.model.variables[label : label + 1])
            estimate.warn(
                "regressions-differ",
                f"the fitted mean{whose} lies about {gap:.3g} from that of ordinary least squares, where the data vary "
                f"by {spread:.3g}. Away from the data the map tends to it. That is right if sites were placed where "
                "values are high or low; otherwise, for such targets, use --regression ols",
            )
