"""Run under mpirun with --with-mpi: a choice and a validation have the bits of one process."""

import numpy as np
import pytest
from formats.test_pinned_results import survey

import lifmpi
from lifmpi.validation import rules

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("is_large", [False, True])
def test_ranks_choose_and_validate_as_one_process(comm, is_large, monkeypatch):
    sizes = {"EXCERPT_ROWS": 100, "PATCHES": 3, "PATCH_SITES": 60, "THINNED_SITES": 50}
    for name, value in sizes.items() if is_large else ():
        monkeypatch.setattr(rules, name, value)
    coords, values = survey(400)
    values[::10], own, labels = np.nan, np.array_split(np.arange(400), comm.size)[comm.rank], np.arange(400) % 7
    options = {"family": "auto", "anisotropy": "none", "mean": "constant", "like": coords[:9] + 0.01, "threads": 1}
    options["calibrate"] = True
    fit = lifmpi.estimate(coords[own], values[own], **options, comm=comm, distributed=True)
    ways = [{}, {"groups": labels}, {"groups": labels % 2, "refit": True}]
    found = [fit.validate(**way, threads=1, comm=comm).to_dict() for way in ways]
    asked = [{"samples": 2}, {"neighbours": 20}, {"over": "cells", "cell_size": 0.1}]
    maps = [fit.predict(coords[:50] + 0.02, **one, threads=1, comm=comm) for one in asked]
    if comm.rank == 0:
        alone = lifmpi.estimate(coords, values, **options)
        assert (fit.selection, fit.estimates) == (alone.selection, alone.estimates)
        assert fit.calibration == alone.calibration
        for one, together in zip(asked, maps, strict=True):
            assert (alone.predict(coords[:50] + 0.02, **one).sd == together.sd).all()
        assert found == [alone.validate(**way, threads=1).to_dict() for way in ways]
