"""Ridge regression against the dense model in which the covariates are a further term of the covariance."""

import dense
import numpy as np
import pytest
from scipy import optimize

import lifmpi

TRUTH = {"variance": 1.0, "range": 0.15, "nugget": 0.2}
EXPONENTIAL = {"family": "exponential", "regression": "ridge"}
GENERATOR = np.random.default_rng(0)
PLACES = GENERATOR.random((56, 2))
NUMBERS = GENERATOR.normal(size=(56, 3)) @ GENERATOR.normal(size=(3, 60)) + 0.3 * GENERATOR.normal(size=(56, 60))
NUMBERS = np.c_[NUMBERS, NUMBERS[:, 0] - NUMBERS[:, 1]] * np.geomspace(1e-3, 1e3, 61) + 50
SOIL = np.array(["clay", "loam", "peat", "sand"])[np.arange(56) % 7 % 4]
KNOWN, NEW = slice(48), slice(48, None)


def covariates(rows):
    return {f"c{at}": column[rows] for at, column in enumerate(NUMBERS.T)} | {"soil": SOIL[rows]}


def standardised():
    """Each level of the class has a column."""
    levels = (SOIL[:, None] == np.unique(SOIL)).astype(float)
    numbers = (NUMBERS - NUMBERS[KNOWN].mean(axis=0)) / NUMBERS[KNOWN].std(axis=0)
    return np.c_[numbers, (levels - levels[KNOWN].mean(axis=0))]


Z = standardised()
SIGNAL = 5 + Z @ np.append(GENERATOR.normal(0, 0.3, 61), [2, -1, 0, -2])
VALUES = SIGNAL[:, None] + dense.draw("exponential", TRUTH, PLACES, replicates=2)


def sds_of(fit):
    return [fit.settings["slope_sd"], fit.settings["level_sd"]]


def of_covariates(sds):
    return Z * np.repeat(sds, [61, 4]) ** 2 @ Z.T


def whole_covariance(values, sds):
    return dense.covariance("exponential", values, PLACES) + of_covariates(sds)


def kriged(matrix, design, y, known, new):
    _, coefficients, spread = dense.gls(matrix[known][:, known], y[known], design[known])
    weights = np.linalg.solve(matrix[known][:, known], matrix[known][:, new]).T
    left = design[new] - weights @ design[known]
    variance = np.diag(matrix[new][:, new] - weights @ matrix[known][:, new] + left @ spread @ left.T)
    return weights @ y[known] + left @ coefficients, np.sqrt(variance)


@pytest.mark.parametrize("mean", ["constant", "linear"])
def test_the_fit_and_its_map_are_those_of_the_dense_model(mean, tmp_path):
    """There are more covariates than sites, in unlike units, and one is the difference of two others."""
    y, design = VALUES[:, 0], np.c_[np.ones(56), PLACES][:, : 3 if mean == "linear" else 1]
    fit = lifmpi.estimate(
        PLACES[KNOWN], y[KNOWN], covariates=covariates(KNOWN), mean=mean, fix={"nugget": 0.2}, **EXPONENTIAL
    )

    def loss(logs):
        matrix = whole_covariance(
            {"variance": np.exp(logs[0]), "range": np.exp(logs[1]), "nugget": 0.2}, np.exp(logs[2:])
        )
        return -dense.gls(matrix[KNOWN, KNOWN], y[KNOWN], design[KNOWN])[0]

    sds = sds_of(fit)
    found = np.log([fit.estimates["variance"], fit.estimates["range"], *sds])
    assert fit.log_likelihood == pytest.approx(-loss(found), abs=1e-4)
    assert loss(found) - optimize.minimize(loss, found, method="Nelder-Mead").fun < 0.02
    fit.save(tmp_path / "fit.h5")
    result = lifmpi.load(tmp_path / "fit.h5").predict(PLACES[NEW], covariates(NEW))
    expected = kriged(whole_covariance(fit.estimates, sds), design, y, KNOWN, NEW)
    np.testing.assert_allclose([result.mean, result.sd_observed], expected, rtol=1e-4)


def test_validation_estimates_the_coefficients_without_each_fold():
    y, groups = VALUES[:, 0], np.arange(48) % 4
    fit = lifmpi.estimate(PLACES[KNOWN], y[KNOWN], covariates=covariates(KNOWN), fix=TRUTH, **EXPONENTIAL)
    held_out, matrix = fit.validate(groups=groups).held_out, whole_covariance(TRUTH, sds_of(fit))
    expected = np.empty((2, 48))
    for group in range(4):
        known, new = np.flatnonzero(groups != group), np.flatnonzero(groups == group)
        expected[:, new] = kriged(matrix, np.ones((56, 1)), y, known, new)
    rows = [np.flatnonzero(PLACES[:, 0] == x)[0] for x in held_out["x"]]
    np.testing.assert_allclose([held_out["mean"], held_out["sd_observed"]], expected[:, rows], rtol=1e-4)


@pytest.mark.parametrize("mean", ["constant", "per-replicate"])
def test_replicates_share_the_coefficients(mean):
    fit = lifmpi.estimate(
        PLACES[KNOWN], VALUES[KNOWN], covariates=covariates(KNOWN), mean=mean, fix={"nugget": 0.2}, **EXPONENTIAL
    )
    design = np.eye(2).repeat(48, axis=0) if mean == "per-replicate" else np.ones((96, 1))

    def loss(logs):
        field = dense.covariance(
            "exponential", {"variance": np.exp(logs[0]), "range": np.exp(logs[1]), "nugget": 0.2}, PLACES[KNOWN]
        )
        matrix = np.kron(np.eye(2), field) + np.tile(of_covariates(np.exp(logs[2:]))[KNOWN, KNOWN], (2, 2))
        levels = np.linalg.slogdet(design.T @ np.linalg.solve(matrix, design))[1] / 2 * (mean == "per-replicate")
        return levels - dense.gls(matrix, VALUES[KNOWN].T.ravel(), design)[0]

    found = np.log([fit.estimates["variance"], fit.estimates["range"], *sds_of(fit)])
    assert loss(found) - optimize.minimize(loss, found, method="Nelder-Mead").fun < 0.02


def test_each_variable_is_shrunk_in_its_own_units():
    options = {"covariates": covariates(slice(None)), "variables": True, **EXPONENTIAL}
    plain, scaled = (lifmpi.estimate(PLACES, VALUES * [1, unit], **options) for unit in (1, 1000))
    np.testing.assert_allclose(sds_of(scaled), np.array([1, 1000]) * sds_of(plain), rtol=0.02)
    assert all(0.1 < sd < 0.9 for sd in plain.settings["slope_sd"])  # the truth is 0.3


def test_a_constant_covariate_changes_nothing():
    def predicted(**more):
        fit = lifmpi.estimate(
            PLACES[KNOWN], VALUES[KNOWN, 0], covariates=covariates(KNOWN) | more, fix=TRUTH, **EXPONENTIAL
        )
        result = fit.predict(PLACES[NEW], covariates(NEW) | {name: np.full(8, 0.2) for name in more})
        return result.mean, result.sd

    np.testing.assert_allclose(predicted(flat=np.full(48, 0.1)), predicted(), rtol=1e-4)


@pytest.mark.parametrize("columns", [[0, 1, 60], range(46), range(60)])
def test_other_regressions_name_ridge_when_they_refuse(columns):
    with pytest.raises(lifmpi.InputError, match="--regression ridge"):
        lifmpi.estimate(PLACES[KNOWN], VALUES[KNOWN, 0], covariates=NUMBERS[KNOWN][:, columns])
