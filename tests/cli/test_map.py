"""`lifmpi map` and `lifmpi validate`."""

import shutil

import h5py
import numpy as np
import pandas as pd
import pytest
import rasterio
from formats.test_pinned_results import survey
from launch import run_json

import lifmpi
from lifmpi.io.storage.checkpoint import Checkpoint

QUICK = ("--threads", 1, "--quiet")
NARROW = ("--anisotropy", "none", "--mean", "constant", "--regression", "gls", *QUICK)
TIMELESS = ("seconds", "ranks", "threads")


@pytest.fixture(scope="module")
def folder(tmp_path_factory, cli):
    folder, (coords, values) = tmp_path_factory.mktemp("map"), survey(260)
    table = pd.DataFrame({"x": 100 * coords[:, 0], "y": 50 * coords[:, 1], "z": values})
    table["line"] = [f"flight {number}" for number in np.arange(260) % 4]
    table[:200].to_csv(folder / "data.csv", index=False)
    table[200:].to_csv(folder / "test.csv", index=False)
    assert cli("fit", folder / "data.csv", "--family", "exponential", "--out", folder / "fit.h5", *QUICK)[0] == 0
    return folder


@pytest.fixture(autouse=True)
def in_folder(folder, monkeypatch):
    monkeypatch.chdir(folder)


def without_times(record):
    fit = {key: part for key, part in record["fit"].items() if key not in TIMELESS}
    return {**record, "fit": fit, "usage": None}


def test_map_is_fit_validate_and_predict_in_one(cli, folder):
    targets = ("--at", "test.csv", "--score", "z", *QUICK)
    status, record = cli(
        "map", "data.csv", *targets, "--out", "one.csv", "--save-fit", "kept.h5", "--report", "one.html"
    )
    fit = cli("fit", "data.csv", "--family", "auto", "--like", "test.csv", *QUICK)[1]
    assert status == 0 and all(record["fit"][key] == fit[key] for key in ("selection", "estimates"))
    assert record["validation"] == cli("validate", "kept.h5", "--like", "test.csv", *QUICK)[1]
    scores = cli("predict", "kept.h5", *targets, "--out", "two.csv")[1]
    assert all(record[key] == scores[key] for key in scores.keys() - {"warnings"})
    assert (folder / "one.csv").read_text() == (folder / "two.csv").read_text() and not list(
        folder.glob("*.checkpoint")
    )
    page = (folder / "one.html").read_text()
    assert "<h2>Choice" in page and "<h2>Validation" in page and f"{record['validation']['rmse']:.4g}" in page


def test_the_values_at_the_targets_play_no_part_and_nor_do_ranks(cli):
    pd.read_csv("test.csv").assign(z=99.0).to_csv("wrong.csv", index=False)
    right = cli("map", "data.csv", "--at", "test.csv", "--score", "z", *NARROW)[1]
    wrong = run_json("map", "data.csv", "--at", "wrong.csv", "--score", "z", *NARROW, ranks=2)
    assert all(without_times(wrong)[key] == without_times(right)[key] for key in ("fit", "validation"))
    assert wrong["rmse"] > 90


@pytest.mark.usefixtures("saves_every_evaluation")
def test_it_resumes_in_the_middle_of_the_choice(cli, folder, monkeypatch):
    command, states, write = ("map", "data.csv", "--grid", "9x9", "--out", "grid.csv", *NARROW), [], Checkpoint.write
    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "write", lambda *both: (write(*both), states.append(both[0].path.read_text())))
        unbroken, total = cli(*command)[1], len(states)
        (folder / "grid.csv.checkpoint").write_text(states[1])
        assert cli(*command, "--resume", "--like", "test.csv") == (2, None)
        assert without_times(cli(*command, "--resume")[1]) == without_times(unbroken)
    assert len(states) == 2 * total - 2 and states[1].count("candidate") == 2


def test_fill_keeps_a_raster_and_predicts_its_gaps(cli):
    image = survey(900, grid=True)[1].reshape(30, 30)
    cloud = np.hypot(*(np.indices(image.shape) - [[[10]], [[18]]])) < 5
    placing = {"crs": "EPSG:32632", "transform": rasterio.Affine(20, 0, 4e5, 0, -20, 5e6)}
    with rasterio.open("scene.tif", "w", "GTiff", 30, 30, 1, dtype="float64", nodata=-1e3, **placing) as file:
        file.write(np.where(cloud, -1e3, image), 1)
    command = ("map", "scene.tif", "--fill", "--family", "exponential", *QUICK)
    record = cli(*command, "--out", "filled.tif", "--save-fit", "scene.h5")[1]
    assert (record["targets"], record["empty"]) == (cloud.sum(), 0)
    with rasterio.open("filled.tif") as file:
        (mean, sd, _), centres = file.read(), np.column_stack(file.xy(*np.nonzero(cloud)))
        assert (file.crs, file.transform) == tuple(placing.values())
    guess = lifmpi.load("scene.h5").predict(centres)
    assert (mean[~cloud] == image[~cloud]).all() and not sd[~cloud].any()
    assert mean[cloud] == pytest.approx(guess.mean) and sd[cloud] == pytest.approx(guess.sd)
    cli(*command, "--out", "gaps.csv")
    assert pd.read_csv("gaps.csv")[["x", "y", "mean"]].to_numpy() == pytest.approx(np.c_[centres, guess.mean])


def test_cells_of_a_size_cover_the_data_and_line_up_with_its_multiples(cli):
    assert cli("predict", "fit.h5", "--cell-size", 4, "--out", "cells.tif", *QUICK)[0] == 0
    with rasterio.open("cells.tif") as file:
        assert file.res == (4, 4) and tuple(file.bounds) == (0, 0, 100, 52)


def with_hdf5(table, path):
    with h5py.File(path, "w") as file:
        file.update({name: column.to_numpy("S" if name == "line" else float) for name, column in table.items()})


@pytest.mark.parametrize("suffix", ["csv", "parquet", "xlsx", "h5"])
def test_groups_come_from_the_file_in_any_order(cli, suffix):
    table = pd.read_csv("data.csv")
    writers = {"csv": pd.DataFrame.to_csv, "parquet": pd.DataFrame.to_parquet, "h5": with_hdf5}
    other = table[::-1].reset_index(drop=True)
    if suffix == "xlsx":  # a sheet keeps too few digits to find a row by
        table = other = table.round(6)
        table.to_csv("rounded.csv", index=False)
        cli("fit", "rounded.csv", "--family", "exponential", "--out", "rounded.h5", *QUICK)
    writers.get(suffix, pd.DataFrame.to_excel)(other, f"lines.{suffix}")
    fit = "rounded.h5" if suffix == "xlsx" else "fit.h5"
    found = cli("validate", fit, "--groups", "line", "--data", f"lines.{suffix}", *QUICK)[1]
    assert found == lifmpi.load(fit).validate(groups=table.line).to_dict()


def test_a_fit_finds_its_data_after_both_have_moved(cli, folder, tmp_path, capsys):
    for name in ("fit.h5", "data.csv"):
        shutil.copy(name, tmp_path)
    command = ("validate", tmp_path / "fit.h5", "--groups", "line", *QUICK)
    assert cli(*command, "--out", "held.csv", "--plot", "held.png")[1]["scheme"] == "groups"
    assert (pd.read_csv("held.csv").groupby(pd.read_csv("data.csv").line).fold.nunique() == 1).all()
    (tmp_path / "data.csv").unlink()
    assert cli(*command) == (2, None) and "give that file as --data" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("map data.csv", "--out FILE"),
        ("map data.csv --fill --grid 9x9 --out a.csv", "in one way"),
        ("map data.csv --fill --out a.csv", "no empty cells"),
        ("map data.csv --score z", "--score needs"),
        ("map data.csv --out a.h5 --save-fit a.h5", "both name"),
        ("map data.csv --out data.csv", "it is the input"),
        ("map data.csv --cell-size 0 --out a.tif", "positive number"),
        ("map data.csv --cell-size 1e-9 --out a.tif", "larger --cell-size"),
        ("fit data.csv --like test.csv", "--family auto"),
        ("validate fit.h5 --folds random --groups line", "not both"),
        ("validate fit.h5 --groups line --data test.csv", "200 of 200 rows of the fit are not in"),
        ("validate fit.h5 --out data.csv", "it is the input"),
    ],
)
def test_refusals(cli, line, words, capsys):
    assert cli(*line.split(), *QUICK) == (2, None) and words in capsys.readouterr().err
