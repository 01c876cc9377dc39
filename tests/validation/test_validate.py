"""Held-out predictions and baselines against dense formulas, and what is held out against what was asked for."""

import re

import dense
import numpy as np
import pytest
from formats.test_pinned_results import survey
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

import lifmpi
from lifmpi.data.checks.values import check_observations
from lifmpi.parallel.peers import ALONE
from lifmpi.parallel.team import Team
from lifmpi.sites.sorting import sort_rows
from lifmpi.validation import rules
from lifmpi.validation.batch_means import mean_and_error, paired_difference, small_sample_factor
from lifmpi.validation.default_targets import default_targets
from lifmpi.validation.folds.places import nearest_sites

TRUTH = {"variance": 1.0, "range": 0.1, "nugget": 0.1}
KNOWN = {"family": "exponential", "fix": TRUTH, "threads": 1}


def field(coords, seed=0, **parameters):
    return lifmpi.simulate(coords, family="exponential", parameters=TRUTH | parameters, seed=seed, threads=1)


@pytest.fixture(scope="module")
def fit():
    return lifmpi.estimate(*survey(1500), **KNOWN)


@pytest.mark.parametrize("regression", ["gls", "ols"])
@pytest.mark.parametrize("how", ["one-out", "random", "blocks", "groups"])
def test_each_fold_is_dense_kriging_with_the_mean_found_again(how, regression):
    generator = np.random.default_rng(0)
    coords, cover = generator.random((28, 2)), generator.normal(size=28)
    values, design = field(coords) + 2 * cover, np.column_stack([np.ones(28), cover])
    fit = lifmpi.estimate(coords, values, covariates=cover, regression=regression, **KNOWN)
    found = fit.validate(**({"groups": np.arange(28) % 5} if how == "groups" else {"folds": how}), threads=1)
    table, matrix = found.held_out, dense.covariance("exponential", TRUTH, coords)
    assert found.n == 28 and found.scheme == how and (table["observed"] == values).all()
    for fold in set(table["fold"]):
        out, rest = table["fold"] == fold, table["fold"] != fold
        ordinary = np.linalg.lstsq(design[rest], values[rest], rcond=None)[0]
        _, best, spread = dense.gls(matrix[rest][:, rest], values[rest], design[rest])
        beta = best if regression == "gls" else ordinary
        weights = np.linalg.solve(matrix[rest][:, rest], matrix[rest][:, out])
        assert table["mean"][out] == pytest.approx(
            design[out] @ beta + (values - design @ beta)[rest] @ weights, abs=1e-5
        )
        if regression == "gls":
            left = design[out] - weights.T @ design[rest]
            variance = 1.1 - (weights * matrix[rest][:, out]).sum(axis=0) + (left @ spread * left).sum(axis=1)
            assert table["sd_observed"][out] == pytest.approx(np.sqrt(variance), rel=1e-4)
        distances, index = KDTree(coords[rest]).query(coords[out], 12)
        expected = {"average": values[rest].mean(), "regression": design[out] @ ordinary, "distance": distances[:, 0]}
        expected |= {"nearest": values[rest][index[:, 0]], "idw": np.average(values[rest][index], 1, distances**-2)}
        for name, guess in expected.items():
            assert table[name][out] == pytest.approx(guess), name
    if how == "groups":
        assert len(set(zip(table["fold"], np.arange(28) % 5, strict=True))) == 5


def test_the_scores_are_those_of_the_table():
    found = lifmpi.estimate(*survey(40), **KNOWN).validate(threads=1)
    table = found.held_out
    errors, sd, weights = table["mean"] - table["observed"], table["sd_observed"], table["weight"]
    steps = np.linspace(0, 12, 2001)[:, None]
    squares = stats.norm.cdf(-steps, errors, sd) ** 2 + stats.norm.sf(steps, errors, sd) ** 2
    parts = {"mae": np.abs(errors), "bias": errors, "crps": integrate.simpson(squares, x=steps[:, 0], axis=0)}
    for name, part in (parts | {"coverage": np.abs(errors) < 1.959964 * sd}).items():
        assert getattr(found, name) == pytest.approx(np.average(part, weights=weights), rel=1e-6)
    assert found.rmse**2 == pytest.approx(sum(one["share"] * one["rmse"] ** 2 for one in found.by_distance))
    idw = np.average((table["idw"] - table["observed"]) ** 2, weights=weights)
    assert found.baselines["idw"]["rmse"] ** 2 == pytest.approx(idw)


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.integers(5, 400), st.floats(0, 0.95), st.integers(1, 3))
def test_a_search_passes_over_hidden_sites(seed, count, share, dim):
    generator = np.random.default_rng(seed)
    tree = sort_rows(Team(threads=1), generator.random((count, dim)), np.eye(dim), seed)
    hidden = (generator.random(count) < share) | (tree.points[:, 0] > np.median(tree.points[:, 0]))
    hidden[0], points = False, tree.points[::3].copy()
    nearest = np.sort(cdist(points, tree.points[~hidden]), axis=1)[:, :4]
    assert nearest_sites(tree.without(hidden), points, nearest.shape[1])[1] == pytest.approx(
        nearest, rel=1e-5, abs=1e-9
    )


@pytest.mark.parametrize("layout", ["scattered", "clustered"])
def test_held_out_sites_lie_as_the_targets_do_and_have_their_error(layout):
    generator = np.random.default_rng(1)
    sites, targets = generator.random((2, 2000, 2))
    if layout == "clustered":
        sites = sites[generator.integers(50, size=2000)] + generator.normal(0, 0.015, (2000, 2))
    values = field(np.vstack([sites, targets]), range=0.05)
    fit = lifmpi.estimate(sites, values[:2000], family="exponential", threads=1)
    found, quantiles = fit.validate(targets, threads=1), [0.3, 0.5, 0.9]
    tested = np.quantile(found.held_out["distance"], quantiles, weights=found.held_out["weight"], method="inverted_cdf")
    assert tested == pytest.approx(np.quantile(KDTree(sites).query(targets)[0], quantiles), rel=0.1)
    real = np.sqrt(np.mean((fit.predict(targets, threads=1).mean - values[2000:]) ** 2))
    assert found.rmse == pytest.approx(real, rel=0.1)
    assert (fit.validate(folds="random", threads=1).rmse < 0.8 * real) == (layout == "clustered")


@pytest.mark.parametrize("shift", [0, 0.01])
def test_targets_on_or_between_the_cells_of_a_raster_are_tested_on_many_cells(shift):
    coords, values = survey(900, grid=True)
    found = lifmpi.estimate(coords, values, **KNOWN).validate(coords + shift, threads=1)
    weights = found.held_out["weight"]
    assert weights.sum() ** 2 / (weights**2).sum() > 200 and "closer to the data" in repr(found)


def test_the_empty_cells_are_the_default_targets_also_after_saving(tmp_path):
    coords, values = survey(1600, grid=True)
    is_cloud = np.hypot(*(coords - 0.5).T) < 0.2
    fit = lifmpi.estimate(coords, np.where(is_cloud, np.nan, values), **KNOWN)
    fit.save(tmp_path / "fit.h5")
    found = lifmpi.load(tmp_path / "fit.h5").validate(threads=1)
    assert "empty cells" in repr(found) and found.to_dict() == fit.validate(coords[is_cloud], threads=1).to_dict()


def test_the_sampled_area_follows_a_slanting_strip_and_ends_with_the_times():
    along, across, time = np.random.default_rng(0).random((3, 500))
    coords = np.column_stack([along, along + 0.05 * across, 1000 * time])
    x, y, t = default_targets(check_observations(coords, time), ALONE)[0].coords.T
    assert len(x) > 500 and np.abs(y - x - 0.025).max() < 0.04 and 0 < t.min() < 50 and 950 < t.max() < 1000


def test_the_sampled_area_on_the_sphere_is_covered_evenly_across_the_date_line():
    coords = np.random.default_rng(0).uniform((160, 0), (200, 90), (2000, 2))
    coords[:, 0] = (coords[:, 0] + 180) % 360 - 180
    longitude, latitude = default_targets(check_observations(coords, coords[:, 1], lonlat=True), ALONE)[0].coords.T
    assert np.abs(longitude % 360 - 180).max() == pytest.approx(20, abs=0.5)
    assert np.median(latitude) == pytest.approx(30, abs=1)  # half of a hemisphere lies below 30°


def test_batch_means_of_equal_weight_have_the_textbook_standard_error():
    first, second = np.random.default_rng(0).random((2, 10))
    one, other = (np.pad([3 * means, np.full(10, 3)], ((0, 0), (0, 14))) for means in (first, second))
    assert mean_and_error(one) == pytest.approx((first.mean(), stats.sem(first)))
    assert paired_difference(one, other) == pytest.approx(((first - second).mean(), stats.sem(first - second)))
    assert small_sample_factor(one) == pytest.approx(stats.t.ppf(0.975, 9) / stats.norm.ppf(0.975), rel=0.01)


@pytest.mark.parametrize(
    ("fix", "shift", "words"),
    [
        ({}, 0, None),
        ({"range": 1e-5}, 0, "loses to inverse distance"),
        ({"variance": 0.1, "nugget": 0.01}, 0, "says. Fit with --calibrate"),
        ({"variance": 10, "nugget": 1}, 0, "wider than"),
        ({}, 2, "further from the data than anything"),
    ],
)
def test_warnings(fix, shift, words):
    coords = np.random.default_rng(0).random((2, 1500, 2))
    fit = lifmpi.estimate(coords[0], field(coords[0]), **KNOWN | {"fix": TRUTH | fix})
    warnings = fit.validate(coords[1] + shift, threads=1).warnings
    assert any(words in text for text in warnings) if words else warnings == []


def test_a_map_that_is_no_better_than_the_average_says_so():
    coords, fix = np.random.default_rng(0).random((1500, 2)), TRUTH | {"range": 1e-4}
    (warning,) = lifmpi.estimate(coords, field(coords, range=1e-4), **KNOWN | {"fix": fix}).validate(threads=1).warnings
    assert "no better than the plain average" in warning


def test_the_readings_of_a_station_are_held_out_together():
    coords, values = survey(60)
    noise = np.random.default_rng(0).normal(0, 0.3, 240)
    table = (
        lifmpi.estimate(coords.repeat(4, axis=0), values.repeat(4) + noise, **KNOWN).validate(folds="random").held_out
    )
    assert table["distance"].min() > 0 and not np.ptp(table["fold"].reshape(60, 4), 1).any()


def test_replicates_with_gaps_are_tested_as_they_would_be_alone():
    coords, values = survey(28, replicates=2)
    values[::3, 1] = np.nan
    fits = (lifmpi.estimate(coords, one, mean="zero", **KNOWN) for one in (values, values[:, 1]))
    both, alone = (one.validate(folds="one-out").held_out for one in fits)
    assert both["mean"][both["replicate"] == 2] == pytest.approx(alone["mean"], abs=1e-6)


@pytest.mark.parametrize("regression", ["gls", "ols"])
def test_a_class_with_one_row_is_not_tested_and_spoils_nothing(regression):
    (coords, values), labels = survey(28), np.array(["rare", *["clay", "sand", "sand"] * 9])
    fits = [
        lifmpi.estimate(coords[rows], values[rows], covariates=labels[rows], regression=regression, **KNOWN)
        for rows in (slice(None), slice(1, None))
    ]
    groups = np.arange(28) % 4
    with_it, without = fits[0].validate(groups=groups).held_out, fits[1].validate(groups=groups[1:]).held_out
    together = groups[1:] == 0
    assert (with_it["observed"] == values[1:]).all() and with_it["sd_observed"].max() < 2
    assert with_it["mean"][together] == pytest.approx(without["mean"][together], abs=1e-5)


def test_refitting_is_fitting_without_the_fold():
    (coords, values), options = survey(120), {"family": "exponential", "threads": 1}
    is_east = coords[:, 0] > 0.5
    table = lifmpi.estimate(coords, values, **options).validate(groups=is_east, refit=True).held_out
    guess = lifmpi.estimate(coords[~is_east], values[~is_east], **options).predict(coords[is_east])
    assert table["mean"][is_east] == pytest.approx(guess.mean, rel=1e-4)


def test_groups_may_count_the_dropped_rows_and_be_words():
    coords, values = survey(90)
    values[::9], labels = np.nan, np.array(["north", "south", None], dtype=object)[np.arange(90) // 30]
    fit = lifmpi.estimate(coords, values, **KNOWN)
    whole, kept = fit.validate(groups=labels), fit.validate(groups=labels[np.isfinite(values)])
    assert whole.to_dict() == kept.to_dict() and (whole.held_out["x"] == coords[:60, 0][np.isfinite(values[:60])]).all()


def test_an_excerpt_of_large_data_keeps_their_density(monkeypatch):
    coords = np.random.default_rng(0).random((12_000, 2))
    large = lifmpi.estimate(coords, field(coords), **KNOWN)
    whole = large.validate(folds="random")
    sizes = {"EXCERPT_ROWS": 1000, "PATCHES": 8, "PATCH_SITES": 400, "THINNED_SITES": 500, "SITES_AT_A_TARGET": 1}
    for name, value in sizes.items():
        monkeypatch.setattr(rules, name, value)
    part = large.validate(folds="random")
    assert "excerpt" not in repr(whole) and whole.n == 12_000
    assert "excerpt" in repr(part) and part.n < 3000 and part.rmse == pytest.approx(whole.rmse, rel=0.05)


def test_neither_the_order_of_rows_nor_threads_matter(fit):
    coords, values = survey(1500)
    backwards = lifmpi.estimate(coords[::-1], values[::-1], **KNOWN)
    assert backwards.validate(threads=2).to_dict() == fit.validate(threads=1).to_dict()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"folds": "block"}, "blocks"),
        ({"folds": "random", "groups": np.arange(1500)}, "not both"),
        ({"groups": [1, 2]}, "a label for each of the fit's 1,500 rows"),
        ({"groups": np.ones(1500)}, "all rows are in one group"),
        ({"like": np.ones((5, 3))}, "2 columns"),
        ({"like": [[np.nan, 1]]}, "no target has"),
        ({"seed": -1}, "seed"),
    ],
)
def test_refusals(fit, options, words):
    with pytest.raises(lifmpi.InputError, match=words):
        fit.validate(**options)


def test_a_refit_takes_fewer_regions_where_a_fold_leaves_too_few_sites():
    coords = np.random.default_rng(0).random((42, 2))
    values, halves = dense.draw("exponential", {"variance": 1, "range": 0.3, "nugget": 0.05}, coords), np.arange(42) % 2
    fit = lifmpi.estimate(coords, values, family="exponential", regions=2)
    errors = []
    for half in (0, 1):
        other = lifmpi.estimate(coords[halves != half], values[halves != half], family="exponential", regions=1)
        errors.append(other.predict(coords[halves == half]).mean - values[halves == half])
    assert fit.validate(groups=halves, refit=True).rmse == pytest.approx(np.sqrt(np.mean(np.square(errors))), rel=0.01)


def test_the_parts_of_the_area_have_their_own_scores_and_a_rough_one_is_named():
    coords = np.random.default_rng(0).random((3000, 2))
    values = field(coords) * np.where(coords[:, 1] > 2 / 3, 1.8, 0.6)
    found = lifmpi.estimate(coords, values, **KNOWN).validate(threads=1)
    table = found.held_out
    places, errors = np.column_stack([table["x"], table["y"]]), np.abs(table["mean"] - table["observed"])
    assert len(found.by_area) == 9 and sum(part["n"] for part in found.by_area) == found.n
    for part in found.by_area:
        own = ((places >= part["low"]) & (places <= part["high"])).all(axis=1)
        is_covered = errors[own] < 1.959964 * table["sd_observed"][own]
        assert part["coverage"] == pytest.approx(np.average(is_covered, weights=table["weight"][own]))
        assert part["mae"] == pytest.approx(np.average(errors[own], weights=table["weight"][own]))
        assert part["share"] == pytest.approx(1 / 9, abs=0.01) and f"{part['rmse']:.4g}" in repr(found)
    assert re.search(r"only [5-8]\d% .*, y 0.6\d+ to [\d.]+, but 100% at .*--regions auto", found.warnings[0])


def test_parts_of_the_sphere_run_across_the_date_line():
    coords = np.random.default_rng(0).uniform((170, 0), (190, 20), (400, 2))
    coords[:, 0] = (coords[:, 0] + 180) % 360 - 180
    found = lifmpi.estimate(coords, field(coords), lonlat=True, **KNOWN).validate(folds="random", threads=1)
    assert [part["high"][0] - part["low"][0] for part in found.by_area] == pytest.approx([20 / 3] * 9, abs=2.5)
