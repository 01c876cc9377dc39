"""No command and no method replaces a file that it or its fit has read."""

import os
import shutil
import signal
import subprocess
import time
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from launch import environment, json_here, python_command, run_here, run_python

import lifmpi
from lifmpi.io.writers.atomic import cannot_write

MODEL = "--family exponential --fix variance=1,range=0.3,nugget=0.1"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = pd.DataFrame(np.random.default_rng(0).random((60, 3)), columns=["x", "y", "value"])
    Path("days").mkdir()
    for name, rows in {"data": table, "like": table, "days/1": table[:30], "days/2": table[30:]}.items():
        rows.to_csv(f"{name}.csv", index=False)
    os.symlink("data.csv", "link.csv")
    os.link("data.csv", "hard.csv")
    with h5py.File("source.h5", "w") as source, h5py.File("virtual.h5", "w") as virtual:
        for name in table:
            layout = h5py.VirtualLayout((60,), float)
            layout[:] = h5py.VirtualSource(source.create_dataset(name, data=table[name]))
            virtual.create_virtual_dataset(name, layout)
    axis = np.linspace(0, 1, 5)
    xr.DataArray(np.add.outer(axis, axis**2) + 2, {"y": axis, "x": axis}, name="cover").to_netcdf("cover.nc")


@pytest.mark.parametrize(
    ("fitted", "command"),
    [
        ("data.csv", "predict fit.h5 --grid 3x3 --out data.csv"),
        ("data.csv", "predict fit.h5 --grid 3x3 --out link.csv"),
        ("link.csv", "predict fit.h5 --grid 3x3 --out hard.csv"),
        ("days", "predict fit.h5 --grid 3x3 --out days/2.csv"),
        ("days/*.csv", "validate fit.h5 --out days/2.csv"),
        ("days", "report fit.h5 --out days/1.csv"),
        ("data.csv", "report fit.h5 --like like.csv --out like.csv"),
        ("data.csv", "validate fit.h5 --out fit.h5"),
        ("virtual.h5", "predict fit.h5 --grid 3x3 --out source.h5"),
        ("data.csv --covariates cover=cover.nc", "predict fit.h5 --grid 3x3 --out cover.nc"),
        ("data.csv", "predict fit.h5 --grid 3x3 --mask cover.nc --out cover.nc"),
        ("data.csv", "fit virtual.h5 --out source.h5"),
        ("data.csv", "map days --out days/1.csv"),
        ("data.csv", "simulate --at days --out days/1.csv"),
    ],
)
def test_an_input_is_refused_as_an_output(fitted, command):
    json_here("fit", *f"{fitted} {MODEL} --out fit.h5".split())
    before = (victim := Path(command.split()[-1])).read_bytes()
    done = run_here(*command.split())
    assert (done.returncode, victim.read_bytes()) == (2, before) and "it is the input" in done.stderr


def test_a_moved_fit_still_knows_its_data_and_earlier_outputs_can_be_replaced():
    json_here("fit", "days", *MODEL.split(), "--out", "fit.h5")
    for _ in range(2):
        json_here("predict", "fit.h5", "--grid", "3x3", "--out", "days/map.csv")
    Path("results").mkdir()
    shutil.move("fit.h5", "results")
    assert "it is the input" in run_here("predict", "results/fit.h5", "--grid", "3x3", "--out", "days/1.csv").stderr


def test_python_has_the_same_guard():
    lifmpi.estimate("source.h5", family="exponential").save("fit.h5")
    fit = lifmpi.load("fit.h5")
    fit.save("fit.h5")
    with xr.open_dataarray("cover.nc") as cover:
        attempts = {
            "source.h5": fit.save,
            "fit.h5": fit.grid(0.5).save,
            "like.csv": fit.predict("like.csv").save,
            "cover.nc": fit.predict(cover).save,
            "data.csv": lambda path: fit.report(path, like="data.csv"),
        }
        for path, attempt in attempts.items():
            with pytest.raises(lifmpi.InputError, match="it is the input"):
                attempt(path)


# The writer waits in its partial file, as a long one would be.
WAITING = """
import sys, time
from lifmpi.cli.main import main
from lifmpi.io.writers import csv_text as csv_output
def chunks(columns, peers):
    yield b"x"
    time.sleep(300)
csv_output.csv_chunks = chunks
sys.exit(main(sys.argv[1:]))
"""


@pytest.mark.parametrize(
    ("command", "ranks", "status"),
    [("predict fit.h5", None, 143), (f"map data.csv {MODEL}", None, 75), (f"map data.csv {MODEL}", 2, 75)],
)
def test_sigterm_while_writing_stops_at_once_and_leaves_no_partial_file(command, ranks, status):
    json_here("fit", "data.csv", *MODEL.split(), "--out", "fit.h5")
    Path("map.csv").write_text("the old map")
    line = python_command("-c", WAITING, *command.split(), "--grid", "3x3", "--out", "map.csv", ranks=ranks)
    with subprocess.Popen(line, env=environment(), stdin=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as job:
        sightings = 0
        while sightings < 10 and job.poll() is None:  # the check of the output makes one too, for a moment
            time.sleep(0.03)
            sightings = sightings + 1 if any(Path().glob(".partial-*-map.csv")) else 0
        job.send_signal(signal.SIGTERM)
        assert "stopped by a signal" in job.communicate(timeout=200)[1]
    assert ranks or job.returncode == status
    assert not [*Path().glob(".partial*")] and Path("map.csv").read_text() == "the old map"


def test_a_full_disk_and_too_many_bands_are_named():
    error = RuntimeError("Can't decrement id ref count (file write failed: fd = 5, errno = 28, error message = '')")
    assert str(cannot_write("map.h5", error)) == "cannot write map.h5: No space left on device"
    done = run_here("map", "data.csv", *MODEL.split(), "--grid", "2x2", "--samples", "70000", "--out", "map.tif")
    assert "at most 65,535 bands" in done.stderr


def test_a_geotiff_that_outgrows_the_disk_names_the_cause():
    limit = "import resource, runpy; resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))"
    program = f"{limit}; runpy.run_module('lifmpi', {{}}, '__main__')"
    done = run_python("-B", "-c", program, "map", "data.csv", *MODEL.split(), "--grid", "100x100", "--out", "map.tif")
    assert done.returncode == 2 and "cannot write map.tif: File too large" in done.stderr
