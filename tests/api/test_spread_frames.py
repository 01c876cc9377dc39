"""Run under mpirun with --with-mpi: labelled data, files and the variogram give the bits of one process."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import lifmpi

pytestmark = pytest.mark.mpi


def test_ranks_take_and_return_frames_as_one_process(comm, common_folder):
    soil = pd.DataFrame(np.random.default_rng(0).random((600, 3)), columns=["x", "y", "dist"])
    soil["zinc"] = np.exp(lifmpi.simulate(soil[["x", "y"]], parameters={"nugget": 0.1}, threads=1))
    options = {"value": "zinc", "covariates": ["dist"], "family": "exponential", "transform": "log", "threads": 1}
    alone, own, together = lifmpi.estimate(soil, **options), soil[comm.rank :: comm.size], {"comm": comm, "threads": 1}
    if comm.rank == 0:
        soil.to_csv(common_folder / "soil.csv", index=False)
    comm.Barrier()
    from_file = lifmpi.estimate(common_folder / "soil.csv", **options, comm=comm, checkpoint=common_folder / "fit.h5")
    fit = lifmpi.estimate(own, **options, comm=comm, distributed=True)
    guess, table = fit.predict(own, distributed=True, **together), fit.variogram(4, 2, **together)
    everywhere = from_file.predict(soil if comm.rank == 0 else None, **together)
    by_path = fit.predict(common_folder / "soil.csv", **together)
    found = from_file.validate(common_folder / "soil.csv", groups="dist", **together)
    with pytest.raises(lifmpi.InputError, match="named like coordinates"):
        fit.predict(xr.DataArray(np.zeros((2, 2))) if comm.rank == 1 else own, distributed=True, **together)
    assert fit.estimates == from_file.estimates == alone.estimates
    assert guess.to_frame().equals(alone.predict(own).to_frame()) and table.equals(alone.variogram(4, 2))
    assert everywhere.score(soil.zinc) == alone.predict(soil).score(soil.zinc)
    assert by_path.to_frame().equals(alone.predict(soil).to_frame())
    assert found.rmse == alone.validate(soil, groups=soil.dist).rmse
    assert len(by_path.plot().axes[1].lines[0].get_xdata()) == 600
