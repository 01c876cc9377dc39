"""Small data are kriged from all their sites."""

import dense
import numpy as np
import pytest

import lifmpi

VALUES = {"variance": 2.0, "range": 0.4, "nugget": 0.8}
COORDS = np.random.default_rng(0).random((300, 3))


def kriged(coords, y, targets):
    matrix, towards = (dense.covariance("exponential", VALUES, coords, others) for others in (None, targets))
    weights = np.linalg.solve(matrix, towards)
    return weights.T @ y, dense.covariance("exponential", VALUES, targets, targets) - weights.T @ towards


def fitted(dim):
    y = dense.draw("exponential", VALUES, COORDS[:, :dim])
    return lifmpi.estimate(COORDS[:, :dim], y, family="exponential", fix=VALUES, mean="zero"), y


def test_a_map_equals_dense_kriging_whatever_the_other_targets_are():
    (fit, y), targets = fitted(2), np.random.default_rng(1).uniform(-0.2, 1.2, (500, 2))
    guess, (mean, errors) = fit.predict(targets), kriged(COORDS[:, :2], y, targets)
    assert guess.mean == pytest.approx(mean, abs=1e-6) and guess.sd**2 == pytest.approx(np.diag(errors), abs=1e-6)
    assert (fit.predict(targets[77:80]).mean == guess.mean[77:80]).all()


@pytest.mark.parametrize(("dim", "count"), [(1, 200), (2, 30), (3, 12)])
def test_cells_in_any_dimension(dim, count):
    (fit, y), steps = fitted(dim), 0.3 + 0.2 * (np.arange(count) + 0.5) / count
    mean, errors = kriged(COORDS[:, :dim], y, steps[np.indices([count] * dim).reshape(dim, -1).T])
    guess = fit.predict([[0.4] * dim], over="cells", cell_size=[0.2] * dim)
    assert guess.mean[0] == pytest.approx(mean.mean(), abs=0.005)
    assert guess.sd[0] == pytest.approx(np.sqrt(errors.mean()), rel=0.04)


@pytest.mark.parametrize("smoothness", [0.25, 0.5])
def test_the_sd_of_an_interval_of_a_rough_field_is_that_of_a_fine_sum(smoothness):
    values = {"variance": 1.0, "range": 50.0, "smoothness": smoothness, "nugget": 0.01}
    sites, fine = np.arange(0.0, 30, 3)[:, None], 13 + (np.arange(400)[:, None] + 0.5) / 400
    fit = lifmpi.estimate(sites, np.sin(sites[:, 0]), mean="zero", fix=values)
    towards = dense.covariance("matern", values, sites, fine).mean(axis=1)
    explained = towards @ np.linalg.solve(dense.covariance("matern", values, sites), towards)
    expected = np.sqrt(dense.covariance("matern", values, fine, fine).mean() - explained)
    assert fit.predict([13.5], over="cells", cell_size=1).sd == pytest.approx(expected, rel=0.02)
