"""Warnings about awkward data name the cause, and clean data get none."""

import dense
import numpy as np
import pandas as pd
import pytest
from shared_data import shared_file

import lifmpi

TRUTH = {"variance": 1.0, "range": 0.15, "nugget": 0.05}
COORDS = np.random.default_rng(0).random((400, 2))
FIELD = dense.draw("exponential", TRUTH, COORDS)


def said(code, coords=COORDS, values=FIELD, **options):
    found = lifmpi.estimate(coords, values, **{"family": "exponential", **options})._fitted.warnings_of(code)
    return " ".join(found)


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("replicates", [None, 6])
def test_clean_data_get_no_warning(dim, replicates):
    coords = np.random.default_rng(dim).random((400, dim))
    values = dense.draw("exponential", TRUTH, coords, replicates=replicates)
    assert lifmpi.estimate(coords, values, family="exponential", fix={"nugget": 0.05}).warnings == []


def test_depth_in_other_units():
    coords = np.column_stack([np.repeat(2 * COORDS[:40], 10, axis=0), np.tile(5.0 * np.arange(10), 40)])
    values = dense.draw(
        "exponential", {"variance": 1, "range_1": 0.5, "range_2": 0.5, "range_3": 15, "nugget": 0.05}, coords
    )
    assert "--anisotropy axes" in said("anisotropy", coords, values)
    assert not said("anisotropy", coords, values, anisotropy="axes")


@pytest.mark.parametrize(("way", "word"), [([1, 0], "axes"), ([0.7, 0.7], "rotated")])
def test_a_field_that_varies_one_way(way, word):
    values = dense.draw("exponential", {**TRUTH, "range": 0.1}, (COORDS @ way)[:, None])
    assert f"--anisotropy {word}" in said("anisotropy", values=values)


def test_dates_never_share_a_range_with_lengths_in_silence():
    days = np.datetime64("2020-01-01") + (COORDS[:, 1] * 86_400).astype("timedelta64[s]")
    assert "'day' is a time" in said("anisotropy", {"x": COORDS[:, 0], "day": days})


def test_a_scale_that_one_range_misses():
    clusters = np.r_[COORDS[:200], COORDS[:200] + 0.003 * COORDS[200:]]
    values = dense.draw("exponential", {**TRUTH, "range": 0.004}, clusters)
    assert "within the usual distance between sites" in said("further-scale", clusters, values)
    coords, scales = np.random.default_rng(2).random((6000, 2)), {"range.1": 0.012, "range.2": 0.2, "variance.2": 0.3}
    values = lifmpi.simulate(coords, family="gaussian+gaussian", parameters={**scales, "nugget": 0.01})
    assert "large areas differ" in said("further-scale", coords, values, family="gaussian")
    assert not said("further-scale", coords, values, family="gaussian+gaussian")


def test_lost_positions():
    coords = 2000 * COORDS + [5e5, 5.2e6]
    coords[[40, 41, 250]] = 0
    assert "rows 41, 42 and 251 (the first is at 0, 0)" in said("far-sites", coords)


@pytest.mark.parametrize("count", [400, 12_000])
def test_a_slipped_decimal(count):
    coords = np.random.default_rng(1).random((count, 2))
    values = 20 + lifmpi.simulate(coords, family="exponential", parameters=TRUTH)
    values[120] *= 10
    fit = lifmpi.estimate(coords, values, family="exponential")
    (text,) = fit._fitted.warnings_of("outlier")
    assert f"in row 121: {values[120]:g} has" in text
    if count == 400:
        precision = np.linalg.inv(dense.covariance("exponential", fit.estimates, coords))
        score = precision[120] @ (values - fit.coefficients["intercept"]["estimate"]) / np.sqrt(precision[120, 120])
        assert f"z-score of {score:.1f}" in text


@pytest.mark.parametrize("transform", ["none", "log"])
def test_an_extreme_that_a_neighbour_confirms_is_no_slip_but_a_lone_one_is(transform):
    values, distances = 20 + FIELD, np.linalg.norm(COORDS - COORDS[120], axis=1)
    values[np.argsort(distances)[[0, 3]]] = 300, 220
    assert not said("outlier", values=values, transform=transform)
    values[far := distances.argmax()] *= 12
    assert f"in row {far + 1}:" in said("outlier", values=values, transform=transform)


def test_regions_do_not_hide_a_slip():
    assert "in row 121:" in said("outlier", values=(20 + FIELD) * np.where(np.arange(400) == 120, 10, 1), regions=2)


def test_the_release_of_sic2004_is_no_slip():
    table = pd.read_csv(shared_file("sic2004.csv")).query("test == 0")
    for transform in ("none", "log"):
        assert not said("outlier", table[["x", "y"]], table.joker, transform=transform)


@pytest.mark.parametrize(("turn", "low"), [(360, 0), (360, -180), (2 * np.pi, 0)])
def test_directions_that_wrap(turn, low):
    assert "sine and cosine" in said("wraps", values=FIELD * turn / 15 % turn + low)
    assert not said("wraps", values=(FIELD - FIELD.min()) / np.ptp(FIELD) * turn + low)


def test_seasons_and_scales():
    values = dense.draw("exponential", TRUTH, COORDS, replicates=12)
    seasonal = values + 3 * np.sin(np.arange(12) / 2)
    assert "--mean per-replicate" in said("replicates-differ", values=seasonal)
    assert not said("replicates-differ", values=seasonal, mean="per-replicate")
    assert "'value_2' varies" in said("replicates-differ", values=values[:, :2] * [1, 10], mean="per-replicate")


def test_a_fixed_model_without_the_noise_that_the_data_have():
    fix = {"variance": 1, "range": 0.1, "nugget": 0}
    assert "nugget" in said("worse-than-noise", family="gaussian", fix=fix)
    assert not said("worse-than-noise", family="gaussian", fix={**fix, "nugget": 0.3})


def test_each_axis_has_its_practical_range_and_only_those_are_printed():
    fit = lifmpi.estimate(COORDS * [100, 1], FIELD, family="exponential", anisotropy="axes")
    for name in ("range_1", "range_2"):
        assert fit.estimates[f"practical_{name}"] == pytest.approx(np.log(20) * fit.estimates[name])
        assert fit.intervals[f"practical_{name}"] == pytest.approx(np.log(20) * np.array(fit.intervals[name]), rel=1e-4)
    assert (
        "practical_range" in fit.estimates and "practical_range " not in repr(fit) and "practical_range_2" in repr(fit)
    )


@pytest.mark.parametrize("options", [{"anisotropy": "rotated"}, {"family": "matern+exponential"}])
def test_a_fits_estimates_can_be_fixed_as_they_are(options):
    fit = lifmpi.estimate(COORDS, FIELD, **options)
    again = lifmpi.estimate(COORDS, FIELD, fix=fit.estimates, **options)
    assert again.estimates == pytest.approx(fit.estimates) and again.log_likelihood == pytest.approx(
        fit.log_likelihood, abs=0.5
    )
    with pytest.raises(lifmpi.InputError, match="unknown parameter 'practical_range'"):
        lifmpi.estimate(COORDS, FIELD, fix={"practical_range": 1.0})
