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
    (rank,) = record["usage"]["ranks"]
    assert record["estimates"] == unbroken["estimates"]
    assert sum(call["kind"] == "apply" for call in rank["calls"]) >= unbroken["usage"]["computed"]
    # At least the filter's 9 coefficients a row, and the table of two coordinates and a value.
    assert rank["held_bytes"] > 700 * 9 * 8 and rank["shared_bytes"] > 700 * 3 * 8 and rank["assigned"] > 0


def test_the_projection_of_a_case_that_can_be_worked_out_by_hand(monkeypatch):
    monkeypatch.syspath_prepend(SCRIPTS)
    model, runs = (importlib.import_module(f"scaling_study.{name}") for name in ("projection", "runs"))
    monkeypatch.setattr(model, "group_size", lambda sites: 1000)

    def run(sites):
        calls = [("on_node", [sites / 1e6]), ("apply", [0.5] * 4), ("apply", [0.01] * (sites // 1000))]
        calls = [{"kind": kind, "pieces": pieces, "bytes": 0, "unpack_seconds": 0} for kind, pieces in calls]
        rank = {"calls": calls, "lone_seconds": 3 + sites / 1e7, "shared_bytes": 5 * sites}
        return runs.Run(runs.ONE_CORE, {"n": sites, "usage": {"ranks": [rank]}})

    # A million groups leave 977 on the fullest of 1,024 ranks; three calls take 30 hops each; 5 GB are copied.
    expected = {"Master": 103, "Sort": 1000, "Pilot": 0.5, "Bins": 9.77, "Messages": 90 * 10e-6 + 1}
    assert model.parts([run(10**5), run(10**6)], 10**9, 1024) == pytest.approx(expected)
