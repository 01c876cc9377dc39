"""The calibration's estimate against known factors, and its effect on every kind of prediction."""

import copy

import dense
import numpy as np
import pytest
from formats.test_pinned_results import survey
from scipy import stats
from scipy.spatial.distance import cdist

import lifmpi
from lifmpi.data.geometry import to_cartesian
from lifmpi.prediction import rules
from lifmpi.validation.calibration import Amounts, HeldOutErrors, calibrate

TRUTH = {"variance": 1.0, "range": 0.1, "nugget": 0.1}
KNOWN = {"family": "exponential", "fix": TRUTH, "threads": 1}
ROOT = {"distances": [1e-6, 1e6], "factors": [1e-2, 1e4]}  # the factor is 10 √distance
TARGETS = np.random.default_rng(5).random((40, 2))


def errors_of(standardised, distances=1.0, spacing=1e3):
    count = len(standardised)
    points, batches = spacing * np.arange(count)[:, None], np.arange(count) * 20 // count
    return HeldOutErrors(standardised, distances * np.ones(count), np.ones(count), batches, points)


def calibrated(fit, calibration=ROOT):
    fit = copy.copy(fit)
    fit.calibration = calibration
    return fit


def test_a_known_factor_is_found_and_stays_bounded_beyond_the_distances_tested():
    generator = np.random.default_rng(0)
    distances = np.exp(generator.uniform(0, 4, 20_000))
    found, _ = calibrate(errors_of(0.7 * distances**0.3 * generator.normal(size=20_000), distances))
    assert found.at(np.array([2, 7, 30])) == pytest.approx(0.7 * np.array([2, 7, 30]) ** 0.3, rel=0.05)
    assert found.at(np.array([0, 1e9])) == pytest.approx([0.7, 0.7 * np.exp(1.2)], rel=0.12)


def test_heavy_tails_are_covered_and_wild_errors_weigh_little():
    errors = 2 * np.random.default_rng(0).standard_t(3, 10_000)
    (factor,) = calibrate(errors_of(errors))[0].factors
    assert 0.94 < 1 - 2 * stats.t.sf(1.96 * factor / 2, 3) < 0.96
    errors[::500] = 1e9
    assert calibrate(errors_of(errors))[0].factors == pytest.approx([factor], rel=0.03)


def test_few_or_correlated_errors_leave_the_factor_near_1():
    normal = np.random.default_rng(0).permutation(stats.norm.ppf((np.arange(4000) + 0.5) / 4000))
    few = stats.norm.ppf((np.arange(20) + 0.5) / 20)
    assert calibrate(errors_of(1.25 * normal))[0].factors == pytest.approx([1.25], abs=0.02)
    for weak in (errors_of(1.25 * few), errors_of(1.25 * normal, spacing=1 / 400)):
        assert 1 < calibrate(weak)[0].factors[0] < 1.1


def test_no_error_is_scored_with_a_factor_that_has_seen_it():
    errors = errors_of(2 * np.random.default_rng(0).normal(size=2000))
    is_own = errors.batches == 3
    before = calibrate(errors)[1]
    after = calibrate(errors._replace(standardised=np.where(is_own, 9, errors.standardised)))[1]
    assert (after[is_own] == before[is_own]).all() and (after[~is_own] > before[~is_own]).all()


@pytest.mark.parametrize("way", ["all sites", "neighbours", "sphere", "taper", "axes"])
def test_sd_and_samples_are_multiplied_by_the_factor_at_the_distance_from_the_data(way):
    coords, values = survey(200)
    options = {
        "sphere": {"lonlat": True, "fix": TRUTH | {"range": 10}},
        "taper": {"method": "krylov", "taper": 0.3},
        "axes": {"anisotropy": "axes", "fix": {"variance": 1, "range_1": 0.2, "range_2": 0.1, "nugget": 0.1}},
    }
    fit = lifmpi.estimate(coords, values, **KNOWN | options.get(way, {}))
    asked = {"neighbours": 12 if way == "neighbours" else None, "samples": 0 if way == "taper" else 3, "threads": 1}
    plain, scaled = (one.predict(TARGETS, **asked) for one in (fit, calibrated(fit)))
    place = {"sphere": to_cartesian, "axes": lambda one: one * [1, 2]}.get(way, np.asarray)
    factors = 10 * np.sqrt(cdist(place(TARGETS), place(coords)).min(axis=1))
    assert (scaled.mean == plain.mean).all() and scaled.sd == pytest.approx(factors * plain.sd)
    assert scaled.sd_observed == pytest.approx(factors * plain.sd_observed)
    if asked["samples"]:
        assert scaled.samples.T - plain.mean == pytest.approx(factors * (plain.samples.T - plain.mean))


def test_with_a_time_the_ranges_convert_a_lag_to_a_distance():
    (coords, values), times = survey(300), np.arange(300) % 10
    options = {"space_time": "metric", "fix": TRUTH | {"time_range": 2}}
    fit = lifmpi.estimate(coords, values, time=times, **KNOWN | options)
    plain, scaled = (one.predict(TARGETS, time=11, neighbours=40) for one in (fit, calibrated(fit)))
    distances = np.hypot(cdist(TARGETS, coords), (11 - times) * 0.1 / 2).min(axis=1)
    assert scaled.sd / plain.sd == pytest.approx(10 * np.sqrt(distances))


def test_each_cell_of_a_box_has_its_own_factor(monkeypatch):
    monkeypatch.setattr(rules, "FINE_GRID", 1000)
    monkeypatch.setattr(rules, "GLOBAL_KRIGING_SITES", 0)
    fit = lifmpi.estimate(*survey(200), **KNOWN)
    plain, scaled = (one.grid(0.01, threads=1) for one in (fit, calibrated(fit)))
    distances = cdist(np.stack(np.meshgrid(*plain.axes), axis=2).reshape(-1, 2), survey(200)[0]).min(axis=1)
    assert np.allclose((scaled.sd / plain.sd).ravel(), 10 * np.sqrt(distances))


def test_after_a_transform_the_factor_acts_on_its_scale():
    coords, values = survey(200)
    normal = calibrated(lifmpi.estimate(coords, values, **KNOWN)).predict(TARGETS)
    fit = calibrated(lifmpi.estimate(coords, np.exp(values), transform="log", **KNOWN))
    found, exact = fit.predict(TARGETS, quantiles=0.9, exceeds=2), stats.lognorm(normal.sd, scale=np.exp(normal.mean))
    assert found.mean == pytest.approx(exact.mean()) and found.sd == pytest.approx(exact.std())
    assert found.quantiles == pytest.approx(exact.ppf(0.9)) and found.exceeds == pytest.approx(exact.sf(2))


def test_an_average_has_the_variance_of_its_rescaled_points():
    (coords, values), centre = survey(60), np.array([1.2, 0.5])
    fit = calibrated(lifmpi.estimate(coords, values, mean="zero", **KNOWN))
    points = centre + 0.4 * ((np.indices((30, 30)).reshape(2, -1).T + 0.5) / 30 - 0.5)
    towards, weights = np.exp(-cdist(coords, points) / 0.1), 10 * np.sqrt(cdist(points, coords).min(axis=1)) / 900
    explained = towards.T @ np.linalg.solve(dense.covariance("exponential", TRUTH, coords), towards)
    exact = np.sqrt(weights @ (np.exp(-cdist(points, points) / 0.1) - explained) @ weights)
    assert fit.predict([centre], over="cells", cell_size=0.4).sd == pytest.approx([exact], rel=0.01)


@pytest.mark.parametrize("neighbours", [None, 20])
@pytest.mark.parametrize("variables", [False, True])
def test_each_variable_or_replicate_has_its_distance_from_its_own_data(variables, neighbours):
    coords, values = survey(100, replicates=2)
    values[coords[:, 0] > 0.5, 1] = np.nan
    fit = lifmpi.estimate(coords, values, variables=variables, family="exponential", threads=1)
    scaled = calibrated(fit, dict.fromkeys(fit.variables, ROOT) if variables else ROOT)
    plain, scaled = (one.predict(TARGETS, neighbours=neighbours) for one in (fit, scaled))
    ratios = scaled.sd / plain.sd if variables else scaled.sd_by_replicate / plain.sd_by_replicate
    for ratio, own in zip(ratios.T, values.T, strict=True):
        assert ratio == pytest.approx(10 * np.sqrt(cdist(TARGETS, coords[np.isfinite(own)]).min(axis=1)))


def test_a_map_corrects_a_wrong_variance_and_its_fit_keeps_that(tmp_path):
    sites, targets = np.random.default_rng(0).random((2, 1500, 2))
    field = lifmpi.simulate(np.vstack([sites, targets]), family="exponential", parameters=TRUTH)
    values, truth = np.split(2 * field, 2)
    found, plain = (lifmpi.map(sites, values, at=targets, calibrate=one, **KNOWN) for one in (True, False))
    assert found.score(truth)["coverage"] == pytest.approx(0.95, abs=0.03) and plain.score(truth)["coverage"] < 0.75
    assert found.validation.coverage == pytest.approx(0.95, abs=0.02) and not found.warnings
    assert found.validation.uncalibrated["crps"] == plain.validation.crps and plain.fit.calibration is None
    found.fit.save(tmp_path / "fit.h5")
    fit = lifmpi.load(tmp_path / "fit.h5")
    assert (fit.predict(targets).sd == found.sd).all() and fit.validate(targets).crps == found.validation.crps
    assert lifmpi.estimate(sites, values, calibrate=True, like=targets, **KNOWN).calibration == fit.calibration
    assert fit.validate(groups=np.arange(1500) % 2, refit=True).coverage == pytest.approx(0.95, abs=0.03)


def test_the_zeros_under_a_square_root_do_not_narrow_the_intervals():
    coords = np.random.default_rng(0).random((3000, 2))
    values = np.maximum(np.random.default_rng(1).normal(size=3000), 0) ** 2
    noise = {"fix": {"variance": 1e-6, "range": 0.1, "nugget": 1}, "mean": "zero", "transform": "sqrt"}
    fit = lifmpi.estimate(coords, values, calibrate=True, **KNOWN | noise)
    assert np.array(fit.calibration["factors"]) == pytest.approx(1, abs=0.07)


def amounts_of(true_factor, count=20_000):
    generator = np.random.default_rng(3)
    medians, sd = generator.lognormal(size=count), generator.uniform(0.8, 1.6, count)
    values = generator.poisson(medians * np.exp(true_factor * sd * generator.normal(size=count)))
    return errors_of(values)._replace(standardised=Amounts(values, medians, sd))


@pytest.mark.parametrize("true_factor", [0.8, 1.0])
def test_the_factor_of_rates_is_that_of_their_true_spread(true_factor):
    assert calibrate(amounts_of(true_factor))[0].factors == pytest.approx([true_factor], abs=0.05)


def test_rates_with_a_short_upper_tail_add_up_once_calibrated():
    """η is cut off above, as where a habitat is either barren or good, so a normal η expects too much in the gaps."""
    generator = np.random.default_rng(4)
    sites = generator.random((2600, 2))
    rates = 30 * np.exp(
        np.minimum(lifmpi.simulate(sites, family="exponential", parameters={"variance": 16, "range": 0.04}), 0)
    )
    data, options = (sites[:600], generator.poisson(rates[:600])), {"response": "poisson", "family": "exponential"}
    plain, scaled = (lifmpi.estimate(*data, **options, calibrate=one) for one in (False, True))
    before, after = (one.predict(sites[600:]) for one in (plain, scaled))
    assert before.mean.sum() > 1.2 * rates[600:].sum()
    assert after.mean.sum() == pytest.approx(rates[600:].sum(), rel=0.15)
    assert scaled.total(sites[600:])[0]["mean"] == pytest.approx(after.mean.sum())
    assert after.median == pytest.approx(before.median)
    found = scaled.validate()
    assert abs(found.bias) < abs(found.uncalibrated["bias"]) / 2


def test_rates_that_lean_on_the_tail_get_a_warning_until_they_are_calibrated(caplog):
    coords, known = np.random.default_rng(5).random((60, 2)), {"variance": 6.0, "range": 0.05}
    options = {"response": "poisson", "family": "exponential"}
    fit = lifmpi.estimate(coords, lifmpi.simulate(coords, parameters=known, **options), fix=known, **options)
    far = fit.predict([[3.0, 3.0]])
    fall = 1 - np.exp(-0.19 * far.latent_sd[0] ** 2 / 2)
    assert f"would lower their sum by {fall:.0%}" in "".join(far.warnings)
    fit.total([[3.0, 3.0]])
    assert "upper tail" in caplog.text
    assert "upper tail" not in "".join(calibrated(fit).predict([[3.0, 3.0]]).warnings)
