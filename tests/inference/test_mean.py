"""The mean: replicates with gaps and levels of their own, the two regressions, and the guards."""

import dense
import numpy as np
import pytest
from problems import problem_of
from scipy import optimize, stats
from scipy.linalg import block_diag

import lifmpi
from lifmpi.inference.least_squares import student_factor
from lifmpi.inference.likelihood import Likelihood
from lifmpi.sites.store import compact_groups

TRUTH = {"variance": 1.0, "range": 0.15, "nugget": 0.1}
GENERATOR = np.random.default_rng(0)
SITES, COVER, TARGETS = GENERATOR.random((40, 2)), GENERATOR.normal(3, 1, 40), GENERATOR.random((9, 2))
MANY = GENERATOR.random((4000, 2))


def seasons(gaps):
    y = dense.draw("exponential", TRUTH, SITES, replicates=4) + [10, 12, 17, 9] + 2 * COVER[:, None]
    if gaps:
        y[[3, 5, 5, 8, 20, 20, 20], [0, 0, 1, 3, 0, 1, 2]] = np.nan
    return y


def stacked(y, values, mean):
    """Return covariance, values and design of all the values that are there."""
    present, matrix = ~np.isnan(y.T), dense.covariance("exponential", values, SITES)
    levels = np.repeat(np.eye(4) if mean == "per-replicate" else np.ones((4, 1)), present.sum(axis=1), axis=0)
    design = np.c_[levels, np.tile(COVER, (4, 1))[present]]
    return block_diag(*(matrix[np.ix_(own, own)] for own in present)), y.T[present], design


def restricted(y, values, mean):
    """Return the log-likelihood, with the replicates' own intercepts integrated out."""
    matrix, stack, design = stacked(y, values, mean)
    levels = design[:, :-1] if mean == "per-replicate" else design[:, :0]
    return dense.gls(matrix, stack, design)[0] - np.linalg.slogdet(levels.T @ np.linalg.solve(matrix, levels))[1] / 2


@pytest.mark.parametrize(("mean", "gaps"), [("per-replicate", False), ("per-replicate", True), ("constant", True)])
def test_likelihood_gradient_coefficients_and_map_are_the_dense_ones(mean, gaps, tmp_path):
    y = seasons(gaps)
    lifmpi.estimate(SITES, y, covariates=COVER, family="exponential", mean=mean, fix=TRUTH).save(tmp_path / "fit.h5")
    fit, (matrix, values, design) = lifmpi.load(tmp_path / "fit.h5"), stacked(y, TRUTH, mean)
    height, beta, spread = dense.gls(matrix, values, design)
    assert (fit.n, fit.dropped) == (40, 0) and fit.log_likelihood == pytest.approx(height, abs=1e-5)
    assert list(fit.coefficients)[-2:] == ["intercept" + ":value_4" * (mean != "constant"), "covariate_1"]
    assert [one["estimate"] for one in fit.coefficients.values()] == pytest.approx(beta, rel=1e-6)
    assert [one["standard_error"] for one in fit.coefficients.values()] == pytest.approx(np.sqrt(np.diag(spread)))

    guess = fit.predict(TARGETS, np.ones(9), neighbours=40, samples=2)
    near = dense.covariance("exponential", TRUTH, SITES, TARGETS)
    cross = block_diag(*(near[own] for own in ~np.isnan(y.T)))
    weights, levels = np.linalg.solve(matrix, cross), np.eye(4) if mean != "constant" else np.ones((4, 1))
    rest = np.c_[np.repeat(levels, 9, axis=0), np.ones(36)] - weights.T @ design
    np.testing.assert_allclose(guess.mean.T.ravel(), rest @ beta + weights.T @ values, atol=1e-6)
    variance = (1 - (cross * weights).sum(axis=0) + (rest @ spread * rest).sum(axis=1)).reshape(4, 9).T
    np.testing.assert_allclose(guess.sd**2, variance.mean(axis=1), atol=1e-6)
    assert guess.sd_by_replicate == (pytest.approx(np.sqrt(variance)) if gaps else None)

    problem = problem_of(SITES, y, "exponential", mean=mean, covariates=COVER)
    found = Likelihood(problem, compact_groups(40), 39).at(TRUTH, gradient=True)
    for slope, step in zip(found.gradient, 1e-5 * np.eye(3), strict=True):
        above, below = (restricted(y, problem.space.moved(TRUTH, side * step), mean) for side in (1, -1))
        assert slope == pytest.approx((above - below) / 2e-5, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize("method", ["lif", "vecchia"])
def test_every_value_is_used_though_no_site_has_them_all(method):
    y = lifmpi.simulate(MANY[:300], family="exponential", parameters=TRUTH, replicates=12) + np.arange(12)
    y[np.arange(300), np.arange(300) % 12] = np.nan
    fit = lifmpi.estimate(MANY[:300], y, family="exponential", mean="per-replicate", method=method)
    assert fit.n == 300 and fit.converged and not fit.warnings
    assert all(abs(fit.estimates[name] - value) < 3 * fit.standard_errors[name] for name, value in TRUTH.items())


def test_other_methods_drop_rows_with_gaps_and_say_so():
    fit = lifmpi.estimate(SITES, seasons(True), family="exponential", filter="none")
    assert (fit.n, fit.dropped) == (36, 4) and "4 rows that lack a value" in fit.warnings[0]


@pytest.mark.parametrize(
    "options", [{}, {"method": "vecchia"}, {"regions": 2}, {"method": "score"}, {"method": "krylov"}]
)
def test_ordinary_least_squares_for_every_method(options):
    coords = np.indices((14, 14)).reshape(2, -1).T / 14
    design = np.c_[np.ones(196), np.sin(5 * coords[:, 0]) + np.arange(196) % 3]
    y = dense.draw("exponential", TRUTH, coords) + design @ [4, 1]
    fit = lifmpi.estimate(coords, y, covariates=design[:, 1], family="exponential", regression="ols", **options)
    solver = np.linalg.pinv(design)
    errors = np.sqrt(np.diag(solver @ dense.covariance("exponential", fit.estimates, coords) @ solver.T))
    assert [one["estimate"] for one in fit.coefficients.values()] == pytest.approx(solver @ y)
    assert [one["standard_error"] for one in fit.coefficients.values()] == pytest.approx(errors, rel=0.06)


def test_ordinary_least_squares_counts_every_reading_of_a_station():
    rows = np.r_[np.repeat(np.arange(5), 30), 5:40]
    design = np.c_[np.ones(185), COVER[rows] + np.arange(185) % 2]
    y, solver = dense.draw("exponential", TRUTH, SITES[rows]), np.linalg.pinv(design)
    fit = lifmpi.estimate(SITES[rows], y, covariates=design[:, 1], family="exponential", regression="ols", fix=TRUTH)
    errors = np.sqrt(np.diag(solver @ dense.covariance("exponential", TRUTH, SITES[rows]) @ solver.T))
    assert [one["estimate"] for one in fit.coefficients.values()] == pytest.approx(solver @ y)
    assert [one["standard_error"] for one in fit.coefficients.values()] == pytest.approx(errors, rel=0.01)


def test_sps_takes_generalised_least_squares_if_asked():
    y = dense.draw("exponential", TRUTH, SITES, replicates=10)
    fit = lifmpi.estimate(SITES, y, family="exponential", method="sps", regression="gls")
    beta = dense.gls(dense.covariance("exponential", fit.estimates, SITES), y, np.ones((40, 1)))[1]
    assert fit.coefficients["intercept"]["estimate"] == pytest.approx(beta[0], rel=1e-6)


def test_a_covariate_that_acts_only_on_the_large_scale_sets_the_regressions_apart():
    smooth, rough = (
        lifmpi.simulate(MANY, parameters={"range": 0.03}, seed=1),
        np.random.default_rng(1).normal(size=4000),
    )
    y = 3 * smooth + lifmpi.simulate(MANY, family="exponential", parameters={"range": 0.02, "variance": 0.2})
    assert lifmpi.estimate(MANY, y, covariates=smooth + 0.3 * rough)._fitted.warnings_of("regressions-differ")
    assert not lifmpi.estimate(MANY, y, covariates=smooth)._fitted.warnings_of("regressions-differ")


def test_values_that_fall_towards_the_shore_leave_the_map_near_the_data():
    lake = MANY[np.linalg.norm(MANY - 0.5, axis=1) < 0.3]
    depth = 1 - (np.linalg.norm(lake - 0.5, axis=1) / 0.3) ** 4
    fit = lifmpi.estimate(lake, depth + lifmpi.simulate(lake, parameters={"variance": 1e-4, "range": 0.02}))
    assert fit._fitted.warnings_of("held-mean") and fit.estimates["variance"] < 2.01 * depth.var()
    assert fit.coefficients["intercept"]["estimate"] == pytest.approx(depth.mean(), abs=0.02)
    assert 0 < fit.predict([[2, 2]]).mean < 1


def test_a_long_scale_that_the_model_lacks_widens_the_intercepts_error():
    options = {"family": "exponential", "fix": {"variance": 1, "range": 0.01, "nugget": 0}}
    short = lifmpi.simulate(MANY, family="exponential", parameters=options["fix"])
    longs = lifmpi.simulate(MANY, family="gaussian", parameters={"range": 0.3, "variance": 0.3}, seed=1, replicates=9)
    fits = [lifmpi.estimate(MANY, short + long, **options) for long in (0, *longs.T)]
    plain, *wide = (fit.coefficients["intercept"]["standard_error"] for fit in fits)
    true = np.sqrt(0.3 * dense.covariance("gaussian", {"variance": 1, "range": 0.3}, MANY[:500]).mean())
    assert plain < true / 7 and np.median(wide) == pytest.approx(true, rel=0.4)


@pytest.mark.parametrize("fix", [{}, {"range": 0.15}])
def test_with_few_patches_and_a_free_range_the_intercepts_interval_is_students(fix):
    coords = np.random.default_rng(0).random((300, 2))
    values = lifmpi.simulate(coords, family="exponential", parameters={"range": 0.15, "nugget": 0.1}, seed=2)
    fit = lifmpi.estimate(coords, values, family="exponential", fix=fix)
    entry = fit.coefficients["intercept"]
    degrees = (fit.estimates["variance"] / entry["standard_error"] ** 2 - 1) / 2
    reach = stats.norm.ppf(0.975) if fix else stats.t.ppf(0.975, degrees) * np.sqrt(1 + 1 / degrees)
    assert 3 < degrees < 15
    assert np.ptp(entry["interval"]) / 2 == pytest.approx(reach * entry["standard_error"], rel=0.01)


def test_the_series_for_students_t():
    degrees = np.array([3, 5, 15, 100])
    assert student_factor(degrees) == pytest.approx(stats.t.ppf(0.975, degrees) / stats.norm.ppf(0.975), rel=0.01)


def test_around_a_pole_a_linear_mean_is_linear_in_space():
    coords = MANY[:150] * [360, 25] + [0, 65]
    points = dense.on_sphere(coords)
    values = {"variance": 0.01, "range": 100, "nugget": 0.01}
    y = dense.draw("exponential", values, points) + points[:, 0] / 1000
    fit = lifmpi.estimate(coords, y, lonlat=True, mean="linear", family="exponential", fix=values)
    beta = dense.gls(dense.covariance("exponential", values, points), y, np.c_[np.ones(150), points])[1]
    assert [one["estimate"] for one in fit.coefficients.values()] == pytest.approx(beta, rel=1e-4)
    assert np.ptp(fit.predict([[0, 90], [120, 90], [-100, 90]]).mean) < 1e-9


@pytest.mark.parametrize(
    ("family", "method", "count", "seed"),
    [
        *(("gaussian", ("lif", "vecchia")[seed % 2], 120, seed) for seed in range(30)),
        *(("gaussian", "lif", count, 0) for count in (50, 70, 200)),
        *((family, "vecchia", 80, 0) for family in ("matern", "rational-quadratic")),
    ],
)
def test_smooth_data_without_noise_reach_the_dense_optimum_at_the_floor(family, method, count, seed):
    coords = np.random.default_rng(seed).random((count, 2))
    y = np.sin(6 * coords[:, 0]) * np.cos(4 * coords[:, 1])
    fit = lifmpi.estimate(coords, y, family=family, method=method)
    assert fit.converged and f"{fit.estimates['nugget']:.3g}" in fit._fitted.warnings_of("floor")[0]

    def loss(logs):
        values = {**fit.estimates, "variance": np.exp(logs[0]), "range": np.exp(logs[1])}
        return -dense.gls(dense.covariance(family, values, coords), y, np.ones((count, 1)))[0]

    start = np.log([fit.estimates["variance"], fit.estimates["range"]])
    assert loss(start) < optimize.minimize(loss, start, method="Nelder-Mead", tol=0.01).fun + 0.5
    assert fit.log_likelihood == pytest.approx(-loss(start), abs=0.5)
    truth = np.sin(6 * TARGETS[:, 0]) * np.cos(4 * TARGETS[:, 1])
    assert count < 120 or np.abs(fit.predict(TARGETS).mean - truth).max() < 0.01
