"""The report's numbers, against dense formulas and known truth."""

from dataclasses import replace

import dense
import numpy as np
import pytest
from hypothesis import given
from hypothesis import settings as hypothesis_settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist, pdist

import lifmpi
from lifmpi.reporting import rules
from lifmpi.reporting.residuals import standardised_residuals
from lifmpi.reporting.variograms.empirical import empirical_variograms, fitted_variograms
from lifmpi.reporting.variograms.pairs import level_pairs

PLAIN = {"variance": 2.0, "range": 0.3, "nugget": 0.1}
ROTATED = {"variance": 2.0, "range_1": 0.4, "range_2": 0.05, "angle": 30.0, "nugget": 0.1}
SPACE_TIME = {"variance": 2.0, "range_1": 40.0, "range_2": 0.3, "nugget": 0.1}
MODELS = {
    "line": (1, PLAIN, {}),
    "matern": (3, {**PLAIN, "smoothness": 1.3}, {"family": "matern"}),
    "rotated": (2, ROTATED, {"anisotropy": "rotated"}),
    "sphere and time": (3, SPACE_TIME, {"anisotropy": "axes", "lonlat": True}),
    "tapered": (2, PLAIN, {"method": "krylov", "taper": 0.5}),
}


def wendland(distances, taper):
    return np.maximum(1 - distances / taper, 0) ** 4 * (1 + 4 * distances / taper)


@pytest.mark.parametrize("model", MODELS)
def test_residuals_are_the_data_whitened_by_the_dense_cholesky_factor(model, fixed_fit, check, generator):
    dim, parameters, keywords = MODELS[model]
    coords, values, noise_sd = generator.random((30, dim)), generator.normal(5, 1, (30, 2)), generator.random(30)
    cover = generator.random(30)
    fit = fixed_fit(coords, values, parameters, noise_sd=noise_sd, covariates={"cover": cover}, **keywords)
    found, known = check(standardised_residuals, fit)

    order = np.argsort(known.tree.priority)
    rows = found.rows[order]
    points = (dense.on_sphere(coords) if fit.lonlat else coords)[rows]
    matrix = dense.covariance(fit.family, parameters, points) + np.diag(noise_sd[rows] ** 2)
    if "taper" in keywords:
        matrix *= wendland(cdist(points, points), keywords["taper"])
    mean = fit.coefficients["intercept"]["estimate"] + fit.coefficients["cover"]["estimate"] * cover
    expected = np.linalg.solve(np.linalg.cholesky(matrix), (values - mean[:, None])[rows])
    np.testing.assert_allclose(found.values[order], expected, atol=1e-6)  # the look-up table's accuracy


def test_a_sample_of_residuals_keeps_the_true_neighbours(fixed_fit, check, generator, monkeypatch):
    fit = fixed_fit(generator.random((3000, 2)), generator.normal(size=3000), PLAIN)
    whole, _ = check(standardised_residuals, fit)
    monkeypatch.setattr(rules, "RESIDUAL_SITES", 500)
    sample, _ = check(standardised_residuals, fit)
    assert len(set(sample.rows)) == 500
    np.testing.assert_array_equal(sample.values, whole.values[np.argsort(whole.rows)][sample.rows])
    assert set(check(standardised_residuals, fit, seed=1)[0].rows) != set(sample.rows)


def fitted_variogram(fit, range_name, distances, regions=None):
    nugget, parts = fitted_variograms(replace(fit._fitted, regions=regions), range_name, distances)
    return nugget + parts.sum(axis=0)


def test_regions_even_out_the_residuals_of_a_field_whose_variance_drifts(check, generator):
    coords = generator.random((3000, 2))
    truth = {"variance": 1, "range": 0.05}
    values = lifmpi.simulate(coords, family="exponential", parameters=truth, threads=1) * np.exp(1.5 * coords[:, 0])

    def east_over_west(**keywords):
        fit = lifmpi.estimate(coords, values, family="exponential", fix={"nugget": 0}, threads=1, **keywords)
        found, _ = check(standardised_residuals, fit)
        east = coords[found.rows, 0] > 0.5
        return found.values[east].std() / found.values[~east].std()

    assert east_over_west() == pytest.approx(np.exp(0.75), rel=0.15)
    assert east_over_west(regions=16) == pytest.approx(1, abs=0.1)  # its standard error is about 0.03


@hypothesis_settings(max_examples=30)
@given(count=st.integers(2, 150), most=st.integers(1, 400), seed=st.integers(0, 99))
def test_the_levels_hold_every_pair_once(count, most, seed):
    def pairs(most):
        levels = [level_pairs(count, level, most, seed) for level in range((count - 1).bit_length())]
        assert all(len(first) <= most for first, _ in levels)
        return sorted(pair for level in levels for pair in zip(*level, strict=True))

    every, some = pairs(10**6), pairs(most)
    assert every == list(zip(*np.triu_indices(count, 1), strict=True))
    assert len(set(some)) == len(some) and set(some) <= set(every)


def test_the_variogram_of_few_sites_is_that_of_all_pairs(fixed_fit, check, generator):
    coords, values, noise_sd = generator.random((200, 2)), generator.normal(size=(200, 3)), generator.random(200) / 2
    coords[:5] = coords[5:10]
    fit = fixed_fit(coords, values + 9 * coords[:, :1], PLAIN, noise_sd=noise_sd, mean="linear")
    (found,), _ = check(empirical_variograms, fit)

    slopes = [fit.coefficients[name]["estimate"] for name in "xy"]
    rest, (first, second) = values + (coords @ ([9, 0] - np.array(slopes)))[:, None], np.triu_indices(200, 1)
    halves = pdist(rest, "sqeuclidean") / 6 - (noise_sd[first] ** 2 + noise_sd[second] ** 2) / 2
    distances = pdist(coords)
    bins = np.split(np.argsort(distances), np.cumsum(found.pairs).astype(int))[:-1]
    np.testing.assert_allclose(found.distances, [distances[pairs].mean() for pairs in bins], atol=1e-12)
    np.testing.assert_allclose(found.semivariances, [halves[pairs].mean() for pairs in bins], atol=1e-9)
    assert (found.distances[0], found.pairs[0]) == (0, 5)
    assert 0.3 < found.distances[-1] / distances.max() < 0.6


@pytest.mark.parametrize("model", ["rotated", "sphere and time"])
def test_each_direction_follows_the_true_variogram(model, fixed_fit, check, generator):
    dim, parameters, keywords = MODELS[model]
    coords = generator.random((250, dim))
    values = dense.draw("exponential", parameters, dense.on_sphere(coords) if dim == 3 else coords, replicates=400)
    fit = fixed_fit(coords, values, parameters, **keywords)
    variograms, _ = check(empirical_variograms, fit)
    assert [one.range_name for one in variograms] == ["range_1", "range_2"]
    for one in variograms:
        truth = 0.1 + 2 * (1 - np.exp(-one.distances / parameters[one.range_name]))
        np.testing.assert_allclose(one.semivariances, truth, rtol=0.1)  # a single pair's error is 0.07
        np.testing.assert_allclose(fitted_variogram(fit, one.range_name, one.distances), truth, rtol=1e-6)


def test_a_wrong_anisotropy_shows(fixed_fit, check, generator):
    coords = generator.random((250, 2))
    values = dense.draw("exponential", ROTATED, coords, replicates=50)
    fit = fixed_fit(coords, values, {**ROTATED, "angle": 120.0}, anisotropy="rotated")
    (along, across), _ = check(empirical_variograms, fit)
    ratios = [one.semivariances[0] / fitted_variogram(fit, one.range_name, one.distances)[0] for one in (along, across)]
    assert ratios[0] > 2 and ratios[1] < 0.5


def test_sampled_pairs_reach_down_to_the_nearest_neighbours(fixed_fit, check, generator, monkeypatch):
    """A random walk with steps of variance 1 has the semivariance h / 2."""
    fit = fixed_fit(np.arange(20_000), np.cumsum(generator.normal(size=20_000)), {**PLAIN, "range": 1e3})
    monkeypatch.setattr(rules, "PAIRS_A_LEVEL", 8192)
    (found,), _ = check(empirical_variograms, fit)
    assert found.pairs.sum() < 15 * 8192 and found.distances[-1] > 5000
    np.testing.assert_allclose(found.distances[:3], [1, 2, 3])
    np.testing.assert_allclose(found.semivariances[:3], [0.5, 1, 1.5], rtol=0.1)  # over 2,000 pairs each


def test_the_fitted_curve_has_the_taper_and_averages_local_models(fixed_fit, generator):
    coords, values, distances = generator.random((30, 2)), generator.normal(size=30), np.linspace(0, 1, 20)
    tapered, plain = fixed_fit(coords, values, PLAIN, method="krylov", taper=0.5), fixed_fit(coords, values, PLAIN)
    expected = 2.1 - 2 * np.exp(-distances / 0.3) * wendland(distances, 0.5)
    np.testing.assert_allclose(fitted_variogram(tapered, "range", distances), expected, rtol=1e-6)
    expected = 0.1 + (6 * (1 - np.exp(-distances / 0.6)) + 2 * (1 - np.exp(-distances / 0.15))) / 2
    local = [{"estimates": {**PLAIN, "variance": 6, "range": 0.6}}, {"estimates": {**PLAIN, "range": 0.15}}]
    np.testing.assert_allclose(fitted_variogram(plain, "range", distances, local), expected, rtol=1e-6)
