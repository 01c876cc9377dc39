"""Run under mpirun with --with-mpi: a fit of bins in levels, and a map in boxes, have the bits of one process."""

import numpy as np
import pytest

import lifmpi

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize(  # in space, patches are packed
    "dim, count, in_blocks", [(2, 61_000, False), (3, 31_000, False), (2, 33_000, True)]
)
def test_ranks_fit_and_map_as_one_process(comm, dim, count, in_blocks, monkeypatch):
    if in_blocks:  # as for many more sites, whose pilot also has a sample to thin
        monkeypatch.setattr("lifmpi.inference.rules.FEW_ROWS", 0)
        monkeypatch.setattr("lifmpi.estimators.lif.lif_fit.FEW_ROWS", 0)
        monkeypatch.setattr("lifmpi.inference.rules.PILOT_ROWS", (1024, 32768))
    generator, options = np.random.default_rng(0), {"family": "exponential", "threads": 1}
    coords, waves = generator.random((count, dim)), generator.normal(size=(dim, 60)) * np.geomspace(10, 300, 60)
    values = np.cos(coords @ waves).sum(axis=1) / 5 + generator.normal(0, 0.1, count)

    def results(comm):
        fit = lifmpi.estimate(coords, values, **options, comm=comm)
        guess = fit.grid(0.001, extent=(0.3, 0.4, 0.45, 0.6), threads=1, comm=comm) if dim == 2 else None
        return (
            fit.estimates,
            fit.lif_estimates,
            fit.standard_errors,
            fit.settings,
            guess and (guess.mean.tobytes(), guess.sd.tobytes()),
        )

    found = results(comm)
    assert comm.rank or found == results(None)
