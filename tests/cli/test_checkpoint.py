"""What a checkpoint holds, and which checkpoints are refused."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis.extra.numpy import array_shapes, arrays

import lifmpi
from lifmpi.data.checks.values import check_observations
from lifmpi.io.storage import checkpoint
from lifmpi.io.storage.checkpoint import Checkpoint
from lifmpi.optimise.journal import Diverged, Journal
from lifmpi.system.errors import InputError, Stopped

FORMATS = Path(__file__).parents[1] / "formats"
SITES = check_observations([0.0, 1.0, 2.0, 4.0, 7.0], [1.0, 3.0, 2.0, 5.0, 4.0])


@pytest.fixture
def checkpoints_of(cli, saves_every_evaluation, monkeypatch, tmp_path):
    def run(*command):
        """Return the JSON of a whole fit, and its checkpoint as it was after each evaluation."""
        states, write = [], Checkpoint.write
        with monkeypatch.context() as patch:
            patch.setattr(Checkpoint, "write", lambda *both: (write(*both), states.append(both[0].path.read_text())))
            return cli(*command, "--out", tmp_path / "fit.h5")[1], states

    return run


def test_a_fit_resumes_after_every_evaluation(checkpoints_of, cli, fit_command, unbroken, assert_resumed, tmp_path):
    record, states = checkpoints_of(*fit_command)
    assert_resumed(record, unbroken, 0)
    assert len(states) == unbroken["usage"]["computed"] > 8
    for finished, state in enumerate(states, 1):
        (tmp_path / "fit.h5.checkpoint").write_text(state)
        assert_resumed(cli(*fit_command, "--out", tmp_path / "fit.h5", "--resume")[1], unbroken, finished)


@pytest.mark.parametrize("flags", ["--method vecchia", "--filter polynomial --bins 4", "--method krylov --probes 4"])
def test_other_kinds_of_fit_resume(flags, checkpoints_of, cli, fit_command, assert_resumed, tmp_path):
    command = (*fit_command[:4], *flags.split(), "--threads", 1, "--quiet")
    unbroken, states = checkpoints_of(*command)
    for finished in (len(states) - 2, len(states)):
        (tmp_path / "fit.h5.checkpoint").write_text(states[finished - 1])
        assert_resumed(cli(*command, "--out", tmp_path / "fit.h5", "--resume")[1], unbroken, finished)


def test_a_ridge_regression_resumes(checkpoints_of, cli, assert_resumed, tmp_path):
    table = np.random.default_rng(0).random((50, 5))
    np.savetxt(
        tmp_path / "soil.csv",
        np.c_[table, table.sum(axis=1) ** 2],
        delimiter=",",
        header="x,y,a1,a2,a3,ph",
        comments="",
    )
    flags = "--value ph --covariates a? --regression ridge --family exponential --threads 1 --quiet"
    unbroken, states = checkpoints_of(*(command := ("fit", tmp_path / "soil.csv", *flags.split())))
    (tmp_path / "fit.h5.checkpoint").write_text(states[-1])
    assert_resumed(cli(*command, "--out", tmp_path / "fit.h5", "--resume")[1], unbroken, len(states))


def from_another_processor(state, factor):
    """Return a checkpoint whose numbers are all off by a factor, as are the steps that followed from them."""
    record = json.loads(state)
    entries = {
        " ".join((float.fromhex(word) * (1 + 1e-13)).hex() if "0x" in word else word for word in key.split()): {
            name: factor * np.reshape(numbers, shape) for name, (shape, numbers) in entry.items()
        }
        for key, entry in record["entries"].items()
    }
    body = ",\n".join(checkpoint._encode(*item) for item in entries.items())
    changed = {"processor": "abacus", "checksum": checkpoint._checksum(body), "entries": json.loads(f"{{{body}}}")}
    return json.dumps({**record, **changed})


@pytest.mark.parametrize("flags", ["--method lif", "--method vecchia --regions 2"])
def test_another_processor_goes_on_and_says_so(flags, checkpoints_of, cli, fit_command, caplog, tmp_path):
    command, path = (*fit_command[:4], *flags.split(), "--threads", 1, "--quiet"), tmp_path / "fit.h5.checkpoint"
    unbroken, states = checkpoints_of(*command)
    path.write_text(from_another_processor(states[-3], 1 + 1e-13))
    record, later = checkpoints_of(*command, "--resume")
    assert "another kind of processor (abacus, not" in caplog.text and "afresh" not in caplog.text
    assert (record["usage"]["resumed"], record["usage"]["computed"]) == (len(states) - 3, 3)
    assert record["estimates"] == pytest.approx(unbroken["estimates"], rel=1e-7)
    caplog.clear()
    path.write_text(later[0])  # from here on the checkpoint is this processor's own
    again = cli(*command, "--out", tmp_path / "fit.h5", "--resume")[1]
    assert (again["estimates"], again["usage"]["computed"], caplog.text) == (record["estimates"], 2, "")


def test_unlike_evaluations_are_not_mixed_in(checkpoints_of, fit_command, unbroken, assert_resumed, caplog, tmp_path):
    _, states = checkpoints_of(*fit_command)
    (tmp_path / "fit.h5.checkpoint").write_text(from_another_processor(states[-3], 1.01))
    record, later = checkpoints_of(*fit_command, "--resume")
    assert "starts afresh" in caplog.text and later == states
    assert_resumed(record, unbroken, 0)


def test_the_last_evaluation_of_another_processor_must_agree():
    journal = Journal({f"{at} f": {"height": np.array(-1e6)} for at in (0, 1)}, is_foreign=True)
    assert journal.recall("f", {}, pytest.fail)["height"] == -1e6
    with pytest.raises(Diverged):
        journal.recall("f", {}, lambda: {"height": -1e6 + 0.1})


def steps(count):
    return {str(at): {"y": np.array(float(at))} for at in range(count)}


@pytest.mark.parametrize("has_links", [True, False])
@pytest.mark.parametrize(("old", "new"), [('"entries"', "\0"), ("[2.0]", "[2.5]"), ('"data": "', '"data": "0')])
def test_a_damaged_checkpoint_falls_back_on_the_one_before(old, new, has_links, caplog, monkeypatch, tmp_path):
    if not has_links:
        monkeypatch.setattr(os, "link", lambda *_: os.close(-1))
    first, second = (Checkpoint(tmp_path / "fit.h5", SITES, {}) for _ in range(2))
    for count in (1, 2, 3):
        first.write(steps(count))
    first.path.write_text(first.path.read_text().replace(old, new))
    assert second.read() == steps(2) and "goes on from" in caplog.text
    second.write(steps(3))
    first.path.write_text("")  # the damaged file must not have taken the place of the sound one
    assert Checkpoint(tmp_path / "fit.h5", SITES, {}).read() == steps(2)


def test_a_fresh_fit_keeps_nothing_of_an_older_one(tmp_path):
    older, fresh = (Checkpoint(tmp_path / "fit.h5", SITES, {"seed": seed}) for seed in (0, 1))
    for store in (older, older, fresh):
        store.write(steps(1))
    assert os.listdir(tmp_path) == ["fit.h5.checkpoint"]


@pytest.fixture
def stored(tmp_path):
    """The command whose checkpoint is kept in tests/formats, with a copy of that checkpoint in place."""
    for name in ("checkpoint-1.csv", "checkpoint-1.h5.checkpoint"):
        shutil.copy(FORMATS / name, tmp_path)
    data, out = tmp_path / "checkpoint-1.csv", tmp_path / "checkpoint-1.h5"
    return "fit", data, "--family", "exponential", "--fix", "nugget=0.1", "--threads", 1, "--out", out, "--resume"


@pytest.mark.parametrize("number", [1, 2])
def test_each_format_stays_readable(number, stored, monkeypatch):
    shutil.copy(FORMATS / f"checkpoint-{number}.h5.checkpoint", f"{stored[-2]}.checkpoint")
    record = json.loads((FORMATS / f"checkpoint-{number}.h5.checkpoint").read_text())
    monkeypatch.setattr(checkpoint, "code_digest", lambda: record["code"])
    table = np.loadtxt(stored[1], delimiter=",", skiprows=1)
    entries = Checkpoint(stored[-2], check_observations(table[:, :2], table[:, 2]), record["options"]).read()
    assert list(entries) == list(record["entries"]) and len(entries) == 4
    for key, entry in record["entries"].items():
        assert {name: [list(array.shape), array.ravel().tolist()] for name, array in entries[key].items()} == entry


def test_a_setting_that_was_stored_at_its_default_is_no_other_option(tmp_path):
    Checkpoint(tmp_path / "fit.h5", SITES, {"method": "lif", "filter": "conditional"}).write(steps(2))
    assert Checkpoint(tmp_path / "fit.h5", SITES, {"method": "lif"}).read() == steps(2)
    with pytest.raises(lifmpi.InputError, match="--filter"):
        Checkpoint(tmp_path / "fit.h5", SITES, {"method": "lif", "filter": "none"}).read()


def test_a_checkpoint_of_another_version_is_accepted_but_not_mixed_in(stored, cli, assert_resumed, caplog):
    status, record = cli(*stored, "--quiet")
    assert status == 0 and "another version" in caplog.text
    assert_resumed(record, cli(*stored[:-1])[1], 0)


@pytest.mark.parametrize(
    "flags",
    ["--family matern", "--seed 1", "--neighbours 5", "--mean zero", "--start range=2", "--bounds range=1:"]
    + ["--fix variance=1", "--method vecchia", "--anisotropy axes"],
)
def test_other_options_are_refused(flags, stored, cli, capsys, tmp_path):
    assert cli(*stored, *flags.split()) == (2, None)
    assert f"other options ({flags.split()[0]})" in capsys.readouterr().err
    assert (tmp_path / "checkpoint-1.h5.checkpoint").read_text() == (FORMATS / "checkpoint-1.h5.checkpoint").read_text()


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("csv", lambda text: text.rstrip() + "1\n", "other data"),
        ("csv", lambda text: text.rstrip().rpartition("\n")[0], "other data"),
        ("h5.checkpoint", lambda text: text[: len(text) // 2], "damaged"),
        ("h5.checkpoint", lambda text: "", "damaged"),
        ("h5.checkpoint", lambda text: "[1]", "damaged"),
        ("h5.checkpoint", lambda text: text.replace("[[3], [-", "[[3], [-1", 1), "wrong checksum"),
        ("h5.checkpoint", lambda text: text.replace('"format": 1', '"format": 99'), "upgrade"),
    ],
)
def test_changed_files_are_refused(name, change, message, stored, cli, capsys, tmp_path):
    path = tmp_path / f"checkpoint-1.{name}"
    path.write_text(change(path.read_text()))
    assert cli(*stored) == (2, None)
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("extra", [{"noise_sd": [1, 1, 1, 1, 2]}, {"covariates": [1, 1, 1, 1, 2]}])
def test_noise_and_covariates_are_part_of_the_data(extra, tmp_path):
    Checkpoint(tmp_path / "fit.h5", SITES, {}).write({})
    with pytest.raises(InputError, match="other data"):
        Checkpoint(tmp_path / "fit.h5", check_observations(SITES.coords, SITES.values, **extra), {}).read()


@settings(max_examples=25, derandomize=True, deadline=None)
@given(arrays(float, array_shapes(min_dims=0, min_side=0, max_side=3)))
def test_every_number_comes_back_with_its_bits(tmp_path_factory, array):
    store = Checkpoint(tmp_path_factory.mktemp("bits") / "fit.h5", SITES, {"bounds": (0, np.inf)})
    store.write({"key": {"part": array}})
    back = store.read()["key"]["part"]
    np.testing.assert_array_equal(back, array, strict=True)
    assert (np.signbit(back) == np.signbit(array))[~np.isnan(array)].all()


def test_the_journal_drops_entries_past_a_step_that_differs():
    saved = {}
    first = Journal(save=saved.update)
    for x in (1.0, 2.0, 3.0):
        first.recall("f", {"x": x}, lambda: {"y": 0})["y"] += 5  # a caller's change must not reach the journal
    second = Journal(saved)
    results = [second.recall("f", {"x": x}, lambda: {"y": 1})["y"] for x in (1.0, np.nextafter(2.0, 3), 3.0)]
    assert results == [0, 1, 1]


def test_quick_evaluations_are_saved_together():
    saved = []
    journal = Journal(save=lambda entries: saved.append(len(entries)), interval=1e9)
    for _ in range(5):
        journal.recall("f", {}, lambda: {"y": 1})
    journal.flush()
    journal.flush()
    assert saved == [1, 5]


def test_a_stop_during_the_replay_loses_nothing():
    saved = {}
    Journal(save=saved.update).recall("f", {}, lambda: {"y": 7})
    again = []
    journal = Journal(saved, again.extend, should_stop=lambda: True)
    assert journal.recall("f", {}, pytest.fail)["y"] == 7
    with pytest.raises(Stopped):
        journal.recall("f", {}, pytest.fail)
    assert again == list(saved)
