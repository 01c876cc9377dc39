"""A fit's variogram and report, its progress, and its checkpoint."""

import io
import logging
import sys

import dense
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import pdist

import lifmpi
from lifmpi.cli.main import main
from lifmpi.io.storage.checkpoint import Checkpoint
from lifmpi.system import progress

TRUTH = {"variance": 2.0, "range_1": 0.3, "range_2": 0.1, "angle": 30.0, "nugget": 0.2}
MODEL = {"family": "exponential", "anisotropy": "rotated", "mean": "zero"}


def survey(count):
    coords = np.random.default_rng(0).random((count, 2))
    return coords, dense.draw("exponential", TRUTH, coords)


@pytest.mark.parametrize("count, tolerance", [(200, 1e-7), (2000, 0.02)])  # all pairs, and a sample of them
def test_the_variogram_is_that_of_all_pairs(count, tolerance):
    (coords, values), edges = survey(count), [0, 0.1, 0.25, 0.6]
    table = lifmpi.estimate(coords, values, fix=TRUTH, **MODEL).variogram(edges, [30, 120])
    first, second = np.triu_indices(count, 1)
    lags, fitted = coords[first] - coords[second], 2.2 - dense.covariance("exponential", TRUTH, coords)[first, second]
    bearings, distances = np.degrees(np.arctan2(lags[:, 1], lags[:, 0])), pdist(coords)
    assert list(table) == ["lag", "direction", "pairs", "empirical", "model"] and len(table) == 6
    for at, row in table.iterrows():
        own = (np.digitize(distances, edges) == at % 3 + 1) & (
            np.abs((bearings - row.direction + 90) % 180 - 90) < 22.5
        )
        expected = distances[own].mean(), pdist(values[:, None], "sqeuclidean")[own].mean() / 2, fitted[own].mean()
        assert (row.lag, row.empirical, row.model) == pytest.approx(expected, rel=tolerance)
        assert row.pairs == own.sum() or count > 1024


def test_directions_on_the_sphere_count_from_the_east():
    coords = np.random.default_rng(0).random((200, 2)) * 20 + [170, 40]
    known = {"variance": 1, "range": 500, "nugget": 0.1}
    fit = lifmpi.estimate(coords, coords[:, 1], lonlat=True, family="exponential", fix=known)
    east, north = fit.variogram(1, 2).empirical
    assert north > 10 * east


def test_the_report_writes_the_table_and_the_page(tmp_path):
    fit = lifmpi.estimate(*survey(200), fix=TRUTH, **MODEL)
    fit.save(tmp_path / "fit.h5")
    assert main(["report", str(tmp_path / "fit.h5"), "--out", str(tmp_path / "table.csv")]) == 0
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "table.csv"), fit.variogram())
    fit.report(tmp_path / "fit.html")
    assert "<h2>Variogram</h2>" in (tmp_path / "fit.html").read_text()
    drawn = fit.plot().axes[0].lines[1]
    assert drawn.get_ydata() == pytest.approx(2.2 - 2 * np.exp(-drawn.get_xdata() / 0.3))
    fit.warnings = ["a <b> c"]
    assert fit.summary().endswith("warning: a <b> c") and "a &lt;b&gt; c" in fit._repr_html_()
    with pytest.raises(lifmpi.InputError, match="rising edges"):
        fit.variogram([1, 0])


@pytest.mark.usefixtures("saves_every_evaluation")
def test_a_checkpoint_resumes_to_the_same_bits(tmp_path, monkeypatch, caplog):
    data, path, write = survey(300), tmp_path / "fit.h5", Checkpoint.write

    def interrupted(checkpoint, entries):
        write(checkpoint, entries)
        if len(entries) == 3:
            raise KeyboardInterrupt

    with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt):
        patched.setattr(Checkpoint, "write", interrupted)
        lifmpi.estimate(*data, **MODEL, neighbours=20, checkpoint=path)
    with pytest.raises(lifmpi.InputError, match="neighbours"):
        lifmpi.estimate(*data, **MODEL, neighbours=21, checkpoint=path)
    with caplog.at_level(logging.INFO, "lifmpi"):
        fit = lifmpi.estimate(*data, **MODEL, method=lifmpi.LIF(neighbours=20), checkpoint=path)
    assert "with 3 finished evaluations" in caplog.text and [*tmp_path.iterdir()] == [path]
    assert lifmpi.load(path).estimates == fit.estimates == lifmpi.estimate(*data, **MODEL, neighbours=20).estimates


@pytest.mark.parametrize("place", ["terminal", "slurm", "script", "own logger"])
def test_long_work_shows_its_progress_to_whoever_watches(place, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: place in ("terminal", "own logger")
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "_PATIENCE", 0.0)
    monkeypatch.setattr(logging.getLogger("lifmpi"), "level", logging.WARNING if place == "own logger" else 0)
    monkeypatch.setenv("SLURM_JOB_ID", "1") if place == "slurm" else monkeypatch.delenv("SLURM_JOB_ID", False)
    lifmpi.estimate(*survey(100), **MODEL)
    text = stream.getvalue()
    assert (text.startswith("[#") and text.endswith("\r\x1b[K")) == (place == "terminal")
    assert ("s  sorting 100 sites\n" in text) == (place == "slurm")
    assert bool(text) == (place in ("terminal", "slurm"))
