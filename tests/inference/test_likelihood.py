import dense
import numpy as np
import pytest
from problems import problem_of

import lifmpi
from lifmpi.inference.likelihood import Likelihood
from lifmpi.sites.store import compact_groups

GENERATOR = np.random.default_rng(0)
COORDS, COVARIATE, NOISE_SD = GENERATOR.random((70, 2)), GENERATOR.normal(1000, 5, 70), GENERATOR.uniform(0, 0.3, 70)
DESIGN = np.column_stack([np.ones(70), COORDS, COVARIATE])


@pytest.mark.parametrize("replicates", [1, 3])
@pytest.mark.parametrize("family", dense.FAMILIES)
def test_with_every_earlier_site_it_is_the_dense_likelihood(family, replicates):
    values = {"variance": 2.0, "range": 0.2, **dense.FAMILIES[family], "nugget": 0.1}
    y = dense.draw(family, values, COORDS, replicates=replicates) + (DESIGN @ [5, 1, -2, 0.3])[:, None]
    options = {"covariates": COVARIATE, "mean": "linear", "noise_sd": NOISE_SD, "neighbours": 69}
    fit = lifmpi.estimate(COORDS, y, family=family, fix=values, method="vecchia", **options)
    expected, beta, spread = dense.gls(dense.covariance(family, values, COORDS) + np.diag(NOISE_SD**2), y, DESIGN)
    assert fit.log_likelihood == pytest.approx(expected, rel=1e-8)
    assert list(fit.coefficients) == ["intercept", "x", "y", "covariate_1"]
    assert [entry["estimate"] for entry in fit.coefficients.values()] == pytest.approx(beta, rel=1e-6)
    errors = [entry["standard_error"] for entry in fit.coefficients.values()]
    assert errors == pytest.approx(np.sqrt(np.diag(spread)), rel=1e-6)


ROTATED = {"variance": 2.0, "range_1": 0.3, "range_2": 0.1, "angle": 40.0, "smoothness": 1.2, "nugget": 0.1}


@pytest.mark.parametrize("fixed", [0, 2], ids=["all free", "some fixed"])
@pytest.mark.parametrize(("family", "anisotropy", "values"), [("matern", "rotated", ROTATED), *dense.NESTED])
def test_height_gradient_and_fisher_information_are_the_dense_ones(family, anisotropy, values, fixed):
    y, fix = dense.draw(family, values, COORDS, replicates=2), dict(list(values.items())[:fixed])
    problem = problem_of(COORDS, y, family, anisotropy, mean="constant", fix=fix)
    found = Likelihood(problem, compact_groups(70), 69).at(values, gradient=True)
    assert found.objective == pytest.approx(dense.gls(dense.covariance(family, values, COORDS), y, DESIGN[:, :1])[0])
    slopes, changes = [], []
    for name in list(values)[fixed:]:
        trials = [{**values, name: problem.space.moved(values, [step], [name])[name]} for step in (1e-5, -1e-5)]
        above, below = (dense.covariance(family, trial, COORDS) for trial in trials)
        slopes.append((dense.gls(above, y, DESIGN[:, :1])[0] - dense.gls(below, y, DESIGN[:, :1])[0]) / 2e-5)
        changes.append(np.linalg.solve(dense.covariance(family, values, COORDS), above - below) / 2e-5)
    np.testing.assert_allclose(found.gradient, slopes, rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose(found.fisher, np.einsum("iab,jba->ij", changes, changes), rtol=1e-5, atol=1e-5)


def test_the_optimum_is_that_of_a_general_optimiser_on_the_dense_likelihood():
    coords, truth = np.random.default_rng(4).random((150, 2)), {"variance": 1.0, "range": 0.15, "nugget": 0.2}
    y = dense.draw("exponential", truth, coords)
    fit = lifmpi.estimate(coords, y, family="exponential", method="vecchia")
    for name, value in dense.maximum_likelihood("exponential", coords, y, truth).items():
        assert fit.estimates[name] == pytest.approx(value, abs=0.06 * fit.standard_errors[name])


def test_a_default_fit_reports_the_same_likelihood():
    coords = np.random.default_rng(5).random((900, 2))
    y = dense.draw("exponential", {"variance": 1.0, "range": 0.1, "nugget": 0.1}, coords)
    fit = lifmpi.estimate(coords, y, family="exponential")
    values = {name: fit.estimates[name] for name in ("variance", "range", "nugget")}
    judge = lifmpi.estimate(coords, y, family="exponential", fix=values, method="vecchia")
    assert fit.log_likelihood == pytest.approx(judge.log_likelihood, rel=1e-12)
    exact = dense.gls(dense.covariance("exponential", values, coords), y, np.ones((900, 1)))[0]
    assert fit.log_likelihood == pytest.approx(exact, abs=2)
