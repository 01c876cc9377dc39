"""Run under mpirun with --with-mpi: ranks read and write what one process does, each its own part."""

import gzip
import os
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr

import lifmpi
from lifmpi.data.rows import row_numbers
from lifmpi.io import sources
from lifmpi.io.reading import read_observations
from lifmpi.io.storage.fit_file import load_fit, save_fit
from lifmpi.io.text import blocks
from lifmpi.io.writers import parallel_files as joint_writing
from lifmpi.parallel.peers import Peers
from lifmpi.parallel.team import run_on
from lifmpi.reporting.report_data import report_data
from lifmpi.system.errors import InputError
from lifmpi.workflows.loading import load_distributed
from lifmpi.workflows.prediction import run_predict
from lifmpi.workflows.requests import PredictRequest, TargetFile, TargetRequest

pytestmark = pytest.mark.mpi

GENERATOR = np.random.default_rng(0)
FRAME = pd.DataFrame(GENERATOR.random((1001, 3)), columns=["x", "y", "value"])
FRAME.loc[::50, "value"] = np.nan
CUBE = np.where(GENERATOR.random((3, 17, 23)) < 0.1, np.nan, GENERATOR.random((3, 17, 23)))
AXES = {"x": np.arange(23.0), "y": np.arange(17.0)[::-1]}
DAYS = pd.date_range("2020-01-01", periods=1001)


def raster(path):
    shape = {"width": 23, "height": 17, "count": 1, "dtype": "float64", "nodata": np.nan}
    with rasterio.open(path, "w", "GTiff", transform=rasterio.Affine(0.04, 0, 0, 0, -0.06, 1), **shape) as file:
        file.write(CUBE[:1])


def arrays(path, **named):
    with h5py.File(path, "w") as file:
        file.update(named)


def packed(path):
    """The valid range is in unpacked units, and a whole rank's part lies outside it."""
    stored = np.r_[np.arange(50, 90), np.arange(100, 1000, 30)].astype("i2")
    arrays(path, x=np.arange(70.0), value=stored)
    with h5py.File(path, "r+") as file:
        file["value"].attrs.update(scale_factor=0.1, valid_range=[10.0, 100.0])


def tiles(path):
    path.mkdir()
    FRAME[:700].to_parquet(path / "part-2.parquet")
    FRAME[700:720][["value", "y", "x"]].to_csv(path / "part-10.csv.gz", index=False)
    FRAME[:0].to_csv(path / "part-11.csv", index=False)
    FRAME[720:].to_csv(path / "part-12.csv", index=False)


def lines(path, frame=FRAME, change=lambda text: text):
    path.write_text(change(frame.to_csv(index=False)), newline="")


WRITERS = {
    "plain.csv": lines,
    "marked.csv": lambda path: lines(
        path, change=lambda text: "\ufeff# title\n" + text.replace("\n0.1", "\n\n0.1").replace("\n", "\r\n").strip()
    ),
    "quoted.csv": lambda path: lines(path, FRAME.assign(remark="one\n" * 30 + "1,2,3")),
    "days.csv": lambda path: lines(path, FRAME.assign(x=DAYS.where(FRAME.index < 600))),
    "day-first.csv": lambda path: lines(path, FRAME.assign(x=np.where(FRAME.index < 900, "01/02/2020", "25/02/2020"))),
    "packed.csv.gz": lambda path: FRAME.to_csv(path, index=False),
    "sheet.xlsx": lambda path: FRAME[:200].to_excel(path, index=False),
    "groups.parquet": lambda path: FRAME.to_parquet(path, row_group_size=150),
    "vectors.h5": lambda path: arrays(path, **FRAME),
    "matrix.h5": lambda path: arrays(path, coords=FRAME[["x", "y"]].T, value=FRAME[["value"]]),
    "records.h5": lambda path: arrays(path, table=FRAME.to_records(index=False)),
    "layer.h5": lambda path: arrays(path, **AXES, value=CUBE[:1].T),
    "range.h5": packed,
    "matrix.npy": lambda path: np.save(path, FRAME),
    "cube.nc": lambda path: xr.Dataset({"value": (("time", "y", "x"), CUBE)}, {**AXES, "time": DAYS[:3]}).to_netcdf(
        path, engine="h5netcdf"
    ),
    "classic.nc": lambda path: xr.Dataset({"value": (("x", "y"), CUBE[0].T)}, AXES).to_netcdf(path, engine="scipy"),
    "band.tif": raster,
    "tiles": tiles,
}


def written(comm, path, write):
    if comm.rank == 0:
        write(path)
    comm.Barrier()
    return path


def assert_spread(comm, part, whole):
    for name in ("coords", "values"):
        np.testing.assert_array_equal(np.concatenate(comm.allgather(getattr(part, name))), getattr(whole, name))
    assert (np.concatenate(comm.allgather(row_numbers(part, Peers(comm)))) == row_numbers(whole)).all()
    labels = ("coord_names", "value_names", "dropped", "warnings", "crs", "time_units", "files")
    assert [getattr(part, name) for name in labels] == [getattr(whole, name) for name in labels]


@pytest.mark.parametrize("name", WRITERS)
def test_each_rank_reads_a_run_of_the_rows(comm, common_folder, name, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 5000)
    path = written(comm, common_folder / name, WRITERS[name])
    part, whole = read_observations(path, peers=Peers(comm)), read_observations(path)
    assert_spread(comm, part, whole)
    assert len(part.values) < 0.7 * (len(whole.values) + whole.dropped)


def test_files_that_only_the_master_sees_are_dealt_out(comm, common_folder, monkeypatch):
    path = written(comm, common_folder / "tiles", tiles)
    whole = read_observations(path)
    monkeypatch.setattr(sources.File, "is_here", lambda file: comm.rank == 0)
    monkeypatch.setattr(joint_writing.Path, "exists", lambda path: comm.rank == 0 and os.path.exists(path))
    assert_spread(comm, read_observations(path, peers=Peers(comm)), whole)
    fit = lifmpi.estimate(whole.coords, whole.values, family="exponential", comm=comm)
    fit.save(common_folder / "fit.h5", comm=comm)
    assert_spread(
        comm,
        load_fit(common_folder / "fit.h5", Peers(comm)).observations,
        load_fit(common_folder / "fit.h5").observations,
    )
    assert (load_fit(common_folder / "fit.h5").observations.values == whole.values).all()


@pytest.mark.parametrize("cell", ["oops", "inf", "1e99", "1,2"])
@pytest.mark.parametrize("many", [False, True])
def test_a_fault_is_named_as_one_process_names_it(comm, common_folder, cell, many):
    rows = FRAME.to_csv(index=False).split("\n")
    rows[600] = rows[900] = f"0.5,0.5,{cell}"
    paths = [written(comm, common_folder / "a.csv", lines)] * many + [
        written(comm, common_folder / "b.csv", lambda path: path.write_text("\n".join(rows)))
    ]
    messages = []
    for ranks in (Peers(comm), Peers()):
        with pytest.raises(InputError, match="b.csv.*601|601 of .*b.csv") as caught:
            read_observations(paths, peers=ranks)
        messages.append(str(caught.value))
    assert messages[0] == messages[1]


@pytest.fixture
def saved(comm, common_folder):
    frame = FRAME.dropna()
    model = {"variance": 0.1, "range": 0.1, "nugget": 0.001}
    lifmpi.estimate(frame[["x", "y"]], frame["value"], family="exponential", fix=model, comm=comm).save(
        common_folder / "fit.h5", comm
    )
    return common_folder / "fit.h5"


def content(path):
    if path.suffix in (".h5", ".nc"):
        with h5py.File(path) as file:
            return {name: file[name][()].tobytes() for name in file}
    return gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()


@pytest.mark.parametrize(
    "flags",
    [
        {"grid": "41x37", "out": "map.tif", "plot": "map.png"},
        {"grid": "41x2", "out": "map.nc", "samples": 2},
        {"at": "band.tif", "out": "map.tif"},
        {"at": "plain.csv", "out": "map.csv.gz", "score": ["value"]},
        {"at": "tiles", "out": "map.h5", "plot": "map.png"},
    ],
    ids=lambda flags: f"{flags.get('at', 'grid')} to {flags['out']}",
)
def test_ranks_write_the_map_of_one_process(comm, common_folder, saved, flags):
    at = flags.get("at") and str(written(comm, common_folder / flags["at"], WRITERS[flags["at"]]))
    targets = TargetRequest(at=at and TargetFile(at), grid=flags.get("grid"), score=flags.get("score", ()))

    def run(comm, prefix):
        outputs = {key: str(common_folder / (prefix + flags[key])) for key in ("out", "plot") if key in flags}
        request = PredictRequest(targets, samples=flags.get("samples", 0), **outputs)

        def job(team):
            return run_predict(team, team.run(load_distributed, team, saved), request).to_dict()

        return run_on(comm, 1, job), outputs.values()

    record, paths = run(comm, "many-")
    if comm.rank == 0:
        expected, its_paths = run(None, "one-")
        assert record == expected and [content(Path(one)) for one in paths] == [content(Path(one)) for one in its_paths]


def test_ranks_find_what_the_report_of_one_process_shows(comm, saved):
    def findings(team):
        (found,) = team.run(report_data, team, team.run(load_distributed, team, saved), 0).variables
        return [
            *vars(found.residuals).values(),
            *vars(found.variograms[0]).values(),
            found.fit.observations.coords,
            found.span,
        ]

    np.testing.assert_equal(run_on(comm, 1, findings), run_on(None, 1, findings))


def test_a_rank_that_cannot_write_loses_no_older_file(comm, saved, monkeypatch):
    before, ranks = saved.read_bytes(), Peers(comm)
    fit = load_fit(saved, ranks)
    monkeypatch.setattr(joint_writing, "_PAGE", 64)
    if comm.rank == 1:
        monkeypatch.setattr(os, "fsync", lambda descriptor: os.write(-1, b""))
    with pytest.raises((InputError, OSError), match="Bad file descriptor"):
        save_fit(fit, saved, ranks)
    comm.Barrier()
    assert saved.read_bytes() == before and os.listdir(saved.parent) == ["fit.h5"]
