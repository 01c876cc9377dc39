"""The intercept of a field that remembers its past for long."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import lifmpi

TRUTH = {"variance": 1.0, "range": 0.15, "time_range": 5.0, "time_smoothness": 0.5, "nugget": 0.0}
MODEL = {"family": "exponential", "space_time": "separable"}


@pytest.mark.parametrize("reach", [0.4, 0.005])
def test_the_error_of_the_level_is_that_of_dense_least_squares(reach):
    generator, days = np.random.default_rng(0), np.arange(50.0)
    stations = generator.random((400, 2))
    factors = np.exp(-cdist(stations, stations) / reach), 1 / (1 + np.abs(days[:, None] - days) / 5)
    values = np.linalg.cholesky(factors[0]) @ generator.normal(size=(400, 50)) @ np.linalg.cholesky(factors[1]).T
    fit = lifmpi.estimate(stations, values, time=days, fix=TRUTH | {"range": reach}, **MODEL)
    exact = np.prod([np.linalg.inv(one).sum() for one in factors]) ** -0.5
    assert fit.coefficients["intercept"]["standard_error"] == pytest.approx(exact, rel=0.2)


def test_a_sequential_field_in_time_comes_with_a_warning(caplog):
    places = np.random.default_rng(0).random((60, 3))
    for simulator in ("cholesky", "sequential"):
        lifmpi.simulate(places[:, :2], time=places[:, 2], simulator=simulator, **MODEL)
        assert ("forgets the distant past" in caplog.text) == (simulator == "sequential")
