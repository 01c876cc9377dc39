"""`lifmpi detect`"""

import json

import numpy as np
import pytest
from launch import run_json
from matplotlib.image import imread

import lifmpi
from lifmpi.cli.main import main

VALUES = np.random.default_rng(0).normal(size=120) + 4 * (np.arange(120) >= 70)


def write(path, header, *columns):
    path.write_text("\n".join([header, *(",".join(map(str, row)) for row in zip(*columns, strict=True))]))
    return str(path)


@pytest.fixture
def river(tmp_path):
    return write(tmp_path / "river.csv", "year,flow", range(1900, 2020), VALUES)


def test_flags_reach_the_library(river, capsys):
    flags = "--test cusum --false-alarm 0.01 --burn-in 0.25 --family exponential --fix range=1 --json"
    assert main(["detect", river, *flags.split()]) == 0
    options = {"test": "cusum", "false_alarm": 0.01, "burn_in": 30, "family": "exponential", "fix": {"range": 1}}
    assert json.loads(capsys.readouterr().out) == lifmpi.detect(VALUES, range(1900, 2020), **options).to_dict()


def test_ranks_print_the_same_result_once(river):
    record = run_json("detect", river, ranks=3)
    assert record == run_json("detect", river)
    assert (record["change"], record["position"], record["index"]) == (True, 1970, 70)


def test_dates_are_shown_as_dates_and_drawn(tmp_path, capsys):
    days = np.datetime64("2024-01-01") + np.arange(120)
    path, picture = write(tmp_path / "days.csv", r"date,$\cost$", days, VALUES), tmp_path / "days.png"
    assert main(["detect", path, "--plot", str(picture)]) == 0
    assert "from 2024-03-11 on" in capsys.readouterr().out
    pixels = imread(picture)
    assert (pixels[..., 0] - pixels[..., 2] > 0.5).sum() > 1000  # the fitted mean is the one long red line


def test_a_lone_column_goes_by_row(tmp_path, capsys):
    assert main(["detect", write(tmp_path / "flow.csv", "flow", VALUES)]) == 0
    assert "from row 71 on" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("flags", "words"),
    [("--plot out.pdf", ".png"), ("--plot nowhere/out.png", "does not exist"), ("--false-alarm 0", "between 0 and 1")],
)
def test_bad_flags_end_in_one_message(river, flags, words, capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    assert main(["detect", river, *flags.split()]) == 2
    out, error = capsys.readouterr()
    assert not out and words in error and len(error.splitlines()) == 1


def test_a_short_series_is_refused(tmp_path, capsys):
    assert main(["detect", write(tmp_path / "short.csv", "year,flow", range(8), VALUES[:8])]) == 2
    assert "too short to test" in capsys.readouterr().err
