"""The study scripts' own shortcuts, against the plain way."""

import importlib
from pathlib import Path

import dense
import numpy as np
import pytest
from launch import run_python

import lifmpi

SCRIPTS = Path(__file__).parents[2] / "scripts" / "studies"


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(SCRIPTS)
    return importlib.import_module


def test_the_dense_reference_finds_the_maximum(script):
    generator = np.random.default_rng(0)
    sites, truth = generator.random((120, 2)), {"variance": 1.0, "range": 0.1, "smoothness": 1.0, "nugget": 0.05}
    model = script("dense_likelihood").DenseModel(sites, truth)
    values = model.field(generator)
    heights = [
        dense.gls(dense.covariance("matern", found, sites), values, np.ones((120, 1)))[0]
        for found in (model.fit(values), dense.maximum_likelihood("matern", sites, values, truth))
    ]
    assert heights[0] == pytest.approx(heights[1], abs=2e-3)  # the reference stops at a gain of 1e-3


def test_fields_fitted_together_get_their_own_estimates(script):
    papers = script("paper_experiments")
    experiment = papers.Experiment(24, 24, 0.3, 0.5, (3.0,))
    sites = experiment.sites()
    fields, known = experiment.fields(sites, 3), {"smoothness": 0.5, "nugget": 0}
    unfiltered, filtered = lifmpi.LIF(filter="none", bins=1), lifmpi.LIF(filter="polynomial", bins=4, binning="uniform")
    together = papers.fit_together(experiment, sites, fields, unfiltered, 1.0, 15.0)
    variances = papers.profiles(experiment, sites, fields, filtered, [10.0])[0][0]
    for field, both, variance in zip(fields.T, together, variances, strict=True):
        free = lifmpi.estimate(sites, field, method=unfiltered, mean="zero", fix=known).estimates
        held = lifmpi.estimate(sites, field, method=filtered, mean="zero", fix={**known, "range": 10}).estimates
        assert both == pytest.approx([free["variance"], free["range"]], rel=0.01)  # the splines' error
        assert variance == pytest.approx(held["variance"], rel=1e-9)


def test_replicates_spread_over_ranks_give_the_same_tables(tmp_path):
    flags = [SCRIPTS / "accuracy.py", "--replicates", 3, "--settings", "noisy", "--methods", "default"]
    alone, spread = (run_python(*flags, "--cache", tmp_path / f"{ranks}.json", ranks=ranks) for ranks in (None, 2))
    assert "| noisy | range |" in alone.stdout, alone.stderr
    assert spread.stdout == alone.stdout, spread.stderr
