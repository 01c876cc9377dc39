"""Run under mpirun with --with-mpi: a model with a time has the bits of one process."""

import numpy as np
import pytest

import lifmpi

pytestmark = pytest.mark.mpi


def test_ranks_fit_forecast_and_validate_as_one_process(comm):
    generator, shape = np.random.default_rng(0), {"family": "exponential", "threads": 1}
    places, days = generator.random((30, 2)).repeat(30, axis=0), np.tile(np.arange(30.0), 30)
    values = lifmpi.simulate(places, time=days, parameters={"range": 0.3, "time_range": 3, "nugget": 0.1}, **shape)
    own, targets = np.array_split(generator.permutation(900), comm.size)[comm.rank], generator.random((20, 2))
    fit = lifmpi.estimate(places[own], values[own], time=days[own], **shape, comm=comm, distributed=True)
    guess = fit.predict(targets, times=[4.5, 31], samples=2, threads=1, comm=comm)
    found = fit.validate(threads=1, comm=comm)
    if comm.rank == 0:
        alone = lifmpi.estimate(places, values, time=days, **shape)
        assert (fit.estimates, fit.standard_errors) == (alone.estimates, alone.standard_errors)
        expected = alone.predict(targets, times=[4.5, 31], samples=2)
        assert all(np.array_equal(getattr(guess, name), getattr(expected, name)) for name in ("mean", "sd", "samples"))
        assert found.to_dict() == alone.validate().to_dict()
