import numpy as np
import pytest

import lifmpi
from lifmpi.parallel.team import run_on
from lifmpi.prediction.conditioning import Conditioning


@pytest.fixture(scope="session")
def fixed_fit():
    """Return a maker of fits that hold the given parameters."""

    def make(coords, values, parameters, **keywords):
        keywords = {"family": "exponential", "method": "vecchia", **keywords}
        return lifmpi.estimate(coords, values, fix=parameters, threads=1, **keywords)

    return make


@pytest.fixture(scope="session")
def check():
    """Return a caller of `standardised_residuals` or `empirical_variograms`, which also gives the sorted data."""

    def call(function, fit, seed=0):
        def job(team):
            known = Conditioning.of(team, fit._fitted)
            return function(team, fit._fitted, known, seed), known

        return run_on(None, 1, job)

    return call


@pytest.fixture
def generator():
    return np.random.default_rng(0)
