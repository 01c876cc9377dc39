"""Run under mpirun with --with-mpi: several variables have the bits of one process."""

import numpy as np
import pytest

import lifmpi
from lifmpi.validation import rules

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("has_repeats", [False, True])
def test_ranks_fit_cokrige_and_validate_as_one_process(comm, common_folder, has_repeats, monkeypatch):
    sizes = {"EXCERPT_ROWS": 300, "PATCHES": 3, "PATCH_SITES": 60, "THINNED_SITES": 100}
    for name, value in sizes.items():
        monkeypatch.setattr(rules, name, value)
    generator, shape = np.random.default_rng(0), {"variables": ["a", "b"], "family": "exponential", "threads": 1}
    coords, targets = generator.random((900, 2)), generator.random((40, 2))
    coords[600:] = coords[:300] if has_repeats else coords[600:]
    values = lifmpi.simulate(coords, parameters={"correlation:a:b": 0.8, "nugget:a": 0.1, "nugget:b": 0.1}, **shape)
    values[80:, 0] = np.nan  # so that some ranks have none
    options, own = (
        {"transform": ["none", "log"], "shift": [0, 9], "neighbours": 12, **shape},
        np.array_split(np.arange(900), comm.size)[comm.rank],
    )
    fit = lifmpi.estimate(coords[own], values[own], **options, comm=comm, distributed=True)
    fit.save(common_folder / "fit.h5", comm)
    fit, ways = lifmpi.load(common_folder / "fit.h5", comm), [{"samples": 2}, {"over": "cells", "cell_size": 0.01}]
    guesses, found = (
        [fit.predict(targets, **way, threads=1, comm=comm) for way in ways],
        fit.validate(folds="blocks", threads=1, comm=comm),
    )
    if comm.rank == 0:
        alone = lifmpi.estimate(coords, values, **options)
        assert (fit.estimates, fit.standard_errors, fit.coefficients) == (
            alone.estimates,
            alone.standard_errors,
            alone.coefficients,
        )
        for way, guess in zip(ways, guesses, strict=True):
            expected = alone.predict(targets, **way)
            assert all(
                np.array_equal(getattr(guess, name), getattr(expected, name)) for name in ("mean", "sd", "samples")
            )
        assert found.to_dict() == alone.validate(folds="blocks").to_dict()
