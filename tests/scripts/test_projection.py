"""The projection to more cores. Its times mean nothing here, so only counts and the model's arithmetic are checked."""

import importlib
from pathlib import Path

import pytest
from launch import environment, json_here

from lifmpi.system.launching import Launcher, Layout

SCRIPTS = Path(__file__).parents[2] / "scripts" / "benchmarks"


@pytest.fixture
def study(monkeypatch):
    monkeypatch.syspath_prepend(SCRIPTS)
    return lambda name: importlib.import_module(f"scaling_study.{name}")


def test_ranks_are_replayed_step_for_step(study, tmp_path, monkeypatch):
    for name, value in environment().items():
        monkeypatch.setenv(name, value)
    data = tmp_path / "field.h5"
    json_here("simulate", "--n", 4096, "--family", "exponential", "--simulator", "sequential", "--out", data)
    runner = study("runs").Runner(Launcher(), tmp_path, Layout(1, 1))
    master, worker = runner.replayed(Layout(2, 1), ("fit", data, *study("runs").FIT), 1).ranks
    assert [step[0] for step in master["steps"]] == [step[0] for step in worker["steps"]]
    assert len(master["labels"]) == len(master["steps"])
    assert {phase for phase, _ in master["labels"]} == {"Files and map", "Pilot", "Fit"}
    # About half of its 2,048 rows belong to the master: two coordinates, the value and a regressor.
    assert sum(step[2] for step in worker["steps"] if step[0] == "sendrecv") > 900 * 32


def test_the_projection_of_a_case_that_can_be_worked_out_by_hand(study):
    times, labels = [(1, 7), (2, 3), (3, 4), (4, 2)], [["Pilot", "first"], ["Fit", "second"]]
    ranks = [{"steps": [["Bcast", a, 0, 0], ["sendrecv", b, 2e9, 3]], "labels": labels} for a, b in times]
    model, run = study("projection"), study("runs").Run(Layout(4, 1), {"n": 10**3}, ranks)
    expected = {"Work": 6, "Waiting for the slowest": 2, "Master": 3, "Messages": 1 + (4 + 4) * 2e-6}
    assert model.parts(run, 10**3, 4) == pytest.approx(expected)
    # A thousand times the sites on four times the ranks: each has 250 times as many, and log(sites) doubles.
    expected = {"Work": 3000, "Waiting for the slowest": 1000, "Master": 3000, "Messages": 250 * (1 + (8 + 13) * 2e-6)}
    assert model.parts(run, 10**6, 16) == pytest.approx(expected)

    alone = [{"steps": [["call", 10, 0, 0], ["call", 8, 0, 0]], "labels": labels}]
    one = study("runs").Run(Layout(1, 1), {"n": 10**3}, alone)
    assert "| `second` | 8,000 | 2.00 | 7,000.0 | 3,000.0 | 1 |" in study("tables").by_call(one, run)
    text = model.of_same_ranks(one, run, [2, 8])
    assert "11,000 ms" in text and "| 18,000 | 12,000 | 1.5 | 37.5% |" in text
    assert "| 20,000 | 20,000 | 1.0 | 25.0% |" in text
