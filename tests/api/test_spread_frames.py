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


def test_a_rank_may_give_its_targets_as_a_dataset_without_variables(comm):
    coords = np.random.default_rng(0).random((100, 2))
    fit = lifmpi.estimate(pd.DataFrame({"x": coords[:, 0], "y": coords[:, 1], "z": coords.sum(axis=1) ** 2}), threads=1)
    grid = xr.Dataset(coords={"x": np.linspace(0, 1, 4), "y": np.linspace(0, 1, 3) / (1 + comm.rank)})
    together = fit.predict(grid, comm=comm, distributed=True, threads=1)
    assert together.mean.shape == (4, 3) and np.array_equal(together.mean, fit.predict(grid).mean)


def test_every_rank_gets_the_map_of_one_process(comm):
    x, y = np.arange(24.0), np.arange(20.0)
    image = xr.DataArray(np.sin(x / 4) * np.cos(y[:, None] / 3), {"y": y, "x": x}, name="sst")
    image += np.random.default_rng(0).normal(0, 0.05, image.shape)
    image[5:9, 10:16] = np.nan
    for targets in ({"fill": True}, {"at": image[::2, ::3]}, {"grid": (5, 4), "samples": 2}):
        keywords = {"data": image, "family": "exponential", "threads": 1, **targets}
        together, alone = lifmpi.map(**keywords if comm.rank == 0 else {}, comm=comm), lifmpi.map(**keywords)
        assert np.array_equal(together.mean, alone.mean) and together.to_frame().equals(alone.to_frame())
        assert together.validation.to_dict() == alone.validation.to_dict()
        assert together.fit.estimates == alone.fit.estimates and together.fit.ranks == comm.size
    with pytest.raises(lifmpi.InputError, match="in one way"):
        lifmpi.map(image, fill=True, grid=(5, 4) if comm.rank == 0 else None, comm=comm)
