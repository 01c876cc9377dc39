"""The choice of model shrinks many covariates, and leaves out those that say nothing."""

import numpy as np
import pytest

import lifmpi

GENERATOR = np.random.default_rng(0)
SITES, FACTORS = GENERATOR.random((90, 2)), GENERATOR.normal(size=(90, 3))
FIELD = lifmpi.simulate(SITES, family="exponential", parameters={"variance": 1, "range": 0.3, "nugget": 0.05})
GIVEN = {"family": "auto", "anisotropy": "none", "mean": "constant", "transform": "none"}


def chosen(fit):
    return next(one for one in fit.selection if one["chosen"])


def test_more_covariates_than_sites_are_shrunk():
    covariates = FACTORS @ GENERATOR.normal(size=(3, 100))
    fit = lifmpi.estimate(SITES, FIELD + 3 * FACTORS[:, 0], covariates=covariates, **GIVEN)
    assert (chosen(fit)["regression"], chosen(fit)["covariates"]) == ("ridge", "all")
    assert fit.settings["effective_coefficients"] == pytest.approx(3, abs=0.1)
    assert "none" in [one["covariates"] for one in fit.selection]


def test_a_fit_that_left_the_covariates_out_needs_none(tmp_path):
    """The covariates differ only within close pairs of sites, where they are orthogonal to the values."""
    sites, noise = np.r_[SITES, SITES + 1e-3], GENERATOR.normal(size=(90, 4))
    values = np.r_[FIELD, FIELD] + np.outer([1, -1], _orthogonal_to(noise)).ravel()
    fit = lifmpi.estimate(sites, values, covariates=np.r_[noise, -noise], **GIVEN)
    assert chosen(fit)["covariates"] == "none" and list(fit.coefficients) == ["intercept"]
    assert "without the covariates" in str(fit)
    fit.save(tmp_path / "fit.h5")
    loaded = lifmpi.load(tmp_path / "fit.h5")
    np.testing.assert_array_equal(loaded.predict(SITES[:5]).mean, fit.predict(SITES[:5], noise[:5]).mean)


def _orthogonal_to(columns):
    errors = np.random.default_rng(1).normal(0, 0.3, len(columns))
    return errors - columns @ np.linalg.lstsq(columns, errors, rcond=None)[0]
