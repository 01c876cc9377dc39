"""Transformed maps and averages over areas, against dense kriging and draws from it."""

import dense
import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import stats

import lifmpi

TRUTH = {"variance": 0.6, "range": 0.25, "nugget": 0.05}
KNOWN = {"family": "exponential", "fix": TRUTH, "threads": 1}
GENERATOR = np.random.default_rng(0)
SITES, TARGETS = GENERATOR.random((60, 2)), GENERATOR.random((7, 2))
FIELD = 1.5 + dense.draw("exponential", TRUTH, SITES)
WAYS_BACK = {"none": lambda z: z, "log": np.exp, "sqrt": lambda z: np.maximum(z, 0) ** 2}


def kriged(scaled, points, linear=False):
    """Return the mean and the covariance of universal kriging."""
    design, own = (np.column_stack([np.ones(len(one)), one[:, : 2 * linear]]) for one in (SITES, points))
    matrix, towards = (dense.covariance("exponential", TRUTH, SITES, *other) for other in ((), (points,)))
    (_, beta, spread), weights = dense.gls(matrix, scaled, design), np.linalg.solve(matrix, towards)
    left = own - weights.T @ design
    covariance = dense.covariance("exponential", TRUTH, points, points) - towards.T @ weights + left @ spread @ left.T
    return own @ beta + weights.T @ (scaled - design @ beta), covariance


def test_a_lognormal_map_is_the_dense_formula():
    fit = lifmpi.estimate(SITES, np.exp(FIELD) - 2, transform="log", shift=2, **KNOWN)
    guess = fit.predict(TARGETS, neighbours=60, quantiles=[0.05, 0.9], exceeds=3, samples=20_000)
    mean, covariance = kriged(FIELD, TARGETS)
    law, noisy = (stats.lognorm(np.sqrt(np.diag(covariance) + nugget), -2, np.exp(mean)) for nugget in (0, 0.05))
    expected = {"mean": law.mean(), "sd": law.std(), "median": law.median(), "exceeds": law.sf(3)}
    expected |= {"mean_observed": noisy.mean(), "sd_observed": noisy.std(), "quantiles": law.ppf([[0.05], [0.9]]).T}
    for name, value in expected.items():
        assert getattr(guess, name) == pytest.approx(value, rel=1e-5), name
    assert (np.abs(guess.samples.mean(axis=1) - guess.mean) < 0.03 * guess.sd).all()
    normal = dense.gls(dense.covariance("exponential", TRUTH, SITES), FIELD, np.ones((60, 1)))[0]
    assert fit.log_likelihood == pytest.approx(normal - FIELD.sum(), abs=1e-5)


@pytest.mark.parametrize("transform", ["sqrt", "boxcox", "normal-score", "logit"])
def test_a_transformed_fit_survives_its_file(transform, tmp_path):
    limits = {"limits": (0, 100)} if transform == "logit" else {}
    values = np.column_stack([np.exp(FIELD), np.where(SITES[:, 0] < 0.2, np.nan, np.exp(FIELD[::-1]))])
    fit = lifmpi.estimate(SITES, values, family="exponential", transform=transform, noise_sd=0.1, **limits)
    fit.save(tmp_path / "fit.h5")
    again = lifmpi.load(tmp_path / "fit.h5")
    guess, other = (one.predict(TARGETS, quantiles=[0.1, 0.9]) for one in (fit, again))
    assert again.to_dict() == fit.to_dict() and (guess.mean == other.mean).all()
    assert (guess.quantiles[..., 0] < guess.median).all() and guess.sd_by_replicate.shape == (7, 2)


@pytest.mark.parametrize("power", [0, 0.5, 1])
def test_the_power_is_found_under_a_trend(power):
    sites = np.random.default_rng(1).random((800, 2))
    scaled = 2.5 * sites[:, 0] ** 3 + lifmpi.simulate(
        sites, family="exponential", parameters={"variance": 0.3, "range": 0.1}
    )
    values = (1 + power * (scaled + 1.5)) ** (1 / power) if power else np.exp(scaled)
    fit = lifmpi.estimate(sites, values, family="exponential", covariates=sites[:, 0] ** 3, transform="boxcox")
    assert fit.power == pytest.approx(power, abs=0.15)


def test_tiny_values_keep_their_digits_under_a_power():
    values = 1e-12 * np.sqrt(FIELD + 2)
    fit = lifmpi.estimate(SITES, values, family="exponential", transform="boxcox", fix={"nugget": 0})
    assert fit.predict(SITES).mean / values == pytest.approx(1, rel=1e-5)


def test_lognormal_maps_are_unbiased_and_calibrated():
    sites, truth = np.random.default_rng(2).random((2500, 2)), {"variance": 1, "range": 0.03}
    values = np.exp(lifmpi.simulate(sites, family="exponential", parameters=truth, replicates=8))
    guess = lifmpi.estimate(sites[:800], values[:800], family="exponential", transform="log").predict(
        sites[800:], quantiles=[0.05, 0.95], exceeds=2
    )
    hidden, is_likely = values[800:], guess.exceeds > 0.5
    assert (
        guess.mean_observed.mean() == pytest.approx(hidden.mean(), rel=0.04)
        and guess.median.mean() < 0.85 * hidden.mean()
    )
    assert (hidden[..., None] < guess.quantiles).mean(axis=(0, 1)) == pytest.approx([0.05, 0.95], abs=0.012)
    assert (hidden[is_likely] > 2).mean() == pytest.approx(guess.exceeds[is_likely].mean(), abs=0.04)


def test_validation_is_on_the_scale_of_the_values():
    values = np.exp(FIELD[:28])
    plain, logged = (
        lifmpi.estimate(SITES[:28], *given, transform=transform, **KNOWN).validate(folds="one-out")
        for *given, transform in ((FIELD[:28], None), (values, "log"))
    )
    mean, sd = plain.held_out["mean"], plain.held_out["sd_observed"]
    assert (
        logged.held_out["mean"] == pytest.approx(np.exp(mean + (sd**2 - 0.05) / 2))
        and logged.coverage == plain.coverage
    )
    assert (
        logged.baselines["average"]["bias"] == pytest.approx(0, abs=1e-12)
        and (logged.held_out["observed"] == values).all()
    )


@pytest.mark.parametrize("transform", WAYS_BACK)
@pytest.mark.parametrize("shape", ["cell", "ring"])
def test_the_average_over_an_area_is_that_of_dense_draws(shape, transform):
    area = (
        shapely.box(0.4, 0.2, 0.6, 0.35)
        if shape == "cell"
        else shapely.Point(0.5, 0.5).buffer(0.3) - shapely.box(0.4, 0.3, 0.6, 0.6)
    )
    low, high = np.reshape(area.bounds, (2, 2))
    points = low + (np.indices((40, 40)).reshape(2, -1).T + 0.5) / 40 * (high - low)
    points, scaled = points[shapely.contains_xy(area, *points.T)], np.abs(FIELD)
    mean, covariance = kriged(scaled, points, linear=True)
    fit = lifmpi.estimate(SITES, WAYS_BACK[transform](scaled), transform=transform, mean="linear", **KNOWN)
    where = (
        {"coords": [(low + high) / 2], "over": "cells", "cell_size": high - low}
        if shape == "cell"
        else {"over": [area]}
    )
    guess = fit.predict(**where, neighbours=60)
    normals = np.random.default_rng(3).standard_normal((len(points), 4000))
    draws = WAYS_BACK[transform](mean[:, None] + np.linalg.cholesky(covariance) @ np.hstack([normals, -normals])).mean(
        axis=0
    )
    expected = (mean.mean(), np.sqrt(covariance.mean())) if transform == "none" else (draws.mean(), draws.std())
    assert guess.mean[0] == pytest.approx(expected[0], abs=0.06 * expected[1])
    assert guess.sd[0] == pytest.approx(expected[1], rel=0.05) and guess.sd[0] < 0.7 * fit.predict(points).sd.mean()


@pytest.mark.parametrize("side", [0.02, 0.1, 0.5])
def test_averages_over_cells_of_any_size_have_honest_errors(side):
    parameters, lattice = {"variance": 1, "range": 0.05}, (np.indices((200, 200)).reshape(2, -1).T[:, ::-1] + 0.5) / 200
    fields, cells = (
        lifmpi.simulate(lattice, family="exponential", parameters=parameters, replicates=40),
        round(1 / side),
    )
    taken = np.random.default_rng(0).choice(len(lattice), 1500, replace=False)
    fit = lifmpi.estimate(lattice[taken], fields[taken], family="exponential", fix=parameters | {"nugget": 0})
    guess, truth = (
        fit.grid(side, (0, 0, 1, 1), over="cells"),
        fields.reshape(cells, 200 // cells, cells, -1, 40).mean(axis=(1, 3)),
    )
    assert np.sqrt(np.mean(((guess.mean - truth) / guess.sd[..., None]) ** 2)) == pytest.approx(1, abs=0.15)


def test_polygons_are_converted_and_bring_their_classes():
    soil = np.where(SITES[:, 0] > 0.5, "sand", "clay")
    fit = lifmpi.estimate(
        1.8e5 + 1000 * SITES, FIELD, covariates={"soil": soil}, crs="EPSG:28992", family="exponential"
    )
    shapes = [shapely.box(180_100, 180_100, 180_300, 180_300), None]
    frame = geopandas.GeoDataFrame({"soil": ["sand", "clay"]}, geometry=shapes, crs="EPSG:28992")
    cell = fit.predict([[180_200, 180_200]], {"soil": ["sand"]}, over="cells", cell_size=200)
    guess = fit.predict(over=frame.to_crs(4326))
    assert guess.mean[0] == pytest.approx(cell.mean[0], abs=0.1 * cell.sd[0]) and np.isnan(guess.mean[1])


@pytest.mark.parametrize("form", ["words", "category", "flag"])
def test_classes_are_their_indicators(form):
    codes, names = np.arange(60) % 3, np.array(["peat", "clay", "sand"]) if form == "words" else np.array([10, 2, 30])
    frame = pd.DataFrame({"soil": names[codes], "cover": SITES[:, 0] ** 2})
    frame = frame.astype({"soil": "category"}) if form == "category" else frame
    fit = lifmpi.estimate(SITES, FIELD + codes, covariates=frame, classes=["soil"] * (form == "flag"), **KNOWN)
    design = np.column_stack([codes == 0, codes == 2, frame.cover]).astype(float)
    plain = lifmpi.estimate(SITES, FIELD + codes, covariates=design, **KNOWN)
    assert list(fit.coefficients) == ["intercept", f"soil={names[0]}", f"soil={names[2]}", "cover"]
    assert list(fit.coefficients.values()) == list(plain.coefficients.values())
    assert (fit.predict(TARGETS, frame[:7]).mean == plain.predict(TARGETS, design[:7]).mean).all()
    with pytest.raises(
        lifmpi.InputError, match="'soil' is 'rock' at the first of 1 of 2 targets .row 2., but the fit never"
    ):
        fit.predict(TARGETS[:2], {"soil": [names[0], "rock"], "cover": [0, 0]})


def test_accents_may_be_composed_either_way_and_other_spellings_get_a_warning():
    fit = lifmpi.estimate(SITES, FIELD, covariates={"use": ["pr\u00e9", "pre\u0301", "wood", "Wood."] * 15}, **KNOWN)
    assert list(fit.coefficients)[1:] == ["use=pr\u00e9", "use=wood"] and "'Wood.', 'wood' count as" in fit.warnings[0]


def test_a_grid_is_cut_by_its_mask_and_by_the_distance():
    fit, disc = lifmpi.estimate(SITES, FIELD, **KNOWN), shapely.Point(0.5, 0.5).buffer(0.4, 64)
    guess = fit.grid(0.05, (0, 0.1, 1, 0.88), disc, max_distance=0.08)
    x, y = np.meshgrid(*guess.axes)
    is_kept = (np.hypot(x - 0.5, y - 0.5) < 0.4) & (
        np.hypot(x[..., None] - SITES[:, 0], y[..., None] - SITES[:, 1]).min(axis=2) <= 0.08
    )
    assert guess.axes[1] == pytest.approx(np.arange(0.125, 0.9, 0.05)) and (np.isfinite(guess.mean) == is_kept).all()
    assert (guess.mean[is_kept] == fit.predict((x, y)).mean[is_kept]).all()


def test_negative_rain_gets_a_warning():
    fit = lifmpi.estimate(SITES, np.maximum(FIELD - 1.8, 0), family="gaussian", fix={"range": 0.15, "nugget": 0.01})
    assert "--transform" in fit.grid(0.05).warnings[0]


@pytest.mark.parametrize(("rule", "number"), [("half", 0.25), ("limit", 0.5), ("drop", np.nan)])
def test_censored_values(rule, number):
    cells, numbers = pd.Series(["<0.5", *map(str, FIELD[1:])], name="lead"), np.r_[number, FIELD[1:]]
    fits = lifmpi.estimate(SITES, cells, censored=rule, **KNOWN), lifmpi.estimate(SITES, numbers, **KNOWN)
    assert fits[0].log_likelihood == fits[1].log_likelihood


@pytest.mark.parametrize(
    ("first", "options", "words"),
    [
        (0, {"transform": "log"}, "is 0 in row 1: give a --shift above 0"),
        (-2, {"transform": "boxcox"}, "--shift above 2"),
        (2, {"transform": "logit"}, "set --limits"),
        (1, {"transform": "lg"}, "log"),
        (1, {"shift": 1}, "needs a --transform"),
        (1, {"transform": "logit", "limits": (1, 0)}, "LO:HI"),
        ("<0.5", {}, "--censored half"),
        ("n.d.", {"censored": "half"}, "does not name"),
        (1, {"crs": "nowhere"}, "reference system such as"),
        (1, {"covariates": {"id": np.full(60, "a")}}, "at every site"),
    ],
)
def test_refusals_of_a_fit(first, options, words):
    with pytest.raises(lifmpi.InputError, match=words):
        lifmpi.estimate(SITES, [first, *SITES[1:, 0]], **options)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"quantiles": [5, 95]}, "between 0 and 1"),
        ({"exceeds": np.nan}, "numbers"),
        ({"over": "cells"}, "evenly spaced"),
        ({"over": "cells", "cell_size": 1, "exceeds": 1}, "no known distribution"),
        ({"max_distance": 1e-9}, "nothing is left"),
        ({"mask": shapely.Point(0, 0)}, "not a polygon"),
    ],
)
def test_refusals_of_a_map(options, words):
    with pytest.raises(lifmpi.InputError, match=words):
        lifmpi.estimate(SITES, np.exp(FIELD), transform="log", **KNOWN).predict(TARGETS, **options)
