import json
import logging
import sys

import h5py
import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray
from launch import run_cli, run_json, run_python

import lifmpi
from lifmpi.cli import console
from lifmpi.cli.main import main
from lifmpi.optimise import fisher_scoring as ascent


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("commands")
    run_json("simulate", "--n", "6e2", "--extent", 50, "--set", "range=8,nugget=0.01", "--out", folder / "field.csv")
    assert run_python("-m", "lifmpi.fit", folder / "field.csv", "--out", folder / "fit.h5").returncode == 0
    return folder


@pytest.fixture
def lifmpi_here(folder, capsys, monkeypatch):
    """Run a command in this process, and return its status, output and messages."""
    monkeypatch.chdir(folder)
    monkeypatch.setattr("signal.signal", lambda *_: None)
    return lambda line: (main(line.split()), *capsys.readouterr())


def test_the_json_the_file_and_python_agree(folder, lifmpi_here):
    status, output, messages = lifmpi_here("fit field.csv --json")
    printed, table = json.loads(output), pd.read_csv(folder / "field.csv")
    assert status == 0 and "coordinates 'x', 'y'; value 'value'" in messages
    assert printed["format"] == 1 and printed["n"] == 600 and printed["converged"] is True
    for fit in (lifmpi.load(folder / "fit.h5"), lifmpi.estimate(table[["x", "y"]], table.value)):
        assert all(fit.to_dict()[key] == printed[key] for key in ("estimates", "intervals", "coefficients"))
    assert {"total", "read", "setup", "optimise"} <= set(printed["seconds"])
    assert lifmpi_here("fit field.csv --quiet --fix nugget=0.01")[2] == ""


def test_without_data_it_fits_a_known_field(lifmpi_here):
    status, output, messages = lifmpi_here("fit --family exponential")
    row = next(line.split() for line in output.splitlines() if line.startswith("microergodic"))
    assert status == 0 and "simulated" in messages and "truth" in output
    assert float(row[1]) == pytest.approx(float(row[-1]), rel=0.03)


def test_a_fit_that_does_not_converge_is_still_printed_and_saved(folder, lifmpi_here, monkeypatch):
    monkeypatch.setattr(ascent, "_MOST_STEPS", 0)
    status, output, messages = lifmpi_here("fit field.csv --method vecchia --out short.h5")
    assert status == 3 and "NOT converged" in output and "did not converge" in messages
    assert not lifmpi.load(folder / "short.h5").converged


def test_predict_keeps_every_row_and_scores(folder, lifmpi_here):
    (folder / "at.csv").write_text("truth,y,x\n0.5,10,20\n1,,3\n,30,40\n")
    status, output, messages = lifmpi_here(
        "predict fit.h5 --at at.csv --score truth --samples 2 --out at_map.csv --json"
    )
    table, guess = pd.read_csv(folder / "at_map.csv"), lifmpi.load(folder / "fit.h5").predict([[20, 10], [40, 30]])
    assert status == 0 and "1 of 3 targets" in messages
    assert list(table) == ["x", "y", "mean", "sd", "sd_observed", "sample_1", "sample_2"]
    np.testing.assert_allclose(table["mean"], [guess.mean[0], np.nan, guess.mean[1]])
    assert (json.loads(output)["n"], json.loads(output)["mae"]) == (1, pytest.approx(abs(guess.mean[0] - 0.5)))


def test_simulating_at_degrees_without_lonlat_warns(folder, lifmpi_here):
    (folder / "degrees.csv").write_text("lon,lat\n10,50\n11,52\n")
    assert "look like degrees" in lifmpi_here("simulate --at degrees.csv")[2]
    assert "look like degrees" not in lifmpi_here("simulate --at degrees.csv --lonlat")[2]


def test_a_grid_is_in_the_right_place_in_every_format(folder, lifmpi_here):
    for suffix in ("csv", "h5", "nc", "tif"):
        assert lifmpi_here(f"predict fit.h5 --grid 7x5 --out grid.{suffix}")[0] == 0
    table = pd.read_csv(folder / "grid.csv")
    assert (table["mean"] == lifmpi.load(folder / "fit.h5").predict(table[["x", "y"]]).mean).all()
    with h5py.File(folder / "grid.h5") as file:
        assert (file["mean"][()] == table["mean"]).all()
    with xarray.open_dataset(folder / "grid.nc") as grid, rasterio.open(folder / "grid.tif") as raster:
        for row in table.itertuples():
            assert grid["mean"].sel(x=row.x, y=row.y) == row.mean == next(raster.sample([(row.x, row.y)]))[0]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fitt field.csv", "did you mean 'fit'"),
        ("fit field.csv --neighbors 5", "did you mean --neighbours"),
        ("fit field.csv --filter polynomal", "did you mean 'polynomial'"),
        ("fit field.csv --fix nugget", "NAME=VALUE"),
        ("fit field.csv --fix nugget=x", "must be a number"),
        ("fit field.csv --bounds range=3", "LO:HI"),
        ("fit field.csv --resume", "needs --out"),
        ("fit field.csv --taper 3", "does not use --taper"),
        ("fit field.csv --missing -3.4e+38 --value z", "'x', 'y'.* 'value'"),
        ("fit --value z", "needs a DATA file"),
        ("predict fit.h5", "--at SITES or as --grid"),
        ("predict fit.h5 --grid 7", "like 200x200"),
        ("predict fit.h5 --at field.csv --score height", "'height'"),
        ("predict fit.h5 --at field.csv --out map.tif", "do not lie on a grid"),
        ("predict field.csv --grid 3x3", "not a saved fit"),
        ("simulate --set rnage=1", "did you mean 'range'"),
        ("simulate --n 0", "--n must be"),
        ("simulate --n 1e9 --replicates 1000 --dim 3", "needs about"),
    ],
)
def test_bad_usage_is_one_line_and_exit_2(lifmpi_here, line, message):
    status, output, messages = lifmpi_here(f"{line} --quiet")
    assert (status, output, messages.count("\n")) == (2, "", 1)
    assert pd.Series(messages).str.contains(message).all()


ROWS = [f"{at % 7},{at // 7},{at % 5},{at % 3}" for at in range(30)]
HEAD = "x,y,v,c"


@pytest.mark.parametrize(
    ("content", "flags", "message"),
    [
        (None, "", "no such file"),
        (b"", "", "empty"),
        (b"\x1f\x8b\x08\x00\x00\x00\x00\x00\x00\x03\xab\xd0\xa9", "", "data.csv"),
        (bytes(range(256)), "", "data.csv"),
        ([HEAD, *ROWS], "", "--value"),
        ([HEAD, *ROWS, "1,2,oops,4"], "--value v", "line 32"),
        ([HEAD, *ROWS, "1,2"], "--value v", "line 32"),
        ([HEAD, *(f"{at},1,5,1" for at in range(30))], "--value v", "constant"),
        ([HEAD, *ROWS[:3]], "--value v", "too few"),
        ([HEAD, *ROWS], "--value v --covariates c,x --mean linear", "collinear"),
        ([HEAD, *ROWS, "1,95,3,4"], "--value v --lonlat", "projected or swapped"),
        ([HEAD, *ROWS, "0,0,9,9"], "--value v --fix nugget=0", "rows 2 and 32"),
        ([HEAD, *ROWS], "--value v --fix rang=1", "did you mean 'range'"),
        ([HEAD, *ROWS], "--value v --famly matern", "did you mean --family"),
        ([HEAD, *ROWS], "--value v --neighbours 5000", "from 1 to 1,000"),
        ([HEAD, *ROWS], "--value v --out nowhere/fit.h5", "nowhere"),
        ([HEAD, *ROWS], "--value v --out data.csv", "is the input"),
    ],
    ids=lambda part: part if isinstance(part, str) else "",
)
def test_three_ranks_refuse_with_one_message(tmp_path, content, flags, message):
    if content is not None:
        (tmp_path / "data.csv").write_bytes(content if isinstance(content, bytes) else "\n".join(content).encode())
    done = run_cli("fit", "data.csv", "--out", "fit.h5", *flags.split(), ranks=3, cwd=tmp_path)
    assert (done.returncode, done.stdout, done.stderr.count("lifmpi: error")) == (2, "", 1)
    assert message in done.stderr and "Traceback" not in done.stderr
    assert {path.name for path in tmp_path.iterdir()} <= {"data.csv"}


def test_progress_is_a_bar_on_a_terminal_and_lines_in_a_log(capsys, monkeypatch):
    for terminal, expected in ((False, "halfway\n"), (True, "[############            ]")):
        monkeypatch.setattr(sys.stderr, "isatty", lambda terminal=terminal: terminal)
        with console.showing_progress(True):
            logging.getLogger("lifmpi").debug("halfway", extra={"done": 0.5})
        shown = capsys.readouterr().err
        assert expected in shown and ("\r" in shown) == terminal


def test_help_imports_nothing_heavy():
    code = "import sys, lifmpi.cli.main as m\ntry: m.main(['fit', '--help'])\nfinally: print('numpy' in sys.modules)"
    output = run_python("-c", code).stdout
    assert "--covariates" in output and output.endswith("False\n")
