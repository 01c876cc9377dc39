"""The scaling study. Its times mean nothing here, so only counts and the model's arithmetic are checked."""

import importlib
import json
from pathlib import Path

import pytest
from launch import run_python

SCRIPTS = Path(__file__).parents[2] / "scripts" / "benchmarks"


def test_a_study_of_ones_own_data(fit_command, unbroken, tmp_path):
    flags = ("--layouts", "1x1", "--repeats", 1, "--out", tmp_path, "--data", fit_command[1])
    done = run_python(SCRIPTS / "scaling.py", *flags, "--", *fit_command[2:])
    assert done.returncode == 0, done.stderr
    assert done.stdout == (tmp_path / "scaling.md").read_text() and "| 1 × 1 | 700 |" in done.stdout
    (record,) = json.loads((tmp_path / "scaling.json").read_text())["strong"]
    assert record["estimates"] == unbroken["estimates"] and len(record["probe"]) == 1


def test_ranks_are_replayed_step_for_step(tmp_path):
    done = run_python(SCRIPTS / "scaling.py", "--work", 2, "--sites", 8192, "--repeats", 1, "--out", tmp_path)
    assert done.returncode == 0 and "This is a projection" in done.stdout, done.stderr
    master, worker = json.loads((tmp_path / "work.json").read_text())["fit"][1]["probe"]
    assert [step[0] for step in master["steps"]] == [step[0] for step in worker["steps"]]
    # About half of its 4,096 rows belong to the master: two coordinates, the value and a regressor.
    assert sum(step[2] for step in worker["steps"] if step[0] == "sendrecv") > 1900 * 32


def test_the_projection_of_a_case_that_can_be_worked_out_by_hand(monkeypatch):
    monkeypatch.syspath_prepend(SCRIPTS)
    model, runs = (importlib.import_module(f"scaling_study.{name}") for name in ("projection", "runs"))
    times = [(1, 7), (2, 3), (3, 4), (4, 2)]
    ranks = [{"steps": [["Bcast", first, 0, 0], ["sendrecv", second, 2e9, 3]]} for first, second in times]
    run = runs.Run(runs.Layout(4, 1), {"n": 10**3}, ranks)
    expected = {"Work": 6, "Waiting for the slowest": 2, "Master": 3, "Messages": 1 + (4 + 4) * 2e-6}
    assert model.parts(run, 10**3, 4) == pytest.approx(expected)
    # A thousand times the sites on four times the ranks: each has 250 times as many, and log(sites) doubles.
    expected = {"Work": 3000, "Waiting for the slowest": 1000, "Master": 3000, "Messages": 250 * (1 + (8 + 13) * 2e-6)}
    assert model.parts(run, 10**6, 16) == pytest.approx(expected)
