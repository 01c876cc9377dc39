import dense
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import lifmpi
from lifmpi.prediction.scores import scores

GENERATOR = np.random.default_rng(0)
SITES, TARGETS = GENERATOR.random((60, 3)), GENERATOR.random((25, 3)) * 1.3
COVER, TARGET_COVER, NOISE_SD = GENERATOR.normal(size=60), GENERATOR.normal(size=25), GENERATOR.uniform(0, 0.3, 60)


def dense_kriging(family, values, sites, targets, y, design, target_design, noise_sd=0.0, dim=None):
    matrix = dense.covariance(family, values, sites, dim=dim) + np.eye(len(sites)) * noise_sd**2
    cross = dense.covariance(family, values, sites, targets, dim)
    _, beta, spread = dense.gls(matrix, y, design)
    weights = np.linalg.solve(matrix, cross)
    rest = target_design - weights.T @ design
    mean = ((rest @ beta) + (weights.T @ y).T).T
    return mean, dense.covariance(family, values, targets, targets, dim) - cross.T @ weights + rest @ spread @ rest.T


@pytest.mark.parametrize(
    ("family", "dim", "anisotropy", "geometry", "replicates"),
    [
        *[(family, 2, "none", {"range": 0.3}, None) for family in dense.FAMILIES],
        *[(family, 2, anisotropy, values, None) for family, anisotropy, values in dense.NESTED],
        ("matern", 1, "none", {"range": 0.1}, 2),
        ("matern", 3, "axes", {"range_1": 0.2, "range_2": 0.5, "range_3": 0.3}, None),
        ("matern", 2, "rotated", {"range_1": 0.5, "range_2": 0.1, "angle": 140}, None),
        ("matern", 2, "none", {"range": 4000}, None),
        ("exponential", 3, "axes", {"range_1": 4000, "range_2": 0.5}, None),
    ],
)
def test_with_every_site_a_neighbour_it_is_dense_kriging(family, dim, anisotropy, geometry, replicates):
    values = geometry if "+" in family else {"variance": 2.0, **geometry, **dense.FAMILIES[family], "nugget": 0.1}
    lonlat = 4000 in geometry.values()
    sites, targets = ((one * ([300, 60, 1] if lonlat else 1))[:, :dim] for one in (SITES, TARGETS))
    points, target_points = (dense.on_sphere(one) if lonlat else one for one in (sites, targets))
    y = dense.draw(family, values, points, replicates=replicates) + 4
    options = {"anisotropy": anisotropy, "lonlat": lonlat, "covariates": COVER, "noise_sd": NOISE_SD}
    guess = lifmpi.estimate(sites, y, family=family, fix=values, **options).predict(
        targets, TARGET_COVER, neighbours=60
    )
    designs = np.c_[np.ones(60), COVER], np.c_[np.ones(25), TARGET_COVER]
    mean, spread = dense_kriging(family, values, points, target_points, y, *designs, NOISE_SD, dim)
    np.testing.assert_allclose(guess.mean, mean, atol=1e-6)
    np.testing.assert_allclose(guess.sd, np.sqrt(np.diag(spread)), atol=1e-6)
    np.testing.assert_allclose(guess.sd_observed**2, guess.sd**2 + 0.1)


def test_samples_have_the_dense_conditional_covariance():
    values, sites, targets = {"variance": 2.0, "range": 0.4, "nugget": 0.1}, SITES[:, :2], TARGETS[:, :2]
    y = dense.draw("exponential", values, sites)
    fit = lifmpi.estimate(sites, y, family="exponential", fix=values, mean="linear")
    samples = fit.predict(targets, neighbours=60, samples=20_000).samples
    mean, spread = dense_kriging(
        "exponential", values, sites, targets, y, np.c_[np.ones(60), sites], np.c_[np.ones(25), targets]
    )
    white = np.linalg.solve(np.linalg.cholesky(spread), samples - mean[:, None])
    assert np.abs(white @ white.T / 20_000 - np.eye(25)).max() < 5 * np.sqrt(2 / 20_000)


@pytest.mark.parametrize("lonlat", [False, True])
def test_in_a_gap_the_default_stays_close_to_dense_kriging(lonlat):
    grid = np.indices((50, 50)).reshape(2, -1).T - 24.5
    hole = np.abs(grid).max(axis=1) < 16
    sites, targets = grid[~hole] / 10 + [180, 0], grid[hole][::5] / 10 + [180, 0]
    points, target_points = (dense.on_sphere(one) if lonlat else one for one in (sites, targets))
    values = {"variance": 1.0, "range": 333 if lonlat else 3, "nugget": 0}
    y = dense.draw("exponential", values, points)
    guess = lifmpi.estimate(sites, y, family="exponential", fix=values, lonlat=lonlat).predict(targets)
    ones = np.ones((len(sites), 1)), np.ones((len(targets), 1))
    mean, spread = dense_kriging("exponential", values, points, target_points, y, *ones)
    # The 30 nearest sites alone are off by 19% and by 0.22 standard deviations.
    assert np.abs(guess.sd / np.sqrt(np.diag(spread)) - 1).max() < 0.03
    assert np.sqrt(np.mean(((guess.mean - mean) / guess.sd) ** 2)) < 0.15


def test_without_a_nugget_it_interpolates():
    sites, y = SITES[:, :2], GENERATOR.normal(size=60)
    fit = lifmpi.estimate(sites, y, fix={"variance": 1, "range": 0.1, "smoothness": 1.5, "nugget": 0})
    guess = fit.predict(sites, samples=2)
    assert np.abs(guess.samples - y[:, None]).max() < 1e-8 and guess.sd.max() < 1e-8


def test_targets_keep_their_rows_and_do_not_affect_each_other():
    table = pd.DataFrame({"e": SITES[:, 0], "n": SITES[:, 1], "cover": COVER})
    fix = {"variance": 1, "range": 0.3, "smoothness": 1, "nugget": 0.1}
    fit = lifmpi.estimate(table[["e", "n"]], np.sin(5 * table.e), covariates=table[["cover"]], fix=fix)
    targets = pd.DataFrame({"cover": TARGET_COVER, "n": TARGETS[:, 1], "e": TARGETS[:, 0]})
    whole = fit.predict(TARGETS[:, :2], TARGET_COVER)
    targets.loc[3, "e"] = targets.loc[8, "cover"] = np.nan
    gappy = fit.predict(targets[::-1], targets[::-1], samples=1)
    expected = np.where(np.isin(np.arange(25), [3, 8]), np.nan, whole.mean)
    np.testing.assert_array_equal(gappy.mean[::-1], expected)
    assert (np.isnan(gappy.samples[::-1, 0]) == np.isnan(expected)).all()
    with pytest.raises(lifmpi.InputError, match="covariates 'cover'"):
        fit.predict(TARGETS[:, :2])


@pytest.mark.parametrize(
    ("family", "dim", "count", "values"),
    [
        ("matern", 1, 15, {"smoothness": 2.5, "nugget": 0}),
        ("matern", 2, 40, {"smoothness": 4, "nugget": 0}),
        ("gaussian", 1, 60, {"nugget": 0.01}),
    ],
)
def test_samples_of_a_smooth_field_on_a_fine_grid_have_the_kriging_variance(family, dim, count, values):
    values, sites = {"variance": 1, "range": 0.1, **values}, SITES[:count, :dim]
    fit = lifmpi.estimate(sites, dense.draw(family, values, sites), family=family, fix=values)
    guess = fit.predict(np.random.default_rng(1).random((2000, dim)), samples=100)
    assert np.mean((guess.samples - guess.mean[:, None]) ** 2) == pytest.approx(np.mean(guess.sd**2), rel=0.3)


def test_named_coordinates_are_never_swapped():
    table = pd.DataFrame({"east": SITES[:, 0], "north": SITES[:, 1]})
    fit = lifmpi.estimate(table, COVER, fix={"variance": 1, "range": 0.3, "smoothness": 1, "nugget": 0.1})
    expected, turned = fit.predict(SITES[:1, :2], samples=None, seed=None).mean, table[["north", "east"]].head(1)
    for targets in (turned.rename(columns=str.title), turned.to_records(index=False), turned.iloc[0]):
        assert fit.predict(targets).mean == expected
    with pytest.raises(lifmpi.InputError, match="name them as in the fit"):
        fit.predict(turned.rename(columns={"east": "other"}))


def test_scores():
    truth, mean, sd = np.array([1.0, -2.0, np.nan]), np.zeros(3), np.array([2.0, 0.5, 1.0])

    def crps(value, scale):
        below = integrate.quad(lambda x: stats.norm.cdf(x, scale=scale) ** 2, -np.inf, value)[0]
        return below + integrate.quad(lambda x: stats.norm.sf(x, scale=scale) ** 2, value, np.inf)[0]

    expected = {"n": 2, "mae": 1.5, "rmse": 2.5**0.5, "crps": (crps(1, 2) + crps(-2, 0.5)) / 2, "coverage": 0.5}
    assert scores(truth, mean, sd) == pytest.approx(expected)


def test_samples_of_a_nested_model_have_the_dense_conditional_covariance():
    (family, anisotropy, values), sites, targets = dense.NESTED[1], SITES[:, :2], TARGETS[:12, :2]
    y = dense.draw(family, values, sites)
    fit = lifmpi.estimate(sites, y, family=family, anisotropy=anisotropy, fix=values)
    mean, spread = dense_kriging(family, values, sites, targets, y, np.ones((60, 1)), np.ones((12, 1)))
    errors = fit.predict(targets, neighbours=60, samples=4000).samples - mean[:, None]
    white = np.linalg.solve(np.linalg.cholesky(spread), errors)
    assert np.abs(white @ white.T / 4000 - np.eye(12)).max() < 5 * np.sqrt(2 / 4000)


def test_a_long_structure_beneath_a_short_one_is_kriged_nearly_as_by_all_sites():
    values = {"variance.1": 1, "range.1": 0.04, "variance.2": 9, "range.2": 0.4, "nugget": 0.02}
    places, family = np.random.default_rng(3).random((2400, 2)), "gaussian+gaussian"
    in_gap = np.linalg.norm(places - 0.5, axis=1) < 0.2
    sites, targets = places[~in_gap][200:], np.vstack([places[in_gap][:200], places[~in_gap][:200]])
    y = dense.draw(family, values, sites)
    guess = lifmpi.estimate(sites, y, family=family, fix=values, mean="zero").predict(targets)
    _, spread = dense_kriging(family, values, sites, targets, y, np.empty((len(y), 0)), np.empty((400, 0)))
    for part in (slice(200), slice(200, None)):
        assert 1 <= np.sqrt(np.mean(guess.sd[part] ** 2) / np.diag(spread)[part].mean()) < 1.05
